"""A sparse structure as a covariance of its units, for the dense solver: K = A inv(Q) A'."""

from __future__ import annotations

import numpy as np

from pymc_laplace.core.indexing import sparse_rows
from pymc_laplace.core.linalg import matmul, mirror
from pymc_laplace.core.structures.base import Covariance, SparseStructure
from pymc_laplace.core.types import Array, Arrays


def densify(structure: SparseStructure, params: Arrays) -> Covariance:
    precision = structure.at(params)
    A = sparse_rows(structure.index, precision.loading, structure.size)
    factor = structure.pattern.factor(precision.Q)
    U = factor.solve(A.T.toarray())

    def pullback(K_bar: Array) -> Arrays:
        UK = matmul(U, mirror(K_bar))
        loading_bar = 2 * np.take_along_axis(UK.T, structure.index, axis=1)
        return precision.pullback(loading_bar, -factor.outer(UK, U), 0.0)

    return Covariance(np.asfortranarray(A @ U), pullback)
