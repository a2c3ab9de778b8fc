"""A profile as a path: the constrained maximum at each position t along one reported value.

Far from `home`, t grows like a logarithm, so that a few steps cover any magnitude.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.search.coordinates import Coordinates
from pymc_laplace.estimating.search.multistart import rough_value
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.inference.profiles.surface import Peak, Surface, Tether
from pymc_laplace.model import reported


@dataclass(frozen=True)
class Point:
    t: float
    peak: Peak
    last: bool = False  # whether the value can go no further
    slope: float = 0.0  # of the log-likelihood in t, where that is known


class Path(ABC):
    origin: float  # t at the estimate
    step: float  # about one standard error, in t
    home: float = 0.0
    bounds: tuple[float, float] = (-np.inf, np.inf)
    span: tuple[float, float] | None = None  # where the likelihood may have several peaks

    def __init__(self, solution: Solution, row: int, involved: Array) -> None:
        self.solution, self.row, self.surface = solution, row, Surface(solution, involved)
        self.z, information = solution.z, solution.information
        J = information.jacobian
        self.root = J @ information.root
        self.ridges = J @ information.flat_root * solution.problem.predictor.linear[:, None]

    def natural(self, z: Array) -> float:
        return float(self.solution.graph.natural_flat(z)[self.row])

    @abstractmethod
    def value(self, t: float) -> float: ...

    @abstractmethod
    def limit(self, point: Point, side: int) -> float:
        """The value that the path tends to beyond its last point."""

    @abstractmethod
    def at(self, t: float, known: Sequence[Point], wide: bool = False) -> Point:
        """The point at t or close by, started from those that are known."""

    def _direction(self, slope: Array) -> Array:
        """How z moves, in the normal approximation, for a unit change in slope' z."""
        undetermined = self.solution.problem.glm.unheld.open
        undetermined = 1e4 * undetermined * (1 + np.abs(self.root).max(initial=0))
        root = np.hstack([self.root, undetermined, self.ridges])
        return root @ (slope @ root) / (np.sum((slope @ root) ** 2) or 1.0)

    def _moved(self, z: Array, change: Array) -> Array:
        """A guess that is linear in the coefficients, and cautious in all else."""
        linear = self.solution.problem.predictor.linear
        return z + np.where(linear, change, np.clip(change, -2, 2)) * self.surface.free


class Held(Path):
    """The value is a monotone function of one entry of z, which is held in place."""

    def __init__(self, solution: Solution, row: int, involved: Array) -> None:
        super().__init__(solution, row, involved)
        self.entry = j = int(np.flatnonzero(involved)[0])
        problem, z = solution.problem, solution.z
        se, unidentified = np.linalg.norm(self.root[j]), solution.uncertainty.unidentified[row]
        self.coordinates, self.centre, self.unit = None, 0.0, 0.0
        if problem.predictor.linear[j] and (unidentified or not se):
            column = problem.predictor.jacobian(z, involved)
            self.unit = 1 / (np.abs(column).max() or 1.0)
        elif _is_unconstrained(solution, j):
            self.centre, self.unit = z[j], 3 * se if se and not unidentified else 1.0
        elif problem.predictor.mean[j] and not problem.glm.edged[j]:
            self.home = solution.graph.initial[j]
        else:  # the search's own coordinate, in which a boundary lies at a finite place
            self.coordinates = chart = Coordinates(problem, z, involved, np.zeros((len(z), 0)))
            self.home = float(chart.to_w(problem.starts.reference)[0])
            if chart.edged[0]:
                self.bounds = 0.0, np.pi / 2 if chart.share[0] else np.inf
            elif problem.small:
                self.span = self._range_span(involved)
        self.origin = self._t(z)
        if solution.estimate.boundary[j]:
            self.origin = min(self.bounds, key=lambda bound: abs(bound - self.origin))
        slope = abs(self._entry(self._t(z) + 1e-9) - self._entry(self._t(z))) / 1e-9
        if self.coordinates is not None:
            slope = abs(self.coordinates.jacobian(np.array([self._t(z)]))[j, 0])
        self.step = 0.5 if unidentified or not se else float(min(se / slope, 1.0))
        self.first = self._direction(involved.astype(float))

    def _range_span(self, involved: Array) -> tuple[float, float] | None:
        """The distances between the sites, in t, if this entry sets a range."""
        scales, z = self.solution.problem.scales, self.z
        sizes, moved = scales.log_sizes(z), scales.log_sizes(z + involved)
        for i, span in scales.spans.items():
            if abs(rate := moved[i] - sizes[i]) > 1e-3:
                ends = [self._t(z + involved * (np.log(s) - sizes[i]) / rate) for s in span]
                return min(ends), max(ends)
        return None

    def _t(self, z: Array) -> float:
        if self.coordinates is not None:
            return float(self.coordinates.to_w(z)[0])
        held = z[self.entry]
        return float(np.arcsinh((held - self.centre) / self.unit) if self.unit else held)

    def _entry(self, t: float) -> float:
        if self.coordinates is not None:
            return float(self.coordinates.to_z(np.array([t]))[self.entry])
        return self.centre + self.unit * np.sinh(t) if self.unit else t

    def _with(self, z: Array, held: float) -> Array:
        return np.where(np.arange(len(z)) == self.entry, held, z)

    def value(self, t: float) -> float:
        return self.natural(self._with(self.z, self._entry(t)))

    def limit(self, point: Point, side: int) -> float:
        inner = np.clip(self.home, 0.1, 1.4) if np.isfinite(self.bounds[0]) else 0.0
        rising = self._entry(inner + 0.01) > self._entry(inner)
        value = self.natural(self._with(self.z, (side if rising else -side) * np.inf))
        return self.value(point.t) if np.isnan(value) else value

    def at(self, t: float, known: Sequence[Point], wide: bool = False) -> Point:
        held, (a, *others) = self._entry(t), sorted(known, key=lambda p: abs(p.t - t))
        near, j = a.peak.z, self.entry
        change = self.first * (held - near[j])
        if others and (b := others[0]).t != a.t:
            ratio = (t - a.t) / (b.t - a.t)
            if self.unit:
                ratio = (held - near[j]) / (b.peak.z[j] - near[j])
            change = ratio * (b.peak.z - near)
        guesses = [self._with(z, held) for z in (self._moved(near, change), near)]
        start = max(guesses, key=lambda z: rough_value(self.surface.function, z))
        return Point(t, self.surface.maximise(start, held=j, wide=wide), t in self.bounds)


