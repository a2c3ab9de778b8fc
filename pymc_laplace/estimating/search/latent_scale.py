"""The common scale of a GLMM's coefficients and effects, which binary responses may not bound."""

import numpy as np

from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.problem import Problem


def is_binary(marginal: Marginal) -> bool:
    tops = marginal.response.family.each(lambda family: family.support[1])
    return bool(marginal.spec.family.whole and np.max(tops) == 1)


def total_sd(problem: Problem, submodel: int, z: Array) -> float:
    """Of the sum of a GLMM's effects."""
    scales = problem.scales
    variances = [
        (value * scales.design_scale(size)) ** 2
        for size, value in zip(scales.sizes, np.exp(scales.log_sizes(z)), strict=True)
        if size.submodel == submodel and size.effect is not None and not size.is_range
    ]
    return float(np.sqrt(sum(variances)))


def scaled(problem: Problem, submodel: int, z: Array, factor: float) -> Array:
    """With the GLMM's coefficients and standard deviations multiplied by `factor`."""
    scales, predictor = problem.scales, problem.predictor
    changes = {
        i: log_size + np.log(factor)
        for i, (size, log_size) in enumerate(zip(scales.sizes, scales.log_sizes(z), strict=True))
        if size.submodel == submodel and not size.is_range
    }
    z = problem.starts.moved(z, changes, np.ones(len(z), bool))
    return np.where(predictor.linear & predictor.reach[submodel], factor * z, z)


def within_reach(problem: Problem, z: Array) -> Array:
    """z, brought back along that scale if it ran off to where no mode can be found any more."""
    for submodel, marginal in enumerate(problem.marginals):
        if is_binary(marginal) and (sd := total_sd(problem, submodel, z)) > tuning.LARGEST_SD:
            z = scaled(problem, submodel, z, tuning.LARGEST_SD / sd)
    return z
