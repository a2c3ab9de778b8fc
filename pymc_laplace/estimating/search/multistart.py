"""The search for the maximum: screened starts, runs of BFGS, and escapes from false optima."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pymc.distributions.transforms import CholeskyCovPacked

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.problem import Function, Problem
from pymc_laplace.estimating.search.bfgs import STUCK, Ascent, bfgs
from pymc_laplace.estimating.search.coordinates import Coordinates, whitened_basis
from pymc_laplace.estimating.search.faint_noise import faint_noise
from pymc_laplace.estimating.search.false_maxima import referee
from pymc_laplace.estimating.search.turning import REVISITED, Turning
from pymc_laplace.estimating.starts.slopes import structured_entries
from pymc_laplace.estimating.starts.windows import Windowed, find_windows
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.model.scales import Scales

SO_FAR, FAINT = "the estimate so far", "the estimate so far, in finer units"
ENDS = "a short range", "a long range"  # starts that get a run only after a doubtful one
UNBOUNDED = "the likelihood grows without limit towards a boundary"

# Further runs for loadings of low rank. Where the first misses the best maximum, about half of the
# others find it.
FEWEST_AXES, AXES_EACH, MOST_AXES = 3, 5, 20
STRONG = 3.0  # the logit of a correlation of 0.9 between -1 and 1
WEAK = 5.0  # standard errors of an sd, within which zero may hold another maximum
# Further runs for slopes in windows. A log-sd rises by LARGE or STEEP, or falls by SMALL.
LARGE, STEEP, SMALL, MOST_ALONE = 2.0, 6.0, 4.0, 3
TILTS = 1.5, 0.5, 6.0  # entries below a root's diagonal, in their units

Start = tuple[str, Array]  # where it comes from, and z


@dataclass(frozen=True)
class Attempt:
    """One run of BFGS, with the values that it started from on their natural scale."""

    origin: str
    start: Array
    top: Ascent


@dataclass(frozen=True)
class Optimum:
    coordinates: Coordinates
    top: Ascent
    boundary: Array  # of each coordinate

    @property
    def z(self) -> Array:
        return self.coordinates.to_z(self.top.w)

    @property
    def on_boundary(self) -> Array:
        """The same marks for the entries of z."""
        single = self.coordinates.single
        return np.isin(np.arange(len(self.z)), single[self.boundary[: len(single)]])

    @property
    def near_boundary(self) -> Array:
        """The coordinates that ended close to a boundary, but not on it."""
        return (np.abs(self.coordinates.gap(self.top.w)) < tuning.INSIDE) & ~self.boundary

    def but(self, **changes: Any) -> Optimum:
        return replace(self, top=replace(self.top, **changes))


class Search:
    """Maximises `function` over the `free` entries of z, with the others as in `origin`.

    Each run is added to `log`. A `constrained` function may depend on coefficients that the data
    leave open, and only the height of its maximum counts.
    """

    def __init__(
        self,
        problem: Problem,
        function: Function,
        origin: Array,
        free: Array,
        log: list[Attempt],
        constrained: bool = False,
        reml: bool = False,
    ) -> None:
        self.problem, self.function, self.free, self.log = problem, function, free, log
        self.constrained, self.reml = constrained, reml
        self.ends: list[Ascent] = []
        self.tolerance = tuning.TOLERANCE_SMALL if problem.small else tuning.TOLERANCE_LARGE
        coefficients = free & problem.predictor.mean
        basis = whitened_basis(problem, origin, coefficients, free)
        if constrained:
            self.tolerance = max(self.tolerance, tuning.TOLERANCE_VALUE)
            if problem.graph.extra is None:
                basis = np.hstack([basis, problem.glm.directions(coefficients).open])
        self.coordinates = Coordinates(problem, origin, free, basis, reml)
        self.turning = Turning(problem.starts.axes, self.coordinates, free)

    def smooth(self, w: Array) -> tuple[float, Array]:
        return self.coordinates.pulled(self.function)(w)

    def run(self, origin: str, w: Array, tolerance: float | None = None, **options: Any) -> Ascent:
        capped, start = self.coordinates.is_single, self.coordinates.to_z(w)
        climb = self.turning.bfgs if self.turning.columns else bfgs
        top = climb(self.smooth, w, capped, tolerance or self.tolerance, **options)
        self.ends.append(top)
        self.log.append(Attempt(origin, self.problem.graph.natural_flat(start), top))
        return top

    def _from(self, start: Start, tolerance: float | None = None) -> Ascent:
        """A start on a boundary is a stationary point, so it is moved inside first."""
        w = self.coordinates.to_w(start[1])
        on_edge = np.abs(self.coordinates.gap(w)) < tuning.ON_EDGE
        w = np.where(on_edge, self.coordinates.inward(w, tuning.INSIDE), w)
        return self.run(start[0], w, tolerance)

    def local(self, z: Array, origin: str = SO_FAR) -> Optimum:
        """The maximum nearest to z."""
        top = self._from((origin, z))
        if finer := self._finer(top):
            return finer.local(finer.coordinates.origin, FAINT)
        return self.settle(top)

    def wide(self, first: Start, *others: Start) -> Optimum:
        """The best maximum from these starts, and from any better place that shows up."""
        small = self.problem.small
        best = opening = self._from(first, tuning.TOLERANCE_ROUGH if small else None)
        if best.failure == STUCK and self.problem.is_coupled:
            return self.settle(best)  # the first order jumps between modes, and so would other runs
        doubtful = self._is_doubtful(best)
        for start in others:
            best = self._better(best, start) if doubtful or start[0] not in ENDS else best
        for windowed in find_windows(self.problem.scales, self.problem.glm):
            for start in self._other_slopes(windowed, self.coordinates.to_z(best.w)):
                best = self._better(best, start)
        if self.turning.columns:
            best = self._among_axes(best, first[1])
        for _ in range(tuning.ESCAPES):
            before = best
            for start in self._escapes(best):
                best = self._better(best, start)
            if best.value < before.value + tuning.HIGHER:
                break
        if small or best is not opening:
            best = self.run("the best run", best.w, H=best.H)
        if finer := self._finer(best):
            return finer.wide((FAINT, finer.coordinates.origin))
        return self.settle(best)

    def _finer(self, top: Ascent) -> Search | None:
        """The same search in finer units, if the noise has turned out too faint for these."""
        problem, z = self.problem, self.coordinates.to_z(top.w)
        if np.all(faint_noise(problem, z) > self.coordinates.finest / 3):
            return None
        return Search(problem, self.function, z, self.free, self.log, self.constrained, self.reml)

    def _other_slopes(self, windowed: Windowed, z: Array) -> Iterator[Start]:
        """Large variances and, if runs are cheap, covariances of nearly rank one."""
        problem, coordinates, starts = self.problem, self.coordinates, self.problem.starts
        entries = windowed.entries & self.free
        if not entries.any():
            return
        yield "large variances", np.where(entries, starts.at(0.5, LARGE * windowed.sizes), z)
        if not problem.small:
            return
        noise = np.array([size.effect is None for size in problem.scales.sizes])
        yield "steep slopes", starts.at(0.5, STEEP * windowed.sizes - LARGE * noise)
        usual = np.where(entries, starts.reference, z)
        rise = np.zeros(len(z))  # in z, for a rise of one in the log of each scale
        rise[coordinates.single[coordinates.scale]] = 1 / coordinates.power[coordinates.scale]
        rise *= entries
        diagonal = np.flatnonzero(rise)
        for j in diagonal[:MOST_ALONE]:
            yield "one coefficient alone", usual - SMALL * rise * (np.arange(len(z)) != j)
        tilt = entries * (starts.linear * starts.units + problem.scales.bounded)
        rise[diagonal[:1]] = 0
        for size in TILTS if tilt.any() else ():
            for sign in 1, -1:
                yield "another correlation", usual + sign * size * tilt - LARGE * rise
            if np.ptp([top.value for top in self.ends]) < tuning.DISTINCT:
                break  # every run has found the same maximum

    def _among_axes(self, best: Ascent, z: Array) -> Ascent:
        """For loadings of low rank: a few more runs, and more for each further maximum."""
        rng, maxima = np.random.default_rng(0), [best]
        # Each coordinate's own curvature spares the probes, and pulls no run towards this maximum.
        H = np.diag(
            1 / np.linalg.pinv(best.H, hermitian=True).diagonal().clip(tuning.LEAST_CURVATURE)
        )
        for count in range(MOST_AXES):
            if count >= FEWEST_AXES + AXES_EACH * (len(maxima) - 1):
                break
            for axes in self.problem.starts.axes:
                z = axes.other(z, rng, anywhere=count % 3 == 2)
            try:
                w = self.coordinates.to_w(z)
                top = self.run("other axes", w, tuning.TOLERANCE_ROUGH, H=H, known=maxima)
            except NumericalError:
                continue
            if top.failure != REVISITED:
                maxima += [top] * all(abs(top.value - m.value) > tuning.DISTINCT for m in maxima)
                best = self._higher(best, top)
        return best

    def _is_doubtful(self, top: Ascent) -> bool:
        """Unless this is a sharp maximum of one field, well inside its range and its boundaries."""
        scales, coordinates = self.problem.scales, self.coordinates
        if top.failure or len(scales.spans) != 1 or _is_clustered(scales):
            return True
        ((i, (low, high)),) = scales.spans.items()
        inside = np.log(low) < scales.log_sizes(coordinates.to_z(top.w))[i] < np.log(high)
        se = np.sqrt(top.H.diagonal()[: coordinates.count])
        clear = np.abs(coordinates.gap(top.w)[: coordinates.count]) > tuning.CLEAR * se
        return not (inside and clear.all() and se.max() < tuning.SHARP)

    def runners_up(self, best: Optimum) -> Iterator[Array]:
        """Other maxima of this search that are nearly as high, which another method may prefer."""
        sizes, seen = self.problem.scales.log_sizes, [(best.top.value, best.z)]
        for top in sorted(self.ends, key=lambda top: -top.value):
            if top.value < best.top.value - tuning.RUNNER_UP or len(seen) > tuning.PEAKS:
                break
            z = self.coordinates.to_z(top.w)
            if all(
                value - top.value > tuning.HIGHER
                and np.abs(sizes(z) - sizes(other)).max(initial=0) > 0.5
                for value, other in seen
            ):
                seen.append((top.value, z))
                yield z

    def _better(self, best: Ascent, start: Start) -> Ascent:
        try:
            other = self._from(start, tuning.TOLERANCE_ROUGH)
        except NumericalError:
            return best
        return self._higher(best, other)

    def _higher(self, best: Ascent, other: Ascent) -> Ascent:
        if abs(other.value - best.value) > tuning.DISTINCT:
            points = [self.coordinates.to_z(top.w) for top in (best, other)]
            if (winner := referee(self.function, points)) is not None:
                return (best, other)[winner]
        return other if other.value > best.value else best

    def _escapes(self, top: Ascent) -> Iterator[Start]:
        """Places worth a new run: other peaks along a range, and ways off a boundary."""
        problem, coordinates, scales = self.problem, self.coordinates, self.problem.scales
        z, small = coordinates.to_z(top.w), problem.small
        at_edge = np.abs(coordinates.gap(top.w)) < tuning.NEAR_EDGE
        inside = coordinates.to_z(coordinates.inward(top.w, tuning.INSIDE))
        sizes = scales.log_sizes(z)
        for i, span in scales.spans.items():
            size, (low, high) = scales.sizes[i], np.log(span)
            vanished = any(
                scales.sizes[o].effect == size.effect and not scales.sizes[o].role.nugget
                for o in coordinates.owner[at_edge[: coordinates.count] & (coordinates.owner >= 0)]
            )
            if size.role.multimodal:
                grid, most = scales.grid(i, tuning.GRID_MULTIMODAL), tuning.PEAKS_MULTIMODAL
            elif small or vanished or not low < sizes[i] < high + 1:
                grid = scales.grid(i, tuning.GRID_SMALL if small else tuning.GRID_COARSE)
                most = tuning.PEAKS
            else:
                continue
            try:  # a field with no variance has no range, so the scan gives it a little
                points = [
                    problem.starts.moved(inside if vanished else z, {i: r}, self.free) for r in grid
                ]
            except NumericalError:
                continue
            values = np.array([rough_value(self.function, p) for p in points])
            padded = np.pad(values, 1, constant_values=-np.inf)
            peaks = (values > padded[:-2]) & (values >= padded[2:])
            peaks &= values > top.value - tuning.PEAK_DEPTH
            if not vanished:
                peaks &= (np.abs(grid - sizes[i]) > grid[1] - grid[0]) | (values > top.value)
            for k in sorted(np.flatnonzero(peaks), key=lambda k: -values[k])[:most]:
                yield "a peak along a range", points[k]
        vanished_entries = coordinates.single[at_edge[: coordinates.count]]
        for signs in _mirrored_columns(problem.graph, vanished_entries):
            yield "a mirrored correlation", np.where(self.free, signs * z, z)
        for stretch in problem.starts.stretches:
            if stretch.entries[vanished_entries].any():
                for turned in stretch.turned(z, problem.starts.reference):
                    yield "an angle past its bound", np.where(self.free, turned, z)
        if at_edge.any():
            yield from self._other_correlations(z, vanished_entries)
        elif small:
            yield from self._without_weakest(top)
        if at_edge.any() and small and coordinates.count > 1:
            # With a scale at zero, the variables that it multiplies may have gone anywhere. BYM2
            # beside normal noise can hide its highest peak that way.
            restart = np.where(problem.predictor.mean | ~self.free, z, problem.starts.reference)
            w = coordinates.to_w(restart)
            yield (
                "off a boundary",
                coordinates.to_z(np.where(at_edge & coordinates.edged, 1.5 * w, w)),
            )

    def _other_correlations(self, z: Array, vanished: Array) -> Iterator[Start]:
        """An sd at zero hides its correlations, and with others it may leave that boundary."""
        problem = self.problem
        for entries in structured_entries(problem.scales):
            correlations = np.flatnonzero(entries & self.free & problem.scales.bounded)
            if len(correlations) and entries[vanished].any():
                for logit in (STRONG, -STRONG):
                    start = np.where(entries & self.free, problem.starts.reference, z)
                    start[correlations[0]] = logit
                    yield "a strong correlation", start

    def _without_weakest(self, top: Ascent) -> Iterator[Start]:
        """A level whose sd is zero no longer holds back the correlations of the others."""
        coordinates, scales = self.coordinates, self.problem.scales
        clear = np.abs(coordinates.gap(top.w)) / np.sqrt(top.H.diagonal())
        for entries in structured_entries(scales):
            own = entries[coordinates.single]
            sds = np.flatnonzero(own & coordinates.scale)
            if len(sds) > 2 and coordinates.share[own].any() and clear[sds].min() < WEAK:
                w = top.w.copy()
                w[sds[clear[sds].argmin()]] = tuning.ON_EDGE
                yield "without the weakest level", coordinates.to_z(w)

    def settle(self, top: Ascent) -> Optimum:
        """Put a coordinate on its boundary where that costs nothing."""
        gap = self.coordinates.gap(top.w)
        boundary = np.zeros(len(gap), bool)
        for k in np.flatnonzero(np.abs(gap) < tuning.NEAR_EDGE):
            w = top.w.copy()
            w[k] -= gap[k]
            try:
                value = self.function.value(self.coordinates.to_z(w))
            except NumericalError:  # as for a CAR at alpha = 1, which only the limit reaches
                boundary[k] = abs(gap[k]) < tuning.ON_EDGE
                continue
            if value >= top.value - self.coordinates.free_fall[k]:
                top, boundary[k] = replace(top, w=w, value=value), True
        if boundary.any():
            top = self._along(top, boundary)
        return Optimum(self.coordinates, top, boundary)

    def without_noise(self, z: Array, noiseless: Function) -> Optimum | None:
        """The maximum on the boundaries from which only Monte Carlo noise has drawn z, if any.

        The likelihood is even in a scale around zero. Fixed draws add a term that is linear in it,
        which leaves a maximum just inside, with a curvature that means nothing.
        """
        coordinates, function = self.coordinates, self.function
        w = coordinates.to_w(z)
        gap, boundary = coordinates.gap(w), np.zeros(len(w), bool)
        least = function.value(z) - max(tuning.NOISE, *function.error_estimates)
        for k in np.flatnonzero(np.abs(gap) < tuning.INSIDE):
            edge = w.copy()
            edge[k] -= gap[k]
            here, there = coordinates.to_z(w), coordinates.to_z(edge)
            with suppress(NumericalError):
                rises = noiseless.value(there) > noiseless.value(here) - tuning.FREE_FALL
                if rises and function.value(there) > least:
                    w, boundary[k] = edge, True
        if not boundary.any():
            return None
        rest = self.run("along a boundary", w, free=~boundary)
        gradient, H = np.zeros(len(w)), np.eye(len(w))
        gradient[~boundary], H[np.ix_(~boundary, ~boundary)] = rest.gradient, rest.H
        return Optimum(coordinates, replace(rest, gradient=gradient, H=H), boundary)

    def _along(self, top: Ascent, boundary: Array) -> Ascent:
        """Finish a run that a kink on the boundary has stalled. ELA's fixed draws leave one."""
        near = rough_value(self.function, self.coordinates.to_z(top.w + tuning.POLE_GAP * boundary))
        if top.value > near + tuning.POLE_RISE > -np.inf:
            return replace(top, failure=UNBOUNDED)
        if not top.failure and np.abs(top.gradient[boundary]).max() < tuning.KINK:
            return top
        rest = self.run("along a boundary", top.w, free=~boundary)
        return replace(top, w=rest.w, value=rest.value, failure=rest.failure)


