"""Starts from the data: a GLM's coefficients, moments for the scales, distances for ranges."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.glm import GLM
from pymc_laplace.fitting.problem import Problem
from pymc_laplace.fitting.scales import Size
from pymc_laplace.fitting.slopes import whitened


class Starts:
    def __init__(self, problem: Problem, z: Array | None = None) -> None:
        """`z`, if given, is a good start already, such as the estimate from similar data."""
        self.problem, self.scales, graph = problem, problem.scales, problem.graph
        self.everything = np.ones(graph.size, bool)
        # The units of the search come from here, so what may sit on a bound starts afresh.
        afresh = problem.predictor.linear | problem.bounds.any | self.scales.stopped
        afresh |= (graph.sides == 1) & ~self.scales.moved & ~problem.predictor.mean
        self.glm = GLM(problem, graph.initial if z is None else np.where(afresh, graph.initial, z))
        self.spans = {i: self._span(self.scales.sizes[i]) for i in self.scales.ranges}
        self.log_targets = np.log([self._target(i) for i in range(len(self.scales.sizes))])

    def _span(self, size: Size) -> tuple[float, float]:
        """From the distance between close neighbours to the width of the map."""
        sites = self.scales.structure(size).sites  # type: ignore[attr-defined]
        several = sum(s.role is size.role for s in self.scales.sizes) > 1
        columns = list(size.role.columns)
        points = np.unique(sites[:, columns], axis=0)
        extents = np.ptp(points, axis=0)
        if not extents.any():
            return 1.0, 1.0
        if several:  # each column has its own unit
            points = points / np.where(extents > 0, extents, 1)
        sample = points[:: max(len(points) // 40, 1)]
        squares = sum((sample[:, [c]] - points[:, c]) ** 2 for c in range(len(columns)))
        width = float(np.linalg.norm(np.ptp(points, axis=0)))
        nearest = np.sqrt(np.where(squares > (1e-6 * width) ** 2, squares, np.inf).min(axis=1))
        unit = (extents[size.entry] or 1.0) if several else 1.0
        return unit * min(float(np.quantile(nearest, 0.2)), width / 4), unit * width

    def _target(self, i: int) -> float:
        size = self.scales.sizes[i]
        if size.is_range:
            return float(np.sqrt(np.prod(self.spans[i])))
        spec = self.problem.marginals[size.term].spec
        share = self.glm.variances[size.term] / (len(spec.effects) + bool(spec.family.dispersion))
        if size.effect is None and size.role.kind == "shape":
            return spec.family.initial_dispersion(share) ** -0.5
        small = size.role.name in ("nugget", "white noise")
        return float(np.sqrt(share)) * (0.4 if small else 1) / self.scales.design_scale(size)

    @cached_property
    def reference(self) -> Array:
        """A start in the middle, whose sizes set the units of the search."""
        return self.at(0.5)

    @cached_property
    def first_order(self) -> Problem:
        return self.problem.with_method(Laplace())

    def strays(self, z: Array) -> bool:
        """Whether a range lies so far outside its span that the likelihood may be flat in it."""
        logs = self.scales.log_sizes(z)
        return any(not np.log(a / 3) < logs[i] < np.log(10 * b) for i, (a, b) in self.spans.items())

    def grid(self, i: int, ratio: float) -> Array:
        """Log-ranges across the span, spaced by about this ratio."""
        low, high = np.log(self.spans[i])
        return np.linspace(low, high, max(int(np.ceil((high - low) / np.log(ratio))) + 1, 2))

    def at(self, position: float) -> Array:
        """A start with its ranges this far along their spans. Ranges of a sum are kept apart."""
        targets, roles = self.log_targets.copy(), [self.scales.sizes[i].role for i in self.spans]
        for i, span in self.spans.items():
            size = self.scales.sizes[i]
            twins = [r for r in _unique(roles) if r == size.role]
            order = [r is size.role for r in twins].index(True) - (len(twins) - 1) / 2
            targets[i] = np.interp(position, [0, 1], np.log(span)) + 1.5 * order
        return whitened(self.scales, self.scales.solve(self.glm.z, targets, self.everything))

    def lopsided(self) -> Iterator[Array]:
        """A field in bands along one axis, or so short that it stands in for the dispersion."""
        sizes = self.scales.sizes
        shapes = [j for j, size in enumerate(sizes) if size.role.kind == "shape"]
        for i, (low, high) in self.spans.items():
            if sum(size.role is sizes[i].role for size in sizes) > 1:
                yield self.moved(self.at(0.2), {i: np.log(5 * high)}, self.everything)
            elif shapes:
                changes = {j: self.log_targets[j] - 2 for j in shapes} | {i: np.log(low / 2)}
                yield self.moved(self.reference, changes, self.everything)

    def moved(self, z: Array, changes: dict[int, float], free: Array) -> Array:
        """z with some log-sizes changed, and the others kept."""
        targets = self.scales.log_sizes(z)
        targets[list(changes)] = list(changes.values())
        if not np.isfinite(targets).all():
            raise NumericalError("a scale is zero")
        return self.scales.solve(z, targets, free)


def _unique(items: list) -> list:  # type: ignore[type-arg]
    return list({id(item): item for item in items}.values())
