"""Integrals of each cell's likelihood times a Gaussian cavity: the tilted density.

The rule is the trapezoid rule in t, at g = turn + WIDTH sinh(t), between limits of each cell's own.
Close limits make the nodes even, which suits a narrow likelihood. Wide ones crowd them where the
likelihood turns, which suits a step in a wide cavity. The likelihood at the nodes does not depend
on the cavity, so one table of it serves many sweeps.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.types import Array

WIDTH = 4.0  # in the predictor: a link bends within about this of its turn
MOST_NODES = 2000
CACHED = 40_000  # nodes times cells at once
MARGIN = 5.0  # the limits lie this far below the log-weight that counts, so that they last


@dataclass(frozen=True)
class Cavity:
    """exp(-slope d - precision d^2 / 2), at d from g. A precision of zero is a flat one."""

    g: Array
    slope: Array
    precision: Array


@dataclass(frozen=True)
class Window:
    low: Array
    high: Array
    nodes: int

    @classmethod
    def around(cls, g: Array, sd: Array, error: float) -> Window:
        """With room for some skewness."""
        reach = 1.2 * math.sqrt(2 * _depth(error)) * sd
        return cls(g - reach, g + reach, math.ceil(1.2 * _fewest(error)))


def _depth(error: float) -> float:
    """The fall of the log-weights at the limits. A weight there counts 100 times in the moments."""
    return math.log(100 / error) + MARGIN


def _fewest(error: float) -> int:
    """The nodes that a Gaussian needs."""
    return math.ceil(0.75 * _depth(error)) + 2


class Grid:
    """Tables have a row for each node and a column for each cell. Node k is at origin + d[k]."""

    def __init__(self, likelihood: Likelihood, window: Window) -> None:
        self.likelihood, layout, turn = likelihood, likelihood.layout, likelihood.turn
        width = WIDTH * likelihood.unit
        low, high = (np.arcsinh((end - turn) / width) for end in (window.low, window.high))
        middle, half = (low + high) / 2, (high - low) / 2
        self.origin, t = turn + width * np.sinh(middle), np.linspace(-1, 1, window.nodes)[:, None]
        up, down = width / 2 * np.exp(middle), width / 2 * np.exp(-middle)
        self.d, self.table = np.empty((2, window.nodes, layout.cells))
        for nodes in self.batches():
            ahead = np.expm1(t[nodes] * half)  # which keeps the digits of a narrow window
            growth = 1 + ahead
            back = down / growth
            self.d[nodes] = d = ahead * (up + back)
            values = np.fmax(layout.pool(likelihood.rows(self.origin + d, 0)[0]), -1e100)
            self.table[nodes] = np.log(up * growth + back) + values * likelihood.informed
        self.log_step = np.log(2 * half / (window.nodes - 1))

    def batches(self) -> Iterator[slice]:
        """A few nodes at a time."""
        width = max(CACHED // self.likelihood.layout.rows, 1)
        return (slice(k, k + width) for k in range(0, len(self.d), width))


class Tilted:
    """The integral's logarithm, the mean less the cavity's g, the variance, and their `error`."""

    def __init__(self, grid: Grid, cavity: Cavity) -> None:
        self.grid, self.cavity, (nodes, cells) = grid, cavity, grid.d.shape
        self.offset = offset = cavity.g - grid.origin
        self._linear, self._square = cavity.precision * offset - cavity.slope, cavity.precision / -2
        signs = np.ones((2, nodes))
        signs[1, ::2] = -1
        sums, width = np.empty((8, cells)), max(CACHED // nodes, 1)
        for batch in (slice(k, k + width) for k in range(0, cells, width)):
            w, d = self._exponent(slice(None), batch), grid.d[:, batch]
            sums[0, batch] = top = w.max(axis=0)
            w -= top
            np.exp(np.maximum(w, -100, out=w), out=w)  # underflow is slow
            sums[1, batch], sums[2:4, batch] = np.maximum(w[0], w[-1]), signs @ w
            w *= d
            sums[4:6, batch] = signs @ w
            sums[6, batch] = np.einsum("ij,ij->j", w, d)
        top, ends, total, odd, first, odd_first, second, _ = sums
        self._top, self._log_total, centre = top, top + np.log(total), first / total
        self.mean, self.variance = centre - offset, second / total - centre**2
        at_origin = offset * (cavity.slope + self._square * offset)
        self.log_integral = self._log_total + grid.log_step + at_origin
        # Every other node alone errs by this, and halving a step at least squares the error.
        turning = (odd_first - centre * odd) ** 2 / np.maximum(self.variance, 1e-300)
        self._roughness = float(((odd**2 + turning / 16) / total**2).max()) / 10
        self.error = max(self._roughness, 100 * float((ends / total).max()))

    def _exponent(self, nodes: slice, cells: slice = slice(None)) -> Array:
        d = self.grid.d[nodes, cells]
        out = d * self._square[cells]
        out += self._linear[cells]
        out *= d
        out += self.grid.table[nodes, cells]
        return out

    def log_weights(self, nodes: slice) -> Array:
        """Over all the nodes, the weights add up to one."""
        return self._exponent(nodes) - self._log_total

    def weighted(self) -> Iterator[tuple[slice, Array, Array]]:
        """Some nodes, their weights, and their distances from the mean in standard deviations."""
        centre, sd = self.mean + self.offset, np.sqrt(self.variance)
        for nodes in self.grid.batches():
            weights = np.exp(np.maximum(self.log_weights(nodes), -100))
            yield nodes, weights, (self.grid.d[nodes] - centre) / sd

    @cached_property
    def moments(self) -> Array:
        """The standardised ones of the orders 3 to 6."""
        moments = np.zeros((4, len(self.mean)))
        for _, w, u in self.weighted():
            w *= u * u
            for total in moments:
                w *= u
                total += w.sum(axis=0)
        return moments

    def window(self, error: float) -> Window:
        """Limits and nodes that come closer to this error, or that reach it more cheaply."""
        d, depth, cell = self.grid.d, _depth(error), np.arange(len(self.mean))
        height = self._exponent(slice(None)) - self._top + depth
        width, ends = d[-1] - d[0], []
        for h, x, side in ((height, d, -1), (height[::-1], d[::-1], 1)):
            # A concave logarithm stays below its last chord.
            fall = (h[1] - h[0]) / np.abs(x[1] - x[0])
            further = np.where(h[0] < 2 * width * fall, h[0] / fall, 2 * width)
            first = (h > 0).argmax(axis=0)
            ends.append(np.where(first > 0, x[first - 1, cell], x[0] + side * further))
        low, high = ends
        if not np.isfinite(high - low).all():
            raise NumericalError("the log-density of the responses overflows")
        nodes = len(d)
        # While the limits move, they and not the nodes explain the roughness.
        if self.error < error or np.abs(np.log((high - low) / width)).max() < 0.3:
            wanted = math.log(error / 30) / math.log(min(max(self._roughness, 1e-30), 0.1))
            nodes = max(math.ceil(nodes * min(max(wanted, 0.8), 2)), _fewest(error))
        if nodes > MOST_NODES:
            raise NumericalError("the likelihood of a site is too rough to integrate")
        return Window(self.grid.origin + low, self.grid.origin + high, nodes)
