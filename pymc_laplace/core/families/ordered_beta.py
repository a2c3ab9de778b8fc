"""Proportions that may be exactly 0 or 1, by Kubinec's ordered beta model.

An ordered logit with two cutpoints decides between a zero, a value in between and a one. A value
in between is beta, with the mean expit(f) and the precision nu.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density, Family, parameter
from pymc_laplace.core.families.beta import BetaFamily
from pymc_laplace.core.families.ordered_logistic import OrderedLogisticFamily
from pymc_laplace.core.roles import FINITE
from pymc_laplace.core.types import Array, Arrays

BELOW_ONE = np.nextafter(1.0, 0.0)  # to which the highest draws of a beta are rounded


def _rank(y: Array) -> Array:
    return (y > 0) + 1.0 * (y >= 1)


def _is_between(y: Array) -> Array:
    return (y > 0) & (y < 1)


class OrderedBetaDensity(Density):
    def __init__(self, y: Array, ranks: Family, beta: Family) -> None:
        self.rows = rows = np.flatnonzero(_is_between(y))
        self.ranks, self.beta = ranks.density(_rank(y)), beta[rows].density(y[rows])
        self.constant = self._added(self.ranks.constant, self.beta.constant)

    def _added(self, whole: Array, of_beta: Array) -> Array:
        whole = whole.copy()
        whole[..., self.rows] += of_beta
        return whole

    def derivatives(self, f: Array, order: int) -> list[Array]:
        of_beta = self.beta.derivatives(f[..., self.rows], order)
        return list(map(self._added, self.ranks.derivatives(f, order), of_beta))

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        (in_nu,), zero = self.beta.slopes(f[..., self.rows], order), np.zeros(f.shape)
        return [[self._added(zero, d) for d in in_nu], *self.ranks.slopes(f, order)]


@dataclass(frozen=True)
class OrderedBetaFamily(Family):
    nu: Array = parameter("shape", share=5**-0.5)  # as for the beta
    lower: Array = parameter("cutpoint", FINITE)
    upper: Array = parameter("cutpoint", FINITE)
    name = "OrderedBeta"
    link_name, multiplies = "logit", True
    support = (0.0, 1.0)
    has_zeros = True
    log_concave = plain_link = False
    placeholder = 0.5

    @property
    def point_masses(self) -> tuple[float, ...]:
        return 0.0, 1.0

    @property
    def continuous_part(self) -> BetaFamily:
        return BetaFamily(self.nu)

    @property
    def mean_inputs(self) -> tuple[bool, ...]:
        return False, True, True

    @property
    def _ranks(self) -> OrderedLogisticFamily:
        """Draws from the error of the estimates may cross."""
        ends = np.minimum(self.lower, self.upper), np.maximum(self.lower, self.upper)
        return OrderedLogisticFamily(ends)

    def _shares(self, f: Array) -> Array:
        """Of zeros, of values in between, and of ones."""
        return np.moveaxis(self._ranks.probabilities(f), -1, 0)

    def check(self, y: Array) -> None:
        problem = "`observed` must lie between 0 and 1 for the OrderedBeta family"
        refuse_rows((y < 0) | (y > 1), y, problem, "Rescale it, so that its limits are 0 and 1.")

    def violation(self) -> str | None:
        ordered = np.all(self.lower < self.upper)
        return super().violation() or (None if ordered else "`cutpoints` must increase")

    def start(self, y: Array, variance: float, free: Sequence[bool]) -> Arrays:
        return self.roles[0].initial(variance), *map(np.asarray, typical_cutpoints(y))

    def density(self, y: Array) -> Density:
        return OrderedBetaDensity(y, self._ranks, self.continuous_part)

    def initial(self, y: Array) -> Array:
        level, spread = _log_odds(y)
        ends = level + (2 * y - 1) * (1 + spread)
        return np.where(_is_between(y), self.continuous_part.initial(y), ends)

    def step(self, y: Array, low: Array, high: Array) -> tuple[Array, Array]:
        f, width = self.continuous_part.step(y, low, high)
        inside = (y > 0) & (y < BELOW_ONE)
        cutpoint = np.where(y > 0, self.upper, self.lower)
        return np.where(inside, f, cutpoint), np.where(inside, width, 1.0)

    def inverse_link(self, f: Array) -> Array:
        _, between, ones = self._shares(f)
        return between * special.expit(f) + ones

    def variance(self, f: Array) -> Array:
        (zeros, between, ones), mu, rest = self._shares(f), special.expit(f), special.expit(-f)
        # Between the three parts, each pair adds its weights times the square of its gap.
        apart = zeros * ones + between * (zeros * mu**2 + ones * rest**2)
        return apart + between * self.continuous_part.variance(f)

    def _beta(self, f: Array) -> Arrays:
        return tuple(np.maximum(self.nu * special.expit(x), 1e-300) for x in (f, -f))

    def cdf(self, y: Array, f: Array) -> Array:
        zeros, between, _ = self._shares(f)
        within = special.betainc(*self._beta(f), np.where(y < BELOW_ONE, np.maximum(y, 0), 1))
        return np.where(y >= 1, 1.0, (y >= 0) * (zeros + between * within))

    def sf(self, y: Array, f: Array) -> Array:
        _, between, ones = self._shares(f)
        within = special.betaincc(*self._beta(f), np.where(y < BELOW_ONE, np.maximum(y, 0), 1))
        return np.where(y < 0, 1.0, (y < 1) * (ones + between * within))

    def draw(self, f: Array, rng: np.random.Generator) -> Array:
        rank = self._ranks.draw(f, rng)
        between = rng.beta(*self._beta(f)).clip(np.finfo(float).tiny, BELOW_ONE)
        return np.where(rank == 1, between, rank / 2)


def _log_odds(y: Array) -> tuple[float, float]:
    """Their mean and standard deviation, among the responses between 0 and 1."""
    logits = BetaFamily().initial(y[_is_between(y)])
    return (float(logits.mean()), float(logits.std())) if logits.size else (0.0, 0.0)


def typical_cutpoints(y: Array) -> Array:
    """Those that give the shares of zeros and ones, at the level of the other responses."""
    counts = np.bincount(_rank(y).astype(np.intp), minlength=3) + 0.5
    return _log_odds(y)[0] + special.logit(np.cumsum(counts)[:2] / counts.sum())
