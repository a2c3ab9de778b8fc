"""Whether the log-likelihoods of two fits measure the same thing."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.columns import column_norms, row_space
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.linalg import log_volume
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.catalog import spelling
from pymc_laplace.core.methods.ep import EP
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.observed import ObservedGLMM
from pymc_laplace.estimating.aliasing import redundant_columns
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.inference.implied.aspects import without
from pymc_laplace.inference.same_fields import by_one_approximation

DIFFERENT = (
    "The fits are of different data. Fit both to the same responses, in the same order, "
    "with the same missing rows, weights and trials."
)


@dataclass(frozen=True, eq=False)
class _Responses:
    """Those of one GLMM of a fit."""

    solution: Solution
    glmm: ObservedGLMM

    def _by_member(self, values: Sequence[Array]) -> list[Array]:
        return self.glmm.by_member(self.solution.problem.marginals, values)

    @property
    def marginal(self) -> Marginal:
        """That which has its first member."""
        return self.solution.problem.marginals[self.glmm.places["eta"].t]

    @property
    def family(self) -> Family:
        """Of that member, with the data."""
        return self.marginal.response.family.member(self.glmm.places["eta"].k)[1]

    @property
    def y(self) -> Array:
        return self.glmm.responses(self.solution.problem.marginals)

    @property
    def weights(self) -> Array:
        weights = [marginal.response.weights for marginal in self.solution.problem.marginals]
        return np.max(self._by_member(weights), axis=0)

    @property
    def atoms(self) -> Array:
        """The rows that have a probability, and in none of the submodels a density."""
        glm = self.solution.problem.glm
        atoms = [np.ones(marginal.layout.rows, bool) for marginal in glm.marginals]
        for rows, group, family in zip(
            glm.rows, glm.families.parts, glm.families.held, strict=True
        ):
            atoms[group.submodel][group.rows] = family.atoms_at(group.y, glm.initial[rows])
        return np.all([self.weights > 0, *self._by_member(atoms)], axis=0)

    def equals(self, other: "_Responses") -> bool:
        ours, theirs, weights = self.family, other.family, self.weights
        if not np.array_equal(self.y, other.y, equal_nan=True):
            return False
        if not np.array_equal(weights, other.weights):
            return False
        known = ours.known_support and theirs.known_support
        return not known or bool(np.all((ours.trials == theirs.trials) | (weights == 0)))


def _counterparts(a: Solution, b: Solution) -> list[tuple[_Responses, _Responses]]:
    """Each GLMM of `a`, beside the one in `b` that has its responses."""
    left, pairs = [_Responses(b, glmm) for glmm in b.graph.glmms], []
    if len(a.graph.glmms) != len(left) or a.graph.other_observations != b.graph.other_observations:
        raise ValueError(DIFFERENT)
    for ours in (_Responses(a, glmm) for glmm in a.graph.glmms):
        if not (equal := list(filter(ours.equals, left))):
            raise ValueError(DIFFERENT)
        theirs = next((r for r in equal if r.glmm.name == ours.glmm.name), equal[0])
        pairs.append((ours, theirs))
        left.remove(theirs)
    return pairs


def counterpart_submodels(a: Solution, b: Solution) -> list[int] | None:
    """For each submodel of `a`, the position of its like in `b`, if all are divided alike."""
    order: dict[int, int] = {}
    for ours, theirs in _counterparts(a, b):
        if ours.glmm.places.keys() != theirs.glmm.places.keys():
            return None
        for name, place in ours.glmm.places.items():
            like = theirs.glmm.places[name]
            alike = (like.k, len(like.submodel.members)) == (place.k, len(place.submodel.members))
            if not alike or order.setdefault(place.t, like.t) != like.t:
                return None
    return [order[t] for t in sorted(order)]


def by_one_method(solutions: Sequence[Solution]) -> list[Solution]:
    """Fits by "auto" have accurate estimates. A comparison needs accurate likelihoods too."""
    solutions = by_one_approximation(solutions)
    given, chosen = (
        [
            m
            for s in solutions
            for m in s.problem.marginals
            if bool(s.verdict) == automatic and m.layout.structures and not m.spec.family.gaussian
        ]
        for automatic in (False, True)
    )
    best = given[0].spec.method if given else EP(corrected=True)
    if not given and any(m.is_coupled for m in chosen):
        best = max((m.spec.method for m in chosen if m.is_coupled), key=lambda m: m.rank)
    unfit = (m.refusal(best) or best.rank < m.spec.method.rank for m in chosen)
    if not any(s.verdict for s in solutions) or not (given or chosen) or any(unfit):
        return list(solutions)  # `check_comparable` refuses different methods
    return [
        s.refit(s.problem.with_method(best), s.z)
        if s.verdict or not any(m.layout.structures for m in s.problem.marginals)
        else s
        for s in solutions
    ]


def check_comparable(a: Solution, b: Solution) -> None:
    """Refuse two fits that differ in their data, their method or what REML integrates out."""
    for ours, theirs in _counterparts(a, b):
        m, n = ours.marginal, theirs.marginal
        if not np.array_equal(ours.atoms, theirs.atoms):
            raise ValueError(
                "One family gives probabilities of counts and the other a density, or they differ "
                "so in zeros or censored values. Their likelihoods do not compare. Use two "
                "families of the same kind."
            )
        # A model without effects is exact, so it may lack a method that cannot apply to it.
        exempt = any(
            not x.layout.structures and y.spec.method.unsupported_reason(x.layout)
            for x, y in [(m, n), (n, m)]
        )
        if m.spec.method != n.spec.method and not exempt:
            raise ValueError(
                f"The fits use different methods, {spelling(m.spec.method)} and "
                f"{spelling(n.spec.method)}. Pass the same `method` to pml.fit for both."
            )
    if a.settings.reml != b.settings.reml:
        raise ValueError("One fit is by REML and the other by ML. Fit both with the same `reml`.")
    order = counterpart_submodels(a, b)
    if a.settings.reml and not (order and _same_coefficients(a, b, order)):
        raise ValueError(
            "REML fits with different coefficients, or with rescaled covariates, have restricted "
            "likelihoods that do not compare. Fit both with reml=False."
        )


def _design(solution: Solution, order: list[int], which: Array) -> Array:
    """`eta` and then the marked columns, with the GLMMs in this order."""
    predictor, weights = solution.problem.predictor, solution.problem.glm.weights
    rows = np.concatenate([np.arange(len(weights))[predictor.rows(t)] for t in order])
    X = np.column_stack([predictor.eta(solution.z), predictor.jacobian(solution.z, which)])
    return np.where(weights[:, None] > 0, X, 0.0)[rows]


def _basis(X: Array) -> Array:
    U, lengths, _ = np.linalg.svd(X / column_norms(X), full_matrices=False)
    return U[:, lengths > 1e-8 * lengths.max(initial=0)]


def _independent(X: Array) -> Array:
    """The columns that a restricted likelihood keeps."""
    null = row_space(X / column_norms(X))[1]
    return np.delete(X, redundant_columns(null), axis=1) if null.size else X


def _spans(X: Array, columns: Array) -> bool:
    rest = np.linalg.norm(without(_basis(X), columns), axis=0)
    return bool(np.all(rest <= 1e-6 * np.linalg.norm(columns, axis=0) + 1e-12))


def _same_coefficients(a: Solution, b: Solution, order: list[int]) -> bool:
    fits = (a, sorted(order)), (b, order)
    A, B = (
        _independent(_design(s, submodels, s.settings.restricted)[:, 1:]) for s, submodels in fits
    )
    if A.shape != B.shape or not (_spans(A, B) and _spans(B, A)):
        return False
    # So must the offsets agree, and any linear coefficients that are not integrated out.
    whole = [_design(s, submodels, s.problem.predictor.linear) for s, submodels in fits]
    gap = whole[0][:, 0] - whole[1][:, 0]
    for (solution, _), X, other in zip(fits, whole, whole[::-1], strict=True):
        predictor = solution.problem.predictor
        curved = (np.any(predictor.reach, axis=0) & ~predictor.linear).any()
        if not curved and not _spans(X[:, 1:], np.column_stack([other[:, 1:], gap])):
            return False
    # The flat prior must have the same volume, too.
    Q = _basis(A)
    return abs(log_volume(A.T @ Q) - log_volume(B.T @ Q)) < 1e-6
