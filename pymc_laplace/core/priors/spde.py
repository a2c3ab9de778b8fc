"""A Matérn field with nu = 1, as linear elements on a mesh (Lindgren, Rue and Lindström 2011).

With the lumped mass matrix C, the stiffness G_k along each axis, and a_k = ls_k^2 / 2,

    H = C + a_0 G_0 + a_1 G_1,      Q = H inv(C) H / (4 pi sqrt(a_0 a_1))

is the precision of the vertices at a marginal variance of one. The nugget is a second variable.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.factors.base import Analysis, analyse
from pymc_laplace.core.indexing import distinct_rows
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.priors.base import Extension, Innovations, Precision, SparsePrior, places_of
from pymc_laplace.core.priors.field import FieldPrior, shown
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays

# In ranges, at which the correlation is 0.14. The variance is then wrong by about a seventh.
LONGEST_SIDE, LEAST_MARGIN = 1 / 3, 1 / 2
SPECTRAL = 800  # up to this many nodes, one set of eigenvalues costs less than a fit's factors
SAMPLE = 5000  # of the sites, by which a mesh is judged
_PRODUCTS = np.array(list(combinations_with_replacement(range(3), 2))).T


def _on_pattern(pattern: Any, matrices: list[Any]) -> tuple[Array, Array, Array]:
    """The rows and columns of a lower triangle, and each matrix's entries there."""
    lower = sparse.coo_array(sparse.tril(pattern))
    rows, cols = lower.row.astype(np.intp), lower.col.astype(np.intp)
    return rows, cols, np.array([sparse.csr_array(M)[rows, cols] for M in matrices])


