"""How far a posterior would move under other methods, or closer approximations of its fields."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymc_laplace.bayes.sampling.peaks import PosteriorPeak, first_peak, starts
from pymc_laplace.bayes.sampling.target import Evaluated, LogPosterior
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.fading import term_sizes
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.estimating.ladder import BIASED, Methods, Trial, judge

REACH = np.sqrt(3)  # the nodes of the three-point Gauss-Hermite rule


class PeakTrial(Trial):
    """A change d of the log-density moves the mean by its covariance with d."""

    def __init__(self, target: LogPosterior, peak: PosteriorPeak) -> None:
        self.target, self.peak, self.marginals = target, peak, target.marginals
        self.points = peak.centre + REACH * np.vstack([peak.basis.T, -peak.basis.T])

    @cached_property
    def centred(self) -> LogPosterior:
        return self.target.around(self.peak.centre)

    @cached_property
    def present(self) -> Evaluated:
        return self.centred(self.points)

    @cached_property
    def sound(self) -> bool:
        tails = self.centred(self.peak.centre + 1.5 * (self.points - self.peak.centre))
        return not any([*self.present.doubt, *tails.doubt])

    def shifts(self, methods: Methods) -> Array:
        return self._moves(self.present, self._at_points(self.changed(methods)))[0]

    def _at_points(self, marginals: Sequence[Marginal]) -> Evaluated:
        return self.target.with_marginals(marginals).around(self.peak.centre)(self.points)

    def _moves(self, before: Evaluated, after: Evaluated) -> tuple[Array, float]:
        """Of the mean, in standard deviations, and of the log-density."""
        inside = before.logp > -np.inf
        if any(after.doubt):
            raise NumericalError("that method is itself in doubt here")
        if failure := next(filter(None, after.failure[inside]), None):
            raise NumericalError(failure)
        change = np.subtract(after.logp, before.logp, where=inside, out=np.zeros(len(inside)))
        ahead, behind = change.reshape(2, -1)
        slopes = np.where(inside.reshape(2, -1).all(axis=0), ahead - behind, 0) / (2 * REACH)
        return self.peak.basis @ slopes / self.peak.sd, float(change.mean())

    def under(self, methods: Methods) -> PeakTrial:
        target = self.target.with_marginals(self.changed(methods))
        if (peak := first_peak(target, self.peak.centre[None])) is None:
            raise NumericalError("the posterior has no peak under that method")
        return PeakTrial(target, peak)

    @cached_property
    def params(self) -> list[Parameters]:  # type: ignore[override]
        return self.target.parameters(self.peak.centre)

    @property
    def labels(self) -> list[str]:
        units = np.eye(self.target.size, dtype=bool)
        return [repr(self.target.names(unit)[0]) for unit in units]

    def field_shifts(self, marginals: Sequence[Marginal]) -> tuple[Array, float]:
        sides = ([m.with_method(Laplace()) for m in side] for side in (self.marginals, marginals))
        return self._moves(*map(self._at_points, sides))

    def on(self, marginals: Sequence[Marginal], afresh: bool) -> PeakTrial:
        target, points = self.target.with_fields(marginals), self.peak.centre[None]
        if afresh:
            points = np.vstack([starts(target), points])
        if (peak := first_peak(target, points)) is None:
            raise NumericalError(
                "the posterior has no peak under another approximation of the field"
            )
        return PeakTrial(target, peak)

    def distance(self, other: PeakTrial) -> Array:
        return (other.peak.centre - self.peak.centre) / other.peak.sd


def first_order_findings(target: LogPosterior, peak: PosteriorPeak) -> list[Finding]:
    """Of a first order. The target's searches for the mode must start at this peak."""
    among = [
        bool(m.spec.method.first_order and mode and term_sizes(mode).sum() > BIASED / 4)
        for m, mode in zip(target.marginals, target.starts, strict=True)
    ]
    if not any(among):
        return []
    trial = PeakTrial(target, peak)
    return judge(trial, among).bias(trial.labels)
