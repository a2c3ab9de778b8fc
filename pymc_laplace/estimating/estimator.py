"""From a prepared model to its estimate, by ML or REML and by any of the algorithms."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.em_gradient import em_gradient
from pymc_laplace.estimating.estimate import Estimate, Settings
from pymc_laplace.estimating.problem import Function, Objective, Problem
from pymc_laplace.estimating.profiled import Profiled
from pymc_laplace.estimating.restricted import restricted_likelihood, shared_entries
from pymc_laplace.estimating.search.false_maxima import is_diffuse
from pymc_laplace.estimating.search.latent_scale import within_reach
from pymc_laplace.estimating.search.multistart import (
    SO_FAR,
    Attempt,
    Optimum,
    Search,
    rough_value,
    screen,
    settled,
)
from pymc_laplace.estimating.starts.prior_centres import informative_entries
from pymc_laplace.model.examination import FAR


def _evaluates(marginal: Marginal, params: Parameters) -> bool:
    try:
        marginal.evaluate(params)
    except NumericalError:
        return False
    return True


class Estimator:
    """Each run of BFGS is added to `log`."""

    def __init__(
        self, problem: Problem, settings: Settings, log: list[Attempt] | None = None
    ) -> None:
        self.problem, self.settings, self.log = problem, settings, [] if log is None else log
        self.restricted, self.counted = settings.restricted, problem
        # Every variation below shares these starts.
        glm, self.reference = problem.glm, problem.starts.reference
        if settings.reml and glm.directions(self.restricted).separated.size:
            # Under a flat prior those rows have no finite integral, and they say nothing else.
            kept = [
                m.with_response(np.where(glm.perfect[problem.predictor.rows(t)], np.nan, m.data.y))
                for t, m in enumerate(problem.marginals)
            ]
            self.counted = problem.with_marginals(kept)
        self.first_order = self.counted.with_method(Laplace())
        self.is_first_order = all(m.spec.method.first_order for m in problem.marginals)

    def function(self, problem: Problem, z: Array, among: Array | bool = True) -> Function:
        """What the dispersion maximises, if only the coefficients `among` these are integrated."""
        if not (entries := self.restricted & among).any():
            return Objective(problem)
        return restricted_likelihood(problem, entries, z)

    def profile(self) -> Profiled | None:
        """The same function with the coefficients at their best, if that is quick."""
        return Profiled.of(self.problem, self.restricted)

    def smoothed(self, z: Array) -> Problem:
        """With the methods that have the least Monte Carlo noise, of those that work at z."""
        marginals, parameters = [], self.problem.graph.parameters(z)
        for marginal, params in zip(self.counted.marginals, parameters, strict=True):
            methods = (m for m in marginal.spec.method.for_hessian() if not marginal.refusal(m))
            *preferred, last = map(marginal.with_method, methods)
            marginals.append(next((m for m in preferred if _evaluates(m, params)), last))
        return self.counted.with_marginals(marginals)

    def wide(self, start: Mapping[str, Any] | None = None, near: Array | None = None) -> Estimate:
        """From the data, or else from `near`, and from the user's values."""
        # A grid holds only near its centre, so the wide search maximises over shared coefficients.
        shared = shared_entries(self.problem, self.restricted)
        function = self.function(self.first_order, self.reference, ~shared)
        starts = screen(self.problem, function) if near is None else [(SO_FAR, near)]
        if near is None and (informative := informative_entries(self.problem.predictor)).any():
            centres = np.where(informative, self.problem.graph.initial, starts[0][1])
            starts.append(("the priors' centres", centres))
        if start:
            given = self.problem.graph.to_z(start, base=starts[0][1])
            function.value(given)  # a start that cannot be evaluated is an error
            starts.insert(1, ("`start`", np.nan_to_num(given, posinf=FAR, neginf=-FAR)))
            if rough_value(function, starts[0][1]) == -np.inf:
                del starts[0]
        z = starts[0][1]
        if estimate := self._profiled(z, lambda search: search.wide(*starts)):
            return estimate
        free, reml = ~self.restricted | shared, self.settings.reml
        search = Search(self.problem, function, z, free, self.log, reml=reml)
        optimum = search.wide(*starts)
        if self.is_first_order and self.settings.algorithm == "quasi-newton" and not shared.any():
            return self._finish(optimum, function, self.counted)
        # A better method must not start in a maximum that only the first order has.
        estimates = [self.local(z if is_diffuse(function, optimum.z) else self._level(optimum.z))]
        if self.problem.small and self.settings.algorithm == "quasi-newton":
            for other in search.runners_up(optimum):
                with suppress(NumericalError):
                    estimates += (
                        [] if is_diffuse(function, other) else [self.local(self._level(other))]
                    )
        trusted = (
            e
            for e in estimates[1:]
            if not (e.failure or self.problem.accuracy_warnings(e.error_estimates))
        )
        return max(
            [estimates[0], *trusted],
            key=lambda e: e.value - tuning.HIGHER * (e is not estimates[0]),
        )

    def local(self, z: Array) -> Estimate:
        """The estimate nearest to z."""
        mean, glm, algorithm = (
            self.problem.predictor.mean,
            self.problem.glm,
            self.settings.algorithm,
        )
        if glm.perfect.any() and glm.directions(mean).separated.size:
            z = np.where(
                mean, glm.z, z
            )  # the search leaves separated coefficients where they start
        if algorithm == "quasi-newton":
            if estimate := self._profiled(z, lambda search: search.local(z)):
                return estimate
            return self._finish(*self._dispersion(z, ~self.restricted), self.counted)
        if algorithm == "h-likelihood":
            return self._h_likelihood(z)
        return em_gradient(self.problem, self.settings, z, self.log)

    def _profiled(self, z: Array, climb: Callable[[Search], Optimum]) -> Estimate | None:
        """From cross-products, if the model allows, and if they keep their digits at the end."""
        problem, plain = self.problem, self.settings.algorithm == "quasi-newton"
        if not plain or (function := self.profile()) is None:
            return None
        log: list[Attempt] = []
        with suppress(NumericalError):
            optimum = climb(Search(problem, function, z, ~problem.predictor.mean, log))
            z, top = function.completed(optimum.z), optimum.top
            value = self.function(problem, z).value(z)
            if abs(value - top.value) < tuning.SAME and not (
                top.failure or problem.graph.outside(z)
            ):
                self.log += log
                exact = abs(value - top.value) < tuning.ALL_DIGITS * max(abs(value), 100)
                shortcut = function.unprofiled() if exact else None
                return Estimate(z, value, optimum.on_boundary, None, (0.0,), shortcut=shortcut)
        return None

    def _level(self, z: Array) -> Array:
        """With the integrated coefficients near their best, since cutpoints may have moved far."""
        glm = self.problem.glm
        if not (self.settings.reml and glm.level_fits):
            return z
        rises = (alike * ((z - glm.z) @ step) / (step @ step) for step, alike, _ in glm.level_fits)
        return np.where(self.restricted, glm.z + sum(rises), z)

    def _maximum(self, function: Function, z: Array, free: Array, origin: str = SO_FAR) -> Optimum:
        return settled(
            function,
            z,
            lambda z: Search(
                self.problem, function, z, free, self.log, reml=self.settings.reml
            ).local(z, origin),
        )

    def _dispersion(self, z: Array, free: Array) -> tuple[Optimum, Function]:
        function = self.function(self.counted, z)
        optimum = self._maximum(function, z, free)
        if not np.array_equal(near := within_reach(self.problem, optimum.z), optimum.z):
            rest = self._maximum(function, near, free & self.problem.predictor.mean)
            optimum = optimum.but(w=optimum.coordinates.to_w(rest.z), value=rest.top.value)
        if (
            any(m.spec.method.random for m in self.counted.marginals)
            and optimum.near_boundary.any()
        ):
            search = Search(self.problem, function, z, free, self.log, reml=self.settings.reml)
            optimum = search.without_noise(optimum.z, self._noiseless(optimum.z)) or optimum
        return optimum, function

    def _noiseless(self, z: Array) -> Function:
        smoothed = self.smoothed(z)
        random = [marginal.spec.method.random for marginal in smoothed.marginals]
        return self.function(smoothed.first_order(random), z)

    def _finish(self, optimum: Optimum, function: Function, coefficients: Problem) -> Estimate:
        """Under REML the coefficients are then fitted by ML at that dispersion (Han and Lee)."""
        z, value, failure = optimum.z, optimum.top.value, optimum.top.failure
        graph = self.problem.graph
        if not self.is_first_order:
            function.value(z)
        if self.restricted.any():
            last = self._maximum(
                Objective(coefficients), self._level(z), self.restricted, "the coefficients, by ML"
            )
            value += graph.log_prior(last.z) - graph.log_prior(z)
            z, failure = last.z, failure or last.top.failure
        if names := graph.outside(z):
            failure = f"the maximum lies where the prior of {names[0]!r} has no density"
        J = optimum.coordinates.jacobian(optimum.top.w)
        errors, rough = function.error_estimates, J @ optimum.top.H @ J.T
        return Estimate(z, value, optimum.on_boundary, failure, errors, rough_covariance=rough)

    def _h_likelihood(self, z: Array) -> Estimate:
        """In turn, the dispersion by the chosen method and the coefficients by the first order."""
        mean, first_order = self.problem.predictor.mean, Objective(self.first_order)
        for _ in range(tuning.MAX_ROUNDS):
            optimum, function = self._dispersion(z, ~mean)
            before, last = first_order.value(optimum.z), self._maximum(first_order, optimum.z, mean)
            z = last.z
            if last.top.value - before < tuning.TOLERANCE_SMALL:
                return self._finish(optimum, function, self.first_order)
        stuck = f"the coefficients and the dispersion still moved after {tuning.MAX_ROUNDS} rounds"
        return self._finish(optimum.but(failure=stuck), function, self.first_order)
