"""Gaussian vectors with a sparse precision: maps and Vecchia's fields, at a scale of one.

`pm.CAR` and `pm.ICAR` omit constants, and the second sums to zero only softly.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.areal import Map
from pymc_laplace.core.types import Array
from pymc_laplace.parts.kernels.explicit import PointPairs, covariance


class Markov(ABC):
    size: int

    @abstractmethod
    def terms(self, x: Any, *params: Any) -> tuple[Any, Any]:
        """x' Q x, and log det Q."""

    @abstractmethod
    def colour(self, z: Any, *params: Any) -> Any:
        """A draw from standard normal noise. It forms a dense matrix, which `terms` never does."""

    def around(self, name: str, mean: Any, scale: Any, params: list[Any], dims: Any = None) -> Any:
        """Declare `mean` plus `scale` times this vector, and return it less `mean`."""

        def logp(value: Any, mean: Any, scale: Any, *params: Any) -> Any:
            quadratic, logdet = self.terms((value - mean) / scale, *params)
            return (logdet - quadratic - self.size * pt.log(2 * np.pi * scale**2)) / 2

        def dist(mean: Any, scale: Any, *params_and_size: Any) -> Any:
            z = pm.Normal.dist(shape=self.size)
            return mean + scale * self.colour(z, *params_and_size[:-1])

        inputs = [pt.zeros(self.size) + mean, pt.as_tensor(scale, dtype="float64"), *params]
        axes = (",".join(f"d{i}_{k}" for k in range(t.ndim)) for i, t in enumerate(inputs))
        variable = pm.CustomDist(
            name,
            *inputs,
            dist=dist,
            logp=logp,
            support_point=lambda rv, size, mean, *_: mean,
            signature=",".join(f"({a})" for a in axes) + "->(n)",
            dims=dims,
        )
        return variable - mean


class OnMap(Markov):
    """An island has a degree of one, which makes it an independent standard normal."""

    def __init__(self, graph: Map) -> None:
        self.size, self.edges, self.strengths = graph.areas, graph.edges, graph.strengths
        lower = sparse.csc_array((self.strengths, tuple(self.edges)), shape=(self.size,) * 2)
        self.W = lower + lower.T
        self.island = self.W.sum(axis=1) == 0
        self.degree = self.W.sum(axis=1) + self.island

    def quadratic(self, x: Any, alpha: Any) -> Any:
        """x' (D - alpha W) x."""
        pairs = self.strengths * x[self.edges[0]] * x[self.edges[1]]
        return (self.degree * x**2).sum() - 2 * alpha * pairs.sum()

    def precision(self, alpha: Any) -> Any:
        lower = pt.zeros((self.size, self.size))[self.edges[0], self.edges[1]].set(self.strengths)
        return pt.diag(pt.as_tensor(self.degree)) - alpha * (lower + lower.T)


def _from_precision(Q: Any, z: Any) -> Any:
    return pt.linalg.solve_triangular(pt.linalg.cholesky(Q).T, z, lower=False)


def _check_dense(areas: int, what: str, remedy: str) -> None:
    if areas > limits.exact_sites:
        raise ValueError(
            f"{what} needs a dense matrix of {areas:,} areas. {remedy}, or raise "
            f"pml.limits.exact_sites (now {limits.exact_sites:,})."
        )


class ProperMap(OnMap):
    def __init__(self, graph: Map) -> None:
        _check_dense(graph.areas, "An explicit CAR", "Use ICAR or BYM2")
        super().__init__(graph)

    @cached_property
    def eigenvalues(self) -> Array:
        root = self.degree**-0.5
        return np.linalg.eigvalsh(root[:, None] * self.W.toarray() * root)

    def terms(self, x: Any, *params: Any) -> tuple[Any, Any]:
        (alpha,) = params
        logdet = np.log(self.degree).sum() + pt.log1p(-alpha * self.eigenvalues).sum()
        return self.quadratic(x, alpha), pt.switch(abs(alpha) < 1, logdet, -np.inf)

    def colour(self, z: Any, *params: Any) -> Any:
        return _from_precision(self.precision(params[0]), z)


