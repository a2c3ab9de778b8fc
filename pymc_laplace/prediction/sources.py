"""Where predictions come from. A fit and a posterior are both sets of values of the parameters.

A fit has one value, with the error of its estimates. A posterior has many, without any.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.core.errors import warn
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.parallel import Workers
from pymc_laplace.prediction.conditional import INFLATED, Conditional, Plan, joined
from pymc_laplace.prediction.estimation_error import EstimationError
from pymc_laplace.prediction.points import Points, Values
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.state import State, States
from pymc_laplace.prediction.target import Target
from pymc_laplace.prediction.undetermined import Undetermined
from pymc_laplace.progress import track

R = TypeVar("R")
HELD = 8_000_000  # draws times points in one pass over a posterior: about 200 MB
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
        return Undetermined(points, None)

    @abstractmethod
    def each(self, function: Callable[[States], R], title: str) -> Iterator[R]:
        """Of the effects of all submodels, at each of its values."""

    @abstractmethod
    def predicted(self, points: Points, method: str) -> Iterator[Predicted]:
        """At one chunk of the points after the other."""

    @abstractmethod
    def shares(self, points: Points, draws: int, method: str) -> Iterator[tuple[Conditional, int]]:
        """Values of the parameters, each with its share of so many draws."""


class FitSource(ParameterSource):
    """With `plug_in`, the estimates count as known."""

    def __init__(
        self, solution: Solution, plug_in: bool = False, progressbar: bool = False
    ) -> None:
        self.solution, self.plug_in, self.progressbar = solution, plug_in, progressbar
        self.graph, self.marginals, self.z = solution.graph, solution.problem.marginals, solution.z
        self.attrs = {"parameters": "plug-in" if plug_in else "uncertain"}
        self._last: tuple[Points, str, Conditional] | None = None

    def _state(self, t: int) -> State:
        return State(self.marginals[t], self.z, self.solution.params[t], self.solution.gaussian(t))

    def _conditional(self, points: Points, method: str) -> Conditional:
        """Its errors take a search for each variance, which a total then needs only once."""
        if self._last is None or self._last[:2] != (points, method):
            states = _by_method({t: self._state(t) for t in points.positions}, method)
            uncertain = {} if self.plug_in else states
            errors = {t: EstimationError(self.solution, t, state) for t, state in uncertain.items()}
            plan = Plan(points, states, self.progressbar)
            self._last = points, method, Conditional(plan, states, errors)
        return self._last[2]

    def undetermined(self, points: Points) -> Undetermined:
        is_open = not self.plug_in and self.solution.identifiability.has_open_directions
        return Undetermined(points, self.solution.identifiability.changes if is_open else None)

    def each(self, function: Callable[[States], R], title: str) -> Iterator[R]:
        yield function({t: self._state(t) for t in range(len(self.marginals))})

    def predicted(self, points: Points, method: str) -> Iterator[Predicted]:
        given = self._conditional(points, method)
        chunks = given.plan.chunks()
        for chunk in track(chunks, len(chunks), "Predicting", self.progressbar):
            values, roots = given.moments(chunk, method)
            predicted = Predicted(points, chunk, {k: x[None] for k, x in values.items()}, roots)
            yield predicted.from_origin() if roots and not self.solution.legacy else predicted
        _warn_if_inflated(given.inflated)

    def shares(self, points: Points, draws: int, method: str) -> Iterator[tuple[Conditional, int]]:
        yield self._conditional(points, method), draws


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

    def _states(self, positions: Sequence[int], z: Array, near: States) -> States:
        params = self.graph.parameters(z)
        return {t: State.at(self.marginals[t], z, params[t], near.get(t)) for t in positions}

    def _first(self, positions: Sequence[int]) -> States:
        with self.posterior.explaining(self.chosen[0]):
            return self._states(positions, self.posterior.z[self.chosen[0]], {})

    def _walk(self, first: States, task: Array, function: Callable[[States], R]) -> list[R]:
        """Each search starts from the last of its task, so that no result depends on the cores."""

        def at(z: Array, last: tuple[States, R] | None) -> tuple[States, R]:
            states = self._states(list(first), z, last[0] if last else first)
            with self.marginals[next(iter(first))].working():
                return states, function(states)

        return [result for _, result in self.posterior.walk(task, at)]

    def each(self, function: Callable[[States], R], title: str) -> Iterator[R]:
        first = self._first(range(len(self.marginals)))

        def run(task: Array) -> list[R]:
            return self._walk(first, task, function)

        with Workers.on_cores(run, self.cores, self.progressbar) as workers:
            for results in workers.map(self.posterior.tasks(self.chosen), title):
                yield from results

    def predicted(self, points: Points, method: str) -> Iterator[Predicted]:
        first = self._first(points.positions)
        plan, tasks = Plan(points, first, False), self.posterior.tasks(self.chosen)
        plan.patterns  # noqa: B018  (once, and not in each worker)

        def run(job: tuple[slice, Array]) -> list[tuple[Values, int]]:
            block, task = job

            def moments(states: States) -> tuple[Values, int]:
                given = Conditional(plan, _by_method(states, method), {})
                pieces = [given.moments(chunk, method)[0] for chunk in plan.chunks(block)]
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
                values = {key: np.stack([draw[key] for draw in draws]) for key in draws[0]}
                whole, inflated = Predicted(points, block, values, {}), inflated + max(counts)
                del draws
                for chunk in points.chunks(max(SUMMARISED // len(self.chosen), 1), block):
                    yield whole.within(chunk)
        _warn_if_inflated(inflated)

    def shares(self, points: Points, draws: int, method: str) -> Iterator[tuple[Conditional, int]]:
        chosen, counts = np.unique(
            self.chosen[_spread(len(self.chosen), draws)], return_counts=True
        )
        states: States = {}
        plan, pairs = None, zip(chosen, counts, strict=True)
        for i, count in track(pairs, len(chosen), "Drawing", self.progressbar):
            with self.posterior.explaining(i):
                states = self._states(points.positions, self.posterior.z[i], states)
            plan = plan or Plan(points, states, False)
            yield Conditional(plan, _by_method(states, method), {}), int(count)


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
