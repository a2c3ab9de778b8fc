"""Correlated slopes as standard deviations and correlations, by the names of their coefficients."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_laplace.core.errors import warn
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import Uncertainty


@dataclass(frozen=True, eq=False)
class NamedSlopes:
    """They stand for the reported values that are `replaced`."""

    labels: list[str]
    values: Array
    uncertainty: Uncertainty
    replaced: Array
    is_correlation: Array
    repeats: Array  # whether each reported value is each of these

    def wald(self, quantile: float) -> Array:
        """On the log of a standard deviation and on Fisher's z, however the factor is written."""
        own, x, found = self.uncertainty, self.values[:, None], self.uncertainty.wald(quantile)
        reach = np.outer(own.se, [-quantile, quantile])
        with np.errstate(all="ignore"):
            scales, fisher = x * np.exp(reach / x), np.tanh(np.arctanh(x) + reach / (1 - x**2))
        ends = np.where(self.is_correlation[:, None], fisher, scales)
        ends = np.where(np.isfinite(ends).all(axis=1, keepdims=True), ends, found)
        whole = np.where(self.is_correlation[:, None], [-1, 1], [0, np.inf])
        return np.where((own.singular | own.unidentified)[:, None], whole, ends)


def wald_intervals(solution: Solution, quantile: float, rows: Any = slice(None)) -> Array:
    """Of these rows of the summary."""
    ends = solution.uncertainty.wald(quantile)
    if slopes := named_slopes(solution):
        reported, named = np.nonzero(slopes.repeats)
        ends[reported] = slopes.wald(quantile)[named]
    singular = np.array(solution.graph.labels)[rows][solution.uncertainty.singular[rows]]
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
    factors = [u for u in graph.unknowns if "LKJ" in type(u.rv.owner.op).__name__]
    hidden, kinds = set(), []
    for t, (term, params) in enumerate(
        zip(graph.submodels, graph.by_submodel(graph.tensors), strict=True)
    ):
        for e, (name, effect) in enumerate(term.effects.items()):
            chol = params.effects[e][0]
            behind = graph.reaching([chol])
            own = [u.name for u in factors if behind[u.span].any()]
            if not own or effect.form.roles[0].kind != "chol":
                continue
            prior = solution.problem.marginals[t].layout.priors[e].base
            names = [*effect.form.axes(prior, effect.labels), [0]][1]
            (i, j), sd = np.triu_indices(len(names), 1), pt.sqrt((chol**2).sum(axis=1))
            tensors += [sd, (chol @ chol.T)[i, j] / (sd[i] * sd[j])]
            labels += [f"{name}_sd[{own}]" for own in names]
            labels += [f"{name}_corr[{names[a]}, {names[b]}]" for a, b in zip(i, j, strict=True)]
            hidden.update(own)
            kinds += [False] * len(names) + [True] * len(i)
    if not tensors:
        return None
    other, z = graph.reporting(pt.concatenate(tensors), labels), solution.z
    # A value repeats one of these if it does so at a point without any ties.
    generic = graph.initial + 0.1 + 0.5 * np.cos(np.arange(graph.size)) ** 2
    ours, theirs = other.natural_flat(generic), graph.natural_flat(generic)
    constant = np.isclose(theirs, graph.natural_flat(generic + 0.3), 1e-12, 0)
    owner = graph.owners
    pairs = np.isclose(theirs[:, None], ours, 1e-10, 0)
    repeats = pairs.any(axis=1)
    replaced = np.isin(owner, list(hidden)) | repeats | (constant & np.isin(owner, owner[repeats]))
    values, uncertainty = other.natural_flat(z), solution.uncertainty.of(other)
    return NamedSlopes(labels, values, uncertainty, replaced, np.array(kinds), pairs)
