"""Users' columns, in whatever form they arrive, as arrays and tensors."""

from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.variable import TensorVariable
from scipy import sparse

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.tables.text import refuse_text


def shapes(value: Any) -> Array | None:
    """Those of a GeoSeries, a GeoDataFrame or any other sequence of Shapely's."""
    if hasattr(value, "geom_type") and hasattr(value, "geometry"):
        value = value.geometry
    if not isinstance(value, list | tuple) and getattr(value, "ndim", None) != 1:
        return None
    first = next((v for v in value if v is not None), None)
    return np.fromiter(value, object) if hasattr(first, "geom_type") else None


def _points(value: Array, name: str) -> Array:
    kinds = np.array([getattr(v, "geom_type", "Point") for v in value])
    refuse_rows(kinds != "Point", kinds, f"`{name}` holds more than points", "Use its `.centroid`.")
    return np.array([(v.x, v.y) if v else (np.nan, np.nan) for v in value])


def numbers(value: Any, name: str) -> Array:
    """A float64 copy, with NaN for whatever is missing."""
    if sparse.issparse(value):
        value = value.toarray()
    if (geometry := shapes(value)) is not None:
        return _points(geometry, name)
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
    refuse_text(array, name)
    try:
        return np.where(pd.isna(array), np.nan, array).astype(float)
    except (TypeError, ValueError):
        odd = next((v for v in array.flat if not isinstance(v, Real)), None)
        remedy = " Count the periods with .astype('int64')." if isinstance(odd, pd.Period) else ""
        raise TypeError(f"`{name}` must hold numbers, not {type(odd).__name__}.{remedy}") from None


def _as_column(value: Any, name: str) -> Any:
    shape = value.type.shape if isinstance(value, Variable) else value.shape
    if shape[1:] == (1,):
        return value[:, 0]
    if shape[1:] == (None,):
        return pt.specify_shape(value, (None, 1))[:, 0]
    if value.ndim > 1:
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


def vector_tensor(value: Any, name: str) -> TensorVariable:
    if (result := column_tensor(value, name)).ndim != 1:
        raise ValueError(f"`{name}` needs a value for each observation, not a single number.")
    return result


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
