"""A sparse basis for the series that sum to zero, and of order 2 have no linear trend either.

With a walk for each of thousands of places, conditioning on all the sums would be dense. In this
basis they hold by themselves. Differences of neighbouring times are such a basis, but a walk's
precision in it has a condition number of about count**(4 * order). So a long series is cut into
runs, with differences within each run and then between the runs.
"""

import numpy as np
from scipy import sparse

from pymc_laplace.core.types import Array

LONGEST = {1: 32, 2: 4}  # runs, by the order, with which 1,000 steps keep nine decimals


def contrasts(count: int, order: int) -> sparse.csr_array:
    """`count` rows, and `count - order` columns."""
    if count <= LONGEST[order]:
        runs, within = sparse.eye_array(count, format="csc"), []
    else:
        pieces = min(-(-count // LONGEST[order]), LONGEST[order])
        lengths = [len(run) for run in np.array_split(np.arange(count), pieces)]
        runs = sparse.block_diag([sparse.coo_array(_lines(n, order)) for n in lengths], "csc")
        within = [sparse.block_diag([contrasts(n, order) for n in lengths])]
    # Any order + 1 columns in a row have one combination whose moments vanish.
    moments, size = runs.T @ _lines(count, order), runs.shape[1] - order
    windows = np.arange(size)[:, None] + np.arange(order + 1)
    weights = np.linalg.svd(moments[windows])[0][:, :, -1]
    weights[np.abs(weights) < 1e-12] = 0
    weights *= np.sign(weights[:, :1])
    between = sparse.csc_array(
        (weights.ravel(), windows.ravel(), (order + 1) * np.arange(size + 1)), (size + order, size)
    )
    between.eliminate_zeros()
    return sparse.csr_array(sparse.hstack([*within, runs @ between]))


def _lines(count: int, order: int) -> Array:
    """A constant and then a straight line, as orthonormal columns."""
    lines = np.vander(np.linspace(-1, 1, count), order, increasing=True)
    return lines / np.linalg.norm(lines, axis=0)
