"""Correlated slopes as standard deviations and correlations, by the names of their coefficients."""

from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt

from pymc_laplace.core.errors import warn
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import Uncertainty, holding, normal_quantile
from pymc_laplace.model import reported


@dataclass(frozen=True, eq=False)
class NamedSlopes:
    """They stand for the reported values that are `replaced`."""

    labels: list[str]
    values: Array
    uncertainty: Uncertainty
    replaced: Array
    is_correlation: Array
    repeats: Array  # whether each reported value is each of these

    def intervals(self, prob: float) -> Array:
        """On the log of a standard deviation and on Fisher's z, however the factor is written."""
        uncertainty, x = self.uncertainty, self.uncertainty.centre[:, None]
        quantile = normal_quantile(prob)
        reach = np.outer(uncertainty.se, [-quantile, quantile])
        with np.errstate(all="ignore"):
            scales = x * np.exp(uncertainty.log_rise(reach / x, uncertainty.se[:, None] / x))
            fisher = np.tanh(np.arctanh(x) + reach / (1 - x**2))
        ends = np.where(self.is_correlation[:, None], fisher, scales)
        finite = np.isfinite(ends).all(axis=1, keepdims=True)
        ends = holding(np.where(finite, ends, uncertainty.intervals(prob)), self.values)
        whole = np.where(self.is_correlation[:, None], [-1, 1], [0, np.inf])
        return np.where((uncertainty.singular | uncertainty.unidentified)[:, None], whole, ends)


def wald_intervals(solution: Solution, prob: float, rows: list[int] | slice = slice(None)) -> Array:
    """Of these rows of the summary."""
    ends = solution.reported.intervals(prob)
    if slopes := named_slopes(solution):
        repeated, named = np.nonzero(slopes.repeats)
        ends[repeated] = slopes.intervals(prob)[named]
    singular = np.array(solution.graph.labels)[rows][solution.reported.singular[rows]]
    if singular.size:
        warn(
            f"The covariance behind {singular[0].item()!r} is singular, as with a correlation of "
            "one. Wald's intervals would be far too narrow, so its entries get their whole range. "
            "Simplify the term, or use fit.confint('profile')."
        )
    return ends[rows]


def named_slopes(solution: Solution) -> NamedSlopes | None:
    """Of each effect whose Cholesky factor comes from an LKJ variable."""
    graph, labels, tensors = solution.graph, list[str](), []
    factors, hidden, is_correlation = reported.lkj_variables(graph), [], []
    for submodel, marginal in zip(graph.submodels, solution.problem.marginals, strict=True):
        effects = zip(submodel.effects.items(), marginal.layout.priors, strict=True)
        for (name, effect), prior in effects:
            chols = [effect.parameters[k] for k, r in effect.roles.items() if r.kind == "chol"]
            if not (variables := [u.name for u in factors if graph.reaching(chols)[u.span].any()]):
                continue
            chol = chols[0]
            names = [*effect.form.axes(prior.base, effect.labels), [0]][1]
            (i, j), sd = np.triu_indices(len(names), 1), pt.sqrt((chol**2).sum(axis=1))
            tensors += [sd, (chol @ chol.T)[i, j] / (sd[i] * sd[j])]
            labels += [f"{name}_sd[{coefficient}]" for coefficient in names]
            labels += [f"{name}_corr[{names[a]}, {names[b]}]" for a, b in zip(i, j, strict=True)]
            hidden += variables
            is_correlation += [False] * len(names) + [True] * len(i)
    if not tensors:
        return None
    named, owner = graph.reporting(pt.concatenate(tensors), labels), graph.owners
    equal, constant = reported.repeats(graph, named)
    repeated = equal.any(axis=1)
    replaced = np.isin(owner, hidden) | repeated | (constant & np.isin(owner, owner[repeated]))
    values, uncertainty = named.natural_flat(solution.z), solution.reported.of(named)
    return NamedSlopes(labels, values, uncertainty, replaced, np.array(is_correlation), equal)
