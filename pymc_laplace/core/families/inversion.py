"""Quantiles, for the families that have only a distribution function."""

from collections.abc import Callable

import numpy as np

from pymc_laplace.core.types import Array

Reached = Callable[[Array], Array]  # whether each of these values is at or above its quantile


def least_count(reached: Reached, shape: tuple[int, ...]) -> Array:
    """The least whole number that is reached."""
    low, high = np.full(shape, -1.0), np.zeros(shape)
    for _ in range(62):
        short, beyond = ~reached(high), reached(low)
        if not (short | beyond).any():
            break
        low, high = (
            np.where(short, high, np.where(beyond, 2 * low, low)),
            np.where(short, 2 * high + 1, np.where(beyond, low, high)),
        )
    for _ in range(int(np.log2((high - low).max(initial=1))) + 1):
        enough = reached(middle := np.ceil((low + high) / 2))
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return high + 0.0


def least_number(reached: Reached, shape: tuple[int, ...]) -> Array:
    """The same among floats, one bit at a time, so that an atom is met exactly."""

    # A distribution function may overflow far beyond its responses, so it is not asked there.
    limit = np.full(shape, 2.0)
    for _ in range(9):
        if (inside := reached(limit) & ~reached(-limit)).all():
            break
        limit = np.where(inside, limit, limit**2)

    def value(rank: Array) -> Array:
        size = np.minimum(np.abs(rank), limit.view(np.int64))
        return np.copysign(size.view(np.float64), rank) + 0.0

    rank = np.where(reached(np.zeros(shape)), 0, np.iinfo(np.int64).max)
    for bit in range(62, -1, -1):
        lower = rank - (1 << bit)
        rank = np.where(reached(value(lower)), lower, rank)
    return value(rank)
