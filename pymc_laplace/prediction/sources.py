"""Where predictions come from. A fit and a posterior are both sets of values of the parameters.

A fit has one value, with the error of its estimates. A posterior has many, without any.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any, ClassVar, TypeVar

import numpy as np

from pymc_laplace.bayes.clusters import Cluster
from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.core.errors import warn
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.parallel import Workers, generators
from pymc_laplace.prediction.allowance import Widened
from pymc_laplace.prediction.conditional import INFLATED, Clustered, Conditional, Plan, joined
from pymc_laplace.prediction.estimation_error import EstimationError
from pymc_laplace.prediction.points import Points, Values
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.state import State, States
from pymc_laplace.prediction.target import Target
from pymc_laplace.prediction.undetermined import Undetermined
from pymc_laplace.prediction.working_variances import WorkingModels
from pymc_laplace.progress import track

R = TypeVar("R")
Drawing = Callable[[Conditional, int, np.random.Generator], R]  # it takes so many draws
HELD = 8_000_000  # draws times points in one pass over a posterior: about 200 MB
FEW = 500_000  # the same in a pilot pass, for a total over more than that
SUMMARISED = 200_000  # draws times points whose quantiles are sought at once


class ParameterSource(ABC):
    """`z` is one of its values, and `attrs` say what became of the parameters."""

    graph: ModelGraph
    marginals: Sequence[Marginal]
    z: Array
    attrs: dict[str, Any]
    is_sampled: ClassVar[bool] = False

    def points(self, target: Target) -> Points:
        return Points(self.graph, self.marginals, self.z, target)

    def undetermined(self, points: Points) -> Undetermined:
        return Undetermined(points)

    @abstractmethod
    def each(self, function: Callable[[States], R], title: str) -> Iterator[tuple[int, R]]:
        """Of the effects of all submodels, with the number of its values that each stands for."""

    def order(self, draws: int) -> Array | slice:
        """Which puts the draws of `drawing` in the order of its values."""
        return slice(None)

    @abstractmethod
    def predicted(self, points: Points, method: str) -> Iterator[Predicted]:
        """At one chunk of the points after the other."""

    @abstractmethod
    def for_means(self, rows: int) -> "ParameterSource":
        """One that gives the same means, or nearly so if those of so many points would be slow."""

    @abstractmethod
    def drawing(
        self, blocks: Sequence[Points], draws: int, method: str, seed: Seed, function: Drawing[R]
    ) -> list[list[R]]:
        """For each block, the function's result at each value that gets a share of the draws."""


