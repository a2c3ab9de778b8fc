"""Users' columns, in whatever form they arrive, as arrays and tensors."""

from __future__ import annotations

from numbers import Real
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable
from scipy import sparse

from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.types import Array


def _geometry(value: Any, name: str) -> Array | None:
    """The coordinates of a GeoSeries, a GeoDataFrame or any other sequence of Shapely points."""
    if hasattr(value, "geom_type") and hasattr(value, "geometry"):
        value = value.geometry
    if not isinstance(value, list | tuple) and getattr(value, "ndim", None) != 1:
        return None
    if not hasattr(next((v for v in value if v is not None), None), "geom_type"):
        return None
    kinds = np.array([getattr(v, "geom_type", "Point") for v in value])
    refuse_rows(kinds != "Point", kinds, f"`{name}` holds more than points", "Use its `.centroid`.")
    return np.array([(v.x, v.y) if v else (np.nan, np.nan) for v in value])


def _refuse_text(array: Array, text: Array, name: str) -> None:
    """The entries that no parser would take come first: one of them made the whole column text."""
    if not text.any():
        return
    shown = np.vectorize(lambda v: repr(str(v)) if isinstance(v, str) else str(v), "O")(array)
    parsed = pd.to_numeric(pd.Series(array.ravel().astype(str)), errors="coerce")
    unreadable = text & parsed.isna().to_numpy().reshape(array.shape)
    problem = f"`{name}` holds text, not numbers"
    remedy = (
        "Recode those entries. If they were read from a file, pandas.read_csv takes `na_values`, "
        "`decimal` and `thousands`."
    )
    refuse_rows(unreadable, shown, problem, remedy)
    refuse_rows(text, shown, problem, "Convert them first, for example with pandas.to_numeric.")


def numbers(value: Any, name: str) -> Array:
    """A float64 copy, with NaN for whatever is missing."""
    if sparse.issparse(value):
        value = value.toarray()
    if (points := _geometry(value, name)) is not None:
        return points
    if isinstance(value, np.ma.MaskedArray):
        value = np.ma.filled(value.astype(float), np.nan)
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"`{name}` has rows of different lengths.") from None
    if array.dtype.kind in "biuf":
        return np.array(array, dtype=float, order="C")
    if array.dtype.kind in "mM":
        raise ValueError(
            f"`{name}` holds dates or times, not numbers. Convert them to a unit of your choice, "
            "as in (dates - dates.min()) / pandas.Timedelta(days=1)."
        )
    if array.dtype.kind not in "OUST":
        raise TypeError(f"`{name}` must hold real numbers, not {array.dtype}.")
    array = array.astype(object)
    _refuse_text(array, np.vectorize(lambda v: isinstance(v, str | bytes), "?")(array), name)
    try:
        return np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError):
        odd = next((v for v in array.flat if not isinstance(v, Real)), None)
        raise TypeError(f"`{name}` must hold numbers, not {type(odd).__name__}.") from None


def _as_column(value: Any, name: str) -> Any:
    if (
        value.ndim == 2
        and (value.type.shape if isinstance(value, Variable) else value.shape)[1] == 1
    ):
        return value[:, 0]
    if value.ndim == 2 and isinstance(value, Variable) and value.type.shape[1] is None:
        return pt.specify_shape(value, (None, 1))[:, 0]
    if value.ndim > 1:
        shape = value.type.shape if isinstance(value, Variable) else value.shape
        raise ValueError(
            f"`{name}` must be one column, but its shape is {shape}. Give one value for each "
            "observation; a column plus a vector broadcasts to a matrix."
        )
    return value


def column(value: Any, name: str) -> Array:
    """A number or a vector. A single column counts as a vector."""
    return _as_column(numbers(value, name), name)


def matrix(value: Any, name: str) -> Array:
    """A vector counts as a single column."""
    array = numbers(value, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"`{name}` needs a row for each observation, but has shape {array.shape}.")
    return array[:, None] if array.ndim == 1 else array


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
    return pt.cast(_plain(value), "float64")


def _plain(value: Variable) -> TensorVariable:
    if any(type(v.type).__name__ == "XTensorType" for v in ancestors([value])):
        raise TypeError(
            "GLMM does not take variables of `pymc.dims`. Use the ordinary distributions, with "
            "`dims=` for their labels."
        )
    return pt.as_tensor_variable(value)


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
    return tensor(_plain(value)[:, None] if value.ndim == 1 else value, name)


def index_tensor(value: Any, name: str = "index") -> TensorVariable:
    if not isinstance(value, Variable):
        return pt.constant(indices(value, name), dtype="int64")
    if not value.dtype.startswith(("int", "uint")):
        raise ValueError(
            f"`{name}` must have an integer dtype, not {value.dtype}. Pass integer codes, such as "
            "those of pandas.factorize, to pm.Data."
        )
    return pt.cast(_as_column(_plain(value), name), "int64")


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
    if isinstance(labels, np.ma.MaskedArray):
        labels = labels.tolist()  # with None for what is masked
    if not isinstance(
        labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list | tuple
    ):
        labels = np.asarray(labels)
        if labels.ndim == 2:
            return label_values(pd.DataFrame(labels))
        if labels.ndim != 1:
            raise ValueError("`labels` needs one label for each observation: pass the column.")
    if isinstance(labels, list | tuple) and labels and not isinstance(labels[0], tuple):
        if isinstance(labels[0], list):
            return label_values(pd.DataFrame(list(labels)))
        if np.ndim(labels[0]):
            raise ValueError("`labels` is a list of columns. Pass them as one DataFrame.")
    values = pd.Index(list(labels) if isinstance(labels, tuple) else labels)
    frame = values.to_frame()
    missing = (frame.isna() | frame.isin([np.inf, -np.inf])).any(axis=1).to_numpy()
    if blank := [v for v in values.unique() if isinstance(v, str) and not v.strip()]:
        missing = missing | values.isin(blank)
    remedy = "Drop those rows, or give them a label of their own."
    refuse_rows(
        missing, np.asarray(values), "`labels` has missing, blank or infinite values", remedy
    )
    return values


def encode(labels: Any) -> tuple[Array, tuple[Any, ...]]:
    """Each row's position among the sorted labels that occur, and those labels."""
    codes, found = label_values(labels).factorize(sort=True)
    levels = tuple(found.tolist())
    spellings: dict[tuple[str, ...], Any] = {}
    for level in levels if found.dtype.kind == "O" else ():
        parts = level if isinstance(level, tuple) else (level,)
        key = tuple(normalize("NFKC", str(part)).strip() for part in parts)
        if (other := spellings.setdefault(key, level)) is not level:
            warn(
                f"`labels` holds both {other!a} and {level!a}, which look alike but are different "
                "groups. If they are one, strip the spaces and give the column one type."
            )
            break
    return codes.astype(np.int64), levels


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
