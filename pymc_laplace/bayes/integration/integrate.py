"""Nodes are added until the surrogate foresees them. Fresh evaluations then measure its error."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_laplace.bayes.integration.interpolation import distances
from pymc_laplace.bayes.integration.nodes import Evaluator, Node
from pymc_laplace.bayes.integration.surrogate import Scores, Surrogate, differences
from pymc_laplace.bayes.sampling.drawn import Drawn, Unsuited
from pymc_laplace.bayes.sampling.mixture import Student, StudentMixture
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak
from pymc_laplace.bayes.sampling.proposal import Proposal
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.bayes.sampling.weights import Weights
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.parallel import Workers

SMALL = 0.1  # the error up to which the draws count as the posterior's, in standard deviations
FORESEEN = 0.1  # the error of the surrogate at new nodes, at which a check is worth its cost
CHECKS = 24  # fresh evaluations
FEWEST_ROUNDS, MOST_ROUNDS, MOST_CHECKS = 2, 10, 3
MOST_EQUATIONS = 3000  # of the Hermite spline
PILOT, PILOT_EACH = 1000, 300  # cheap points in each round, and for each outer entry
LEAST = 2000  # draws from which the check takes its own, however few are kept
REPEATED = 0.03  # the share of the draws that may repeat others
MOST_POINTS = 40  # from which each draw is picked


@dataclass(frozen=True)
class _Sample:
    """Points y of the surrogate, with its log-densities and their importance weights."""

    y: Array
    logs: Array
    weights: Weights


@dataclass(frozen=True)
class _Check:
    """At one draw: the exact log-density of y less the surrogate's, and the slopes of that."""

    gap: float
    slopes: Array
    first_order: float
    doubt: Finding | None


@dataclass(frozen=True)
class _Exact:
    value: float
    slopes: Array
    first_order: float
    doubt: Finding | None


