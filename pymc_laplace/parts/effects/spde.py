"""`SPDE`, and the form of a field on a mesh."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_finite, refuse_rows
from pymc_laplace.core.kernels.metric import Metric
from pymc_laplace.core.kernels.tree import Combination, Constant, Kernel, Radial
from pymc_laplace.core.meshes.lattice import lattice_mesh
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.priors.field import find_sites
from pymc_laplace.core.priors.spde import MeshField
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.parts.effects.field_form import FieldForm
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import Names, column_names, order

MATERN = Radial("matern", (0, 1), 1.0)


class SPDE:
    """A `Field` on a triangular mesh, for many rows (Lindgren, Rue and Lindström 2011).

    It takes the kernel `pml.Matern(2, ls, nu=1)`. The range of sdmTMB and INLA is `2 * ls`.
    Unless you give a mesh, equilateral triangles cover the convex hull of the sites. They double
    in size outwards, through a margin as wide as that hull.

    Parameters
    ----------
    cutoff
        The distance between neighbouring vertices among the sites, in the unit of the coordinates.
        An eighth of the range often serves. By default `fit` and `sample` start with 500 to 2,500
        vertices there, and refine the mesh until their estimates are within a quarter of a
        standard error of the exact field's. Where Vecchia's approximation or the exact field
        costs less than the finer mesh, they take that.
    vertices
        Your own mesh's, in two columns.
    triangles
        Three rows of `vertices` for each, counted from 0. The default is Delaunay's triangles.

    References
    ----------
    Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link between Gaussian fields
    and Gaussian Markov random fields: the stochastic partial differential equation approach.
    *Journal of the Royal Statistical Society, Series B* 73, 423–498.

    Examples
    --------
    A mesh comes close to the exact likelihood:

    >>> rng = np.random.default_rng(1)
    >>> xy, counts = rng.uniform(size=(100, 2)), rng.poisson(3, 100)
    >>> for approx in (None, pml.SPDE(cutoff=0.1)):
    ...     field = pml.Field(xy, pml.Matern(2, ls=0.4, nu=1), 0.5, approx=approx)
    ...     with pm.Model() as model:
    ...         y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {"f": field}, observed=counts)
    ...     print(round(pml.loglik(model, {"mu": 1.0}), 1))
    -197.9
    -197.8
    """

    def __init__(self, cutoff: Any = None, vertices: Any = None, triangles: Any = None) -> None:
        if cutoff is not None and not (isinstance(cutoff, Real) and 0 < float(cutoff) < np.inf):
            raise ValueError(f"`cutoff` must be a positive distance, not {cutoff!r}.")
        if vertices is None and triangles is not None:
            raise ValueError("`triangles` needs the `vertices` that it points to.")
        if vertices is not None and cutoff is not None:
            raise ValueError("Give SPDE either a `cutoff` or a mesh of your own, not both.")
        self.cutoff = None if cutoff is None else float(cutoff)
        self.vertices: Array | None = None
        self.triangles: Array | None = None
        self._columns, self._is_lattice = column_names(vertices), vertices is None
        if vertices is not None:
            self.vertices = _in_the_plane(vertices, "vertices")
            self.triangles = _triangles(triangles, self.vertices)
            Mesh(self.vertices, self.triangles)

    def covering(self, points: Any) -> SPDE:
        """The mesh that this `cutoff` gives for these points, with its `vertices` and `triangles`.

        Use it to cover a grid as well as the data, or to keep one mesh for several data sets.

        Parameters
        ----------
        points
            Coordinates in two columns.

        Returns
        -------
        SPDE
            A new one with that mesh, for the `approx` of a `Field`.

        Examples
        --------
        >>> corners = np.array([[0, 0], [10, 0], [0, 10], [10, 10]])
        >>> pml.SPDE(cutoff=2.0).covering(corners)
        SPDE(159 vertices, 292 triangles)
        """
        if self.vertices is not None:
            raise ValueError("This SPDE has its mesh already. Call pml.SPDE(cutoff).covering.")
        mesh = lattice_mesh(find_sites(_in_the_plane(points, "points"))[1], self.cutoff)
        spde = SPDE(None, mesh.vertices, mesh.triangles)
        spde.cutoff, spde._columns, spde._is_lattice = self.cutoff, column_names(points), True
        return spde

    def __repr__(self) -> str:
        if self.vertices is None or self.triangles is None:
            return f"SPDE(cutoff={self.cutoff})"
        return f"SPDE({len(self.vertices):,} vertices, {len(self.triangles):,} triangles)"


def _in_the_plane(points: Any, name: str) -> Array:
    if (values := inputs.matrix(points, name)).shape[1] != 2:
        raise ValueError(f"`{name}` must have two columns, not {values.shape[1]}.")
    check_finite(values, name)
    return values


def _triangles(given: Any, vertices: Array) -> Array:
    if given is None:
        from scipy.spatial import Delaunay, QhullError

        try:
            corners = Delaunay(centred := vertices - vertices.mean(axis=0)).simplices
        except QhullError:
            raise ValueError("`vertices` lie on one line, so they have no triangles.") from None
        sides = centred[corners[:, 1:]] - centred[corners[:, :1]]
        flat = np.abs(np.linalg.det(sides)) < 1e-8 * (sides**2).sum(axis=(1, 2))
        return corners[~flat].astype(np.int64)  # as along a straight boundary
    if (values := inputs.matrix(given, "triangles")).shape[1] != 3 or not len(values):
        raise ValueError(f"`triangles` must have three columns, but its shape is {values.shape}.")
    remedy = "Give rows of `vertices`, counted from 0."
    refuse_rows(~(values % 1 == 0), values, "`triangles` must hold whole numbers", remedy)
    return values.astype(np.int64)


@dataclass(frozen=True)
class MeshForm(FieldForm):
    """Its data are the coordinates, and then the user's mesh if it is `given`."""

    cutoff: float | None
    given: bool
    is_lattice: bool  # whether `SPDE` made the mesh
    two_ranges: bool

    @property
    def data_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("coords", "vertices", "triangles") if self.given else ("coords",)

    def build(self, data: Columns, active: Array) -> Structure:
        site, sites = find_sites(data["coords"])
        if self.given:
            mesh = Mesh(data["vertices"], data["triangles"])
        else:
            mesh = lattice_mesh(sites, self.cutoff)
        seen, extents = np.bincount(site, active) > 0, np.ptp(sites, axis=0)
        metric = Metric.fixed(np.ones(2), extents)
        if self.two_ranges:
            metric = Metric.declared(self.kernel, (), extents)
        prior = MeshField(self.kernel, sites, seen, self.has_nugget, mesh, metric)
        prior.automatic = self.is_lattice and self.cutoff is None
        prior.extrapolates = self.is_lattice
        if self.given:
            prior.located  # noqa: B018  (refuses a site outside it)
        return self.lookup(prior, site)


