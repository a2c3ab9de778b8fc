"""Starts for the loadings of a covariance of low rank, from the residuals of each group.

Its likelihood often has several maxima, since d axes cannot follow all the patterns in the data,
and each choice among those patterns may be one.
"""

from collections.abc import Iterator

import numpy as np

from pymc_laplace.core.columns import column_norms
from pymc_laplace.core.indexing import sparse_rows, summing
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.starts.glm import GLM
from pymc_laplace.model.graph import Unknown
from pymc_laplace.model.scales import Scales
from pymc_laplace.parts.effects.loadings import Anchored

SPARE = 2  # components beyond the model's own number, which the other starts mix in
LEAST = 0.5  # of a row's usual length, which it starts with since that sets its unit in the search


class Axes:
    """Of the variable `u`, which sets the size `i`. Its matrices are the W of its transform."""

    def __init__(self, scales: Scales, glm: GLM, u: Unknown, i: int, log_target: float) -> None:
        size, self.span, self.form = scales.sizes[i], u.span, u.transform
        structure, rows = scales.structure(size), glm.predictor.rows(size.submodel)
        design, k, counted = structure.design, len(self.form.basis), glm.weights[rows] > 0
        Z = sparse_rows(design.index % k, design.weights, k) @ self.form.basis
        # Those of the response stand in for any other predictor's.
        residuals = np.resize(np.where(counted, (glm.initial - glm.eta)[rows], 0.0), len(Z))
        table = summing(structure.level, structure.prior.shape[0]) @ (Z * residuals[:, None])
        table -= table.mean(axis=0)
        table /= column_norms(table)
        values, vectors = np.linalg.eigh(table.T @ table)
        self.components = (vectors * np.sqrt(values.clip(1e-4)))[:, ::-1]
        sd = np.exp(log_target) * scales.design_scale(size)
        self.unit = sd * np.sqrt(np.count_nonzero(Z.any(axis=1)) / k) / column_norms(Z)[:, None]

    def placed(self, z: Array, W: Array) -> Array:
        z = z.copy()
        z[self.span] = self.form.vector(W)
        return z

    def start(self, z: Array) -> Array:
        """With the leading principal components of the residuals' correlations."""
        d = self.form.rank
        # No entry may be zero, not even in the row of a level whose residuals are all alike.
        W = self.components[:, :d] + 0.01 * np.cos(np.arange(self.unit.size * d) ** 2).reshape(
            -1, d
        )
        lengths = np.linalg.norm(W, axis=1, keepdims=True)
        return self.placed(z, self.unit * W * np.maximum(LEAST / lengths, 1))

    def other(self, z: Array, rng: np.random.Generator, anywhere: bool) -> Array:
        """With random axes among the leading components, or else among all directions."""
        d, leading = self.form.rank, self.components[:, : self.form.rank + SPARE]
        if anywhere:
            return self.placed(z, self.unit * rng.normal(size=(len(leading), d)) / np.sqrt(d))
        axes = np.linalg.qr(rng.normal(size=(leading.shape[1], d))).Q
        return self.placed(z, self.unit * (leading @ axes))

    def directions(self, z: Array) -> Array:
        """An orthonormal basis of the axes at z."""
        return np.linalg.qr(self.form.matrix(z[self.span]) / self.unit).Q

    def columns(self) -> Iterator[tuple[int, Array]]:
        """For each axis, the entry of z on the anchors' diagonal, and the others."""
        d, entries = self.form.rank, np.arange(self.span.start, self.span.stop)
        for j in range(d):
            yield int(entries[j]), entries[d:][self.form.entries[d:] % d == j]


def find_axes(scales: Scales, glm: GLM, log_targets: Array) -> Iterator[Axes]:
    for u in (u for u in scales.graph.unknowns if isinstance(u.transform, Anchored)):
        slot = next((s for s in range(len(scales.slots)) if scales.reaching(s)[u.span].any()), None)
        if slot is not None:
            place = scales.slots[slot][:2]
            i = [(size.submodel, size.effect) for size in scales.sizes].index(place)
            yield Axes(scales, glm, u, i, log_targets[i])
