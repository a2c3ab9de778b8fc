"""The ways to compute a field, what each costs, and which is the next closer to the exact one.

A mesh is cheap where there are many more sites than it needs vertices. Elsewhere Vecchia's
approximation, which in effect has a vertex at each site, is closer for the same work. With few
points the exact field is the cheapest of all.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_laplace.core.limits import limits
from pymc_laplace.core.meshes.lattice import NODE_BYTES
from pymc_laplace.core.priors.approximation import EXACT, Approximation
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.priors.field import ExactField, FieldPrior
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
    return repeat(inner, prior.own, labels, prior.dynamics, inner.base)[0]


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
        field = declared.refined(wanted.sides)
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


def adapted(prior: Prior, params: Arrays) -> Prior:
    """With the neighbours that suit these parameters, if it is Vecchia's approximation."""
    present = prior.approximation
    if present is None or present.kind != "vecchia" or not prior.approximate:
        return prior
    steps = vecchia(prior.base, present.neighbors, params).steps
    return approximated(prior, replace(present, steps=steps))


def work(prior: Any, approximation: Approximation) -> float:
    """Of one evaluation. The constants were measured on fields in the plane."""
    declared = prior.base.declared
    if approximation.kind != "mesh" and not declared.stationary:
        return np.inf  # beside a barrier there is no kernel
    if approximation.kind == "exact":
        return _exact_work(prior)
    if approximation.kind == "vecchia":
        if approximation.neighbors > MOST_NEIGHBORS:
            return np.inf
        total = 3 * declared.size * (approximation.neighbors / 20) ** 2
    elif approximation.sides:
        most = max(QUICK, limits.refined_size)
        total = declared.nodes_around(np.array(approximation.sides), most)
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


def _affordable(cost: float, alternative: float, anyway: float, most: float) -> bool:
    """Whether a closer kind is little more work than the alternative, or no more than `anyway`."""
    return cost <= min(max(anyway, PREMIUM * alternative), most)


def closer(fields: Sequence[tuple[Prior, Arrays]], most: float) -> list[Approximation | None]:
    """The next approximation of each field of one GLMM, or None if that is more work than `most`.

    They become exact together, since a dense field fills in the factor of a sparse one.
    """
    steps = [_closer_but_sparse(prior, params, most) for prior, params in fields]
    exact = sum(work(prior, EXACT) for prior, _ in fields)
    if _affordable(exact, sum(cost for _, cost in steps), QUICK, most):
        return [EXACT] * len(fields)
    return [step if cost <= most else None for step, cost in steps]


def _closer_but_sparse(prior: Prior, params: Arrays, most: float) -> tuple[Approximation, float]:
    """With its work."""
    step = finer(prior, params)
    cost = work(prior, step)
    if step.kind == "mesh":
        other = vecchia(prior.base, NEIGHBORS, params)
        anyway = most if prior.base.blurs_clusters else QUICK  # half the edge would show no more
        if _affordable(other_cost := work(prior, other), cost, anyway, most):
            return other, other_cost
    return step, cost


def _is_default(prior: Prior) -> bool:
    return prior.base.automatic and prior.approximate


def _present_work(prior: Prior) -> float:
    assert prior.approximation is not None
    return work(prior, prior.approximation)


def exact_if_cheap(priors: Sequence[Prior]) -> tuple[Prior, ...]:
    """Of one GLMM. Default approximations that would save little give way to the exact fields."""
    defaults = list(filter(_is_default, priors))
    exact, present = sum(work(p, EXACT) for p in defaults), sum(map(_present_work, defaults))
    wanted = EXACT if _affordable(exact, present, TRIVIAL, limits.refined_size) else None
    return tuple(approximated(p, wanted) if _is_default(p) else p for p in priors)


def settled(priors: Sequence[Prior]) -> tuple[Prior, ...]:
    """Of one GLMM, where there are no estimates to refine them by, as under `pm.sample`.

    A default approximation becomes one that suits any range, if that is not much more work.
    """

    def for_any_range(prior: Prior) -> Prior:
        wanted = vecchia(prior.base, NEIGHBORS)
        cheap = _affordable(work(prior, wanted), _present_work(prior), QUICK, limits.refined_size)
        return approximated(prior, wanted) if cheap else prior

    return tuple(for_any_range(p) if _is_default(p) else p for p in exact_if_cheap(priors))
