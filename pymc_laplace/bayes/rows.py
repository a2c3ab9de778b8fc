"""The rows that ArviZ compares: those with a response that counts in the likelihood.

ArviZ pairs `observed_data`, `posterior_predictive` and `log_likelihood` entry by entry, and takes
no missing value. So all three hold these rows alone.
"""

from copy import copy
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.bayes.groups import extend_group
from pymc_laplace.compat import get_group
from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tables.axes import labelled_array, unused, variable_axes


@dataclass(frozen=True)
class CountedRows:
    """Those of one GLMM. `parts` are the positions of its terms, of which a hurdle has two."""

    name: str
    parts: list[int]
    every_axes: dict[str, Array]
    counted: Array  # whether each row counts
    axes: dict[str, Array]  # of those that do
    y: Array  # likewise
    whole: bool

    def as_responses(self, values: Array) -> Array:
        """Counts as integers, by which ArviZ knows them, unless a row has no value."""
        return values.astype(int) if self.whole and not np.isnan(values).any() else values


def glmm_rows(graph: ModelGraph, z: Array) -> list[CountedRows]:
    params, counted = graph.parameters(z), {}
    for t in graph.glmms:
        last = graph.parts(t)[-1]
        counted[graph.terms[t].name] = graph.marginals[last].likelihood(params[last]).active
    rows = []
    for t, (name, mask) in zip(graph.glmms, counted.items(), strict=True):
        every_axes = variable_axes(name, mask.shape, graph.dims[name], graph.coords)
        ((dim, labels),) = every_axes.items()
        sharing = [rv.name for rv in graph.model.observed_RVs if dim in (graph.dims[rv.name] or ())]
        if not mask.all() and any(not np.array_equal(counted.get(n, ()), mask) for n in sharing):
            dim = unused(f"{name}_{dim}", graph.model)  # a dimension has one length in a group
        y, whole = graph.marginals[t].data.y[mask], graph.terms[t].family.whole
        rows.append(
            CountedRows(name, graph.parts(t), every_axes, mask, {dim: labels[mask]}, y, whole)
        )
    return rows


def align_observed(idata: Any, rows: list[CountedRows]) -> None:
    """Give `observed_data` the rows of the other two groups."""
    responses = {glmm.name: labelled_array(glmm.as_responses(glmm.y), glmm.axes) for glmm in rows}
    extend_group(idata, "observed_data", xr.Dataset(responses))


def with_every_row(idata: Any, graph: ModelGraph, z: Array) -> Any:
    """A shallow copy whose responses have the model's shape again, if rows were taken out."""
    observed = get_group(idata, "observed_data") or xr.Dataset()
    lengths = {
        term.name: len(m.data.y) for term, m in zip(graph.terms, graph.marginals, strict=True)
    }
    if all(name not in observed or observed[name].size >= n for name, n in lengths.items()):
        return idata
    idata = copy(idata)
    for glmm in glmm_rows(graph, z):
        if glmm.name in observed and observed[glmm.name].shape == glmm.y.shape:
            y = graph.marginals[glmm.parts[0]].data.y.copy()
            y[glmm.counted] = observed[glmm.name].to_numpy()
            whole = xr.DataArray(y, dims=f"{glmm.name}_every_row")
            extend_group(idata, "observed_data", xr.Dataset({glmm.name: whole}))
    return idata
