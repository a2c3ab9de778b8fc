"""The columns of a design. Those of a factor with many levels stay sparse."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.linalg
from scipy import sparse
from scipy.linalg import lapack

from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.types import Array

THIN = 100_000, 0.15  # entries, and the share that is not zero, from which sparse products pay
CONDITION = 1e6  # of scaled columns in the 1-norm, up to which their cross-products lose nothing

Matrix = Any  # an array, or a `csr_array`


def sparse_if_thin(X: Matrix) -> Matrix:
    if sparse.issparse(X) or X.size < THIN[0]:
        return X
    if np.count_nonzero(used := X != 0) > THIN[1] * X.size:
        return X
    places = np.divmod(np.flatnonzero(used), X.shape[1])
    return sparse.csr_array((X[places], places), X.shape)


def dense(X: Matrix) -> Array:
    return X.toarray() if sparse.issparse(X) else X


def scaled(X: Matrix, rows: Array | None = None, columns: Array | None = None) -> Matrix:
    """With each row, and each column, times its factor."""
    if not sparse.issparse(X):
        X = X if rows is None else X * rows[:, None]
        return X if columns is None else X * columns
    data = X.data if rows is None else X.data * np.repeat(rows, np.diff(X.indptr))
    data = data if columns is None else data * columns[X.indices]
    return sparse.csr_array((data, X.indices, X.indptr), X.shape)


def column_norms(X: Matrix) -> Array:
    """With 1 for a column of zeros."""
    norms = np.sqrt((X * X).sum(axis=0)) if sparse.issparse(X) else np.linalg.norm(X, axis=0)
    return np.where(norms > 0, norms, 1.0)


def cross_product_root(X: Matrix) -> Array | None:
    """The R of X = Q R from X'X, if X is sparse and its columns are far from collinear."""
    return well_conditioned_root((X.T @ X).toarray()) if sparse.issparse(X) else None


def well_conditioned_root(M: Array) -> Array | None:
    """The upper triangle R with M = R'R, unless M is nearly singular or indefinite."""
    norms = np.sqrt(np.where(M.diagonal() > 0, M.diagonal(), 1.0))
    R, failed = lapack.dpotrf(M / np.outer(norms, norms))
    return None if failed or not lapack.dtrcon(R)[0] > 1 / CONDITION else R * norms


def triangle(X: Matrix) -> Array:
    """The R of X = Q R."""
    R = cross_product_root(X)
    return np.asarray(np.linalg.qr(dense(X), mode="r")) if R is None else R


def least_squares(X: Matrix, y: Array, rcond: float) -> Array:
    if (R := cross_product_root(X)) is None:
        return np.linalg.lstsq(dense(X), y, rcond=rcond)[0]
    return scipy.linalg.cho_solve((R, False), X.T @ y, check_finite=False)


def row_space(X: Matrix, least: float = 1e-8) -> tuple[Array, Array]:
    """Directions that X maps to orthonormal vectors, and directions that it maps to zero."""
    if (R := cross_product_root(X)) is not None:
        return lapack.dtrtri(R)[0], np.zeros((len(R), 0))
    short = triangle(X) if (X := dense(X)).size else X
    _, s, Vt = np.linalg.svd(np.vstack([short, np.zeros((X.shape[1],) * 2)]), full_matrices=False)
    seen = s > least
    return Vt[seen].T / s[seen], Vt[~seen].T


class Combinations:
    """X @ basis. A dense X is multiplied out at once, since its own columns may be nearly equal."""

    def __init__(self, X: Matrix, basis: Array | None = None) -> None:
        if basis is not None and not sparse.issparse(X):
            X, basis = X @ basis, None
        self.X, self.basis = X, basis

    def __getitem__(self, rows: slice) -> Combinations:
        whole = rows.indices(self.X.shape[0]) == (0, self.X.shape[0], 1)
        return self if whole else Combinations(self.X[rows], self.basis)

    def __matmul__(self, B: Array) -> Array:
        return self.X @ (B if self.basis is None else self.basis @ B)

    def array(self) -> Array:
        return self.X if self.basis is None else self.X @ self.basis

    def lifted(self, layout: CellLayout) -> Combinations:
        """With a row for each entry."""
        if layout.predictors == 1:
            return self
        return Combinations(layout.lifted(self.array().T).T)

    def combined(self, B: Array) -> Combinations:
        return Combinations(self.X, B if self.basis is None else self.basis @ B)

    def in_basis(self, M: Array) -> Array:
        """A quadratic form in the columns of X, as one in the combinations."""
        return M if self.basis is None else self.basis.T @ M @ self.basis

    def gram(self, w: Array) -> Array:
        """X' diag(w) X."""
        return dense(self.X.T @ scaled(self.X, w))

    def pooled(self, w: Array, layout: CellLayout) -> Array:
        """diag(w) X added up by cell, with a row for each column."""
        return dense(layout.pool(scaled(self.X, w).T))
