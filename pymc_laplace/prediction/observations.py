"""The distribution of a new response, whose predictor is normal or a mixture of normals."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import expit, logit

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.mixture import Mixture, invert, pooled

# The panels of the rule end at these multiples of the predictor's sd, and of the response's.
_PREDICTOR = np.array([-7, -4.5, -3, -1.5, 0, 1.5, 3, 4.5, 7])
_RESPONSE = np.array([-16, -8, -4, -2, -1, 0, 1, 2, 4, 8, 16])
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
# A shape is averaged as the variance that it stands for, and log odds as a probability.
_AVERAGED = {"shape": (np.reciprocal, np.reciprocal), "logit": (expit, logit)}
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
        sd = np.sqrt(variance)
        step, width = family.step(y, mean - 7 * sd, mean + 7 * sd)
        edges = np.nan_to_num((step + width * _RESPONSE - mean) / sd).clip(-7, 7)
        fixed = np.broadcast_to(_PREDICTOR, (*edges.shape[:-1], len(_PREDICTOR)))
        ends = np.sort(np.concatenate([edges, fixed], axis=-1))
        half = np.diff(ends)[..., None] / 2
        z = ends[..., :-1, None] + half * (1 + _NODES)
        weights = (half * _WEIGHTS * np.exp(-z * z / 2)).reshape(*edges.shape[:-1], -1)
        f = mean + sd * z.reshape(weights.shape)
        # Beyond this a proportion rounds to 0 or 1, which is no valid parameter of a beta.
        bounded = np.isfinite(family.support[1]).all() and not family.categories
        below = family.cdf(y, f.clip(-35, 35) if bounded else f)
    return (weights * below).sum(axis=-1) / weights.sum(axis=-1)


@dataclass(frozen=True)
class Observations:
    """The family's parameters have the shape of the predictor's arrays."""

    family: Family
    predictor: Mixture

    @cached_property
    def _moments(self) -> tuple[Array, Array]:
        if self.family.known_support:
            return pooled(*self.family.moments(self.predictor.mean, self.predictor.variance))
        shares, parts, family = self._components  # each of its moments is an integral
        mean, variance = family.moments(parts.mean, parts.variance)
        return shares @ mean, shares @ (variance + (mean - shares @ mean) ** 2)

    def moments(self) -> tuple[Array, Array]:
        return self._moments

    @cached_property
    def _components(self) -> tuple[Array, Mixture, Family]:
        """With their shares. Draws of like spread and mean are merged."""
        family, predictor, count = self.family, self.predictor, len(self.predictor.mean)
        if count <= _STRATA**2:
            return np.full(count, 1 / count), predictor, family
        kinds = [_AVERAGED.get(role.kind, (np.positive, np.positive)) for role in family.roles]
        params = [to(value) for (to, _), value in zip(kinds, family.params, strict=True)]
        arrays = [predictor.mean, predictor.variance, *params]
        pairs = zip(params, family.roles, strict=True)
        spread = predictor.variance + sum(a for a, role in pairs if role.kind == "shape")
        merged, shares = [], []
        for stratum in np.array_split(np.argsort(spread, axis=0), _STRATA):
            by_mean = np.argsort(np.take_along_axis(predictor.mean, stratum, 0), axis=0)
            for members in np.array_split(np.take_along_axis(stratum, by_mean, 0), _STRATA):
                mean, variance, *rest = (np.take_along_axis(a, members, 0) for a in arrays)
                merged.append([*pooled(mean, variance), *(a.mean(axis=0) for a in rest)])
                shares.append(len(members) / count)
        mean, variance, *rest = np.swapaxes(merged, 0, 1)
        family = family.at(back(value) for (_, back), value in zip(kinds, rest, strict=True))
        return np.array(shares), Mixture(mean, variance), family

    def _cdf(self, y: Array | float, points: Array | slice) -> Array:
        shares, parts, family = self._components
        return shares @ cdf(
            family[points], np.asarray(y), parts.mean[:, points], parts.variance[:, points]
        )

    def above(self, y: float) -> Array:
        return (1 - self._cdf(y, slice(None))).clip(0, 1)

    def quantile(self, p: float) -> Array:
        mean, variance = self._moments
        if np.isinf(variance).any():  # as for a t with few degrees of freedom, which is symmetric
            y = self.family.quantile(np.asarray(min(p, 1 - p) / 4), 0 * self.predictor.mean)
            wide = (y**2).max(axis=0) + 16 * self.predictor.moments()[1]
            variance = np.where(np.isinf(variance), wide * max(p, 1 - p) / min(p, 1 - p), variance)
        quantiles, rest = np.zeros(len(mean)), np.arange(len(mean))
        jumps = self.family.point_masses if self.family.known_support else (0.0,)
        for jump in () if self.family.whole else jumps:  # a search is slow to find one
            just_below = min(np.nextafter(jump, -np.inf), jump - 1e-300)
            before, at = (self._cdf(x, slice(None))[rest] for x in (just_below, jump))
            met = (before < p) & (p <= at)
            quantiles[rest[met]], rest = jump, rest[~met]
        if len(rest):
            quantiles[rest] = invert(
                lambda y, points: self._cdf(y, rest[points]),
                p,
                mean[rest],
                variance[rest],
                self.family.whole,
            )
        return quantiles
