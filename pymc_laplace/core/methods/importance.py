"""The first order around a Gaussian, corrected by a weighted mean over points of that Gaussian.

For a point g + delta, let r be what its quadratic misses of the log-density. Then
L = L_laplace * E exp(r), and the mean factors over independent blocks. ELA takes random points
and quadrature takes Gauss-Hermite nodes. The gradient is that of the value at fixed noise z.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.indexing import summing
from pymc_laplace.core.methods.laplace import Expansion, Sensitivity
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array

BATCH = 100_000  # rows times points at once, which stays in the cache
KEPT = 4_000_000  # rows times points that the gradient reuses; beyond that it draws them again

# (dimension, points at a time) -> batches of noise z and of log-weights that sum to one
Rule = Callable[[int, int], Iterator[tuple[Array, Array]]]


@dataclass(frozen=True)
class Batch:
    """Points lie along the first axis of `delta`, `d1` and `log_weight`."""

    z: Array
    x: Array
    delta: Array
    d1: Array | None  # by row
    log_weight: Array  # by block


def batches(at: Expansion, rule: Rule, slopes: bool = False) -> Iterator[Batch]:
    hessian: SparseHessian = at.hessian
    layout = at.likelihood.layout
    by_block = summing(layout.block, len(layout.block_sizes))
    dimension = hessian.factor.dimension
    # With a dense factor, wide batches pay for themselves in the triangular solves.
    width = max(BATCH // max(layout.rows, dimension), min(64, KEPT // layout.rows), 2)
    for z, log_weight in rule(dimension, width):
        x = hessian.factor.root(z)
        delta = np.ascontiguousarray(hessian.prior.predictor(x).T)
        rows = at.likelihood.rows(at.mode.g + delta, int(slopes))
        r = layout.pool(rows[0]) - at.D[0] - delta * (at.mode.slope - hessian.W / 2 * delta)
        total = (by_block @ np.where(np.isnan(r), -np.inf, r).T).T + log_weight[:, None]
        yield Batch(z, x, delta, rows[1] if slopes else None, total)


def log_sum(log_values: Array) -> Array:
    """Over the first axis."""
    top = np.maximum(log_values.max(axis=0), -1e300)
    return top + np.log(np.exp(log_values - top).sum(axis=0))


def integrate(
    at: Expansion,
    bar: Sensitivity | None,
    rule: Rule,
    observe: Callable[[Array], None] | None = None,
) -> Array:
    """log E exp(r) for each block. `observe` sees the log-weights of every batch once."""
    total = np.full(len(at.likelihood.layout.block_sizes), -np.inf)
    kept: list[Batch] = []
    held = 0
    for batch in batches(at, rule, slopes=bar is not None):
        total = np.logaddexp(total, log_sum(batch.log_weight))
        if observe is not None:
            observe(batch.log_weight)
        held += len(batch.delta) * max(at.likelihood.layout.rows, len(batch.z))
        kept = [*kept, batch] if bar is not None and held <= KEPT else []
    if bar is not None:
        _pull_back(at, bar, iter(kept) if kept else batches(at, rule, slopes=True), total)
    return total


def _pull_back(at: Expansion, bar: Sensitivity, points: Iterator[Batch], total: Array) -> None:
    lik, layout, g = at.likelihood, at.likelihood.layout, at.mode.g
    eta_bar, bar.D[1], bar.D[2] = -at.rows[1], np.zeros(len(g)), np.zeros(len(g))
    bar.family = [-slope for (slope,) in lik.slopes(g, 0)]
    for batch in points:
        w, delta = np.exp(batch.log_weight - total)[:, layout.block], batch.delta
        by_row = layout.spread(w)
        d1 = np.where(by_row > 0, by_row * batch.d1, 0.0)  # an overflowing point has no weight
        eta_bar += d1.sum(axis=0)
        moved = w * delta
        bar.D[1] -= moved.sum(axis=0)
        bar.D[2] -= np.einsum("ij,ij->j", moved, delta) / 2
        for total_slope, (slope,) in zip(bar.family, lik.slopes(g + delta, 0), strict=True):
            total_slope += np.where(by_row > 0, by_row * slope, 0.0).sum(axis=0)
        delta_bar = layout.pool(d1) - w * at.mode.slope + moved * at.hessian.W
        bar.covariance.add_draws(batch.z, batch.x, delta_bar.T)
    bar.eta, bar.g = eta_bar, layout.pool(eta_bar)
