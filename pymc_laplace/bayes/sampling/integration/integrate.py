"""Nodes are added until the surrogate foresees them. Fresh evaluations then measure its error."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from pymc_laplace.bayes.sampling.drawn import Drawn, Unsuited
from pymc_laplace.bayes.sampling.integration.checking import Check, Exact
from pymc_laplace.bayes.sampling.integration.nodes import Evaluator, Node
from pymc_laplace.bayes.sampling.integration.surrogate import Scores, Surrogate
from pymc_laplace.bayes.sampling.mixture import Student, StudentMixture
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak
from pymc_laplace.bayes.sampling.proposal import Proposal
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.bayes.sampling.weights import Weights
from pymc_laplace.bayes.splines import distances
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.parallel import Workers

SMALL = 0.08  # the error up to which the draws count as the posterior's, in standard deviations
FORESEEN = 0.1  # the error of the surrogate at new nodes, at which a check is worth its cost
FEWEST_ROUNDS, MOST_ROUNDS, MOST_CHECKS = 2, 12, 4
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


def integrate(
    target: LogPosterior,
    peak: PosteriorPeak,
    arms: Array,
    count: int,
    rng: np.random.Generator,
    cores: int | None,
    progressbar: bool,
) -> Drawn:
    """So many draws, whose error may not be small, or else `Unsuited`."""
    try:
        return _Integration(target, peak, arms, rng).run(count, cores, progressbar)
    except NumericalError as error:
        raise Unsuited(str(error)) from None
    except np.linalg.LinAlgError:
        raise Unsuited("the likelihood is too rough to interpolate") from None


def _evaluate(evaluator: Evaluator, task: tuple[Array, Array | None]) -> Any:
    """A `Node` at w, or with a basis the `Exact` likelihood there, or else why there is none."""
    w, basis = task
    try:
        if basis is None:
            return evaluator.node(w)
        at = evaluator.exact(w, basis)
    except NumericalError as error:
        return str(error)
    first_order = sum(result.first_order for result in at.results)
    return Exact(at.value, at.slopes, first_order, evaluator.target.doubt(at.results))


class _Integration:
    def __init__(
        self, target: LogPosterior, peak: PosteriorPeak, arms: Array, rng: np.random.Generator
    ) -> None:
        self.evaluator = Evaluator(target, peak)
        self.arms = np.linalg.solve(self.evaluator.whitening.basis, (arms - peak.centre).T).T
        self.target, self.rng, self.size = target, rng, self.evaluator.size
        self.nodes: list[Node] = []
        self.evaluations = self.target.size - self.size + 1  # of the likelihood, so far
        self.tried = np.zeros((0, self.size))  # the nodes, and those that failed
        centres = [np.zeros(self.size), *self.arms[:, : self.size]]
        wide = tuple(Student(centre, 1.2 * np.eye(self.size), 4.0) for centre in centres)
        shares = np.append(max(2 * len(arms), 1), np.ones(len(arms)))
        self.proposal: Proposal | StudentMixture = StudentMixture(shares / shares.sum(), wide)

    def _add(self, w: Array) -> list[Node | str]:
        results = list(self.workers.map([(row, None) for row in w], "Covering the variances"))
        self.nodes += [node for node in results if isinstance(node, Node)]
        self.evaluations += sum(node.evaluations for node in results if isinstance(node, Node))
        self.tried = np.vstack([self.tried, w[:, : self.size]])
        return results

    def _exactly(self, tasks: Sequence[tuple[Array, Array]]) -> Iterator[Exact | str]:
        self.evaluations += len(tasks)
        return self.workers.map(tasks, "Measuring the error")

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
            logs = surrogate.log_density(y) - scores.warp.forward(outer)[1]
        return np.maximum(logs, logs.max() - 50)

    def _grow(self, surrogate: Surrogate, wanted: Array) -> tuple[Surrogate, float]:
        """With these nodes, and more where mass has none near. Also how far it was off at them."""
        outer, shares = self._adapt(surrogate)
        scores = Scores(outer, shares)
        before = self._heights(surrogate, outer, scores)
        typical = shares @ before
        # A node in a tail matters less, by the fall of the density that is beyond the usual.
        worth = np.exp(np.minimum(before - typical, 0) / (4 + self.size))
        places, picked = scores(outer), []
        gaps = distances(places, scores(np.vstack([self.tried, wanted]))).min(axis=1)
        for _ in range(4 + 3 * self.size):
            picked.append(k := int(np.argmax(gaps * worth)))
            gaps = np.minimum(gaps, np.linalg.norm(places - places[k], axis=1))
        outer = np.unique(np.vstack([outer[picked], wanted]), axis=0)
        before = self._heights(surrogate, outer, scores)
        results = self._add(np.hstack([outer, surrogate.modes(outer)]))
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
        self._add(self.arms)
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

    def _drawn(self, check: Check, logs: Array, weights: Weights, count: int) -> Drawn:
        exact, first_order = check.exact[: len(check.typical)], np.full(len(logs), np.nan)
        first_order[check.typical] = [at.first_order for at in exact]
        volume = np.linalg.slogdet(self.evaluator.whitening.basis)[1]
        return Drawn(
            check.points[:count],
            first_order[:count],
            check.typical[check.typical < count],
            {"lp": (logs + check.surrogate.normal(check.y) - check.volumes)[:count]},
            [at.doubt for at in exact],
            float(weights.log_mean + check.weights.log_mean + volume),
            float(np.hypot(weights.error, check.weights.error)),
            {
                "sampler": "integration",
                "integration_error": check.error,
                "diagnostics": "The draws are independent, so R-hat and the ESS check nothing. "
                "See integration_error.",
                "evaluations": self.evaluations,
                "pareto_k": weights.pareto_k,
            },
        )

    def run(self, count: int, cores: int | None, progressbar: bool) -> Drawn:
        with Workers.on_cores(
            partial(_evaluate, self.evaluator), cores, progressbar
        ) as self.workers:
            surrogate, errors, misses = self._start(), [np.inf], self.tried[:0]
            for rounds in range(1, MOST_ROUNDS + 1):
                (surrogate, surprise), misses = self._grow(surrogate, misses), misses[:0]
                is_last = (
                    rounds == MOST_ROUNDS or len(self.tried) * (self.size + 1) > MOST_EQUATIONS
                )
                if rounds < FEWEST_ROUNDS or (surprise > FORESEEN and not is_last):
                    continue
                y, logs, weights = self._draws(surrogate, max(count, LEAST))
                check = Check(surrogate, y, count, self._exactly)
                stalled = 0.7 * min(errors) < check.error < SMALL or len(errors) == MOST_CHECKS
                if is_last or stalled or check.error < SMALL / 2:
                    break
                errors, misses = [*errors, check.error], check.misses
        return self._drawn(check, logs, weights, count)
