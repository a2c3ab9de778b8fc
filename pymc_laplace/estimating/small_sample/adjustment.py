"""What turns the likelihood of any method into a restricted one (Cox and Reid 1987).

The term is a = -log det(M) / 2, with M the information of the coefficients in the working model
at the estimate. For normal responses the sum is REML's likelihood, exactly.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from pymc_laplace.core.columns import Combinations
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.mode import FULL_PRECISION
from pymc_laplace.core.roles import SHAPES
from pymc_laplace.core.solvers.base import Hessian, Penalty
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.core.working import WorkingModel
from pymc_laplace.estimating.problem import Function, Objective, Problem
from pymc_laplace.estimating.small_sample.net_dispersion import NetDispersion
from pymc_laplace.model.graph import ModelGraph

# The restricted likelihood may rise for ever as a range grows, or a variance beside binary data.
# So beyond this log of the growth of a coefficient's variance, the term levels off and turns.
GROWTH = np.log(10.0)
SPANS = ("range", "correlation")
LOCATIONS = ("logit", "cutpoint")  # they move the mean, which the working model keeps


def held_parameters(graph: ModelGraph, flat: Array) -> list[list[bool]]:
    """Which parameters of each family keep their estimates in the working model.

    A shape among the `flat` entries of z does too: on its ridge it moves with the predictor.
    """
    return [
        [
            role.kind in LOCATIONS
            or (role.kind in SHAPES and bool(graph.reaching([tensor])[flat].any()))
            for role, tensor in zip(submodel.family.roles, submodel.family.params, strict=True)
        ]
        for submodel in graph.submodels
    ]


class Adjustment:
    """Around the estimate z. `directions` are columns in z, in which M is the identity there."""

    def __init__(self, problem: Problem, z: Array, directions: Array, flat: Array) -> None:
        """The given `directions` span the coefficients, and the steps that raise all cutpoints."""
        self.problem, self.graph, self.z = problem, problem.graph, z
        self.flat, self.held = flat, held_parameters(problem.graph, flat)
        self.fitted = self.graph.parameters(z)
        pairs = zip(problem.marginals, self.fitted, strict=True)
        self.results = [marginal.evaluate(params) for marginal, params in pairs]
        self.modes = [result.gaussian for result in self.results]
        self.net = list(map(self._net, range(len(self.modes))))
        self.X, self.outer = self._columns(directions), self._outer_information(directions)
        basis = _whitening(self.information(self.models(z, [m.factor.prior for m in self.modes])))
        self.directions, self.X = directions @ basis, [X.combined(basis) for X in self.X]
        self.outer = basis.T @ self.outer @ basis
        self.is_normal = all(m.spec.family.gaussian for m in problem.marginals)
        effects = (e for submodel in self.graph.submodels for e in submodel.effects.values())
        ranged = (e for e in effects if any(role.kind in SPANS for role in e.roles.values()))
        # The entries of z that set an effect with a range, or with a correlation over time
        self.ranged = self.graph.reaching([p for e in ranged for p in e.parameters.values()])
        given = (zip(s.family.roles, s.family.params, strict=True) for s in self.graph.submodels)
        located = [tensor for role, tensor in chain.from_iterable(given) if role.kind in LOCATIONS]
        self.locations = self.graph.reaching(located) & problem.locations.moved  # and only those
        self.locations |= problem.locations.of_dispersions
        self.growth = np.inf if self.is_normal and not self.ranged.any() else GROWTH

    def _net(self, t: int) -> NetDispersion:
        submodel = self.graph.submodels[t]
        links = {k: submodel.links[k] for k in submodel.family.further if not self.held[t][k]}
        return NetDispersion(self.problem.marginals[t], self.modes[t], self.fitted[t], links)

    def _columns(self, directions: Array) -> list[Combinations]:
        """What each direction adds to the entries of each submodel."""
        problem, X, columns = self.problem, self._first_columns(directions), []
        for t, marginal in enumerate(problem.marginals):
            columns.append(first := X[problem.predictor.rows(t)])
            if marginal.is_coupled:
                later = problem.locations.slopes(
                    self.z, directions, t, marginal.spec.family.further
                )
                slopes = [first.array().T, *later]
                columns[-1] = Combinations(marginal.layout.entries(np.array(slopes)).T)
        return columns

    def _first_columns(self, directions: Array) -> Combinations:
        """What each direction adds to `eta`, less what it adds to the cutpoints."""
        fixed, glm = self.problem.predictor, self.problem.glm
        X = Combinations(fixed.design(self.z, fixed.mean), directions[fixed.mean])
        for (_, step), ones in zip(glm.families.levels, glm.level_columns, strict=True):
            X = Combinations(X.array() - np.outer(ones, step @ directions / (step @ step)))
        if X.basis is None:  # a row that does not count may have no finite slope
            return Combinations(np.where(glm.weights[:, None] > 0, X.X, 0.0))
        return X

    def _outer_information(self, directions: Array) -> Array:
        """That of priors, and of other likelihoods."""
        size, slope = directions.shape[1], self.graph.extra_terms(self.z)[1]
        if self.graph.extra is None:
            return np.zeros((size, size))
        moved = [self.graph.extra_terms(self.z + 1e-4 * step)[1] for step in directions.T]
        matrix = (slope - np.array(moved)) @ directions / 1e-4
        values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
        return vectors * np.maximum(values, 0) @ vectors.T

    def parameters(self, z: Array) -> list[Parameters]:
        """Of each working model: those at z, but with the mean of the estimate."""
        working = []
        triples = zip(self.held, self.fitted, self.graph.parameters(z), strict=True)
        for held, fitted, params in triples:
            values = zip(held, fitted.family, params.family, strict=True)
            family = tuple(old if is_held else new for is_held, old, new in values)
            working.append(Parameters(fitted.eta, family, params.effects))
        return working

    def models(
        self, z: Array, priors: Sequence[Penalty[Any]] | None = None
    ) -> list[WorkingModel[Any]]:
        """Of each submodel. `priors` are those of its effects at z, in either solver's form."""
        models = []
        for t, params in enumerate(self.parameters(z)):
            marginal, X = self.problem.marginals[t], self.X[t]
            with marginal.working():
                prior = priors[t] if priors else marginal.solvers.prior(params.effects)
                likelihood = marginal.likelihood(self.net[t](params))
                models.append(WorkingModel(likelihood, self.modes[t], prior, X))
        return models

    def information(self, models: Sequence[WorkingModel[Any]]) -> Array:
        """M."""
        return sum((model.information for model in models), self.outer)

    def term(
        self, z: Array, priors: Sequence[Penalty[Any]] | None, gradient: bool
    ) -> tuple[float, Array]:
        """a, less its value at the estimate, and its gradient if that is asked for."""
        models = self.models(z, priors)
        values, vectors = np.linalg.eigh(self.information(models))
        if not values[0] > 0:
            raise NumericalError("the coefficients have no information")
        beyond = np.maximum(-np.log(values) - self.growth, 0)
        term = float(np.sum(-np.log(values) / 2 - beyond**2 / 4))
        if not gradient:
            return term, np.zeros(len(z))
        gradients = []
        for marginal, held, net, model, params in zip(
            self.problem.marginals, self.held, self.net, models, self.parameters(z), strict=True
        ):
            with marginal.working():
                slopes = model.gradient(vectors.T, (beyond - 1) / (2 * values))
                slopes = net.pulled(marginal.shaped(slopes, net(params)), params)
            pairs = zip(held, slopes.family, strict=True)
            family = tuple(slope * (not is_held) for is_held, slope in pairs)
            gradients.append(replace(slopes, family=family))
        return term, self.graph.pullback(z, gradients)


