"""The joint mode of the effects, by a safeguarded Newton search."""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.fading import Faded
from pymc_laplace.core.families.base import ruled_out
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.solvers.base import CG_TOLERANCE, F, Penalty
from pymc_laplace.core.types import Array

FULL_PRECISION = 1e-10  # in the predictor; the log-determinant's error is of the same order
MAX_STEPS = 200
RETREATS = 20  # from a start at which some responses are impossible
STEEP = 1e12  # Newton's method is slow to climb from a log-density below minus this
NEARBY = 0.1  # in the least standard deviation that any cell's data would leave


class Mode(Gaussian[Any]):
    """Laplace's Gaussian."""

    @property
    def drift(self) -> Array:
        """To second order, the skewness moves the mean by C (d3 c / 2)."""
        c, D = self.factor.variance, self.likelihood.cells(self.g, 4)
        trusted = Faded(self.likelihood.family, D[3], D[4], c).w
        return trusted * self.likelihood.through(self.g, D, {2: c}) / 2


class _Point(NamedTuple):
    x: Array
    g: Array
    value: float
    d1: Array
    W: Array


class _Search:
    def __init__(self, likelihood: Likelihood, prior: Penalty[Any], earlier: Any) -> None:
        self.likelihood, self.prior, self.factor = likelihood, prior, earlier
        # Then the curvature is the same everywhere, and one factorisation serves every step.
        self.quadratic, self.factored = likelihood.family.gaussian, False

    def point(self, x: Array, g: Array) -> _Point:
        d0, d1, d2 = self.likelihood.rows(g, 2)
        value, pool = float(d0.sum() - self.prior.penalty(x, g)), self.likelihood.layout.pool
        return _Point(x, g, value if math.isfinite(value) else -np.inf, pool(d1), -pool(d2))

    def step(self, x: Array, d1: Array, W: Array, exact: bool) -> tuple[Array, bool]:
        """The Newton step, and whether `factor` is now the factorisation at W."""
        if self.quadratic:
            self.factor = self.factor if self.factored else self.prior.factor(W)
            self.factored = True
            return self.factor.step(x, d1), True
        if not exact and self.factor is not None:
            step = self.prior.iterate(x, d1, W, self.factor)
            if step is not None:
                return step, False
        try:
            self.factor, exact = self.prior.factor(W), True
        except np.linalg.LinAlgError:
            if not W.min() < 0:
                raise
            # Not concave here: climb with the curvature's size in its place.
            self.factor, exact = (
                self.prior.factor(np.abs(self.likelihood.layout.uncoupled(W))),
                False,
            )
            return self._past_convexity(x, d1, W), False
        return self.factor.step(x, d1), exact

    def _past_convexity(self, x: Array, d1: Array, W: Array) -> Array:
        """Near a saddle or a shoulder the step is tiny, so it grows for as long as it gains."""
        step = self.factor.step(x, d1)
        moved, unit = self.prior.predictor(step), self.likelihood.unit
        if np.abs(moved).max() > unit / 10:
            return step
        # On a saddle itself, any way off will do.
        way = np.sign(moved + 1e-12 * unit * np.sin(1 + np.arange(len(W))))
        start = x + self.factor.step(x, d1 + 1e-3 * way * np.sqrt(np.maximum(-W, 0)))
        # One more step shows the slow direction apart from those that have converged.
        at = self.point(start, g := self.prior.predictor(start))
        dg = self.prior.predictor(slow := self.factor.step(at.x, at.d1))
        t = 1.0
        while t * np.abs(dg).max() < 10 * unit:
            if not (further := self.point(start + t * slow, g + t * dg)).value > at.value:
                break
            at, t = further, 4 * t
        return at.x - x

    def first(self, x: Array, f: Array) -> _Point:
        """One step of weighted least squares, with each row's log-density expanded around f."""
        lik, prior = self.likelihood, self.prior
        (d1, w), g = lik.working(f), prior.predictor(x)
        slope = lik.layout.pool(d1 + w * (f - lik.predictor(g)))
        step, _ = self.step(x, slope, lik.layout.pool(w), exact=False)
        point, zero = self.point(x := x + step, prior.predictor(x)), np.zeros(len(g))
        return self.point(0 * x, zero) if point.value < lik.rows(zero, 0)[0].sum() else point

    def possible(self, at: _Point) -> _Point:
        """From a point whose predictor is too low for some responses, and so rules them out.

        Each row is expanded ever nearer to its limit, where it pushes back ever harder.
        """
        lik, f = self.likelihood, self.likelihood.initial
        for _ in range(RETREATS):
            if at.value > -np.inf or not ruled_out(*lik.rows(at.g, 1)).any():
                break
            target = lik.predictor(at.g)
            for _ in range(RETREATS):
                if not (low := ruled_out(*lik.at_predictor(target, 1))).any():
                    break
                target = np.where(low, (f + target) / 2, target)
            at = self.first(at.x, f := np.where(low, f, target))
        return at

    def is_noise(self, at: _Point, step: Array, dg: Array, size: float) -> bool:
        """Whether a tiny step is rounding error. After a true one, the next is far smaller."""
        new = self.point(at.x + step, at.g + dg)
        further = self.prior.predictor(self.factor.step(new.x, new.d1))
        return bool(np.abs(further).max() > size * self.likelihood.unit / 10)

    def advance(self, at: _Point, step: Array, dg: Array, size: float) -> _Point:
        """Halve the step until it climbs, or double it while that climbs further."""
        new = self.point(at.x + step, at.g + dg)
        t = 1.0
        # A step this small is inside the quadratic region, and its gain is lost in rounding.
        while not new.value >= at.value and (t * size > 1e-4 or new.value == -np.inf):
            t = min(t / 2, 20 / size)
            if t * size < 1e-12:
                raise NumericalError("the log-density of the responses overflows")
            new = self.point(at.x + t * step, at.g + t * dg)
        # Newton comes down an exponential by one unit at a time.
        while t >= 1 and 0.9 < size < 1.1 and new.value > 0.5 * at.value > -np.inf:
            further = self.point(at.x + 2 * t * step, at.g + 2 * t * dg)
            if not further.value > new.value:
                break
            new, t = further, 2 * t
        return new


