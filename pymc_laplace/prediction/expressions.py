"""A per-row expression of the model, such as `eta`, at new rows."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import walk
from pytensor.tensor import subtensor
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i

from pymc_laplace.binding import inputs
from pymc_laplace.binding.graph import ModelGraph
from pymc_laplace.binding.interpreter import Interpreter
from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array

# PyTensor 2 has an Op of its own for indexing by one vector.
_LOOKUPS = (subtensor.AdvancedSubtensor, getattr(subtensor, "AdvancedSubtensor1", ()))
_MISMATCHES = (ValueError, IndexError, AssertionError)  # how PyTensor's nodes refuse a shape


def sources(tensor: Any, tables: bool = True) -> list[Any]:
    """The variables whose values a tensor depends on; without `tables`, not those it indexes."""

    def parents(v: Any) -> Iterable[Any]:
        if v.owner is None or isinstance(v.owner.op, Shape | Shape_i):
            return []
        return v.owner.inputs[not tables and isinstance(v.owner.op, _LOOKUPS) :]

    return list(walk([tensor], parents))


class RowExpression:
    """Which inputs of an expression have a row for each observation is found by experiment.

    They are the ones that, with their rows resampled, resample the expression's. So a covariate
    is missed neither because it has as many rows as the new points, nor because it is hidden in
    a product. With `own`, the rows are the model's, and an input may keep its values.
    """

    def __init__(
        self, graph: ModelGraph, tensor: Any, name: str, rows: int, z: Array, own: bool
    ) -> None:
        self.graph, self.tensor, self.name, self.rows, self.own = graph, tensor, name, rows, own
        self.containers = [v for v in sources(tensor) if v in graph.data]
        self.z = z + 1e-3 * np.sin(1.0 + np.arange(len(z)))  # where no coefficient is zero
        self.values: dict[Any, Array] = {}
        attempts = (self._candidates(tables) for tables in (True, False))
        self.axes = next((axes for axes in attempts if self._resamples(axes)), None)

    def _old(self, v: Any) -> Array:
        return np.asarray(v.data if isinstance(v, Constant) else self.graph.data[v])

    def _candidates(self, tables: bool) -> dict[Any, int]:
        """The inputs with an axis as long as the rows, and that axis."""
        found = sources(self.tensor, tables)
        leaves = [v for v in found if isinstance(v, Constant) or v in self.graph.data]
        shapes = {v: self._old(v).shape for v in leaves}
        return {v: shape.index(self.rows) for v, shape in shapes.items() if self.rows in shape}

    def _function(self, axes: Iterable[Any], given: dict[Any, Array]) -> Interpreter:
        return Interpreter([*self.graph.values, *axes], [self.tensor], self.graph.data | given)

    def _resamples(self, axes: dict[Any, int]) -> bool:
        function, point = self._function(axes, {}), self.graph.split(self.z)
        whole = np.atleast_1d(function(*point, *map(self._old, axes))[0])
        if not axes:
            return _same(whole, whole[:1])
        take = np.random.default_rng(0).integers(self.rows, size=100 + (self.rows == 100))
        try:
            (part,) = function(*point, *(self._old(v).take(take, k) for v, k in axes.items()))
        except _MISMATCHES:
            return False
        return len(whole) == self.rows and part.shape[:1] == take.shape and _same(part, whole[take])

    def _varies(self, v: Any, axis: int) -> bool:
        return not _same(self._old(v), self._old(v).take([0], axis))

    def replace(self, data: Mapping[Any, Any], remedy: str = "") -> dict[str, int]:
        """Take new values for some containers. Gives the number of rows of each per-row one."""
        axes = self._candidates(True) if self.axes is None else self.axes
        fixed = [v for v, k in axes.items() if isinstance(v, Constant) and self._varies(v, k)]
        if fixed and not self.own:
            raise ValueError(
                f"{self.name} holds an array of shape {self._old(fixed[0]).shape} with a row for "
                "each observation, so its value at new points is unspecified. Declare that array "
                f"as a pm.Data and give its new value in `data`{remedy}. For the model's own "
                "rows, missing responses included, leave out `at`."
            )
        if self.axes is None and not self.own:
            raise ValueError(
                f"{self.name} cannot be evaluated at new points: each row must depend on its own "
                "data alone, and not on the number of rows. Centre and scale a covariate by "
                "fixed numbers, and not by the mean of its pm.Data."
            )
        missing = [v.name for v in axes if not isinstance(v, Constant) and v not in data]
        if missing and not self.own:
            raise ValueError(
                f"{self.name} depends on {missing}, with a row for each observation, which the "
                f"prediction leaves unspecified. Give the new values in `data`{remedy}. "
                "A single number serves every point."
            )
        axes = self.axes or {}
        new = {v: self._checked(v, data[v], axes.get(v)) for v in self.containers if v in data}
        for v, k in axes.items():
            kept = self._old(v) if self.own else self._old(v).take([0], k)
            self.values[v] = new.get(v, kept)
        self.function = self._function(axes, {v: x for v, x in new.items() if v not in axes})
        return {f"data[{v.name!r}]": new[v].shape[k] for v, k in axes.items() if v in new}

    def _checked(self, v: Any, value: Any, axis: int | None) -> Array:
        name, old = f"data[{v.name!r}]", self._old(v)
        new, wanted = inputs.numbers(value, name), list(old.shape)
        if axis is not None:
            wanted[axis] = 1
        if new.ndim == 0:
            new = np.broadcast_to(new, wanted)
        elif axis is not None:
            single = int(np.prod(wanted))
            wanted[axis] = new.size // single
            if new.ndim != old.ndim and new.size == max(new.shape) and single in (1, new.size):
                new = new.reshape(wanted)  # a column for a vector, or a vector for one row
        if list(new.shape) != wanted:
            expected = ["points" if k == axis else n for k, n in enumerate(old.shape)]
            shape = ", ".join(map(str, expected))
            raise ValueError(f"{name} has shape {new.shape}, but the model needs ({shape}).")
        remedy = "Drop those points, or fill the values in."
        refuse_rows(np.isnan(new), new, f"{name} has missing values", remedy)
        if old.dtype.kind != "f" and self._stays_whole(v):
            remedy = "To allow them, declare the pm.Data with floats."
            problem = f"{name} has fractions, where the model computes with whole numbers"
            refuse_rows(new != np.round(new), new, problem, remedy)
            if old.min() >= 0 and self._is_index(v):  # pandas codes an unknown category as -1
                remedy = "A factor in `eta` has no coefficient for a level outside the data."
                refuse_rows(new < 0, new, f"{name} has negative indices", remedy)
            return new.astype(old.dtype)
        return new

    def _is_index(self, v: Any) -> bool:
        nodes = (s.owner for s in sources(self.tensor) if s.owner)
        return any(isinstance(n.op, _LOOKUPS) and v in n.inputs[1:] for n in nodes)

    def _stays_whole(self, v: Any) -> bool:
        """Whether an integer container is an index, or enters integer arithmetic."""
        nodes = [s.owner for s in sources(self.tensor) if s.owner and v in s.owner.inputs]
        for node in (node for node in nodes if not isinstance(node.op, Shape | Shape_i)):
            if isinstance(node.op, DimShuffle):
                if self._stays_whole(node.outputs[0]):
                    return True
            elif isinstance(node.op, _LOOKUPS) or not node.outputs[0].dtype.startswith("float"):
                return True
        return False

    def __call__(self, z: Array, chunk: slice) -> Array:
        """Its value at some of the new rows."""
        count, columns = chunk.stop - chunk.start, []
        for v, k in (self.axes or {}).items():
            rows = np.arange(chunk.start, chunk.stop) % self.values[v].shape[k]
            columns.append(self.values[v].take(rows, k))
        try:
            value = np.atleast_1d(self.function(*self.graph.split(z), *columns)[0])
        except _MISMATCHES as error:
            raise ValueError(f"{self.name} cannot be evaluated with `data`: {error}") from None
        if self.axes is None:
            return value[chunk]
        return value if self.axes else np.repeat(value[:1], count, axis=0)


def _same(a: Array, b: Array) -> bool:
    scale = np.abs(b[np.isfinite(b)].astype(float)).max(initial=0.0)
    return bool(np.allclose(a, b, rtol=0, atol=1e-9 * scale, equal_nan=True))