class FitSource(ParameterSource):
    """With `plug_in`, the estimates count as known."""

    def __init__(
        self, solution: Solution, plug_in: bool = False, progressbar: bool = False
    ) -> None:
        self.solution, self.plug_in, self.progressbar = solution, plug_in, progressbar
        self.graph, self.marginals, self.z = solution.graph, solution.problem.marginals, solution.z
        self.restricted = None if plug_in else solution.restricted
        self._working = self.restricted and WorkingModels(self.restricted.freedom)
        self.attrs = {"parameters": "plug-in" if plug_in else "uncertain"}
        # An error takes a search for each variance, so it is found once for all points.
        self._states: dict[tuple[Solution, int], State] = {}
        self._errors: dict[State, EstimationError] = {}
        self._last: tuple[Points, str, Conditional] | None = None

    def _state(self, solution: Solution, t: int) -> State:
        if (solution, t) not in self._states:
            marginal, z, params = self.marginals[t], solution.z, solution.params[t]
            self._states[solution, t] = (
                State(marginal, z, params, solution.gaussian(t))
                if solution is self.solution
                else State.at(marginal, z, params, self._state(self.solution, t))
            )
        return self._states[solution, t]

    def _uncertain(self, solution: Solution, states: States) -> dict[int, EstimationError]:
        for t, state in states.items():
            if state not in self._errors:
                self._errors[state] = EstimationError(solution, t, state)
        return {t: self._errors[state] for t, state in states.items()}

    def conditional(self, points: Points, method: str, progressbar: bool = False) -> Conditional:
        """`Widened`, if the fit allows for its estimated variances."""
        if self._last is not None and self._last[:2] == (points, method):
            return self._last[2]

        def states_of(solution: Solution) -> States:
            return _by_method({t: self._state(solution, t) for t in points.positions}, method)

        states, restricted = states_of(self.solution), self.restricted
        # Through a link the mean depends on the variance, and it stays that of the fit.
        known = self.plug_in or (restricted and points.target.scale == "link")
        errors = {} if known else self._uncertain(self.solution, states)
        given = Conditional(Plan(points, states, progressbar), states, errors)
        if restricted and self._working:
            states = states_of(restricted)
            given = Widened(given, self._working, states, self._uncertain(restricted, states))
        self._last = points, method, given
        return given

    def undetermined(self, points: Points) -> Undetermined:
        is_open = not self.plug_in and self.solution.identifiability.has_open_directions
        arbitrary = None
        if self.restricted and any(step.flat for step in self.restricted.freedom.steps):
            given = self.conditional(points, "corrected")
            arbitrary = given.variances.arbitrary if isinstance(given, Widened) else None
        changes = self.solution.identifiability.changes if is_open else None
        return Undetermined(points, changes, arbitrary)

    def each(self, function: Callable[[States], R], title: str) -> Iterator[tuple[int, R]]:
        yield 1, function({t: self._state(self.solution, t) for t in range(len(self.marginals))})

    def at(self, given: Conditional, chunk: slice, method: str) -> Predicted:
        def predicted(values: Values, roots: Values) -> Predicted:
            result = Predicted.of_estimate(given.points, chunk, values, roots)
            return result.from_origin() if roots and not self.solution.legacy else result

        if not isinstance(given, Widened):
            return predicted(*given.moments(chunk, method))
        values, roots = given.fitted.moments(chunk, method)
        widened = predicted(*given.around(chunk, method, values))
        return replace(predicted(values, roots), widened=widened)

    def predicted(self, points: Points, method: str) -> Iterator[Predicted]:
        given = self.conditional(points, method, self.progressbar)
        chunks = given.plan.chunks()
        if isinstance(given, Widened):
            given.variances.pointwise_changes  # noqa: B018  (its progress bar comes first)
        for chunk in track(chunks, len(chunks), "Predicting", self.progressbar):
            predicted = self.at(given, chunk, method)
            if isinstance(given, Widened) and (widened := predicted.widened):
                predicted = replace(predicted, widened=replace(widened, df=given.df(widened)))
            yield predicted
        _warn_if_inflated(given.inflated)

    def for_means(self, rows: int) -> "FitSource":
        other = copy.copy(self)
        other.restricted = other._last = None
        return other

    def drawing(
        self, blocks: Sequence[Points], draws: int, method: str, seed: Seed, function: Drawing[R]
    ) -> list[list[R]]:
        rng, alone = np.random.default_rng(seed), len(blocks) == 1
        if self._working:
            self._working.keep = not alone
        return [
            [function(self.conditional(block, method, self.progressbar and alone), draws, rng)]
            for block in track(blocks, len(blocks), "Drawing", self.progressbar)
        ]


