"""What a parameter of a family or an effect does, from which a fit finds its start and bounds."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_laplace.core.types import Array

Kind = Literal[
    "sd",
    "sds",
    "variance",
    "chol",
    "matrix",
    "range",
    "stretch",
    "fraction",
    "correlation",
    "loading",
    "shape",
    "dispersion",
    "logit",
    "cutpoint",
    "other",
]
DISPERSIONS = ("sigma", "alpha", "phi", "nu")  # a family's dispersion is the first that it has


@dataclass(frozen=True)
class Support:
    lower: float
    upper: float
    closed: bool
    wording: str  # follows "it must"

    def contains(self, value: Array) -> Array:
        if self.closed:
            return (self.lower <= value) & (value <= self.upper) & np.isfinite(value)
        return (self.lower < value) & (value < self.upper)


FINITE = Support(-np.inf, np.inf, False, "be finite")
POSITIVE = Support(0, np.inf, False, "be positive and finite")
NOT_NEGATIVE = Support(0, np.inf, True, "be finite and not negative")
SHARE = Support(0, 1, True, "lie between 0 and 1")
STATIONARY = Support(-1, 1, False, "lie strictly between -1 and 1")
SHAPES = {"shape": -0.5, "dispersion": 0.5}  # the power that acts as a standard deviation
MINOR = 0.4  # the share at which noise beside a smooth field starts


@dataclass(frozen=True)
class Role:
    name: str
    kind: Kind
    support: Support
    columns: tuple[int, ...] = ()  # of the coordinates, whose distances a range is searched over
    start: float | None = None  # a family's, if it does not follow the variance of the data
    share: float = 1.0  # of the unexplained standard deviation, at which its size starts
    independent: bool = False  # whether it scales independent noise in each value of its effect
    nugget: bool = False  # whether a prediction with `nugget=False` leaves it out
    multimodal: bool = False  # whether the likelihood has many peaks along it

    @property
    def is_size(self) -> bool:
        """Whether it measures noise or distance. Any other is searched as it stands."""
        return self.kind not in ("logit", "cutpoint", "correlation", "loading", "stretch", "other")

    def sizes(self, value: Array) -> Array:
        """As positive numbers: ranges, standard deviations, or the odds of a fraction.

        A shape or precision counts as the standard deviation 1 / sqrt(value), and a dispersion
        as sqrt(value).
        """
        with np.errstate(all="ignore"):
            if self.kind == "chol":
                return np.linalg.norm(value, axis=1)
            if self.kind == "matrix":
                return np.sqrt([value.diagonal().mean()])
            if self.kind in ("range", "sds", "variance"):
                return np.ravel(value) ** (0.5 if self.kind == "variance" else 1)
            if self.kind == "fraction":
                value = (value - self.support.lower) / (self.support.upper - value)
            typical = np.exp([np.log(np.abs(value) if self.kind == "sd" else value).mean()])
            return typical ** SHAPES.get(self.kind, 1)

    def initial(self, variance: float) -> Array:
        """For a family's parameter, a value that suits this much variance on the link scale."""
        sd = self.share * np.sqrt(variance)
        return np.asarray(
            sd ** (1 / SHAPES.get(self.kind, 1)) if self.start is None else self.start
        )
