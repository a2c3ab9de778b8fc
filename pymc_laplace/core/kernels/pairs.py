"""The pairs of points at which a kernel is evaluated."""

from abc import ABC, abstractmethod

import numpy as np

from pymc_laplace.core.linalg import pack, packed_position
from pymc_laplace.core.types import Array

Axes = tuple[int, ...]


class Pairs(ABC):
    """Pairs of points. Distances come from differences, so large coordinates lose no digits."""

    points: Array
    shape: tuple[int, ...]

    def __init__(self) -> None:
        self._distances: dict[Axes, Array] = {}

    @abstractmethod
    def lag(self, column: int) -> Array:
        """The difference in one coordinate, as a new array."""

    @abstractmethod
    def identical(self) -> Array:
        """The flat positions of the pairs of a point with itself."""

    def distance(self, columns: Axes) -> Array:
        if columns not in self._distances:
            total = self.lag(columns[0])
            total *= total
            for column in columns[1:]:
                lag = self.lag(column)
                total += np.square(lag, out=lag)
            self._distances[columns] = np.sqrt(total, out=total)
        return self._distances[columns]


class Triangle(Pairs):
    """All pairs of the points, as a packed lower triangle."""

    def __init__(self, points: Array) -> None:
        super().__init__()
        self.points, self.shape = points, (len(points) * (len(points) + 1) // 2,)

    def lag(self, column: int) -> Array:
        x = self.points[:, column]
        return pack(np.subtract.outer(x, x).T)

    def identical(self) -> Array:
        i = np.arange(len(self.points))
        return packed_position(i, i, len(i))


class Cross(Pairs):
    """Each of the points with each of the others, as a matrix."""

    def __init__(self, points: Array, others: Array) -> None:
        super().__init__()
        self.points, self.others, self.shape = points, others, (len(points), len(others))

    def lag(self, column: int) -> Array:
        return np.subtract.outer(self.points[:, column], self.others[:, column])

    def identical(self) -> Array:
        return np.zeros(0, int)


class Listed(Pairs):
    """The pairs (points[first], points[second])."""

    def __init__(self, points: Array, first: Array, second: Array) -> None:
        super().__init__()
        self.points, self.first, self.second, self.shape = points, first, second, first.shape

    def lag(self, column: int) -> Array:
        x = self.points[:, column]
        return x[self.first] - x[self.second]

    def identical(self) -> Array:
        return np.flatnonzero(self.first == self.second)


class Diagonal(Listed):
    """Each point with itself."""

    def __init__(self, points: Array) -> None:
        super().__init__(points, np.arange(len(points)), np.arange(len(points)))
