"""The Gaussian arrays behind a predictor. Each leads back to the variable that it comes from."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from math import prod

import numpy as np
import pytensor.tensor as pt
import scipy.linalg
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect_readers import MakeEffect
from pymc_laplace.marginalizing.affine import Affine, Piece
from pymc_laplace.parts.effects.recursions import recursion


@dataclass(eq=False)
class Source:
    """An array with a mean of zero, which determines the noise of the variable `rv`.

    A variable is its mean plus its noise, and for `White` plus its sigma times that.
    """

    rv: TensorVariable
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(self.shape)

    def whole(self) -> Affine:
        index = pt.constant(np.arange(self.size).reshape(self.shape), dtype="int64")
        return Affine(None, (Piece(self, index),))

    @property
    def inputs(self) -> list[TensorVariable]:
        """The tensors whose values `noise` needs."""
        return []

    def noise(self, values: Array, inputs: Sequence[Array], fresh: Array) -> Array:
        """From its flat values, of which the unknown ones are NaN. `fresh` is standard normal."""
        return np.nan_to_num(values)  # only a scale of exactly zero leaves them unknown

    def origin(self) -> Array:
        """For each of its entries, the one of `rv` whose labels it takes."""
        return np.arange(self.size).reshape(self.shape)


@dataclass(eq=False)
class White(Source):
    """Standard normal entries. With `zero_sum`, they sum to zero along the last axis."""

    zero_sum: bool = False

    def noise(self, values: Array, inputs: Sequence[Array], fresh: Array) -> Array:
        noise = np.where(np.isnan(values), fresh, values).reshape(self.shape)
        return noise - noise.mean(axis=-1, keepdims=True) if self.zero_sum else noise


@dataclass(eq=False)
class Demeaned(White):
    """A standard normal vector less its mean."""

    zero_sum: bool = True

    def noise(self, values: Array, inputs: Sequence[Array], fresh: Array) -> Array:
        return super().noise(values, inputs, fresh) + fresh.mean()


@dataclass(eq=False)
class Coloured(Source):
    """Independent rows, each of which is `root` times standard normals.

    Those are the entries `taken` of the variable, or else the rows are the variable itself.
    """

    root: TensorVariable
    covariance: TensorVariable
    taken: Array | None = None

    @property
    def inputs(self) -> list[TensorVariable]:
        return [self.root]

    def noise(self, values: Array, inputs: Sequence[Array], fresh: Array) -> Array:
        (root,), rows = inputs, values.reshape(self.shape)
        z, known = fresh.reshape(len(rows), -1).copy(), ~np.isnan(rows)
        for pattern in np.unique(known, axis=0) if not known.all() else known[:1]:
            same, block = (known == pattern).all(axis=1), root[pattern]
            # Matheron's rule: move a draw from the prior, so that it meets what is known.
            z[same] += _least_norm(block, (rows[same][:, pattern] - z[same] @ block.T).T).T
        if self.taken is None:
            return z @ root.T
        noise = np.empty(z.size)
        noise[self.taken] = z
        return noise

    def origin(self) -> Array:
        same = self.taken is not None and self.taken.shape == self.shape
        return self.taken if same else super().origin()  # type: ignore[return-value]


def _least_norm(A: Array, b: Array) -> Array:
    """The shortest x with A x = b."""
    if not len(A):
        return np.zeros((A.shape[1], b.shape[1]))
    if A.shape[0] == A.shape[1] and A.diagonal().all() and not np.triu(A, 1).any():
        return scipy.linalg.solve_triangular(A, b, lower=True, check_finite=False)
    return scipy.linalg.lstsq(A, b, lapack_driver="gelsy")[0]


@dataclass(eq=False)
class Structured(Source):
    """Its effect has a value for each of its entries, and takes one scale."""

    effect: MakeEffect


@dataclass(eq=False)
class RunningSum(Structured):
    """Of the entries `taken` of a standard normal variable, along the last axis."""

    taken: Array

    @classmethod
    def of(cls, rv: TensorVariable, taken: Array) -> RunningSum:
        one = pt.ones(())
        return cls(rv, taken.shape, recursion(taken.shape, 1, one, one, one), taken)

    def noise(self, values: Array, inputs: Sequence[Array], fresh: Array) -> Array:
        sums, steps = super().noise(values, inputs, fresh).reshape(self.shape), np.empty(self.size)
        steps[self.taken] = np.diff(sums, prepend=0.0)
        return steps

    def origin(self) -> Array:
        return self.taken
