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
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tables.axes import labelled_array, unused, variable_axes

ALIGNED = "those that count in the likelihood"


@dataclass(frozen=True)
class CountedRows:
    """Those of one GLMM. `members` has the position and the rows of each in its submodel."""

    name: str
    members: list[tuple[int, slice]]
    every_axes: dict[str, Array]
    counted: Array  # whether each row counts
    axes: dict[str, Array]  # of those that do
    y: Array  # likewise
    family: Family

    def as_responses(self, values: Array) -> Array:
        """As the user gave them, with counts as integers. ArviZ needs numbers for named ranks."""
        if self.family.recoded and np.array(self.family.recoded).dtype.kind in "iuf":
            ranks = self.family.labelled(values)
            return ranks.astype(float) if ranks.dtype == object else ranks
        return values.astype(int) if self.family.whole and np.all(values % 1 == 0) else values


def glmm_rows(graph: ModelGraph, z: Array) -> list[CountedRows]:
    params = graph.parameters(z)
    counted = {glmm.name: glmm.weights(graph.marginals, params) > 0 for glmm in graph.glmms}
    rows = []
    for glmm in graph.glmms:
        name, mask = glmm.name, counted[glmm.name]
        every_axes = variable_axes(name, mask.shape, graph.dims[name], graph.coords)
        ((dim, labels),) = every_axes.items()
        sharing = [rv.name for rv in graph.model.observed_RVs if dim in (graph.dims[rv.name] or ())]
        if not mask.all() and any(not np.array_equal(counted.get(n, ()), mask) for n in sharing):
            dim = unused(f"{name}_{dim}", graph.model)  # a dimension has one length in a group
        y, family = glmm.responses(graph.marginals)[mask], glmm.places["eta"].member.family
        members = [(place.t, place.rows(graph.marginals)) for place in glmm.places.values()]
        rows.append(CountedRows(name, members, every_axes, mask, {dim: labels[mask]}, y, family))
    return rows


def align_observed(idata: Any, rows: list[CountedRows]) -> None:
    """Give `observed_data` the rows of the other two groups."""
    responses = {glmm.name: labelled_array(glmm.as_responses(glmm.y), glmm.axes) for glmm in rows}
    for values in responses.values():
        values.attrs.update(rows=ALIGNED)
    extend_group(idata, "observed_data", xr.Dataset(responses))


def with_every_row(idata: Any, graph: ModelGraph, z: Array) -> Any:
    """A shallow copy in which `align_observed` is undone, for the responses that the model has."""
    observed = get_group(idata, "observed_data") or xr.Dataset()
    if not any(values.attrs.get("rows") == ALIGNED for values in observed.values()):
        return idata
    idata = copy(idata)
    for glmm in glmm_rows(graph, z):
        if np.array_equal(observed.get(glmm.name, ()), glmm.as_responses(glmm.y)):
            every = graph.glmm(glmm.name).responses(graph.marginals)
            y = xr.DataArray(every, dims=f"{glmm.name}_every_row")
            extend_group(idata, "observed_data", xr.Dataset({glmm.name: y}))
    return idata
