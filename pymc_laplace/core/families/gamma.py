"""Positive responses of the shape alpha, whose variance is mu^2 / alpha."""

from dataclasses import dataclass, field

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density, Scipy, parameter
from pymc_laplace.core.families.calculus import stirling, stirling_slope
from pymc_laplace.core.families.mean_links import MeanLinkFamily
from pymc_laplace.core.types import Array


class GammaDensity(Density):
    """Under the log link."""

    def __init__(self, y: Array, alpha: Array) -> None:
        self.log_y, self.alpha = np.log(y), alpha
        # Through Stirling's formula, since alpha log alpha - alpha and the log-gamma cancel
        self.constant = np.log(alpha / (2 * np.pi)) / 2 - stirling(alpha) - self.log_y

    def _per_shape(self, f: Array, order: int) -> list[Array]:
        r = self.log_y - f
        e = np.expm1(r)
        return [r - e, e, *((-1) ** (k + 1) * (e + 1) for k in range(2, order + 1))][: order + 1]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return [self.alpha * d for d in self._per_shape(f, order)]

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        out = self._per_shape(f, order)
        return [[out[0] + (0.5 - stirling_slope(self.alpha)) / self.alpha, *out[1:]]]


@dataclass(frozen=True)
class GammaFamily(MeanLinkFamily):
    alpha: Array = parameter("shape")
    link_name: str = field(default="log", kw_only=True)
    name, links = "Gamma", ("log", "inverse", "identity")
    support, placeholder = (0.0, np.inf), 1.0

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return self.link_name != "identity"

    def check(self, y: Array) -> None:
        refuse_rows(
            y <= 0,
            y,
            "`observed` must be positive for the Gamma family",
            "Model the zeros separately, with Hurdle(Gamma(alpha), logit_psi), or use Tweedie.",
        )

    def default_density(self, y: Array) -> Density:
        return GammaDensity(y, self.alpha)

    def variance(self, f: Array) -> Array:
        return self.inverse_link(f) ** 2 / self.alpha

    def distribution(self, f: Array) -> Scipy:
        mean = self.inverse_link(f)
        if self.needs_positive:  # any other predictor stands for the limit at zero
            mean = np.clip(mean, 1e-150, 1e150)
        return Scipy("gamma", self.alpha, scale=mean / self.alpha)
