"""Draws from the model: effects, from their prior or given the data, then new responses."""

from __future__ import annotations

import numpy as np

from pymc_laplace.core.conditional import ConditionalSampler
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.indexing import sparse_rows
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.solvers.roots import square_root
from pymc_laplace.core.solvers.sparse import SparsePosterior
from pymc_laplace.core.structures.base import DenseStructure, SparseStructure, Structure
from pymc_laplace.core.types import Array, Arrays, Parameters


def draw_effects(
    structures: tuple[Structure, ...],
    params: tuple[Arrays, ...],
    rng: np.random.Generator,
    shape: tuple[int, int],
) -> Array:
    """The sum of the effects, as draws by rows."""
    total = np.zeros(shape)
    for structure, own in zip(structures, params, strict=True):
        if isinstance(structure, DenseStructure):
            T = square_root(structure.at(own).K, smooth=False).T
            values = T @ rng.standard_normal((len(T), shape[0]))
        else:
            assert isinstance(structure, SparseStructure)
            precision = structure.at(own)
            factor = structure.pattern.factor(precision.Q)
            x = factor.root(rng.standard_normal((factor.dimension, shape[0])))
            values = sparse_rows(structure.index, precision.loading, structure.size) @ x
        total += values[structure.unit].T
    return total


def draw_predictors(
    marginal: Marginal,
    params: Parameters,
    rng: np.random.Generator,
    draws: int,
    conditional: bool = False,
) -> Array:
    """eta plus the effects, as draws by rows."""
    layout = marginal.layout
    with marginal.working():
        if not (conditional and layout.structures):
            shape = draws, layout.rows
            return params.eta + draw_effects(layout.structures, params.effects, rng, shape)
        sampler, cells = ConditionalSampler(marginal), []
        for _ in range(draws):
            mode, x, _ = sampler.state(params, rng)
            assert isinstance(mode.curved, SparsePosterior)
            cells.append(mode.curved.prior.predictor(x))
        return params.eta + layout.spread(np.array(cells))


def draw_responses(
    family: Family, f: Array, trials: Array, dispersion: Array, rng: np.random.Generator
) -> Array:
    with np.errstate(over="ignore"):
        if family.whole and np.any(family.inverse_link(f) > 1e18):
            raise ValueError(
                f"A drawn predictor of {np.max(f):.3g} gives counts beyond 64-bit integers. "
                "Narrow the priors, or scale the covariates."
            )
        law = family.distribution(f, np.nan_to_num(trials), dispersion)
        y = law.rvs(size=f.shape, random_state=rng)
    if family.whole:
        return y
    # A gamma or beta draw can round onto the edge of its support, where the density is not finite.
    low, high = law.support()
    return np.clip(y, low + np.finfo(float).tiny, np.nextafter(high, low))
