"""The effects given the data, as tables."""

from __future__ import annotations

import numpy as np
import pandas as pd

from pymc_laplace.binding.terms import effect_labels
from pymc_laplace.core.loadings import Loadings, skew_shift
from pymc_laplace.core.solvers.sparse import SparsePosterior
from pymc_laplace.fitting.solution import Solution


def effect_tables(solution: Solution) -> dict[str, pd.DataFrame]:
    graph, tables = solution.graph, {}
    for term, marginal, params in zip(
        graph.terms, solution.problem.marginals, graph.parameters(solution.z), strict=True
    ):
        mode = marginal.mode(params)
        posterior = mode.curved
        assert isinstance(posterior, SparsePosterior)
        with marginal.working():
            mean = mode.x + skew_shift(mode)
            for e, structure in enumerate(marginal.layout.structures):
                loadings = Loadings.reported(posterior.prior, e)
                columns = {
                    "mean": loadings.mean(mean),
                    "sd": np.sqrt(loadings.variance(posterior)),
                    "mode": loadings.mean(mode.x),
                }
                for k, coordinate in enumerate(getattr(structure, "sites", np.zeros((0, 0))).T):
                    columns[f"x{k}"] = coordinate
                index, coefficients = effect_labels(term.declaration.labels[e], structure)
                if coefficients is not None:
                    index = pd.MultiIndex.from_product([index.to_flat_index(), coefficients])
                tables[term.spec.names[e]] = pd.DataFrame(columns, index)
    return tables