class Tethered(Path):
    """Any other value g, as t = asinh(g / unit), by the method of multipliers.

    The maximum under a penalty on g alone lies on the profile of g, wherever it lands.
    """

    def __init__(self, solution: Solution, row: int, involved: Array) -> None:
        super().__init__(solution, row, involved)
        z, se = solution.z, solution.uncertainty.se[row]
        estimate, typical = self.natural(z), self.natural(solution.problem.starts.reference)
        size = max(abs(estimate), se if np.isfinite(se) else abs(typical)) or 1.0
        signed = reported.changes_sign(solution.graph, z, row, involved)
        self.unit = 3 * size if signed else size / 30
        self.origin = self.home = self._t(z)
        rise = np.arcsinh((abs(estimate) + se) / self.unit) - abs(self.origin)
        self.step = float(min(rise, 1.0)) if 0 < se < np.inf else 0.3
        spread = np.linalg.norm(self.root, axis=1)
        widths = 1e-5 * np.minimum(np.where(spread > 0, spread, 1.0), np.maximum(np.abs(z), 1))
        self.probes = np.diag(widths)[involved]
        self.first = self._direction(self._slope(z))

    def _t(self, z: Array) -> float:
        return float(np.arcsinh(self.natural(z) / self.unit))

    def _slope(self, z: Array) -> Array:
        rises = np.array([self._t(z + h) - self._t(z - h) for h in self.probes])
        return rises / (2 * self.probes.sum(axis=1) ** 2) @ self.probes

    def value(self, t: float) -> float:
        return float(self.unit * np.sinh(t))

    def limit(self, point: Point, side: int) -> float:
        if not point.last:
            return side * np.inf
        return 0.0 if abs(point.t) < 1e-4 else float(f"{self.value(point.t):.6g}")

    def _penalty(self, target: float, stiffness: float) -> Tether:
        def penalty(z: Array) -> tuple[float, Array]:
            if not np.isfinite(gap := self._t(z) - target):
                raise NumericalError("the value to profile is not finite")
            return stiffness * gap**2 / 2, stiffness * gap * self._slope(z)

        return penalty

    def at(self, t: float, known: Sequence[Point], wide: bool = False) -> Point:
        near = min(known, key=lambda p: abs(p.t - t))
        guesses = self._moved(near.peak.z, self.first * (t - near.t)), near.peak.z
        stiffness, slope, miss = 100 / self.step**2, 0.0 if near.last else near.slope, np.inf
        z = max(guesses, key=lambda z: self._promise(z, t, stiffness))
        for _ in range(20):
            target = t - slope / stiffness
            peak = self.surface.maximise(z, penalty=self._penalty(target, stiffness), wide=wide)
            z, reached, wide = peak.z, self._t(peak.z), False
            before, miss, slope = miss, reached - t, stiffness * (reached - target)
            # A pull many times stronger moved nothing: the value has met a bound of its own.
            stuck = abs(miss - before) < 1e-3 * abs(miss)
            if stuck or abs(miss) < 5e-4 * self.step:
                return Point(reached, peak, stuck, slope)
            stiffness *= 10 if abs(miss) > abs(before) / 5 else 1
        raise NumericalError("the constraint could not be met")

    def _promise(self, z: Array, t: float, stiffness: float) -> float:
        cost = stiffness * (self._t(z) - t) ** 2 / 2
        return rough_value(self.surface.function, z) - cost if np.isfinite(cost) else -np.inf


def _is_unconstrained(solution: Solution, j: int) -> bool:
    """Whether entry j is a variable itself, and does not act as the logarithm of a size."""
    variable = next(u for u in solution.graph.unknowns if u.span.start <= j < u.span.stop)
    return variable.is_free and bool(solution.problem.predictor.mean[j])


def make_path(solution: Solution, row: int) -> Path | None:
    """None if the value is a constant, such as the diagonal of a correlation matrix."""
    graph, z = solution.graph, solution.z
    if not (involved := reported.entries_behind(graph, z, row)).any():
        return None
    if involved.sum() == 1 and reported.is_monotone(graph, z, row, involved):
        return Held(solution, row, involved)
    return Tethered(solution, row, involved)
