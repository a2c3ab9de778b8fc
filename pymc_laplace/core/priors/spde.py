"""A Matérn field with nu = 1, as linear elements on a mesh (Lindgren, Rue and Lindström 2011).

With the lumped mass matrix C, and the H and v of `operators`,

    Q = H inv(C) H / v

is the precision of the vertices at a marginal variance of one. The nugget is a second variable.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pymc_laplace.core.designs import Design
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.factors.base import Analysis, analyse
from pymc_laplace.core.indexing import distinct_rows
from pymc_laplace.core.kernels.metric import Metric
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.meshes.lattice import mesh_around, nodes_around
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.priors.approximation import Approximation
from pymc_laplace.core.priors.base import Extension, Innovations, Precision, places_of
from pymc_laplace.core.priors.field import SparseField
from pymc_laplace.core.priors.operators import Operator, OperatorWeights
from pymc_laplace.core.priors.vecchia import VecchiaField
from pymc_laplace.core.roots import Root
from pymc_laplace.core.types import Array, Arrays

# In ranges, at which the correlation is 0.14. The variance is then wrong by about a seventh.
LONGEST_SIDE, LEAST_MARGIN = 1 / 3, 1 / 2
SPECTRAL = 800  # up to this many nodes, one set of eigenvalues costs less than a fit's factors
SAMPLE = 5000  # of the sites, by which a mesh is judged
ANCHORS = 30  # the vertices from which a place beyond the fine triangles is kriged


def _on_pattern(
    pattern: sparse.sparray, matrices: list[sparse.sparray]
) -> tuple[Array, Array, Array]:
    """The rows and columns of a lower triangle, and each matrix's entries there."""
    lower = sparse.coo_array(sparse.tril(pattern))
    rows, cols = lower.row.astype(np.intp), lower.col.astype(np.intp)
    return rows, cols, np.array([sparse.csr_array(M)[rows, cols] for M in matrices])


