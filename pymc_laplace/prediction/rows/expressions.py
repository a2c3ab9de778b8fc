"""A per-row expression of the model, such as `eta`, on the new values of its pm.Data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant, Variable

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.model.examination import Rowwise, fitted_value, same
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import Names, aligned, axis_labels
from pymc_laplace.tensors.interpreter import MISMATCHES


class RowExpression:
    """A column of the new rows. `lengths` has the number of rows of each of the `data` it uses.

    If the rows are the model's `fitted` ones, an input may keep its values.
    """

    def __init__(
        self, rowwise: Rowwise, name: str, data: Mapping[Variable, Any], fitted: bool, remedy: str
    ) -> None:
        self.rowwise, self.graph, self.name, self.fitted = rowwise, rowwise.graph, name, fitted
        self._check_specified(data, remedy)
        self.axes = dict(rowwise.axes) if rowwise.separable else {}
        new = {v: self._checked(v, data[v]) for v in rowwise.containers if v in data}
        self.values = {}
        for v, axis in self.axes.items():
            old = fitted_value(self.graph, v)
            self.values[v] = new.get(v, old if fitted else old.take([0], axis))
        self.function = rowwise.function(list(self.axes), new)
        self.lengths = {
            f"data[{v.name!r}]": new[v].shape[k] for v, k in self.axes.items() if v in new
        }

    def _check_specified(self, data: Mapping[Variable, Any], remedy: str) -> None:
        rowwise = self.rowwise
        used = {
            v: k
            for v, k in rowwise.axes.items()
            if v in rowwise.containers or not rowwise.separable
        }
        for v, axis in {} if self.fitted else used.items():
            if isinstance(v, Constant) and not same(v.data, v.data.take([0], axis)):
                raise ValueError(
                    f"{self.name} holds an array of shape {v.data.shape} with a row for each "
                    "observation, so its value at new points is unspecified. Declare that array "
                    f"as a pm.Data and give its new value in `data`{remedy}. For the model's own "
                    "rows, missing responses included, leave out `at`."
                )
        if not rowwise.separable and not (self.fitted and set(data).isdisjoint(rowwise.containers)):
            raise ValueError(
                f"{self.name} cannot be evaluated at new data: each row must depend on its own "
                "data alone, and on statistics such as a mean. A rank, a lag or a cumulative sum "
                "of a covariate belongs in a pm.Data of its own. A matrix of responses, or an "
                "effect that several steps rearrange, may also hide the rows."
            )
        missing = [v.name for v in used if not isinstance(v, Constant) and v not in data]
        if missing and not self.fitted:
            raise ValueError(
                f"{self.name} depends on {missing}, with a row for each observation, which the "
                f"prediction leaves unspecified. Give the new values in `data`{remedy}. "
                "A single number serves every point."
            )

    def _checked(self, v: Variable, value: Any) -> Array:
        name, old, axis = f"data[{v.name!r}]", fitted_value(self.graph, v), self.axes.get(v)
        new, wanted = inputs.numbers(self._by_label(v, value, name), name), list(old.shape)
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
        if old.dtype.kind != "f" and self.rowwise.stays_whole(v):
            remedy = "To allow them, declare the pm.Data with floats."
            problem = f"{name} has fractions, where the model computes with whole numbers"
            refuse_rows(new != np.round(new), new, problem, remedy)
            if old.min() >= 0 and self.rowwise.is_index(v):  # pandas codes an unknown level as -1
                remedy = "A factor in `eta` has no coefficient for a level outside the data."
                refuse_rows(new < 0, new, f"{name} has negative indices", remedy)
            return new.astype(old.dtype)
        return new

    def _by_label(self, v: Variable, value: Any, name: str) -> Any:
        """With each axis that the model labels in the model's order. New rows have no labels."""
        old = fitted_value(self.graph, v)
        dims = self.graph.dims.get(v.name) or [None] * old.ndim
        if hasattr(value, "dims") and sorted(value.dims) == sorted(map(str, dims)):
            value = value.transpose(*dims)
        for k, dim in reversed(list(enumerate(dims))):
            if k != self.axes.get(v):
                labels = self.graph.coords.get(dim) or self._implied(value, k, old.shape[k])
                given, value = value, aligned(value, k, labels, name)
                if dim is None and _has_rows_of(given, old) and not _has_rows_of(value, old):
                    raise ValueError(
                        f"{name} shows that the model's pm.Data has the columns "
                        f"{axis_labels(given, k)}, but its coefficients are labelled {labels}. "
                        "Declare both in one order, with the same `dims`, and fit again."
                    )
            elif self.fitted and np.ndim(value) and np.shape(value)[k:][:1] == (old.shape[k],):
                value = aligned(value, k, self.graph.coords.get(dim), name, quiet=True)
        return value

    def _implied(self, value: Any, axis: int, length: int) -> Names | None:
        """For a pm.Data without `dims`: those of a coefficient, if they name the same columns."""
        if axis == 1 and isinstance(value, pd.Series):  # one row
            axis = 0
        if isinstance(value, pd.DataFrame):
            value = pd.DataFrame(value)  # a GeoDataFrame counts by its columns here
        given = set(axis_labels(value, axis) or ())
        for u in self.rowwise.coefficients:
            for labels in map(self.graph.coords.get, self.graph.dims.get(u.name) or ()):
                if labels is not None and len(labels) == length and not given.isdisjoint(labels):
                    return labels
        return None

    def __call__(self, z: Array, rows: Array) -> Array:
        """Its value at some of the new rows."""
        count = len(rows)
        columns = (
            self.values[v].take(rows % self.values[v].shape[k], k) for v, k in self.axes.items()
        )
        try:
            value = np.atleast_1d(self.function(*self.graph.split(z), *columns)[0])
        except MISMATCHES as error:
            raise ValueError(f"{self.name} cannot be evaluated with `data`: {error}") from None
        if not self.rowwise.separable:
            return value[rows]
        return value if len(value) == count else np.repeat(value[:1], count, axis=0)


def _has_rows_of(frame: Any, old: Array) -> bool:
    """Whether each column holds values of the same column of the data, and not just 0 and 1."""
    if not isinstance(frame, pd.DataFrame) or frame.shape[1:] != old.shape[1:]:
        return False
    pairs = zip(frame.to_numpy().T, old.T, strict=True)
    return all(np.isin(new, fitted).all() for new, fitted in pairs) and bool(np.any(frame % 1))
