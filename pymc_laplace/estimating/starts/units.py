"""The units of variables that have no logarithmic scale, such as a `chol`'s below its diagonal.

They follow the units of the response and of a covariate, so no fixed step suits them.
"""

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.model.scales import Scales

LEAST_CHANGE, LONGER, ROUNDS = 1e-9, 1e6, 10  # a step that is lost in rounding grows, up to 1e54


def linear_entries(scales: Scales, z: Array) -> Array:
    """Those entries of z with which a `chol` goes to infinity, where an exp would go to zero."""
    linear = scales.moved & (scales.graph.sides == 0)
    for slot, (_, _, role) in enumerate(scales.slots):
        # Any other size may be a mean over the rows, which hides what a variable does to each.
        if role.kind != "chol" and linear.any():
            linear &= ~scales.reaching(slot)
    for j in np.flatnonzero(linear):
        with np.errstate(all="ignore"):
            far = scales.raw(np.where(np.arange(len(z)) == j, -np.inf, z))
        linear[j] = not all(np.isfinite(value).all() for value in far)
    return linear


def linear_units(scales: Scales, z: Array, linear: Array) -> Array:
    """The step in each `linear` entry that moves a size by as much as itself, and else 1."""
    units = np.ones(len(z))
    if not linear.any():
        return units
    base, owners = scales.entries(z)
    sizes = np.exp(scales.log_sizes(z))[owners]
    for j in np.flatnonzero(linear):
        moved, step = z.copy(), 1e-6 * (abs(z[j]) or sizes.min())
        for _ in range(ROUNDS):
            moved[j] = z[j] + step
            with np.errstate(all="ignore"):
                change = np.abs((scales.entries(moved)[0] - base) / sizes).max()
            if LEAST_CHANGE < change < np.inf:
                units[j] = step / change
                break
            step *= LONGER
    return units
