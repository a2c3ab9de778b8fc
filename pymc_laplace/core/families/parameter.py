"""A parameter that is a predictor, as a family that predictions can take."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.families.base import Density, Family, log_normal_moments
from pymc_laplace.core.parameter_links import IDENTITY, ParameterLink
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class Parameter(Family):
    """Only the link of a parameter, in the place of a family."""

    scale: ParameterLink = IDENTITY
    name = "parameter"

    @property
    def link_name(self) -> str:  # type: ignore[override]
        return self.scale.name

    @property
    def multiplies(self) -> bool:  # type: ignore[override]
        return self.scale != IDENTITY

    def density(self, y: Array) -> Density:
        raise NotImplementedError("A parameter is not observed.")

    def variance(self, f: Array) -> Array:
        return np.zeros(np.shape(f))

    def inverse_link(self, f: Array) -> Array:
        return self.scale.inverse(f)

    def link(self, mean: Array) -> Array:
        return self.scale(mean)

    def expectation(self, mean: Array, variance: Array) -> tuple[Array, Array]:
        if self.scale.name == "log":
            return log_normal_moments(mean, variance)
        return (mean, variance) if self.scale == IDENTITY else super().expectation(mean, variance)
