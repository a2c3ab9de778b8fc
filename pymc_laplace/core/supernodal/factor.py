"""A Cholesky factor, and all that is computed from it."""

import math
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from pymc_laplace.core.supernodal.cholesky import factorise, factorise_pullback, subtract_outer
from pymc_laplace.core.supernodal.inverse import (
    block_form_tangent,
    invert,
    invert_tangent,
    to_block_form,
)
from pymc_laplace.core.supernodal.jit import FloatArray
from pymc_laplace.core.supernodal.solve import backward, forward, solve_vector
from pymc_laplace.core.supernodal.storage import Storage


class SupernodalFactor:
    """The factor L of a positive definite matrix P, from `SupernodalAnalysis.factor`."""

    def __init__(self, storage: Storage, values: ArrayLike) -> None:
        self._storage = storage
        self._lower = storage.panels(values)
        self.logdet: float = factorise(storage.layout, self._lower, storage.block_scratch())
        if not math.isfinite(self.logdet):
            raise np.linalg.LinAlgError("The matrix is not positive definite, or is not finite.")

    def solve(self, b: ArrayLike) -> FloatArray:
        """inv(P) b, for b of shape (size,) or (size, k)."""
        storage = self._storage
        x = storage.permuted(b)
        scratch = storage.column_scratch(x.shape[1])
        if x.shape[1] == 1:
            solve_vector(storage.layout, self._lower, x, scratch)
        else:
            forward(storage.layout, self._lower, x, scratch)
            backward(storage.layout, self._lower, x, scratch)
        return x.take(storage.rank, axis=0).reshape(np.shape(b))

    def inverse(self) -> FloatArray:
        """The entries of inv(P) on the pattern."""
        return self._selected_inverse.take(self._storage.place)

    def sandwich(self, s: ArrayLike) -> FloatArray:
        """The entries of inv(P) S inv(P) on the pattern, which is -d inv(P) along dP = S."""
        storage = self._storage
        tangent, scratch = storage.panels(s), storage.block_scratch()
        blocks, inverse = self._block_form(), self._selected_inverse
        block_form_tangent(storage.layout, blocks, tangent, scratch)
        invert_tangent(storage.layout, blocks, inverse, tangent, scratch)
        return tangent.take(storage.place)

    def root(self, z: ArrayLike) -> FloatArray:
        """x = inv(L') z, both in the caller's order, so that white z gives cov(x) = inv(P)."""
        storage = self._storage
        x = storage.permuted(z)
        backward(storage.layout, self._lower, x, storage.column_scratch(x.shape[1]))
        return x.take(storage.rank, axis=0).reshape(np.shape(z))

    def root_adjoint(self) -> "SupernodalRootAdjoint":
        """An empty accumulator for the derivative of `root` in P."""
        return SupernodalRootAdjoint(self._storage, self._lower)

    def _block_form(self) -> FloatArray:
        blocks = self._lower.copy()
        to_block_form(self._storage.layout, blocks)
        return blocks

    @cached_property
    def _selected_inverse(self) -> FloatArray:
        panels = self._block_form()
        invert(self._storage.layout, panels, self._storage.block_scratch())
        return panels


class SupernodalRootAdjoint:
    """The derivative in P of sum(x_bar * root(z)) at fixed z, summed over chunks of draws."""

    def __init__(self, storage: Storage, lower: FloatArray) -> None:
        self._storage, self._lower = storage, lower
        self._lower_bar = storage.zeros()

    def add(self, x: ArrayLike, x_bar: ArrayLike) -> None:
        """Add the chunk x = root(z), with its adjoint."""
        storage = self._storage
        x, u = storage.permuted(x), storage.permuted(x_bar)
        if x.shape != u.shape:
            raise ValueError(f"The shapes {x.shape} and {u.shape} differ.")
        # dx = -inv(L') dL' x, so the adjoint of L is -x u' with u = inv(L) x_bar.
        scratch = storage.column_scratch(x.shape[1])
        forward(storage.layout, self._lower, u, scratch)
        subtract_outer(storage.layout, self._lower_bar, x, u, scratch)

    def result(self) -> FloatArray:
        """The entries of the symmetric S with d sum(x_bar * x) = trace(S dP)."""
        storage, adjoint = self._storage, self._lower_bar.copy()
        factorise_pullback(storage.layout, self._lower, adjoint, storage.block_scratch())
        return adjoint.take(storage.place)
