"""A mesh on the globe, whose points are Earth-centred positions in km.

One that is made for some sites starts from an icosahedron, and halves its triangles near them.
"""

from functools import cached_property
from itertools import product

import numpy as np
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree

from pymc_laplace.core.limits import limits
from pymc_laplace.core.meshes.lattice import (
    HEIGHT,
    NODE_BYTES,
    NODES,
    WIDEST_BAND,
    band_width,
)
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.types import Array

# WGS 84: the equatorial radius in kilometres, and the squared eccentricity
RADIUS, ECCENTRICITY2 = 6378.137, 6.69437999014e-3
SEMI_AXES = RADIUS * np.sqrt([1, 1, 1 - ECCENTRICITY2])
EARTH = 6371.0  # its mean radius
EDGE = 1.2 * EARTH  # over n, the mean edge once each of the icosahedron's is cut into n parts
LEAST_PARTS = 4  # the coarsest triangles cut it into between this many and twice as many
FINEST = 0.1  # km, below which rounding hides the curvature by which the triangles are found


class SphereMesh(Mesh):
    """Flat triangles, onto which a point is projected from the centre."""

    even = 1.4  # triangles near the icosahedron's corners are a fifth smaller than the others

    def _signed_areas(self) -> Array:
        normal = np.cross(self.sides[:, 0], self.sides[:, 1])
        return np.copysign(np.linalg.norm(normal, axis=1), _dot(normal, self._starts[:, 0])) / 2

    @cached_property
    def stiffness(self) -> list[sparse.csr_array]:
        """One matrix, of the products of the gradients."""
        return [self._assembled(np.einsum("tik,tjk->tij", self.sides, self.sides))]

    def _barycentric(self, points: Array, triangle: Array) -> Array:
        points = points[:, None, None]
        volumes = _dot(np.cross(self.sides[triangle], points - self._starts[triangle]), points)
        # The line through the centre also meets a triangle on the far side.
        facing = _dot(self._starts[triangle], points).sum(axis=2, keepdims=True) > 0
        total = np.where(facing, volumes.sum(axis=2, keepdims=True), 1.0)
        return np.where(facing, volumes / total, -1.0)


def _dot(a: Array, b: Array) -> Array:
    return np.einsum("...k,...k->...", a, b)


def delaunay_on_sphere(vertices: Array) -> Array:
    """The faces of the convex hull, less any that close it under a part of the globe."""
    hull = ConvexHull(vertices / SEMI_AXES)
    return hull.simplices[hull.equations[:, 3] < -1e-9].astype(np.int64)


def _unit(points: Array) -> Array:
    return points / np.linalg.norm(points, axis=-1, keepdims=True)


def _icosahedron(parts: int) -> tuple[Array, Array]:
    """Points on its flat faces, with each edge cut into parts, and their triangles."""
    golden = (1 + np.sqrt(5)) / 2
    signs = product((-1, 1), (-golden, golden), range(3))
    corners = np.array([np.roll([0, a, b], k) for a, b, k in signs])
    steps = [(i, j, parts - i - j) for i in range(parts + 1) for j in range(parts + 1 - i)]
    counts = np.array(steps) @ np.eye(12, dtype=int)[ConvexHull(corners).simplices]
    points = np.unique(counts.reshape(-1, 12), axis=0) @ corners
    return points, ConvexHull(_unit(points)).simplices.astype(np.int64)


def _halved(points: Array, triangles: Array) -> tuple[Array, Array]:
    """With the middles of these triangles' edges, and four triangles for each."""
    n, heads = len(points), np.roll(triangles, -1, axis=1)
    keys = np.minimum(triangles, heads) * n + np.maximum(triangles, heads)
    edges, edge = np.unique(keys.ravel(), return_inverse=True)
    middles = n + edge.reshape(-1, 3)
    outer = np.stack([triangles, middles, np.roll(middles, 1, axis=1)], axis=2).reshape(-1, 3)
    added = (points[edges // n] + points[edges % n]) / 2
    return np.vstack([points, added]), np.vstack([outer, middles])


def _vertices_around(sites: Array, side: float, most: float) -> Array | None:
    """On the unit sphere, or None if they are over `most`. Half the side halves each edge."""
    halvings = max(int(np.floor(np.log2(EDGE / side / LEAST_PARTS))), 0)
    parts = max(int(np.ceil(EDGE / side / 2**halvings)), 2)
    points, triangles = _icosahedron(parts)
    tree, finest = KDTree(_unit(sites / SEMI_AXES)), EDGE / EARTH / parts / 2**halvings
    band = min(band_width(float(np.linalg.norm(np.ptp(sites, axis=0))) / side), WIDEST_BAND)
    for step in 2 ** np.arange(halvings)[::-1]:
        reach = finest * (band * (2 * step - 1) + step)  # the finer bands, and a triangle's own
        centres = _unit(points[triangles].mean(axis=1))
        near = tree.query(centres, distance_upper_bound=reach)[0] < reach
        points, triangles = _halved(points, triangles[near])
        if len(points) > most:
            return None
    return _unit(points)


def nodes_on_sphere(sites: Array, side: float, most: float) -> float:
    """Of `sphere_mesh`, or infinity if that is over `most`, or too fine for the machine."""
    most = min(1e9 * limits.memory / NODE_BYTES, most)
    vertices = None if side < FINEST else _vertices_around(sites, side, most)
    return np.inf if vertices is None else len(vertices)


def sphere_mesh(sites: Array, side: float | None) -> SphereMesh:
    """All of the globe, with edges of about this length near the sites."""
    if not np.ptp(sites, axis=0).any():
        raise ValueError("A mesh needs at least two distinct sites.")
    if side is None:
        directions = _unit(sites / SEMI_AXES)
        centre = (directions.min(axis=0) + directions.max(axis=0)) / 2
        lowest = (directions @ centre).min() / (np.linalg.norm(centre) or 1.0)
        cap = 2 * np.pi * EARTH**2 * (1 - lowest if centre.any() else 2)
        side = max(float(np.sqrt(cap / HEIGHT / np.clip(len(sites) / 2, *NODES))), FINEST)
    if side < FINEST:
        raise ValueError(f"On the globe `cutoff` is in km, and must be at least {FINEST}.")
    if (vertices := _vertices_around(sites, side, 1e9 * limits.memory / NODE_BYTES)) is None:
        raise ValueError(
            f"A mesh on the globe with edges of {side:.3g} km does not fit in memory. Use a larger "
            f"`cutoff`, or raise pml.limits.memory (now {limits.memory:.3g} GB)."
        )
    return SphereMesh(vertices := SEMI_AXES * vertices, delaunay_on_sphere(vertices))
