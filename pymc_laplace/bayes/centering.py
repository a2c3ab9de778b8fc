"""Whether the centred or the non-centred form of an effect suits the data.

Centring suits an effect whose values the data determine, and not their prior. The choice
changes how well NUTS mixes, and never the posterior.
"""

from __future__ import annotations

import warnings

import numpy as np
import pymc as pm

from pymc_laplace.binding.graph import ModelGraph
from pymc_laplace.core.errors import LaplaceWarning, NumericalError
from pymc_laplace.core.solvers.roots import CholeskyRoot
from pymc_laplace.core.solvers.sparse import SparsePosterior
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.api import fit

DATA_SHARE = 0.7  # above a half, since a poor centred form fails worse than a poor non-centred one


def suited_to_centering(model: pm.Model) -> set[str]:
    """The names of the effects to centre."""
    graph, z = _typical_point(model)
    names = set()
    for marginal, params in zip(graph.marginals, graph.parameters(z), strict=True):
        try:
            posterior = marginal.mode(params).curved
        except NumericalError:  # nothing shows that the data are strong
            continue
        assert isinstance(posterior, SparsePosterior)
        shares = (_data_share(posterior, e) for e in range(len(marginal.spec.names)))
        names |= {n for n, s in zip(marginal.spec.names, shares, strict=True) if s > DATA_SHARE}
    return names


def _typical_point(model: pm.Model) -> tuple[ModelGraph, Array]:
    """The first-order estimate, or PyMC's initial point for a model that only MCMC can fit."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", LaplaceWarning)
        try:
            solution = fit(model, "laplace")._solution
        except ValueError:
            graph = ModelGraph(model)
            return graph, graph.initial
    return solution.graph, solution.z


def _data_share(posterior: SparsePosterior, e: int) -> float:
    """The data's mean share in the precision of each value, given the others."""
    prior, solver = posterior.prior, posterior.prior.solver
    structure = solver.layout.structures[e]
    if e in solver.dense:
        if not isinstance(root := prior.roots[e], CholeskyRoot):  # a singular one has no density
            return 0.0
        own = (root.solve(np.eye(structure.size)) ** 2).sum(axis=0)
        data = np.bincount(solver.layout.units[e], np.abs(posterior.W), structure.size)
        return float(np.mean(data / (data + own)))
    diagonal = solver.pattern.factors.diagonal[solver.variables[e]]
    share = 1 - prior.Q[diagonal] / np.maximum(posterior.P[diagonal], prior.Q[diagonal])
    if isinstance(structure, Groups):  # the weakest coefficient decides
        singular = np.linalg.cond(prior.params[e][0]) > 1e3
        return 0.0 if singular else float(share.reshape(-1, structure.k).mean(axis=0).min())
    # With a nugget or in BYM2, it is the independent part that gets centred.
    return float(share[solver.sparse[e].index[:, -1]].mean())
