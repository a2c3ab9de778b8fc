"""`Fit.check`: the findings, and a comparison with a more accurate method."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from pymc_laplace.core.approximations import QUICK, finer, work
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.limits import limits
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.priors.approximation import Approximation
from pymc_laplace.core.types import Array
from pymc_laplace.diagnostics.findings import findings
from pymc_laplace.estimating.accuracy import (
    Maximum,
    field_error,
    first_order_bias,
    in_standard_errors,
    may_be_biased,
)
from pymc_laplace.estimating.ladder import BIASED, SEVERE, Verdict, climb, judge
from pymc_laplace.estimating.refinement import approximate_fields, changed, field_findings
from pymc_laplace.estimating.solution import Solution

T = TypeVar("T")

# Within both, a gradient takes some hundredths of a second, and so the Hessian is cheap.
CHEAP_ROWS, CHEAP_ENTRIES = 20_000, 500_000
# Pareto's k beyond which a mean of weights is unreliable, and an error that could then matter
UNEVEN_SHAPE, UNEVEN_ERROR = 0.7, 0.05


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

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> xy = rng.uniform(size=(60, 2))
    >>> counts = rng.poisson(np.exp(3 * xy[:, 0]))
    >>> with pm.Model() as model:
    ...     field = pml.Field(xy, pm.gp.cov.Matern12(2, ls=0.5), approx=pml.Vecchia(5))
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {"field": field}, observed=counts)
    >>> finer = pml.fit(model).check().refinement
    >>> finer.reference, round(finer.loglik, 1)
    ('approx=pml.Vecchia(neighbors=10)', -0.1)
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
        The same for an approximate field, with twice the neighbours or half the edge. It is None
        if there is no such field, or if that exceeds `pml.limits.refined_size`.

    Examples
    --------
    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> report = pml.fit(model).check()
    >>> report.ok, report.reference
    (True, "'ep'")
    >>> print(report.shifts["sigma"].round(2))
    0.01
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
    return f"With {reference}, the estimates would move by (in standard errors): {moves or 'none'}"


def _labelled(solution: Solution, shifts: Array) -> pd.Series:
    return pd.Series(shifts, solution.graph.labels, name="shift")


def check(solution: Solution) -> Report:
    report = _compare_methods(solution)
    troubles = (*_of_fields(solution), *report.findings)
    return replace(report, findings=troubles, refinement=_refinement(solution))


def cheap_findings(solution: Solution) -> list[Finding]:
    """All that `check` finds without a fit by another method, or the Hessian of a large model."""
    of_fields, cheap = _of_fields(solution), _is_cheap(solution)
    others = findings(solution, thorough=cheap or solution.field_error is not None)
    if any(finding.kind == "support" for finding in others):  # the estimates mean nothing then
        return others
    others += solution.verdict.findings() if solution.verdict else []
    if not any(finding.kind in ("approximation", "convergence") for finding in others):
        others += _of_given_methods(solution, cheap) or _of_weights(solution)
    return list(dict.fromkeys([*of_fields, *others]))


def _is_cheap(solution: Solution) -> bool:
    return all(
        m.layout.rows <= CHEAP_ROWS and m.solvers.entries <= CHEAP_ENTRIES
        for m in solution.problem.marginals
    )


def _of_given_methods(solution: Solution, cheap: bool) -> list[Finding]:
    """The bias of those that method="auto" has not judged. A large model shows a severe one."""
    marginals, labels = solution.problem.marginals, solution.graph.labels
    judges = solution.verdict.methods if solution.verdict else [None] * len(marginals)
    unjudged = [m.spec.method for m, by in zip(marginals, judges, strict=True) if not by]
    if any(method.first_order for method in unjudged):
        with suppress(NumericalError):
            if not may_be_biased(solution, BIASED if cheap else SEVERE):
                return []
        return first_order_bias(solution).bias(labels)
    plain = solution.settings.algorithm == "quasi-newton"
    if solution.verdict or not (plain and labels and solution.problem.small):
        return []
    verdict = judge(Maximum(solution, []), [True] * len(marginals))
    return [_bias(solution, verdict)] if any(verdict.methods) and verdict.error > BIASED else []


def _of_weights(solution: Solution) -> list[Finding]:
    """With several predictors, only more draws judge ELA, and they miss the same heavy tail."""
    error, shape = (solution.problem.is_coupled and monte_carlo(solution)) or (0.0, 0.0)
    if error < UNEVEN_ERROR or shape < UNEVEN_SHAPE:
        return []
    return [
        Finding(
            "approximation",
            f"ELA's weights are too uneven to tell its error: their Pareto k is {shape:.2f}. The "
            "effects' standard deviations may be too small by more than the fit says.",
            "Drop an effect, or compare with pml.compare_with_nuts.",
        )
    ]


def _of_fields(solution: Solution) -> list[Finding]:
    trial = Maximum(solution, [])
    return list(field_findings(trial, field_error(solution), solution.graph.labels))


def _refinement(solution: Solution) -> Refinement | None:
    trial = Maximum(solution, [])
    changes = [(field, finer(field.prior, field.params)) for field in approximate_fields(trial)]
    most = max(QUICK, limits.refined_size)
    if not changes or any(work(field.prior, other) > most for field, other in changes):
        return None
    try:
        shifts, loglik = trial.field_shifts(changed(trial.marginals, changes))
    except NumericalError:  # the findings tell of a field that cannot be compared
        return None
    reference = " and ".join(dict.fromkeys(_spelling(other) for _, other in changes))
    return Refinement(reference, float(loglik), _labelled(solution, shifts))


def _spelling(approximation: Approximation) -> str:
    if approximation.kind == "mesh":
        return str(approximation)
    return f"approx=pml.Vecchia(neighbors={approximation.neighbors})"


def _compare_methods(solution: Solution) -> Report:
    troubles, labels = findings(solution, thorough=True), solution.graph.labels
    if not labels:
        return Report(tuple(troubles), None, _labelled(solution, np.zeros(0)))
    fitted, every = Maximum(solution, []), [True] * len(solution.problem.marginals)
    # A method is advised only once a fit by it has passed a check of its own.
    if solution.settings.algorithm == "quasi-newton":
        best, last = climb(fitted, every, BIASED)
    else:
        best, last = fitted, judge(fitted, every)
        if not any(last.methods):  # the algorithm alone can leave the maximum
            exact = [m.spec.method for m in fitted.marginals]
            last = Verdict(exact, fitted.shifts(exact))
    verdict = last if best is fitted else _refitted(fitted, best)
    if any(verdict.methods) and verdict.error > BIASED:
        troubles.append(_bias(solution, verdict))
    if best is not fitted or last.failure or not any(last.methods):
        troubles += last.findings()
    shifts = verdict.shifts if verdict.shifts.size else np.full(len(labels), verdict.error)
    return Report(tuple(dict.fromkeys(troubles)), verdict.reference, _labelled(solution, shifts))


def _refitted(fitted: Maximum, best: Maximum) -> Verdict:
    before, after = (t.solution.graph.natural_flat(t.solution.z) for t in (fitted, best))
    pairs = zip(fitted.marginals, best.marginals, strict=True)
    methods = [b.spec.method if b.spec.method != a.spec.method else None for a, b in pairs]
    return Verdict(methods, in_standard_errors(fitted.solution, after - before))


def _bias(solution: Solution, verdict: Verdict) -> Finding:
    pairs = zip(solution.problem.marginals, verdict.methods, strict=True)
    worst, judged = int(np.abs(verdict.shifts).argmax()), [m.spec.method for m, b in pairs if b]
    method, algorithm = min(judged, key=lambda method: method.rank), solution.settings.algorithm
    culprit = f"method {catalog.spelling(method)}"
    culprit = "first-order approximation" if method.first_order else culprit
    # One method overrides those of all the GLMMs.
    remedy = f"Use method={verdict.reference if len(set(verdict.methods)) == 1 else repr('auto')}."
    if algorithm != "quasi-newton":
        culprit = f"algorithm {algorithm!r}"
        remedy = "Use method='auto', with the default algorithm."
    label = solution.graph.labels[worst]
    cause = (
        f"The {culprit} is biased here: under a more accurate method, {label} "
        f"would move by about {verdict.shifts[worst] * solution.uncertainty.se[worst]:+.2g}, or "
        f"{verdict.error:.2g} standard errors."
    )
    return Finding("bias", cause, remedy)


def _at_estimate(solution: Solution, ask: Callable[[Method, Gaussian[Any]], T]) -> Iterator[T]:
    """For each submodel, what its method says of its Gaussian."""
    problem = solution.estimator.counted
    function = solution.estimator.function(problem, solution.z)
    function.value(solution.z)
    for marginal, result in zip(problem.marginals, function.results, strict=True):
        with marginal.working():
            yield ask(marginal.spec.method, result.gaussian)


def monte_carlo(solution: Solution) -> tuple[float, float] | None:
    """The Monte Carlo error of the log-likelihood, and the worst Pareto k, for a random method."""
    if not any(m.spec.method.random for m in solution.problem.marginals):
        return None
    errors, shapes = zip(*_at_estimate(solution, lambda m, g: m.monte_carlo(g)), strict=True)
    return float(np.linalg.norm(errors)), max(shapes)


def truncation(solution: Solution) -> float | None:
    """What the methods reckon that they leave out of the log-likelihood, if they can tell."""
    if not any(m.spec.method.has_truncation for m in solution.problem.marginals):
        return None
    return sum(_at_estimate(solution, lambda method, gaussian: method.truncation(gaussian)))
