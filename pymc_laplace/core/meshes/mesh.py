"""A mesh: its checks, its finite elements, and the triangle of any point."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from pymc_laplace.core.errors import check_finite, refuse_rows
from pymc_laplace.core.types import Array

ON_EDGE = 1e-9  # how far outside a triangle a point counts as in it, in barycentric coordinates
CANDIDATES = 2_000_000  # pairs of a point and a triangle that are tried at once


def _cross(a: Array, b: Array) -> Array:
    return a[..., 0] * b[..., 1] - a[..., 1] * b[..., 0]


class Mesh:
    """Vertices that belong to no triangle are dropped.

    Its triangles have their usual shape once each axis is divided by `stretch`.
    """

    def __init__(self, vertices: Array, triangles: Array, stretch: Array | None = None) -> None:
        self.stretch = np.ones(2) if stretch is None else stretch
        check_finite(vertices, "vertices")
        refuse_rows(
            (triangles < 0) | (triangles >= len(vertices)),
            triangles,
            f"`triangles` points outside `vertices`, which has {len(vertices)} rows",
            "Indices count from 0, so subtract 1 from those of R.",
        )
        used, renumbered = np.unique(triangles, return_inverse=True)
        self.vertices, self.triangles = vertices[used], renumbered.reshape(triangles.shape)
        corners = self.vertices[self.triangles]
        self._starts = corners[:, [1, 2, 0]]
        self.sides = corners[:, [2, 0, 1]] - self._starts  # each faces its corner
        self.signed_area = _cross(self.sides[:, 0], self.sides[:, 1]) / 2
        self.longest = np.linalg.norm(self.sides / self.stretch, axis=2).max(axis=1)
        flat = ~(np.abs(self.signed_area) > 1e-10 * self.longest**2)
        refuse_rows(flat, triangles, "`triangles` holds some without area", "Drop those rows.")
        # Once all turn the same way, two triangles pass their common edge in opposite directions.
        tail = np.where(self.signed_area[:, None] > 0, self.triangles, self.triangles[:, ::-1])
        head, n = np.roll(tail, -1, axis=1), len(used)
        _, edge, count = np.unique(tail * n + head, return_inverse=True, return_counts=True)
        refuse_rows(
            (count > 1)[edge].reshape(-1, 3),
            triangles,
            "`triangles` holds some that overlap",
            "Check that its indices count from 0, and that `vertices` is in their order.",
        )
        outer = ~np.isin(head * n + tail, tail * n + head)
        self.boundary = self.vertices[np.column_stack([tail[outer], head[outer]])]

    @cached_property
    def mass(self) -> Array:
        """The lumped mass matrix: a third of the area around each vertex."""
        return np.bincount(self.triangles.ravel(), np.repeat(np.abs(self.signed_area) / 3, 3))

    @cached_property
    def stiffness(self) -> list[sparse.csr_array]:
        """For each axis, the integrals of products of the basis functions' slopes along it."""
        i, j = np.repeat(self.triangles, 3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()
        scale = 4 * np.abs(self.signed_area)[:, None, None]
        return [
            sparse.csr_array(((across[:, :, None] * across[:, None] / scale).ravel(), (i, j)))
            for across in (self.sides[:, :, 1], self.sides[:, :, 0])
        ]

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.vertices[self.triangles].mean(axis=1) / self.stretch)

    def _barycentric(self, points: Array, triangle: Array) -> Array:
        """Of each point in each triangle of its row."""
        offset = points[:, None, None] - self._starts[triangle]
        return _cross(self.sides[triangle], offset) / (2 * self.signed_area[triangle, None])

    def locate(self, points: Array) -> tuple[Array, Array]:
        """The triangle of each point, and the weights of its corners."""
        triangle, weights = np.full(len(points), -1), np.zeros((len(points), 3))
        count, total = 1, len(self.triangles)
        while len(left := np.flatnonzero(triangle < 0)):
            for first in range(0, len(left), step := max(CANDIDATES // 4 // count, 1)):
                batch = left[first : first + step]
                near = self._centres.query(points[batch] / self.stretch, count)[1]
                near = near.reshape(len(batch), -1)
                candidates = self._barycentric(points[batch], near)
                best = np.arange(len(batch)), candidates.min(axis=2).argmax(axis=1)
                inside = candidates[best].min(axis=1) >= -ON_EDGE
                triangle[batch], weights[batch] = np.where(inside, near[best], -1), candidates[best]
                if count == total and not inside.all():
                    x, y = points[batch[~inside][0]]
                    raise ValueError(
                        f"The point ({x:.8g}, {y:.8g}) lies outside the mesh. Check its unit and "
                        "the order of its columns, or fit with a mesh that covers it, as "
                        "pml.SPDE().covering(points) makes."
                    )
            count = min(8 * count, total)
        return triangle, weights

    def margins(self, points: Array, scales: Array) -> Array:
        """The distance of each point from the boundary, with each axis divided by its scale."""
        start, along = self.boundary[:, 0] / scales, np.diff(self.boundary, axis=1)[:, 0] / scales
        margins = []
        for batch in np.array_split(points / scales, len(points) * len(start) // CANDIDATES + 1):
            offset = batch[:, None] - start
            t = ((offset * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
            margins.append(np.linalg.norm(offset - t[:, :, None] * along, axis=2).min(axis=1))
        return np.concatenate(margins)
