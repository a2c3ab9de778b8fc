"""The Gaussian arrays behind a predictor. Each leads back to the variable that it comes from."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pytensor.tensor as pt
import scipy.linalg

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import Labels
from pymc_laplace.marginalizing.affine import Affine, Piece
from pymc_laplace.marginalizing.graphs import unspread
from pymc_laplace.parts.effects.areal import CAR, ICAR
from pymc_laplace.parts.effects.arrays import RecursionForm, StationaryForm


@dataclass(eq=False)
class Source(ABC):
    """An array with a mean of zero, which determines the noise of the variable `rv`.

    A variable is its mean plus its noise, and for `White` plus its sigma times that.
    """

    rv: Any
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return prod(self.shape)

    def whole(self) -> Affine:
        index = pt.constant(np.arange(self.size).reshape(self.shape), dtype="int64")
        return Affine(None, (Piece(self, index),))

    @property
    def inputs(self) -> list[Any]:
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
        found = np.where(np.isnan(values), fresh, values).reshape(self.shape)
        return found - found.mean(axis=-1, keepdims=True) if self.zero_sum else found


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

    root: Any
    covariance: Any
    taken: Array | None = None

    @property
    def inputs(self) -> list[Any]:
        return [self.root]

    def noise(self, values: Array, inputs: Sequence[Array], fresh: Array) -> Array:
        (root,), rows = inputs, values.reshape(self.shape)
        z, known = fresh.reshape(len(rows), -1).copy(), ~np.isnan(rows)
        for pattern in np.unique(known, axis=0) if not known.all() else known[:1]:
            same, own = (known == pattern).all(axis=1), root[pattern]
            # Matheron's rule: move a draw from the prior, so that it meets what is known.
            z[same] += _least_norm(own, (rows[same][:, pattern] - z[same] @ own.T).T).T
        if self.taken is None:
            return z @ root.T
        found = np.empty(z.size)
        found[self.taken] = z
        return found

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

    @abstractmethod
    def effect(self, index: Any, scale: Any) -> DeclaredEffect: ...


@dataclass(eq=False)
class Areal(Structured):
    """A CAR, or without `alpha` an ICAR."""

    W: Any
    sigma: Any
    alpha: Any = None

    def effect(self, index: Any, scale: Any) -> DeclaredEffect:
        if self.alpha is None:
            return ICAR(index, self.W, scale * self.sigma)
        return CAR(index, self.W, scale * self.sigma, self.alpha)


@dataclass(eq=False)
class Ergodic(Structured):
    """Autoregressions of order one along the last axis, which start in their long-run state."""

    sigma: Any
    rho: Any

    def effect(self, index: Any, scale: Any) -> DeclaredEffect:
        sigma, rho = (pt.cast(v, "float64") for v in (scale * self.sigma, self.rho))
        form = StationaryForm(prod(self.shape[:-1]), self.shape[-1])
        return DeclaredEffect(form, {"index": index}, {"sigma": sigma, "rho": rho}, Labels())


@dataclass(eq=False)
class Autoregressive(Structured):
    """Autoregressions along the last axis. If they are the running sums of a variable's entries,
    those are `taken`.
    """

    order: int
    sigma: Any
    rho: Any
    start: Any
    taken: Array | None = None

    def effect(self, index: Any, scale: Any) -> DeclaredEffect:
        *batch, times = self.shape

        def each(v: Any, *own: int) -> Any:
            return (unspread(v) + np.zeros((*batch, *own))).reshape((prod(batch), *own))

        params = {
            "sigma": each(scale * self.sigma),
            "rho": each(self.rho, self.order),
            "initial scale": each(scale * self.start, self.order),
        }
        form = RecursionForm(prod(batch), times, self.order)
        return DeclaredEffect(form, {"index": index}, params, Labels())

    def noise(self, values: Array, inputs: Sequence[Array], fresh: Array) -> Array:
        values = super().noise(values, inputs, fresh)
        if self.taken is None:
            return values
        found = np.empty(self.size)
        found[self.taken] = np.diff(values.reshape(self.shape), prepend=0.0)
        return found

    def origin(self) -> Array:
        return super().origin() if self.taken is None else self.taken