class MeshField(FieldPrior, SparsePrior):
    """Its values are those at the sites, and its variables the vertices and then the nuggets."""

    mesh: Mesh
    approximate = True
    _last: tuple[Array, Array, Array] | None = None

    def __init__(self, kernel: Kernel, sites: Array, mesh: Mesh, has_nugget: bool) -> None:
        super().__init__(kernel, sites)
        self.mesh, self.has_nugget, self.nodes = mesh, has_nugget, len(mesh.vertices)
        self.variables, self.singular = self.nodes + has_nugget * self.size, not has_nugget

    @cached_property
    def located(self) -> tuple[Array, Array]:
        return self.mesh.locate(self.sites)

    @cached_property
    def index(self) -> Array:
        nuggets = np.arange(self.nodes, self.variables).reshape(self.size, -1)
        return np.hstack([self.mesh.triangles[self.located[0]], nuggets])

    def loading(self, params: Arrays) -> Array:
        nuggets = np.full((self.size, int(self.has_nugget)), params[1])
        return np.hstack([params[0] * self.located[1], nuggets])

    @cached_property
    def _terms(self) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
        """Those of H, and those of H inv(C) H."""
        mesh, inverse = self.mesh, sparse.diags_array(1 / self.mesh.mass)
        terms = [sparse.diags_array(mesh.mass), *mesh.stiffness]
        ring = mesh.stiffness[0].copy()
        ring.data[:] = 1
        products = [terms[k] @ inverse @ terms[m] for k, m in _PRODUCTS.T]
        both = [(P + P.T) / (1 + (k == m)) for P, k, m in zip(products, *_PRODUCTS, strict=True)]
        return _on_pattern(ring, terms), _on_pattern(ring @ ring, both)

    @cached_property
    def _analysis(self) -> Analysis:
        return analyse(self.nodes, *self._terms[0][:2])

    @property
    def entries(self) -> tuple[Array, Array]:
        (rows, cols, _), nuggets = self._terms[1], np.arange(self.nodes, self.variables)
        return np.append(rows, nuggets), np.append(cols, nuggets)

    @property
    def coordinates(self) -> Array:
        turned = self.mesh.vertices @ [[1, 0, 0.87, 0.87], [0, 1, 0.5, -0.5]]  # four ways to cut
        return np.vstack([turned, np.full((self.variables - self.nodes, 4), np.nan)])

    @cached_property
    def resolution(self) -> float:  # type: ignore[override]
        return float(np.median(self.mesh.longest[self.located[0]])) / 4

    @cached_property
    def _spectrum(self) -> Array:
        root = self.mesh.mass**-0.5
        G = sum(own.toarray() for own in self.mesh.stiffness)
        return np.linalg.eigvalsh(root[:, None] * G * root).clip(0)

    def _logdet(self, a: Array) -> tuple[float, Callable[[], Array]]:
        """Of inv(C) H, and its slopes in log a. If those are tied, it shares their sum out."""
        if a.size == 1 and self.nodes <= SPECTRAL:
            x = a * self._spectrum
            return np.log1p(x).sum(), lambda: np.full(2, (x / (1 + x)).sum() / 2)
        (rows, cols, terms), a = self._terms[0], np.append(1, a * np.ones(2))
        factor = self._analysis.factor(a @ terms)
        logdet = factor.logdet - np.log(self.mesh.mass).sum()
        return logdet, lambda: (a * (terms @ (factor.inverse() * (2 - (rows == cols)))))[1:]

    def precision(self, params: Arrays) -> Precision:
        (rows, cols, products), ls, n = self._terms[1], params[2] * np.ones(2), self.nodes
        if not ls.min() > 0:
            raise NumericalError("a kernel's parameter is not positive")
        scale, (logdet, slopes) = 1 / (2 * np.pi * ls.prod()), self._logdet(params[2] ** 2 / 2)
        weights = scale * np.append(1, ls**2 / 2)[_PRODUCTS].prod(axis=0)

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            # Each adjoint here is in the logarithm.
            bar = weights * (products @ (Q_bar[: len(rows)] * (2 - (rows == cols))))
            a_bar = np.bincount(_PRODUCTS.ravel(), np.tile(bar, 2))[1:] + 2 * logdet_bar * slopes()
            ls_bar = (2 * a_bar - bar.sum() - n * logdet_bar) / ls
            sigma_bar = np.einsum("ij,ij", loading_bar[:, :3], self.located[1])
            return sigma_bar, loading_bar[:, 3:].sum(), ls_bar.reshape(params[2].size, -1).sum(1)

        Q = np.append(weights @ products, np.ones(self.variables - n))
        return Precision(Q, 2 * logdet + np.log(scale * self.mesh.mass).sum(), pullback)

    @cached_property
    def _tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.sites)

    def conditional(self, params: Arrays, new: Design) -> Extension:
        sigma, tau = shown(params, new)[:2]
        # The error of the estimates asks for the same places at many parameters.
        if (last := self._last) is None or not np.array_equal(last[0], places_of(new)):
            last = self._last = places_of(new).copy(), *self.mesh.locate(places_of(new))
        _, triangle, weights = last
        index, loading = self.mesh.triangles[triangle], sigma * weights
        if not self.has_nugget:
            return Extension(index, loading)
        distance, site = self._tree.query(places_of(new))
        fresh = distance > 0
        return Extension(
            np.column_stack([index, np.where(fresh, index[:, 0], self.nodes + site)]),
            np.column_stack([loading, tau * ~fresh]),
            fresh,
            lambda i, j: tau**2 * (i == j),
        )

    def innovations(self, new: Design) -> Innovations | None:
        if not (self.has_nugget and new.nugget):
            return None
        site, sites = distinct_rows(places_of(new))
        fresh = self._tree.query(sites)[0][:, None] > 0

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            return (params[1] * fresh * rng.standard_normal((len(sites), draws)))[site]

        return draw

    def accuracy_warnings(self, params: Arrays) -> Iterator[Finding]:
        ranges, sample = 2 * np.broadcast_to(params[2], 2), slice(0, None, self.size // SAMPLE + 1)
        fitted = "the fitted range, 2 ls, is " + " by ".join(
            f"{r:.3g}" for r in 2 * params[2].ravel()
        )
        sides = self.mesh.sides[self.located[0][sample]]
        if np.median(np.linalg.norm(sides / ranges, axis=2)) > LONGEST_SIDE:
            yield Finding(
                "approximation",
                f"The mesh is too coarse: its edges near the sites are about "
                f"{np.median(np.linalg.norm(sides, axis=2)):.3g} long, and {fitted}. The range and "
                "the standard deviation then depend on the mesh.",
                f"Use pml.SPDE(cutoff={ranges.min() / 5:.2g}), and check again.",
            )
        margin = np.quantile(self.mesh.margins(self.sites[sample], ranges), 0.05)
        if margin < LEAST_MARGIN:
            yield Finding(
                "approximation",
                f"The margin of the mesh is too narrow: some sites lie within {margin:.2g} ranges "
                f"of its boundary, which inflates the variance there, and {fitted}.",
                "Use a mesh that reaches a range beyond the sites. If the range exceeds the width "
                "of the data, they hardly determine it: add the trend to `eta`, or use a prior.",
            )