class IntrinsicMap(OnMap):
    """Q is D - W plus the projection on each component's mean.

    The means are then independent of the rest, and x less its means is exactly an ICAR.
    """

    def __init__(self, graph: Map) -> None:
        super().__init__(graph)
        self.component = connected_components(self.W, directed=False)[1].astype(np.int64)
        self.counts = np.bincount(self.component)
        self.share = ~self.island / self.counts[self.component]
        # One area of each component is tied to zero, which makes D - W invertible.
        pinned = np.zeros(self.size)
        pinned[np.unique(self.component, return_index=True)[1]] = self.counts > 1
        self.pinned = sparse.csc_array(sparse.diags_array(self.degree + pinned) - self.W)

    def means(self, x: Any) -> Any:
        return pt.zeros(len(self.counts))[self.component].inc(x)[self.component] * self.share

    @cached_property
    def logdet(self) -> float:
        """By the matrix-tree theorem."""
        return float(
            np.log(np.abs(splu(self.pinned).U.diagonal())).sum() + np.log(self.counts).sum()
        )

    def root(self) -> Array:
        """A dense square root of the ICAR's covariance."""
        _check_dense(self.size, "An explicit copy of a map", "Use fewer areas")
        means = (self.component[:, None] == self.component) * self.share
        L = np.linalg.cholesky(np.diag(self.degree) - self.W.toarray() + means)
        return np.linalg.solve(L, np.eye(self.size) - means).T

    def typical_variance(self) -> Array:
        """For each area, the geometric mean of the ICAR's variances in its component."""
        solve, diagonal = splu(self.pinned, permc_spec="MMD_AT_PLUS_A").solve, np.empty(self.size)
        for part in np.array_split(np.arange(self.size), self.size // 100 + 1):
            units = np.arange(self.size)[:, None] == part
            diagonal[part] = solve(units.astype(float))[part, np.arange(len(part))]
        with_mean = solve(self.share)
        of_mean = np.bincount(self.component, self.share * with_mean)[self.component]
        log_variance = np.log(diagonal - 2 * with_mean + of_mean)
        return np.exp(np.bincount(self.component, log_variance) / self.counts)[self.component]

    def terms(self, x: Any, *params: Any) -> tuple[Any, Any]:
        return self.quadratic(x, 1.0) + (x * self.means(x)).sum(), self.logdet

    def colour(self, z: Any, *params: Any) -> Any:
        together = pt.eq(self.component[:, None], self.component)
        return _from_precision(self.precision(1.0) + together * self.share, z)


class Regressions(Markov):
    """Each point is normal around a regression on its `neighbors`, which are padded with -1.

    Each variance is larger by the share `ridge`.
    """

    def __init__(self, kernel: Kernel, points: Array, neighbors: Array, ridge: float) -> None:
        self.kernel, self.size, self.real = kernel, len(points), neighbors >= 0
        itself = np.arange(self.size)[:, None]
        self.neighbors = np.where(self.real, neighbors, itself)
        clique = np.hstack([self.neighbors, itself])
        self.pairs = PointPairs(points, clique[:, :, None], clique[:, None, :])
        self.inflation = 1 + ridge * np.eye(clique.shape[1])

    def _regress(self, params: tuple[Any, ...]) -> tuple[Any, Any]:
        """The coefficients and the residual variances."""
        K, real = covariance(self.kernel, params, self.pairs) * self.inflation, self.real
        among = pt.where(real[:, :, None] & real[:, None], K[:, :-1, :-1], np.eye(real.shape[1]))
        with_own = K[:, -1, :-1] * real
        b = pt.linalg.solve(among, with_own, b_ndim=1)
        return b, K[:, -1, -1] - (b * with_own).sum(axis=1)

    def terms(self, x: Any, *params: Any) -> tuple[Any, Any]:
        b, v = self._regress(params)
        residual = x - (b * x[self.neighbors]).sum(axis=1)
        return (residual**2 / v).sum(), -pt.log(v).sum()

    def colour(self, z: Any, *params: Any) -> Any:
        b, v = self._regress(params)
        rows, columns = np.nonzero(self.real)
        A = pt.eye(self.size)[rows, self.neighbors[rows, columns]].set(-b[rows, columns])
        return pt.linalg.solve_triangular(A, (pt.sqrt(v) * z.T).T, lower=True)
