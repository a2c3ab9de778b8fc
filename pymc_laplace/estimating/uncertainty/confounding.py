"""Scales that act on the same independent units, so that only their squares' sum is identified.

The Hessian shows such a ridge only away from its ends, and a fit often stops at one of them.
"""

from itertools import combinations

import numpy as np

from pymc_laplace.core.indexing import distinct
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.model.scales import Size


def independent_units(problem: Problem, size: Size) -> Array | None:
    """If this is the scale of independent intercepts, the one that each counted row gets."""
    marginal = problem.marginals[size.submodel]
    active = marginal.response.active
    if size.effect is None:
        params = problem.graph.parameters(problem.graph.initial)[size.submodel].family
        plain = marginal.spec.family.gaussian and sum(value.size for value in params) == 1
        if not plain or np.ptp(marginal.response.weights[active]):
            return None
        return np.arange(active.sum())
    design = marginal.layout.structures[size.effect].design
    if not (size.role.independent and design.is_lookup):
        return None
    return distinct([design.unit[active]], int(active.sum()))[0]


def confounded_variances(problem: Problem) -> list[Array]:
    """For each such pair, the columns in z of the variables that set the one or the other alone."""
    scales, graph = problem.scales, problem.graph
    units = {i: independent_units(problem, size) for i, size in enumerate(scales.sizes)}
    known = {i: unit for i, unit in units.items() if unit is not None}
    pairs = [
        (a, b)
        for a, b in combinations(known, 2)
        if scales.sizes[a].submodel == scales.sizes[b].submodel
        and np.array_equal(known[a], known[b])
    ]
    if not pairs:
        return []
    z, steps = problem.starts.reference, np.eye(graph.size)
    free = scales.moved & ~graph.informed & ~np.any(problem.predictor.reach, axis=0)
    steps = steps[free]
    base = scales.log_sizes(z)
    moves = np.array([scales.log_sizes(z + 1e-3 * s) != base for s in steps], bool)
    moves = moves.reshape(-1, len(base))
    alone = moves & (moves.sum(axis=1, keepdims=True) == 1)
    return [
        steps[alone[:, a] | alone[:, b]].T for a, b in pairs if alone[:, [a, b]].any(axis=0).all()
    ]
