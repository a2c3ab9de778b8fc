"""Independence Metropolis. Its proposals do not depend on the chain, so all are evaluated first."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_laplace.bayes.sampling.drawn import Drawn, Unsuited
from pymc_laplace.bayes.sampling.mixture import StudentMixture
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak, shoulder
from pymc_laplace.bayes.sampling.proposal import Proposal, Whitening, first_proposal
from pymc_laplace.bayes.sampling.target import Evaluated, LogPosterior
from pymc_laplace.bayes.sampling.weights import Weights
from pymc_laplace.core.errors import warn
from pymc_laplace.core.methods.importance import log_sum
from pymc_laplace.core.types import Array
from pymc_laplace.parallel import Workers, as_tasks

ROUND, ROUND_EACH = 300, 20  # points in a round of adaptation: at least, and for each entry
FEWEST_ROUNDS, MOST_ROUNDS = 3, 8
LEAST = 1000  # proposals in a run, however few draws it keeps, so that its weights can be judged
# In steps for each independent draw: adaptation ends below the first, and a draw is worth at least
# one over the second. Beyond the third, NUTS is the quicker.
GOOD, KEPT, HOPELESS = 2.2, 3.0, 30.0
RUNS = 3  # a run may find what adaptation missed, and is then the next round of it
FAILED = 0.003  # the share of the proposals beside the draws at which the likelihood may fail
STAMPED = 50  # draws from one that records the first order to the next, if that costs extra


@dataclass(frozen=True)
class Round:
    proposal: Proposal | StudentMixture
    w: Array
    evaluated: Evaluated
    weights: Weights
    time: float  # the autocorrelation time of a chain on its points


@dataclass(frozen=True)
class Chains:
    """`kept` has a row for each chain, with the position of each draw in the last round."""

    points: Array
    last: Round
    kept: Array
    acceptance: Array  # the share of each draw's steps that moved
    log_evidence: float
    steps: int  # for each draw
    evaluations: int

    @property
    def stickiness(self) -> float:
        """Draws for each effective one, from how long the chains in fact stayed at their points."""
        stays = np.bincount(self.kept.ravel())[self.kept.ravel()]
        squares = (self.points - self.points.mean(axis=0)) ** 2 + 1e-300
        return float((stays @ squares / squares.sum(axis=0)).max())

    def warn_of_failures(self) -> None:
        last, drawn = self.last, self.last.w[self.kept.ravel()]
        margin = drawn.std(axis=0) / 2
        low, high = drawn.min(axis=0) - margin, drawn.max(axis=0) + margin
        inside = last.evaluated.failure[((low < last.w) & (last.w < high)).all(axis=1)]
        if (failures := Counter(filter(None, inside))).total() > FAILED * len(inside):
            warn(
                f"The likelihood could not be evaluated at {failures.total() / len(inside):.1%} of "
                f"the proposals beside the draws, because {failures.most_common(1)[0][0]}. The "
                "posterior leaves those values out. Check that each variable's prior has the right "
                "support."
            )

    def drawn(self) -> Drawn:
        evaluated, weights, kept = self.last.evaluated, self.last.weights, self.kept.ravel()
        return Drawn(
            self.points,
            evaluated.first_order[kept],
            np.flatnonzero(np.arange(len(kept)) % self.kept.shape[1] % STAMPED == 0),
            {"lp": evaluated.logp[kept], "acceptance_rate": self.acceptance.ravel()},
            evaluated.doubt[kept].tolist(),
            float(self.log_evidence),
            weights.error,
            {
                "sampler": "independence Metropolis",
                "pareto_k": weights.pareto_k,
                "steps_per_draw": self.steps,
                "evaluations": self.evaluations,
            },
        )


class Independence:
    def __init__(
        self,
        target: LogPosterior,
        peaks: Sequence[PosteriorPeak],
        arms: Array,
        workers: Workers[Array, Evaluated],
        rng: np.random.Generator,
    ) -> None:
        self.workers, self.rng, self.rounds = workers, rng, list[Round]()
        self.whitening = Whitening.at(peaks[0], target.coefficients)
        self.marginals = target.marginals
        self.first = first_proposal(self.whitening, peaks, shoulder(target, peaks[0]), arms)

    def pooled(self) -> tuple[Array, Array]:
        """All points so far, weighted as draws from the mixture of all the proposals."""
        w = np.vstack([r.w for r in self.rounds])
        logs = np.array([np.log(len(r.w)) + r.proposal.logpdf(w) for r in self.rounds])
        logs = np.concatenate([r.evaluated.logp for r in self.rounds]) - log_sum(logs)
        if (logs > logs.max() - 700).sum() < 30 + w.shape[1]:
            raise Unsuited("the posterior has almost no density at the proposed points")
        return w[(shares := Weights(logs).truncated()) > 0], shares[shares > 0]

    def _round(self, count: int, description: str) -> Round:
        proposal: Proposal | StudentMixture = self.first
        if self.rounds:
            proposal = Proposal(*self.pooled(), self.whitening.others, self.rng)
        w = proposal.draw(self.rng, count)
        points = self.whitening.points(w)
        tasks = as_tasks(points, self.marginals)
        evaluated = Evaluated.joined(list(self.workers.map(tasks, description)))
        if not (evaluated.logp > -np.inf).any():
            raise Unsuited("the posterior has no density at the proposed points")
        weights = Weights(evaluated.logp - proposal.logpdf(w))
        time = weights.autocorrelation_time(points)
        self.rounds.append(Round(proposal, w, evaluated, weights, time))
        return self.rounds[-1]

    def _adapt(self) -> float:
        """Gives the autocorrelation time to expect."""
        least = max(ROUND, ROUND_EACH * len(self.whitening.centre))
        while True:
            count = int(least * 1.5 ** np.clip(len(self.rounds) - 2, 0, 4))  # a hard one needs more
            self._round(count, "Adapting the proposal")
            *earlier, time = (r.time for r in self.rounds)
            stalled = len(earlier) > 3 and 2 * KEPT > time > 0.8 * min(earlier)
            improving = time > GOOD and not stalled
            if len(self.rounds) >= (MOST_ROUNDS if improving else FEWEST_ROUNDS):
                return min(time, earlier[-1])

    def run(self, draws: int, chains: int) -> Chains:
        for _ in range(RUNS):
            if (time := self._adapt()) > HOPELESS:
                break
            steps = int(np.ceil(time / KEPT))
            # Each chain also has a few points from which to pick its start, by their weights.
            length = draws * steps + max(int(10 * time), LEAST // chains - draws * steps)
            last = self._round(chains * length, "Sampling")
            if (time := last.time) < 1.6 * KEPT * steps and not last.weights.heavy:
                sampled = self._chains(draws, chains, steps)
                if sampled.stickiness < 2 * KEPT:
                    return sampled
        raise Unsuited(
            f"no proposal fits the posterior: the last took {time:.0f} steps for an effective "
            f"draw, and its weights had a Pareto k of {self.rounds[-1].weights.pareto_k:.2f}"
        )

    def _chains(self, draws: int, chains: int, steps: int) -> Chains:
        last = self.rounds[-1]
        logs = last.weights.logs.reshape(chains, -1)
        spare = logs.shape[1] - draws * steps
        start = (logs[:, :spare] + self.rng.gumbel(size=(chains, spare))).argmax(axis=1)
        thresholds = logs + self.rng.standard_exponential(logs.shape)
        states = np.empty((chains, draws * steps), np.intp)
        for c, state in enumerate(start):
            if logs[c, state] == -np.inf:
                raise Unsuited("the posterior has no density at most of the proposed points")
            for i in range(spare, logs.shape[1]):
                states[c, i - spare] = state = i if thresholds[c, i] > logs[c, state] else state
        moved = (states == np.arange(spare, logs.shape[1])).reshape(chains, draws, steps)
        kept = states[:, steps - 1 :: steps] + logs.shape[1] * np.arange(chains)[:, None]
        log_evidence = last.weights.log_mean + np.linalg.slogdet(self.whitening.basis)[1]
        evaluations = sum(len(r.w) for r in self.rounds)
        points = self.whitening.points(last.w[kept.ravel()])
        return Chains(points, last, kept, moved.mean(axis=2), log_evidence, steps, evaluations)