class PosteriorSource(ParameterSource):
    """It takes at most so many of the `draws`, spread evenly over the chains."""

    is_sampled = True

    def __init__(
        self, posterior: PosteriorDraws, draws: int, cores: int | None, progressbar: bool
    ) -> None:
        self.posterior, self.cores, self.progressbar = posterior, cores, progressbar
        self.chosen = np.unique(_spread(len(posterior), draws))
        self.graph, self.marginals = posterior.graph, posterior.graph.marginals
        self.z = posterior.z[0]
        self.attrs = {"parameters": "posterior", "draws": len(self.chosen)}

    def _states(self, positions: Sequence[int], cluster: Cluster, near: States) -> States:
        z, shifts = cluster.z, self.posterior.shifts(cluster)
        params = self.graph.parameters(z)
        return {
            t: State.at(self.marginals[t], z, params[t], near.get(t), shifts[t]) for t in positions
        }

    def _first(self, positions: Sequence[int]) -> States:
        with self.posterior.explaining(self.chosen[0]):
            first = Cluster(self.chosen[:1], self.posterior.z[self.chosen[0]])
            return self._states(positions, first, {})

    def _walk(
        self, first: States, task: list[Cluster], function: Callable[[Cluster, States], R]
    ) -> list[R]:
        """Each search starts from the last of its task, so that no result depends on the cores."""

        def at(cluster: Cluster, last: tuple[States, R] | None) -> tuple[States, R]:
            states = self._states(list(first), cluster, last[0] if last else first)
            with self.marginals[next(iter(first))].working():
                return states, function(cluster, states)

        return [result for _, (_, result) in self.posterior.walk(task, at)]

    def _given(self, plan: Plan, cluster: Cluster, states: States) -> Conditional:
        if cluster.wide or any(state.flow for state in states.values()):
            members = self.posterior.z[cluster.positions]
            return Clustered(plan, states, members, cluster.positions[0])
        return Conditional(plan, states, {})

    def _by_method(self, states: States, method: str, draws: int) -> States:
        if method == "corrected":
            return {t: state.shaped(draws) for t, state in states.items()}
        return _by_method(states, method)

    def each(self, function: Callable[[States], R], title: str) -> Iterator[tuple[int, R]]:
        first = self._first(range(len(self.marginals)))

        def run(task: list[Cluster]) -> list[tuple[int, R]]:
            return self._walk(first, task, lambda c, states: (len(c.positions), function(states)))

        with Workers.on_cores(run, self.cores, self.progressbar) as workers:
            for results in workers.map(self.posterior.tasks(self.chosen), title):
                yield from results

    def predicted(self, points: Points, method: str) -> Iterator[Predicted]:
        first = self._first(points.positions)
        plan, tasks = Plan(points, first, False), self.posterior.tasks(self.chosen)
        plan.patterns  # noqa: B018  (once, and not in each worker)

        def run(job: tuple[slice, list[Cluster]]) -> list[tuple[Values, int]]:
            block, task = job

            def moments(cluster: Cluster, states: States) -> tuple[Values, int]:
                states = self._by_method(states, method, len(self.chosen))
                given, pieces = self._given(plan, cluster, states), []
                zeros = np.zeros((len(cluster.positions), 1))
                for chunk in plan.chunks(block):
                    values, gaps = given.moments(chunk, method)
                    pieces.append({key: x + gaps.get(key, zeros) for key, x in values.items()})
                return joined(pieces), given.inflated

            return self._walk(first, task, moments)

        blocks, inflated = points.chunks(max(HELD // len(self.chosen), 1)), 0
        with Workers.on_cores(run, self.cores, self.progressbar) as workers:
            for block in blocks:
                title = (
                    f"Predicting from point {block.start:,}" if len(blocks) > 1 else "Predicting"
                )
                results = workers.map([(block, task) for task in tasks], title)
                draws, counts = zip(*(draw for result in results for draw in result), strict=True)
                values = {key: np.vstack([draw[key] for draw in draws]) for key in draws[0]}
                whole, inflated = Predicted(points, block, values, {}), inflated + max(counts)
                del draws
                for chunk in points.chunks(max(SUMMARISED // len(self.chosen), 1), block):
                    yield whole.within(chunk)
        _warn_if_inflated(inflated)

    def for_means(self, rows: int) -> "PosteriorSource":
        if rows * len(self.chosen) <= HELD:
            return self
        return PosteriorSource(self.posterior, max(FEW // rows, 1), self.cores, self.progressbar)

    def _shares(self, draws: int) -> tuple[list[list[Cluster]], Array]:
        """The tasks for so many draws, and how many of those each position gets."""
        spread = self.chosen[_spread(len(self.chosen), draws)]
        return self.posterior.tasks(np.unique(spread)), np.bincount(spread)

    def order(self, draws: int) -> Array:
        tasks, counts = self._shares(draws)
        positions = (cluster.positions for task in tasks for cluster in task)
        return np.argsort(
            np.concatenate([np.resize(p, counts[p].sum()) for p in positions]), kind="stable"
        )

    def drawing(
        self, blocks: Sequence[Points], draws: int, method: str, seed: Seed, function: Drawing[R]
    ) -> list[list[R]]:
        (tasks, counts), first = self._shares(draws), self._first(blocks[0].positions)
        plans = [Plan(block, first, False) for block in blocks]

        def run(job: tuple[list[Cluster], np.random.Generator]) -> list[list[R]]:
            task, rng = job

            def draw(cluster: Cluster, states: States) -> list[R]:
                states = self._by_method(states, method, len(self.chosen))
                given = (self._given(plan, cluster, states) for plan in plans)
                return [function(block, counts[cluster.positions].sum(), rng) for block in given]

            return self._walk(first, task, draw)

        with Workers.on_cores(run, self.cores, self.progressbar) as workers:
            jobs = list(zip(tasks, generators(seed, len(tasks)), strict=True))
            by_draw = chain.from_iterable(workers.map(jobs, "Drawing"))
            return [list(results) for results in zip(*by_draw, strict=True)]


def source_of(result: Any, argument: str) -> ParameterSource:
    if not hasattr(result, "_source"):
        kind = type(result).__name__
        raise TypeError(f"`{argument}` must be a result of pml.fit or a pml.Posterior, not {kind}.")
    return result._source()


def _by_method(states: States, method: str) -> States:
    """Only the default kriges from another Gaussian than Laplace's."""
    return states if method == "corrected" else {t: state.at_mode for t, state in states.items()}


def _spread(available: int, wanted: int) -> Array:
    return (2 * np.arange(wanted) + 1) * available // (2 * wanted)


def _warn_if_inflated(points: int) -> None:
    if points:
        warn(
            f"At {points:,} of the points, method='evangelou' multiplies its correction by "
            f"more than {INFLATED}: its expansion fails where the effects at the data are "
            "about as uncertain as the kriging from them, or more. Use method='corrected'."
        )
