"""The enhanced Laplace approximation (Han and Lee): importance sampling from a Gaussian."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from numbers import Integral
from typing import Any, Literal

import numpy as np

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.ep.propagation import FixedPoint
from pymc_laplace.core.ep.sensitivity import implicit_gradient
from pymc_laplace.core.errors import Finding, check_count
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.methods import importance
from pymc_laplace.core.methods.base import Method, Request, Result
from pymc_laplace.core.methods.ep import EP, fixed_point, moment_tolerance
from pymc_laplace.core.methods.laplace import Corrected, Expansion, Laplace, Sensitivity
from pymc_laplace.core.solvers.base import F, Penalty
from pymc_laplace.core.solvers.choice import Solvers
from pymc_laplace.core.solvers.sparse import SparseJointPrior
from pymc_laplace.core.types import Array, Arrays, Parameters


@dataclass(frozen=True)
class ELA(Corrected):
    """The enhanced Laplace approximation of Han and Lee. `"ela"` is short for `ELA()`.

    It corrects the first order by importance sampling, and tends to the exact likelihood as the
    draws grow in number.

    Parameters
    ----------
    draws
        An even number of draws, taken in antithetic pairs. The Monte Carlo error falls with
        its square root, and memory does not depend on it.
    seed
        Fixes the draws, so that the likelihood is a smooth function of the parameters.
    proposal
        The Gaussian from which it draws: that of `"laplace"`, as in the paper, or that of `"ep"`,
        whose weights vary far less for binary data. Effects and predictions come from it too.

    References
    ----------
    Han, J. and Lee, Y. Enhanced Laplace approximation.

    Examples
    --------
    For binary data, it removes most of the first order's distance from quadrature:

    >>> litter, alive = list("aabbccdd"), [0, 0, 1, 1, 0, 1, 1, 1]
    >>> with pm.Model() as model:
    ...     effects = {"litter": pml.Grouped(litter, sigma=2.0)}
    ...     y = pml.GLMM("y", pml.Bernoulli(), pm.Flat("mu"), effects, observed=alive)
    >>> methods = "laplace", pml.ELA(draws=10_000, seed=1), "quadrature"
    >>> [round(pml.loglik(model, {"mu": 0.5}, m), 2) for m in methods]
    [-5.01, -4.9, -4.9]
    """

    draws: int = 2000
    seed: int = 0
    proposal: Literal["laplace", "ep"] = "laplace"
    name = "ela"
    rank = 4
    random = True
    trusted_sd = 1.0

    def __post_init__(self) -> None:
        if not isinstance(self.draws, Integral) or self.draws < 2 or self.draws % 2:
            raise ValueError(f"`draws` must be even and positive, not {self.draws!r}.")
        check_count("seed", self.seed, 0)
        if self.proposal not in ("laplace", "ep"):
            raise ValueError(f"`proposal` must be 'laplace' or 'ep', not {self.proposal!r}.")

    def __repr__(self) -> str:
        option = "" if self.proposal == "laplace" else f", proposal={self.proposal!r}"
        return f"ELA(draws={self.draws}, seed={self.seed}{option})"

    @property
    def couples(self) -> bool:  # type: ignore[override]
        return self.proposal == "laplace"

    def evaluate(self, likelihood: Likelihood, solvers: Solvers, request: Request) -> Result:
        if self.proposal == "laplace" or likelihood.is_quadratic:
            return super().evaluate(likelihood, solvers, request)
        prior = self.prior(solvers, request.effects)
        point = fixed_point(likelihood, prior, request.start, request.precision)
        centre, at = point.gaussian, Expansion(point.gaussian, 1)
        bar = Sensitivity(at) if request.gradient else None
        correction, error = self.correction(at, bar)
        joint = at.D[0].sum() + likelihood.constant - prior.penalty(centre.x, centre.g)
        gradient = _through_sites(point, bar, moment_tolerance(request.precision)) if bar else None
        return Result(float(joint - centre.factor.logdet / 2 + correction), gradient, centre, error)

    def approximate(
        self, likelihood: Likelihood, prior: Penalty[F], start: Gaussian[F] | None, precision: float
    ) -> Gaussian[F]:
        source = EP() if self.proposal == "ep" else Laplace()
        return source.approximate(likelihood, prior, start, precision)

    def prior(self, solvers: Solvers, params: tuple[Arrays, ...]) -> SparseJointPrior:
        return solvers.sparse.prior(params, smooth=True)

    def refined(self, layout: CellLayout) -> ELA:
        return replace(self, draws=4 * self.draws, seed=self.seed + 1)

    def for_hessian(self) -> tuple[Method, ...]:
        # Second derivatives need more draws than the estimate, and EP's have no noise at all.
        return EP(), replace(self, draws=4 * self.draws)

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
            "Raise pml.ELA(draws=...). With effects in only one predictor, use method='ep' or "
            "proposal='ep'.",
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


def _through_sites(point: FixedPoint, bar: Sensitivity, tolerance: float) -> Parameters:
    """The gradient, where the quadratic is EP's sites and its centre is not the mode."""
    at, hessian, g = bar.at, bar.at.hessian, point.gaussian.g
    g_bar = bar.g + at.D[1] - point.gaussian.slope - hessian.W * bar.D[1]
    slope_bar = bar.D[1] + hessian.prior.predictor(hessian.solve(g_bar))
    sites_bar = np.array([slope_bar, bar.covariance.curvature() - bar.D[2]])
    moved = implicit_gradient(
        point, bar.covariance, g_bar, sites_bar, np.zeros((5, len(g))), tolerance
    )
    terms = zip(moved.family, bar.family, at.likelihood.slopes(g, 0), strict=True)
    family = tuple(implicit + away + here for implicit, away, (here,) in terms)
    return Parameters(moved.eta + bar.eta + at.rows[1], family, moved.effects)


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
    quartile = x[int(n / 4 + 0.5) - 1]
    theta = 1 / x[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    k = np.log1p(-theta[:, None] * x).mean(axis=1)
    profile = n * (np.log(-theta / k) - k - 1)
    best = theta @ np.exp(profile - importance.log_sum(profile))
    return float((np.log1p(-best * x).sum() + 5) / (n + 10))
