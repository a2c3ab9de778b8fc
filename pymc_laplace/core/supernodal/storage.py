"""Moves values between the caller's order and the kernels' panels."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_laplace.core.supernodal.jit import FloatArray, IntArray
from pymc_laplace.core.supernodal.layout import Layout


class Storage:
    """A layout, with each variable's `rank` in the elimination and each entry's `place`.

    The kernels check no bounds, so every shape is checked here.
    """

    def __init__(self, layout: Layout, rank: IntArray, place: IntArray) -> None:
        self.layout, self.rank, self.place = layout, rank, place
        self.order = np.argsort(rank)
        width, below = np.diff(layout.first), np.diff(layout.start)
        self._height = int(np.max(width + below, initial=0))
        self._work = int(np.max(width * (width + below) + below * below, initial=0))

    def zeros(self) -> FloatArray:
        """The panels of a zero matrix."""
        return np.zeros(self.layout.column[-1])

    def panels(self, values: ArrayLike) -> FloatArray:
        """The panels of the matrix with these entries."""
        values = np.asarray(values, np.float64)
        if values.shape != self.place.shape:
            raise ValueError(f"Expected {self.place.size} entries, not the shape {values.shape}.")
        panels = self.zeros()
        panels[self.place] = values
        return panels

    def columns(self, b: ArrayLike) -> FloatArray:
        """A vector or a matrix with a row for each variable, as a row-major matrix."""
        b = np.asarray(b, np.float64, order="C")
        if b.ndim not in (1, 2) or len(b) != self.rank.size:
            raise ValueError(f"Expected {self.rank.size} rows, not the shape {b.shape}.")
        return b[:, None] if b.ndim == 1 else b

    def permuted(self, b: ArrayLike) -> FloatArray:
        """A copy of those columns, in the order of elimination."""
        return self.columns(b).take(self.order, axis=0)

    def block_scratch(self) -> FloatArray:
        """Room for any supernode's panel and its block 22."""
        return np.empty(self._work)

    def column_scratch(self, k: int) -> FloatArray:
        """Room for any supernode's rows of `k` columns."""
        return np.empty(self._height * k)
