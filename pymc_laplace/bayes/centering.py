"""Whether the centred or the non-centred form of an effect suits the data.

Centring suits an effect whose values the data determine, and not their prior. The choice
changes how well NUTS mixes, and never the posterior.
"""

import numpy as np
import pymc as pm

from pymc_laplace.core.effects import EffectSpec
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.roots import CholeskyRoot
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.estimating.solve import tentative
from pymc_laplace.model.graph import ModelGraph

DATA_SHARE = 0.7  # above a half, since a poor centred form fails worse than a poor non-centred one


def suited_to_centering(model: pm.Model) -> set[str]:
    """The names of the effects to centre."""
    solution, names = tentative(model, "laplace"), set()
    graph = ModelGraph(model) if solution is None else solution.graph
    z = graph.initial if solution is None else solution.z
    for marginal, params in zip(graph.marginals, graph.parameters(z), strict=True):
        try:
            posterior = marginal.approximation(params).factor
        except NumericalError:  # nothing shows that the data are strong
            continue
        shares = (_data_share(posterior, *pair) for pair in enumerate(marginal.spec.effects))
        names |= {n for n, s in zip(marginal.spec.names, shares, strict=True) if s > DATA_SHARE}
    return names


def _data_share(posterior: SparseHessian, e: int, effect: EffectSpec) -> float:
    """The data's mean share in the precision of each value, given the others."""
    prior, solver = posterior.prior, posterior.prior.solver
    values, design = solver.layout.priors[e], solver.layout.designs[e].given(prior.params[e])
    if e in solver.dense:
        if not isinstance(root := prior.roots[e], CholeskyRoot):  # a singular one has no density
            return 0.0
        from_prior = (root.solve(np.eye(values.size)) ** 2).sum(axis=0)
        data = design.matrix.power(2).T @ np.abs(posterior.W)
        return float(np.mean(data / (data + from_prior)))
    diagonal = solver.pattern.factors.diagonal[solver.variables[e]]
    share = 1 - prior.Q[diagonal] / np.maximum(posterior.P[diagonal], prior.Q[diagonal])
    roots = [
        p for role, p in zip(effect.roles, prior.params[e], strict=True) if role.kind == "chol"
    ]
    if any(len(root) > len(root.T) or np.linalg.cond(root) > 1e3 for root in roots):
        return 0.0
    # With a nugget or in BYM2, the last variables get centred. The weakest coefficient decides.
    return float(
        share[-values.size :].reshape(-1, len(roots[0]) if roots else 1).mean(axis=0).min()
    )
