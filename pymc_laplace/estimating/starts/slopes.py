"""A start for correlated coefficients whose columns are nearly collinear, as 1 and a year are.

Their likelihood is a narrow valley near a correlation of -1, which a start at 0 does not find.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.model.scales import Scales

REACHED = 1e-4  # a relative gap to a start, which need not be exact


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


def _roots(
    scales: Scales, z: Array, log_targets: Array, among: Array
) -> Iterator[tuple[int, Array, bool]]:
    """For each `chol` that these entries set: its slot, its start, and whether that is whitened."""
    for slot, (submodel, effect, role) in enumerate(scales.slots):
        if effect is None or role.kind != "chol":
            continue
        if scales.graph.marginals[submodel].layout.priors[effect].base.structured:
            continue  # it cannot take every root
        if len(chol := scales.raw(z)[slot]) > 1 and among[scales.reaching(slot)].any():
            design = scales.loaded(submodel, effect)[0].reshape(-1, len(chol))
            sds = np.exp(log_targets[[size.role is role for size in scales.sizes]])
            target = _whitening(design, chol, sds)
            yield slot, np.diag(sds) if target is None else target, target is not None


def placed(scales: Scales, z: Array, log_targets: Array, linear: Array) -> tuple[Array, Array]:
    """z with each packed `chol` at its start, and which entries are still to be solved for."""
    left = np.ones(len(z), bool)
    if not linear.any():
        return z, left
    for slot, target, _ in _roots(scales, z, log_targets, linear):
        entries = scales.reaching(slot)
        uses = np.sum([scales.reaching(other) for other in range(len(scales.slots))], axis=0)
        if np.all(uses[entries] == 1):
            exact = _unpacked(scales, z, slot, target, linear)
            if exact is not None:
                z, left = exact, left & ~entries
    return z, left


def _unpacked(scales: Scales, z: Array, slot: int, target: Array, linear: Array) -> Array | None:
    """If the root is a sum of matrices, each times a `linear` entry or the exp of another.

    Their factors solve a linear equation, so the start is the same in any units.
    """
    which, identity = np.flatnonzero(scales.reaching(slot)), np.eye(len(target)).ravel()
    is_linear, inverse = linear[which], np.linalg.inv(target)

    def with_factors(factors: Array) -> Array:
        moved = z.copy()
        moved[which] = np.where(is_linear, factors, np.log(factors))
        return moved

    def relative(factors: Array) -> Array:
        return (inverse @ scales.raw(with_factors(factors))[slot]).ravel()

    with np.errstate(all="ignore"):
        terms = np.column_stack([relative(unit) for unit in np.eye(len(which))])
        norms = np.linalg.norm(terms, axis=0)
        if not np.isfinite(terms / norms).all():
            return None
        shares = np.linalg.lstsq(terms / norms, identity)[0]
        # Only beside exact zeros does an entry on the diagonal show that it acts as a scale.
        factors = np.where(is_linear & (np.abs(shares) < REACHED), 0, shares / norms)
        reached = np.abs(relative(factors) - identity).max() < 10 * REACHED
        return with_factors(factors) if reached else None


def whitened(scales: Scales, z: Array, log_targets: Array, left: Array) -> Array:
    """z with each `chol` that is `left` whitened, where the variables can express that."""
    for slot, target, is_whitened in _roots(scales, z, log_targets, left):
        if is_whitened:
            z = _reach(scales, z, slot, target, left & scales.moved)
    return z


def _reach(scales: Scales, z: Array, slot: int, target: Array, free: Array) -> Array:
    """Independent coefficients cannot reach it, and keep their start."""
    from scipy.optimize import least_squares  # slow to import, and seldom needed

    unit, moved = target.diagonal()[:, None], z.copy()
    others = np.array([size.role is not scales.slots[slot][2] for size in scales.sizes])
    kept = scales.log_sizes(z)[others]

    def residual(values: Array) -> Array:
        moved[free] = values
        gap = np.arcsinh(scales.raw(moved)[slot] / unit) - np.arcsinh(target / unit)
        return np.concatenate([gap.ravel(), scales.log_sizes(moved)[others] - kept])

    start = (
        np.where(scales.reaching(slot), scales.graph.initial, z) if np.triu(target, 1).any() else z
    )
    solved = least_squares(residual, start[free], x_scale="jac", max_nfev=200)
    return moved if np.abs(residual(solved.x)).max() < REACHED else z
