"""A prepared model, and its log-likelihood as a function of the flat vector z."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np

from pymc_laplace.core.coefficients import ModeResponse
from pymc_laplace.core.columns import Combinations
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Method, Result
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.mode import FULL_PRECISION
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.highest import Evaluation, Highest
from pymc_laplace.estimating.starts.glm import GLM
from pymc_laplace.estimating.starts.sizes import Starts
from pymc_laplace.model.coefficient_bounds import Bounds
from pymc_laplace.model.examination import FixedParts
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.model.locations import Locations
from pymc_laplace.model.scales import Scales


class Problem:
    """Variations of it share the graph and the solvers, so that a refit builds neither."""

    def __init__(self, graph: ModelGraph) -> None:
        self.graph, self.marginals, self.highest = graph, graph.marginals, Highest(())

    @cached_property
    def predictor(self) -> FixedParts:
        return FixedParts(self.graph)

    @cached_property
    def bounds(self) -> Bounds:
        return Bounds(self.predictor)

    @cached_property
    def scales(self) -> Scales:
        return Scales(self.graph)

    @cached_property
    def locations(self) -> Locations:
        return Locations(self.graph)

    @cached_property
    def glm(self) -> GLM:
        return GLM(self.predictor, self.bounds, self.locations, self.marginals)

    @cached_property
    def starts(self) -> Starts:
        return Starts(self.scales, self.glm)

    @property
    def small(self) -> bool:
        return all(
            m.layout.rows <= tuning.SMALL_ROWS
            and m.solvers.entries <= tuning.SMALL_ENTRIES
            and all(p.sites is None or p.size <= tuning.SMALL_SITES for p in m.layout.priors)
            for m in self.marginals
        )

    def accuracy_warnings(self, error_estimates: Iterable[float]) -> list[Finding]:
        """What the methods have to say about results with these errors."""
        pairs = zip(self.marginals, error_estimates, strict=True)
        return list(filter(None, (m.spec.method.accuracy_warning(error) for m, error in pairs)))

    def with_marginals(self, marginals: Sequence[Marginal]) -> Problem:
        other = copy.copy(self)
        other.marginals = tuple(marginals)
        return other

    def remembering(self) -> Problem:
        """For one search and its checks."""
        other = copy.copy(self)
        other.highest = Highest(self.marginals)
        return other

    @property
    def is_coupled(self) -> bool:
        return any(marginal.is_coupled for marginal in self.marginals)

    def with_method(self, method: Method) -> Problem:
        return self.with_marginals([m.with_method(method) for m in self.marginals])

    def first_order(self, among: Sequence[bool]) -> Problem:
        """With the first order for the marked GLMMs."""
        pairs = zip(self.marginals, among, strict=True)
        return self.with_marginals([m.with_method(Laplace()) if k else m for m, k in pairs])

    def with_responses(self, responses: Sequence[Array]) -> Problem:
        """New responses for each GLMM. NaN leaves a row out."""
        pairs = zip(self.marginals, responses, strict=True)
        other = self.with_marginals([m.with_response(np.asarray(y, float)) for m, y in pairs])
        other.glm = GLM(self.predictor, self.bounds, self.locations, other.marginals)
        other.starts = Starts(self.scales, other.glm)
        return other

    def adapted(self, z: Array) -> Problem:
        """With the effects' approximations that suit z, or itself if it has them."""
        pairs = zip(self.marginals, self.graph.parameters(z), strict=True)
        return self.with_fields([marginal.adapted(params) for marginal, params in pairs])

    def with_fields(self, marginals: Sequence[Marginal]) -> Problem:
        """With other approximations of the fields, on which the starts depend too."""
        if tuple(marginals) == self.marginals:
            return self
        graph = copy.copy(self.graph)
        graph.marginals = tuple(marginals)
        return Problem(graph)


class Function(ABC):
    """A log-likelihood. It raises `NumericalError` where it cannot be evaluated."""

    results: list[Result]  # of the last evaluation, for each GLMM

    @abstractmethod
    def __call__(self, z: Array) -> tuple[float, Array]:
        """The value and the gradient."""

    def value(self, z: Array, precision: float = FULL_PRECISION) -> float:
        return self(z)[0]

    def coefficient_information(self, z: Array, steps: Array) -> Array | None:
        """Minus its Hessian along these columns in z, if that is known without differences."""
        return None

    def centre(self, z: Array) -> bool:
        """Move its nodes to suit z, if it is an integral on nodes. Gives whether it is."""
        return False

    @property
    def error_estimates(self) -> tuple[float, ...]:
        return tuple(result.error_estimate for result in self.results)


class Objective(Function):
    """The marginal log-likelihood plus a constant. Each search for a mode starts from the last."""

    def __init__(self, problem: Problem, constant: float = 0.0) -> None:
        self.graph, self.marginals, self.constant = problem.graph, problem.marginals, constant
        self.problem, self.results = problem, []
        self.precision = FULL_PRECISION if problem.small else tuning.MODE_LARGE

    def with_method(self, method: Method) -> Objective:
        other = copy.copy(self)
        other.marginals, other.results = tuple(m.with_method(method) for m in self.marginals), []
        return other

    def _evaluate(self, z: Array, gradient: bool, precision: float) -> tuple[float, Array]:
        (extra, slope), highest = self.graph.extra_terms(z), self.problem.highest
        best = highest.of(self.marginals)
        if best and best.serves(z, gradient, precision):
            self.results = best.results
        else:
            earlier = self.results or (best.results if best else [])
            starts = [r.gaussian for r in earlier] if earlier else [None for _ in self.marginals]
            self.results = [
                marginal.evaluate(params, gradient=gradient, start=start, precision=precision)
                for marginal, params, start in zip(
                    self.marginals, self.graph.parameters(z), starts, strict=True
                )
            ]
            highest.offer(self.marginals, Evaluation(z.copy(), precision, self.results))
        return sum(r.value for r in self.results) + extra + self.constant, slope

    def __call__(self, z: Array) -> tuple[float, Array]:
        value, slope = self._evaluate(z, True, self.precision)
        gradients = [r.gradient for r in self.results if r.gradient is not None]
        return value, slope + self.graph.pullback(z, gradients)

    def value(self, z: Array, precision: float = FULL_PRECISION) -> float:
        return self._evaluate(z, False, precision)[0]

    def coefficient_information(self, z: Array, steps: Array) -> Array | None:
        fixed, moved = self.problem.predictor, np.count_nonzero(steps, axis=1) > 0
        plain = self.graph.extra is None and all(m.spec.method.first_order for m in self.marginals)
        plain = plain and not self.problem.is_coupled
        quick = all(m.spec.family.gaussian or m.solvers.has_cheap_squares for m in self.marginals)
        if not (plain and (quick or self.problem.small) and fixed.linear[moved].all()):
            return None
        self.value(z, self.precision)
        if any(self.error_estimates):  # the first order has another term there
            return None
        X, information = Combinations(fixed.design(z, moved), steps[moved]), []
        for t, (marginal, result) in enumerate(zip(self.marginals, self.results, strict=True)):
            with marginal.working():
                information.append(ModeResponse(result.gaussian, X[fixed.rows(t)]).information())
        return sum(information[1:], information[0])
