"""`SPDE`, and the form of a field on a mesh."""

from __future__ import annotations

from copy import copy
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_finite, refuse_rows
from pymc_laplace.core.kernels.metric import Metric
from pymc_laplace.core.kernels.tree import Combination, Constant, Radial
from pymc_laplace.core.meshes.cut import REMEDY, CutMesh
from pymc_laplace.core.meshes.lattice import lattice_mesh
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.meshes.sphere import SEMI_AXES, SphereMesh, delaunay_on_sphere, sphere_mesh
from pymc_laplace.core.priors.barrier import BarrierField
from pymc_laplace.core.priors.field import find_sites
from pymc_laplace.core.priors.globe import GlobeField
from pymc_laplace.core.priors.operators import Axial, Curved, Isotropic, Operator, Rotated
from pymc_laplace.core.priors.spde import MeshField
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect_form import Labels, Location
from pymc_laplace.parts.effects.field_form import FieldForm
from pymc_laplace.parts.kernels.globe import PlacedKernel
from pymc_laplace.tables import inputs
from pymc_laplace.tables.barriers import Land, placed_barrier
from pymc_laplace.tables.geography import lonlat_to_km
from pymc_laplace.tables.labels import Names, column_names, order
from pymc_laplace.tables.places import FLAT_RADIUS
from pymc_laplace.tables.polygons import Shapes
from pymc_laplace.tensors.probe import probe

MATERN = Radial("matern", (0, 1), 1.0)
ROTATED, ON_GLOBE = replace(MATERN, rotated=True), replace(MATERN, columns=(0, 1, 2))


