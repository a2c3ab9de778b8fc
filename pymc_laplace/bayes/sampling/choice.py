"""How far a posterior would move under other methods."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pymc_laplace.bayes.sampling.peaks import PosteriorPeak, first_peak
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.fading import term_sizes
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.ladder import SEVERE, Methods, Trial, judge

REACH = np.sqrt(3)  # the nodes of the three-point Gauss-Hermite rule


class PeakTrial(Trial):
    """A change d of the log-density moves the mean by its covariance with d."""

    def __init__(self, target: LogPosterior, peak: PosteriorPeak) -> None:
        self.target, self.peak, self.marginals = target, peak, target.marginals
        self.points = peak.centre + REACH * np.vstack([peak.basis.T, -peak.basis.T])
        self.centred = target.around(peak.centre)
        self.own = self.centred(self.points)

    @cached_property
    def sound(self) -> bool:
        tails = self.centred(self.peak.centre + 1.5 * (self.points - self.peak.centre))
        return not any([*self.own.doubt, *tails.doubt])

    def shifts(self, methods: Methods) -> Array:
        other = self.target.with_marginals(self.changed(methods)).around(self.peak.centre)
        found, inside = other(self.points), self.own.logp > -np.inf
        if any(found.doubt):
            raise NumericalError("that method is itself in doubt here")
        if failure := next(filter(None, found.failure[inside]), None):
            raise NumericalError(failure)
        ahead, behind = np.subtract(
            found.logp, self.own.logp, where=inside, out=np.zeros(len(inside))
        ).reshape(2, -1)
        slopes = np.where(inside.reshape(2, -1).all(axis=0), ahead - behind, 0) / (2 * REACH)
        return self.peak.basis @ slopes / self.peak.sd

    def under(self, methods: Methods) -> PeakTrial:
        target = self.target.with_marginals(self.changed(methods))
        if (peak := first_peak(target, self.peak.centre[None])) is None:
            raise NumericalError("the posterior has no peak under that method")
        return PeakTrial(target, peak)


def severe_bias(target: LogPosterior, peak: PosteriorPeak) -> list[Finding]:
    """Of a first order. The target's searches for the mode must start at this peak."""
    among = [
        bool(m.spec.method.first_order and mode and term_sizes(mode).sum() > SEVERE / 4)
        for m, mode in zip(target.marginals, target.starts, strict=True)
    ]
    if not any(among):
        return []
    labels = [repr(target.names(unit)[0]) for unit in np.eye(target.size, dtype=bool)]
    return judge(PeakTrial(target, peak), among).severe(labels)
