"""The way from a method to more accurate ones, until the estimates stop moving."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self, TypeVar

import numpy as np

from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.ep import EP
from pymc_laplace.core.types import Array, Parameters

# In standard errors
ACCURATE = 0.1  # what method="auto" asks for
BIASED = 0.25  # a bias this large takes a 95% interval's coverage to 94.3%
SEVERE = 1.0  # and this, to 83%
RUNGS = 4  # the first order, the second, EP and its correction
REMAINDER = 0.25  # of EP's correction, that it leaves of the error

Methods = Sequence[Method | None]  # for each GLMM; None keeps its own


class Trial(ABC):
    """Estimates by some methods: a maximum of the likelihood, or a peak of the posterior."""

    marginals: tuple[Marginal, ...]
    reml: bool = False

    @property
    @abstractmethod
    def sound(self) -> bool:
        """Whether small moves under a better method would vouch for it."""

    @abstractmethod
    def shifts(self, methods: Methods) -> Array:
        """How far these would move each estimate, in standard errors, or `NumericalError`."""

    @abstractmethod
    def under(self, methods: Methods) -> Self: ...

    @property
    @abstractmethod
    def params(self) -> list[Parameters]:
        """Of each GLMM, at the estimate."""

    @abstractmethod
    def field_shifts(self, marginals: Sequence[Marginal]) -> tuple[Array, float]:
        """How far these approximations of its fields would move each estimate, in standard
        errors, and the log-likelihood. The first order serves to compare them.
        """

    @abstractmethod
    def on(self, marginals: Sequence[Marginal], afresh: bool) -> Self:
        """With these approximations of its fields, from its estimates or else from the data."""

    @abstractmethod
    def distance(self, other: Self) -> Array:
        """From its estimates to the other's, in the other's standard errors."""

    def vanished(self, submodel: int, effect: int) -> bool:
        """Whether the standard deviation of this effect is estimated at zero."""
        return False

    @property
    def degenerate(self) -> bool:
        """Whether some estimates have no standard errors to measure a step by."""
        return False

    def changed(self, methods: Methods) -> list[Marginal]:
        pairs = zip(self.marginals, methods, strict=True)
        return [m.with_method(method) if method else m for m, method in pairs]


@dataclass(frozen=True)
class Verdict:
    """The shifts under more accurate `methods`, or why those gave none."""

    methods: Methods
    shifts: Array
    failure: str | None = None

    @property
    def error(self) -> float:
        return np.nan if self.failure else float(np.abs(self.shifts).max(initial=0))

    @property
    def reference(self) -> str | None:
        return " and ".join(dict.fromkeys(catalog.spelling(m) for m in self.methods if m)) or None

    def bias(self, labels: Sequence[str]) -> list[Finding]:
        """Of a first order, whose estimates have these labels."""
        if not self.error > BIASED:
            return []
        worst = labels[int(np.abs(self.shifts).argmax())]
        cause = (
            "The first-order approximation is biased here: a more accurate method would move "
            f"{worst} by about {self.error:.2g} standard errors."
        )
        return [Finding("bias", cause, "Use method='auto'.")]

    def findings(self) -> list[Finding]:
        """Of a result that could not be improved on."""
        remedy = "Compare with pml.compare_with_nuts."
        if self.failure:
            cause = f"The comparison with method={self.reference} is inconclusive, because "
            return [Finding("approximation", f"{cause}{self.failure}.", remedy)]
        cause = (
            "No method here is accurate for these data: the best may still be off by about "
            f"{self.error:.2g} standard errors."
        )
        return [Finding("approximation", cause, remedy)] * (self.error > BIASED)


def judge(trial: Trial, among: Sequence[bool]) -> Verdict:
    """By the first reference that works, for each of the marked GLMMs."""
    pairs = list(zip(trial.marginals, among, strict=True))
    ladders = [
        catalog.references(m.spec.method, m.solvers, m.spec.family, trial.reml) * marked
        for m, marked in pairs
    ]
    failures = []
    for k in range(max(map(len, ladders))):
        methods = [ladder[min(k, len(ladder) - 1)] if ladder else None for ladder in ladders]
        try:
            return Verdict(methods, trial.shifts(methods))
        except NumericalError as error:
            failures.append(Verdict(methods, np.zeros(0), str(error)))
    shifts, shorter = np.zeros(0), [m.spec.method.truncated() if k else None for m, k in pairs]
    if any(shorter) and not failures:
        with suppress(NumericalError):
            shifts = -REMAINDER * trial.shifts(shorter)
    return failures[0] if failures else Verdict([None] * len(pairs), shifts)


T = TypeVar("T", bound=Trial)


def climb(trial: T, among: Sequence[bool], tolerance: float) -> tuple[T, Verdict]:
    """The first trial whose error is within the tolerance, or else the last, with its verdict."""
    verdict = judge(trial, among)
    for _ in range(RUNGS):
        if verdict.failure or not any(verdict.methods):
            break
        if verdict.error < tolerance and trial.sound:
            break
        pairs = zip(trial.marginals, verdict.methods, strict=True)
        if all(m.spec.method.random and better.random for m, better in pairs if better):
            break  # four times the draws would only halve the error
        try:
            trial = trial.under(_cheaper(trial, verdict, tolerance) or verdict.methods)
        except NumericalError as error:
            return trial, replace(verdict, failure=str(error))
        verdict = judge(trial, among)
    return trial, verdict


def _cheaper(trial: Trial, verdict: Verdict, tolerance: float) -> Methods | None:
    """The second order in place of EP, if it would move a first order just as far."""
    methods = [
        catalog.cheaper_than_ep(m.solvers, m.spec.family, trial.reml) or better
        if m.spec.method.first_order and better == EP()
        else better
        for m, better in zip(trial.marginals, verdict.methods, strict=True)
    ]
    if trial.sound and methods != list(verdict.methods):
        with suppress(NumericalError):
            if np.abs(trial.shifts(methods) - verdict.shifts).max() < tolerance:
                return methods
    return None
