"""The methods of `Fit` for ArviZ."""

from __future__ import annotations

from contextlib import suppress
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_laplace.bayes.axes import variable_axes
from pymc_laplace.bayes.origin import STAMP, first_order
from pymc_laplace.binding.compat import new_idata
from pymc_laplace.binding.graph import ModelGraph
from pymc_laplace.binding.interpreter import Interpreter
from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.fitting.solution import Solution


class ArviZMethods:
    _solution: Solution

    def to_arviz(
        self,
        draws: int = 1000,
        *,
        chains: int = 4,
        random_seed: int | np.random.Generator | None = None,
    ) -> Any:
        """Draws from the estimates' asymptotic distribution, to stand beside a posterior in ArviZ.

        They are normal on the unconstrained scale, as Wald's intervals are. ArviZ's plots need
        them in the group `posterior`, whose attribute `distribution` says what they are. A
        parameter that is not identified has no such distribution, and is left out with a warning.

        Parameters
        ----------
        draws, chains
            The shape. All the draws are independent.
        random_seed
            Makes the draws repeatable.

        Returns
        -------
        InferenceData or DataTree
            Whichever `pm.sample` returns, with `observed_data` and `constant_data` too.
        """
        for name, count in (("draws", draws), ("chains", chains)):
            if not isinstance(count, Integral) or count < 1:
                raise ValueError(f"`{name}` must be a whole number from 1, not {count!r}.")
        solution, rng = self._solution, np.random.default_rng(random_seed)
        graph, uncertainty = solution.graph, solution.uncertainty
        moves = (
            rng.standard_normal((chains * draws, uncertainty.root.shape[1])) @ uncertainty.root.T
        )
        points = [uncertainty.shifted(move) for move in moves]
        flat = np.array([graph.natural_flat(z) for z in points])
        if (lost := uncertainty.unidentified).any():
            names = ", ".join(np.array(graph.labels)[lost])
            warn(f"No draws are given for {names}: not identified. See fit.check().")
        flat[:, lost] = np.nan
        variables, first = {}, 0
        for name, value in graph.natural(solution.z).items():
            own = flat[:, first : (first := first + value.size)].reshape(
                chains, draws, *value.shape
            )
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
