"""An affine tensor times a factor, which is taken apart into scales, weights and loadings."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.affine import Affine, Piece, Scale
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.tensors.graphs import MOVING, applied, containers, is_number, op_of, unspread
from pymc_laplace.tensors.probe import drawn_sources


def times(a: Affine, factor: TensorVariable, trial: TrialPoint, scale: bool = False) -> Affine:
    """The pieces must have the shape of the product. With `scale`, data are a scale too."""
    pieces = a.pieces
    for part in _factors(factor):
        pieces = tuple(_times(piece, part, trial, scale) for piece in pieces)
    unchanged = a.offset is None or is_number(factor, 1)
    return Affine(a.offset if unchanged else a.offset * unspread(factor), pieces)


def _factors(v: TensorVariable) -> Iterator[TensorVariable]:
    v = unspread(v)
    if not (v.ndim and drawn_sources([v]) and isinstance(op_of(v), ps.Mul | ps.TrueDiv)):
        yield from [] if is_number(v, 1) else [v]
        return
    first, *others = v.owner.inputs
    yield from _factors(first)
    for other in others:
        yield from _factors(other) if isinstance(op_of(v), ps.Mul) else [1 / unspread(other)]


def _times(piece: Piece, factor: TensorVariable, trial: TrialPoint, scale: bool) -> Piece:
    if not (scale or drawn_sources([factor]) or (not factor.ndim and trial(factor) > 0)):
        return piece.times("weight", factor)
    if not factor.ndim:
        return replace(piece, scales=(*piece.scales, Scale(pt.cast(factor, "float64"))))
    vector, position = _origin(factor, trial)
    position = pt.second(piece.index, position[..., None] if piece.wide else position)
    place = _by_entry(trial(piece.index), trial(position), piece.source.shape)
    if place is None:
        return piece.times("loading", factor)
    index = piece.index
    if containers([position]) or containers([index]):
        # Other data may break the rule. An index beyond the source then has them refused.
        index = pt.where(pt.eq(pt.constant(place)[index], position), index, len(place))
    by_entry = Scale(pt.cast(vector, "float64"), tuple(place.tolist()))
    return replace(piece, index=index, scales=(*piece.scales, by_entry))


def _origin(v: TensorVariable, trial: TrialPoint) -> tuple[Any, Any]:
    """The vector that its entries are taken from, and the position of each there."""
    if isinstance(op_of(v), MOVING) and not drawn_sources(v.owner.inputs[1:]):
        vector, position = _origin(v.owner.inputs[0], trial)
        return vector, applied(v.owner, {0: position})
    shape = trial.shape(v)
    return v.ravel(), pt.constant(np.arange(np.prod(shape, dtype=int)).reshape(shape))


def _by_entry(index: Array, position: Array, shape: tuple[int, ...]) -> Array | None:
    """The position for every entry of the source, if one axis or the entry itself settles it."""
    entries = np.indices(shape).reshape(len(shape), -1)
    for key in (*sorted(entries, key=np.max), np.arange(entries.shape[1])):
        table = np.full(key.max() + 1, -1)
        table[key[index]] = position
        if table.min() >= 0 and np.array_equal(table[key[index]], position):
            return table[key]
    return None
