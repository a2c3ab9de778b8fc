"""A per-row expression of the model, such as `eta`, at new rows."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i

from pymc_laplace.compat import LOOKUPS
from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.rows import AtNewRows, is_index, sources
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import Names, aligned, axis_labels
from pymc_laplace.tensors.interpreter import MISMATCHES, Interpreter


class RowExpression:
    """Its `axes` are the inputs that have a row for each observation, with the axis of the rows.

    An axis as long as the rows may be another by chance. So the choice is confirmed: those inputs,
    with their rows resampled, must resample the expression's. With `own`, the rows are the
    model's, and an input may keep its values.
    """

    def __init__(
        self, graph: ModelGraph, tensor: Any, name: str, rows: int, z: Array, own: bool
    ) -> None:
        self.graph, self.name, self.rows, self.own = graph, name, rows, own
        self.z = z + 1e-3 * np.sin(1.0 + np.arange(len(z)))  # where no coefficient is zero
        self.values: dict[Any, Array] = {}
        self.axes: dict[Any, int] | None = None
        for tables in (True, False):
            if self._follows(tensor, self._candidates(tensor, tables)):
                break
        else:  # its rows depend on each other, so it has only its own, and no stand-ins
            self.tensor, self.stand_ins = tensor, {v: v for v in sources(tensor) if v in graph.data}
        reached = set(sources(self.tensor))
        self.containers = [v for v, new in self.stand_ins.items() if new in reached]

    def _old(self, v: Any) -> Array:
        return np.asarray(v.data if isinstance(v, Constant) else self.graph.data[v])

    def _candidates(self, tensor: Any, tables: bool) -> dict[Any, int]:
        """The inputs with an axis as long as the rows, and that axis."""
        found = sources(tensor, tables)
        leaves = [v for v in found if isinstance(v, Constant) or v in self.graph.data]
        shapes = {v: self._old(v).shape for v in leaves}
        return {v: shape.index(self.rows) for v, shape in shapes.items() if self.rows in shape}

    def _function(self, axes: Mapping[Any, int], given: dict[Any, Array]) -> Interpreter:
        fixed = {new: given.get(v, self._old(v)) for v, new in self.stand_ins.items()}
        free = [self.stand_ins[v] for v in axes]
        return Interpreter([*self.graph.values, *free], [self.tensor], self.graph.data | fixed)

    def _follows(self, tensor: Any, axes: dict[Any, int]) -> bool:
        """Whether each row of the tensor follows the same row of these inputs. If so, take them."""
        graph, point = self.graph, self.graph.split(self.z)
        whole = np.atleast_1d(graph.function([tensor])(*point)[0])
        take = np.random.default_rng(0).integers(
            self.rows, size=103 + 2 * (self.rows in (101, 103))
        )
        trials = {v: (self._old(v),) * 2 for v in sources(tensor) if v in graph.data}
        for v, k in axes.items():
            trials[v] = self._old(v).take(take, k), self._old(v).take(take[2:], k)
        copy = AtNewRows(tensor, trials, graph.data | dict(zip(graph.values, point, strict=True)))
        self.tensor, self.stand_ins, reached = copy.tensor, copy.stand_ins, sources(copy.tensor)
        shaping = set(ancestors([copy.tensor]))
        axes = {v: k for v, k in axes.items() if self.stand_ins[v] in shaping}
        try:
            (part,) = self._function(axes, {})(*point, *(trials[v][0] for v in axes))
        except MISMATCHES:
            return False
        if any(self.stand_ins[v] in reached for v in axes):
            rowwise = len(whole) == self.rows and part.shape == take.shape + whole.shape[1:]
            follows = rowwise and _same(part, whole[take])
        else:
            follows = _same(whole, whole[:1]) and _same(np.atleast_1d(part)[:1], whole[:1])
        self.axes = axes if follows else None
        return follows

    def _varies(self, v: Any, axis: int) -> bool:
        return not _same(self._old(v), self._old(v).take([0], axis))

    def replace(self, data: Mapping[Any, Any], remedy: str = "") -> dict[str, int]:
        """Take new values for some containers. Gives the number of rows of each per-row one."""
        axes = self._candidates(self.tensor, True) if self.axes is None else self.axes
        axes = {v: k for v, k in axes.items() if v in self.containers or self.axes is None}
        fixed = [v for v, k in axes.items() if isinstance(v, Constant) and self._varies(v, k)]
        if fixed and not self.own:
            raise ValueError(
                f"{self.name} holds an array of shape {self._old(fixed[0]).shape} with a row for "
                "each observation, so its value at new points is unspecified. Declare that array "
                f"as a pm.Data and give its new value in `data`{remedy}. For the model's own "
                "rows, missing responses included, leave out `at`."
            )
        if self.axes is None and not (self.own and set(data).isdisjoint(self.containers)):
            raise ValueError(
                f"{self.name} cannot be evaluated at new data: each row must depend on its own "
                "data alone, and on statistics such as a mean. A rank, a lag or a cumulative sum "
                "of a covariate belongs in a pm.Data of its own. A matrix of responses, or an "
                "effect that several steps rearrange, may also hide the rows."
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
        new, wanted = inputs.numbers(self._by_label(v, value, axis, name), name), list(old.shape)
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
        if v.name not in self.graph.defaults:  # a formula marks a row that it cannot predict
            remedy = "Drop those points, or fill the values in."
            refuse_rows(np.isnan(new), new, f"{name} has missing values", remedy)
        if old.dtype.kind != "f" and self._stays_whole(self.stand_ins[v]):
            remedy = "To allow them, declare the pm.Data with floats."
            problem = f"{name} has fractions, where the model computes with whole numbers"
            refuse_rows(new != np.round(new), new, problem, remedy)
            # pandas codes an unknown category as -1
            if old.min() >= 0 and is_index(self.stand_ins[v], self.tensor):
                remedy = "A factor in `eta` has no coefficient for a level outside the data."
                refuse_rows(new < 0, new, f"{name} has negative indices", remedy)
            return new.astype(old.dtype)
        return new

    def _by_label(self, v: Any, value: Any, axis: int | None, name: str) -> Any:
        """With each axis that the model labels in the model's order. New rows have no labels."""
        old = self._old(v)
        dims = self.graph.dims.get(v.name) or [None] * old.ndim
        if hasattr(value, "dims") and sorted(value.dims) == sorted(map(str, dims)):
            value = value.transpose(*dims)
        for k, dim in reversed(list(enumerate(dims))):
            if k != axis:
                labels = self.graph.coords.get(dim) or self._implied(value, k, old.shape[k])
                given, value = value, aligned(value, k, labels, name)
                if dim is None and _has_rows_of(given, old) and not _has_rows_of(value, old):
                    raise ValueError(
                        f"{name} shows that the model's pm.Data has the columns "
                        f"{axis_labels(given, k)}, but its coefficients are labelled {labels}. "
                        "Declare both in one order, with the same `dims`, and fit again."
                    )
            elif self.own and np.ndim(value) and np.shape(value)[k:][:1] == (self.rows,):
                value = aligned(value, k, self.graph.coords.get(dim), name, quiet=True)
        return value

    def _implied(self, value: Any, axis: int, length: int) -> Names | None:
        """For a pm.Data without `dims`: those of a coefficient, if they name the same columns."""
        one_row = axis == 1 and isinstance(value, pd.Series)
        if isinstance(value, pd.DataFrame):
            value = pd.DataFrame(value)  # a GeoDataFrame counts by its columns here
        given, behind = set(axis_labels(value, axis - one_row) or ()), set(ancestors([self.tensor]))
        for u in (u for u in self.graph.unknowns if u.value in behind):
            for labels in map(self.graph.coords.get, self.graph.dims.get(u.name) or ()):
                if labels is not None and len(labels) == length and not given.isdisjoint(labels):
                    return labels
        return None

    def _stays_whole(self, v: Any) -> bool:
        """Whether an integer container is an index, or enters integer arithmetic."""
        nodes = [s.owner for s in sources(self.tensor) if s.owner and v in s.owner.inputs]
        for node in (node for node in nodes if not isinstance(node.op, Shape | Shape_i)):
            if isinstance(node.op, DimShuffle):
                if self._stays_whole(node.outputs[0]):
                    return True
            elif isinstance(node.op, LOOKUPS) or not node.outputs[0].dtype.startswith("float"):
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
        except MISMATCHES as error:
            raise ValueError(f"{self.name} cannot be evaluated with `data`: {error}") from None
        if self.axes is None:
            return value[chunk]
        return value if len(value) == count else np.repeat(value[:1], count, axis=0)


def _has_rows_of(frame: Any, old: Array) -> bool:
    """Whether each column holds values of the same column of the data, and not just 0 and 1."""
    if not isinstance(frame, pd.DataFrame) or frame.shape[1:] != old.shape[1:]:
        return False
    pairs = zip(frame.to_numpy().T, old.T, strict=True)
    return all(np.isin(new, own).all() for new, own in pairs) and bool(np.any(frame % 1))


def _same(a: Array, b: Array) -> bool:
    scale = np.abs(b[np.isfinite(b)].astype(float)).max(initial=0.0)
    return bool(np.allclose(a, b, rtol=0, atol=1e-9 * scale, equal_nan=True))
