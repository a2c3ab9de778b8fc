"""The log-density of rows with several predictors, by the entries of a `CoupledLayout`.

Its value stands in the first sheet, and its slopes in those of the predictors. The curvatures are
the signed weights. Higher derivatives are only each predictor's own, for judging skewness.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from pymc_laplace.core.coupled.family import Coupled
from pymc_laplace.core.coupled.layout import CoupledLayout
from pymc_laplace.core.coupled.partials import Index, Partials, partials
from pymc_laplace.core.likelihood import Likelihood, Response
from pymc_laplace.core.types import Array, Parameters


class CoupledLikelihood(Likelihood):
    """`eta`, `weights` and `active` are by entry too. `plain` is by row, and has no effects."""

    layout: CoupledLayout
    family: Coupled

    def __init__(self, response: Response, layout: CoupledLayout, params: Parameters) -> None:
        self.plain = plain = Likelihood(response, layout, params)
        self.response, self.layout, self.density = response, layout, plain.density
        self.family, self.constant = plain.family, 0.0  # type: ignore[assignment]
        self.eta, sheets = layout.lifted(plain.eta), len(layout.sheets)
        self.weights, self.active = (np.tile(x, sheets) for x in (plain.weights, plain.active))
        self._unweighted = plain._unweighted
        self._last: tuple[Array, Partials] | None = None

    @cached_property
    def initial(self) -> Array:
        return self.layout.lifted(self.plain.initial)

    def peaks(self) -> Array:
        return self.layout.lifted(self.plain.peaks())

    @cached_property
    def unit(self) -> float:
        return self.layout.unit

    def partials(self, f: Array, order: int) -> Partials:
        """At these values of the entries. A gradient asks for those of the mode several times."""
        if (last := self._last) and last[1].order >= order and np.array_equal(last[0], f):
            return last[1]
        predictors = self.layout.by_predictor(f)
        new = partials(self.family, self.response.y, self.density, predictors, order)
        self._last = (f, new) if f.ndim == 1 else None
        return new

    def _entries(self, partial: Callable[[Index], Array], order: int) -> list[Array]:
        layout, first = self.layout, partial(())
        count, unit = layout.predictors, layout.unit
        out = np.zeros((order + 1, *first.shape[:-1], len(layout.sheets), layout.rows))
        out[0, ..., 0, :] = first
        for k in range(1, order + 1):
            for j in range(count):
                out[k, ..., j, :] = partial((j,) * k) / layout.units[j] ** k
        for sheet, pair in enumerate(layout.pairs if order > 1 else (), count):
            out[2, ..., sheet, :] = mixed = partial(pair) / unit ** np.count_nonzero(pair)
            out[2, ..., pair[0], :] -= mixed
            out[2, ..., pair[1], :] -= mixed
        return self._weigh(list(out.reshape(*out.shape[:-2], -1)))

    def at_predictor(self, f: Array, order: int) -> list[Array]:
        known = self._entries(self.partials(f, min(order, 3)), min(order, 3))
        return known + [np.zeros(f.shape)] * (order - 3)

    def working(self, f: Array) -> tuple[Array, Array]:
        """Only the first predictor moves, since a row at its own best says little of the others."""
        d1, w = super().working(f)
        return np.where(np.arange(len(f)) < self.layout.rows, d1, 0.0), w

    def slopes(self, g: Array, order: int) -> list[list[Array]]:
        at, family = self.partials(self.predictor(g), order + 1), self.family

        def of_parameter(k: int) -> Callable[[Index], Array]:
            if k not in family.slots:
                return lambda index: at.slope(k, index)
            j = family.slots.index(k)
            slope = family.slot_links[j].slope(family.params[k])
            return lambda index: at(tuple(sorted((*index, 1 + j)))) / slope

        return [self._entries(of_parameter(k), order) for k in range(len(family.roles))]

    def tilt(self, g: Array, bar: Array) -> Array:
        """The slope of sum(bar * curvatures) in each predictor."""
        at, layout = self.partials(self.predictor(g), 3), self.layout
        B, count = layout.covariances(bar), layout.predictors
        out = np.zeros((len(layout.sheets), layout.rows))
        for i, j in zip(*np.triu_indices(count), strict=True):
            for k in range(count):
                third = at(tuple(sorted((int(i), int(j), k))))
                out[k] += (1 + (i < j)) * B[i, j] * third / layout.units[k]
        return self._weigh([out.ravel()])[0]

    def through(self, g: Array, D: list[Array], D_bar: dict[int, Array]) -> Array:
        tilt = self.layout.pool(self.tilt(g, self.layout.spread(D_bar[2])))
        return tilt + D_bar.get(1, 0.0) * D[2]

    def _through_rows(self, g: Array, rows: list[Array], bars: dict[int, Array]) -> Array:
        return rows[1] + bars[1] * rows[2] + self.tilt(g, bars[2])
