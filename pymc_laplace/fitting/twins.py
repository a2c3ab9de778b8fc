"""Scales that act on the same independent units, so that only their squares' sum is identified.

The Hessian shows such a ridge only away from its ends, and a fit often stops at one of them.
"""

from __future__ import annotations

from itertools import combinations

import numpy as np

from pymc_laplace.core.indexing import distinct
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.scales import Size
from pymc_laplace.fitting.starts import Starts


def independent_units(starts: Starts, size: Size) -> Array | None:
    """If this is the scale of independent intercepts, the one that each counted row gets."""
    marginal = starts.problem.marginals[size.term]
    active = marginal.response.active
    if size.effect is None:
        sigma = starts.problem.graph.parameters(starts.problem.graph.initial)[size.term].dispersion
        plain = size.role.kind == "sd" and sigma.size == 1
        if not plain or np.ptp(marginal.response.weights[active]):
            return None
        return np.arange(active.sum())
    structure = marginal.layout.structures[size.effect]
    intercept = isinstance(structure, Groups) and size.role.name == "sigma"
    if not intercept and size.role.name != "nugget":
        return None
    return distinct([structure.unit[active]], int(active.sum()))[0]


def twins(starts: Starts) -> list[Array]:
    """For each such pair, the columns in z of the variables that set the one or the other alone."""
    scales, graph = starts.scales, starts.problem.graph
    units = {i: independent_units(starts, size) for i, size in enumerate(scales.sizes)}
    known = {i: own for i, own in units.items() if own is not None}
    pairs = [
        (a, b)
        for a, b in combinations(known, 2)
        if scales.sizes[a].term == scales.sizes[b].term and np.array_equal(known[a], known[b])
    ]
    if not pairs:
        return []
    z, steps = starts.reference, np.eye(graph.size)
    free = scales.moved & ~graph.informed & ~np.any(starts.problem.predictor.reach, axis=0)
    steps = steps[free]
    base = scales.log_sizes(z)
    moves = np.array([scales.log_sizes(z + 1e-3 * s) != base for s in steps]).reshape(-1, len(base))
    alone = moves & (moves.sum(axis=1, keepdims=True) == 1)
    return [
        steps[alone[:, a] | alone[:, b]].T for a, b in pairs if alone[:, [a, b]].any(axis=0).all()
    ]
