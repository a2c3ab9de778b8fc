"""What can be wrong with a fit, each with its cause and a remedy."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.families.normal import Normal
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.methods.laplace2 import Laplace2
from pymc_laplace.core.methods.quadrature import DEFAULT_NODES, Quadrature
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.solution import Solution

BIASED = 0.25  # standard errors; a bias this large takes a 95% interval's coverage to 94.3%


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong with a fit."""

    kind: str
    cause: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.cause} {self.remedy}".strip()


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
    """

    findings: tuple[Finding, ...]
    reference: str | None
    shifts: pd.Series

    @property
    def ok(self) -> bool:
        """Whether nothing was found."""
        return not self.findings

    def __repr__(self) -> str:
        lines = [f"- {f.kind}: {f}" for f in self.findings] or ["No problems found."]
        if self.reference is not None:
            moves = ", ".join(f"{name} {shift:+.2f}" for name, shift in self.shifts.items())
            lines.append(f"Moves under method={self.reference}, in standard errors: {moves}")
        return "\n".join(lines)


def _listed(solution: Solution, which: Array) -> str:
    names = [label for label, chosen in zip(solution.graph.labels, which, strict=True) if chosen]
    return ", ".join(names[:6]) + (f" and {len(names) - 6} more" if len(names) > 6 else "")


def fit_findings(solution: Solution) -> list[Finding]:
    """What `fit` warns of. The Hessian is computed only if it is cheap, or there is a suspicion."""
    found = [*_convergence(solution), *_coefficients(solution), *_method(solution)]
    if _suspicious(solution):
        found += _curvature(solution)
    return found


def _suspicious(solution: Solution) -> bool:
    problem, starts, estimate = solution.problem, solution.estimator.starts, solution.estimate
    if estimate.boundary.any() or (problem.small and solution.estimator.is_first_order):
        return True
    sizes = problem.scales.log_sizes(solution.z)
    if any(not np.log(a / 3) < sizes[i] < np.log(10 * b) for i, (a, b) in starts.spans.items()):
        return True
    counts = []  # two scales over the same units may be one and the same
    for size in problem.scales.sizes:
        if not size.is_range and size.entry == 0:
            rows = problem.marginals[size.term].layout.rows
            field = size.role.name == "sigma" and size.role.kind == "sd" and size.effect is not None
            if not field:
                counts.append(rows if size.effect is None else problem.scales.structure(size).units)
    return len(set(counts)) < len(counts)


def _convergence(solution: Solution) -> Iterator[Finding]:
    if failure := solution.estimate.failure:
        remedy = "Pass other values in `start`, simplify the model, or use priors=True."
        yield Finding("convergence", f"The fit did not converge: {failure}.", remedy)


def _coefficients(solution: Solution) -> Iterator[Finding]:
    if solution.graph.extra is not None:
        return
    directions = solution.estimator.starts.glm.directions(solution.problem.predictor.mean)
    if directions.collinear.size:
        names = _listed(solution, solution.uncertainty.along(directions.collinear))
        cause = f"The data cannot tell apart {names}: their columns are collinear, or zero."
        yield Finding("identifiability", cause, "Drop one of those columns, or use priors=True.")
    if directions.separated.size:
        names = _listed(solution, solution.uncertainty.along(directions.separated))
        cause = (
            f"There is separation in {names}: some rows, such as a level with only zeros or only "
            "ones, are fitted perfectly as the estimate goes to infinity."
        )
        yield Finding("separation", cause, "Use priors=True with a proper prior, or merge levels.")


def _method(solution: Solution) -> Iterator[Finding]:
    for marginal, doubt in zip(solution.problem.marginals, solution.estimate.doubts, strict=True):
        if complaint := marginal.spec.method.complaint(doubt):
            cause, _, remedy = complaint.rpartition(". ")
            yield Finding("approximation", f"{cause}.", remedy)


def _curvature(solution: Solution) -> Iterator[Finding]:
    uncertainty = solution.uncertainty
    if solution.estimate.boundary.any():
        on_boundary = uncertainty.on_boundary
        names = _listed(solution, on_boundary) or "A variance"
        yield Finding(
            "boundary",
            f"The estimate of {names} lies on its boundary, as for a variance of zero or a "
            "correlation of one.",
            "Use confint('profile') for its interval, or simplify that term.",
        )
    if not uncertainty.is_maximum:
        cause = "The Hessian is not negative definite, so the estimate is not a maximum."
        yield Finding("hessian", cause, "Pass other values in `start`, or simplify the model.")
    elif (flat := uncertainty.flat & ~uncertainty.on_boundary).any():
        many = flat.sum() > 1
        cause = (
            f"{_listed(solution, flat)} {'are' if many else 'is'} not identified: the likelihood "
            + (
                "is flat along a combination of them, so they cannot be told apart."
                if many
                else "is flat in it."
            )
        )
        remedy = "Drop or fix a term that the data do not show, or use priors=True."
        yield Finding("identifiability", cause, remedy)


def _more_accurate(marginal: Marginal) -> Method | None:
    method, layout = marginal.spec.method, marginal.layout
    if not layout.structures or (
        isinstance(marginal.spec.family, Normal) and method.solver != "dense"
    ):
        return None
    if Quadrature().obstacle(layout) is None:
        default = DEFAULT_NODES[layout.structures[0].k]  # type: ignore[attr-defined]
        if isinstance(method, Quadrature):
            return Quadrature(max(default, 3 * (method.nodes or default) // 2))
        return Quadrature()
    if isinstance(method, ELA):
        return ELA(4 * method.draws, method.seed + 1)
    if method == Laplace2():
        return ELA()
    # The full second order must cost less than the fit did.
    if np.linalg.norm(layout.block_sizes) <= max(2500, marginal.solvers.dense_size):
        return Laplace2()
    diagonal = Laplace2("diagonal")
    return diagonal if method != diagonal and diagonal.caution(layout) is None else ELA(200)


def check(solution: Solution) -> Report:
    findings = [*_convergence(solution), *_coefficients(solution), *_method(solution)]
    findings += _curvature(solution)
    problem, uncertainty, labels = (
        solution.estimator.problem,
        solution.uncertainty,
        solution.graph.labels,
    )
    better = [_more_accurate(m) for m in problem.marginals]
    if not any(better):
        return Report(tuple(findings), None, pd.Series(0.0, labels, name="shift"))
    reference = " and ".join(dict.fromkeys(catalog.spelling(m) for m in better if m))
    pairs = zip(problem.marginals, better, strict=True)
    accurate = problem.with_marginals([m.with_method(b) if b else m for m, b in pairs])
    # One Newton step of the other method.
    w, everything = uncertainty.w, np.ones(len(uncertainty.w), bool)
    try:
        score = uncertainty.scorer(accurate)(w, everything)
    except NumericalError as error:
        cause = f"The comparison with method={reference} failed, because {error}."
        findings.append(Finding("approximation", cause, "Compare with pml.compare_with_nuts."))
        return Report(tuple(findings), reference, pd.Series(np.nan, labels, name="shift"))
    moves = uncertainty.slopes @ (uncertainty.root @ (score @ uncertainty.root))
    shifts = pd.Series(
        moves / np.where(uncertainty.se > 0, uncertainty.se, np.inf), labels, name="shift"
    )
    if len(shifts) and shifts.abs().max() > BIASED:
        worst = int(shifts.abs().argmax())
        method = problem.marginals[0].spec.method
        own = (
            "first-order approximation"
            if method.name == "laplace"
            else f"method {catalog.spelling(method)}"
        )
        cause = (
            f"The {own} is biased here: under a more accurate method, {labels[worst]} would move "
            f"by about {moves[worst]:+.2g}, or {abs(shifts.iloc[worst]):.2g} standard errors."
        )
        findings.append(Finding("bias", cause, f"Use method={reference}."))
    return Report(tuple(findings), reference, shifts)