class MeshField(SparseField):
    """Its values are those at the sites, and its nodes are the vertices."""

    mesh: Mesh
    approximate = True
    cuts = np.array([[1, 0, 0.87, 0.87], [0, 1, 0.5, -0.5]])  # directions, for nested dissection
    refined_sides: tuple[float, ...] = ()  # along each axis, unless it has the declared mesh
    _last: tuple[Array, Array, Array, Array] | None = None

    def __init__(
        self,
        kernel: Kernel,
        sites: Array,
        active: Array,
        has_nugget: bool,
        mesh: Mesh,
        metric: Metric,
        operator: Operator,
    ) -> None:
        super().__init__(kernel, sites, active, has_nugget, metric)
        self.mesh, self.operator, self.singular = mesh, operator, not has_nugget

    def mesh_around(self, sides: Array) -> Mesh:
        """One of its own kind, with these sides near the sites."""
        return mesh_around(self.sites, sides)

    def nodes_around(self, sides: Array, most: float) -> float:
        """Of that mesh, or infinity if they are over `most`."""
        return nodes_around(self.sites, sides, most)

    def refined(self, sides: tuple[float, ...]) -> MeshField:
        given = self.kernel, self.sites, self.active, self.has_nugget
        field = type(self)(*given, self.mesh_around(np.array(sides)), self.metric, self.operator)
        field.refined_sides = sides
        return field

    @property
    def nodes(self) -> int:
        return len(self.mesh.vertices)

    @property
    def approximation(self) -> Approximation:
        return Approximation("mesh", self.refined_sides, extrapolates=self.extrapolates)

    @cached_property
    def located(self) -> tuple[Array, Array]:
        return self.mesh.locate(self.sites)

    @cached_property
    def index(self) -> Array:
        nuggets = self.nuggets.reshape(self.size, -1)
        return np.hstack([self.mesh.triangles[self.located[0]], nuggets])

    def loading(self, params: Arrays) -> Array:
        nuggets = np.full((self.size, int(self.has_nugget)), params[1])
        return np.hstack([params[0] * self.located[1], nuggets])

    @cached_property
    def _terms(self) -> tuple[tuple[Array, Array, Array], tuple[Array, Array, Array]]:
        """Those of H, and those of H inv(C) H."""
        mesh, inverse = self.mesh, sparse.diags_array(1 / self.mesh.mass)
        terms = [sparse.diags_array(mesh.mass), *self.operator.stiffness(mesh)]
        ring = mesh.stiffness[0].copy()
        ring.data[:] = 1
        pairs = list(zip(*np.triu_indices(len(terms)), strict=True))
        products = [terms[k] @ inverse @ terms[m] for k, m in pairs]
        both = [(P + P.T) / (1 + (k == m)) for P, (k, m) in zip(products, pairs, strict=True)]
        return _on_pattern(ring, terms), _on_pattern(ring @ ring, both)

    @cached_property
    def _analysis(self) -> Analysis:
        return analyse(self.nodes, *self._terms[0][:2])

    @property
    def entries(self) -> tuple[Array, Array]:
        rows, cols, _ = self._terms[1]
        return np.append(rows, self.nuggets), np.append(cols, self.nuggets)

    @property
    def coordinates(self) -> Array:
        unknown = np.full((self.variables - self.nodes, self.cuts.shape[1]), np.nan)
        return np.vstack([self.mesh.vertices @ self.cuts, unknown])

    @cached_property
    def resolution(self) -> float:  # type: ignore[override]
        return float(np.median(self.mesh.longest[self.located[0]])) / 4

    @cached_property
    def _spectrum(self) -> Array:
        root, (G,) = self.mesh.mass**-0.5, self.operator.stiffness(self.mesh)
        return np.linalg.eigvalsh(root[:, None] * G.toarray() * root).clip(0)

    def _logdet(self, w: Array) -> tuple[float, Callable[[], Array]]:
        """Of inv(C) H, and its slopes in w."""
        if len(w) == 2 and self.nodes <= SPECTRAL:
            x = w[0] + w[1] * self._spectrum
            return np.log(x).sum(), lambda: np.array([(1 / x).sum(), (self._spectrum / x).sum()])
        rows, cols, terms = self._terms[0]
        factor = self._analysis.factor(w @ terms)
        logdet = factor.logdet - np.log(self.mesh.mass).sum()
        return logdet, lambda: terms @ (factor.inverse() * (2 - (rows == cols)))

    def _weights(self, params: Arrays) -> OperatorWeights:
        if not params[2].min() > 0:
            raise NumericalError("a kernel's parameter is not positive")
        return self.operator.weights(params[2:])

    @cached_property
    def _pairs(self) -> tuple[Array, ...]:
        """Of the terms of H, one for each term of Q."""
        return np.triu_indices(len(self._terms[0][2]))

    def _entries_of_precision(self, weights: OperatorWeights) -> Array:
        (k, m), w = self._pairs, weights.w
        smooth = (w[k] * w[m] / weights.v) @ self._terms[1][2]
        return np.append(smooth, np.ones(self.variables - self.nodes))

    def precision(self, params: Arrays) -> Precision:
        (rows, cols, products), weights = self._terms[1], self._weights(params)
        (k, m), w, (logdet, slopes) = self._pairs, weights.w, self._logdet(weights.w)

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            bar = products @ (Q_bar[: len(rows)] * (2 - (rows == cols))) / weights.v
            w_bar = np.bincount(k, bar * w[m]) + np.bincount(m, bar * w[k])
            log_v_bar = -bar @ (w[k] * w[m]) - self.nodes * logdet_bar
            kernel_bar = weights.pullback(w_bar + 2 * logdet_bar * slopes(), log_v_bar)
            sigma_bar = np.einsum("ij,ij", loading_bar[:, :3], self.located[1])
            return sigma_bar, loading_bar[:, 3:].sum(), *kernel_bar

        total = 2 * logdet + np.log(self.mesh.mass / weights.v).sum()
        return Precision(self._entries_of_precision(weights), total, pullback)

    @cached_property
    def _fine(self) -> Array:
        """The smallest triangles of a lattice, among which all the sites lie."""
        return self.mesh.longest < self.mesh.even * self.mesh.longest.min()

    @cached_property
    def _anchors(self) -> tuple[VecchiaField, Array, KDTree]:
        """The field at their vertices, the vertex of each of its variables, and a tree of them."""
        vertex = np.unique(self.mesh.triangles[self._fine])
        points, everywhere = self.mesh.vertices[vertex], np.ones(len(vertex), bool)
        metric = Metric.fixed(self.mesh.stretch, np.ptp(points, axis=0))
        field = VecchiaField(self.kernel, points, everywhere, False, ANCHORS, metric)
        return field, vertex[np.argsort(field.index[:, 0])], KDTree(points / self.mesh.stretch)

    def _placed(self, places: Array) -> tuple[Array, Array, Array]:
        """Each one's triangle and its corners' weights, and which lie beyond the fine triangles."""
        # The error of the estimates asks for the same places at many parameters.
        if (last := self._last) is not None and np.array_equal(last[0], places):
            return last[1:]
        beyond, mesh = np.zeros(len(places), bool), self.mesh
        if kriges := self.extrapolates and self.stationary:
            beyond = self._anchors[2].query(places / mesh.stretch)[0] > mesh.longest.min()
        triangle, weights = np.zeros(len(places), np.intp), np.zeros((len(places), 3))
        triangle[~beyond], weights[~beyond] = mesh.locate(places[~beyond])
        if kriges:
            beyond |= ~self._fine[triangle]
        self._last = last = places.copy(), triangle, weights, beyond
        return last[1:]

    def smooth(self, params: Arrays, places: Array) -> Extension:
        """Large triangles lose the field's variance, so there the kernel extends the fine ones."""
        triangle, weights, beyond = self._placed(places)
        index = self.mesh.triangles[triangle]
        if not beyond.any():
            return Extension(index, params[0] * weights)
        field, vertex, _ = self._anchors
        kriged = field.smooth(params, places[beyond])
        padding = (0, 0), (0, kriged.index.shape[1] - 3)
        index, loading = np.pad(index, padding, "edge"), np.pad(params[0] * weights, padding)
        index[beyond], loading[beyond] = vertex[kriged.index], kriged.loading
        row = np.cumsum(beyond) - 1
        return Extension(index, loading, beyond, lambda i, j: kriged.between(row[i], row[j]))

    def innovations(self, new: Design) -> Innovations | None:
        site, sites = distinct_rows(places_of(new))
        beyond, has_nugget = self._placed(sites)[2], self.has_nugget and new.nugget
        kriged = self._anchors[0].innovations(Design.at(sites[beyond])) if beyond.any() else None
        if not (has_nugget or kriged):
            return None
        fresh = self.site_tree.query(sites)[0][:, None] > 0

        def draw(params: Arrays, root: Root | None, rng: np.random.Generator, draws: int) -> Array:
            noise = np.zeros((len(sites), draws))
            if has_nugget:
                noise += params[1] * fresh * rng.standard_normal(noise.shape)
            if kriged:
                noise[beyond] += kriged(params, root, rng, draws)
            return noise[site]

        return draw

    @property
    def sides(self) -> tuple[float, ...]:
        """The usual length of an edge near the sites, along each axis."""
        usual = float(np.median(np.linalg.norm(self._edges, axis=2)))
        return self.refined_sides or (usual,) * self.sites.shape[1]

    @cached_property
    def _edges(self) -> Array:
        return self.mesh.sides[self.located[0][self._sample]]

    @property
    def _sample(self) -> slice:
        return slice(0, None, self.size // SAMPLE + 1)

    @property
    def blurs_clusters(self) -> bool:
        """Whether the sites lie in clusters that are seen in far less detail than they hold."""
        extents = np.ptp(self.sites, axis=0)
        return self.clustered and bool((self.sides > 2 * self.spacing * extents).any())

    def finer_sides(self, params: Arrays) -> tuple[float, ...]:
        """Half as long. Of two ranges, one that the mesh shows far better needs no such change."""
        sides = np.array(self.sides)
        # A range that is shorter than an edge tells only that the edge is too long.
        coarseness = np.minimum(sides / params[2], 1)
        finer = sides / 2 * np.minimum(coarseness.max() / coarseness, 2)
        extents = np.ptp(self.sites, axis=0)
        if params[2].size > 1 and extents.all():  # the columns may have different units
            finer = np.minimum(finer, extents / 16)
        return tuple(finer.tolist())

    def misfit(self, params: Arrays) -> Finding | None:
        return None if self.resolves(params) else next(self.accuracy_warnings(params))

    def resolves(self, params: Arrays) -> bool:
        along = self._edges @ self.operator.axes(params[2:], self.sites.shape[1])
        in_ranges = np.linalg.norm(along / (2 * self.operator.ranges(params[2:])), axis=2)
        return bool(np.median(in_ranges) <= LONGEST_SIDE)

    def accuracy_warnings(self, params: Arrays) -> Iterator[Finding]:
        ranges = 2 * self.operator.ranges(params[2:])
        lengths = " by ".join(f"{r:.3g}" for r in ranges)
        fitted = f"the fitted range, 2 ls, is {lengths}"
        if not self.resolves(params):
            yield Finding(
                "approximation",
                f"The mesh is too coarse: its edges near the sites are about "
                f"{max(self.sides):.3g} long, and {fitted}. The range and the standard "
                "deviation then depend on the mesh.",
                f"Use pml.SPDE(cutoff={ranges.min() / 8:.2g}). Under pml.fit and pml.sample, "
                "pml.SPDE() refines itself.",
            )
        if not len(self.mesh.boundary):
            return
        margins = self.mesh.margins(
            self.sites[self._sample], ranges, self.operator.axes(params[2:], 2)
        )
        if (margin := np.quantile(margins, 0.05)) < LEAST_MARGIN:
            yield Finding(
                "approximation",
                f"The margin of the mesh is too narrow: some sites lie within {margin:.2g} ranges "
                f"of its boundary, which inflates the variance there, and {fitted}.",
                "Use a mesh that reaches a range beyond the sites. If the range exceeds the width "
                "of the data, they hardly determine it: add the trend to `eta`, or use a prior.",
            )
