"""An effect as variables of the current model, centred or not: the reference for our methods.

The centred form is hierarchical (Gelfand, Sahu and Carlin 1995): it samples the effect plus its
share of the rest of the predictor. Strong data fix that sum, and would otherwise leave a narrow
ridge between the effect and the intercept.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array

JITTER = 1e-10  # of the mean variance, so that a singular covariance has a Cholesky factor


@dataclass(frozen=True)
class EffectAxes:
    """An effect's dimensions, the same in every result. `parts` has those of joined labels."""

    name: str
    coords: dict[str, Array]
    structure: Structure
    parts: dict[str, xr.Variable]

    @property
    def shape(self) -> tuple[int, ...]:
        return self.structure.prior.shape

    def by_row(self, values: Any, params: Any) -> Any:
        """The effect's part of each row's predictor, from arrays or from tensors."""
        return self.structure.design.given(params).apply(values.ravel())


@dataclass(frozen=True)
class Colouring:
    """`colour` maps each column of `size` standard normals to a column of the effect's values."""

    size: int
    colour: Callable[[Any], Any]

    @classmethod
    def of(cls, K: TensorVariable, size: int) -> "Colouring":
        return cls(size, lambda z: pt.linalg.cholesky(_definite(K, size)) @ z)


def _definite(K: TensorVariable, size: int) -> TensorVariable:
    K = pt.specify_shape(K, (size, size))
    return K + (JITTER * pt.diagonal(K).mean() + np.finfo(float).tiny) * pt.eye(size)


@dataclass(frozen=True)
class Declarer:
    """`rest` is the predictor so far. `raw` and `noise` name the variables behind the effect."""

    axes: EffectAxes
    centered: bool
    rest: TensorVariable
    raw: str
    noise: str

    @property
    def dims(self) -> tuple[str, ...]:
        return tuple(self.axes.coords)

    def named(self, values: Any) -> TensorVariable:
        return pm.Deterministic(self.axes.name, values, dims=self.dims)

    def centre(self) -> TensorVariable:
        """The values that best fit `rest`. Any others would give the same posterior."""
        structure, (levels, k) = self.axes.structure, (*self.axes.shape, 1)[:2]
        weight = structure.design.weight if structure.design.index.shape[1] == k else None
        return least_squares(self.rest, structure.level, levels, weight).reshape(self.axes.shape)

    def independent(self, mean: TensorVariable, sd: Any, raw: str) -> Any:
        layout = {"dims": self.dims, "shape": self.axes.shape}
        if self.centered:
            centre = self.centre()
            return self.named(pm.Normal(raw, centre + mean, abs(sd), **layout) - centre)
        return self.named(mean + sd * pm.Normal(raw, **layout))

    def coloured(self, colouring: Colouring, role: Role, value: TensorVariable) -> Any:
        """Centring gives the noise the scale of this parameter, and leaves its mean at zero."""
        scale = (
            pt.mean(value**2) ** (0.25 if role.kind == "matrix" else 0.5) if self.centered else 1
        )
        z = pm.Normal(self.raw, 0, scale, shape=colouring.size) / scale
        return self.named(colouring.colour(z[:, None]).reshape(self.axes.shape))

    def multivariate(self, K: TensorVariable) -> TensorVariable:
        """Its covariance is K along the last axis."""
        shape, size = self.axes.shape, self.axes.shape[-1]
        K = _definite(K, size)
        if self.centered:
            centre = self.centre()
            return self.named(
                pm.MvNormal(self.raw, centre, K, dims=self.dims, shape=shape) - centre
            )
        z = pm.Normal(self.raw, dims=self.dims, shape=shape)
        return self.named(pt.linalg.cholesky(K) @ z)


def least_squares(f: TensorVariable, unit: Array, units: int, design: Array | None = None) -> Any:
    """For each unit, the coefficients that best fit its rows of f: without a design, their mean."""
    design = np.ones((len(unit), 1)) if design is None else design
    f = pt.where(pt.isinf(f) | pt.isnan(f), 0.0, f)  # as with an exposure of zero
    if np.array_equal(unit, np.arange(units)) and np.array_equal(design, np.ones((units, 1))):
        return f[:, None]
    gram = np.zeros((units, design.shape[1], design.shape[1]))
    np.add.at(gram, unit, design[:, :, None] * design[:, None])
    weights = np.einsum("ijk,ik->ij", np.linalg.pinv(gram, 1e-10, hermitian=True)[unit], design)
    return pt.zeros(gram.shape[:2])[unit].inc(weights * f[:, None])
