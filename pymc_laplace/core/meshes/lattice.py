"""A mesh made for some sites: equilateral triangles that double in size away from them.

The finest cover the sites' hull or, in a refined mesh, only the surroundings of each site.
Each coarser lattice is part of the finer one, so no angle is below 30 degrees.
"""

import numpy as np
from scipy.spatial import Delaunay, KDTree

from pymc_laplace.core.indexing import distinct_rows
from pymc_laplace.core.limits import limits, require_memory
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.types import Array

HEIGHT = np.sqrt(3) / 2  # of a triangle with sides of one
NODES = 500, 2500  # by default the hull gets one for every two sites, within these
# The width of each lattice around the last, in its own sides. It grows with the root of the
# resolution, since the margin's error would otherwise remain however fine the mesh.
LEAST_BAND, BAND_GROWTH = 1.8, 0.4
MARGIN = 1.0  # beyond the hull, in its diameters
WIDE_MARGIN = 8.0  # that of a refined mesh, which must serve a long range too
WIDEST_BAND = 4.0  # in a refined mesh, which has a band around each cluster of sites
WIDEST = 10_000  # sides from the centre to a site, beyond which rounding upsets the triangulation
NODE_BYTES = 15_000  # to fit a large mesh, most of it for the factor
_HALVES = np.array([[0, 0], [2, 0], [1, 1], [-1, 1]])  # a point, and the middles of its three edges


class _Hull:
    """Cut out by lines in 48 directions, so that it exists for sites on one line too."""

    def __init__(self, points: Array) -> None:
        angles = np.arange(48) * np.pi / 24
        self.normals = np.column_stack([np.cos(angles), np.sin(angles)])
        self.reach = np.array([(points @ normal).max() for normal in self.normals])
        self.diameter = float((self.reach + np.roll(self.reach, 24)).max())
        neighbours = np.roll(self.reach, 1) + np.roll(self.reach, -1)
        sides = (neighbours - 2 * np.cos(angles[1]) * self.reach) / np.sin(angles[1])
        self.area = max(float(sides @ self.reach) / 2, 0.0)

    def distance(self, points: Array) -> Array:
        distance = np.full(len(points), -np.inf)
        for normal, reach in zip(self.normals, self.reach, strict=True):
            np.maximum(distance, points @ normal - reach, out=distance)
        return distance


def _in_plane(lattice: Array) -> Array:
    """A point of the lattice is a row, and a whole number of half sides along it."""
    return lattice * np.array([0.5, HEIGHT])


def _lattice(hull: _Hull, side: float, step: int, distance: float) -> Array:
    """The points of every `step`-th line that lie within this distance of the hull."""
    half_widths = (hull.reach[[0, 12]] + distance) / (side * step) / [0.5, HEIGHT]
    u, v = np.meshgrid(*(np.arange(-n, n + 1) for n in half_widths.astype(int) + 1))
    points = step * np.column_stack([u.ravel(), v.ravel()])[(u + v).ravel() % 2 == 0]
    return points[hull.distance(side * _in_plane(points)) <= distance]


def lattice_mesh(sites: Array, side: float | None) -> Mesh:
    """It does not depend on the order of the sites, and it scales and moves with them."""
    centre = _centre(sites)
    if not (hull := _Hull(sites - centre)).diameter:
        raise ValueError("A mesh needs at least two distinct sites.")
    if side is None:
        area = max(hull.area, hull.diameter**2 / 40)
        side = float(np.sqrt(area / HEIGHT / np.clip(len(sites) / 2, *NODES)))
    box = np.prod(2 * hull.reach[[0, 12]] / side + 4)
    band = band_width(hull.diameter / side)
    nodes = (hull.area / side + 6 * band * hull.diameter) / side / HEIGHT
    require_memory(
        max(NODE_BYTES * nodes, 200 * box),
        f"A mesh of about {nodes:,.0f} nodes",
        f"Use a larger `cutoff` than {side:.3g}, for sites that span {hull.diameter:.3g}",
    )
    step, distance = 1, band * side
    parts = [_lattice(hull, side, step, distance)]
    while distance - side * step < MARGIN * hull.diameter:
        step *= 2
        parts.append(_lattice(hull, side, step, distance := distance + band * side * step))
    points, triangles = _triangulated(parts, step)
    return Mesh(centre + side * points, triangles)


def band_width(diameter: float) -> float:
    """In sides, around sites that span this many."""
    return max(LEAST_BAND, BAND_GROWTH * np.sqrt(diameter))


def _triangulated(lattices: list[Array], step: int) -> tuple[Array, Array]:
    """The vertices and triangles of nested lattices, the coarsest of which has this step."""
    points = _in_plane(np.unique(np.vstack(lattices), axis=0))
    triangles = Delaunay(points).simplices.astype(np.int64)
    # The convex hull closes the notches of the outermost lattice with slivers.
    sides = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
    return points, triangles[sides.max(axis=1) < 1.01 * step]


def _lattices_around(sites: Array, most: float) -> list[Array] | None:
    """From the coarsest to that with sides of one, or None if they have over `most` points.

    The sites are centred. Each lattice covers those parts of the last that are near a site.
    """
    tree = KDTree(_thinned(sites))
    diameter = float(np.linalg.norm(np.ptp(sites, axis=0)))
    band = min(band_width(diameter), WIDEST_BAND)
    step = 2 ** max(int(np.ceil(np.log2(WIDE_MARGIN * diameter / (2 * band)))), 0)
    radius = int((diameter / step + 2 * band) / HEIGHT) + 2
    u, v = np.mgrid[-2 * radius : 2 * radius + 1, -radius : radius + 1].reshape(2, -1)
    candidates, lattices = step * np.column_stack([u, v])[(u + v) % 2 == 0], []
    while True:
        reach = band * (2 * step - 1) + 1  # the bands of the finer ones, and the thinning
        distance = tree.query(_in_plane(candidates), distance_upper_bound=reach)[0]
        lattices.append(candidates[distance < reach])
        if sum(map(len, lattices)) > 4 / 3 * most:  # a quarter of each is in the one before
            return None
        if step == 1:
            return lattices
        step //= 2
        candidates = (lattices[-1][:, None] + step * _HALVES).reshape(-1, 2)


def _thinned(sites: Array) -> Array:
    """The centre of each unit square that holds a site."""
    return distinct_rows(np.round(sites))[1]


def _centre(sites: Array) -> Array:
    return (sites.min(axis=0) + sites.max(axis=0)) / 2


def nodes_around(sites: Array, sides: Array, most: float) -> float:
    """Of `mesh_around`, or infinity if that is over `most`, or too fine for the machine."""
    scaled = (sites - _centre(sites)) / sides
    if np.abs(scaled).max() > WIDEST:
        return np.inf
    lattices = _lattices_around(scaled, min(1e9 * limits.memory / NODE_BYTES, most))
    return np.inf if lattices is None else 3 / 4 * sum(map(len, lattices))


def mesh_around(sites: Array, sides: Array) -> Mesh:
    """Fine near the sites alone, where its triangles measure `sides` along the two axes."""
    centre = _centre(sites)
    lattices = _lattices_around((sites - centre) / sides, np.inf)
    assert lattices is not None
    points, triangles = _triangulated(lattices, 2 ** (len(lattices) - 1))
    return Mesh(centre + sides * points, triangles, sides / sides.min())
