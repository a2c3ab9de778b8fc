"""The neighbours of a place that lies far from the data.

Its nearest sites crowd together on one side of it, and say little more than one of them does. So
most give way to sites further off, each of which stands for a wider area. In max-min order, a
site's distance from those before it is the width of that area.
"""

from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from pymc_laplace.core.priors.neighbors import earlier_neighbors
from pymc_laplace.core.types import Array

FAR = 2.0  # times the median spacing of the sites
KEPT = 4  # of the nearest, which show the field's level and slope where the data end
THINNING = 3  # from one set of candidates to the next


class Surroundings:
    """The first `observed` points have data and are in max-min order. Any others follow."""

    def __init__(self, points: Array, observed: int) -> None:
        self.points, self.observed = points, observed

    @cached_property
    def _spacing(self) -> Array:
        """The distance of each point from the nearest one before it."""
        nearest = earlier_neighbors(self.points, 1)[1:, 0]
        return np.append(np.inf, np.linalg.norm(self.points[1:] - self.points[nearest], axis=1))

    @cached_property
    def _trees(self) -> list[KDTree]:
        """Of ever fewer of the first points."""
        sizes = self.observed // THINNING ** np.arange(1, 20)
        return [KDTree(self.points[:size]) for size in sizes[sizes > KEPT]]

    def spread(self, places: Array, nearest: Array, others: Array | None = None) -> Array:
        """In place of the nearest points of each place. `others` are more that it may take."""
        count = nearest.shape[1]
        if self.observed <= count:
            return nearest
        gap = np.linalg.norm(places - self.points[nearest[:, 0]], axis=1)
        far = gap > FAR * self._spacing[self.observed // 2]
        if not far.any():
            return nearest
        places, candidates = places[far], [nearest[far]]
        if others is not None:
            candidates.append(others[far])
        for tree in self._trees:
            candidates.append(tree.query(places, list(range(1, min(count, tree.n) + 1)))[1])
        result = nearest.copy()
        result[far] = self._best(places, np.hstack(candidates), count)
        return result

    def _best(self, places: Array, candidates: Array, count: int) -> Array:
        """Among candidates that begin with the nearest, and may repeat or be -1."""
        kept = candidates[:, : min(KEPT, count // 2 + 1)]
        candidates = np.sort(candidates, axis=1)
        distance = np.linalg.norm(places[:, None] - self.points[candidates], axis=2)
        # The area that it stands for, as seen from the place, counts against its distance.
        rank = distance**2 / np.minimum(self._spacing[candidates], distance)
        repeated = np.diff(candidates, axis=1, prepend=-1) == 0
        rank[repeated | (candidates[:, :, None] == kept[:, None]).any(axis=2)] = np.inf
        order = np.argsort(rank, axis=1, kind="stable")[:, : count - kept.shape[1]]
        return np.hstack([kept, np.take_along_axis(candidates, order, axis=1)])
