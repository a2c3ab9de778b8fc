"""Draws from the model: effects, from their prior or given the data, then new responses."""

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
    rng: np.random.Generator,
    shape: tuple[int, int],
) -> Array:
    """The sum of the effects, as draws by rows."""
    total = np.zeros(shape)
    for structure, effect_params in zip(structures, params, strict=True):
        values = structure.prior.draw(structure.design.of_prior(effect_params), rng, shape[0])
        total += (structure.design.given(effect_params).matrix @ values).T
    return total


def draw_given_data(
    marginal: Marginal, gaussian: Gaussian[SparseHessian], rng: np.random.Generator, draws: int
) -> Array:
    """The same, given the data."""
    if not marginal.layout.structures:
        return np.zeros((draws, marginal.layout.rows))
    flow = Flow(marginal, gaussian)
    cells = [flow.draw(rng).g[0] for _ in range(draws)]
    return marginal.layout.spread(np.array(cells))


def draw_responses(family: Family, f: Array, rng: np.random.Generator) -> Array:
    """NaN where the predictor is, as in a row that has neither a response nor covariates."""
    unknown = np.isnan(f)
    y = family.draw(np.where(unknown, 0.0, f), rng)
    return np.where(unknown, np.nan, y) if unknown.any() else y
