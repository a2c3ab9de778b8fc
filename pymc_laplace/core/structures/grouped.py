"""Coefficients for each group: row i gets design[i] @ chol @ x[group], with standard normal x."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.indexing import distinct
from pymc_laplace.core.structures.base import (
    Effect,
    Extension,
    Precision,
    SparseStructure,
    Structure,
    check_finite,
)
from pymc_laplace.core.types import Array, Arrays, Role


@dataclass(frozen=True)
class Grouped(Effect):
    """An intercept has a design of ones, and its sigma as a 1 by 1 `chol`."""

    intercept: bool
    data_names = ("labels", "design")
    row_data = 2

    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role("sigma" if self.intercept else "chol", "chol"),)

    def build(self, data: Arrays, active: Array) -> Structure:
        return Groups(*data)


class Groups(SparseStructure):
    def __init__(self, labels: Array, design: Array) -> None:
        check_finite(design, "design")
        self.levels, group = np.unique(labels, return_inverse=True)
        self.unit, first = distinct([group, *design.T], len(group))
        self.block, self.design, self.k = group[first], design[first], design.shape[1]
        self.size = len(self.levels) * self.k
        self.index = self._index(self.block)

    def _index(self, group: Array) -> Array:
        return group[:, None] * self.k + np.arange(self.k)

    def at(self, params: Arrays) -> Precision:
        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            return (self.design.T @ loading_bar,)

        return Precision(self.design @ params[0], np.ones(self.size), 0.0, pullback)

    def extend(self, params: Arrays, new: Arrays, nugget: bool) -> Extension:
        labels, design = new
        group = np.minimum(np.searchsorted(self.levels, labels), len(self.levels) - 1)
        seen = (self.levels[group] == labels)[:, None]
        loading = design @ params[0]
        return Extension(self._index(group), loading * seen, (loading**2 * ~seen).sum(axis=1))

    def with_rows(self, new: Arrays) -> Groups:
        old = self.levels[self.block[self.unit]], self.design[self.unit]
        return Groups(*map(np.concatenate, zip(old, new, strict=True)))

    @property
    def reported(self) -> Arrays:
        return np.repeat(self.levels, self.k), np.tile(np.eye(self.k), (len(self.levels), 1))
