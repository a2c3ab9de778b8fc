"""The effects given the data, as tables."""

import numpy as np
import pandas as pd

from pymc_laplace.core.loadings import Loadings
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.marginalizing.model import translation_of
from pymc_laplace.prediction.quantities import of_effects, span


def effect_tables(solution: Solution) -> dict[str, pd.DataFrame]:
    tables, translation = {}, translation_of(solution.graph.model)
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
            if translation:
                factor = translation.report_factor(term.spec.names[e], solution.graph, solution.z)
                columns = {
                    k: v * (np.abs(factor) if k == "sd" else factor) for k, v in columns.items()
                }
            if prior.sites is not None:
                sites = term.declaration.labels[e].coordinates(prior.sites)
                columns |= {f"x{k}": coordinate for k, coordinate in enumerate(sites.T)}
            index = term.effects[e].index(prior, term.declaration.labels[e])
            tables[term.spec.names[e]] = table = pd.DataFrame(columns, index)
            table.attrs = of_effects(term.family, term.name, response=False) | span(columns["mean"])
            if prior.sites is not None and (names := term.declaration.labels[e].columns[0]):
                table.attrs["coordinates"] = list(map(str, names))
    return tables
