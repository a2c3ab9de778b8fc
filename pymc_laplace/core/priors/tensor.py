"""Tensor products of cubic splines, as in mgcv's te() (Wood 2006). One alone may be cyclic.

Each margin's coefficients are its values at its knots, and S is the integral of its squared second
derivative. Two margins have the precision S_1 x I / sigma_1^2 + I x S_2 / sigma_2^2, which is
diagonal in the products of their eigenvectors.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np

from pymc_laplace.core.designs import row_products
from pymc_laplace.core.indexing import distinct
from pymc_laplace.core.priors.basis import Basis
from pymc_laplace.core.types import Array, Arrays

DIGITS = 9  # of the period, to which two phases are the same
TINY = 1e-200  # beside a squared sigma, so that zero can be divided by


class Margin:
    """Up to k knots at quantiles of the distinct values. With a period, the last is the first."""

    def __init__(self, x: Array, k: int, period: float | None) -> None:
        from scipy.interpolate import CubicSpline

        self.start, self.cyclic = x.min(), period is not None
        self.length = period or np.ptp(x) or 1.0
        values = np.unique(self.rounded(x))
        if len(values) < 3:
            which = "within its period" if self.cyclic else "of each covariate"
            raise ValueError(f"A smooth needs 3 distinct values {which}, not {len(values)}.")
        values = np.append(values, 1.0) if self.cyclic else values
        knots = np.quantile(values, np.linspace(0, 1, k := min(k, len(values))))
        units = np.eye(k - self.cyclic)[np.arange(k) % (k - self.cyclic)]
        ends = "periodic" if self.cyclic else "natural"
        # The second derivative is linear between knots, so Simpson's rule integrates its square.
        bends, h = CubicSpline(knots, units, bc_type=ends)(knots, 2), np.diff(knots)[:, None]
        root = np.tile(h / 6, (3, 1)) ** 0.5 * np.vstack(
            [bends[1:], bends[1:] + bends[:-1], bends[:-1]]
        )
        _, sizes, vectors = np.linalg.svd(root, full_matrices=False)
        self.penalties = sizes**2
        self.penalties[-1 if self.cyclic else -2 :] = 0
        self.spline = CubicSpline(knots, units @ vectors.T, bc_type=ends)

    def scaled(self, x: Array) -> Array:
        return (x - self.start) / self.length

    def rounded(self, x: Array) -> Array:
        """The same, or with a period the phase."""
        return self.scaled(x).round(DIGITS) % 1 if self.cyclic else self.scaled(x)

    def __call__(self, x: Array) -> Array:
        """Beyond the data it repeats, or else goes on in a straight line."""
        u = self.scaled(x)
        if self.cyclic:
            return self.spline(u % 1)
        inside = u.clip(0, 1)
        return self.spline(inside) + (u - inside)[:, None] * self.spline(inside, 1)


class Tensor(Basis):
    """Each margin has a sigma: that of the functions which bend along it alone."""

    def __init__(self, x: Array, k: Sequence[int], periods: Sequence[float | None]) -> None:
        self.margins = [Margin(*margin) for margin in zip(x.T, k, periods, strict=True)]
        grids = np.meshgrid(*(margin.penalties for margin in self.margins), indexing="ij")
        penalties = np.column_stack([grid.ravel() for grid in grids])
        self.penalised = penalties.any(axis=1)
        phases = (margin.rounded(column) for margin, column in zip(self.margins, x.T, strict=True))
        super().__init__(x, distinct(phases, len(x))[1])
        self.penalties = penalties[self.penalised]
        alone = np.count_nonzero(self.penalties, axis=1) == 1
        for penalty in self.penalties.T:
            along = alone & (penalty > 0)
            penalty *= np.sum(self.mean_squares[along] / penalty[along])

    def trends(self, places: Array) -> Array:
        """The straight line along each margin that is not cyclic, and their products."""
        pairs = zip(self.margins, places.T, strict=False)
        lines = (np.vander(m.scaled(x) - 0.5, 2 - m.cyclic, increasing=True) for m, x in pairs)
        return reduce(row_products, lines)[:, 1:]

    def curves(self, x: Array) -> Array:
        margins = (margin(column) for margin, column in zip(self.margins, x.T, strict=True))
        return reduce(row_products, margins)[:, self.penalised]

    def scales(self, params: Arrays) -> Array:
        pairs = zip(self.penalties.T, params, strict=True)
        return sum(penalty / (sigma**2 + TINY) for penalty, sigma in pairs) ** -0.5

    def slopes(self, params: Arrays) -> Array:
        sigma = np.array(params)
        size = np.sqrt(sigma**2 + TINY)
        ratio = np.where(self.penalties > 0, self.scales(params)[:, None] / size, 0)
        return self.penalties * ratio**3 * sigma / size
