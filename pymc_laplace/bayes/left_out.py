"""Each row given the other rows, at every draw of the parameters: its density, and a new response.

ArviZ weights the draws in `posterior_predictive` by 1 / p(y_i | y_-i, theta). That takes row i out
of the parameters theta alone, so a draw must have left it out of the effects already.
"""

from dataclasses import dataclass
from functools import reduce
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.bayes.rows import CountedRows
from pymc_laplace.core.leave_one_out import LeftOut
from pymc_laplace.core.simulate import draw_responses
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.parallel import Workers, generators

PRECISION = 1e-5  # of the mode, from which expectation propagation only starts


@dataclass(frozen=True)
class LeftOutGroups:
    log_likelihood: xr.Dataset
    predictive: xr.Dataset


def leave_out(
    draws: PosteriorDraws,
    rows: list[CountedRows],
    predicted: list[CountedRows],
    random_seed: Seed,
    progressbar: bool,
    cores: int | None,
) -> LeftOutGroups:
    """The densities of all the GLMMs in `rows`, and new responses of those in `predicted`."""
    graph, drawn = draws.graph, {t for glmm in predicted for t in glmm.positions}

    def at(z: Array, last: list[LeftOut] | None) -> list[LeftOut]:
        submodels = []
        for t, params in enumerate(graph.parameters(z)):
            marginal = graph.marginals[t]
            # Only the sparse solver has draws where the log-density may be convex.
            sparse = t in drawn and not marginal.spec.family.log_concave
            find: Any = marginal.approximation if sparse else marginal.at_cells
            gaussian = find(params, last[t].gaussian if last else None, PRECISION)
            submodels.append(LeftOut(marginal, gaussian, params.eta))
        return submodels

    def density(glmm: CountedRows, submodels: list[LeftOut]) -> Array:
        """A row's density is the product of its parts', and so is its response."""
        return np.sum([submodels[t].log_densities[glmm.counted] for t in glmm.positions], axis=0)

    def response(glmm: CountedRows, submodels: list[LeftOut], rng: np.random.Generator) -> Array:
        parts = []
        for left_out in (submodels[t] for t in glmm.positions):
            f = left_out.draw_predictors(rng)
            parts.append(draw_responses(left_out.gaussian.likelihood.family, f, rng)[glmm.counted])
        return reduce(np.multiply, parts)

    def run(task: tuple[Array, np.random.Generator]) -> list[list[Array]]:
        positions, rng = task
        return [
            [density(glmm, submodels) for glmm in rows]
            + [response(glmm, submodels, rng) for glmm in predicted]
            for submodels in draws.walk(positions, at)
        ]

    runs = draws.tasks()
    tasks = list(zip(runs, generators(random_seed, len(runs)), strict=True))
    with Workers.on_cores(run, cores, progressbar) as workers:
        by_draw = chain.from_iterable(workers.map(tasks, "Leaving rows out"))
        arrays = (np.array(values) for values in zip(*by_draw, strict=True))
        densities = {glmm.name: draws.labelled(next(arrays), glmm.axes) for glmm in rows}
        responses = {
            glmm.name: draws.labelled(glmm.as_responses(next(arrays)), glmm.axes)
            for glmm in predicted
        }
    for values in densities.values():
        values.attrs.update(effects="integrated")
    for values in responses.values():
        values.attrs.update(effects="recovered", given="the other rows")
    return LeftOutGroups(xr.Dataset(densities), xr.Dataset(responses))
