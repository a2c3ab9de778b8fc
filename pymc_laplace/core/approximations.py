"""The ways to compute a field, what each costs, and which is the next closer to the exact one.

A mesh is cheap where there are many more sites than it needs vertices. Elsewhere Vecchia's
approximation, which in effect has a vertex at each site, is closer for the same work. With few
points the exact field is the cheapest of all.
"""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_laplace.core.limits import limits
from pymc_laplace.core.meshes.lattice import NODE_BYTES, mesh_around, nodes_around
from pymc_laplace.core.priors.approximation import EXACT, Approximation
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.priors.field import ExactField, FieldPrior
from pymc_laplace.core.priors.spde import MeshField
from pymc_laplace.core.priors.vecchia import VecchiaField
from pymc_laplace.core.repeated.choice import repeat
from pymc_laplace.core.types import Arrays

# Work is counted in the vertices of a mesh whose evaluation takes as long: about 10 µs for each.
QUICK = 20_000  # any fit can afford a few evaluations of this size
TRIVIAL = 2500  # and a sampler, thousands of this
PREMIUM = 3  # how many times the work a closer kind of approximation is worth
NEIGHBORS = 30  # where Vecchia's approximation has to be right without a check
MOST_NEIGHBORS = 160


def approximated(prior: Any, wanted: Approximation | None) -> Prior:
    """The same values of the same field, computed in that way."""
    if wanted is None or wanted == prior.approximation:
        return prior
    if prior is prior.base:
        return _field(prior.declared, wanted)
    inner, labels = approximated(prior.inner, wanted), prior.series.labels[prior.copy]
    step = prior.series.clock.step if prior.timed else None
    return repeat(inner, prior.own, labels, step, inner.base)[0]


def _field(declared: Any, wanted: Approximation) -> Prior:
    kernel, sites, has_nugget = declared.kernel, declared.sites, declared.has_nugget
    field: FieldPrior
    if wanted.kind == "exact":
        field = ExactField(kernel, sites)
        field.stand_in = _field(declared, vecchia(declared, NEIGHBORS))
    elif wanted.kind == "vecchia":
        metric = replace(declared.metric, steps=np.array(wanted.steps))
        field = VecchiaField(kernel, sites, declared.active, has_nugget, wanted.neighbors, metric)
    elif wanted.sides:
        mesh = mesh_around(sites, np.array(wanted.sides))
        field = MeshField(kernel, sites, declared.active, has_nugget, mesh, declared.metric)
        field.refined_sides = wanted.sides
    else:
        field = copy.copy(declared)
    field.replaces = declared
    field.automatic, field.extrapolates = declared.automatic, wanted.extrapolates
    return field


def vecchia(field: Any, neighbors: int, params: Arrays | None = None) -> Approximation:
    """With the metric that suits these parameters, or else with the field's present one."""
    metric = field.metric
    if params is not None:
        metric = metric.following(field.kernel, params[2 : 2 + len(field.kernel.roles)])
    return Approximation("vecchia", neighbors=neighbors, steps=tuple(metric.steps.tolist()))


def work(prior: Any, approximation: Approximation) -> float:
    """Of one evaluation. The constants were measured on fields in the plane."""
    declared = prior.base.declared
    if approximation.kind == "exact":
        return _exact_work(prior)
    if approximation.kind == "vecchia":
        if approximation.neighbors > MOST_NEIGHBORS:
            return np.inf
        total = 3 * declared.size * (approximation.neighbors / 20) ** 2
    elif approximation.sides:
        most = max(QUICK, limits.refined_size)
        total = nodes_around(declared.sites, np.array(approximation.sides), most)
    else:
        total = declared.nodes
    while prior is not prior.base:
        # The factor of linked copies fills in, as that of a mesh in three dimensions does.
        lengths = prior.series.lengths
        total *= float(lengths @ (1 + (lengths - 1) * np.sqrt(total) / 250))
        prior = prior.inner
    return total if NODE_BYTES * total < 1e9 * limits.memory else np.inf


def _exact_work(prior: Prior) -> float:
    """The kernel of each pair, and a factorisation. A copy among several needs eigenvectors."""
    sizes = np.bincount(prior.group).astype(float)
    if sizes.max() > limits.exact_sites or 150 * prior.size * sizes.max() > 1e9 * limits.memory:
        return np.inf
    total = float(np.sum(sizes**2 / 200 + sizes**3 / 170_000))
    return total if len(sizes) == 1 else 3 * total


def finer(prior: Any, params: Arrays) -> Approximation:
    """Of the same kind: half the edge, or twice the neighbours."""
    if prior.approximation.kind == "mesh":
        return Approximation("mesh", prior.base.finer_sides(params))
    return vecchia(prior.base, 2 * prior.approximation.neighbors)


def coarser(prior: Any) -> Approximation:
    """The step before this one, by which to judge a field that is too large for the next."""
    if prior.approximation.kind == "mesh":
        return Approximation("mesh", tuple(2 * side for side in prior.base.sides))
    return vecchia(prior.base, max(prior.approximation.neighbors // 2, 1))


def closer(prior: Prior, params: Arrays, most: float) -> Approximation | None:
    """The next approximation at these parameters, unless each is more work than `most`."""
    candidates = [EXACT, finer(prior, params)]
    if prior.base.mesh is not None:
        candidates.insert(1, vecchia(prior.base, NEIGHBORS, params))
    costs = [work(prior, candidate) for candidate in candidates]
    budget = min(max(QUICK, PREMIUM * min(costs)), most)
    return next((c for c, cost in zip(candidates, costs, strict=True) if cost <= budget), None)


def _if_cheap(prior: Prior, wanted: Approximation, anyway: float) -> Prior:
    """That in place of a default, if it is little more work, or no more than `anyway`."""
    present = prior.approximation
    if present is None or not (prior.base.automatic and prior.approximate):
        return prior
    budget = min(max(anyway, PREMIUM * work(prior, present)), limits.refined_size)
    return approximated(prior, wanted) if work(prior, wanted) <= budget else prior


def exact_if_cheap(prior: Prior) -> Prior:
    """A default approximation that would save nothing gives way to the exact field."""
    return _if_cheap(prior, EXACT, TRIVIAL)


def settled(prior: Prior) -> Prior:
    """A default approximation where there are no estimates to refine it by, as under `pm.sample`.

    It becomes one that suits any range, if that is not much more work.
    """
    prior = exact_if_cheap(prior)
    if not prior.approximate:
        return prior
    return _if_cheap(prior, vecchia(prior.base, NEIGHBORS), QUICK)
