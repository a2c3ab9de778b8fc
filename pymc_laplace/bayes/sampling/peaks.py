"""The posterior's peaks, and the normal approximation at each, from which the proposal starts."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.search.bfgs import bfgs

ROUNDS = 8  # of whitening and BFGS; each removes a factor of 100 or more in the scales
TOLERANCE = 0.01  # of the log-density, or a seventh of a standard deviation
PROBE = 1e-3  # in standard deviations, for the curvature
SCATTERED = 3  # random starts
NEGLIGIBLE = 12.0  # a peak with a log-mass this far below the highest one's


@dataclass(frozen=True)
class PosteriorPeak:
    """Around it, the point `centre + basis @ w` has about the density of a standard normal w."""

    centre: Array
    basis: Array
    logp: float

    @property
    def log_mass(self) -> float:
        return self.logp + float(np.linalg.slogdet(self.basis)[1])

    @property
    def sd(self) -> Array:
        return np.linalg.norm(self.basis, axis=1)

    def distance(self, point: Array) -> float:
        return float(np.linalg.norm(np.linalg.solve(self.basis, point - self.centre)))


def starts(target: LogPosterior) -> Array:
    """From the data, with several ranges, and from the priors. The best comes first."""
    points = np.unique([target.point(z) for z in _candidates(target)], axis=0)
    found = target(points)
    if not (found.logp > -np.inf).any():
        reason = next(filter(None, found.failure), "a prior or a potential has no density there")
        raise ValueError(
            f"The posterior cannot be evaluated at any start, because {reason}. Check that each "
            "variable's prior has the right support, or give the variable an `initval`."
        )
    return points[np.argsort(-found.logp)[: (found.logp > -np.inf).sum()]]


def _candidates(target: LogPosterior) -> Iterator[Array]:
    problem = target.problem
    yield problem.graph.initial
    if np.isfinite(problem.predictor.eta(problem.graph.initial)).all():
        with suppress(NumericalError):
            yield from map(problem.starts.at, (0.15, 0.85) if problem.scales.spans else (0.5,))


def find_peaks(
    target: LogPosterior, points: Array, rng: np.random.Generator
) -> list[PosteriorPeak]:
    """The distinct ones that these starts and some others lead to, by falling mass, if any."""
    peaks, waiting = list[PosteriorPeak](), list(points)
    while waiting and not peaks:
        with suppress(NumericalError):
            peaks.append(_peak(target, point := waiting.pop(0), np.diag(_units(target, point))))
    if not peaks:
        return []
    first, target = peaks[0], target.around(peaks[0].centre)
    others = [*waiting, *_scattered(target, first, rng)] if target.problem.small else []
    for point in [*_mirrored(target, first), *others]:
        with suppress(NumericalError):
            end = _ascend(target, point, first.basis)[0]
            if all(peak.distance(end) > 1 for peak in peaks):
                other = _peak(target, end, first.basis)
                peaks += [other] * all(peak.distance(other.centre) > 1 for peak in peaks)
    peaks.sort(key=lambda peak: -peak.log_mass)
    return [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - NEGLIGIBLE]


def _mirrored(target: LogPosterior, peak: PosteriorPeak) -> Array:
    """The data do not show the sign of a loading, or of a scale without bounds."""
    bent = ~target.marks(target.problem.predictor.linear)
    flips = np.vstack([np.eye(target.size, dtype=bool)[bent], bent, np.ones_like(bent)])
    points = np.unique(np.where(flips, -peak.centre, peak.centre), axis=0)
    logp = target(np.vstack([points, (points + peak.centre) / 2])).logp.reshape(2, -1)
    return points[(logp[0] > peak.logp - NEGLIGIBLE) & (logp[1] < logp[0])]  # beyond a valley


def _scattered(target: LogPosterior, peak: PosteriorPeak, rng: np.random.Generator) -> Array:
    """Around the priors' centres, much as PyMC starts its chains."""
    points = target.point(target.graph.initial) + rng.uniform(-2, 2, (SCATTERED, target.size))
    linear = target.marks(target.problem.predictor.linear)
    points[1:, linear] = peak.centre[linear]  # the likelihood has one peak in those
    return points


def _units(target: LogPosterior, point: Array) -> Array:
    """For each entry, a step over which the log-density bends by about one, in whatever unit."""
    steps, open_ = np.ones(len(point)), np.arange(len(point))
    here = target(point[None]).logp[0]
    free = target.marks(target.problem.predictor.linear)  # only such a one may need a long step
    for _ in range(20):
        moves = np.diag(steps)[open_]
        bend = np.abs(2 * here - target(point + moves).logp - target(point - moves).logp)
        factor = np.clip(np.maximum(bend, 1e-300) ** -0.5, 0.1, np.where(free[open_], 30, 1))
        steps[open_] *= factor
        if not len(open_ := open_[(factor < 0.3) | (factor > 3)]):
            break
    return steps


def _ascend(target: LogPosterior, point: Array, basis: Array) -> tuple[Array, float]:
    size = len(point)
    top = bfgs(
        lambda w: target.slopes(point + basis @ w, basis),
        np.zeros(size),
        np.zeros(size, bool),
        TOLERANCE,
        np.eye(size),
    )
    return point + basis @ top.w, top.value


def _peak(target: LogPosterior, point: Array, basis: Array) -> PosteriorPeak:
    for _ in range(ROUNDS):
        target = target.around(point)
        value, slope = target.slopes(point, basis)
        moved = np.array([target.slopes(point + PROBE * column, basis)[1] for column in basis.T])
        curvature = (slope - moved) / PROBE
        values, vectors = np.linalg.eigh((curvature + curvature.T) / 2)
        # One round trusts the curvature only so far, since the differences have errors.
        whitening = vectors / np.sqrt(np.maximum(np.abs(values), 1e-4))
        basis = basis @ whitening
        if values[0] > 0.01 and np.sum((slope @ whitening) ** 2) < 10 * TOLERANCE:
            return PosteriorPeak(point, basis, value)
        point = _ascend(target, point, basis)[0]
    raise NumericalError("the posterior has no peak")
