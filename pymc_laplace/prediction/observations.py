"""The distribution of a new response, whose predictor is normal or a mixture of normals."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.mixture import Mixture, invert, pooled

# The panels of the rule end at these multiples of the predictor's sd, and of the response's.
_PREDICTOR = np.array([-7, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 7])
_RESPONSE = np.array([-16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_STRATA = 5  # a posterior's mixture is merged into the square of this many components


def cdf(
    family: Family, y: Array, mean: Array, variance: Array, trials: Array, dispersion: Array
) -> Array:
    """P(Y <= y) for a normal predictor with this mean and variance. The arguments broadcast.

    For a large count, P(Y <= y | f) is nearly a step in f, which a Gauss-Hermite rule misses.
    So a Gauss-Legendre rule has panels that follow both that step and the normal density.
    """
    arrays = np.broadcast_arrays(y, mean, np.maximum(variance, 1e-200), trials, dispersion)
    y, mean, variance, n, phi = (a[..., None] for a in arrays)
    with np.errstate(all="ignore"):
        step, sd = family.initial(y, n), np.sqrt(variance)
        slope = (family.inverse_link(step + 1e-3) - family.inverse_link(step - 1e-3)) / 2e-3
        width = np.sqrt(family.variance(step, n, phi)) / (n * slope)
        own = np.nan_to_num((step + width * _RESPONSE - mean) / sd).clip(-7, 7)
        fixed = np.broadcast_to(_PREDICTOR, (*own.shape[:-1], len(_PREDICTOR)))
        ends = np.sort(np.concatenate([own, fixed], axis=-1))
        half = np.diff(ends)[..., None] / 2
        z = ends[..., :-1, None] + half * (1 + _NODES)
        weights = (half * _WEIGHTS * np.exp(-z * z / 2)).reshape(*own.shape[:-1], -1)
        f = mean + sd * z.reshape(weights.shape)
        # Beyond this a proportion rounds to 0 or 1, which is no valid parameter of a beta.
        f = f if np.isinf(family.inverse_link(np.array(np.inf))) else f.clip(-35, 35)
        below = family.distribution(f, n, phi).cdf(y)
    return (weights * below).sum(axis=-1) / weights.sum(axis=-1)


@dataclass(frozen=True)
class Observations:
    """`dispersion` has the shape of the predictor's arrays, and `trials` one for each point."""

    family: Family
    predictor: Mixture
    trials: Array
    dispersion: Array

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        mean, variance = self.predictor.mean, self.predictor.variance
        centre, spread = self.family.expectation(mean, variance)
        sd, noise = np.sqrt(variance), np.zeros(mean.shape)
        widest = max(1.0, min(float(sd.max()), 10.0))
        step = 0.5 / widest
        for z in np.arange(-7 - 2 * widest, 7 + 2 * widest, step):  # exp(2 f) peaks at z = 2 sd
            weight = step * np.exp(-z * z / 2) / np.sqrt(2 * np.pi)
            noise += weight * self.family.variance(mean + sd * z, self.trials, self.dispersion)
        return pooled(self.trials * centre, self.trials**2 * spread + noise)

    def moments(self) -> tuple[Array, Array]:
        return self._moments

    @cached_property
    def _components(self) -> tuple[Array, Array, Array, Array]:
        """Shares, means, variances and dispersions. Draws of like spread and mean are merged."""
        arrays = [self.predictor.mean, self.predictor.variance, self.dispersion]
        count = len(self.dispersion)
        if count <= _STRATA**2:
            return np.full(count, 1 / count), arrays[0], arrays[1], arrays[2]
        spread = arrays[1] + (0 if self.family.dispersion is None else 1 / self.dispersion)
        merged, shares = [], []
        for stratum in np.array_split(np.argsort(spread, axis=0), _STRATA):
            by_mean = np.argsort(np.take_along_axis(arrays[0], stratum, 0), axis=0)
            for members in np.array_split(np.take_along_axis(stratum, by_mean, 0), _STRATA):
                mean, variance, phi = (np.take_along_axis(a, members, 0) for a in arrays)
                merged.append([*pooled(mean, variance), 1 / np.mean(1 / phi, axis=0)])
                shares.append(len(members) / count)
        mean, variance, phi = np.swapaxes(merged, 0, 1)
        return np.array(shares), mean, variance, phi

    def _cdf(self, y: Array | float, points: Array | slice) -> Array:
        shares, *arrays = self._components
        mean, variance, phi = (a[:, points] for a in arrays)
        return shares @ cdf(self.family, np.asarray(y), mean, variance, self.trials[points], phi)

    def above(self, y: float) -> Array:
        return (1 - self._cdf(y, slice(None))).clip(0, 1)

    def quantile(self, p: float) -> Array:
        return invert(self._cdf, p, *self._moments, whole=self.family.whole)
