"""The EM gradient algorithms of Hosseini (2016): "aemg" is her algorithm 2, and "mcemg" her 1.

Each round takes an E step, and then her step (equations 7 and 9): the expected complete score,
times the inverse of the expected complete information. That step shrinks with the share of the
information that is missing, so BFGS updates and a line search speed it up before the next E step.
They leave the fixed point as it is. Standard errors come from the derivative of the expected
score with the E step held, which is Louis's observed information.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_laplace.core.e_step import CompleteData, EStep
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.methods.separable import inversion_refusal
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.estimate import Estimate, Settings
from pymc_laplace.estimating.problem import Function, Objective, Problem
from pymc_laplace.estimating.search.bfgs import bfgs, positive_inverse
from pymc_laplace.estimating.search.multistart import Attempt, Optimum, Search

MAX_ROUNDS = 100
DRAWS = (2000, 8000, 32_000)  # of "mcemg", which takes the next size when it needs to
MAX_DRAWN = 400_000  # over all its rounds
MAX_HELD = 35_000_000  # draws times sites
MC_ERROR = 0.05  # the Monte Carlo error of an estimate that "mcemg" aims at, in standard errors
GROUPS = 20  # of chains; their spread gives that error
_SLOW = "as when each site has little data or a variance is near zero; method='ep' suits that"


class _Complete(Function):
    """Q(z) from one E step; or, given where it was taken, the log-likelihood ratio to there."""

    def __init__(
        self, problem: Problem, samples: Sequence[CompleteData], drawn_at: Array | None = None
    ) -> None:
        self.graph, self.samples = problem.graph, samples
        self.results: list[Result] = []
        self.bases: list[Array | None] = [None] * len(samples)
        if drawn_at is not None:
            pairs = zip(samples, self.graph.parameters(drawn_at), strict=True)
            self.bases = [sample.evaluate(params)[0] for sample, params in pairs]

    def __call__(self, z: Array) -> tuple[float, Array]:
        total, slope = self.graph.extra_terms(z)
        gradients = []
        for marginal, sample, params, base in zip(
            self.graph.marginals, self.samples, self.graph.parameters(z), self.bases, strict=True
        ):
            _, value, gradient = sample.evaluate(params, base)
            total += value
            gradients.append(marginal.shaped(gradient, params))
        if not np.isfinite(total):
            raise NumericalError("the complete log-likelihood is not finite")
        return total, slope + self.graph.pullback(z, gradients)


@dataclass(frozen=True)
class _End:
    optimum: Optimum
    information: Array  # observed, in the coordinates of the search
    failure: str | None


class _Rounds:
    def __init__(self, problem: Problem, z: Array, log: list[Attempt]) -> None:
        self.problem = problem
        self.search = Search(problem, Objective(problem), z, np.ones(len(z), bool), log)
        self.coordinates = self.search.coordinates
        self.start = self.coordinates.to_w(z)

    def e_steps(self, w: Array) -> list[EStep]:
        params = self.problem.graph.parameters(self.coordinates.to_z(w))
        return [EStep(m, p) for m, p in zip(self.problem.marginals, params, strict=True)]

    def score(self, function: Function, w: Array) -> Array:
        return self.coordinates.pulled(function)(w)[1]

    def information(self, function: Function, w: Array) -> Array:
        centre = self.score(function, w)
        rows = [centre - self.score(function, w + step) for step in 1e-4 * np.eye(len(w))]
        information = np.reshape(rows, (len(w), len(w))) / 1e-4
        return (information + information.T) / 2

    def approximate(self) -> _End:
        """Until an E step leaves nothing to gain. A round that gains no less halves the steps."""
        search, w = self.search, self.start
        inside = self.coordinates.inward(w, tuning.NEAR_EDGE)
        Q = _Complete(self.problem, [g.points() for g in self.e_steps(inside)])
        H, length, previous = positive_inverse(self.information(Q, inside)), 1.0, np.inf
        failure: str | None = f"the estimate still moved after {MAX_ROUNDS} E steps"
        for _ in range(MAX_ROUNDS):
            working = [g.working_model() for g in self.e_steps(w)]
            search.function = Objective(self.problem.with_marginals(working))
            before = search.smooth(w)[0]
            # A boundary is a stationary point, whether or not it is a maximum.
            top = search.run("an E step", self.coordinates.inward(w, tuning.NEAR_EDGE), 1e-11, H=H)
            gain, H = top.value - before, top.H
            if gain < 1e-9 or top.failure:
                failure = top.failure
                break
            length = length / 2 if gain >= previous else min(1.0, 1.5 * length)
            w, previous = w + length * (self.folded(top.w) - w), gain
        return _End(search.settle(top), self.information(search.function, top.w), failure)

    def folded(self, w: Array) -> Array:
        """The same point, reflected to the near side of each boundary."""
        return self.coordinates.to_w(self.coordinates.to_z(w))

    def monte_carlo(self, rng: np.random.Generator) -> _End:
        """Until a round's gain is mere noise. Draws are added until that noise is small."""
        search, w = self.search, self.start
        cells = sum(m.layout.cells for m in self.problem.marginals)
        sizes = [n for n in DRAWS if n == DRAWS[0] or n * cells <= MAX_HELD]
        failure: str | None = f"the estimate still moved after {MAX_ROUNDS} E steps"
        drawn = 0
        for _ in range(MAX_ROUNDS):
            if drawn >= MAX_DRAWN:
                failure = f"the estimate still moved after {drawn:,} draws, {_SLOW}"
                break
            w, drawn = self.coordinates.inward(w, tuning.NEAR_EDGE), drawn + sizes[0]
            samples = [g.metropolis(sizes[0], rng) for g in self.e_steps(w)]
            drawn_at = self.coordinates.to_z(w)
            search.function = _Complete(self.problem, samples, drawn_at)
            H = positive_inverse(self.information(_Complete(self.problem, samples), w))
            before, barrier = search.smooth(w)[0], _Barrier(search, w, np.linalg.inv(H))
            top = bfgs(barrier, w, self.coordinates.is_single, 1e-5, H)
            search.log.append(Attempt("an E step", self.problem.graph.natural_flat(drawn_at), top))
            information = self.information(search.function, top.w)
            covariance = positive_inverse(information)
            noise = self.score_variance(samples, w)
            w = self.folded(top.w)
            if top.value - before > max(0.02, 2 * np.trace(covariance @ noise)):
                continue
            # In standard errors. Louis's information is a difference, and needs more draws.
            error = np.sqrt(np.max(np.diag(covariance @ noise @ covariance) / np.diag(covariance)))
            half = _Complete(self.problem, _groups(samples, 2)[0], drawn_at)
            gap = covariance @ (self.information(half, top.w) - information)
            error = max(error, np.abs(np.linalg.eigvals(gap)).max() / 4)
            if np.linalg.eigvalsh(information)[0] < -0.05:
                error = np.inf
            if error <= (MC_ERROR if len(sizes) > 1 else 2 * MC_ERROR):
                if barrier.distance(top.w) < 1:
                    failure = top.failure
                    break
            elif len(sizes) == 1:
                failure = (
                    f"with {sizes[0]:,} draws its Monte Carlo error is still too large, {_SLOW}"
                )
                break
            else:
                sizes = sizes[1:]
        top = replace(top, value=search.smooth(top.w)[0])
        return _End(search.settle(top), information, failure)

    def score_variance(self, samples: Sequence[CompleteData], w: Array) -> Array:
        """The Monte Carlo covariance of the expected score, where the draws were made."""
        scores = [self.score(_Complete(self.problem, g), w) for g in _groups(samples, GROUPS)]
        return np.atleast_2d(np.cov(scores, rowvar=False)) / GROUPS


