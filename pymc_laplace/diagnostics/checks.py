"""`Fit.check`: the findings, and a comparison with a more accurate method."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.base import Method, Result
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.types import Array
from pymc_laplace.diagnostics.findings import findings
from pymc_laplace.estimating.problem import Objective
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import Score

BIASED = 0.25  # standard errors; a bias this large takes a 95% interval's coverage to 94.3%
# An approximate effect is in doubt if refining it moves the log-likelihood by more than both
LOGLIK_ERROR, LOGLIK_ERROR_PER_CELL = 2.0, 0.005


@dataclass(frozen=True)
class Refinement:
    """What a closer approximation of the effects, such as more neighbours for Vecchia, changes.

    Attributes
    ----------
    reference
        That approximation.
    loglik
        How far the log-likelihood at the estimate would move.
    shifts
        How far each estimate would move, in standard errors.
    """

    reference: str
    loglik: float
    shifts: pd.Series


@dataclass(frozen=True)
class Report:
    """The result of `Fit.check`.

    Attributes
    ----------
    findings
        Each has a `kind`, a `cause` and a `remedy`.
    reference
        The more accurate method that the fit was compared with, if there is one.
    shifts
        How far each estimate would move under that method, in standard errors.
    refinement
        The same for an approximate field, with twice the neighbours, or None if there is none.
    """

    findings: tuple[Finding, ...]
    reference: str | None
    shifts: pd.Series
    refinement: Refinement | None = None

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    def __repr__(self) -> str:
        lines = [f"- {f.kind}: {f}" for f in self.findings] or ["No problems found."]
        if self.reference is not None:
            lines.append(_moves(f"method={self.reference}", self.shifts))
        if (finer := self.refinement) is not None:
            moves = _moves(finer.reference, finer.shifts)
            lines.append(f"{moves}; the log-likelihood moves by {finer.loglik:+.2f}")
        return "\n".join(lines)


def _moves(reference: str, shifts: pd.Series) -> str:
    shown = shifts if len(shifts) <= 8 else shifts.sort_values(key=abs, ascending=False).head(8)
    moves = ", ".join(f"{name} {shift:+.2f}" for name, shift in shown.items())
    return f"Moves under {reference}, in standard errors: {moves or 'none'}"


def _newton_step(solution: Solution, marginals: list[Marginal]) -> tuple[Array, list[Result]]:
    """How far one step of these likelihoods moves each reported value, and their results."""
    at = solution.uncertainty
    score = Score(at, solution.estimator.counted.with_marginals(marginals))
    dw = np.zeros(len(at.w))
    # Under REML the coefficients follow the dispersion.
    for own in (~at.integrated, at.integrated):
        dw += at.root @ (score(at.w + np.clip(dw, -1, 1), own) @ at.root)
    return at.slopes @ dw, score.functions[0].results or score.functions[1].results


def _step(solution: Solution, better: list[Method | None]) -> tuple[Array, list[bool]]:
    """The moves under the other methods, and whether each doubts its own result."""
    pairs = zip(solution.estimator.counted.marginals, better, strict=True)
    moves, results = _newton_step(solution, [m.with_method(b) if b else m for m, b in pairs])
    return moves, [
        bool(b and b.accuracy_warning(r.error_estimate))
        for b, r in zip(better, results, strict=False)
    ]


def _in_standard_errors(solution: Solution, moves: Array) -> pd.Series:
    se = solution.uncertainty.se
    return pd.Series(moves / np.where(se > 0, se, np.inf), solution.graph.labels, name="shift")


def check(solution: Solution) -> Report:
    report, (refinement, found) = _compare_methods(solution), _refine(solution)
    return replace(report, findings=(*report.findings, *found), refinement=refinement)


def _refine(solution: Solution) -> tuple[Refinement | None, list[Finding]]:
    problem, marginals, spellings = solution.estimator.counted, [], []
    for marginal in problem.marginals:
        finer = [s.refined() or (s, "") for s in marginal.layout.priors]
        marginals.append(marginal.with_priors(tuple(prior for prior, _ in finer)))
        spellings += [spelling for _, spelling in finer if spelling]
    if not spellings:
        return None, []
    reference, z = " and ".join(dict.fromkeys(spellings)), solution.z
    try:
        shifts = _in_standard_errors(solution, _newton_step(solution, marginals)[0])
        change = Objective(problem.with_marginals(marginals)).value(z) - Objective(problem).value(z)
    except NumericalError as error:
        cause = f"The comparison with {reference} is inconclusive, because {error}."
        return None, [Finding("approximation", cause, "Compare with the exact field on a subset.")]
    cells, found = sum(m.layout.cells for m in marginals), []
    if shifts.abs().max() > BIASED or abs(change) > max(
        LOGLIK_ERROR, LOGLIK_ERROR_PER_CELL * cells
    ):
        cause = "The field has too few neighbours: with more, the log-likelihood moves by "
        cause += f"{change:+.3g}"
        if len(shifts):
            cause += f", and {shifts.abs().idxmax()} by {shifts.abs().max():.2g} standard errors"
        found.append(Finding("approximation", f"{cause}.", f"Use {reference}, and check again."))
    return Refinement(reference, float(change), shifts), found


def _compare_methods(solution: Solution) -> Report:
    found, labels = findings(solution, thorough=True), solution.graph.labels
    marginals = solution.estimator.counted.marginals
    better = [
        catalog.more_accurate(m.spec.method, m.solvers, m.spec.family.gaussian) for m in marginals
    ]
    if not any(better) or not labels:
        return Report(tuple(found), None, pd.Series(0.0, labels, name="shift"))
    failure = None
    try:
        moves, doubtful = _step(solution, better)
        # A second order that has faded out would seem to agree with the first.
        faded = [d and b and b.rank < ELA.rank for b, d in zip(better, doubtful, strict=False)]
        if any(faded):
            better = [ELA() if out else b for b, out in zip(better, faded, strict=True)]
            moves, doubtful = _step(solution, better)
        if any(doubtful):
            failure = "that method is itself in doubt here"
    except NumericalError as error:
        moves, failure = np.full(len(labels), np.nan), str(error)
    reference = " and ".join(dict.fromkeys(catalog.spelling(m) for m in better if m))
    shifts = _in_standard_errors(solution, moves)
    if shifts.abs().max() > BIASED:
        worst, method = int(shifts.abs().argmax()), marginals[0].spec.method
        own = f"method {catalog.spelling(method)}"
        cause = (
            f"The {'first-order approximation' if method.first_order else own} is biased "
            f"here: under a more accurate method, {labels[worst]} would move by about "
            f"{moves[worst]:+.2g}, or {abs(shifts.iloc[worst]):.2g} standard errors."
        )
        found.append(Finding("bias", cause, f"Use method={reference}."))
    elif failure:
        cause = f"The comparison with method={reference} is inconclusive, because {failure}."
        found.append(Finding("approximation", cause, "Compare with pml.compare_with_nuts."))
    return Report(tuple(found), reference, shifts)


def monte_carlo(solution: Solution) -> tuple[float, float] | None:
    """The Monte Carlo error of the log-likelihood, and the worst Pareto k, for a random method."""
    problem, found = solution.estimator.counted, []
    if not any(m.spec.method.random for m in problem.marginals):
        return None
    function = solution.estimator.function(problem, solution.z)
    function.value(solution.z)
    for marginal, result in zip(problem.marginals, function.results, strict=True):
        if marginal.spec.method.random:
            with marginal.working():
                found.append(marginal.spec.method.monte_carlo(result.gaussian))
    return float(np.linalg.norm([error for error, _ in found])), max(k for _, k in found)
