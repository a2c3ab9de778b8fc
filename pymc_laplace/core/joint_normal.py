"""Predictors that are jointly normal, and nodes at which to integrate over some of them."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy.special import ndtri

from pymc_laplace.core.types import Array

DETERMINED = 1e-12  # the share of a variance that is left by rounding
NODES = {1: 11, 2: 7}  # of Gauss and Hermite on each axis, and with more axes 5


@dataclass(frozen=True)
class JointNormal:
    """The predictors lie along the first axis of `mean`, and the first two of `covariance`."""

    mean: Array
    covariance: Array

    def root(self) -> Array:
        """Row j holds the move of each predictor with the j-th of as many standard normals."""
        return self._slopes(range(len(self.mean)))

    def _slopes(self, among: Sequence[int]) -> Array:
        """By Cholesky's steps. A predictor that the earlier ones determine has none."""
        left, slopes = self.covariance, []
        for j in among:
            is_open = left[j, j] > DETERMINED * self.covariance[j, j]
            slopes.append(np.where(is_open, left[j], 0) / np.sqrt(np.where(is_open, left[j, j], 1)))
            left = left - slopes[-1] * slopes[-1][:, None]
        return np.reshape(slopes, (len(among), *self.covariance.shape[1:]))

    def given(self, among: Sequence[int], z: Sequence[Array] | Array) -> JointNormal:
        """With these predictors at the values of so many standard normals."""
        slopes = self._slopes(among)
        mean = sum((slope * x for slope, x in zip(slopes, z, strict=True)), self.mean)
        left = self.covariance - np.einsum("ki...,kj...->ij...", slopes, slopes)
        own = np.diag_indices(len(left))
        is_open = left[own] > DETERMINED * self.covariance[own]
        return JointNormal(mean, left * is_open * is_open[:, None])

    def nodes(self, among: Sequence[int]) -> Iterator[tuple[float, JointNormal]]:
        """Weights, and what is left at each node of a rule over these predictors."""
        z, weights = np.polynomial.hermite_e.hermegauss(NODES.get(len(among), 5))
        for node in map(list, product(range(len(z)), repeat=len(among))):
            yield float(np.prod(weights[node] / weights.sum())), self.given(among, z[node])

    def sampled(self, among: Sequence[int], count: int) -> JointNormal:
        """At about so many equally likely nodes, along the axis after those of the predictors.

        Each of the components that lie there now gets the same number of them.
        """
        copies, rng = -(-count // self.mean.shape[1]), np.random.default_rng(0)
        tiled = JointNormal(np.tile(self.mean, (copies, 1)), np.tile(self.covariance, (copies, 1)))
        z = ndtri((np.arange(total := tiled.mean.shape[1]) + 0.5) / total)
        return tiled.given(among, [rng.permutation(z / z.std())[:, None] for _ in among])
