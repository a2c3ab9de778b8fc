"""The links from a family's parameters to predictors of their own."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from pymc_laplace.core.types import Array

NAMES = ("identity", "log", "logit")


@dataclass(frozen=True)
class ParameterLink:
    """The logit is that of the parameter's share of the way from `lower` to `upper`."""

    name: str = "identity"
    lower: float = 0.0
    upper: float = 1.0

    def __call__(self, value: Array) -> Array:
        if self.name == "logit":
            return special.logit((value - self.lower) / (self.upper - self.lower))
        return np.log(value) if self.name == "log" else value

    def inverse(self, t: Any, exp: Any = np.exp, expit: Any = special.expit) -> Any:
        """With the functions of PyTensor, it takes a tensor."""
        if self.name == "logit":
            return self.lower + (self.upper - self.lower) * expit(t)
        return exp(t) if self.name == "log" else t

    def slope(self, value: Array) -> Array | float:
        """Of the parameter in its predictor, at this value of the parameter."""
        if self.name == "logit":
            return (value - self.lower) * (self.upper - value) / (self.upper - self.lower)
        return value if self.name == "log" else 1.0


IDENTITY = ParameterLink()
