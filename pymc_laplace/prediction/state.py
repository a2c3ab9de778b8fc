"""The effects of one submodel given the data, at one value of the parameters."""

from __future__ import annotations

import copy
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from pymc_laplace.core.ep.propagation import Matched
from pymc_laplace.core.exact_draws import Flow
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.loadings import kriging_weights
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array, Parameters

PRECISION = 1e-7  # of the mode, away from an estimate
# If a cell's quadratic misses r of its log-density, three standard deviations out, a rate's sd is
# up to 6 r percent off. Drawing is better once that passes two or three Monte Carlo errors.
MISSED = 40.0  # over the root of the number of draws
FEWEST = 30  # draws, below which they cannot show a spread


class State:
    """`gaussian` approximates them, by the method of `marginal`.

    It may stand for several draws, whose parameters differ from its own by the rows of `shifts`.
    With a `flow`, their exact distribution takes the place of the Gaussian.
    """

    flow: Flow | None = None

    def __init__(
        self,
        marginal: Marginal,
        z: Array,
        params: Parameters,
        gaussian: Gaussian[SparseHessian],
        shifts: Parameters | None = None,
    ) -> None:
        self.marginal, self.z, self.params, self.gaussian = marginal, z, params, gaussian
        self.hessian, self.prior, self.shifts = gaussian.factor, gaussian.factor.prior, shifts

    @classmethod
    def at(
        cls,
        marginal: Marginal,
        z: Array,
        params: Parameters,
        near: State | None,
        shifts: Parameters | None = None,
    ) -> State:
        start = None if near is None else near.gaussian
        return cls(marginal, z, params, marginal.approximation(params, start, PRECISION), shifts)

    @cached_property
    def at_mode(self) -> State:
        """Itself, unless its method matches moments."""
        if not isinstance(self.gaussian, Matched):
            return self
        marginal = self.marginal.with_method(Laplace())
        return State(
            marginal, self.z, self.params, marginal.approximation(self.params), self.shifts
        )

    def shaped(self, draws: int) -> State:
        """Itself, or a copy with a `flow` if so many draws are more accurate than the Gaussian."""
        if draws < FEWEST or not self.prior.size or self.gaussian.likelihood.is_quadratic:
            return self
        reach = np.outer([0, -3, 3], np.sqrt(np.maximum(self.hessian.variance, 0)))
        here, *ends = self.gaussian.remainder(reach)
        if not self.marginal.is_coupled and np.abs(ends - here).max() < MISSED / np.sqrt(draws):
            return self
        other = copy.copy(self)
        other.flow = Flow(self.marginal, self.gaussian)
        return other

    def steps(self, rng: np.random.Generator, members: Array) -> Array:
        """Columns of draws of the state, less its mean as corrected for skewness.

        With `shifts` the draws are for these `members` of them, and less their `responses` too.
        """
        if self.flow:
            shifts, mean = self.shifts, self.gaussian.shift[:, None]
            if shifts is not None:
                family = tuple(shift[members] for shift in shifts.family)
                shifts = Parameters(shifts.eta[members], family, ())
                mean = mean + self.responses[:, members]
            return self.flow.steps_from_centre(rng, len(members), shifts)[0].T - mean
        factor = self.hessian.factor
        return factor.root(rng.standard_normal((factor.dimension, len(members))))

    @cached_property
    def responses(self) -> Array:
        """The move of the state for each of the `shifts`, as columns, or one column of zeros."""
        if self.shifts is None:
            return np.zeros((self.prior.size, 1))
        return self.hessian.solve(self.gaussian.pull(self.shifts).T)

    @cached_property
    def weights(self) -> Array:
        return kriging_weights(self.prior, self.gaussian.x)

    @cached_property
    def correction(self) -> Array:
        """Of the weights, for skewness."""
        return kriging_weights(self.prior, self.gaussian.shift)


States = Mapping[int, State]  # by the position of the submodel
