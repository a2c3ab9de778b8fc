"""The groups of an ArviZ result, as `pm.sample` makes them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_laplace.compat import get_group, set_group
from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tables.axes import labelled_array, relabelled, variable_axes
from pymc_laplace.tensors.interpreter import Interpreter


def extend_group(idata: Any, name: str, new: xr.Dataset) -> None:
    """Add the variables to a group, in place of any with the same names."""
    if (old := get_group(idata, name)) is not None:
        kept = old.drop_vars(list(new.data_vars), errors="ignore")
        used = {dim for variable in kept.data_vars.values() for dim in variable.dims}
        kept = kept.drop_dims([dim for dim in kept.dims if dim not in used])
        # Other variables may have the rows that the new ones leave out.
        shared = used.intersection(new.dims) - {"chain", "draw"}
        kept = kept.rename({d: f"{d}_all" for d in shared if kept.sizes[d] > new.sizes[d]})
        new = relabelled(kept, new).assign(new.data_vars).assign_attrs(new.attrs)
    set_group(idata, name, new)


def draws_group(graph: ModelGraph, values: Mapping[str, Array], chains: int) -> xr.Dataset:
    """Each of the values has the draws along its first axis, chain after chain."""
    variables = {}
    for name, draws in values.items():
        axes = {"chain": np.arange(chains), "draw": np.arange(len(draws) // chains)}
        axes |= variable_axes(name, draws.shape[1:], graph.dims.get(name), graph.coords)
        variables[name] = labelled_array(draws.reshape(tuple(map(len, axes.values()))), axes)
    return xr.Dataset(variables)


def data_groups(graph: ModelGraph) -> dict[str, xr.Dataset]:
    """The responses and the other `pm.Data`, as they were when the graph was made."""
    model = graph.model
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    behind = set(ancestors(observed.values()))
    constant = {v.name: v for v in model.data_vars if v in graph.data and v not in behind}
    groups = {}
    for group, tensors in (("observed_data", observed), ("constant_data", constant)):
        arrays, values = {}, Interpreter([], list(tensors.values()), graph.data)()
        for name, value in zip(tensors, values, strict=True):
            axes = variable_axes(name, value.shape, graph.dims.get(name), graph.coords)
            arrays[name] = labelled_array(value.copy(), axes)
        if arrays:
            groups[group] = xr.Dataset(arrays)
    return groups
