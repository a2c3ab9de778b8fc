"""Draws from the asymptotic distribution of an estimate, in ArviZ's form."""

from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_laplace.bayes.origin import STAMP, first_order
from pymc_laplace.compat import new_idata
from pymc_laplace.core.errors import NumericalError, check_count, warn
from pymc_laplace.core.types import Seed
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tables.axes import variable_axes
from pymc_laplace.tensors.interpreter import Interpreter


def asymptotic_draws(solution: Solution, draws: int, chains: int, random_seed: Seed) -> Any:
    check_count("draws", draws, 1)
    check_count("chains", chains, 1)
    rng = np.random.default_rng(random_seed)
    graph, uncertainty = solution.graph, solution.uncertainty
    moves = rng.standard_normal((chains * draws, uncertainty.root.shape[1])) @ uncertainty.root.T
    points = [uncertainty.shifted(move) for move in moves]
    flat = np.array([graph.natural_flat(z) for z in points])
    if (lost := uncertainty.unidentified).any():
        names = ", ".join(np.array(graph.labels)[lost])
        warn(f"No draws are given for {names}: not identified. See fit.check().")
    flat[:, lost] = np.nan
    variables, first = {}, 0
    for name, value in graph.natural(solution.z).items():
        own = flat[:, first : (first := first + value.size)].reshape(chains, draws, *value.shape)
        axes = {"chain": np.arange(chains), "draw": np.arange(draws)}
        axes |= variable_axes(name, value.shape, graph.dims.get(name), graph.coords)
        if not np.isnan(own).all():
            variables[name] = xr.DataArray(own, axes, list(axes))
    estimator = ("REML" if solution.settings.reml else "ML") + " with priors" * graph.priors
    attrs: dict[str, Any] = {
        "distribution": f"asymptotic normal distribution of the {estimator} estimate, "
        "not a posterior",
        "estimator": estimator,
        "method": "+".join(m.spec.method.name for m in solution.problem.marginals),
        "inference_library": "pymc_laplace",
    }
    with suppress(NumericalError):  # a draw may lie where the likelihood does not exist
        attrs[STAMP] = first_order(graph, graph.parameters(points[0]))
    return new_idata(posterior=xr.Dataset(variables, attrs=attrs), **_data_groups(graph))


def _data_groups(graph: ModelGraph) -> dict[str, xr.Dataset]:
    """The responses and the other `pm.Data`, as they were in the fit, and as PyMC stores them."""
    model = graph.model
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    behind = set(ancestors(observed.values()))
    constant = {v.name: v for v in model.data_vars if v in graph.data and v not in behind}
    groups = {}
    for group, tensors in (("observed_data", observed), ("constant_data", constant)):
        arrays, values = {}, Interpreter([], list(tensors.values()), graph.data)()
        for name, value in zip(tensors, values, strict=True):
            axes = variable_axes(name, value.shape, graph.dims.get(name), graph.coords)
            arrays[name] = xr.DataArray(value.copy(), axes, list(axes))
        if arrays:
            groups[group] = xr.Dataset(arrays)
    return groups
