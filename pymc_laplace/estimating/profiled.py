"""The quick likelihood of a linear mixed model, as a function of its variances alone."""

from __future__ import annotations

import copy

import numpy as np

from pymc_laplace.core import cross_products
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.estimating.problem import Function, Problem


class Profiled(Function):
    """The coefficients of z are not read. `completed` gives it the best ones."""

    _inverse: Array | None = None  # of `basis`, if the coefficients are read after all

    def __init__(self, problem: Problem, reml: bool) -> None:
        (marginal,), glm, self.results = problem.marginals, problem.glm, []
        self.graph, self.mean, self.origin = problem.graph, problem.predictor.mean, glm.z
        self.basis, response = glm.directions(self.mean).determined, marginal.response
        # Orthonormal columns, and the residuals of a fit without effects, keep their digits.
        X = problem.predictor.design(glm.z, self.mean) @ self.basis[self.mean]
        self.products = cross_products.CrossProducts(
            marginal.layout.structures, X, response.y - glm.eta, response.weights, reml
        )
        self.reml = reml
        self.constant = np.linalg.slogdet(self.basis[self.mean])[1] if reml else 0.0
        self._no_slope = np.zeros(np.shape(self.graph.parameters(glm.z)[0].eta))

    @classmethod
    def of(cls, problem: Problem, restricted: Array) -> Profiled | None:
        """If the responses are normal with one variance, and all else is linear or in groups."""
        (marginal, *others), fixed = problem.marginals, problem.predictor
        if others or not marginal.spec.family.gaussian or problem.graph.extra is not None:
            return None
        count, family = int(fixed.mean.sum()), problem.graph.parameters(problem.glm.z)[0].family
        suited = (
            marginal.spec.method.first_order
            and [np.size(sigma) for sigma in family] == [1]
            and np.array_equal(fixed.reach[0], fixed.linear)
            and (not restricted.any() or np.array_equal(restricted, fixed.mean))
            and cross_products.suits(marginal.layout.structures, count)
            and problem.glm.directions(fixed.mean).determined.shape[1] == count
        )
        return cls(problem, bool(restricted.any())) if suited else None

    def unprofiled(self) -> Profiled:
        """The function that it profiles. A restricted one does not depend on the coefficients."""
        other = copy.copy(self)
        other._inverse = None if self.reml else np.linalg.inv(self.basis[self.mean])
        return other

    def _at(self, z: Array) -> tuple[Parameters, cross_products.Profile]:
        (params,) = self.graph.parameters(z)
        if not (sigma := params.family[0].item()) > 0:
            raise NumericalError("the family's `sigma` is not positive")
        roots = [root for (root,) in params.effects]
        given = None if self._inverse is None else self._inverse @ (z - self.origin)[self.mean]
        try:
            with np.errstate(all="ignore"):
                profile = self.products(np.float64(sigma), roots, given)
        except np.linalg.LinAlgError as error:
            raise NumericalError(str(error)) from None
        if not np.isfinite(profile.value):
            raise NumericalError("the log-likelihood is not finite")
        return params, profile

    def __call__(self, z: Array) -> tuple[float, Array]:
        params, profile = self._at(z)
        sigma = np.full(params.family[0].shape, profile.sigma_slope)
        slopes = Parameters(self._no_slope, (sigma,), tuple((s,) for s in profile.root_slopes))
        gradient = self.graph.pullback(z, [slopes])
        if self._inverse is not None:
            gradient[self.mean] = profile.coefficient_slopes @ self._inverse
        return profile.value + self.constant, gradient

    def completed(self, z: Array) -> Array:
        return np.where(self.mean, self.origin + self.basis @ self._at(z)[1].coefficients, z)
