"""The restricted likelihood: the coefficients are integrated out under a flat prior."""

import copy
from collections.abc import Sequence

import numpy as np
from scipy.linalg import null_space
from scipy.special import logsumexp

from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.core.linalg import log_volume
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.methods.quadrature import gauss_hermite
from pymc_laplace.core.mode import FULL_PRECISION
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.aliasing import Aliasing, redundant_columns
from pymc_laplace.estimating.problem import Function, Objective, Problem
from pymc_laplace.estimating.search.bfgs import bfgs
from pymc_laplace.estimating.search.coordinates import whitened_basis

REACH = 6.0  # the standard errors within which the integral over a coefficient lies


def restricted_entries(problem: Problem, reml: bool | str | Sequence[str]) -> Array:
    """The entries of z that `reml` asks to integrate out."""
    graph = problem.graph
    if isinstance(reml, bool | np.bool_) and not reml:
        return np.zeros(graph.size, bool)
    refusals = _refusals(problem)
    names = [name for name, reason in refusals.items() if reason is None]
    rule = "REML integrates out variables without bounds that enter `eta` linearly, and no scale"
    left = ", ".join(f"{name!r} ({reason})" for name, reason in refusals.items() if reason)
    if isinstance(reml, bool | np.bool_):
        if not refusals:  # without coefficients, the restricted likelihood is the likelihood
            return np.zeros(graph.size, bool)
        asked = names
        if names and left:
            warn(
                f"REML leaves out {left}, so the scales are not corrected for estimating that. "
                f"{rule}. Write the model so, or pass reml={names} to accept this."
            )
    else:
        asked = [reml] if isinstance(reml, str) else list(reml)
    if not asked:
        causes = f": not {left}" if left and not names else ""
        raise ValueError(f"{rule}, and there are none{causes}. Use reml=False.")
    if refused := [name for name in asked if name not in names]:
        raise ValueError(f"{rule}. {refused[0]!r} is not one; these are: {names}.")
    chosen = np.zeros(graph.size, bool)
    for u in graph.unknowns:
        chosen[u.span] = u.name in asked
    return chosen


def _refusals(problem: Problem) -> dict[str, str | None]:
    """For each variable in an `eta`, why it cannot be integrated out, or None if it can."""
    predictor, walled = problem.predictor, _walled(problem)
    refusals = {}
    for u in problem.graph.unknowns:
        causes = {
            "it also enters a dispersion or an effect": not predictor.mean[u.span].all(),
            "it has a bound or a transform": not u.is_free,
            "`eta` is not linear in it": not predictor.linear[u.span].all(),
            "another term rules out some of its values": walled[u.span].any(),
        }
        if any(reach[u.span].any() for reach in predictor.reach):
            refusals[u.name] = next((cause for cause, holds in causes.items() if holds), None)
    return refusals


def _walled(problem: Problem) -> Array:
    """The coefficients along which a potential or another likelihood soon is minus infinity."""
    graph, linear = problem.graph, problem.predictor.linear
    walled = linear & graph.elsewhere
    if walled.any():
        glm, se = problem.glm, np.zeros(graph.size)
        se[linear] = glm.rough_se(linear)
        for j in np.flatnonzero(walled):
            step = REACH * se * (np.arange(graph.size) == j)
            walled[j] = any(graph.forbidding(glm.z + side * step) for side in (-1, 1))
    return walled


def shared_entries(problem: Problem, entries: Array) -> Array:
    """Those of the marked coefficients that enter more than one term of the likelihood."""
    predictor = problem.predictor
    uses = sum(predictor.acting(t, entries) for t in range(len(problem.marginals)))
    return entries & (uses + 1 * problem.graph.elsewhere > 1)


def _log_volume(problem: Problem, basis: Array, open_directions: Array) -> float:
    """Of the columns of `basis`, in the coefficients that remain without the redundant ones.

    The flat prior has no integral along the open directions. So the later of any collinear columns
    is held at zero, which gives the restricted likelihood of the model without it, as in lme4.
    """
    if not open_directions.size:
        return log_volume(basis)
    dropped = redundant_columns(open_directions * Aliasing(problem.glm).norms[:, None])
    slide = np.linalg.solve(open_directions[dropped], basis[dropped])
    return log_volume(basis - open_directions @ slide)


