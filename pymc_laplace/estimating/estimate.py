"""What a fit asks for, and what it finds."""

from dataclasses import dataclass

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.problem import Function

ALGORITHMS = ("quasi-newton", "h-likelihood", "aemg", "mcemg")


@dataclass(frozen=True)
class Settings:
    restricted: Array  # the entries of z that REML integrates out; none under ML
    algorithm: str = "quasi-newton"
    seed: int | None = None  # of "mcemg"
    small_sample: bool = False  # whether its errors allow for the estimated variances

    @property
    def reml(self) -> bool:
        return bool(self.restricted.any())


@dataclass(frozen=True)
class Estimate:
    z: Array
    value: float  # what was maximised: the restricted likelihood under REML, with any priors
    boundary: Array  # the entries of z that lie on a boundary
    failure: str | None  # why it did not converge
    error_estimates: tuple[float, ...]  # the method's, for each GLMM
    covariance: Array | None = None  # of z, from an algorithm that has its own
    rough_covariance: Array | None = None  # of z, as BFGS learnt it
    shortcut: Function | None = None  # a quicker form of what was maximised, with all its digits
