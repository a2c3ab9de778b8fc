"""A Gaussian process, with K = sigma^2 k(sites, sites) + nugget^2 I, exactly or approximately."""

from abc import abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy.linalg import blas
from scipy.spatial import KDTree

from pymc_laplace.core import linalg
from pymc_laplace.core.designs import Between, Design
from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.indexing import distinct_rows
from pymc_laplace.core.kernels.metric import Metric
from pymc_laplace.core.kernels.pairs import Cross, Diagonal, Listed, Pairs, Triangle
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.approximation import EXACT, Approximation
from pymc_laplace.core.priors.base import (
    Covariance,
    DensePrior,
    Extension,
    Innovations,
    Listing,
    Prior,
    SparsePrior,
    places_of,
)
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays

CLUSTERED = 0.25  # times the spacing of random sites, below which sites lie in clusters
MANY_PLACES = 2000  # beyond which exact joint draws take seconds for each set of parameters
PIECE = 4_000_000  # covariances of new places with a field's values, at a time


def find_sites(coords: Array) -> tuple[Array, Array]:
    """The site of each row, and the sites' coordinates, in order of appearance."""
    check_finite(coords, "coords")
    return distinct_rows(coords)


def shown(params: Arrays, new: Design) -> Arrays:
    """A field's parameters, with no nugget if the new rows leave it out."""
    return params if new.nugget else (params[0], 0 * params[1], *params[2:])


