"""Proportions strictly between 0 and 1, with the logit link and precision nu."""

from dataclasses import dataclass
from math import factorial

import numpy as np
from scipy import special

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density, Family, Scipy, parameter
from pymc_laplace.core.families.calculus import compose
from pymc_laplace.core.families.links import softplus
from pymc_laplace.core.types import Array


def _log_gamma(x: Array, k: int) -> Array:
    """The k-th derivative of log Gamma."""
    if k < 2:
        return special.digamma(x) if k else special.gammaln(x)
    return (-1) ** k * factorial(k - 1) * special.zeta(k, x)


class BetaDensity(Density):
    """With a = mu nu and b = nu - a, log Gamma(a) = log Gamma(1 + a) - log a has no pole left."""

    def __init__(self, y: Array, nu: Array) -> None:
        self.nu, self.log_y, self.log_rest = nu, np.log(y), np.log1p(-y)
        self.constant = special.gammaln(nu) + 2 * np.log(nu) - self.log_y - self.log_rest

    def _in_shapes(self, f: Array, order: int) -> tuple[Array, Array, list[Array], list[Array]]:
        """mu, 1 - mu, and the derivatives of a log y - log Gamma(1 + a) in a, and likewise in b."""
        mu, rest = special.expit(f), special.expit(-f)
        sides = []
        for shape, log_y in ((mu * self.nu, self.log_y), (rest * self.nu, self.log_rest)):
            side = [-_log_gamma(1 + shape, k) for k in range(order + 1)]
            side[0] += shape * log_y
            if order:
                side[1] += log_y
            sides.append(side)
        return mu, rest, sides[0], sides[1]

    @staticmethod
    def _softplus(f: Array, order: int) -> list[Array]:
        """To the order 6. Its derivatives are mu and those of mu."""
        s = softplus(f, min(order, 5))
        return [*s, s[2] * (1 - 30 * s[2] + 120 * s[2] ** 2)] if order > 5 else s

    def derivatives(self, f: Array, order: int) -> list[Array]:
        _, _, a, b = self._in_shapes(f, order)
        in_mean = [self.nu**k * (a[k] + (-1) ** k * b[k]) for k in range(order + 1)]
        soft = self._softplus(f, order + 1 if order else 0)
        # log mu + log(1 - mu) = f - 2 softplus(f)
        out = [d - 2 * s for d, s in zip(compose(in_mean, soft[1:]), soft, strict=False)]
        out[0] += f
        if order:
            out[1] += 1
        return out

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        nu = self.nu
        mu, rest, a, b = self._in_shapes(f, order + 1)
        in_mean = [
            nu**k * (mu * a[k + 1] + (-1) ** k * rest * b[k + 1])
            + k * nu ** (k - 1.0) * (a[k] + (-1) ** k * b[k])
            for k in range(order + 1)
        ]
        out = compose(in_mean, softplus(f, order + 1)[1:])
        return [[out[0] + special.digamma(nu) + 2 / nu, *out[1:]]]


@dataclass(frozen=True)
class BetaFamily(Family):
    nu: Array = parameter("shape", share=5**-0.5)  # the logit of y has a variance near 5 / nu
    name = "Beta"
    link_name, multiplies = "logit", True
    support = (0.0, 1.0)
    log_concave = False
    placeholder = 0.5

    def check(self, y: Array) -> None:
        refuse_rows(
            (y <= 0) | (y >= 1),
            y,
            "`observed` must lie strictly between 0 and 1 for the Beta family",
            "Use Hurdle(Beta(nu), logit_psi) for zeros, and that of 1 - y for ones. Binomial(n) "
            "takes counted proportions, and Tweedie an amount without an upper limit.",
        )

    def density(self, y: Array) -> Density:
        return BetaDensity(y, self.nu)

    def initial(self, y: Array) -> Array:
        return special.logit(np.clip(y, 1e-3, 1 - 1e-3))

    def inverse_link(self, f: Array) -> Array:
        return special.expit(f)

    def link(self, mean: Array) -> Array:
        return special.logit(mean)

    def variance(self, f: Array) -> Array:
        return special.expit(f) * special.expit(-f) / (1 + self.nu)

    def distribution(self, f: Array) -> Scipy:
        return Scipy("beta", special.expit(f) * self.nu, special.expit(-f) * self.nu)
