"""Draws of sums over many points, from a sample of those points.

Each sum's points are cut into compact strata of equal size, and each stratum gives two independent
picks. The two sums that result differ only by the error of sampling, which is thereby measured.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.types import Array
from pymc_laplace.prediction.points import Points

SUMS = 200  # in a block, whose loadings on all the effects are held at once
BITS = 60  # of a position on the curve, for all its axes together


@dataclass(frozen=True)
class Sample:
    """Of one sum: its `rows`, and their weights in the first picks and in the second."""

    rows: Array
    weights: Array
    is_whole: bool

    @classmethod
    def of(
        cls, rows: Array, weights: Array, sizes: Array, count: int, rng: np.random.Generator
    ) -> "Sample":
        """About `count` of these rows, with chances in proportion to their sizes."""
        if len(rows) <= count or not sizes.any():
            return cls(rows[:count], np.tile(weights[:count], (2, 1)), True)
        ends, strata = np.cumsum(sizes), count // 2
        places = (np.arange(strata) + rng.uniform(size=(2, strata))) * ends[-1] / strata
        picked, which = np.unique(np.searchsorted(ends, places), return_inverse=True)
        picks = np.array([np.bincount(own, minlength=len(picked)) for own in which.reshape(2, -1)])
        return cls(rows[picked], picks * weights[picked] * ends[-1] / strata / sizes[picked], False)


def curve_positions(points: Points) -> Array:
    """On Morton's curve through the places, labels and times. Near points are near on it."""
    columns = [values for values, _ in points.table.coords.values() if len(values) == points.rows]
    positions = np.zeros(points.rows, np.int64)
    bits = min(BITS // max(len(columns), 1), 20)
    for axis, values in enumerate(column for column in columns if column.ndim == 1):
        codes, levels = pd.factorize(values, sort=values.dtype != object)
        ranks = (codes.astype(np.int64) << bits) // len(levels)
        for bit in range(bits):
            positions |= (ranks >> bit & 1) << (bit * len(columns) + axis)
    return positions


@dataclass(frozen=True)
class JointPoints:
    """Points that are drawn together. `adding` has two rows for each of its sums."""

    points: Points
    adding: sparse.csr_array


def blocks(points: Points, samples: Sequence[Sample], most: int) -> Iterator[JointPoints]:
    """Of whole samples, in their order, with at most so many points unless one has more."""
    groups, size = [list[Sample]()], 0
    for sample in samples:
        if groups[-1] and (size + len(sample.rows) > most or len(groups[-1]) == SUMS):
            groups.append([])
            size = 0
        groups[-1].append(sample)
        size += len(sample.rows)
    for group in groups:
        adding = sparse.block_diag([sparse.csr_array(s.weights) for s in group], format="csr")
        yield JointPoints(points.take(np.concatenate([s.rows for s in group])), adding)
