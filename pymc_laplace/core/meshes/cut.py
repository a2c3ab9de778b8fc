"""A mesh that a barrier has cut, which shows a barrier that is far thinner than its triangles.

Each piece of a triangle outside the barrier is an element, with its own area and its own copies of
the three vertices. Two pieces share the vertices of an edge only if they meet along that edge.
"""

from typing import Protocol

import numpy as np

from pymc_laplace.core.indexing import components
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.types import Array

REMEDY = "Drop such points, or move them off it. shapely.contains_xy finds them."


class Shore(Protocol):
    """The pieces that a barrier leaves of the triangles that it `touches`."""

    touches: Array
    triangle: Array
    area: Array

    def openings(self, edges: Array) -> tuple[Array, Array]:
        """Of each stretch of these edges that lies outside the barrier: its edge and its middle."""

    def pieces_at(self, points: Array) -> tuple[Array, Array]:
        """The pairs of a point and a piece that holds it."""

    def nearest(self, points: Array) -> Array:
        """The piece of each point, or -1 if it lies on the barrier."""


class Barrier(Protocol):
    @property
    def rings(self) -> list[Array]:
        """Its outlines, with each hole turning the other way."""

    def shore(self, corners: Array) -> Shore:
        """Of the triangles with these corners."""


class CutMesh(Mesh):
    """Its first elements are the shore's pieces, and the untouched triangles follow."""

    def __init__(self, whole: Mesh, barrier: Barrier) -> None:
        self.whole, self.barrier = whole, barrier
        self.shore = shore = barrier.shore(whole.vertices[whole.triangles])
        clear = np.flatnonzero(~shore.touches)
        self.parent = parent = np.append(shore.triangle, clear)
        self._element = np.full(len(whole.triangles), -1)  # of each untouched triangle
        self._element[clear] = np.arange(len(shore.triangle), len(parent))
        corners = whole.triangles[parent]
        node = components(corners.size, *self._links(corners))
        self.triangles = node.reshape(corners.shape)
        self.vertices = whole.vertices[corners.ravel()[np.unique(node, return_index=True)[1]]]
        self.sides, self.longest = whole.sides[parent], whole.longest[parent]
        self.signed_area = whole.signed_area[parent]
        self.area = np.append(shore.area, whole.area[clear])
        self.stretch, self.boundary = whole.stretch, whole.boundary

    def _links(self, corners: Array) -> tuple[Array, Array]:
        """The pairs of corners, by their flat positions, that are one vertex."""
        whole, n = self.whole, len(self.whole.vertices)
        tails, heads = whole.triangles.ravel(), np.roll(whole.triangles, -1, axis=1).ravel()
        keys = np.minimum(tails, heads) * n + np.maximum(tails, heads)
        order = np.argsort(keys, kind="stable")
        shared = np.flatnonzero(np.diff(keys[order]) == 0)
        ends = np.column_stack(np.divmod(keys[order[shared]], n))
        beside = np.column_stack([order[shared], order[shared + 1]]) // 3

        touched = self.shore.touches[beside].any(axis=1)
        edge, middles = self.shore.openings(whole.vertices[ends[touched]])
        edge = np.append(np.flatnonzero(touched)[edge], np.flatnonzero(~touched))
        elements = self._element[beside[edge]]
        opening, piece = self.shore.pieces_at(middles)
        for side in (0, 1):
            here = self.parent[piece] == beside[edge[opening], side]
            elements[opening[here], side] = piece[here]
        met = (elements >= 0).all(axis=1)
        elements, ends = elements[met], ends[edge[met]]
        corner = (corners[elements][:, :, None] == ends[:, None, :, None]).argmax(axis=3)
        first, second = (3 * elements[:, :, None] + corner).transpose(1, 0, 2).reshape(2, -1)
        return first, second

    def elements(self, points: Array) -> Array:
        """Of each point, or -1 if it lies on the barrier."""
        triangle = self.whole.locate(points)[0]
        element, ashore = self._element[triangle], self.shore.touches[triangle]
        element[ashore] = self.shore.nearest(points[ashore])
        return element

    def locate(self, points: Array) -> tuple[Array, Array]:
        element = self.elements(points)
        if (landed := element < 0).any():
            x, y = points[landed][0]
            more = f", and so do {landed.sum() - 1:,} more" if landed.sum() > 1 else ""
            raise ValueError(
                f"The point ({x:.8g}, {y:.8g}) lies on the barrier, where the field has no value"
                f"{more}. {REMEDY}"
            )
        return element, self.whole.weights(points, self.parent[element])
