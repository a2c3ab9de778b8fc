"""Draws from the distribution behind a fit's Wald intervals, in ArviZ's form."""

from contextlib import suppress
from typing import Any

import numpy as np

from pymc_laplace.bayes.groups import data_groups, draws_group
from pymc_laplace.bayes.origin import STAMP, first_order
from pymc_laplace.compat import new_idata
from pymc_laplace.core.errors import NumericalError, check_count, warn
from pymc_laplace.core.types import Seed
from pymc_laplace.estimating.records import ATTRIBUTE, record_of
from pymc_laplace.estimating.solution import Solution


def estimate_draws(solution: Solution, draws: int, chains: int, random_seed: Seed) -> Any:
    check_count("draws", draws, 1)
    check_count("chains", chains, 1)
    rng = np.random.default_rng(random_seed)
    graph, uncertainty = solution.graph, solution.reported
    points = uncertainty.draws(rng, chains * draws)
    flat = np.array([graph.natural_flat(z) for z in points])
    if (lost := uncertainty.unidentified | uncertainty.singular).any():
        names = ", ".join(np.array(graph.labels)[lost])
        warn(f"No draws are given for {names}: not identified, or singular. See fit.check().")
    flat[:, lost] = np.nan
    variables, first = {}, 0
    for name, value in graph.natural(solution.z).items():
        columns = flat[:, first : (first := first + value.size)]
        if not np.isnan(columns).all():
            variables[name] = columns.reshape(-1, *value.shape)
    estimator = ("REML" if solution.settings.reml else "ML") + " with priors" * graph.priors
    form = "small-sample" if solution.restricted else "asymptotic normal"
    attrs: dict[str, Any] = {
        "distribution": f"{form} distribution of the {estimator} estimate, not a posterior",
        "estimator": estimator,
        "method": "+".join(m.spec.method.name for m in solution.problem.marginals),
        ATTRIBUTE: record_of(solution.problem.marginals),
        "inference_library": "pymc_laplace",
    }
    with suppress(NumericalError):  # a draw may lie where the likelihood does not exist
        attrs[STAMP] = first_order(graph, graph.parameters(points[0]))
    return new_idata(
        posterior=draws_group(graph, variables, chains).assign_attrs(attrs), **data_groups(graph)
    )
