"""New responses from a fitted model."""

from functools import reduce

import numpy as np
import xarray as xr

from pymc_laplace.core.errors import check_count
from pymc_laplace.core.simulate import draw_effects, draw_given_data, draw_responses
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.tables.axes import coordinate, label_array


def _draw(
    solution: Solution, term: int, rng: np.random.Generator, draws: int, conditional: bool
) -> Array:
    parts = solution.graph.parts(term)
    return reduce(np.multiply, (_draw_part(solution, t, rng, draws, conditional) for t in parts))


def _draw_part(
    solution: Solution, term: int, rng: np.random.Generator, draws: int, conditional: bool
) -> Array:
    marginal, params = solution.problem.marginals[term], solution.params[term]
    with marginal.working():
        if conditional:
            g = draw_given_data(marginal, solution.gaussian(term), rng, draws)
        else:
            g = draw_effects(
                marginal.layout.structures, params.effects, rng, (draws, marginal.layout.rows)
            )
    given = marginal.spec.family.given(marginal.data.family)  # a missing response may lack its data
    unknown = given.each(lambda own: sum(map(np.isnan, own.data)))
    f = np.where(unknown, np.nan, params.eta + g)
    return draw_responses(marginal.response.given(params.family), f, rng)


def simulate(
    solution: Solution, term: int, draws: int, conditional: bool, random_seed: Seed
) -> xr.DataArray:
    check_count("draws", draws, 1)
    graph, name = solution.graph, solution.graph.submodels[term].name
    y = _draw(solution, term, np.random.default_rng(random_seed), draws, conditional)
    dim = (graph.dims.get(name) or [None])[0] or "row"
    labels = graph.coords.get(dim)
    coords = {}
    if labels is not None and len(labels) == y.shape[1]:
        coords[dim] = coordinate(dim, label_array(labels))
    return xr.DataArray(graph.submodels[term].family.labelled(y), coords, ("draw", dim), name)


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
    """New responses for every part of every GLMM, missing where the data's are."""
    graph, found = solution.graph, []
    for term in graph.first_submodels:
        missing = np.isnan(solution.problem.marginals[term].data.y)
        y = np.where(missing, np.nan, _draw(solution, term, rng, 1, False)[0])
        found += [y] * len(graph.parts(term))
    return found
