"""What a printed fit says about its model, where a reader could take it for another."""

import numpy as np
import pymc as pm

from pymc_laplace.declaring.observed import coding_of, effect_notes
from pymc_laplace.estimating.solution import Solution


def notes(solution: Solution) -> list[str]:
    coding, marginals = coding_of(solution.graph.model), solution.problem.marginals
    lines = [*(coding.notes if coding else ()), *effect_notes(solution.graph.submodels, marginals)]
    if not all(np.isin(marginal.response.weights, (0, 1)).all() for marginal in marginals):
        lines.append("weights multiply each row's log-density, as in glmmTMB, and are not lmer's")
    if solution.legacy:
        lines.append("saved by an earlier release, whose defaults it keeps; fit again for today's")
    return lines


def prior_notes(solution: Solution) -> list[str]:
    names = _unused_priors(solution)
    listed = ", ".join(names[:4]) + ", ..." * (len(names) > 4)
    return [f"the priors of {listed} were not used; pass priors=True for that"] if names else []


def _unused_priors(solution: Solution) -> list[str]:
    """The variables whose priors the user chose, and that are not flat. A fit keeps any bounds."""
    if solution.graph.priors:
        return []
    defaults = solution.graph.defaults
    return [
        unknown.name
        for unknown in solution.graph.unknowns
        if unknown.name not in defaults
        and not isinstance(unknown.rv.owner.op, pm.Flat | pm.HalfFlat | pm.Uniform)
    ]
