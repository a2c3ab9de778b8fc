"""A tensor that is linear in Gaussian arrays: an offset, plus weighted entries of those arrays.

Indices and weights stay tensors, so they follow `pm.set_data`.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import mul
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.tensors.graphs import is_number, unspread

Move = Callable[[Any], Any]  # rearranges the entries of a tensor, of any dtype


@dataclass(frozen=True)
class Scale:
    """A factor of a source itself: a scalar, or entry `place[j]` of a vector for its entry j."""

    value: TensorVariable
    place: tuple[int, ...] | None = None

    def of(self, entries: TensorVariable) -> TensorVariable:
        return (
            self.value
            if self.place is None
            else self.value[pt.constant(np.array(self.place))[entries]]
        )


def product(scales: Sequence[Scale], entries: TensorVariable) -> TensorVariable:
    return reduce(mul, [scale.of(entries) for scale in scales] or [pt.ones((), "float64")])


@dataclass(frozen=True, eq=False)
class Piece:
    """`weight * loading * (scales * source).ravel()[index]`, summed over a last axis if `wide`.

    The `weight` is data, and the `loading` depends on parameters. Each is None for ones, or has
    the shape of `index`.
    """

    source: Any
    index: TensorVariable
    weight: TensorVariable | None = None
    loading: TensorVariable | None = None
    scales: tuple[Scale, ...] = ()
    wide: bool = False

    def each(self, function: Move, **changes: Any) -> Piece:
        for name in ("index", "weight", "loading"):
            if (v := getattr(self, name)) is not None:
                changes[name] = function(v)
        return replace(self, **changes)

    @property
    def like(self) -> TensorVariable:
        """A tensor with the shape of its value."""
        return self.index[..., 0] if self.wide else self.index

    def widened(self) -> Piece:
        return self if self.wide else self.each(lambda v: v[..., None], wide=True)

    def moved(self, move: Move) -> Piece:
        if not self.wide:
            return self.each(move)
        like = self.like
        places = move(pt.arange(like.size).reshape(like.shape, ndim=like.ndim))
        return self.each(lambda v: v.reshape((-1, v.shape[-1]))[places])

    def shuffled(self, order: Sequence[Any]) -> Piece:
        return self.each(lambda v: v.dimshuffle(*order, *[v.ndim - 1] * self.wide))

    def spread(self, lengths: dict[int, Any]) -> Piece:
        """Broadcast along these axes."""

        def broadcast(v: TensorVariable) -> Any:
            return pt.broadcast_to(v, [lengths.get(k, n) for k, n in enumerate(_lengths(v))])

        return self.each(broadcast) if lengths else self

    def times(self, kind: str, factor: TensorVariable) -> Piece:
        """Its "weight" or its "loading" times a factor, which broadcasts to its value."""
        return self.scaled(kind, factor[..., None] if self.wide and factor.ndim else factor)

    def scaled(self, kind: str, factor: TensorVariable) -> Piece:
        """The same, for a factor that broadcasts to its `index`."""
        factor = pt.cast(factor, "float64")
        if (old := getattr(self, kind)) is not None:
            factor = old * factor
        elif factor.type.broadcastable != self.index.type.broadcastable:
            factor = pt.second(self.index, factor)
        return replace(self, **{kind: factor})

    def summed(self, axes: Sequence[int]) -> Piece:
        kept = [k for k in range(self.index.ndim - self.wide) if k not in axes]
        order = [*kept, *(k for k in range(self.index.ndim) if k not in kept)]
        return self.each(lambda v: v.transpose(order).flatten(len(kept) + 1), wide=True)


def _lengths(v: TensorVariable) -> list[TensorVariable]:
    return [1 if n == 1 else v.shape[k] for k, n in enumerate(v.type.shape)]


@dataclass(frozen=True, eq=False)
class Affine:
    """The `offset` broadcasts to the pieces, and is None for zero.

    Unless `exponential` is 0, the tensor is that sign times the exponential of it all, as an
    exposure times a rate is.
    """

    offset: TensorVariable
    pieces: tuple[Piece, ...]
    exponential: int = 0

    @property
    def full_offset(self) -> TensorVariable:
        return pt.second(self.pieces[0].like, 0.0 if self.offset is None else self.offset)

    def rearranged(self, move: Move, piece: Callable[[Piece], Piece]) -> Affine:
        offset = self.offset
        if offset is not None and offset.ndim:
            offset = move(self.full_offset)
        return replace(self, offset=offset, pieces=tuple(map(piece, self.pieces)))

    def moved(self, move: Move) -> Affine:
        return self.rearranged(move, lambda piece: piece.moved(move))

    def shuffled(self, order: Sequence[Any]) -> Affine:
        return self.rearranged(lambda v: v.dimshuffle(order), lambda piece: piece.shuffled(order))

    def summed(self, axes: Sequence[int]) -> Affine:
        offset = None if self.offset is None else self.full_offset.sum(axes)
        return Affine(offset, tuple(piece.summed(axes) for piece in self.pieces))

    def plus(self, other: Affine) -> Affine:
        offsets = [v for v in (self.offset, other.offset) if v is not None]
        total = offsets[0] + offsets[1] if len(offsets) == 2 else next(iter(offsets), None)
        return replace(self, offset=total, pieces=self.pieces + other.pieces)

    def negated(self) -> Affine:
        return self.times(-1.0)

    def times(self, factor: float) -> Affine:
        weight, offset = pt.constant(factor, dtype="float64"), self.offset
        if offset is not None:
            offset = -offset if factor == -1 else weight * offset
        pieces = tuple(piece.times("weight", weight) for piece in self.pieces)
        return replace(self, offset=offset, pieces=pieces)


def offset(v: TensorVariable) -> Affine:
    """A tensor without effects."""
    return Affine(None if is_number(v, 0) else unspread(v), ())
