"""A mesh made for some sites: equilateral triangles over their hull, which double outwards.

Each coarser lattice is part of the finer one, so no angle is below 30 degrees.
"""

import numpy as np

from pymc_laplace.core.limits import require_memory
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.types import Array

HEIGHT = np.sqrt(3) / 2  # of a triangle with sides of one
NODES = 500, 2500  # by default the hull gets one for every two sites, within these
# The width of each lattice around the last, in its own sides. It grows with the root of the
# resolution, since the margin's error would otherwise remain however fine the mesh.
LEAST_BAND, BAND_GROWTH = 1.8, 0.4
MARGIN = 1.0  # beyond the hull, in its diameters
NODE_BYTES = 15_000  # to fit a large mesh, most of it for the factor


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
        found = np.full(len(points), -np.inf)
        for normal, reach in zip(self.normals, self.reach, strict=True):
            np.maximum(found, points @ normal - reach, out=found)
        return found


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
    from scipy.spatial import Delaunay

    centre = (sites.min(axis=0) + sites.max(axis=0)) / 2
    if not (hull := _Hull(sites - centre)).diameter:
        raise ValueError("A mesh needs at least two distinct sites.")
    if side is None:
        area = max(hull.area, hull.diameter**2 / 40)
        side = float(np.sqrt(area / HEIGHT / np.clip(len(sites) / 2, *NODES)))
    box = np.prod(2 * hull.reach[[0, 12]] / side + 4)
    band = max(LEAST_BAND, BAND_GROWTH * np.sqrt(hull.diameter / side))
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
    points = _in_plane(np.unique(np.vstack(parts), axis=0))
    triangles = Delaunay(points).simplices.astype(np.int64)
    # The convex hull closes the notches of the outermost lattice with slivers.
    sides = np.linalg.norm(points[triangles] - points[np.roll(triangles, 1, axis=1)], axis=2)
    return Mesh(centre + side * points, triangles[sides.max(axis=1) < 1.01 * step])
