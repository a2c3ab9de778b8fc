"""The weighted log-density of the rows, as a function of the effects' value g in each cell."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError, refuse_rows
from pymc_laplace.core.families.base import Density, Family
from pymc_laplace.core.layout import Layout
from pymc_laplace.core.types import Array, Data


class Response:
    """Checked responses. A missing one becomes a placeholder of weight zero."""

    def __init__(self, family: Family, data: Data) -> None:
        self.family, rows = family, len(data.y)
        for name, values in (("weights", data.weights), ("n", data.trials)):
            check_length(name, values, rows)
        weights, missing = np.broadcast_to(data.weights, rows), np.isnan(data.y)
        self.trials = np.where(missing & np.isnan(data.trials), 0.0, data.trials)
        refuse_rows(np.isinf(data.y), data.y, "`observed` is infinite", "Mark it missing with NaN.")
        refuse_rows(
            ~np.isfinite(weights) | (weights < 0),
            weights,
            "`weights` must be finite and not negative",
            "A weight of 0 leaves a row out.",
        )
        family.check(data.y, self.trials)
        self.y = np.where(missing, family.placeholder, data.y)
        self.weights = np.where(missing | (self.trials == 0), 0.0, weights)
        self.active = self.weights > 0

    @cached_property
    def _fixed(self) -> Density:
        return self.family.density(self.y, self.trials, np.ones(()))

    def density(self, dispersion: Array) -> Density:
        if self.family.dispersion is None:
            return self._fixed
        check_length(self.family.dispersion, dispersion, len(self.y))
        if not np.all((dispersion > 0) & (dispersion < np.inf)):
            raise NumericalError(f"the family's `{self.family.dispersion}` is not positive")
        return self.family.density(self.y, self.trials, dispersion)


def check_length(name: str, values: Array, rows: int) -> None:
    """Refuse a vector that has neither one value nor one for each row."""
    if np.ndim(values) and len(values) not in (1, rows):
        raise ValueError(
            f"`{name}` has {len(values)} rows, but `observed` has {rows}. "
            "Every per-row input must have the same length."
        )


class Likelihood:
    def __init__(self, response: Response, layout: Layout, eta: Array, dispersion: Array) -> None:
        self.response, self.layout, self.dispersion = response, layout, dispersion
        self.family, self.density = response.family, response.density(dispersion)
        check_length("eta", eta, layout.rows)
        self.eta, self.weights = np.broadcast_to(eta, layout.rows), response.weights
        if not np.isfinite(self.eta).all():
            # Zero exposure with a zero count has probability one.
            certain = (self.eta == -np.inf) & (response.y == 0) & self.family.whole
            self.weights = np.where(certain, 0.0, self.weights)
            if not np.isfinite(self.eta[self.weights > 0]).all():
                raise NumericalError("`eta` is not finite")
        self.active = self.weights > 0
        self._unweighted = bool(np.all(self.weights == 1))
        if not self._unweighted:
            self.eta = np.where(self.active, self.eta, 0.0)
        self.constant = float(self.weights @ self.density.constant)

    def _weigh(self, values: list[Array]) -> list[Array]:
        return values if self._unweighted else [self.weights * v for v in values]

    def predictor(self, g: Array) -> Array:
        return self.eta + self.layout.spread(g)

    def at_predictor(self, f: Array, order: int) -> list[Array]:
        return self._weigh(self.density.derivatives(f, order))

    def rows(self, g: Array, order: int) -> list[Array]:
        """Each row's log-density, less its constant, and its derivatives up to `order`."""
        return self.at_predictor(self.predictor(g), order)

    def cells(self, g: Array, order: int) -> list[Array]:
        return [self.layout.pool(d) for d in self.rows(g, order)]

    def dispersion_rows(self, g: Array, order: int) -> list[Array]:
        return self._weigh(self.density.dispersion_derivatives(self.predictor(g), order))

    def pullback(self, g: Array, rows: list[Array], D_bar: dict[int, Array]) -> tuple[Array, Array]:
        """The row adjoints of eta and the dispersion, for log p(y | g) + sum_k D_bar[k] . D_k.

        D_k is the k-th derivative summed over each cell, and `rows` holds those before summing.
        """
        spread = {k: self.layout.spread(bar) for k, bar in D_bar.items()}
        eta_bar = sum((bar * rows[k + 1] for k, bar in spread.items()), rows[1])
        if self.family.dispersion is None:
            return eta_bar, np.zeros(self.layout.rows)
        slopes = self.dispersion_rows(g, max(D_bar))
        return eta_bar, sum((bar * slopes[k] for k, bar in spread.items()), slopes[0])