def _whitening(M: Array) -> Array:
    """It leaves out what has no information, such as an intercept beside free cutpoints."""
    units = np.sqrt(np.where(M.diagonal() > 0, M.diagonal(), 1.0))
    values, vectors = np.linalg.eigh(M / np.outer(units, units))
    kept = values > 1e-11
    return vectors[:, kept] / np.sqrt(values[kept]) / units[:, None]


class Adjusted(Function):
    """A likelihood plus the term, which is not computed again for a move of the coefficients."""

    def __init__(self, problem: Problem, adjustment: Adjustment) -> None:
        self.objective, self.adjustment = Objective(problem), adjustment
        self.results = self.objective.results = adjustment.results  # which start the next search
        self._last: tuple[Array, tuple[float, Array]] | None = None

    def _term(self, z: Array, gradient: bool) -> tuple[float, Array]:
        self.results, others = self.objective.results, z[~self.adjustment.problem.predictor.mean]
        if self._last is not None and np.array_equal(self._last[0], others):
            return self._last[1]
        factors = [result.gaussian.factor for result in self.results]
        priors = (
            [f.prior for f in factors] if all(isinstance(f, Hessian) for f in factors) else None
        )
        term = self.adjustment.term(z, priors, gradient)
        self._last = (others, term) if gradient else self._last
        return term

    def __call__(self, z: Array) -> tuple[float, Array]:
        (value, slope), (term, term_slope) = self.objective(z), self._term(z, True)
        return value + term, slope + term_slope

    def coefficient_information(self, z: Array, steps: Array) -> Array | None:
        return self.objective.coefficient_information(z, steps)

    def value(self, z: Array, precision: float = FULL_PRECISION) -> float:
        return self.objective.value(z, precision) + self._term(z, False)[0]
