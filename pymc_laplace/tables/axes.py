"""The dimensions and labels of results, in a form that netCDF can hold."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_laplace.core.types import Array
from pymc_laplace.tables.labels import as_index, is_default, shown


def storable(labels: Iterable[Any]) -> Array:
    """Labels that netCDF can hold: numbers, plain dates or text. Nested ones become "a:b"."""
    index = pd.Index(list(labels), tupleize_cols=False)
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufM":
        return index.to_numpy()
    return np.array([":".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in index])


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
        axes[dim or f"{name}_dim_{k}"] = np.arange(size) if labels is None else storable(labels)
    return axes


def in_order(values: xr.DataArray, axes: Mapping[str, Array], what: str) -> xr.DataArray:
    """With these dimensions last, and the labels of each in this order, where it has them."""
    if set(axes) <= set(values.dims):
        values = values.transpose(..., *axes)
    for dim, labels in axes.items():
        if dim not in values.indexes or values.sizes[dim] != len(labels):
            continue
        given, wanted = (as_index(storable(own).tolist()) for own in (values.indexes[dim], labels))
        if is_default(given) or given.equals(wanted):
            continue
        if not (given.is_unique and given.isin(wanted).all()):
            if is_default(wanted):
                continue
            raise ValueError(
                f"{what} has the labels {shown(given.difference(wanted))} along {dim!r}, where "
                f"the model has {shown(wanted.difference(given))}. Pass the model that was sampled."
            )
        values = values.isel({dim: given.get_indexer(wanted)})
    return values
