"""Each effect as variables of the current model, centred or not."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.bayes.axes import EffectAxes
from pymc_laplace.bayes.explicit.kernels import PointPairs, covariance
from pymc_laplace.bayes.explicit.markov import IntrinsicMap, ProperMap, Regressions
from pymc_laplace.core.structures import areal
from pymc_laplace.core.structures.base import Structure
from pymc_laplace.core.structures.field import ExactField
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.structures.vecchia import Vecchia

JITTER = 1e-10  # of the mean variance, so that a singular covariance has a Cholesky factor
WHITENED_POINTS = 1000  # beyond this, a non-centred Vecchia field takes out only its scale


@dataclass(frozen=True)
class Declarer:
    """`raw` and `noise` are the names of the variables behind the effect."""

    axes: EffectAxes
    centered: bool
    raw: str
    noise: str

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.axes.coords)

    def declare(self, structure: Structure, params: Sequence[Any]) -> Any:
        if isinstance(structure, Groups):
            return self._grouped(params[0])
        if isinstance(structure, areal.Map):
            return self._areal(structure, params)
        if isinstance(structure, Vecchia):
            return self._vecchia(structure, params)
        if not isinstance(structure, ExactField):
            return self._multivariate((params[0] + params[0].T) / 2)
        sigma, nugget, *own = params
        K = sigma**2 * covariance(structure.kernel, own, PointPairs.all(structure.sites))
        return self._multivariate(K + nugget**2 * pt.eye(structure.size))

    def _named(self, values: Any) -> Any:
        return pm.Deterministic(self.axes.name, values, dims=self.dims)

    def _independent(self, mean: Any, sd: Any, raw: str) -> Any:
        if self.centered:
            return pm.Normal(self.axes.name, mean, abs(sd), dims=self.dims, shape=self.axes.shape)
        return self._named(mean + sd * pm.Normal(raw, dims=self.dims, shape=self.axes.shape))

    def _multivariate(self, K: Any) -> Any:
        """Its covariance is K along the last axis."""
        shape, size = self.axes.shape, self.axes.shape[-1]
        K = pt.specify_shape(K, (size, size))
        K += (JITTER * pt.diagonal(K).mean() + np.finfo(float).tiny) * pt.eye(size)
        if self.centered:
            return pm.MvNormal(self.axes.name, np.zeros(size), cov=K, dims=self.dims, shape=shape)
        z = pm.Normal(self.raw, dims=self.dims, shape=shape)
        return self._named(pt.linalg.cholesky(K) @ z)

    def _grouped(self, chol: Any) -> Any:
        if len(self.axes.shape) == 1:
            return self._independent(0.0, chol[0, 0], self.raw)
        if self.centered:
            return self._multivariate(chol @ chol.T)
        return self._named(pm.Normal(self.raw, dims=self.dims, shape=self.axes.shape) @ chol.T)

    def _areal(self, structure: areal.Map, params: Sequence[Any]) -> Any:
        sigma, *rest = params
        graph = structure.edges, structure.strengths, structure.areas
        if isinstance(structure, areal.Proper):
            proper = ProperMap(*graph)
            if self.centered:
                return proper.variable(self.axes.name, sigma, rest, self.dims)
            return self._named(sigma * proper.variable(self.raw, 1.0, rest, self.dims))
        intrinsic, mixed = IntrinsicMap(*graph), isinstance(structure, areal.Convolution)
        inside, outside = (sigma, 1.0) if self.centered and not mixed else (1.0, sigma)
        x = intrinsic.variable(self.raw, inside, [], self.dims)
        smooth = outside * (x - intrinsic.means(x))
        if not mixed:
            return self._named(smooth)
        smooth *= pt.sqrt(rest[0]) * intrinsic.typical_variance() ** -0.5
        return self._independent(smooth, sigma * pt.sqrt(1 - rest[0]), self.noise)

    def _vecchia(self, structure: Vecchia, params: Sequence[Any]) -> Any:
        from pymc_laplace.core.structures.neighbors import earlier_neighbors

        (sigma, nugget, *own), effect, points = params, structure.effect, structure.points
        count = max(min(effect.neighbors, len(points) - 1), 1)
        field = Regressions(effect.kernel, points, earlier_neighbors(points, count))
        if self.centered and not effect.has_nugget:
            smooth = field.variable(self.raw, sigma, own)
        elif field.size <= WHITENED_POINTS:
            smooth = sigma * field.colour(pm.Normal(self.raw, shape=field.size), *own)
        else:
            smooth = sigma * field.variable(self.raw, 1.0, own)
        smooth = smooth[structure.index[:, 0]]
        if effect.has_nugget:
            return self._independent(smooth, nugget, self.noise)
        return self._named(smooth)
