"""The cells of a model whose rows have several predictors.

A symmetric block of curvatures is a signed weight on each predictor, and on each sum of two:

    W = (W11 - W12) e1 e1' + (W22 - W12) e2 e2' + W12 (e1 + e2)(e1 + e2)'.

So a row has an *entry* for each of those, and the solvers see a diagonal W as ever. The entries of
all rows are laid out in *sheets*: one for each predictor, and then one for each pair.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from itertools import combinations

import numpy as np

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.indexing import distinct
from pymc_laplace.core.types import Array


class CoupledLayout(CellLayout):
    """Each design holds the rows of one predictor after those of another, with the same `index`.

    The later predictors are multiplied by `unit`, that of the first, so that sums keep the digits
    of both.
    """

    def __init__(
        self, structures: tuple[Structure, ...], rows: int, unit: float, X: Array | None = None
    ) -> None:
        X = np.zeros((rows, 0)) if X is None else X
        self.structures, self.rows, self.unit = structures, rows, unit
        self.priors = tuple(s.prior for s in structures)
        self.predictors = count = len(structures[0].design.index) // rows
        self.pairs = list(combinations(range(count), 2))
        own = np.eye(count)
        self.sheets = np.vstack([own, *(own[i] + own[j] for i, j in self.pairs)])
        self.units = np.append(1.0, np.full(count - 1, unit))

        units = (unit for s in structures for unit in s.design.unit.reshape(count, rows))
        cell, first = distinct([*units, *X.T], rows)
        self.cell = (cell + len(first) * np.arange(len(self.sheets))[:, None]).ravel()
        self.cells, self.X = len(first) * len(self.sheets), self.lifted(X[first].T).T
        self.designs = tuple(self._by_sheet(s.design, first) for s in structures)

    def _by_sheet(self, design: Design, first: Array) -> Design:
        weights = design.weights.reshape(self.predictors, self.rows, -1)[:, first]
        summed = np.tensordot(self.sheets * self.units, weights, 1)
        taken = design.take(np.tile(first, len(self.sheets)))
        return replace(taken, weight=summed.reshape(taken.index.shape))

    def changed(self, structures: tuple[Structure, ...], X: Array | None = None) -> CoupledLayout:
        return CoupledLayout(structures, self.rows, self.unit, X)

    def _split(self, values: Array) -> Array:
        """With the sheets along a new first axis."""
        return np.moveaxis(values.reshape(*values.shape[:-1], len(self.sheets), -1), -2, 0)

    def _mixed(self, matrix: Array, values: Array) -> Array:
        *batch, length = values.shape
        rows = length // matrix.shape[1]
        mixed = matrix @ values.reshape(*batch, matrix.shape[1], rows)
        return mixed.reshape(*batch, len(matrix) * rows)

    def lifted(self, change: Array) -> Array:
        return self._mixed(self.sheets[:, :1], change)

    def entries(self, values: Array) -> Array:
        return self._mixed(self.sheets * self.units, np.concatenate(list(values), axis=-1))

    def tiled(self, values: Array) -> Array:
        return np.tile(values, len(self.sheets)) if values.shape[-1] > 1 else values

    def folded(self, eta_bar: Array, family_bar: tuple[Array, ...]) -> tuple[Array, ...]:
        totals = (self._split(bar).sum(axis=0) for bar in family_bar)
        return self._mixed(self.sheets.T[:1], eta_bar), *totals

    def uncoupled(self, W: Array, transpose: bool = False) -> Array:
        matrix = np.pad(self.sheets.T, [(0, len(self.pairs)), (0, 0)])
        return self._mixed(matrix.T if transpose else matrix, W)

    def by_predictor(self, entries: Array) -> Array:
        values = self._split(entries)[: self.predictors]
        return (values.T / self.units).T

    def covariances(self, variances: Array) -> Array:
        sheets, count = self._split(variances), self.predictors
        matrix = np.empty((count, count, *sheets.shape[1:]))
        matrix[np.diag_indices(count)] = sheets[:count]
        for (i, j), of_sum in zip(self.pairs, sheets[count:], strict=True):
            matrix[i, j] = matrix[j, i] = (of_sum - sheets[i] - sheets[j]) / 2
        return (matrix.T / np.outer(self.units, self.units)).T

    def _used(self, design: Design) -> Array:
        return np.tile(self._split(super()._used(design)).any(axis=0), len(self.sheets))

    @cached_property
    def _places(self) -> Array | None:
        """Here a group holds the variables of all the effects that its rows tie together."""
        if self.X.shape[1] or not all(prior.group_size for prior in self.priors):
            return None
        blocks = [int(prior.block.max()) + 1 for prior in self.priors]
        sizes = [prior.variables // count for prior, count in zip(self.priors, blocks, strict=True)]
        group = np.repeat(self._linked[1], np.repeat(sizes, blocks))
        order = np.argsort(group, kind="stable")
        return (np.arange(len(group)) - np.searchsorted(group[order], group[order]))[
            np.argsort(order)
        ]

    @cached_property
    def group_size(self) -> int | None:
        return None if self._places is None else int(self._places.max()) + 1

    def places_in_groups(self, variables: int) -> Array:
        assert self._places is not None and len(self._places) == variables
        return self._places
