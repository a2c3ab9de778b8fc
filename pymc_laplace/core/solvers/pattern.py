"""The pattern of the sparse solver's precision."""

from __future__ import annotations

from collections.abc import Iterable
from functools import cached_property

import numpy as np

from pymc_laplace.core import linalg
from pymc_laplace.core.factors.base import analyse
from pymc_laplace.core.factors.constrained import ConstrainedPattern, SumToZero
from pymc_laplace.core.indexing import sorted_unique
from pymc_laplace.core.limits import require_memory
from pymc_laplace.core.types import Array


def entry_keys(i: Array, j: Array, sparse: int) -> Array:
    return np.maximum(i, j).astype(np.int64) * sparse + np.minimum(i, j)


class Pattern:
    """Symmetric matrices over `sparse` variables, and then `dense` ones that are tied to all.

    Their values are stored as [entries among the sparse variables, border, packed corner].
    """

    def __init__(
        self,
        sparse: int,
        dense: int,
        keys: Array,
        constraints: list[SumToZero],
        reorder: bool,
        coordinates: Array | None,
    ) -> None:
        self.sparse, self.dense, self.size = sparse, dense, sparse + dense
        self.keys, self.constraints, self.reorder = keys, constraints, reorder
        self.coordinates = coordinates  # of the sparse variables, as in `SupernodalAnalysis`
        self.corner_start = len(keys) + sparse * dense
        self.length = self.corner_start + dense * (dense + 1) // 2
        what = f"A model with {sparse:,} sparse and {dense:,} dense effects"
        require_memory(
            60 * self.length, what, "Give an exact Field an `approx`, or use fewer levels"
        )

    @cached_property
    def factors(self) -> ConstrainedPattern:
        q, d = self.sparse, self.dense
        j, i = np.triu_indices(d)
        rows = np.concatenate([self.keys // max(q, 1), np.tile(q + np.arange(d), q), q + i])
        cols = np.concatenate([self.keys % max(q, 1), np.repeat(np.arange(q), d), q + j])
        analysis = analyse(
            self.size, rows, cols, last=d, reorder=self.reorder, coordinates=self.coordinates
        )
        return ConstrainedPattern(analysis, rows, cols, self.constraints)

    def position(self, i: Array, j: Array) -> Array:
        q, high, low = self.sparse, np.maximum(i, j), np.minimum(i, j)
        within = np.searchsorted(self.keys, entry_keys(i, j, q))
        if not self.dense:
            return within
        border = len(self.keys) + low * self.dense + high - q
        corner = self.corner_start + linalg.packed_position(high - q, low - q, self.dense)
        return np.select([high < q, low < q], [within, border], corner)

    def border(self, values: Array) -> Array:
        """A view."""
        return values[len(self.keys) : self.corner_start].reshape(self.sparse, self.dense)

    def corner(self, values: Array) -> Array:
        """A copy."""
        return linalg.mirror(linalg.unpack(values[self.corner_start :], self.dense))

    def tail(self, values: Array) -> Array:
        """The columns of the dense variables."""
        return np.vstack([self.border(values), self.corner(values)])

    def with_tail(self, values: Array, tail: Array) -> Array:
        border, corner = tail[: self.sparse], tail[self.sparse :]
        return np.concatenate([values[: len(self.keys)], border.ravel(), linalg.pack(corner)])

    def widened(self, extra: Iterable[Array]) -> Pattern:
        """This pattern, with the entries of these keys too."""
        keys = sorted_unique([self.keys, *extra])
        if len(keys) == len(self.keys):
            return self
        return Pattern(self.sparse, self.dense, keys, self.constraints, True, self.coordinates)

    def embed(self, values: Array, narrower: Pattern) -> Array:
        out = np.zeros(self.length)
        out[np.searchsorted(self.keys, narrower.keys)] = values[: len(narrower.keys)]
        out[len(self.keys) :] = values[len(narrower.keys) :]
        return out
