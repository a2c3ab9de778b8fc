"""A start at the centres of informative priors, which may know of a peak that the data hide.

A period, say, has many narrow peaks, and moments of the data point to none of them.
"""

import numpy as np
import pymc as pm

from pymc_laplace.core.types import Array
from pymc_laplace.model.examination import FixedParts
from pymc_laplace.model.graph import ModelGraph, Unknown
from pymc_laplace.model.supports import log_density

# A prior is informative if its log-density falls by FALL at FACTOR times its centre and at that
# part of it: a log-normal with a scale below 0.8, or a gamma with a shape of 3 or more.
FACTOR, FALL = 4.0, 1.5
_NEVER = pm.Flat, pm.HalfFlat, pm.HalfNormal, pm.HalfCauchy, pm.HalfStudentT, pm.Exponential


def informative_entries(predictor: FixedParts) -> Array:
    """The entries of z that start at `graph.initial` in that run.

    Linear coefficients need no such help, and nor do shares, whose whole range the search covers.
    A formula's default priors never count, so that no fit depends on them.
    """
    graph = predictor.graph
    wanted = graph.reaching(_unlimited_parameters(graph)) & ~predictor.linear
    informative = np.zeros(graph.size, bool)
    for u in graph.unknowns:
        op = u.rv.owner.op
        if isinstance(op, _NEVER) or op.ndim_supp or u.name in graph.defaults:
            continue
        if wanted[u.span].all():
            informative[u.span] = _is_narrow(graph, u)
    return informative


def _unlimited_parameters(graph: ModelGraph) -> list[object]:
    tensors: list[object] = []
    for submodel, params in zip(graph.submodels, graph.expressions, strict=True):
        tensors.append(params.eta)
        for part, values in zip(submodel.spec.parts, (params.family, *params.effects), strict=True):
            tensors += [
                value
                for role, value in zip(part.roles, values, strict=True)
                if np.isinf(role.support.upper) and role.kind not in ("logit", "cutpoint")
            ]
    return tensors


def _is_narrow(graph: ModelGraph, u: Unknown) -> bool:
    """In the logarithm of the variable, or, if it has no bounds, taking it for a logarithm."""
    centre, logp = graph.natural(graph.initial)[u.name], log_density(u.rv, graph.data)
    step, top = np.log(FACTOR), logp(centre)
    with np.errstate(invalid="ignore"):
        scaled = [top - logp(centre * np.exp(s)) - s for s in (-step, step)]
        shifted = [top - logp(centre + s) for s in (-step, step)]
    narrow = np.min(scaled, axis=0) > FALL
    if u.transform is None:
        narrow |= np.min(shifted, axis=0) > FALL
    return bool(narrow.any())
