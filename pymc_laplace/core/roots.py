"""Square roots K = T T' of a dense covariance, by which the sparse solver whitens it."""

from abc import ABC, abstractmethod

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from pymc_laplace.core import linalg
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.types import Array


class Root(ABC):
    T: Array

    @abstractmethod
    def solve(self, B: Array, transpose: bool = False) -> Array:
        """inv(T) B, or inv(T') B."""

    @abstractmethod
    def pullback(self, T_bar: Array) -> Array:
        """The adjoint of K."""


class CholeskyRoot(Root):
    def __init__(self, L: Array) -> None:
        self.T = np.asfortranarray(np.tril(L))

    def solve(self, B: Array, transpose: bool = False) -> Array:
        return linalg.triangular_solve(self.T, B, transpose=transpose)

    def pullback(self, T_bar: Array) -> Array:
        return linalg.cholesky_pullback(self.T, matmul(self.T.T, T_bar))


class SymmetricRoot(Root):
    """V diag(s) V'. It is smooth in K, singular or not, and has no preferred order of the rows."""

    def __init__(self, K: Array) -> None:
        values, self.V = scipy.linalg.eigh(K, driver="evd", check_finite=False)
        if not values[0] >= -1e-8 * values[-1]:
            raise NumericalError("a covariance matrix is not positive semi-definite")
        # Eigenvalues below the rounding error of the largest are noise, of either sign.
        self.s = np.sqrt(np.maximum(values, max(np.finfo(float).eps * values[-1], 1e-200)))
        self.T = matmul(self.V * self.s, self.V.T)

    def solve(self, B: Array, transpose: bool = False) -> Array:
        return matmul(self.V, matmul(self.V.T, B) / self.s[:, None])

    def pullback(self, T_bar: Array) -> Array:
        inner = matmul(self.V.T, matmul(T_bar, self.V))
        inner = (inner + inner.T) / (2 * np.add.outer(self.s, self.s))  # dT T + T dT = dK
        return matmul(self.V, matmul(inner, self.V.T))


def square_root(K: Array, *, smooth: bool) -> Root:
    """Cholesky's where it is accurate, unless the result depends on which root is taken."""
    if not smooth:
        L, info = lapack.dpotrf(K, lower=1)
        if not info and lapack.dpocon(L, len(K) * K.diagonal().max(), uplo="L")[0] > 1e-9:
            return CholeskyRoot(L)
    return SymmetricRoot(K)