class FieldPrior(Prior):
    """Its parameters are sigma, the nugget, and then the kernel's."""

    sites: Array
    continuous = True
    replaces: "FieldPrior | None" = None  # the declared approximation, if this is another
    # Whether an approximation predicts far from the sites as the exact field does. A user's own
    # mesh does not, nor does a result that was saved without a record of its approximation.
    extrapolates = True

    def __init__(self, kernel: Kernel, sites: Array) -> None:
        self.kernel, self.sites, self.shape = kernel, sites, (len(sites),)
        self.stationary = all(leaf.stationary for leaf in kernel.leaves())

    @property
    def declared(self) -> "FieldPrior":
        return self.replaces or self

    @property
    def places(self) -> Array:
        return self.sites

    @cached_property
    def spacing(self) -> float:
        """The usual distance to the nearest site, in units of the extent along each axis."""
        extents = np.ptp(self.sites, axis=0)
        unit = self.sites / np.where(extents > 0, extents, 1)
        return float(np.median(KDTree(unit).query(unit[:: len(unit) // 1000 + 1], k=2)[0][:, 1]))

    @property
    def clustered(self) -> bool:
        """By the ratio of Clark and Evans (1954) to the spacing of random sites."""
        axes = np.count_nonzero(np.ptp(self.sites, axis=0))
        return bool(axes and self.spacing < CLUSTERED * 0.5 * len(self.sites) ** (-1 / axes))

    def pairwise(self, params: Arrays, pairs: Pairs) -> Array:
        k = self.kernel.evaluate(pairs, params[2:])[0]
        k *= params[0] ** 2
        k.flat[pairs.identical()] += params[1] ** 2
        return k


class SparseField(FieldPrior, SparsePrior):
    """An approximation. Its variables are the `nodes` of a smooth part, and then any nuggets.

    `active` marks the sites that have data. Vecchia's neighbours are the nearest in the `metric`.
    """

    def __init__(
        self, kernel: Kernel, sites: Array, active: Array, has_nugget: bool, metric: Metric
    ) -> None:
        super().__init__(kernel, sites)
        self.active, self.has_nugget, self.metric = active, has_nugget, metric

    @property
    @abstractmethod
    def nodes(self) -> int: ...

    @abstractmethod
    def smooth(self, params: Arrays, places: Array) -> Extension:
        """The smooth part at these places, given the nodes."""

    @cached_property
    def variables(self) -> int:
        return self.nodes + self.size if self.has_nugget else self.nodes

    @property
    def nuggets(self) -> Array:
        """Their positions among the variables."""
        return np.arange(self.nodes, self.variables)

    @cached_property
    def site_tree(self) -> KDTree:
        return KDTree(self.sites)

    def conditional(self, params: Arrays, new: Design) -> Extension:
        """A place at a known site shares that site's nugget, and any other has a fresh one."""
        smooth, tau = self.smooth(params, places_of(new)), shown(params, new)[1]
        if not self.has_nugget:
            return smooth
        distance, site = self.site_tree.query(places_of(new))
        fresh = distance > 0
        return Extension(
            np.column_stack([smooth.index, np.where(fresh, smooth.index[:, 0], self.nodes + site)]),
            np.column_stack([smooth.loading, np.where(fresh, 0.0, tau)]),
            fresh if smooth.open is None else fresh | smooth.open,
            lambda i, j: smooth.between(i, j) + np.where(fresh[i] & (i == j), tau**2, 0.0),
        )


class ExactField(FieldPrior, DensePrior):
    @property
    def approximation(self) -> Approximation | None:
        return None if self.replaces is None else EXACT

    def check_size(self) -> None:
        if self.size > limits.exact_sites:
            raise ValueError(
                f"An exact Field with {self.size:,} sites needs about "
                f"{48e-9 * self.size**2:,.0f} GB. Pass approx=pml.Vecchia() or pml.SPDE(), or "
                f"raise pml.limits.exact_sites (now {limits.exact_sites:,})."
            )

    @cached_property
    def pairs(self) -> Triangle:
        return Triangle(self.sites)

    def covariance(self, params: Arrays) -> Covariance:
        sigma, nugget = params[:2]
        k, back = self.kernel.evaluate(self.pairs, params[2:])
        diagonal = self.pairs.identical()
        packed = sigma**2 * k
        packed[diagonal] += nugget**2

        def pullback(K_bar: Array) -> Arrays:
            half = linalg.pack(K_bar)  # each entry off the diagonal stands for two
            trace = half[diagonal].sum()
            half[diagonal] /= 2
            kernel_bar = (2 * sigma**2 * g for g in back(half))
            return (4 * sigma * np.vdot(half, k), 2 * nugget * trace, *kernel_bar)

        return Covariance(linalg.unpack(packed, self.size), pullback)

    def listed(self, i: Array, j: Array) -> Listing:
        if not self.stationary or self.size**2 < 2 * len(i):
            self.check_size()
            return super().listed(i, j)
        pairs, same = Listed(self.sites, i, j), i == j

        def evaluate(params: Arrays) -> tuple[Array, Callable[[Array], Arrays]]:
            (sigma, nugget), (k, back) = params[:2], self.kernel.evaluate(pairs, params[2:])

            def pullback(bar: Array) -> Arrays:
                kernel_bar = (sigma**2 * g for g in back(bar))
                return 2 * sigma * np.vdot(bar, k), 2 * nugget * bar[same].sum(), *kernel_bar

            return sigma**2 * k + nugget**2 * same, pullback

        return evaluate

    def between(self, params: Arrays, new: Design) -> Between:
        points, params = places_of(new), shown(params, new)

        def entries(i: Array, j: Array) -> Array:
            k, apart = np.empty(len(i)), i != j
            k[~apart] = self.pairwise(params, Diagonal(points[i[~apart]])) if not apart.all() else 0
            if apart.any() and self.stationary:
                k[apart] = self.pairwise(params, Listed(points, i[apart], j[apart]))
            elif apart.any():
                rows, a = np.unique(i[apart], return_inverse=True)
                cols, b = np.unique(j[apart], return_inverse=True)
                k[apart] = self.pairwise(params, Cross(points[rows], points[cols]))[a, b]
            return k

        return entries

    def conditional(self, params: Arrays, new: Design) -> Array:
        pairs, params = Cross(places_of(new), self.sites), shown(params, new)
        k = self.pairwise(params, pairs)
        if params[1] != 0:  # a new row at a known site shares that site's nugget
            k[pairs.distance(tuple(range(self.sites.shape[1]))) == 0] += params[1] ** 2
        return k

    def _kriging_errors(self, new: Design) -> Innovations:
        """Draw its own values and the new ones together, by the stand-in, and take away what the
        former say of the latter.
        """
        field, site = self.stand_in.joined(places := places_of(new))

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            assert root is not None
            x = field.draw_variables(params, rng, draws)
            values = field.loading_matrix(params)[: self.size] @ x
            weights = root.solve(root.solve(values), transpose=True)
            errors = field.loading_matrix(shown(params, new))[site] @ x
            for rows in np.array_split(np.arange(len(site)), len(site) * self.size // PIECE + 1):
                piece = Design.at(places[rows], new.nugget)
                errors[rows] -= self.conditional(params, piece) @ weights
            return errors

        return draw

    def innovations(self, new: Design) -> Innovations | None:
        """The one place that forms the covariance between all the new sites."""
        site, sites = find_sites(places_of(new))
        if self.stand_in is not None and len(sites) > MANY_PLACES:
            # Its own innovations take the smooth part at the sites as known, and a nugget hides it.
            hidden = self.stand_in.has_nugget
            return self._kriging_errors(new) if hidden else self.stand_in.innovations(new)
        if len(sites) > (most := limits.exact_sites):
            raise ValueError(
                f"Joint draws of an exact Field at {len(sites):,} sites need about "
                f"{32e-9 * len(sites) ** 2:,.0f} GB. Use a coarser grid, fit with "
                f"approx=pml.Vecchia(), or raise pml.limits.exact_sites (now {most:,})."
            )
        field = ExactField(self.kernel, sites)

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            assert root is not None
            B = root.solve(self.conditional(params, Design.at(sites, new.nugget)).T)
            K = field.covariance(shown(params, new)).K
            floor = 1e-13 * K.diagonal().max()
            K = blas.dsyrk(-1.0, B, 1.0, K, trans=1, lower=1, overwrite_c=1)
            return linalg.normal_draws(K, rng, draws, floor)[site]  # a site of the data has none

        return draw