def _begin(
    likelihood: Likelihood, prior: Penalty[Any], start: Gaussian[Any] | None
) -> tuple[_Search, _Point]:
    if start is not None and likelihood.family.log_concave:
        search, f = _Search(likelihood, prior, start.factor), start.likelihood.predictor(start.g)
        f = f + (likelihood.initial - start.likelihood.initial)  # it follows any cutpoints
        return search, search.first(start.x, np.where(likelihood.active, f, 0.0))
    if start is not None:  # there may be several modes, so it serves only if it has hardly moved
        g = prior.predictor(start.x)
        moved = (likelihood.predictor(g) - start.likelihood.predictor(start.g))[likelihood.active]
        unit = 1 / np.sqrt(np.abs(start.factor.W).max() + 1e-300)
        if np.abs(moved).max(initial=0) < NEARBY * unit:
            search = _Search(likelihood, prior, start.factor)
            at = search.point(start.x, g)
            if np.abs(at.d1 - start.slope).max() * unit < NEARBY:
                return search, at
    search = _Search(likelihood, prior, None)
    at = search.first(np.zeros(prior.size), likelihood.initial)
    if at.value < -STEEP and not likelihood.family.known_support:
        at = search.first(np.zeros(prior.size), likelihood.peaks())
    return search, at


def find_mode(
    likelihood: Likelihood,
    prior: Penalty[F],
    start: Gaussian[F] | None = None,
    precision: float = FULL_PRECISION,
) -> Gaussian[F]:
    """`start`, a mode at other parameters, saves steps and leaves the result as it is."""
    search, at = _begin(likelihood, prior, start)
    if at.value == -np.inf and (at := search.possible(at)).value == -np.inf:
        raise NumericalError("the log-density of the responses overflows")
    size, stalls = np.inf, 0
    for _ in range(MAX_STEPS):
        tolerance = precision * max(1.0, float(np.abs(at.g).max()) / (10 * likelihood.unit))
        almost = stalls > 0 or size * max(size, CG_TOLERANCE) < tolerance
        step, exact = search.step(at.x, at.d1, at.W, exact=almost)
        dg = prior.predictor(step)
        size, previous = float(np.abs(dg).max()) / likelihood.unit, size
        if not math.isfinite(size):
            raise NumericalError("the search for the mode overflows")
        # Steps that are tiny and no longer shrink are rounding error.
        stalls += previous / 2 < size < 1e6 * FULL_PRECISION * tolerance / precision
        done = size <= tolerance or stalls >= 2
        if exact and (done or (almost and size < 1e-6 and search.is_noise(at, step, dg, size))):
            return Mode(
                likelihood, at.x, at.g, at.d1, at.value + likelihood.constant, search.factor
            )
        at = search.advance(at, step, dg, size)
    raise NumericalError(f"the mode of the effects was not found in {MAX_STEPS} Newton steps")
