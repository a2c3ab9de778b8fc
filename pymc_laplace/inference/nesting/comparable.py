"""Whether the log-likelihoods of two fits measure the same thing."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from pymc_laplace.core.linalg import log_volume
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.catalog import spelling
from pymc_laplace.core.methods.ep import EP
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.aliasing import redundant_columns
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.starts.glm import column_norms, row_space
from pymc_laplace.inference.nesting.same_fields import by_one_approximation

DIFFERENT = (
    "The fits are of different data. Fit both to the same responses, in the same order, "
    "with the same missing rows, weights and trials."
)


def counterparts(a: Solution, b: Solution) -> list[int]:
    """For each GLMM of `a`, the position of the one in `b` that has its responses."""
    if (
        len(a.graph.first_submodels) != len(b.graph.first_submodels)
        or a.graph.other_observations != b.graph.other_observations
    ):
        raise ValueError(DIFFERENT)
    order: list[int] = []
    for own in a.graph.first_submodels:
        found = [t for t in b.graph.first_submodels if t not in order and _same_data(a, own, b, t)]
        if not found:
            raise ValueError(DIFFERENT)
        name = a.graph.submodels[own].name
        order.append(next((t for t in found if b.graph.submodels[t].name == name), found[0]))
    return order


def counterparts_by_part(a: Solution, b: Solution) -> list[int] | None:
    """The same for each part of those, unless only one of two counterparts is a hurdle."""
    order = [b.graph.parts(t) for t in counterparts(a, b)]
    same = list(map(len, order)) == [len(a.graph.parts(t)) for t in a.graph.first_submodels]
    return [t for own in order for t in own] if same else None


def _responses(solution: Solution, term: int) -> tuple[Marginal, Array, Array]:
    """The first part, the weights of all the rows, and which have a probability for a density."""
    first, *_, last = [solution.problem.marginals[t] for t in solution.graph.parts(term)] * 2
    weights = last.response.weights
    glm, atoms = solution.problem.glm, np.zeros(len(weights), bool)
    for rows, part, family in zip(glm.rows, glm.families.parts, glm.families.held, strict=True):
        if part.submodel == term:
            atoms[part.rows] = family.atoms_at(part.y, glm.initial[rows])
    atoms |= (first.data.y == 0) & (last is not first)
    return first, weights, atoms & (weights > 0)


def _same_data(a: Solution, s: int, b: Solution, t: int) -> bool:
    (m, weights, _), (n, others, _) = _responses(a, s), _responses(b, t)
    if not (np.array_equal(m.data.y, n.data.y, equal_nan=True) and np.array_equal(weights, others)):
        return False
    known = m.spec.family.known_support and n.spec.family.known_support
    return not known or bool(
        np.all((m.response.family.trials == n.response.family.trials) | (weights == 0))
    )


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
    unfit = (best.unsupported_reason(m.layout) or best.rank < m.spec.method.rank for m in chosen)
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
    for s, t in zip(a.graph.first_submodels, counterparts(a, b), strict=True):
        (m, _, atoms), (n, _, others) = _responses(a, s), _responses(b, t)
        if not np.array_equal(atoms, others):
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
    order = counterparts_by_part(a, b)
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
    norms = np.linalg.norm(X, axis=0)
    return scipy.linalg.orth(X[:, norms > 0] / norms[norms > 0], 1e-8) if norms.any() else X[:, :0]


def _independent(X: Array) -> Array:
    """The columns that a restricted likelihood keeps."""
    null = row_space(X / column_norms(X))[1]
    return np.delete(X, redundant_columns(null), axis=1) if null.size else X


def _spans(X: Array, columns: Array) -> bool:
    Q = _basis(X)
    rest = np.linalg.norm(columns - Q @ (Q.T @ columns), axis=0)
    return bool(np.all(rest <= 1e-6 * np.linalg.norm(columns, axis=0) + 1e-12))


def _same_coefficients(a: Solution, b: Solution, order: list[int]) -> bool:
    fits = (a, sorted(order)), (b, order)
    A, B = (_independent(_design(s, own, s.settings.restricted)[:, 1:]) for s, own in fits)
    if A.shape != B.shape or not (_spans(A, B) and _spans(B, A)):
        return False
    # So must the offsets agree, and any linear coefficients that are not integrated out.
    whole = [_design(s, own, s.problem.predictor.linear) for s, own in fits]
    gap = whole[0][:, 0] - whole[1][:, 0]
    for (solution, _), X, other in zip(fits, whole, whole[::-1], strict=True):
        predictor = solution.problem.predictor
        curved = (np.any(predictor.reach, axis=0) & ~predictor.linear).any()
        if not curved and not _spans(X[:, 1:], np.column_stack([other[:, 1:], gap])):
            return False
    # The flat prior must have the same volume, too.
    Q = _basis(A)
    return abs(log_volume(A.T @ Q) - log_volume(B.T @ Q)) < 1e-6
