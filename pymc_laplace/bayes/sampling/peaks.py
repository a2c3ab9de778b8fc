"""The posterior's peaks, and the normal approximation at each, from which the proposal starts."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass
from itertools import count

import numpy as np

from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.search.bfgs import bfgs

ROUNDS = 8  # of whitening and BFGS; each removes a factor of 100 or more in the scales
TOLERANCE = 0.01  # of the log-density, or a seventh of a standard deviation
PATIENCE = 100  # gradients in a run, besides five for each entry; ten times the usual
PROBE = 1e-3  # in standard deviations, for the curvature
RANGES = 0.1, 0.3, 0.5, 0.7, 0.9  # where the starts lie, along the span of the distances
SCATTERED, SCATTERED_EACH = 60, 15  # random points that are tried: at most, and for each entry
PURSUED = 4  # the most of them that become starts
STRIDE = 0.4  # the unit of a step in a scale or a range, which keeps a run on its own peak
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
    evaluated = target(points)
    if not (evaluated.logp > -np.inf).any():
        reason = next(
            filter(None, evaluated.failure), "a prior or a potential has no density there"
        )
        raise ValueError(
            f"The posterior cannot be evaluated at any start, because {reason}. Check that each "
            "variable's prior has the right support, or give the variable an `initval`."
        )
    return points[np.argsort(-evaluated.logp)[: (evaluated.logp > -np.inf).sum()]]


def _candidates(target: LogPosterior) -> Iterator[Array]:
    problem = target.problem
    yield problem.graph.initial
    if np.isfinite(problem.predictor.eta(problem.graph.initial)).all():
        with suppress(NumericalError):
            yield from map(problem.starts.at, RANGES if problem.scales.spans else (0.5,))


def first_peak(target: LogPosterior, points: Array) -> PosteriorPeak | None:
    """From the first of these starts that leads to one."""
    linear = target.linear
    for point in points:
        units = bending_steps(lambda x: target(x).logp, point, linear)
        # A prior such as Laplace's has its peak at a kink, which must be rounded off.
        for tried in (target, target.blurred(units * linear))[: 1 + linear.any()]:
            with suppress(NumericalError, Abandoned):
                return _peak(tried, point, np.diag(units))
    return None


def all_peaks(
    target: LogPosterior, first: PosteriorPeak, points: Array, rng: np.random.Generator
) -> list[PosteriorPeak]:
    """With those that these starts and some others lead to, by falling mass."""
    peaks, target = [first], target.around(first.centre)
    for point in [*points, *_beyond_valleys(target, first, rng)]:
        with suppress(NumericalError, Abandoned):
            other = _peak(target, _approach(target, point, peaks), first.basis)
            if all(peak.distance(other.centre) > 1 for peak in peaks):
                peaks.append(other)
    peaks.sort(key=lambda peak: -peak.log_mass)
    return [peak for peak in peaks if peak.log_mass > peaks[0].log_mass - NEGLIGIBLE]


class Abandoned(Exception):
    """A run has come close to a peak that was found before, or finds no end."""


def _approach(target: LogPosterior, point: Array, peaks: list[PosteriorPeak]) -> Array:
    """Uphill in short steps, since the first peak's curvature means little elsewhere."""
    linear, basis = target.linear, peaks[0].basis
    steps = np.diag(np.where(linear, peaks[0].sd, np.maximum(STRIDE, peaks[0].sd)))
    return ascend(target, point, steps, np.linalg.solve(steps, basis), ~linear, peaks)[0]


def _beyond_valleys(target: LogPosterior, peak: PosteriorPeak, rng: np.random.Generator) -> Array:
    """The highest of some points from which the straight way to the peak leads down first.

    They lie across the priors, or have other signs, which the data do not show for a loading.
    """
    bent, (middle, spread) = ~target.linear, _priors(target, peak)
    flips = np.vstack([np.eye(target.size, dtype=bool)[bent], bent, np.ones_like(bent)])
    count = min(SCATTERED_EACH * max(bent.sum(), 2), SCATTERED)
    noise = spread * rng.uniform(-2.5, 2.5, (count, target.size))
    # The likelihood has one peak in the linear coefficients, though their prior may have two.
    scattered = np.where(bent, middle + noise, peak.centre), np.where(bent, peak.centre, middle)
    points = np.unique(np.vstack([np.where(flips, -peak.centre, peak.centre), *scattered]), axis=0)
    logp = target(points).logp
    best = np.argsort(-logp)[: count // 3]
    ways = points[best] + np.multiply.outer([0.2, 0.5], peak.centre - points[best])
    lowest = target(np.vstack(ways)).logp.reshape(2, -1).min(axis=0)
    return points[best[lowest < logp[best] - TOLERANCE][:PURSUED]]


def _priors(target: LogPosterior, peak: PosteriorPeak) -> tuple[Array, Array]:
    """Their rough centres and spreads. A vague one counts as ten times as wide as the peak."""
    middle = target.point(target.graph.initial)
    spread = bending_steps(target.rest, middle, np.ones(target.size, bool))
    return middle, np.minimum(spread, 10 * np.maximum(peak.sd, 1))


def shoulder(target: LogPosterior, peak: PosteriorPeak) -> PosteriorPeak:
    """As wide as the priors. Where the likelihood levels off, mass lies there without a peak."""
    linear, (middle, spread) = target.linear, _priors(target, peak)
    root = np.linalg.qr(np.vstack([peak.basis.T, np.diag(spread * ~linear)])).R.T
    return PosteriorPeak(np.where(linear, peak.centre, middle), root, -np.inf)


def bending_steps(logp: Callable[[Array], Array], point: Array, free: Array) -> Array:
    """For each entry, a step over which `logp` bends by about one. A `free` one's may exceed 1."""
    steps, open_, here = np.ones(len(point)), np.arange(len(point)), logp(point[None])[0]
    for _ in range(20):
        moves = np.diag(steps)[open_]
        with np.errstate(invalid="ignore"):
            bend = np.abs(2 * here - logp(point + moves) - logp(point - moves))
        bend = np.where(np.isnan(bend), np.inf, bend)
        factor = np.clip(np.maximum(bend, 1e-300) ** -0.5, 0.1, np.where(free[open_], 30, 1))
        steps[open_] *= factor
        if not len(open_ := open_[(factor < 0.3) | (factor > 3)]):
            break
    return steps


def ascend(
    target: LogPosterior,
    point: Array,
    basis: Array,
    root: Array,
    capped: Array,
    known: Sequence[PosteriorPeak] = (),
    tolerance: float = TOLERANCE,
) -> tuple[Array, float]:
    """BFGS along the columns of `basis`, in which the covariance is about `root @ root.T`.

    Gives the point at which it ends, and the log-density there.
    """
    calls = count()

    def slopes(w: Array) -> tuple[float, Array]:
        here = point + basis @ w
        if next(calls) > PATIENCE + 5 * len(w) or any(peak.distance(here) < 1.5 for peak in known):
            raise Abandoned
        return target.slopes(here, basis)

    top = bfgs(slopes, np.zeros(len(root)), capped, tolerance, root @ root.T)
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
        point = ascend(target, point, basis, np.eye(len(point)), np.zeros(len(point), bool))[0]
    raise NumericalError("the posterior has no peak")
