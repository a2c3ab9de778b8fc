"""The methods of `Fit` for ArviZ."""

from __future__ import annotations

from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.bayes.axes import variable_axes
from pymc_laplace.binding.compat import new_idata
from pymc_laplace.core.errors import warn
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
            Whichever `pm.sample` returns.
        """
        for name, count in (("draws", draws), ("chains", chains)):
            if not isinstance(count, Integral) or count < 1:
                raise ValueError(f"`{name}` must be a whole number from 1, not {count!r}.")
        solution, rng = self._solution, np.random.default_rng(random_seed)
        graph, uncertainty = solution.graph, solution.uncertainty
        moves = (
            rng.standard_normal((chains * draws, uncertainty.root.shape[1])) @ uncertainty.root.T
        )
        flat = np.array([graph.natural_flat(uncertainty.shifted(move)) for move in moves])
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
        attrs = {
            "distribution": f"asymptotic normal distribution of the {estimator} estimate, "
            "not a posterior",
            "estimator": estimator,
            "method": "+".join(m.spec.method.name for m in solution.problem.marginals),
            "inference_library": "pymc_laplace",
        }
        return new_idata(posterior=xr.Dataset(variables, attrs=attrs))