@dataclass(frozen=True)
class _Barrier:
    """Keeps a climb where reweighted draws hold: within a standard error of the complete data."""

    search: Search
    centre: Array
    information: Array

    def distance(self, w: Array) -> float:
        return float((w - self.centre) @ self.information @ (w - self.centre))

    def __call__(self, w: Array) -> tuple[float, Array]:
        (value, gradient), d = self.search.smooth(w), self.distance(w)
        return value - d * d / 8, gradient - d / 2 * self.information @ (w - self.centre)


def _groups(samples: Sequence[CompleteData], count: int) -> list[list[CompleteData]]:
    """Independent parts of the draws."""
    return [[replace(s, g=np.split(s.g, count)[k]) for s in samples] for k in range(count)]


def _require(problem: Problem, settings: Settings) -> None:
    reasons = [inversion_refusal(m.layout) for m in problem.marginals]
    if problem.is_coupled:
        reasons.append("it takes effects in one predictor only")
    if settings.reml:
        reasons.append("it maximises the likelihood, and has no restricted form")
    if reason := next(filter(None, reasons), None):
        raise ValueError(
            f"The algorithm {settings.algorithm!r} does not apply here: {reason}. "
            "These algorithms do apply: 'quasi-newton', 'h-likelihood'."
        )


def em_gradient(problem: Problem, settings: Settings, z: Array, log: list[Attempt]) -> Estimate:
    """From the start z. The value is the log-likelihood there by the model's own method."""
    _require(problem, settings)
    objective, boundary, covariance = Objective(problem), np.zeros(len(z), bool), None
    failure, rounds = None, _Rounds(problem, z, log)
    if rounds.coordinates.size:
        if settings.algorithm == "aemg":
            end = rounds.approximate()
        else:
            end = rounds.monte_carlo(np.random.default_rng(settings.seed or 0))
        z, failure, boundary = end.optimum.z, end.failure, end.optimum.on_boundary
        if failure is None:  # otherwise the model's own method gives the information
            J = rounds.coordinates.jacobian(end.optimum.top.w)
            covariance = J @ np.linalg.pinv(end.information, hermitian=True) @ J.T
    value = objective.value(z)
    return Estimate(z, value, boundary, failure, objective.error_estimates, covariance)
