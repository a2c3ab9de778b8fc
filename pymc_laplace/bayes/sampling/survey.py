"""What is found out about a posterior before any sampler runs."""

import logging
from functools import cached_property

import numpy as np
from pymc.logprob.transforms import CircularTransform

from pymc_laplace.bayes.sampling.arms import arms
from pymc_laplace.bayes.sampling.choice import PeakTrial, first_order_findings
from pymc_laplace.bayes.sampling.drawn import Unsuited, method_names
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak, all_peaks, first_peak, starts
from pymc_laplace.bayes.sampling.propriety import (
    flat_entries,
    refuse_level_tails,
    refuse_open_coefficients,
)
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.estimating.records import record_of
from pymc_laplace.estimating.refinement import FieldError, accurate, field_findings, measure

MOST_OTHERS = 20  # entries that are no coefficients, beyond which no peak is worth the search
RUGGED = 3  # peaks, from which on there are likely to be more

_log = logging.getLogger("pymc").getChild("laplace")


class Survey:
    """It refuses an improper posterior. Of one with at most so many entries, it finds the `peaks`.

    Its `target` then has the methods and the fields that are accurate there. `flat` names the
    variables with flat priors.
    """

    def __init__(self, problem: Problem, most: int, rng: np.random.Generator) -> None:
        self._declared = problem.marginals
        problem = problem.with_fields([marginal.exact_if_cheap() for marginal in self._declared])
        self._automatic = [marginal.automatic for marginal in problem.marginals]
        self.target = LogPosterior(problem.first_order(self._automatic))
        self.peaks, self.flat, self._obstacle = list[PosteriorPeak](), list[str](), ""
        try:
            with blas_threads(large=False):
                self._explore(most, rng)
        except Unsuited as unsuited:
            self._obstacle = str(unsuited)

    def require(self, most: int) -> list[PosteriorPeak]:
        """The peaks, for a sampler that takes at most so many entries, or else `Unsuited`."""
        if reason := self._obstacle or self._crowding(most):
            raise Unsuited(reason)
        return self.peaks

    @cached_property
    def arms(self) -> Array:
        with blas_threads(large=False):
            return arms(self.target, self.peaks[0])

    def _crowding(self, most: int) -> str | None:
        size, others = self.target.size, int((~self.target.coefficients).sum())
        if size <= most and others <= MOST_OTHERS:
            return None
        return f"the model has {size} parameters, of which {others} are no coefficients"

    def _explore(self, most: int, rng: np.random.Generator) -> None:
        _require_real(target := self.target)
        points = starts(target)
        sides = flat_entries(target, points[0])
        self.flat = target.names(sides[0] | sides[1])
        refuse_open_coefficients(target, sides[0] & sides[1])
        if (crowded := self._crowding(most)) or (first := first_peak(target, points)) is None:
            refuse_level_tails(target, points[0], np.ones(target.size), sides)
            raise Unsuited(crowded or "no peak of the posterior was found")
        refuse_level_tails(target, first.centre, first.sd, sides)
        try:
            chosen, verdict, error = accurate(PeakTrial(target, first), self._automatic)
        except NumericalError as failure:
            raise Unsuited(str(failure)) from None
        findings = list(field_findings(chosen, error, chosen.labels))
        if verdict is not None:
            findings += verdict.findings()
            _log.info(f"method='auto' takes {method_names(chosen.marginals)!r} for these data.")
        self.peaks = peaks = all_peaks(chosen.target, chosen.peak, points[1:], rng)
        self.target = chosen.target.around(peaks[0].centre)
        findings += [] if all(self._automatic) else first_order_findings(self.target, peaks[0])
        for finding in findings:
            warn(finding)
        if len(peaks) >= RUGGED:
            warn(
                f"The posterior has at least {len(peaks)} peaks, and may have more that were not "
                "found and are not sampled. Narrow the priors to the values that are plausible."
            )

    def warn_of_settled_fields(self) -> None:
        """PyMC's samplers cannot take the approximations that were refined at the peak."""
        pairs = zip(self.target.marginals, self._declared, strict=True)
        marginals = [m.with_priors(first.settled().layout.priors) for m, first in pairs]
        if not self.peaks or record_of(marginals) == record_of(self.target.marginals):
            return
        trial = PeakTrial(self.target, self.peaks[0])
        try:
            trial = trial.on(marginals, afresh=False)
            error = measure(trial)
        except NumericalError as failure:
            error = FieldError(np.zeros(0), np.nan, str(failure))
        for finding in field_findings(trial, error, trial.labels):
            warn(finding)


def _require_real(target: LogPosterior) -> None:
    for rv in target.rvs:
        if rv.dtype != "float64":
            kind = "has single precision" if rv.dtype.startswith("float") else "is discrete"
            raise Unsuited(f"{rv.name!r} {kind}")
        if isinstance(target.model.rvs_to_transforms[rv], CircularTransform):
            raise Unsuited(f"{rv.name!r} is an angle")
