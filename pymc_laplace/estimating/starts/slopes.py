"""A start for correlated coefficients whose columns are nearly collinear, as 1 and a year are.

Their likelihood is a narrow valley near a correlation of -1, which a start at 0 does not find.
"""

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.model.scales import Scales


def _whitening(design: Array, chol: Array) -> Array | None:
    """The root under which `design @ chol` has orthogonal columns, at the same total variance."""
    norms = np.linalg.norm(design, axis=0)
    if not norms.all():
        return None
    products = (design / norms).T @ (design / norms)
    if not 1e-12 < np.linalg.eigvalsh(products)[0] < tuning.COLLINEAR:
        return None
    size = np.linalg.norm(design @ chol) / np.sqrt(len(norms))
    return size * np.linalg.cholesky(np.linalg.inv(products)) / norms[:, None]


def whitened(scales: Scales, z: Array) -> Array:
    """z with each such `chol` whitened, where the variables can express that."""
    for slot, (term, effect, role) in enumerate(scales.slots):
        if effect is not None and role.kind == "chol":
            chol = scales.raw(z)[slot]
            design = scales.loaded(term, effect)[0].reshape(-1, len(chol))
            if (target := _whitening(design, chol)) is not None:
                z = _reach(scales, z, slot, target)
    return z


def _reach(scales: Scales, z: Array, slot: int, target: Array) -> Array:
    """Independent coefficients cannot reach it, and keep their start."""
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    unit, moved = target.diagonal()[:, None], z.copy()
    others = np.array([size.role is not scales.slots[slot][2] for size in scales.sizes])
    kept = scales.log_sizes(z)[others]

    def residual(values: Array) -> Array:
        moved[scales.moved] = values
        gap = np.arcsinh(scales.raw(moved)[slot] / unit) - np.arcsinh(target / unit)
        return np.concatenate([gap.ravel(), scales.log_sizes(moved)[others] - kept])

    found = least_squares(residual, z[scales.moved], x_scale="jac", max_nfev=200)
    return moved if np.abs(residual(found.x)).max() < 1e-4 else z