def restricted_likelihood(problem: Problem, entries: Array, z: Array) -> Function:
    """A GLMM's own coefficients join its effects if the method can take them there."""
    marginals: list[Marginal] = []
    log_jacobian, shared = 0.0, shared_entries(problem, entries)
    rank = 0
    for t, marginal in enumerate(problem.marginals):
        acting, rows = problem.predictor.acting(t, entries & ~shared), problem.predictor.rows(t)
        if acting.any():
            # An orthonormal basis keeps the solver well conditioned; the constant undoes it.
            directions = problem.glm.directions(acting)
            basis = directions.determined[acting]
            columns = problem.predictor.jacobian(z, acting)[rows]
            X, method = np.einsum("ij,jk->ik", columns, basis), marginal.spec.method
            joined = marginal.with_method(Laplace()).with_coefficients(X)
            if not method.takes_coefficients(marginal.layout, joined.layout):
                return Cubature(problem, entries, z)
            marginal = joined.with_method(method)
            log_jacobian += _log_volume(problem, directions.determined, directions.open)
            rank += basis.shape[1]
        marginals.append(marginal)
    if not shared.any():
        return Objective(problem.with_marginals(marginals), log_jacobian)
    whole, part = (problem.glm.directions(k).determined.shape[1] for k in (entries, shared))
    if whole < rank + part:  # the two kinds are collinear, so neither has an integral of its own
        return Cubature(problem, entries, z)
    return Cubature(problem.with_marginals(marginals), shared, z, log_jacobian)


class Cubature(Function):
    """The integral over the coefficients by a Gauss-Hermite rule around their maximum.

    The nodes stay where `centre` last put them, so the gradient is exact. A fit centres them
    again until the estimate stops moving.
    """

    def __init__(self, problem: Problem, entries: Array, z: Array, constant: float = 0.0) -> None:
        # The integral is under a flat prior, so any others count outside it.
        flat, self.priors = copy.copy(problem), problem.graph.only(priors=True)
        flat.graph = problem.graph.only(priors=False)
        self.objective, self.entries = Objective(flat, constant), entries
        self.basis, self.middle = whitened_basis(flat, z, entries), z
        self.problem = problem
        self.unheld = problem.glm.directions(entries & ~flat.graph.informed)
        if flat.graph.extra is not None and (lost := self.unheld.collinear).size:
            self.basis = self.basis @ null_space((np.linalg.pinv(self.basis) @ lost).T)
        self.results: list[Result] = []  # at the last point evaluated
        self.centre(z)

    def centre(self, z: Array) -> bool:
        p, origin = self.basis.shape[1], np.where(self.entries, self.middle, z)

        def smooth(w: Array) -> tuple[float, Array]:
            value, gradient = self.objective(origin + self.basis @ w)
            return value, gradient @ self.basis

        top = bfgs(smooth, np.zeros(p), np.zeros(p, bool), 1e-12)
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
        self.log_weights = (
            log_weights - gaussian + _log_volume(self.problem, self.basis, self.unheld.open)
        )
        return True

    def __call__(self, z: Array) -> tuple[float, Array]:
        results = [self.objective(np.where(self.entries, node, z)) for node in self.nodes]
        terms = self.log_weights + [value for value, _ in results]
        total, self.results = float(logsumexp(terms)), self.objective.results
        prior, slope = self.priors.extra_terms(z)
        slope = slope + np.exp(terms - total) @ [gradient for _, gradient in results]
        return total + prior, slope * ~self.entries

    def value(self, z: Array, precision: float = FULL_PRECISION) -> float:
        values = [self.objective.value(np.where(self.entries, n, z), precision) for n in self.nodes]
        self.results = self.objective.results
        return float(logsumexp(self.log_weights + values)) + self.priors.extra_terms(z)[0]