class Integration:
    def __init__(self, target: LogPosterior, peak: PosteriorPeak, rng: np.random.Generator) -> None:
        try:
            self.evaluator = Evaluator(target, peak)
        except NumericalError as error:
            raise Unsuited(str(error)) from None
        self.target, self.rng, self.size = target, rng, self.evaluator.size
        self.nodes: list[Node] = []
        self.tried = np.zeros((0, self.size))  # the nodes, and those that failed
        wide = Student(np.zeros(self.size), 1.2 * np.eye(self.size), 4.0)
        self.proposal: Proposal | StudentMixture = StudentMixture(np.ones(1), (wide,))

    def _evaluate(self, task: tuple[Array, Array | None]) -> Node | _Exact | str:
        """A node at w, or with a basis the likelihood there, or else why there is none."""
        w, basis = task
        try:
            if basis is None:
                return self.evaluator.node(w)
            at = self.evaluator.exact(w, basis)
        except NumericalError as error:
            return str(error)
        first_order = sum(result.first_order for result in at.results)
        return _Exact(at.value, at.slopes, first_order, self.target.doubt(at.results))

    def _add(self, w: Array) -> list[Node | str]:
        results = list(self.workers.map([(row, None) for row in w], "Covering the variances"))
        self.nodes += [node for node in results if isinstance(node, Node)]
        self.tried = np.vstack([self.tried, w[:, : self.size]])
        return results

    def _sample(self, surrogate: Surrogate, count: int, more: _Sample | None = None) -> _Sample:
        outer = self.proposal.draw(self.rng, count)
        y = np.hstack([outer, self.rng.standard_normal((count, self.target.size - self.size))])
        with np.errstate(all="ignore"):
            logs = surrogate.log_density(y)
        weights = logs - self.proposal.logpdf(outer)
        if more is not None:
            y, logs = np.vstack([more.y, y]), np.append(more.logs, logs)
            weights = np.append(more.weights.logs, weights)
        if (weights > weights.max() - 700).sum() < 100:
            raise Unsuited("the priors have almost no density between the nodes")
        return _Sample(y, logs, Weights(weights))

    def _adapt(self, surrogate: Surrogate) -> tuple[Array, Array]:
        """Outer points with their shares of the surrogate, to which the proposal is fitted."""
        sample = self._sample(surrogate, PILOT + PILOT_EACH * self.size)
        kept = (shares := sample.weights.truncated()) > 0
        outer = sample.y[kept, : self.size]
        self.proposal = Proposal(outer, shares[kept], self.size, self.rng)
        return outer, shares[kept]

    def _heights(self, surrogate: Surrogate, outer: Array, scores: Scores) -> Array:
        """The log-density of the scores, with the coefficients at their mode."""
        y = np.pad(outer, [(0, 0), (0, self.target.size - self.size)])
        with np.errstate(all="ignore"):
            return surrogate.log_density(y) - scores.warp.forward(outer)[1]

    def _grow(self, surrogate: Surrogate) -> tuple[Surrogate, float]:
        """With nodes where there is mass and none is near, and how far it was off at those."""
        outer, shares = self._adapt(surrogate)
        scores = Scores(outer, shares)
        before = self._heights(surrogate, outer, scores)
        typical = shares @ before
        # A node in a tail matters less, by the fall of the density that is beyond the usual.
        worth = np.exp(np.minimum(before - typical, 0) / (4 + self.size))
        places, picked = scores(outer), []
        gaps = distances(places, scores(self.tried)).min(axis=1)
        for _ in range(4 + 3 * self.size):
            picked.append(k := int(np.argmax(gaps * worth)))
            gaps = np.minimum(gaps, np.linalg.norm(places - places[k], axis=1))
        outer, before = outer[picked], before[picked]
        results = self._add(np.hstack([outer, surrogate.modes(surrogate.scores(outer))]))
        for result, height in zip(results, before, strict=True):
            if isinstance(result, str) and height > typical - 5:
                raise Unsuited(result)
        surrogate = Surrogate(self.evaluator, self.nodes, scores)
        after = self._heights(surrogate, outer, scores)
        masses = np.exp(np.minimum(np.maximum(before, after) - typical, 0) / 2)
        return surrogate, float(np.sqrt(np.mean((masses * np.tanh(after - before)) ** 2)))

    def _start(self) -> Surrogate:
        star = np.eye(self.size, self.target.size)
        results = self._add(np.vstack([0 * star[0], 1.5 * star, -1.5 * star]))
        if failure := next((result for result in results if isinstance(result, str)), None):
            raise Unsuited(failure)
        return Surrogate(self.evaluator, self.nodes, np.asarray)

    def _draws(self, surrogate: Surrogate, count: int) -> tuple[Array, Array, Weights]:
        """Rows of y and their log-densities, by systematic resampling from enough points."""
        self._adapt(surrogate)
        sample = self._sample(surrogate, 2 * count)
        while True:
            shares = count * sample.weights.relative / len(sample.y)
            if np.maximum(shares - 1, 0).sum() < REPEATED * count:
                break
            if len(sample.y) >= MOST_POINTS * count:
                raise Unsuited("the priors of the coefficients, or the posterior, are too uneven")
            sample = self._sample(surrogate, len(sample.y) // 2, sample)
        picked = np.searchsorted(shares.cumsum()[:-1], np.arange(count) + self.rng.random())
        picked = self.rng.permutation(picked)
        return sample.y[picked], sample.logs[picked], sample.weights

    def _checks(self, surrogate: Surrogate, y: Array) -> list[_Check]:
        size, whitening = self.size, self.evaluator.whitening

        def exact_part(skewed: Array) -> Array:
            """w, and the exact log-density of the skewed point apart from the likelihood."""
            w, volume = surrogate.at(skewed)
            return np.column_stack([w, self.target.rest(whitening.points(w)) + volume])

        def own(y: Array) -> Array:
            return surrogate.log_density(y) + surrogate.normal(y)

        skewed, checks = surrogate.skewed(y), []
        values, slopes = exact_part(skewed), differences(exact_part, skewed)
        gaps, own_slopes = values[:, -1] - own(y), differences(own, y)
        tasks = [(w[:-1], J[:, :-1].T) for w, J in zip(values, slopes, strict=True)]
        for i, exact in enumerate(self.workers.map(tasks, "Measuring the error")):
            if not isinstance(exact, _Exact):
                raise Unsuited(str(exact))
            J, volume, tilt = surrogate.skewness.jacobian(y[i, size:])
            slope = exact.slopes + slopes[i, :, -1]
            slope[size:] = slope[size:] @ J + tilt
            gap = gaps[i] + exact.value + volume
            checks.append(_Check(gap, slope - own_slopes[i], exact.first_order, exact.doubt))
        return checks

    def _measured(self, surrogate: Surrogate, count: int) -> Drawn:
        y, logs, weights = self._draws(surrogate, max(count, LEAST))
        w, volume = surrogate.at(surrogate.skewed(y))
        points = self.evaluator.whitening.points(w)
        checked = np.linspace(0, max(count, CHECKS) - 1, CHECKS).astype(int)
        checks = self._checks(surrogate, y[checked])
        gaps = Weights(np.array([check.gap for check in checks]))
        error = _error(gaps.logs, np.array([check.slopes for check in checks]), y, points)
        first_order = np.full(len(y), np.nan)
        first_order[checked] = [check.first_order for check in checks]
        lp = logs + surrogate.normal(y) - volume
        volume = np.linalg.slogdet(self.evaluator.whitening.basis)[1]
        return Drawn(
            points[:count],
            first_order[:count],
            checked[checked < count],
            {"lp": lp[:count]},
            [check.doubt for check in checks],
            float(weights.log_mean + gaps.log_mean + volume),
            float(np.hypot(weights.error, gaps.error)),
            {
                "sampler": "integration",
                "integration_error": error,
                "diagnostics": "The draws are independent, so R-hat and the ESS check nothing. "
                "See integration_error.",
                "nodes": len(self.nodes),
                "pareto_k": weights.pareto_k,
            },
        )

    def run(self, count: int, cores: int | None, progressbar: bool) -> Drawn:
        """Its error may not be small."""
        with Workers.on_cores(self._evaluate, cores, progressbar) as self.workers:
            surrogate, checks, last = self._start(), 0, np.inf
            for rounds in range(1, MOST_ROUNDS + 1):
                surrogate, surprise = self._grow(surrogate)
                print(rounds, len(self.nodes), round(surprise, 3)) if DEBUG else None
                is_full = (
                    rounds == MOST_ROUNDS or len(self.nodes) * (self.size + 1) > MOST_EQUATIONS
                )
                if is_full or (rounds >= FEWEST_ROUNDS and surprise < FORESEEN / 2**checks):
                    drawn, checks = self._measured(surrogate, count), checks + 1
                    error = drawn.attrs["integration_error"]
                    print("check", error) if DEBUG else None
                    if is_full or error < SMALL or error > 0.8 * last or checks == MOST_CHECKS:
                        break
                    last = error
        return drawn


DEBUG = False


def _error(gaps: Array, slopes: Array, y: Array, points: Array) -> float:
    """About the most by which any parameter's mean is off, in its standard deviations.

    That is the covariance of the parameter with the gap. So it is at most the gap's standard
    deviation, and by Stein's lemma at most its slope along the regression of y on the parameter.
    """
    standard = (points - points.mean(axis=0)) / points.std(axis=0)
    along = slopes @ ((y - y.mean(axis=0)).T @ standard / len(y))
    print(
        "  sd", gaps.std(ddof=1), np.sqrt(np.mean(along**2, axis=0)).round(2)[:12]
    ) if DEBUG else None
    error = min(gaps.std(ddof=1), np.sqrt(np.mean(along**2, axis=0)).max())
    return float(np.nan_to_num(error, nan=np.inf))
