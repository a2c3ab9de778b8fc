"""Overdispersed counts with the log link: the variance is mu + mu^2 / alpha."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_laplace.core.families.base import Density, LogLinkFamily, Scipy, check_counts, parameter
from pymc_laplace.core.families.links import softplus
from pymc_laplace.core.types import Array

# Above this alpha the log-gamma terms cancel, and Stirling's series is exact to rounding.
STIRLING = 1e3


class NegativeBinomialDensity(Density):
    def __init__(self, y: Array, alpha: Array) -> None:
        self.y, self.alpha, self.log_alpha = y, alpha, np.log(alpha)
        total = y + alpha
        series = (total - 0.5) * np.log1p(y / alpha) - y - y / (12 * alpha * total)
        series += (alpha**-3.0 - total**-3.0) / 360
        # betaln keeps its digits for counts of millions, where a difference of gammaln does not.
        exact = -special.betaln(y + 1, alpha) - np.log(total)
        self.constant = np.where(
            alpha > STIRLING, series - special.gammaln(y + 1) + y * self.log_alpha, exact
        )

    def derivatives(self, f: Array, order: int) -> list[Array]:
        y, alpha, x = self.y, self.alpha, f - self.log_alpha
        up, down = softplus(x, order), softplus(-x, min(order, 1))
        out = [-alpha * up[0] - y * down[0]]
        if order:
            out.append(y * down[1] - alpha * up[1])
        return out + [-(y + alpha) * d for d in up[2:]]

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        y, alpha = self.y, self.alpha
        total = y + alpha
        s = softplus(f - self.log_alpha, order + 1)
        out = [total / alpha * s[k + 1] - s[k] for k in range(order + 1)]
        series = np.log1p(y / alpha) + y / (2 * alpha * total) + (alpha**-2.0 - total**-2.0) / 12
        exact = special.digamma(total) - special.digamma(alpha)
        out[0] = out[0] + np.where(alpha > STIRLING, series, exact) - y / alpha
        return [out]


@dataclass(frozen=True)
class NegativeBinomialFamily(LogLinkFamily):
    alpha: Array = parameter("shape")
    name = "NegativeBinomial"
    whole = True

    def check(self, y: Array) -> None:
        check_counts(y, "Put the exposure in `eta` as an offset, or use Gamma.")

    def density(self, y: Array) -> Density:
        return NegativeBinomialDensity(y, self.alpha)

    def variance(self, f: Array) -> Array:
        return np.exp(f) * (1 + np.exp(f) / self.alpha)

    def distribution(self, f: Array) -> Scipy:
        # Beyond 1e9 mu, alpha / (alpha + mu) would round the mean away.
        alpha = np.minimum(self.alpha, 1e9 * np.exp(f) + 1)
        return Scipy("nbinom", alpha, alpha / (alpha + np.exp(f)))
