"""Columns of a design that are combinations of earlier ones. A formula drops them, as lme4 does."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.columns import sparse_if_thin, triangle
from pymc_laplace.core.types import Array

# Of a column's length. R's 1e-7 would drop the cube of a calendar year.
TOLERANCE = 1e-11


@dataclass(frozen=True)
class Redundancy:
    """In the fitted rows, the `dropped` columns are the `kept` ones times `combination`."""

    kept: Array
    dropped: Array
    combination: Array
    sizes: Array  # of the dropped columns

    @classmethod
    def of(cls, X: Array, among: list[int]) -> "Redundancy":
        columns, R = np.array(among, int), triangle(sparse_if_thin(X)[:, among])
        norms = np.linalg.norm(R, axis=0)
        units = np.where(norms > 0, norms, 1.0)
        kept = _independent(R := R / units)
        scaled = (
            np.linalg.lstsq(R[:, kept], R[:, ~kept], rcond=0)[0] if not kept.all() else R[:, :0]
        )
        combination = scaled * norms[~kept] / units[kept, None]
        return cls(columns[kept], columns[~kept], combination, norms[~kept] / np.sqrt(len(X)))

    def undetermined(self, X: Array) -> Array:
        """The rows whose predictor would depend on which columns were dropped."""
        if not self.dropped.size:
            return np.zeros(len(X), bool)
        gap = X[:, self.dropped] - X[:, self.kept] @ self.combination
        size = np.abs(X[:, self.kept]) @ np.abs(self.combination) + self.sizes
        return (np.abs(gap) > 1e-7 * size).any(axis=1)


def _independent(R: Array) -> Array:
    """Of the triangular factor's columns, by Gram and Schmidt's method."""
    if len(R) == R.shape[1] and (np.abs(R.diagonal()) > TOLERANCE).all():
        return np.ones(len(R), bool)
    basis, kept = np.zeros((len(R), len(R))), np.zeros(R.shape[1], bool)
    for j, column in enumerate(R.T):
        earlier = basis[: kept.sum()]
        for _ in range(2):  # the second pass removes the rounding error of the first
            column = column - (earlier @ column) @ earlier
        if (length := np.linalg.norm(column)) > TOLERANCE:
            basis[kept.sum()], kept[j] = column / length, True
    return kept


def spans(X: Array, columns: Array) -> bool:
    """Whether all these columns are combinations of those of X."""
    both = np.column_stack([X, columns])
    return bool(Redundancy.of(both, list(range(both.shape[1]))).kept.max(initial=-1) < X.shape[1])