def _mirrored_columns(graph: ModelGraph, vanished: Array) -> Iterator[Array]:
    """Signs for z that turn a column of a Cholesky factor whose diagonal entry has vanished.

    That leaves the covariance as it is. But the likelihood rises from the boundary with one sign,
    if it falls with the other.
    """
    for u in (u for u in graph.unknowns if isinstance(u.transform, CholeskyCovPacked)):
        entries = np.arange(graph.size)[u.span].reshape(-1, u.shape[-1])
        row, column = np.tril_indices(int(np.sqrt(2 * u.shape[-1])))
        for factor in entries:
            for j in row[(row == column) & np.isin(factor, vanished) & (row < row[-1])]:
                yield np.where(np.isin(range(graph.size), factor[(column == j) & (row > j)]), -1, 1)


def settled(function: Function, z: Array, maximise: Callable[[Array], Optimum]) -> Optimum:
    """`maximise` from z, and again while the function's nodes move with the maximum."""
    if not function.centre(z):
        return maximise(z)
    for _ in range(tuning.MAX_ROUNDS):
        before, optimum = function.value(z), maximise(z)
        function.centre(z := optimum.z)
        if optimum.top.value - before < tuning.TOLERANCE_VALUE:
            return optimum.but(value=function.value(z))
    return optimum.but(failure="the nodes for the coefficients did not settle")


