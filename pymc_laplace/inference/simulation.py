"""New responses from a fitted model."""

from itertools import repeat

import numpy as np
import xarray as xr

from pymc_laplace.core.errors import check_count
from pymc_laplace.core.simulate import draw_effects, draw_given_data, draw_responses
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.declaring.observed import ObservedGLMM
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.tables.axes import coordinate, label_array


def _draw(
    solution: Solution, glmm: ObservedGLMM, rng: np.random.Generator, draws: int, conditional: bool
) -> Array:
    drawn = {t: _draw_submodel(solution, t, rng, draws, conditional) for t in glmm.positions}
    return np.prod(glmm.by_member(solution.problem.marginals, drawn), axis=0)


def _draw_submodel(
    solution: Solution, submodel: int, rng: np.random.Generator, draws: int, conditional: bool
) -> Array:
    marginal, params = solution.problem.marginals[submodel], solution.params[submodel]
    with marginal.working():
        if conditional:
            g = draw_given_data(marginal, solution.gaussian(submodel), rng, draws)
        else:
            shape = marginal.layout.predictors, draws, marginal.layout.rows
            g = draw_effects(marginal.layout.structures, params.effects, repeat(rng), shape)
    given = marginal.spec.family.given(marginal.data.family)  # a missing response may lack its data
    unknown = given.each(lambda family: sum(map(np.isnan, family.data)))
    family, f = marginal.given(params, g)
    return draw_responses(family, np.where(unknown, np.nan, f), rng)


def simulate(
    solution: Solution, var_name: str | None, draws: int, conditional: bool, random_seed: Seed
) -> xr.DataArray:
    graph, glmm = solution.graph, solution.graph.glmm(var_name)
    check_count("draws", draws, 1)
    y = _draw(solution, glmm, np.random.default_rng(random_seed), draws, conditional)
    dim = (graph.dims.get(glmm.name) or [None])[0] or "row"
    labels = graph.coords.get(dim)
    coords = {}
    if labels is not None and len(labels) == y.shape[1]:
        coords[dim] = coordinate(dim, label_array(labels))
    return xr.DataArray(glmm.record.form.labelled(y), coords, ("draw", dim), glmm.name)


def check_replicable(solution: Solution) -> None:
    """Refuse a model whose likelihood is not that of the data which `replicate` draws."""
    if solution.graph.other_observations:
        raise ValueError(
            "A parametric bootstrap draws only the GLMM's responses, and this model has other "
            "observed variables. Declare those with pml.GLMM too, or use confint('profile')."
        )
    for marginal in solution.problem.marginals:
        if not np.isin(marginal.response.weights, (0, 1)).all():
            raise ValueError(
                "A parametric bootstrap needs `weights` of 0 or 1, since a weighted row is not one "
                "draw from the family. Repeat the rows instead, or use confint('profile')."
            )


def replicate(solution: Solution, rng: np.random.Generator) -> list[Array]:
    """New responses for every submodel, missing where the data's are."""
    graph, marginals, responses = solution.graph, solution.problem.marginals, {}
    drawn = [_draw_submodel(solution, t, rng, 1, False)[0] for t in range(len(marginals))]
    for glmm in graph.glmms:
        y = np.prod(glmm.by_member(marginals, drawn), axis=0)
        responses[glmm.name] = np.where(np.isnan(glmm.responses(marginals)), np.nan, y)
    return [np.concatenate([responses[m.name] for m in s.members]) for s in graph.submodels]
