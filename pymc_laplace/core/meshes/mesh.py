"""A mesh: its checks, its finite elements, and the triangle of any point."""

from functools import cached_property
from typing import Any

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

    even = 1.01  # the most by which the finest triangles of a mesh that we make differ in size
    barrier: Any = None
    triangles: Array

    def __init__(self, vertices: Array, triangles: Array, stretch: Array | None = None) -> None:
        self.stretch = np.ones(vertices.shape[1]) if stretch is None else stretch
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
        self.signed_area = self._signed_areas()
        self.area = np.abs(self.signed_area)
        self.longest = np.linalg.norm(self.sides / self.stretch, axis=2).max(axis=1)
        flat = ~(self.area > 1e-10 * self.longest**2)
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

    def _signed_areas(self) -> Array:
        return _cross(self.sides[:, 0], self.sides[:, 1]) / 2

    @cached_property
    def mass(self) -> Array:
        """The lumped mass matrix: a third of the area around each vertex."""
        return np.bincount(self.triangles.ravel(), np.repeat(self.area / 3, 3))

    @cached_property
    def stiffness(self) -> list[sparse.csr_array]:
        """The integrals of products of the basis functions' slopes: xx, yy, and xy + yx."""
        x, y = self.sides[:, :, 1], -self.sides[:, :, 0]
        xx, yy, xy = (a[:, :, None] * b[:, None] for a, b in ((x, x), (y, y), (x, y)))
        return [self._assembled(products) for products in (xx, yy, xy + xy.swapaxes(1, 2))]

    def _assembled(self, products: Array) -> sparse.csr_array:
        """From those of each triangle's sides. A slope is a side, turned, over twice the area."""
        i, j = np.repeat(self.triangles, 3, axis=1).ravel(), np.tile(self.triangles, 3).ravel()
        scale = self.area / (2 * self.signed_area) ** 2
        return sparse.csr_array(((products * scale[:, None, None]).ravel(), (i, j)))

    @cached_property
    def _centres(self) -> KDTree:
        return KDTree(self.vertices[self.triangles].mean(axis=1) / self.stretch)

    def _barycentric(self, points: Array, triangle: Array) -> Array:
        """Of each point in each triangle of its row."""
        offset = points[:, None, None] - self._starts[triangle]
        return _cross(self.sides[triangle], offset) / (2 * self.signed_area[triangle, None])

    def weights(self, points: Array, triangle: Array) -> Array:
        """Of the corners of each point's triangle."""
        return self._barycentric(points, triangle[:, None])[:, 0]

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
                    point = ", ".join(f"{x:.8g}" for x in points[batch[~inside][0]])
                    raise ValueError(
                        f"The point ({point}) lies outside the mesh. Check its unit and "
                        "the order of its columns, or fit with a mesh that covers it, as "
                        "pml.SPDE().covering(points) makes."
                    )
            count = min(8 * count, total)
        return triangle, weights

    def margins(self, points: Array, scales: Array, axes: Array | None = None) -> Array:
        """The distance of each point from the boundary, with each axis divided by its scale.

        The columns of `axes` are those axes, if they are not the coordinates.
        """
        metric = (np.eye(2) if axes is None else axes) / scales
        start, along = self.boundary[:, 0] @ metric, np.diff(self.boundary, axis=1)[:, 0] @ metric
        margins = []
        for batch in np.array_split(points @ metric, len(points) * len(start) // CANDIDATES + 1):
            offset = batch[:, None] - start
            t = ((offset * along).sum(axis=2) / (along**2).sum(axis=1)).clip(0, 1)
            margins.append(np.linalg.norm(offset - t[:, :, None] * along, axis=2).min(axis=1))
        return np.concatenate(margins)
