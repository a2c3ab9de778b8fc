"""Sums of outer products of sparse rows, and quadratic forms in them, on a pattern."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pymc_laplace.core.indexing import RowMatrix, distinct, members, sorted_unique
from pymc_laplace.core.limits import require_memory
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.solvers.pattern import Pattern, entry_keys
from pymc_laplace.core.types import Array

WIDE = 6  # entries of one effect in a row, beyond which a matrix product may pay
CALL = 1000  # entries that take as long as one call of NumPy


class Couplings:
    """The pairs of variables that share a row, given the index of each effect.

    They are listed by `columns`, two at a time. But rows that agree in all the `wide` columns
    form `groups`, if those are few, and the pairs within these columns are listed by group.
    """

    def __init__(self, indices: Sequence[Array], rows: int) -> None:
        self.index = np.hstack([np.zeros((rows, 0), np.intp), *indices])
        widths = np.array([effect.shape[1] for effect in indices], int)
        self.wide, self.groups = np.repeat(widths > WIDE, widths), []
        if w := int(self.wide.sum()):
            group, first = distinct(self.index[:, self.wide].T, rows)
            if len(first) * (w * w + 10 * CALL) < w * w / 2 * (rows + CALL):
                shared = self.index[first][:, self.wide]
                for group_rows, index in zip(members(group), shared, strict=True):
                    self.groups.append((group_rows, *np.unique(index, return_inverse=True)))
            else:
                self.wide[:] = False
        a, b = np.tril_indices(len(self.wide))
        kept = ~(self.wide[a] & self.wide[b])
        in_groups = sum(len(variables) ** 2 for _, variables, _ in self.groups)
        require_memory(
            24 * (rows * int(kept.sum()) + in_groups),
            f"A design of {rows:,} rows, with up to {len(self.wide):,} effects in each,",
            "Use fewer weights in a row of Averaged, a smaller `k`, or a mesh for a field",
        )
        self.columns = list(zip(a[kept].tolist(), b[kept].tolist(), strict=True))

    def keys(self, sparse: int) -> Iterator[Array]:
        """Of their entries below the diagonal, among the first `sparse` variables."""
        inside = self.index[0] < sparse
        for a, b in self.columns:
            if a != b and inside[a] and inside[b]:
                yield sorted_unique([entry_keys(self.index[:, a], self.index[:, b], sparse)])
        for _, variables, _ in self.groups:
            leading = variables[variables < sparse]
            i, j = np.tril_indices(len(leading), -1)
            yield entry_keys(leading[i], leading[j], sparse)


def _as_slice(positions: Array) -> Array | slice:
    """If they are a run, which NumPy then takes without a copy."""
    return slice(positions[0], positions[-1] + 1) if (np.diff(positions) == 1).all() else positions


class Rows:
    """Rows z_i with value[i] at the variables index[i], and X[i] at the last ones."""

    def __init__(self, pattern: Pattern, couplings: Couplings, X: Array) -> None:
        self.pattern, self.X, self.p = pattern, X, X.shape[1]
        self.index = index = couplings.index
        self.pairs = [
            (a, b, pattern.position(index[:, a], index[:, b])) for a, b in couplings.columns
        ]
        # Two entries of a row at one variable meet on the diagonal, in both orders.
        same = ((a, b, index[:, a] == index[:, b]) for a, b, _ in self.pairs if a != b)
        self.repeats = {(a, b): 1 + rows for a, b, rows in same if rows.any()}
        wide, whole = np.flatnonzero(couplings.wide), len(couplings.groups) == 1
        self.groups = [
            (
                (slice(None), _as_slice(wide)) if whole else np.ix_(rows, wide),
                _as_slice(slot),
                pattern.position(variables[:, None], variables),
            )
            for rows, variables, slot in couplings.groups
        ]

    def _blocks(self, value: Array) -> Iterator[tuple[Any, Array | slice, Array, Array]]:
        """Each group, with its rows as a dense matrix over its own variables."""
        for where, slot, position in self.groups:
            block = value[where]
            if not isinstance(slot, slice):
                order = np.argsort(slot, kind="stable")
                starts = np.searchsorted(slot[order], np.arange(len(position)))
                block = np.add.reduceat(block[:, order], starts, axis=1)
            yield where, slot, position, block

    def gram(self, value: Array, A: RowMatrix, w: Array) -> Array:
        """sum_i w_i z_i z_i' on the pattern. A is the sparse matrix of `value`."""
        out = np.zeros(self.pattern.length)
        for a, b, position in self.pairs:
            weight = w * self.repeats[a, b] if (a, b) in self.repeats else w
            np.add.at(out, position, weight * value[:, a] * value[:, b])
        for (rows, _), _, position, Z in self._blocks(value):
            # An entry and its mirror count once.
            out[position] += matmul(Z.T, w[rows].reshape(-1, 1) * Z)
        if not self.p:
            return out
        wX, tail = w[:, None] * self.X, self.pattern.tail(out)
        columns = np.vstack([A.transposed_times(wX), self.X.T @ wX])
        tail[:, -self.p :] = columns
        tail[-self.p :] = columns[self.pattern.sparse :].T
        return self.pattern.with_tail(out, tail)

    def times(self, value: Array, S: Array) -> Array:
        """(S z_i) at index[i], for S on the pattern."""
        out = np.zeros(value.shape, order="F")
        for a, b, position in self.pairs:
            entries = S[position]
            out[:, a] += entries * value[:, b]
            if a != b:
                out[:, b] += entries * value[:, a]
        for where, slot, position, Z in self._blocks(value):
            out[where] += matmul(Z, S[position])[:, slot]
        if self.p:
            columns = self.pattern.tail(S)[:, -self.p :]
            for a in range(value.shape[1]):
                out[:, a] += np.einsum("ij,ij->i", columns[self.index[:, a]], self.X)
        return out

    def quadratic(self, value: Array, A: RowMatrix, S: Array) -> tuple[Array, Array]:
        """z_i' S z_i, and `times`."""
        out = np.einsum("ij,ij->i", value, product := self.times(value, S))
        if self.p:
            columns = self.pattern.tail(S)[:, -self.p :]
            partial = A.times(columns[: -self.p]) + self.X @ columns[-self.p :]
            out += np.einsum("ij,ij->i", partial, self.X)
        return out, product
