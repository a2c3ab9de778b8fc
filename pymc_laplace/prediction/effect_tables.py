"""The effects given the data, as tables."""

import numpy as np
import pandas as pd

from pymc_laplace.core.loadings import Loadings
from pymc_laplace.estimating.solution import Solution


def effect_tables(solution: Solution) -> dict[str, pd.DataFrame]:
    tables = {}
    for t, (term, marginal) in enumerate(
        zip(solution.graph.terms, solution.problem.marginals, strict=True)
    ):
        gaussian, mode = solution.gaussian(t), solution.gaussian(t, at_mode=True)
        for e, prior in enumerate(marginal.layout.priors):
            with marginal.working():
                loadings = Loadings.reported(gaussian.factor.prior, e)
                columns = {
                    "mean": loadings.mean(gaussian.x + gaussian.shift),
                    "sd": np.sqrt(loadings.variance(gaussian.factor)),
                    "mode": loadings.mean(mode.x),
                }
            if prior.sites is not None:
                columns |= {f"x{k}": coordinate for k, coordinate in enumerate(prior.sites.T)}
            index = term.effects[e].index(prior, term.declaration.labels[e])
            tables[term.spec.names[e]] = pd.DataFrame(columns, index)
    return tables