def on_mesh(
    approx: SPDE, kernel: Kernel, params: list[Any], has_nugget: bool, columns: Names | None
) -> tuple[MeshForm, Columns, list[Any]]:
    """The form, the mesh as data, and the parameters, in which sigma takes in any amplitude."""
    (sigma, nugget, *kernel_params), parts = params, [kernel]
    if isinstance(kernel, Combination) and kernel.product:
        parts = list(kernel.parts)
    if [part for part in parts if part != Constant()] != [MATERN]:
        raise ValueError(
            "SPDE takes the kernel pml.Matern(2, ls, nu=1), on two columns of projected "
            "coordinates. For another, use approx=pml.Vecchia(). For a field over time, wrap it in "
            "pml.SpaceTime."
        )
    ls = kernel_params.pop(parts.index(MATERN))
    for amplitude in kernel_params:
        sigma = sigma * pt.sqrt(amplitude)
    data = {}
    if approx.vertices is not None:
        swap = order(approx._columns, columns, "The columns of `vertices`", quiet=True)
        vertices = approx.vertices if swap is None else approx.vertices[:, swap]
        data = {
            "vertices": pt.constant(vertices, dtype="float64"),
            "triangles": pt.constant(approx.triangles, dtype="int64"),
        }
    two_ranges = ls.type.shape not in ((), (1,))
    form = MeshForm(MATERN, has_nugget, approx.cutoff, bool(data), approx._is_lattice, two_ranges)
    return form, data, [sigma, nugget, ls]
