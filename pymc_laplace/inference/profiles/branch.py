"""One side of a profile: outwards from the estimate until the deviance passes a cut-off."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.inference.profiles.paths import Path, Point
from pymc_laplace.inference.profiles.surface import Peak

BETTER = 1e-3  # a gain in log-likelihood that is not the optimiser's error
CLOSE = 1e-3  # to a cut-off, in standard errors
FAR, REACH = 5.0, 25.0  # distances from home: where a plateau is believed, and where t ends


@dataclass
class BetterOptimum(Exception):
    """A constrained maximum lies above the estimate."""

    peak: Peak


class ProfileBranch:
    """`points` run outwards. Heights are roots of the deviance."""

    def __init__(self, path: Path, side: int) -> None:
        estimate = path.solution.estimate
        self.path, self.side, self.top = path, side, estimate.value
        at_bound = abs(path.origin - path.bounds[side > 0]) < 1e-4
        peak = Peak(estimate.z, estimate.value, estimate.error_estimates)
        self.points = [Point(path.origin, peak, at_bound)]

    def height(self, point: Point) -> float:
        return float(np.sqrt(2 * max(self.top - point.peak.loglik, 0)))

    def accuracy_warning(self, point: Point) -> Finding | None:
        """One that the estimate itself does not have."""
        warnings_at = self.path.solution.problem.accuracy_warnings
        if warnings_at(self.points[0].peak.error_estimates):
            return None
        return next(iter(warnings_at(point.peak.error_estimates)), None)

    def _visit(self, t: float, wide: bool = False) -> Point:
        point = self.path.at(t, self.points, wide)
        if point.peak.loglik > self.top + BETTER:
            if self.accuracy_warning(point):
                raise NumericalError("the method's approximation breaks down")
            raise BetterOptimum(point.peak)
        return point

    def _add(self, point: Point) -> Point:
        self.points = sorted([*self.points, point], key=lambda p: self.side * p.t)
        return point

    def _longest(self, t: float) -> float:
        span = self.path.span
        if span is None:
            return max(1.5, abs(t - self.path.home) / 3)
        ahead = span[0] - t if self.side > 0 else t - span[1]
        return max(0.4, ahead / 2) if self.side * (span[self.side > 0] - t) > 0 else 1.5

    def _ended(self) -> bool:
        """At a bound, or so far out on a plateau that the path has no end."""
        last = self.points[-1]
        if last.last or len(self.points) < 2:
            return last.last
        before, distance = self.points[-2], self.side * (last.t - self.path.home)
        flat = abs(last.peak.loglik - before.peak.loglik) < 5e-4 * abs(last.t - before.t)
        return distance > REACH or (distance > FAR and flat)

    def advance(self, height: float, stride: float, wide: bool = False) -> None:
        """Step on, rising by about `stride` a time, to this height or to the path's end."""
        path, failures = self.path, 0
        step = path.step * stride
        while self.height(last := self.points[-1]) < height and not self._ended():
            step = min(step, self._longest(last.t))
            t = float(np.clip(last.t + self.side * step, *path.bounds))
            try:
                new = self._visit(t, wide)
            except NumericalError:
                if t in path.bounds and abs(t - last.t) < 1e-3:  # only the limit reaches it
                    self.points[-1] = Point(last.t, last.peak, True)
                elif (failures := failures + 1) > 12:
                    raise
                step = abs(t - last.t) * (0.9 if t in path.bounds else 0.25)
                continue
            self.points.append(new)
            rise = max(self.height(new) - self.height(last), 1e-9)
            wanted = min(stride, 1.1 * (height - self.height(new)) + 0.1)
            step = abs(t - last.t) * float(np.clip(wanted / rise, 0.1, 3))

    def curve(self, height: float, count: int) -> list[Point]:
        """About `count` points, evenly spaced in height."""
        stride = height / count
        self.advance(height, stride, wide=True)
        for _ in range(2 * count):
            heights = np.minimum([self.height(p) for p in self.points], height + 3 * stride)
            gaps = np.abs(np.diff(heights))
            if not len(gaps) or gaps.max() < 2 * stride:
                break
            a, b = self.points[gaps.argmax() :][:2]
            self._add(self._visit((a.t + b.t) / 2, wide=True))
        below = [k for k, p in enumerate(self.points) if self.height(p) < height]
        return self.points[: below[-1] + 2]

    def end(self, height: float) -> tuple[float, Point]:
        """The outermost value at this height, and the point nearest to it."""
        # Along a range the curve may come down again, so look some way past the cut-off.
        beyond = height if self.path.span is None else np.sqrt(height**2 + 4)
        for _ in range(6):
            try:
                self.advance(beyond, 1.02 * height)
            except NumericalError:
                if self.height(self.points[-1]) < height:
                    raise
            if self.height(last := self.points[-1]) < height:
                return self.path.limit(last, self.side), last
            t, point = self._crossing(height)
            # The other parameters may have a higher peak elsewhere.
            other = self._visit(point.t, wide=True)
            if abs(self.height(other) - height) < 2e-3 or self.height(other) > height > 0:
                if abs(self.height(point) - height) < 2e-3:
                    return self.path.value(t), point
                other = point
            inner = [p for p in self.points if self.side * (p.t - point.t) < 0]
            self.points = [*inner, other] if self.height(other) < height else inner
        raise NumericalError("the profile jumps across the cut-off")

    def _crossing(self, height: float) -> tuple[float, Point]:
        """In the outermost bracket."""
        from scipy.optimize import brentq  # here, so that a fit does not wait for it

        k = max(k for k, p in enumerate(self.points) if self.height(p) < height)
        tried = {p.t: p for p in self.points[k : k + 2]}

        def miss(t: float) -> float:
            if t not in tried:
                tried[t] = self._add(self._visit(t))
            gap = self.height(tried[t]) - height
            return gap if abs(gap) > (CLOSE if len(tried) > 2 else CLOSE / 100) else 0.0

        point = tried[brentq(miss, *sorted(tried), xtol=1e-6 * self.path.step)]
        # The secant through the two closest points saves a last maximisation.
        a, b = sorted(tried.values(), key=lambda p: abs(self.height(p) - height))[:2]
        slope = (b.t - a.t) / (self.height(b) - self.height(a) or np.inf)
        return a.t + slope * (height - self.height(a)), point
