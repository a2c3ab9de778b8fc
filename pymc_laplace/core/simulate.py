"""Draws from the model: effects, from their prior or given the data, then new responses."""

from collections.abc import Iterable

import numpy as np

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.exact_draws import Flow
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array, Arrays


def draw_effects(
    structures: tuple[Structure, ...],
    params: tuple[Arrays, ...],
    streams: Iterable[np.random.Generator],
    shape: tuple[int, int, int],
) -> Array:
    """The sum of the effects, by predictors, by draws, by rows. Each takes one of the `streams`."""
    (count, draws, rows), total = shape, np.zeros(shape)
    for structure, own, rng in zip(structures, params, streams, strict=False):
        values = structure.prior.draw(structure.design.of_prior(own), rng, draws)
        total += (structure.design.given(own).matrix @ values).reshape(count, rows, draws).mT
    return total


def draw_given_data(
    marginal: Marginal, gaussian: Gaussian[SparseHessian], rng: np.random.Generator, draws: int
) -> Array:
    """The same, given the data."""
    if not (layout := marginal.layout).structures:
        return np.zeros((1, draws, layout.rows))
    flow = Flow(marginal, gaussian)
    cells = [flow.draw(rng).g[0] for _ in range(draws)]
    return layout.by_predictor(layout.spread(np.array(cells)))


def draw_responses(family: Family, f: Array, rng: np.random.Generator) -> Array:
    """NaN where the predictor is, as in a row that has neither a response nor covariates."""
    unknown = np.isnan(f)
    y = family.draw(np.where(unknown, 0.0, f), rng)
    return np.where(unknown, np.nan, y) if unknown.any() else y
