"""A start for correlated coefficients whose columns are nearly collinear, as 1 and a year are.

Their likelihood is a narrow valley near a correlation of -1, which a start at 0 does not find.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.model.scales import Scales


def _whitening(design: Array, chol: Array, sds: Array) -> Array | None:
    """The root under which `design @ chol` has orthogonal columns, at the variance of these sds.

    A formula's root is such an upper triangle times its variable, which then starts as a multiple
    of the identity.
    """
    norms = np.linalg.norm(design, axis=0)
    if not norms.all():
        return None
    R: Any = np.linalg.qr(design / norms, mode="r")
    size, least = np.linalg.norm(norms * sds) / np.sqrt(len(norms)), np.linalg.svd(R)[1][-1] ** 2
    if np.triu(chol, 1).any() and len(R) == len(norms) and least > 1e-24:
        return size * np.linalg.inv(R) * np.sign(R.diagonal()) / norms[:, None]
    if len(R) < len(norms) or not 1e-12 < least < tuning.COLLINEAR:
        return None
    return size * np.linalg.cholesky(np.linalg.inv(R.T @ R)) / norms[:, None]


def structured_entries(scales: Scales) -> Iterator[Array]:
    """The entries of z behind each covariance such as `cs`."""
    graph = scales.graph
    for marginal, params in zip(graph.marginals, graph.expressions, strict=True):
        for prior, tensors in zip(marginal.layout.priors, params.effects, strict=True):
            if prior.base.structured:
                yield graph.reaching(tensors)


def whitened(scales: Scales, z: Array, log_targets: Array) -> Array:
    """z with each such `chol` whitened, where the variables can express that."""
    for slot, (submodel, effect, role) in enumerate(scales.slots):
        if effect is None or role.kind != "chol":
            continue
        if scales.graph.marginals[submodel].layout.priors[effect].base.structured:
            continue  # it cannot take every root
        if len(chol := scales.raw(z)[slot]) > 1:
            design = scales.loaded(submodel, effect)[0].reshape(-1, len(chol))
            sds = np.exp(log_targets[[size.role is role for size in scales.sizes]])
            if (target := _whitening(design, chol, sds)) is not None:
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

    start = (
        np.where(scales.reaching(slot), scales.graph.initial, z) if np.triu(target, 1).any() else z
    )
    solved = least_squares(residual, start[scales.moved], x_scale="jac", max_nfev=200)
    return moved if np.abs(residual(solved.x)).max() < 1e-4 else z
