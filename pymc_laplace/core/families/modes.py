"""The predictor at which each row's density is highest, under a normal prior or without one."""

import numpy as np

from pymc_laplace.core.families.base import Family, ruled_out
from pymc_laplace.core.types import Array


def row_modes(
    family: Family, y: Array, mean: Array, variance: Array | float, tolerance: float
) -> Array:
    """To within `tolerance` standard deviations. The search starts around `mean`."""
    # Here, so that a fit does not wait for them
    from scipy.optimize.elementwise import bracket_root, find_root

    variances = np.broadcast_to(variance, y.shape)

    def slope(f: Array, rows: Array) -> Array:
        """In standard deviations, on a scale on which an exponential is nearly straight."""
        some = rows.astype(np.intp)
        value, d1, d2 = family[some].density(y[some]).derivatives(f, 2)
        pull = d1 - (f - mean[some]) / variances[some]
        pull[ruled_out(value, d1)] = np.inf
        return np.arcsinh(np.nan_to_num(pull / np.sqrt(np.abs(d2) + 1 / variances[some] + 1e-300)))

    rows, width = (np.arange(len(y)),), np.minimum(np.sqrt(variances), 1.0)
    bracket = bracket_root(slope, mean - width, mean + width, args=rows).bracket
    return find_root(slope, bracket, args=rows, tolerances={"fatol": tolerance}).x
