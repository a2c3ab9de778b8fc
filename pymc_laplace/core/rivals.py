"""Other modes of the effects, which a family that is not log-concave may have.

Each cell's likelihood is scanned, with the other cells in their Gaussian approximation. With one
grouping factor that is the cell's exact posterior.
"""

from typing import Any

import numpy as np

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.types import Array

STEPS = np.linspace(0, 1, 15)[1:, None]  # on each side of the mode
SHARE = 0.05  # of the mode's own mass, from which another mode counts


def rival_cells(mode: Gaussian[Any]) -> Array:
    """The cells in which another mode holds a share of the mass."""
    likelihood, layout = mode.likelihood, mode.likelihood.layout
    c = np.maximum(mode.factor.variance, 1e-300)
    precision = np.maximum(1 / c - mode.factor.W, 1e-4 / c)  # of the cavity

    def height(d: Array) -> Array:
        rows = [likelihood.cells(mode.g + step, 0)[0] for step in d]
        return np.fmax(rows - d * (mode.slope + precision * d / 2), -np.inf)

    # Any mode lies among the peaks of the cavity and of the cell's rows.
    centre, reach = -mode.slope / precision, 2 / np.sqrt(precision)
    low, high = np.minimum(centre, 0) - reach, np.maximum(centre, 0) + reach
    peaks = np.where(likelihood.active, likelihood.initial - likelihood.predictor(mode.g), 0.0)
    np.minimum.at(low, layout.cell, 1.1 * peaks)
    np.maximum.at(high, layout.cell, 1.1 * peaks)
    d = np.vstack([low * STEPS[::-1], 0 * low, high * STEPS])
    heights, cell = height(d), np.arange(layout.cells)
    tops = (heights[1:-1] > heights[:-2]) & (heights[1:-1] > heights[2:]) & likelihood.informed
    tops[len(STEPS) - 1] = False
    if not tops.any():
        return np.zeros(0, np.intp)
    k = np.where(tops, heights[1:-1], -np.inf).argmax(axis=0) + 1
    fine = np.linspace(d[k - 1, cell], d[k + 1, cell], 21)
    best = fine[(fine_heights := height(fine)).argmax(axis=0), cell]
    curvature = np.abs(precision - likelihood.cells(mode.g + best, 2)[2])
    log_width = -np.log(np.maximum(curvature, precision) * c) / 2  # relative to that of the mode
    mass = fine_heights.max(axis=0) - heights[len(STEPS)] + log_width
    return np.flatnonzero(tops.any(axis=0) & (mass > np.log(SHARE)) & (best**2 > c))


def several_modes(mode: Gaussian[Any]) -> Finding | None:
    if not len(cells := rival_cells(mode)):
        return None
    row = int(np.isin(mode.likelihood.layout.cell, cells).argmax())
    return Finding(
        "approximation",
        f"The effects have more than one mode, in {len(cells):,} of the groups or sites, such as "
        f"that of row {row}. The approximation follows only one of them.",
        "Use method='ep', which integrates over all the modes of one group, or compare with "
        "pml.compare_with_nuts.",
    )
