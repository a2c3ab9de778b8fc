"""BFGS over loadings of low rank, whose anchors are positive only by convention.

The bound of an anchor would stop a run short. So here a negative anchor stands for its column of
loadings with every sign turned, and the likelihood is smooth across zero.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import count
from typing import Any

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.search.bfgs import Ascent, Smooth, bfgs
from pymc_laplace.estimating.search.coordinates import Coordinates
from pymc_laplace.estimating.starts.axes import Axes

SAME_AXES = 0.2  # the sine of an angle from a maximum's axes, within which a run would end there
REVISITED = "it was on its way to a maximum that an earlier run had found"


class _Revisited(Exception):
    """It holds the run so far."""


class Turning:
    """`columns` has the coordinate of each free anchor, with those of the rest of its column."""

    def __init__(self, axes: Sequence[Axes], coordinates: Coordinates, free: Array) -> None:
        self.axes, self.coordinates = axes, coordinates
        self.columns = [
            (coordinates.single.searchsorted(anchor), coordinates.single.searchsorted(rest))
            for each in axes
            for anchor, rest in each.columns()
            if free[anchor] and free[rest].all()
        ]

    def _signs(self, w: Array) -> Array:
        signs = np.ones(len(w))
        for anchor, rest in self.columns:
            signs[rest] = signs[anchor] = -1 if w[anchor] < 0 else 1
        return signs

    def _directions(self, w: Array) -> list[Array]:
        z = self.coordinates.to_z(w)
        return [axes.directions(z) for axes in self.axes]

    def bfgs(
        self,
        f: Smooth,
        w: Array,
        capped: Array,
        tolerance: float,
        H: Array | None = None,
        free: Any = slice(None),
        known: Sequence[Ascent] = (),
    ) -> Ascent:
        """As `bfgs`, but it gives up close to one of the `known` maxima, and below it."""
        maxima, calls = (
            [(top.value, self._directions(top.w)) for top in known if not top.failure],
            count(1),
        )

        def turned(w: Array) -> tuple[float, Array]:
            value, gradient = f(w := (signs := self._signs(w)) * w)
            here, n = self._directions(w) if known else [], next(calls)
            if any(value < top and _sine(here, there) < SAME_AXES for top, there in maxima):
                raise _Revisited(Ascent(w, value, gradient, np.eye(len(w)), REVISITED, n))
            return value, signs * gradient

        try:
            top = bfgs(turned, w, capped, tolerance, H, free)
        except _Revisited as stopped:
            return stopped.args[0]
        signs = self._signs(top.w)
        gradient, H = signs[free] * top.gradient, np.outer(signs[free], signs[free]) * top.H
        return replace(top, w=signs * top.w, gradient=gradient, H=H)


def _sine(first: Sequence[Array], second: Sequence[Array]) -> float:
    """The root of the sum of squared sines of the angles between these spaces."""
    return float(
        np.sqrt(sum(np.sum((a - b @ (b.T @ a)) ** 2) for a, b in zip(first, second, strict=True)))
    )
