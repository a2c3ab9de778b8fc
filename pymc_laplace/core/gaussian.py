"""A Gaussian approximation of the effects given the data. All that follows a fit uses only it."""

from dataclasses import dataclass
from functools import cached_property
from typing import Generic, TypeVar

import numpy as np

from pymc_laplace.core.joint_normal import JointNormal
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.solvers.base import F, Hessian
from pymc_laplace.core.types import Array, Parameters

P = TypeVar("P", bound=Hessian)


@dataclass(frozen=True)
class Gaussian(Generic[F]):
    """The prior, times a quadratic in each cell that stands for the log-density of its rows.

    At the centre g that quadratic has this `slope`, and the curvature of `factor`.
    """

    likelihood: Likelihood
    x: Array  # the centre, as the solver's state
    g: Array  # and as the effects' value in each cell
    slope: Array
    joint: float  # log p(y | g) less the penalty
    factor: F

    @property
    def drift(self) -> Array:
        """The best estimate of the mean of g lies C times this from the centre."""
        return np.zeros(len(self.g))

    @property
    def row_curvature(self) -> Array:
        """Each row's part in the curvature of its cell."""
        return -self.likelihood.rows(self.g, 2)[2]

    def remainder(self: "Gaussian[P]", steps: Array) -> Array:
        """Each cell's log-density less its quadratic, at rows of steps from the centre."""
        quadratic = steps * (self.slope - self.factor.W * steps / 2)
        return self.likelihood.cells(self.g + steps, 0)[0] - quadratic

    def pull(self, shifts: Parameters) -> Array:
        """How these changes of `eta` and of the family change each cell's slope, to first order.

        The centre then moves by C times that.
        """
        layout = self.likelihood.layout
        pull = -self.row_curvature * layout.lifted(shifts.eta)
        for slopes, shift in zip(self.likelihood.slopes(self.g, 1), shifts.family, strict=True):
            pull += slopes[1] * layout.tiled(shift)
        return layout.pool(pull)

    @cached_property
    def shift(self: "Gaussian[P]") -> Array:
        """That mean as a state, less x."""
        return self.factor.solve(self.drift)

    def loglik(self: "Gaussian[P]") -> float:
        """To first order."""
        return self.joint - self.factor.logdet / 2

    def moments(self: "Gaussian[P]") -> JointNormal:
        """Of the effects' sum in each predictor of each row, missing rows included."""
        layout = self.likelihood.layout
        mean = layout.spread(self.g + self.factor.prior.predictor(self.shift))
        variance = layout.spread(self.factor.variance)
        return JointNormal(layout.by_predictor(mean), layout.covariances(variance))
