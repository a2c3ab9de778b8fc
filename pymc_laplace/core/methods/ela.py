"""The enhanced Laplace approximation (Han and Lee): importance sampling from Laplace's Gaussian."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.errors import Finding, check_count
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.methods import importance
from pymc_laplace.core.methods.laplace import Corrected, Expansion, Sensitivity
from pymc_laplace.core.solvers.choice import Solvers
from pymc_laplace.core.solvers.sparse import SparseJointPrior
from pymc_laplace.core.types import Array, Arrays


@dataclass(frozen=True)
class ELA(Corrected):
    """The enhanced Laplace approximation of Han and Lee. `"ela"` is short for `ELA()`.

    Parameters
    ----------
    draws
        An even number of draws, taken in antithetic pairs. The Monte Carlo error falls with
        its square root, and memory does not depend on it.
    seed
        Fixes the draws, so that the likelihood is a smooth function of the parameters.
    """

    draws: int = 2000
    seed: int = 0
    name = "ela"
    rank = 4
    random = True

    def __post_init__(self) -> None:
        if not isinstance(self.draws, Integral) or self.draws < 2 or self.draws % 2:
            raise ValueError(f"`draws` must be even and positive, not {self.draws!r}.")
        check_count("seed", self.seed, 0)

    def prior(self, solvers: Solvers, params: tuple[Arrays, ...]) -> SparseJointPrior:
        return solvers.smooth.prior(params)

    def refined(self, layout: CellLayout) -> ELA:
        return ELA(4 * self.draws, self.seed + 1)

    def for_hessian(self) -> ELA:
        return ELA(4 * self.draws, self.seed)  # second derivatives need more than the estimate

    def takes_coefficients(self, layout: CellLayout, joined: CellLayout) -> bool:
        # Coefficients join all blocks into one, and the weights of many would collapse.
        return len(layout.block_sizes) <= 10

    def accuracy_warning(self, error_estimate: float) -> Finding | None:
        if error_estimate <= 0.5:
            return None
        return Finding(
            "approximation",
            "ELA's weights have collapsed: the log-likelihood has a Monte Carlo error of at least "
            f"{error_estimate:.2g}.",
            "Raise pml.ELA(draws=...), or use method='laplace2'.",
        )

    def _rule(self, dimension: int, width: int) -> Iterator[tuple[Array, Array]]:
        rng, pairs = np.random.default_rng(self.seed), self.draws // 2
        for first in range(0, pairs, width // 2):
            z = rng.standard_normal((min(width // 2, pairs - first), dimension))
            yield np.vstack([z, -z]).T, np.full(2 * len(z), -np.log(self.draws))

    def _block_variances(
        self, at: Expansion, bar: Sensitivity | None, tail: _Tail | None = None
    ) -> tuple[Array, Array]:
        """Each block's log mean weight and its variance. A pair of draws is one observation."""
        squares = np.full(len(at.likelihood.layout.block_sizes), -np.inf)

        def observe(log_weight: Array) -> None:
            pairs = np.logaddexp(*np.split(log_weight, 2))
            np.logaddexp(squares, importance.log_sum(2 * pairs), out=squares)
            if tail is not None:
                tail.add(log_weight)

        total = importance.integrate(at, bar, self._rule, observe)
        return total, np.maximum(np.exp(squares - 2 * total) - 2 / self.draws, 0)

    def correction(self, at: Expansion, bar: Sensitivity | None) -> tuple[float, float]:
        total, variances = self._block_variances(at, bar)
        # Small errors in many blocks add up without any one collapsing, so the worst one counts.
        return float(total.sum()), float(np.sqrt(variances.max()))

    def monte_carlo(self, gaussian: Gaussian[Any]) -> tuple[float, float]:
        """Over several blocks, k is the mean of theirs, weighted by their variances."""
        tail = _Tail(tail_size(self.draws))
        _, variances = self._block_variances(Expansion(gaussian, 2), None, tail)
        error = float(np.sqrt(variances.sum()))
        if error < 1e-6:  # equal weights have no tail
            return error, -np.inf
        if tail.size < 6:
            return error, np.inf
        blocks = np.flatnonzero(variances > 1e-6 * variances.max())
        shapes = [pareto_shape(tail.largest[:, b]) for b in blocks]
        return error, float(np.average(shapes, weights=variances[blocks]))


class _Tail:
    """The largest log-weights of each block so far."""

    def __init__(self, size: int) -> None:
        self.size, self.largest = size, np.zeros(0)

    def add(self, log_weight: Array) -> None:
        merged = np.vstack([self.largest, log_weight]) if self.largest.size else log_weight
        self.largest = np.sort(merged, axis=0)[-self.size :]


def tail_size(draws: int) -> int:
    """How many of the largest weights `pareto_shape` takes."""
    return int(min(draws / 5, 3 * np.sqrt(draws))) + 1


def pareto_shape(log_tail: Array) -> float:
    """The generalised Pareto shape of sorted log-weights above the first of them.

    It is Zhang and Stephens's estimator, shrunk towards 0.5 as in Pareto-smoothed sampling.
    """
    weights = np.exp(log_tail - log_tail[-1])
    x = np.maximum(weights[1:] - weights[0], 1e-300)
    n, grid = len(x), 30 + int(np.sqrt(len(x)))
    theta = 1 / x[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (
        3 * x[int(n / 4 + 0.5) - 1]
    )
    k = np.log1p(-theta[:, None] * x).mean(axis=1)
    profile = n * (np.log(-theta / k) - k - 1)
    best = theta @ np.exp(profile - importance.log_sum(profile))
    return float((np.log1p(-best * x).sum() + 5) / (n + 10))
