"""The maximum of the restricted likelihood near a fit, and its curvature."""

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.estimate import Settings
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.problem import Function, Problem
from pymc_laplace.estimating.small_sample.adjustment import HELD, Adjusted, Adjustment
from pymc_laplace.estimating.uncertainty.curvature import Curvature
from pymc_laplace.estimating.uncertainty.information import Information


def to_restrict(information: Information) -> Array:
    """Columns in z for the coefficients and cutpoints, if their error rests on some parameter."""
    problem, coordinates = information.estimator.problem, information.coordinates
    graph, tensors = problem.graph, []
    for submodel, params in zip(graph.submodels, graph.expressions, strict=True):
        pairs = zip(submodel.family.roles, params.family, strict=True)
        tensors += [tensor for role, tensor in pairs if role.kind not in HELD]
        tensors += [tensor for effect in params.effects for tensor in effect]
    if not graph.reaching(tensors).any():
        return np.zeros((graph.size, 0))
    coefficients = ~information.boundary
    coefficients[: coordinates.count] &= problem.predictor.mean[coordinates.single]
    levels = [step for _, step in problem.glm.families.levels]
    return np.column_stack([coordinates.jacobian(information.w)[:, coefficients], *levels])


class RestrictedEstimator(Estimator):
    """It maximises over the coefficients too, so it is the same after ML and after REML."""

    def __init__(self, fitted: Estimator, z: Array, directions: Array) -> None:
        super().__init__(fitted.smoothed(z), Settings(np.zeros(len(z), bool)))
        self.adjustment = Adjustment(self.first_order, z, directions)

    def function(self, problem: Problem, z: Array, among: Array | bool = True) -> Function:
        return Adjusted(problem, self.adjustment)


class RestrictedInformation(Information):
    estimator: RestrictedEstimator
    _takes_forward_differences = True

    def _curvature(self) -> Curvature:
        """For normal responses the coefficients and the variances are independent on average.

        So each gets its own block, as in lmerTest: that of the variances is the profile's.
        """
        matrix, error = super()._curvature()
        fixed, coordinates = self.estimator.problem.predictor, self.coordinates
        shared = np.any(fixed.reach, axis=0) & ~fixed.mean
        if self.estimator.adjustment.is_normal and fixed.graph.extra is None and not shared.any():
            b = np.append(
                fixed.mean[coordinates.single], ~coordinates.is_single[coordinates.count :]
            )
            v, cross = ~b, matrix[np.ix_(b, ~b)]
            matrix[np.ix_(v, v)] -= cross.T @ np.linalg.pinv(matrix[np.ix_(b, b)]) @ cross
            matrix[np.ix_(b, v)], matrix[np.ix_(v, b)] = 0, 0
        return Curvature(matrix, error)
