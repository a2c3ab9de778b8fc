"""Users' columns, in whatever form they arrive, as arrays and tensors."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable
from scipy import sparse

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array


def _geometry(value: Any) -> Array | None:
    """The coordinates of a GeoSeries or GeoDataFrame of points."""
    if not hasattr(value, "geom_type") or not hasattr(value, "geometry"):
        return None
    kinds = np.asarray(value.geom_type)
    refuse_rows(kinds != "Point", kinds, "`coords` holds more than points", "Use its `.centroid`.")
    return np.column_stack([value.geometry.x, value.geometry.y])


def numbers(value: Any, name: str) -> Array:
    """A float64 copy, with NaN for whatever is missing."""
    if (points := _geometry(value)) is not None:
        return points
    if sparse.issparse(value):
        value = value.toarray()
    if isinstance(value, np.ma.MaskedArray):
        value = value.astype(float).filled(np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"`{name}` has rows of different lengths.") from None
    if array.dtype.kind in "biuf":
        return np.array(array, dtype=float, order="C")
    if array.dtype.kind == "O":
        missing = np.asarray(pd.isna(array))
        text = np.vectorize(lambda v: isinstance(v, str | bytes), otypes=[bool])(array)
    else:
        missing, text = np.zeros(array.shape, bool), np.ones(array.shape, bool)
    kind = "text" if array.dtype.kind in "OUST" else str(array.dtype)
    remedy = "Convert them to numbers first, for example with pandas.to_numeric."
    refuse_rows(text, array, f"`{name}` holds {kind}, not numbers", remedy)
    try:
        return np.where(missing, np.nan, array).astype(float)
    except TypeError:
        raise TypeError(
            f"`{name}` must hold numbers, not {type(array.flat[0]).__name__}."
        ) from None


def _as_column(value: Any, name: str) -> Any:
    if (
        value.ndim == 2
        and (value.type.shape if isinstance(value, Variable) else value.shape)[1] == 1
    ):
        return value[:, 0]
    if value.ndim == 2 and isinstance(value, Variable) and value.type.shape[1] is None:
        return pt.specify_shape(value, (None, 1))[:, 0]
    if value.ndim > 1:
        raise ValueError(f"`{name}` must be one column, but it has {value.ndim} dimensions.")
    return value


def column(value: Any, name: str) -> Array:
    """A number or a vector. A single column counts as a vector."""
    return _as_column(numbers(value, name), name)


def matrix(value: Any, name: str) -> Array:
    """A vector counts as a single column."""
    array = numbers(value, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"`{name}` needs a row for each observation, but has shape {array.shape}.")
    return array.reshape(len(array), -1)


def indices(value: Any, name: str = "index") -> Array:
    array = np.atleast_1d(column(value, name))
    remedy = "Give each row's position, counted from 0."
    refuse_rows(~(array % 1 == 0), array, f"`{name}` must hold whole numbers", remedy)
    return array.astype(np.int64)


def tensor(value: Any, name: str) -> TensorVariable:
    if isinstance(value, list | tuple) and any(isinstance(v, Variable) for v in _flattened(value)):
        value = pt.stack([tensor(v, name) for v in value])
    if not isinstance(value, Variable):
        return pt.constant(numbers(value, name), dtype="float64")
    return pt.cast(pt.as_tensor_variable(value), "float64")


def _flattened(value: Any) -> list[Any]:
    return [x for v in value for x in _flattened(v)] if isinstance(value, list | tuple) else [value]


def column_tensor(value: Any, name: str) -> TensorVariable:
    if isinstance(value, Variable | list | tuple):
        return _as_column(tensor(value, name), name)
    return pt.constant(column(value, name), dtype="float64")


def matrix_tensor(value: Any, name: str) -> TensorVariable:
    if not isinstance(value, Variable):
        return pt.constant(matrix(value, name), dtype="float64")
    if value.ndim not in (1, 2):
        raise ValueError(f"`{name}` needs a row for each observation, and at most two dimensions.")
    return tensor(value[:, None] if value.ndim == 1 else value, name)


def index_tensor(value: Any, name: str = "index") -> TensorVariable:
    if not isinstance(value, Variable):
        return pt.constant(indices(value, name), dtype="int64")
    if not value.dtype.startswith(("int", "uint")):
        raise ValueError(f"`{name}` must have an integer dtype, not {value.dtype}.")
    return pt.cast(_as_column(value, name), "int64")


def scalar_tensor(value: Any, name: str) -> TensorVariable:
    result = tensor(value, name)
    if result.ndim and any(length != 1 for length in result.type.shape):
        raise ValueError(f"`{name}` must be a single number, but its shape is {result.type.shape}.")
    return result.reshape(()) if result.ndim else result


def label_values(labels: Any) -> pd.Index:
    """Labels of any type. Several columns label a row together, as for nested groups."""
    if hasattr(labels, "columns"):
        parts = [label_values(labels[name]) for name in labels.columns]
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
    if not isinstance(
        labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list | tuple
    ):
        labels = np.asarray(labels)
        if labels.ndim == 2:
            return label_values(pd.DataFrame(labels))
        if labels.ndim != 1:
            raise ValueError("`labels` needs one label for each observation.")
    if isinstance(labels, list | tuple) and labels and isinstance(labels[0], list):
        return label_values(pd.DataFrame(list(labels)))
    values = pd.Index(list(labels) if isinstance(labels, tuple) else labels)
    missing = values.to_frame().isna().any(axis=1).to_numpy()
    remedy = "Drop those rows, or give them a label of their own."
    refuse_rows(missing, np.asarray(values), "`labels` has missing values", remedy)
    return values


def encode(labels: Any) -> tuple[Array, tuple[Any, ...]]:
    """Each row's position among the sorted labels that occur, and those labels."""
    codes, levels = label_values(labels).factorize(sort=True)
    return codes.astype(np.int64), tuple(levels.tolist())


def adjacency(W: Any) -> tuple[Array, Array, int]:
    """The edges (first above second), their weights, and the number of areas."""
    if hasattr(W, "sparse") and not isinstance(W, pd.DataFrame):  # libpysal's W and Graph
        W = W.sparse
    W = sparse.coo_array(W if sparse.issparse(W) else matrix(W, "W"), dtype=float).tocsr()
    if W.shape[0] != W.shape[1]:
        raise ValueError(f"`W` must be square, but its shape is {W.shape}.")
    rows = np.repeat(np.arange(W.shape[0]), np.diff(W.indptr))
    worst = np.bincount(rows, ~(np.isfinite(W.data) & (W.data >= 0)), W.shape[0])
    refuse_rows(worst > 0, worst, "`W` has negative or missing entries", "Use 1 for neighbours.")
    diagonal = W.diagonal()
    refuse_rows(
        diagonal != 0, diagonal, "`W` makes areas their own neighbours", "Zero its diagonal."
    )
    gap = abs(W - W.T).sum(axis=1)
    remedy = "Use binary weights, not row-standardised ones; (W + W.T) > 0 makes them mutual."
    refuse_rows(gap > 1e-12 * W.sum(axis=1), gap, "`W` is not symmetric", remedy)
    lower = sparse.tril(W, format="csr")
    lower.eliminate_zeros()
    lower = lower.tocoo()
    return np.vstack([lower.row, lower.col]).astype(np.int64), lower.data, W.shape[0]
