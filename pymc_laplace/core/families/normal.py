"""Normal responses with the identity, log or inverse link."""

from dataclasses import dataclass, field

import numpy as np

from pymc_laplace.core.families.base import Density, Scipy, parameter
from pymc_laplace.core.families.mean_links import MeanLinkFamily
from pymc_laplace.core.types import Array


class NormalDensity(Density):
    def __init__(self, y: Array, sigma: Array) -> None:
        self.y, self.sigma = y, sigma
        self.constant = np.broadcast_to(-np.log(sigma) - np.log(2 * np.pi) / 2, np.shape(y))

    def derivatives(self, f: Array, order: int) -> list[Array]:
        r = self.y - f
        d1, zero = r / self.sigma**2, np.zeros_like(r)
        return [-r * d1 / 2, d1, zero - self.sigma**-2.0, zero, zero, zero][: order + 1]

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        out = [-2 * d / self.sigma for d in self.derivatives(f, order)]
        return [[out[0] - 1 / self.sigma, *out[1:]]]


@dataclass(frozen=True)
class NormalFamily(MeanLinkFamily):
    sigma: Array = parameter("sd")
    link_name: str = field(default="identity", kw_only=True)
    name, links = "Normal", ("identity", "log", "inverse")

    @property
    def gaussian(self) -> bool:  # type: ignore[override]
        return not self.is_relinked

    @property
    def log_concave(self) -> bool:  # type: ignore[override]
        return not self.is_relinked

    def check(self, y: Array) -> None:
        super().check(y)
        if self.is_relinked and np.any(y <= 0) and not np.any(y > 0):
            raise ValueError(
                f"Under the {self.link_name} link the mean is positive, but `observed` has no "
                "positive value. Change its sign, or use the identity link."
            )

    def default_density(self, y: Array) -> Density:
        return NormalDensity(y, self.sigma)

    def variance(self, f: Array) -> Array:
        return np.zeros_like(f) + self.sigma**2

    def distribution(self, f: Array) -> Scipy:
        return Scipy("norm", self.inverse_link(f), self.sigma)
