"""`Fit.check`: the findings, and a comparison with a more accurate method."""

from __future__ import annotations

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
from pymc_laplace.fitting.findings import Finding, findings
from pymc_laplace.fitting.solution import Solution
from pymc_laplace.fitting.uncertainty import Score

BIASED = 0.25  # standard errors; a bias this large takes a 95% interval's coverage to 94.3%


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

    def _largest(self, count: int) -> pd.Series:
        return self.shifts.sort_values(key=abs, ascending=False).head(count)

    def __repr__(self) -> str:
        lines = [f"- {f.kind}: {f}" for f in self.findings] or ["No problems found."]
        if self.reference is not None:
            shown = self.shifts if len(self.shifts) <= 8 else self._largest(8)
            moves = ", ".join(f"{name} {shift:+.2f}" for name, shift in shown.items())
            lines.append(f"Moves under method={self.reference}, in standard errors: {moves}")
        return "\n".join(lines)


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


def _step(solution: Solution, better: list[Method | None]) -> tuple[Array, list[bool]]:
    """One Newton step in w of the other methods, and whether each doubts its own result."""
    problem, at = solution.estimator.problem, solution.uncertainty
    pairs = zip(problem.marginals, better, strict=True)
    score = Score(at, problem.with_marginals([m.with_method(b) if b else m for m, b in pairs]))
    dw = np.zeros(len(at.w))
    # Under REML the coefficients follow the dispersion.
    for own in (~at.integrated, at.integrated):
        dw += at.root @ (score(at.w + np.clip(dw, -1, 1), own) @ at.root)
    results = score.functions[0].results or score.functions[1].results
    return dw, [bool(b and b.complaint(r.doubt)) for b, r in zip(better, results, strict=False)]


def check(solution: Solution) -> Report:
    found, labels, at = (
        findings(solution, thorough=True),
        solution.graph.labels,
        solution.uncertainty,
    )
    marginals = solution.estimator.problem.marginals
    better = [_more_accurate(m) for m in marginals]
    if not any(better) or not labels:
        return Report(tuple(found), None, pd.Series(0.0, labels, name="shift"))
    moves, failure = np.full(len(labels), np.nan), None
    try:
        dw, doubts = _step(solution, better)
        # A second order that has faded out would seem to agree with the first.
        faded = [d and isinstance(b, Laplace2) for b, d in zip(better, doubts, strict=False)]
        if any(faded):
            better = [ELA() if out else b for b, out in zip(better, faded, strict=True)]
            dw, doubts = _step(solution, better)
        moves = at.slopes @ dw
        if any(doubts):
            failure = "that method is itself in doubt here"
    except NumericalError as error:
        failure = str(error)
    reference = " and ".join(dict.fromkeys(catalog.spelling(m) for m in better if m))
    shifts = pd.Series(moves / np.where(at.se > 0, at.se, np.inf), labels, name="shift")
    if shifts.abs().max() > BIASED:
        worst, method = int(shifts.abs().argmax()), marginals[0].spec.method
        own = f"method {catalog.spelling(method)}"
        cause = (
            f"The {'first-order approximation' if method.name == 'laplace' else own} is biased "
            f"here: under a more accurate method, {labels[worst]} would move by about "
            f"{moves[worst]:+.2g}, or {abs(shifts.iloc[worst]):.2g} standard errors."
        )
        found.append(Finding("bias", cause, f"Use method={reference}."))
    elif failure:
        cause = f"The comparison with method={reference} is inconclusive, because {failure}."
        found.append(Finding("approximation", cause, "Compare with pml.compare_with_nuts."))
    return Report(tuple(found), reference, shifts)
