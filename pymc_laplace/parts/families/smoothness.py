"""How many continuous derivatives a user's log-density has in the predictor.

A formula can have a kink only where it changes its branch. Most changes only keep it accurate, so
the derivatives on both sides of each are compared.
"""

from collections.abc import Sequence

import numpy as np

from pymc_laplace.core.families.numerical import EVERYWHERE
from pymc_laplace.core.types import Array
from pymc_laplace.parts.families.traced import TracedDistribution

HIGHEST = 4  # the highest derivative in the value of any method
ROWS = 40  # that are examined
UNLIKELY = 30.0  # this far below a row's best log-density, a kink does no harm
JUMP = 1e-3  # as a share of the derivative's size
_AROUND = np.sinh(np.linspace(-12, 12, 97)) / 100


def smoothness(traced: TracedDistribution, y: Array, inputs: Sequence[Array]) -> int:
    """It is -1 if the log-density itself jumps, as at the edge of a support that moves."""
    rows = np.argsort(y)[np.linspace(0, len(y) - 1, min(ROWS, len(y))).astype(int)]
    given = [np.broadcast_to(v, y.shape)[rows] for v in (y, *inputs)]
    with np.errstate(all="ignore"):
        centres = np.nan_to_num([given[0], np.log(np.abs(given[0]))], neginf=0)
        near = (centres + _AROUND[:, None, None]).reshape(-1, len(rows))
        f = np.sort(np.vstack([near, EVERYWHERE[:, None] + 0 * rows]), axis=0)
        values = traced.derivatives(0)(f, *given)[0] + 0 * f
        best = np.where(np.isfinite(values), values, -np.inf).max(axis=0)
        node, row = np.nonzero(_differ(traced, f[:-1], f[1:], given))
        low, high, given = f[node, row], f[node + 1, row], [v[row] for v in given]
        for _ in range(80):
            ahead = _differ(traced, low, middle := (low + high) / 2, given)
            low, high = np.where(ahead, low, middle), np.where(ahead, middle, high)
        # A step off the edge itself, where a slope may be that of neither side
        margin = 1e-11 * (1e-3 + np.abs(low))
        left, right = (
            np.broadcast_arrays(*traced.derivatives(HIGHEST)(x, *given), x)[:-1]
            for x in (low - margin, high + margin)
        )
        top = np.fmax(left[0], right[0])
        # A probability that has rounded to one may overflow at last.
        certain = (np.abs(top) < np.where(np.abs(low) > 30, 1, 1e-9)) | (top == np.inf)
        # So may a density that has levelled off, as one between two limits does.
        certain |= (np.abs(low) > 30) & (np.fmin(np.abs(left[1]), np.abs(right[1])) < 1e-6)
        flat = certain & (np.abs(low) > 5) & (np.abs(low - given[0]) > 5)
        counts = (top > best[row] - UNLIKELY) & ~flat
        if (counts & ~(np.abs(left[0] - right[0]) < JUMP)).any():
            return -1
        unit = np.fmax(*(np.fmax(np.abs(d[1]), np.abs(d[2]) ** 0.5) for d in (left, right)))
        counts &= unit > 1e-6 / (1 + np.abs(low))
        for k in range(1, HIGHEST + 1):
            size = np.abs(left[k]) + np.abs(right[k]) + unit**k
            if (counts & (np.abs(left[k] - right[k]) > JUMP * size)).any():
                return k - 1
    return HIGHEST + 1


def _differ(traced: TracedDistribution, a: Array, b: Array, given: Sequence[Array]) -> Array:
    differ = np.zeros(a.shape, bool)
    for first, second in zip(*(traced.branches()(x, *given) for x in (a, b)), strict=True):
        differ |= first != second
    return differ
