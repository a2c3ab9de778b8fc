"""Each effect as variables of the current model, centred or not.

The centred form is hierarchical (Gelfand, Sahu and Carlin 1995): it samples the effect plus its
share of the rest of the predictor. Strong data fix that sum, and would otherwise leave a narrow
ridge between the effect and the intercept.
"""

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
from pymc_laplace.core.structures.vecchia import RIDGE, Vecchia
from pymc_laplace.core.types import Array

JITTER = 1e-10  # of the mean variance, so that a singular covariance has a Cholesky factor
WHITENED_POINTS = 1000  # beyond this, a non-centred Vecchia field takes out only its scale


@dataclass(frozen=True)
class Declarer:
    """`rest` is the predictor so far. `raw` and `noise` name the variables behind the effect."""

    axes: EffectAxes
    centered: bool
    rest: Any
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

    def _centre(self) -> Any:
        axes = self.axes
        return _least_squares(self.rest, axes.position, axes.shape[0], axes.design).reshape(
            axes.shape
        )

    def _independent(self, mean: Any, sd: Any, raw: str) -> Any:
        layout = {"dims": self.dims, "shape": self.axes.shape}
        if self.centered:
            centre = self._centre()
            return self._named(pm.Normal(raw, centre + mean, abs(sd), **layout) - centre)
        return self._named(mean + sd * pm.Normal(raw, **layout))

    def _multivariate(self, K: Any) -> Any:
        """Its covariance is K along the last axis."""
        shape, size = self.axes.shape, self.axes.shape[-1]
        K = pt.specify_shape(K, (size, size))
        K += (JITTER * pt.diagonal(K).mean() + np.finfo(float).tiny) * pt.eye(size)
        if self.centered:
            centre = self._centre()
            return self._named(
                pm.MvNormal(self.raw, centre, K, dims=self.dims, shape=shape) - centre
            )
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
                return self._named(proper.around(self.raw, self._centre(), sigma, rest, self.dims))
            return self._named(sigma * proper.around(self.raw, 0.0, 1.0, rest, self.dims))
        intrinsic, mixed = IntrinsicMap(*graph), isinstance(structure, areal.Convolution)
        if self.centered and not mixed:
            centre = self._centre()
            x = intrinsic.around(self.raw, centre - intrinsic.means(centre), sigma, [], self.dims)
        else:
            x = sigma * intrinsic.around(self.raw, 0.0, 1.0, [], self.dims)
        smooth = x - intrinsic.means(x)
        if not mixed:
            return self._named(smooth)
        smooth *= pt.sqrt(rest[0]) * intrinsic.typical_variance() ** -0.5
        return self._independent(smooth, sigma * pt.sqrt(1 - rest[0]), self.noise)

    def _vecchia(self, structure: Vecchia, params: Sequence[Any]) -> Any:
        (sigma, nugget, *own), effect, points = params, structure.effect, structure.points
        ridge = RIDGE if effect.neighbors < len(points) - 1 else JITTER
        field = Regressions(effect.kernel, points, structure.neighbors(), ridge)
        if self.centered and not effect.has_nugget:
            centre = _least_squares(self.rest, structure.index[self.axes.position, 0], field.size)
            smooth = field.around(self.raw, centre[:, 0], sigma, own)
        elif field.size <= WHITENED_POINTS:
            smooth = sigma * field.colour(pm.Normal(self.raw, shape=field.size), *own)
        else:
            smooth = sigma * field.around(self.raw, 0.0, 1.0, own)
        smooth = smooth[structure.index[:, 0]]
        if effect.has_nugget:
            return self._independent(smooth, nugget, self.noise)
        return self._named(smooth)


def _least_squares(f: Any, unit: Array, units: int, design: Array | None = None) -> Any:
    """For each unit, the coefficients that best fit its rows of f: without a design, their mean."""
    design = np.ones((len(unit), 1)) if design is None else design
    f = pt.where(pt.isinf(f) | pt.isnan(f), 0.0, f)  # as with an exposure of zero
    if np.array_equal(unit, np.arange(units)) and np.array_equal(design, np.ones((units, 1))):
        return f[:, None]
    gram = np.zeros((units, design.shape[1], design.shape[1]))
    np.add.at(gram, unit, design[:, :, None] * design[:, None])
    weights = np.einsum("ijk,ik->ij", np.linalg.pinv(gram, 1e-10, hermitian=True)[unit], design)
    return pt.zeros(gram.shape[:2])[unit].inc(weights * f[:, None])
