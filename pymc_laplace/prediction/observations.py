"""The distribution of a new response, whose predictor is normal or a mixture of normals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array, regroup
from pymc_laplace.prediction.mixture import Mixture, invert, pooled

# The panels of the rule end at these multiples of the predictor's sd, and of the response's.
_PREDICTOR = np.array([-7, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 7])
_RESPONSE = np.array([-16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_STRATA = 5  # a posterior's mixture is merged into the square of this many components


def cdf(family: Family, y: Array, mean: Array, variance: Array) -> Array:
    """P(Y <= y) for a normal predictor with this mean and variance. The arguments broadcast.

    For a large count, P(Y <= y | f) is nearly a step in f, which a Gauss-Hermite rule misses.
    So a Gauss-Legendre rule has panels that follow both that step and the normal density.
    """
    arrays = np.broadcast_arrays(y, mean, np.maximum(variance, 1e-200))
    y, mean, variance = (a[..., None] for a in arrays)
    family = family.given([value[..., None] for value in family.inputs])
    with np.errstate(all="ignore"):
        step, sd = family.initial(y), np.sqrt(variance)
        slope = (family.inverse_link(step + 1e-3) - family.inverse_link(step - 1e-3)) / 2e-3
        width = np.sqrt(family.variance(step)) / (family.trials * slope)
        own = np.nan_to_num((step + width * _RESPONSE - mean) / sd).clip(-7, 7)
        fixed = np.broadcast_to(_PREDICTOR, (*own.shape[:-1], len(_PREDICTOR)))
        ends = np.sort(np.concatenate([own, fixed], axis=-1))
        half = np.diff(ends)[..., None] / 2
        z = ends[..., :-1, None] + half * (1 + _NODES)
        weights = (half * _WEIGHTS * np.exp(-z * z / 2)).reshape(*own.shape[:-1], -1)
        f = mean + sd * z.reshape(weights.shape)
        # Beyond this a proportion rounds to 0 or 1, which is no valid parameter of a beta.
        f = f if np.isinf(family.inverse_link(np.array(np.inf))) else f.clip(-35, 35)
        below = family.cdf(y, f)
    return (weights * below).sum(axis=-1) / weights.sum(axis=-1)


@dataclass(frozen=True)
class Observations:
    """The family's parameters have the shape of the predictor's arrays."""

    family: Family
    predictor: Mixture

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        return pooled(*self.family.moments(self.predictor.mean, self.predictor.variance))

    def moments(self) -> tuple[Array, Array]:
        return self._moments

    @cached_property
    def _components(self) -> tuple[Array, Mixture, Family]:
        """With their shares. Draws of like spread and mean are merged."""
        family, predictor, count = self.family, self.predictor, len(self.predictor.mean)
        if count <= _STRATA**2:
            return np.full(count, 1 / count), predictor, family
        data, params = regroup(family.inputs, (len(family.data_names), len(family.roles)))
        # A shape is averaged as the variance that it stands for.
        powers = [-1 if role.kind == "shape" else 1 for role in family.roles]
        arrays = [predictor.mean, predictor.variance, *map(np.power, params, powers)]
        spread = predictor.variance + sum(
            a for a, k in zip(arrays[2:], powers, strict=True) if k < 0
        )
        merged, shares = [], []
        for stratum in np.array_split(np.argsort(spread, axis=0), _STRATA):
            by_mean = np.argsort(np.take_along_axis(predictor.mean, stratum, 0), axis=0)
            for members in np.array_split(np.take_along_axis(stratum, by_mean, 0), _STRATA):
                mean, variance, *own = (np.take_along_axis(a, members, 0) for a in arrays)
                merged.append([*pooled(mean, variance), *(a.mean(axis=0) for a in own)])
                shares.append(len(members) / count)
        mean, variance, *own = np.swapaxes(merged, 0, 1)
        family = family.given([*data, *map(np.power, own, powers)])
        return np.array(shares), Mixture(mean, variance), family

    def _cdf(self, y: Array | float, points: Array | slice) -> Array:
        shares, own, family = self._components
        return shares @ cdf(
            family[points], np.asarray(y), own.mean[:, points], own.variance[:, points]
        )

    def above(self, y: float) -> Array:
        return (1 - self._cdf(y, slice(None))).clip(0, 1)

    def quantile(self, p: float) -> Array:
        return invert(self._cdf, p, *self._moments, whole=self.family.whole)
