"""Estimates whose curvature looks regular, although it does not describe their error."""

from contextlib import suppress

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.estimate import Estimate
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.problem import Problem

SINGULAR = 1e-3  # of a factor's volume at the start; a boundary leaves about 1e-6


def singular_factors(problem: Problem, estimate: Estimate) -> Array:
    """The entries of z behind each covariance of correlated coefficients that is singular.

    The curvature there is that of a covariance of lower rank, and understates the error.
    """
    graph, behind = problem.graph, np.zeros(problem.graph.size, bool)
    if not estimate.boundary.any():
        return behind
    tensors = graph.expressions
    values = [graph.parameters(z) for z in (estimate.z, problem.starts.generic)]
    for t, submodel in enumerate(graph.submodels):
        for e, form in enumerate(submodel.spec.effects):
            if not form.roles or form.roles[0].kind != "chol":
                continue
            entries = graph.reaching([tensors[t].effects[e][0]])
            fitted, other = (params[t].effects[e][0] for params in values)
            correlated = np.tril(other @ other.T, -1).any()
            if correlated and entries.sum() > 1 and estimate.boundary[entries].any():
                now, usual = (np.linalg.svd(root, compute_uv=False) for root in (fitted, other))
                with np.errstate(all="ignore"):
                    behind |= entries & (np.log(now / usual).sum() < np.log(SINGULAR))
    return behind


def hidden_signs(estimator: Estimator, estimate: Estimate) -> Array:
    """Steps in z, as columns, that turn the sign of a rho and leave the likelihood as it is.

    Times that are all an even number of steps apart show only the square of their rho.
    """
    z, steps = estimate.z, []
    for mirror in estimator.problem.starts.links.mirrored(z):
        with suppress(NumericalError):
            function = estimator.function(estimator.first_order, z)
            if abs(function.value(mirror) - function.value(z)) < tuning.NOISE:
                steps.append(mirror - z)
    return np.reshape(steps, (len(steps), len(z))).T
