"""A kernel's own metric: for each coordinate, the lag that costs the same loss of correlation."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.kernels.pairs import Cross
from pymc_laplace.core.kernels.stretch import unstretching
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.types import Array, Arrays

SHORTEST, LONGEST = 1e-15, 1e15  # lags, in any unit
STEPS, ROUNDS = 64, 9  # each round narrows the lag down to one of its steps
# Where the parameters set the metric, its ratios go in steps of this factor. A metric that is
# off by less has under three times the least divergence from the exact field, and is kept.
STRETCH = 2.0
FLATTEST = 1e4  # no column shrinks further beside another, so that distinct sites stay distinct


def log_ranges(kernel: Kernel, params: Arrays, columns: int) -> Array:
    """The log of that lag. For one `ls` in each column it is log `ls` plus a constant.

    It is found from the variogram along each axis, so it serves sums, products and any other
    stationary kernel. A column that the kernel ignores has the longest lag.
    """
    axes, each = np.eye(columns), np.arange(columns)

    def variogram(log_lags: Array) -> Array:
        lags = (np.exp(log_lags)[:, :, None] * axes).reshape(-1, columns)
        # The origin comes first: a kernel may centre on it, and must not on the huge lags.
        pairs = Cross(np.zeros((1, columns)), np.vstack([np.zeros(columns), lags]))
        with np.errstate(all="ignore"):
            k = kernel.evaluate(pairs, params)[0][0]
        return (k[0] - np.nan_to_num(k[1:])).reshape(log_lags.shape)

    grid = np.linspace(np.full(columns, np.log(SHORTEST)), np.log(LONGEST), STEPS + 1)
    sills = variogram(grid).max(axis=0)
    felt = sills > 1e-9 * sills.max()
    level = sills[felt].min(initial=np.inf) / 4
    for _ in range(ROUNDS):
        first = np.maximum((variogram(grid) >= level).argmax(axis=0), 1)
        grid = np.linspace(grid[first - 1, each], grid[first, each], STEPS + 1)
    return np.where(felt, grid[0], np.log(LONGEST))


@dataclass(frozen=True, eq=False)
class Metric:
    """Distances are taken after dividing each column by its `scales`.

    Within a `group` of columns the kernel fixes the ratios. Between groups the parameters do: each
    group spans the same distance, and is then stretched by `steps` towards the kernel's ranges.
    """

    log_base: Array
    group: Array
    extents: Array
    steps: Array

    @classmethod
    def fixed(cls, ls: Array, extents: Array) -> Metric:
        zeros = np.zeros(len(ls), int)
        return cls(np.log(ls), zeros, extents, zeros)

    @classmethod
    def declared(cls, kernel: Kernel, trials: tuple[Arrays, ...], extents: Array) -> Metric:
        columns = len(extents)
        logs, group = np.zeros(columns), np.arange(columns)
        if columns == 2 and (k := _stretch_among(kernel)) is not None:
            metric = RotatedMetric(logs, group, extents, 0 * group)
            is_fixed = trials and np.array_equal(trials[0][k], trials[1][k])
            return metric.following(kernel, trials[0]) if is_fixed else metric
        if trials and columns > 1:
            with suppress(NumericalError):  # a trial value may lie outside the kernel's support
                logs, other = (log_ranges(kernel, trial, columns) for trial in trials)
                group = (np.abs(np.subtract.outer(other - logs, other - logs)) < 1e-6).argmax(1)
        felt = (logs < np.log(LONGEST)) & (extents > 0)
        group = np.where(felt, group, group[felt.argmax()])
        spans = np.sqrt(np.bincount(group, (extents * np.exp(-logs)) ** 2))[group]
        return cls(logs + np.log(np.where(spans > 0, spans, 1.0)), group, extents, 0 * group)

    def following(self, kernel: Kernel, params: Arrays) -> Metric:
        if not np.ptp(self.group):
            return self
        gap = (log_ranges(kernel, params, len(self.group)) - self.log_base)[self.group]
        steps = (gap - gap.min()).clip(0, np.log(FLATTEST)) / np.log(STRETCH)
        return replace(self, steps=np.round(steps).astype(int) * (steps.max() > 1))

    @cached_property
    def scales(self) -> Array:
        scales = np.exp(self.log_base) * STRETCH**self.steps
        if np.ptp(scales):
            flattest = FLATTEST * self.extents / ((self.extents / scales).max() or 1.0)
            scales = np.where(self.extents > 0, np.minimum(scales, flattest), scales)
        return scales / scales.max()

    def scaled(self, points: Array) -> Array:
        return points / self.scales

    def distance(self, steps: Array) -> float:
        """From its own steps to these."""
        return float(np.ptp(steps - self.steps))


class RotatedMetric(Metric):
    """Its steps are those of the kernel's stretch."""

    def following(self, kernel: Kernel, params: Arrays) -> Metric:
        stretch = params[_stretch_among(kernel) or 0]
        steps = stretch / np.log(STRETCH) / max(np.hypot(*stretch) / np.log(FLATTEST), 1)
        return replace(self, steps=np.round(steps).astype(int) * (np.hypot(*steps) > 1))

    def scaled(self, points: Array) -> Array:
        return points @ unstretching(np.log(STRETCH) * self.steps)

    def distance(self, steps: Array) -> float:
        return float(np.hypot(*(steps - self.steps)))


def _stretch_among(kernel: Kernel) -> int | None:
    """Its position among the parameters, if the kernel has one range, and that is rotated."""
    ranges = [role for role in kernel.roles if role.kind == "range"]
    kinds = [role.kind for role in kernel.roles]
    is_rotated = "stretch" in kinds and [role.columns for role in ranges] == [(0, 1)]
    return kinds.index("stretch") if is_rotated else None
