"""The search for the maximum: screened starts, local climbs, and escapes from false optima."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.coordinates import Coordinates, whitened_basis
from pymc_laplace.fitting.false_maxima import referee
from pymc_laplace.fitting.problem import Function
from pymc_laplace.fitting.quasi_newton import Climb, climb
from pymc_laplace.fitting.starts import Starts

SCREENING = 1e-3  # the precision of the mode when starts are only ranked
ROUGH = 1e-4  # the tolerance of a climb that only competes with others
UNBOUNDED = "the likelihood grows without limit towards a boundary"


@dataclass(frozen=True)
class Optimum:
    coordinates: Coordinates
    top: Climb
    boundary: Array  # of each coordinate

    @property
    def z(self) -> Array:
        return self.coordinates.to_z(self.top.w)


class Search:
    """Maximises `function` over the `free` entries of z, with the others as in `origin`."""

    def __init__(self, starts: Starts, function: Function, origin: Array, free: Array) -> None:
        self.starts, self.function, self.free = starts, function, free
        problem = starts.problem
        basis = whitened_basis(starts, problem, origin, free & problem.predictor.mean)
        self.coordinates = Coordinates(starts, origin, free, basis)
        self.tolerance = 1e-9 if problem.small else 1e-6

    def smooth(self, w: Array) -> tuple[float, Array]:
        with np.errstate(over="ignore"):
            value, gradient = self.function(self.coordinates.to_z(w))
            return value, gradient @ self.coordinates.jacobian(w)

    def climb(self, w: Array, tolerance: float | None = None, H: Array | None = None) -> Climb:
        return climb(self.smooth, w, self.coordinates.is_single, tolerance or self.tolerance, H)

    def from_z(self, z: Array, tolerance: float | None = None) -> Climb:
        """A start on a boundary is a stationary point, so it is moved inside first."""
        w = self.coordinates.to_w(z)
        on_edge = np.abs(self.coordinates.gap(w)) < 1e-3
        return self.climb(np.where(on_edge, self.coordinates.inward(w, 0.3), w), tolerance)

    def local(self, z: Array) -> Optimum:
        """The maximum nearest to z."""
        return self.settle(self.from_z(z))

    def wide(self, first: Array, others: list[Array]) -> Optimum:
        """The best maximum from these starts, and from any better place that shows up."""
        small = self.starts.problem.small
        best = self.from_z(first, ROUGH if small else None)
        for z in others:
            best = self._better(best, z)
        for _ in range(3):
            before = best
            for z in self._escapes(best):
                best = self._better(best, z)
            if best.value < before.value + 1e-3:
                break
        return self.settle(self.climb(best.w, H=best.H) if small or best is not before else best)

    def _better(self, best: Climb, z: Array) -> Climb:
        try:
            other = self.from_z(z, ROUGH)
        except NumericalError:
            return best
        if abs(other.value - best.value) > 0.01:
            points = [self.coordinates.to_z(top.w) for top in (best, other)]
            if (winner := referee(self.function, points)) is not None:
                return (best, other)[winner]
        return other if other.value > best.value else best

    def _escapes(self, top: Climb) -> Iterator[Array]:
        """Places worth a new climb: other peaks along a range, and ways off a boundary."""
        starts, coordinates, scales = self.starts, self.coordinates, self.starts.scales
        z, small = coordinates.to_z(top.w), starts.problem.small
        at_edge = np.abs(coordinates.gap(top.w)) < 0.05
        inside = coordinates.to_z(coordinates.inward(top.w, 0.25))
        sizes = scales.log_sizes(z)
        for i in scales.ranges:
            size = scales.sizes[i]
            low, high = np.log(starts.spans[i])
            vanished = any(
                scales.sizes[o].effect == size.effect and scales.sizes[o].role.name != "nugget"
                for o in coordinates.owner[at_edge[: coordinates.count] & (coordinates.owner >= 0)]
            )
            rugged = scales.rugged(i)
            if not (small or rugged or vanished or not low < sizes[i] < high + 1):
                continue
            grid = starts.grid(i, 1.1 if rugged else 1.6 if small else 2.5)
            # A field with no variance has no range, so the scan gives it a little.
            base = inside if vanished else z
            try:
                points = [starts.moved(base, {i: r}, self.free) for r in grid]
            except NumericalError:
                continue
            values = np.array([rough_value(self.function, p) for p in points])
            padded = np.pad(values, 1, constant_values=-np.inf)
            peaks = (values > padded[:-2]) & (values >= padded[2:]) & (values > top.value - 3)
            if not vanished:
                peaks &= (np.abs(grid - sizes[i]) > grid[1] - grid[0]) | (values > top.value)
            for k in sorted(np.flatnonzero(peaks), key=lambda k: -values[k])[: 4 if rugged else 2]:
                yield points[k]
        if at_edge.any() and small and coordinates.count > 1:
            # With a scale at zero, the variables that it multiplies may have gone anywhere.
            restart = np.where(self.starts.problem.predictor.mean | ~self.free, z, starts.reference)
            w = coordinates.to_w(restart)
            yield coordinates.to_z(np.where(at_edge & coordinates.edged, 1.5 * w, w))

    def settle(self, top: Climb) -> Optimum:
        """Put a coordinate on its boundary where that costs nothing."""
        gap = self.coordinates.gap(top.w)
        boundary = np.zeros(len(gap), bool)
        for k in np.flatnonzero(np.abs(gap) < 0.05):
            w = top.w.copy()
            w[k] -= gap[k]
            try:
                value = self.function.value(self.coordinates.to_z(w))
            except NumericalError:  # as for a CAR at alpha = 1, which only the limit reaches
                boundary[k] = abs(gap[k]) < 1e-3
                continue
            if value >= top.value - 1e-6:
                top, boundary[k] = replace(top, w=w, value=value), True
        if boundary.any() and (top.failure or np.abs(top.gradient[boundary]).max() > 0.01):
            top = self._along(top, boundary)
        return Optimum(self.coordinates, top, boundary)

    def _along(self, top: Climb, boundary: Array) -> Climb:
        """Finish a climb that a kink on the boundary has stalled. ELA's fixed draws leave one."""
        near, nearer = (self.smooth(top.w + h * boundary)[0] for h in (2e-4, 0))
        if nearer > near + 0.5:
            return replace(top, failure=UNBOUNDED)

        def smooth(v: Array) -> tuple[float, Array]:
            w[~boundary] = v
            value, gradient = self.smooth(w)
            return value, gradient[~boundary]

        w = top.w.copy()
        rest = climb(smooth, w[~boundary], self.coordinates.is_single[~boundary], self.tolerance)
        w[~boundary] = rest.w
        return replace(top, w=w, value=rest.value, failure=rest.failure)


def rough_value(function: Function, z: Array) -> float:
    try:
        return function.value(z, SCREENING)
    except NumericalError:
        return -np.inf


def screen(starts: Starts, function: Function) -> tuple[Array, list[Array]]:
    """The most promising start, and others that are worth a climb if climbs are cheap."""
    if not starts.spans:
        return starts.reference, []
    count = max(len(starts.grid(i, 2.5)) for i in starts.spans)
    points: dict[int, Array] = {}
    values: dict[int, float] = {}

    def value(k: int) -> float:
        if k not in values:
            points[k] = starts.at(k / (count - 1))
            values[k] = rough_value(function, points[k])
        return values[k]

    if not starts.problem.small:  # walk uphill from the middle
        k = count // 2
        for direction in (-1, 1):
            while 0 <= k + direction < count and value(k + direction) > value(k):
                k += direction
        return points[k], []
    k = max(range(count), key=value)
    others = {min(1, count - 1), max(count - 2, 0)} - {k}
    return points[k], [*(points[j] for j in sorted(others)), *starts.lopsided()]
