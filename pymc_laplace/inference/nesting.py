"""How one fit lies inside another, which decides the null distribution of their test."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.linalg

from pymc_laplace.core.families.negative_binomial import NegativeBinomial
from pymc_laplace.core.families.poisson import Poisson
from pymc_laplace.core.linalg import log_volume
from pymc_laplace.core.methods.catalog import spelling
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.solution import Solution


def check_comparable(a: Solution, b: Solution) -> None:
    """Refuse two fits whose log-likelihoods do not measure the same thing."""
    first, second = a.problem.marginals, b.problem.marginals
    pairs = list(zip(first, second, strict=False))
    if (
        len(first) != len(second)
        or a.graph.other_observations != b.graph.other_observations
        or not all(np.array_equal(m.data.y, n.data.y, equal_nan=True) for m, n in pairs)
        or not all(np.array_equal(m.response.weights, n.response.weights) for m, n in pairs)
        or not all(
            np.all((m.response.trials == n.response.trials) | ~m.response.active) for m, n in pairs
        )
    ):
        raise ValueError(
            "The fits are of different data. Fit both to the same responses, in the same order, "
            "with the same missing rows, weights and trials."
        )
    for m, n in pairs:
        if m.spec.family.whole != n.spec.family.whole:
            raise ValueError(
                "One family gives probabilities of counts and the other a density, so their "
                "likelihoods do not compare. Use two families of the same kind."
            )
        # A model without effects is exact, so it may lack a method that cannot apply to it.
        exempt = any(
            not x.layout.structures and y.spec.method.obstacle(x.layout)
            for x, y in [(m, n), (n, m)]
        )
        if m.spec.method != n.spec.method and not exempt:
            raise ValueError(
                f"The fits use different methods, {spelling(m.spec.method)} and "
                f"{spelling(n.spec.method)}. Pass the same `method` to pml.fit for both."
            )
    if a.settings.reml != b.settings.reml:
        raise ValueError("One fit is by REML and the other by ML. Fit both with the same `reml`.")
    if a.settings.reml and not _same_coefficients(a, b):
        raise ValueError(
            "REML fits with different coefficients, or with rescaled covariates, have restricted "
            "likelihoods that do not compare. Fit both with reml=False."
        )


def _active(solution: Solution) -> Array:
    return solution.estimator.starts.glm.weights > 0


def _design(solution: Solution, which: Array) -> Array:
    return solution.problem.predictor.jacobian(solution.z, which)[_active(solution)]


def _basis(X: Array) -> Array:
    norms = np.linalg.norm(X, axis=0)
    return scipy.linalg.orth(X[:, norms > 0] / norms[norms > 0], 1e-8) if norms.any() else X[:, :0]


def _spans(X: Array, columns: Array) -> bool:
    Q = _basis(X)
    rest = np.linalg.norm(columns - Q @ (Q.T @ columns), axis=0)
    return bool(np.all(rest <= 1e-6 * np.linalg.norm(columns, axis=0) + 1e-12))


def _same_coefficients(a: Solution, b: Solution) -> bool:
    A, B = _design(a, a.settings.restricted), _design(b, b.settings.restricted)
    if A.shape != B.shape or not (_spans(A, B) and mean_is_nested(a, b) and mean_is_nested(b, a)):
        return False
    # The flat prior must have the same volume, too.
    Q = _basis(A)
    volumes = [log_volume(X.T @ Q) for X in (A, B)]
    return _spans(B, A) and abs(volumes[0] - volumes[1]) < 1e-6


def mean_is_nested(smaller: Solution, larger: Solution) -> bool:
    """Whether the larger `eta` can take every value of the smaller. True if that is not linear."""
    small, large = smaller.problem.predictor, larger.problem.predictor
    if not np.array_equal(_active(smaller), _active(larger)):
        return False
    if (np.any(large.reach, axis=0) & ~large.linear).any():
        return True
    gap = (small.eta(smaller.z) - large.eta(larger.z))[_active(larger)]
    columns = np.column_stack([_design(smaller, small.linear), gap])
    return _spans(_design(larger, large.linear), columns)


def parameter_count(solution: Solution) -> int:
    """The free parameters, without coefficients of collinear columns."""
    mean = solution.problem.predictor.mean
    collinear = solution.estimator.starts.glm.directions(mean).collinear.shape[1]
    return solution.graph.size - (collinear if solution.graph.extra is None else 0)


@dataclass(frozen=True)
class Nesting:
    """`boundaries` counts the variances that the null puts at zero, or the like."""

    boundaries: int
    irregular: str | None  # why no chi-square mixture applies


class _Effect:
    """One effect of a fit, at parameters of no special value."""

    def __init__(self, solution: Solution, term: int, e: int) -> None:
        graph, marginal = solution.graph, solution.problem.marginals[term]
        self.name, self.kind = marginal.spec.names[e], marginal.spec.effects[e]
        self.structure, self.data = marginal.layout.structures[e], marginal.data.effects[e]
        self.reach = [graph.reaching([t]) for t in graph.by_term(graph.tensors)[term].effects[e]]
        generic = graph.initial + np.random.default_rng(0).uniform(0.1, 0.9, graph.size)
        self.values = graph.parameters(generic)[term].effects[e]
        self.entries = np.any(self.reach, axis=0)

    def extends(self, other: _Effect) -> bool:
        mine, theirs = self.structure, other.structure
        if isinstance(mine, Groups) and isinstance(theirs, Groups):
            labels = [s.block[s.unit] for s in (mine, theirs)]
            crossed = len(np.unique(np.column_stack(labels), axis=0))
            same = crossed == len(mine.levels) == len(theirs.levels)
            return same and _spans(mine.design[mine.unit], theirs.design[theirs.unit])
        return (
            type(mine) is type(theirs)
            and all(
                getattr(self.kind, name, None) == getattr(other.kind, name, None)
                for name in ("kernel", "neighbors")
            )
            and all(np.array_equal(a, b) for a, b in zip(self.data, other.data, strict=True))
        )

    def beyond(self, other: _Effect | None) -> Nesting:
        """What the null does to this effect, if it leaves `other` of it."""
        lost = f"the null leaves parameters of {self.name!r} unidentified"
        if other is None:
            return Nesting(1, None if self.entries.sum() == 1 else lost)
        boundaries = 0
        for role, mine, theirs, free, was_free in zip(
            self.kind.roles, self.values, other.values, self.reach, other.reach, strict=True
        ):
            if role.kind == "chol":
                rank = np.linalg.matrix_rank(mine) - np.linalg.matrix_rank(theirs)
                boundaries += int(rank) if free.any() else 0
            elif role.kind in ("matrix", "other") and free.sum() != was_free.sum():
                return Nesting(0, f"the covariance of {self.name!r} has new parameters")
            elif free.any() and not was_free.any():
                zero = role.kind in ("sd", "variance", "fraction") and not np.any(theirs)
                boundaries += zero or (role.kind == "fraction" and bool(np.all(theirs == 1)))
                new = self.entries.sum() - other.entries.sum()
                vanishes = zero and role.name in ("sigma", "amplitude") and self.entries.sum() > 1
                if vanishes and (new > 1 or other.entries.any()):
                    return Nesting(boundaries, lost)
        return Nesting(boundaries, None)


def _curved_count(solution: Solution) -> int:
    """How many coefficients are bounded, or enter `eta` other than linearly."""
    predictor = solution.problem.predictor
    return int(np.sum(predictor.mean & ~predictor.linear))


def nesting(smaller: Solution, larger: Solution) -> Nesting:
    parts = []
    if _curved_count(larger) > _curved_count(smaller):
        # The null may lie on such a coefficient's bound, or leave it unidentified.
        parts.append(Nesting(0, "the larger `eta` has new bounded or non-linear coefficients"))
    for term, (m, n) in enumerate(
        zip(smaller.problem.marginals, larger.problem.marginals, strict=True)
    ):
        if isinstance(m.spec.family, Poisson) and isinstance(n.spec.family, NegativeBinomial):
            tensor = larger.graph.by_term(larger.graph.tensors)[term].dispersion
            one = larger.graph.reaching([tensor]).sum() == 1
            parts.append(Nesting(1, None if one else "the null leaves `alpha` unidentified"))
        elif m.spec.family != n.spec.family:
            raise ValueError(
                "The fits have different families or links, so neither contains the other. "
                "Compare them with pml.compare_fits or pml.cross_validate."
            )
        new = [_Effect(larger, term, e) for e in range(len(n.spec.effects))]
        for old in (_Effect(smaller, term, e) for e in range(len(m.spec.effects))):
            matches = [effect for effect in new if effect.extends(old)]
            if not matches:
                return Nesting(0, f"the larger model has no effect of the form of {old.name!r}")
            match = min(matches, key=lambda e: (e.name != old.name, e.structure.size))
            new.remove(match)
            parts.append(match.beyond(old))
        parts += [effect.beyond(None) for effect in new]
    boundaries = sum(part.boundaries for part in parts)
    several = "the null puts several variances at zero" if boundaries > 1 else None
    return Nesting(boundaries, next(filter(None, (part.irregular for part in parts)), several))