class SPDE:
    """A `Field` on a triangular mesh, for many rows (Lindgren, Rue and Lindström 2011).

    It takes the kernel `pml.Matern(2, ls, nu=1)`. The range of sdmTMB and INLA is `2 * ls`.
    Unless you give a mesh, equilateral triangles cover the convex hull of the sites. They double
    in size outwards, through a margin as wide as that hull. Longitudes and latitudes that lie over
    2,500 km from their centre get a mesh of the whole globe.

    Parameters
    ----------
    cutoff
        The distance between neighbouring vertices among the sites, in the unit of the coordinates.
        An eighth of the range often serves. By default `fit` and `sample` start with 500 to 2,500
        vertices there, and refine the mesh until their estimates are within a quarter of a
        standard error of the exact field's. Where Vecchia's approximation or the exact field
        costs less than the finer mesh, they take that.
    vertices
        Your own mesh's, in two columns. For sites in degrees, give three columns of points on a
        sphere of any radius, or the result of `lonlat_to_km`.
    triangles
        Three rows of `vertices` for each, counted from 0. The default is Delaunay's triangles.
    barrier
        Polygons, such as land, that correlation goes around: Shapely's, a list of them, a
        GeoSeries or a GeoDataFrame. They may be far thinner than the triangles. The field has no
        value on them, and the standard deviation `sigma` everywhere else.

    References
    ----------
    Lindgren, F., Rue, H. and Lindström, J. (2011). An explicit link between Gaussian fields
    and Gaussian Markov random fields: the stochastic partial differential equation approach.
    *Journal of the Royal Statistical Society, Series B* 73, 423–498.

    Bakka, H., Vanhatalo, J., Illian, J. B., Simpson, D. and Rue, H. (2019). Non-stationary
    Gaussian models with physical barriers. *Spatial Statistics* 29, 268–288.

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

    def __init__(
        self, cutoff: Any = None, vertices: Any = None, triangles: Any = None, barrier: Any = None
    ) -> None:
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
        self.barrier = barrier
        self._polygons = None if barrier is None else Shapes.polygons(barrier, "barrier")
        if vertices is not None:
            self.vertices = _vertices(vertices)
            self.triangles = _triangles(triangles, self.vertices)
            _mesh(self.vertices, self.triangles)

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
        spde = SPDE(None, mesh.vertices, mesh.triangles, self.barrier)
        spde.cutoff, spde._columns, spde._is_lattice = self.cutoff, column_names(points), True
        return spde

    def __repr__(self) -> str:
        barrier = "" if self.barrier is None else ", with a barrier"
        if self.vertices is None or self.triangles is None:
            return f"SPDE(cutoff={self.cutoff}{barrier})"
        return f"SPDE({len(self.vertices):,} vertices, {len(self.triangles):,} triangles{barrier})"

    def _with_barrier(self, barrier: Any) -> SPDE:
        if self.barrier is not None:
            raise ValueError("Give the barrier to `field` or to its SPDE, not to both.")
        spde = copy(self)
        spde.barrier, spde._polygons = barrier, Shapes.polygons(barrier, "barrier")
        return spde


def _mesh(vertices: Array, triangles: Array) -> Mesh:
    return (Mesh if vertices.shape[1] == 2 else SphereMesh)(vertices, triangles)


def _vertices(points: Any) -> Array:
    """In the plane, or on the globe in km."""
    if (values := inputs.matrix(points, "vertices")).shape[1] != 3:
        return _in_the_plane(values, "vertices")
    check_finite(values, "vertices")
    if np.allclose(np.linalg.norm(values / SEMI_AXES, axis=1), 1, rtol=1e-5):
        return values
    radii, (x, y, z) = np.linalg.norm(values, axis=1), values.T
    if np.ptp(radii) > 1e-5 * radii.max() or np.linalg.matrix_rank(values - values[0]) < 2:
        raise ValueError("`vertices` must have two columns, or three for points on a sphere.")
    return lonlat_to_km(np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y))))


def _in_the_plane(points: Any, name: str) -> Array:
    if (values := inputs.matrix(points, name)).shape[1] != 2:
        raise ValueError(f"`{name}` must have two columns, not {values.shape[1]}.")
    check_finite(values, name)
    return values


def _triangles(given: Any, vertices: Array) -> Array:
    if given is None:
        from scipy.spatial import Delaunay, QhullError

        try:
            if vertices.shape[1] == 3:
                return delaunay_on_sphere(vertices)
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
    barrier: Land | None = None

    @property
    def data_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return ("coords", "vertices", "triangles") if self.given else ("coords",)

    def build(self, data: Columns, active: Array) -> Structure:
        site, sites = find_sites(data["coords"])
        on_globe = sites.shape[1] == 3
        if self.given:
            mesh = _mesh(data["vertices"], data["triangles"])
        else:
            mesh = (sphere_mesh if on_globe else lattice_mesh)(sites, self.cutoff)
        kind: type[MeshField] = GlobeField if on_globe else MeshField
        if self.barrier is not None:
            kind, mesh = BarrierField, _cut(mesh, self.barrier)
        seen = np.bincount(site, active) > 0
        metric, operator = self._geometry(np.ptp(sites, axis=0))
        prior = kind(self.kernel, sites, seen, self.has_nugget, mesh, metric, operator)
        prior.automatic = self.is_lattice and self.cutoff is None
        prior.extrapolates = self.is_lattice
        if self.given or self.barrier is not None:
            prior.located  # noqa: B018  (refuses a site outside it)
        return self.lookup(prior, site)

    def _geometry(self, extents: Array) -> tuple[Metric, Operator]:
        """With the metric of a Vecchia field that may take its place."""
        if self.two_ranges or self.kernel == ROTATED:
            operator = Axial() if self.two_ranges else Rotated()
            return Metric.declared(self.kernel, (), extents), operator
        metric = Metric.fixed(np.ones(len(extents)), extents)
        return metric, Curved() if self.kernel == ON_GLOBE else Isotropic()

    def locate(self, name: str, value: Any, prior: Any, labels: Labels) -> Location:
        location = super().locate(name, value, prior, labels)
        if self.barrier is not None:  # here it can name the rows, in the user's own coordinates
            given = np.column_stack(list(location.coords.values()))
            landed = prior.mesh.elements(location.values) < 0
            refuse_rows(landed, given, f"Points of {name!r} lie on the barrier", REMEDY)
        return location

    def note(self, prior: Any, labels: Labels) -> str | None:
        notes = super().note(prior, labels), "with a barrier" if self.barrier else None
        return "; ".join(filter(None, notes)) or None


def _cut(mesh: Mesh, barrier: Land) -> CutMesh:
    if not (cut := CutMesh(mesh, barrier)).shore.touches.any():
        raise ValueError(
            "The barrier lies outside the mesh, and so would do nothing. Check that it has the "
            "sites' unit, coordinate system and order of columns."
        )
    return cut


def on_mesh(
    approx: SPDE, placed: PlacedKernel, params: list[Any], has_nugget: bool, columns: Names | None
) -> tuple[MeshForm, Columns, list[Any]]:
    """The form, the mesh as data, and the parameters, in which sigma takes in any amplitude."""
    (sigma, nugget, *kernel_params), kernel = params, placed.kernel
    parts = [(kernel, tuple(kernel_params))]
    if isinstance(kernel, Combination) and kernel.product:
        parts = list(kernel.split(tuple(kernel_params)))
    for part, values in parts:
        sigma = sigma * pt.sqrt(values[0]) if part == Constant() else sigma
    (matern, ranges), *others = [pair for pair in parts if pair[0] != Constant()] or parts
    two_ranges = ranges[0].type.shape not in ((), (1,)) if ranges else False
    on_globe = placed.system is not None and placed.system.geographic and not placed.system.centre
    possible = (
        [ON_GLOBE] * (not two_ranges) if on_globe else [MATERN, ROTATED] * (placed.width == 2)
    )
    if others or matern not in possible:
        raise ValueError(
            "SPDE takes the kernel pml.Matern(2, ls, nu=1), on two columns of coordinates. For "
            "another, or an estimated `nu`, use approx=pml.Vecchia(). For the globe, pass degrees "
            "and crs=4326. For a field over time, wrap it in pml.SpaceTime."
        )
    data = {}
    if approx.vertices is not None:
        if approx.vertices.shape[1] != placed.width or (placed.system and placed.system.centre):
            raise ValueError(
                "For a mesh of your own, project both it and the sites. Or give the sites in "
                "degrees with crs=4326, one range, and vertices from pml.lonlat_to_km."
            )
        names = None if on_globe else approx._columns
        swap = order(names, columns, "The columns of `vertices`", quiet=True)
        vertices = approx.vertices if swap is None else approx.vertices[:, swap]
        data = {
            "vertices": pt.constant(vertices, dtype="float64"),
            "triangles": pt.constant(approx.triangles, dtype="int64"),
        }
    barrier = None
    if approx._polygons is not None:
        if on_globe:
            raise ValueError(
                f"A barrier needs a flat map, and so a kernel of two columns and sites within "
                f"{FLAT_RADIUS:,.0f} km of their centre. Or project it and the sites yourself."
            )
        check_finite(sites := np.asarray(probe(placed.points)), "coords")
        barrier = placed_barrier(approx._polygons, placed.system, sites)
    form = MeshForm(
        matern, has_nugget, approx.cutoff, bool(data), approx._is_lattice, two_ranges, barrier
    )
    return form, data, [sigma, nugget, *ranges]
