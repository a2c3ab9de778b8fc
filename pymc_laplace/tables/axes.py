"""The dimensions of results, which carry the user's own labels and can be written to netCDF."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_laplace.core.types import Array
from pymc_laplace.tables.labels import as_index, is_default, shown


class Nested(tuple[Any, ...]):
    """A label of several parts. Plots and files show it as "a:b"."""

    def __str__(self) -> str:
        return ":".join(map(str, self))


def label_array(labels: Iterable[Any]) -> Array:
    """Labels in their own type. Those for which NumPy has none, such as periods, stay objects."""
    index = as_index(labels)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufMm":
        return index.to_numpy()
    if all(isinstance(label, str) for label in index):
        return np.array(index.tolist(), str)
    objects = (Nested(label) if isinstance(label, tuple) else label for label in index)
    return np.fromiter(objects, object, len(index))


def storable(labels: Iterable[Any]) -> Array:
    """The labels as netCDF and every sampler take them: numbers, plain dates or text."""
    array = label_array(labels)
    return np.array([str(label) for label in array]) if array.dtype.kind in "Om" else array


def coordinate(dim: Hashable, labels: Array, attrs: Mapping[str, str] | None = None) -> xr.Variable:
    """For a result of `label_array`. `to_netcdf` writes its objects as text."""
    encoding = {}
    if labels.dtype == object:
        # NumPy's older type of text, "U", would take a tuple for a row of an array.
        encoding["dtype"] = "T" if any(isinstance(label, tuple) for label in labels) else "U"
    return xr.Variable([dim], labels, attrs, encoding)


def labelled_array(values: Array, axes: Mapping[str, Array]) -> xr.DataArray:
    coords = {dim: coordinate(dim, labels) for dim, labels in axes.items()}
    return xr.DataArray(values, coords, list(axes))


def unused(name: str, model: pm.Model) -> str:
    """The name, with as many underscores after it as set it apart from the model's own."""
    while name in model.named_vars or name in model.dim_lengths:
        name += "_"
    return name


def variable_axes(
    name: str, shape: tuple[int, ...], dims: Iterable[str | None] | None, coords: dict[str, Any]
) -> dict[str, Array]:
    """The dimensions of a variable of the model, named as `pm.sample` names them."""
    axes = {}
    for k, (dim, size) in enumerate(zip(dims or [None] * len(shape), shape, strict=True)):
        labels = coords.get(dim) if dim else None
        axes[dim or f"{name}_dim_{k}"] = np.arange(size) if labels is None else _of_model(labels)
    return axes


def _of_model(labels: tuple[Any, ...]) -> Array:
    """PyMC 5 draws a variable anew unless its labels equal the model's, as NumPy compares them."""
    array = label_array(labels)
    if array.dtype.kind in "Mm":  # NumPy takes nanoseconds for integers, beside a Timestamp
        coarse = array.astype(f"{array.dtype.kind}8[us]")
        return coarse if (coarse == array).all() else array
    if array.dtype == object and all(np.isscalar(label) for label in array):
        return np.array(labels)  # numbers beside text become text
    return array


def _positions(index: pd.Index, labels: Array, dim: Hashable, what: str) -> Array | None:
    """Of the wanted labels among as many given ones, or None to go by position.

    They are compared as they would be stored, since either may come from a file.
    """
    given, wanted = pd.Index(storable(index)), pd.Index(storable(labels))
    if is_default(given) or given.equals(wanted):
        return None
    if given.is_unique and given.isin(wanted).all():
        return given.get_indexer(wanted)
    if is_default(wanted):
        return None
    raise ValueError(
        f"{what} has the labels {shown(given.difference(wanted))} along {dim!r}, where "
        f"the model has {shown(wanted.difference(given))}. Pass the model that was sampled."
    )


def in_order(values: xr.DataArray, axes: Mapping[str, Array], what: str) -> xr.DataArray:
    """With these dimensions last, and the labels of each in this order, where it has them."""
    if set(axes) <= set(values.dims):
        values = values.transpose(..., *axes)
    for dim, labels in axes.items():
        if dim not in values.indexes or values.sizes[dim] != len(labels):
            continue
        if (positions := _positions(values.indexes[dim], labels, dim, what)) is not None:
            values = values.isel({dim: positions})
    return values


def relabelled(old: xr.Dataset, new: xr.Dataset) -> xr.Dataset:
    """`old` with the labels that `new` has for the same things, which a file may hold as text."""
    for dim in old.indexes.keys() & new.indexes.keys():
        given, wanted = (pd.Index(storable(group.indexes[dim])) for group in (old, new))
        if given.equals(wanted) or (is_default(given) and len(given) == len(wanted)):
            old = old.assign_coords({dim: new[dim].variable})
        elif wanted.is_unique and given.isin(wanted).all():
            old = old.assign_coords({dim: new[dim].variable[wanted.get_indexer(given)]})
    return old
