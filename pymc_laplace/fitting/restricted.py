"""The restricted likelihood: the coefficients are integrated out under a flat prior."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.linalg import log_volume
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.methods.quadrature import gauss_hermite
from pymc_laplace.core.mode import FULL_PRECISION
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.coordinates import whitened_basis
from pymc_laplace.fitting.problem import Function, Objective, Problem
from pymc_laplace.fitting.quasi_newton import climb
from pymc_laplace.fitting.starts import Starts


def restricted_entries(problem: Problem, reml: bool | str | Sequence[str]) -> Array:
    """The entries of z that `reml` asks to integrate out."""
    graph, predictor = problem.graph, problem.predictor
    if isinstance(reml, bool | np.bool_) and not reml:
        return np.zeros(graph.size, bool)
    elsewhere = graph.reaching(
        graph.model.replace_rvs_by_values(graph.others) if graph.others else []
    )
    eligible = predictor.linear & ~elsewhere & (np.sum(predictor.reach, axis=0) == 1)
    names = [u.name for u in graph.unknowns if eligible[u.span].all()]
    rule = "REML integrates out unconstrained variables that enter one GLMM's `eta` alone, linearly"
    if isinstance(reml, bool | np.bool_):
        asked = names
    else:
        asked = [reml] if isinstance(reml, str) else list(reml)
    if not asked:
        raise ValueError(f"{rule}, and there are none. Use reml=False.")
    if refused := [name for name in asked if name not in names]:
        raise ValueError(f"{rule}. {refused[0]!r} is not one; these are: {names}.")
    chosen = np.zeros(graph.size, bool)
    for u in graph.unknowns:
        chosen[u.span] = u.name in asked
    return chosen


def restricted_likelihood(starts: Starts, problem: Problem, entries: Array, z: Array) -> Function:
    """With the coefficients among the effects if the method can take them there."""
    marginals: list[Marginal] = []
    log_jacobian = 0.0
    for t, marginal in enumerate(problem.marginals):
        own, rows = entries & problem.predictor.reach[t], problem.predictor.rows(t)
        if own.any():
            # An orthonormal basis keeps the solver well conditioned; the constant undoes it.
            directions = starts.glm.directions(own)
            basis = directions.determined[own]
            columns = problem.predictor.jacobian(z, own)[rows]
            X, method = np.einsum("ij,jk->ik", columns, basis), marginal.spec.method
            joined = marginal.with_method(Laplace()).with_coefficients(X)
            if not method.takes_coefficients(marginal.layout, joined.layout):
                return Cubature(starts, problem, entries, z)
            marginal = joined.with_method(method)
            log_jacobian += log_volume(basis)
        marginals.append(marginal)
    return Objective(problem.with_marginals(marginals), log_jacobian)


class Cubature:
    """The integral over the coefficients by a Gauss-Hermite rule around their maximum.

    The nodes stay where `centre` last put them, so the gradient is exact. A fit centres them
    again until the estimate stops moving.
    """

    def __init__(self, starts: Starts, problem: Problem, entries: Array, z: Array) -> None:
        self.objective, self.entries = Objective(problem), entries
        self.basis, self.middle = whitened_basis(starts, problem, z, entries), z
        self.results: list[Result] = []  # at the last point evaluated
        self.centre(z)

    def centre(self, z: Array) -> None:
        p, origin = self.basis.shape[1], np.where(self.entries, self.middle, z)

        def smooth(w: Array) -> tuple[float, Array]:
            value, gradient = self.objective(origin + self.basis @ w)
            return value, gradient @ self.basis

        top = climb(smooth, np.zeros(p), np.zeros(p, bool), 1e-12)
        rows = [smooth(top.w - h)[1] - smooth(top.w + h)[1] for h in 0.01 * np.eye(p)]
        information = np.reshape(rows, (p, p)) / 0.02
        try:
            root = np.linalg.inv(np.linalg.cholesky((information + information.T) / 2)).T
        except np.linalg.LinAlgError:
            raise NumericalError("the likelihood has no maximum in the coefficients") from None
        self.middle, self.basis = origin + self.basis @ top.w, self.basis @ root
        nodes = {1: 7, 2: 5, 3: 3}.get(p)
        if nodes is not None:
            points, log_weights = gauss_hermite(nodes, p)
        else:  # two points on each axis, which is exact to degree three
            points = np.sqrt(p) * np.vstack([np.eye(p), -np.eye(p)]) if p else np.zeros((1, 0))
            log_weights = np.full(len(points), -np.log(len(points)))
        self.results = self.objective.results
        self.nodes = self.middle + points @ self.basis.T
        gaussian = -((points**2).sum(axis=1) + p * np.log(2 * np.pi)) / 2
        self.log_weights = log_weights - gaussian + log_volume(self.basis)

    def __call__(self, z: Array) -> tuple[float, Array]:
        results = [self.objective(np.where(self.entries, node, z)) for node in self.nodes]
        terms = self.log_weights + [value for value, _ in results]
        total, self.results = float(logsumexp(terms)), self.objective.results
        return total, np.exp(terms - total) @ [gradient for _, gradient in results] * ~self.entries

    def value(self, z: Array, precision: float = FULL_PRECISION) -> float:
        values = [self.objective.value(np.where(self.entries, n, z), precision) for n in self.nodes]
        self.results = self.objective.results
        return float(logsumexp(self.log_weights + values))