def rough_value(function: Function, z: Array) -> float:
    try:
        return function.value(z, tuning.SCREENING)
    except NumericalError:
        return -np.inf


def screen(problem: Problem, function: Function) -> list[Start]:
    """The most promising start, and others that are worth a run if runs are cheap.

    From the wrong sign, a loading runs off to infinity as its effect vanishes. So each is tried.
    """
    starts = _screen_ranges(problem, function)
    if not len(flips := problem.starts.links.flips()):
        return starts
    best = rough_value(function, starts[0][1])
    for flip in flips:
        if (value := rough_value(function, flip * starts[0][1])) > best:
            best, starts = value, [(origin, flip * z) for origin, z in starts]
    others = flips[: tuning.PEAKS * problem.small]
    return [*starts, *(("a loading of the other sign", flip * starts[0][1]) for flip in others)]


def _is_clustered(scales: Scales) -> bool:
    """Clusters of sites often give one peak for a range within them, and another between them."""
    return any(scales.structure(scales.sizes[i]).prior.base.clustered for i in scales.spans)


def _screen_ranges(problem: Problem, function: Function) -> list[Start]:
    starts, scales = problem.starts, problem.scales
    if not scales.spans:
        return [("the data", starts.reference), *(starts.lopsided() if problem.small else ())]
    count = max(len(scales.grid(i, tuning.GRID_COARSE)) for i in scales.spans)
    points: dict[int, Array] = {}
    values: dict[int, float] = {}

    def value(k: int) -> float:
        if k not in values:
            points[k] = starts.at(k / (count - 1))
            values[k] = rough_value(function, points[k])
        return values[k]

    if not (problem.small or _is_clustered(scales)):  # walk uphill from the middle
        k = count // 2
        for direction in (-1, 1):
            while 0 <= k + direction < count and value(k + direction) > value(k):
                k += direction
        return [("the data", points[k])]
    k = max(range(count), key=value)
    ends = dict(zip((min(1, count - 1), max(count - 2, 0)), ENDS, strict=True))
    others = [(ends[j], points[j]) for j in sorted(ends) if j != k]
    return [("the data", points[k]), *others, *(starts.lopsided() if problem.small else ())]
