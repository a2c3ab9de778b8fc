"""Joint draws at the points: the state from its posterior, then what the state leaves open."""

from __future__ import annotations

from collections.abc import Callable
from numbers import Integral

import numpy as np
import xarray as xr
from scipy.linalg import blas, lapack

from pymc_laplace.core.factors.base import analyse
from pymc_laplace.core.indexing import sparse_rows
from pymc_laplace.core.limits import limits
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.loadings import Loadings, kriging_weights
from pymc_laplace.core.simulate import draw_responses
from pymc_laplace.core.structures.field import ExactField, find_sites
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.structures.vecchia import Vecchia
from pymc_laplace.core.types import Array, Arrays
from pymc_laplace.prediction.conditional import Conditional
from pymc_laplace.prediction.points import Points
from pymc_laplace.progress import track

# Draws of one effect given its values at the data, less their mean, as points by draws
Innovations = Callable[[Conditional, np.random.Generator, int], Array]


def check_draws(draws: int) -> None:
    if not isinstance(draws, Integral) or draws < 1:
        raise ValueError(f"`draws` must be a whole number from 1, not {draws!r}.")


class Sampler:
    """What depends on the points alone is prepared once, for any number of parameter values."""

    def __init__(self, points: Points) -> None:
        self.points, self.innovations = points, list[Innovations]()
        for e, own in points.effects.items():
            structure = points.marginal.layout.structures[e]
            if isinstance(structure, ExactField):
                self.innovations.append(_ExactInnovations(points, e, own[0]))
            elif isinstance(structure, Groups | Vecchia) and not points.own:
                self.innovations.append(_SparseInnovations(points, e, own))

    def predictors(
        self,
        given: Conditional,
        rng: np.random.Generator,
        draws: int,
        shifts: Callable[[slice, Loadings], Array] | None = None,
        progressbar: bool = False,
    ) -> Array:
        """Draws by points. `shifts` gives a root of the covariance that the estimates add."""
        factor, f = given.posterior.factor, np.empty((self.points.rows, draws))
        state = factor.root(rng.standard_normal((factor.dimension, draws)))
        weights = kriging_weights(given.prior, state) + (given.weights + given.correction)[:, None]
        chunks, noise = given.chunks(), None
        for chunk in track(chunks, len(chunks), "Drawing", progressbar):
            loadings = given.loadings(chunk)
            f[chunk] = self.points.eta(given.z, chunk)[:, None] + loadings.weighted(weights)
            if shifts is not None:
                root = shifts(chunk, loadings)
                noise = rng.standard_normal((len(root), draws)) if noise is None else noise
                f[chunk] += matmul(root.T, noise)
        for innovations in self.innovations:
            f += innovations(given, rng, draws)
        return f.T

    def on_scale(self, f: Array, z: Array, rng: np.random.Generator) -> Array:
        points = self.points
        if points.target.scale == "link":
            return f
        if points.target.scale == "response":
            return points.family.inverse_link(f)
        dispersion, unknown = points.dispersion(z, slice(0, points.rows)), np.isnan(f)
        y = draw_responses(points.family, np.where(unknown, 0, f), points.trials, dispersion, rng)
        return np.where(unknown, np.nan, y) if unknown.any() else y

    def labelled(self, values: Array) -> xr.DataArray:
        points, attrs = self.points, {"scale": self.points.target.scale}
        return xr.DataArray(values, points.coords, ("draw", "point"), points.term.name, attrs)


def _parameters(given: Conditional, e: int) -> Arrays:
    params, points = given.params.effects[e], given.points
    if points.nugget or isinstance(points.marginal.layout.structures[e], Groups):
        return params
    return (params[0], np.zeros(()), *params[2:])


class _ExactInnovations:
    """The one place that forms the covariance between all the new sites."""

    def __init__(self, points: Points, e: int, coords: Array) -> None:
        if (count := len(find_sites(coords)[1])) > limits.exact_sites:
            raise ValueError(
                f"Joint draws of an exact Field at {count:,} sites need about "
                f"{32e-9 * count**2:,.0f} GB. Use a coarser grid, fit with approx=pml.Vecchia(), "
                f"or raise pml.limits.exact_sites (now {limits.exact_sites:,})."
            )
        field = points.term.spec.effects[e].build((coords,), np.ones(len(coords), bool))
        assert isinstance(field, ExactField)
        self.e, self.field = e, field

    def __call__(self, given: Conditional, rng: np.random.Generator, draws: int) -> Array:
        e, field = self.e, self.field
        located = [(e, (field.sites,))]
        B = Loadings.at(given.prior, field.size, located, given.points.nugget).whitened()
        K = field.at(_parameters(given, e)).K
        floor = 1e-13 * K.diagonal().max()
        K = blas.dsyrk(-1.0, B, 1.0, K, trans=1, lower=1, overwrite_c=1)
        values = np.zeros((field.size, draws))
        if K.diagonal().max() > floor:
            # Pivoting stops at the rank, since a site of the data has nothing left open.
            L, order, rank, _ = lapack.dpstrf(K, tol=floor, lower=1, overwrite_a=1)
            L[:, rank:] = 0
            values[order - 1] = blas.dtrmm(1.0, L, rng.standard_normal(values.shape), lower=1)
        return values[field.unit]


class _SparseInnovations:
    """The effect is built on the old and the new rows together, the new ones without data.

    Given the variables that old rows use, the others have their own block of Q as precision.
    """

    def __init__(self, points: Points, e: int, new: Arrays) -> None:
        layout = points.marginal.layout
        old, joined = layout.rows, layout.structures[e].with_rows(new)  # type: ignore[attr-defined]
        self.e, self.joined, self.unit = e, joined, joined.unit[old:]
        self.open = np.ones(joined.size, bool)
        self.open[joined.index[joined.unit[:old]]] = False
        if self.open.any():
            (rows, cols), rank = joined.entries, np.cumsum(self.open) - 1
            self.kept = self.open[rows] & self.open[cols]
            self.analysis = analyse(rank[-1] + 1, rank[rows[self.kept]], rank[cols[self.kept]])

    def __call__(self, given: Conditional, rng: np.random.Generator, draws: int) -> Array:
        if not self.open.any():
            return np.zeros((1, 1))
        joined, precision = self.joined, self.joined.at(_parameters(given, self.e))
        factor = self.analysis.factor(precision.Q[self.kept])
        A = sparse_rows(joined.index[self.unit], precision.loading[self.unit], joined.size)
        return A[:, self.open] @ factor.root(rng.standard_normal((self.open.sum(), draws)))
