"""Matrices and running sums that act on an affine tensor.

One that mixes all of a standard normal array makes a new source, with that covariance. Any other
gives each row several weighted entries.
"""

from collections import Counter
from collections.abc import Collection
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable
from scipy import sparse

from pymc_laplace.core.layers import padded
from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.affine import Affine, Piece
from pymc_laplace.marginalizing.factors import times
from pymc_laplace.marginalizing.sources import Coloured, Demeaned, RunningSum, Source, White
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.tensors.graphs import containers, op_of, unspread
from pymc_laplace.tensors.probe import drawn_sources

SPARSE = 0.5  # the share of a row that may be filled, for its zeros to be left out


class Products:
    def __init__(self, trial: TrialPoint, kept: Collection[TensorVariable]) -> None:
        self.trial, self.kept = trial, kept

    def _entries(self, piece: Piece) -> Array | None:
        """Its index, if it is a whole standard normal array in any order, times scalars."""
        source, plain = piece.source, piece.weight is None and piece.loading is None
        if not (isinstance(source, White) and plain) or source.zero_sum or source.rv in self.kept:
            return None
        if piece.wide or containers([piece.index]) or any(s.place for s in piece.scales):
            return None
        index = self.trial(piece.index)
        return index if np.array_equal(np.sort(index, None), np.arange(source.size)) else None

    def product(self, a: Affine, matrix: TensorVariable, left: bool) -> Affine | None:
        """`matrix @ a` if it stands on the `left`, and otherwise `a @ matrix`."""
        ndim = a.pieces[0].like.ndim
        if ndim < 2 or matrix.ndim < 2:
            return None
        turn = [*range(ndim - 2), ndim - 1, ndim - 2]
        if not left:
            turned = self.product(
                a.shuffled(turn), matrix.T if matrix.ndim == 2 else matrix.mT, True
            )
            return turned and turned.shuffled(turn)
        if matrix.ndim > 2 and (single := unspread(matrix)).ndim == 2:
            matrix = single
        pieces = [
            self._coloured(piece, matrix, turn) or self._rows(piece, matrix) for piece in a.pieces
        ]
        shift = None if a.offset is None else _dot(matrix, a.full_offset)
        return Affine(shift, tuple(pieces))

    def _coloured(self, piece: Piece, root: TensorVariable, turn: list[int]) -> Piece | None:
        if root.ndim != 2 or not _is_dense(root) or (index := self._entries(piece)) is None:
            return None
        size, inner = self.trial.shape(root)
        factorised = type(op_of(root)).__name__ == "Cholesky" and op_of(root).lower
        if size != inner or not (factorised or drawn_sources([root]) or self._is_root(root)):
            return None
        taken = index.transpose(turn)
        covariance = root.owner.inputs[0] if factorised else root @ root.T
        rows = taken.reshape(-1, size)
        source = Coloured(piece.source.rv, rows.shape, root, covariance, rows)
        return _whole(piece, source, np.arange(source.size).reshape(taken.shape).transpose(turn))

    def _is_root(self, matrix: TensorVariable) -> bool:
        """Whether a square array is full enough for its covariance to cost less than its rows."""
        values = self.trial(matrix)
        return not containers([matrix]) and np.count_nonzero(values) > values.size / 4 + len(values)

    def _rows(self, piece: Piece, matrix: TensorVariable) -> Piece:
        ndim = piece.like.ndim
        if ndim == 2 and (few := self._nonzeros(matrix)):
            columns, weights, fits = few
            picked = piece.each(lambda v: v[columns])
            if fits is not None:  # a fuller row of new data gets an index beyond the source
                index = pt.where(
                    fits.dimshuffle(0, *"x" * (picked.index.ndim - 1)),
                    picked.index,
                    piece.source.size,
                )
                picked = replace(picked, index=index)
            return picked.times("weight", weights[:, :, None]).summed([1])
        length = self.trial.shape(matrix)[-2] if drawn_sources([matrix]) else matrix.shape[-2]
        lengths = {ndim - 2: length}
        for axis, n in enumerate(self.trial.shape(matrix)[:-2], ndim - matrix.ndim):
            lengths |= {axis: n} if n > 1 else {}
        wide = piece.shuffled([*range(ndim - 2), "x", ndim - 2, ndim - 1]).spread(lengths)
        return (
            times(Affine(None, (wide,)), matrix[..., None], self.trial).pieces[0].summed([ndim - 1])
        )

    def _nonzeros(self, matrix: TensorVariable) -> tuple[Any, Any, Any] | None:
        """The columns and the values in each row of sparse data, and whether that is all."""
        if drawn_sources([matrix]):
            return None
        values = sparse.csr_array(self.trial(matrix), dtype=float)
        width = int(np.diff(values.indptr).max(initial=1))
        if _is_dense(matrix) and width > SPARSE * values.shape[1]:
            return None
        if not (_is_dense(matrix) and containers([matrix])):
            entries = padded(sparse.csr_array(self.trial.freeze(matrix), dtype=float))
            columns, weights = entries["picked"], entries["weights"]
            return pt.constant(columns, dtype="int64"), pt.constant(weights, dtype="float64"), None
        if width == 1:  # indicators, which need no sort
            columns, weights = pt.neq(matrix, 0).argmax(1)[:, None], matrix.sum(axis=1)[:, None]
        else:
            columns = pt.argsort(pt.eq(matrix, 0), axis=1, stable=True)[:, :width]
            weights = pt.take_along_axis(matrix, columns, axis=1)
        return columns, weights, pt.neq(matrix, 0).sum(axis=1) <= width

    def demeaned(self, a: Affine) -> Affine:
        """With a new source, if it is a vector less its mean. Each row would take all of that."""
        if len(a.pieces) != 2 or (index := self._entries(piece := a.pieces[0])) is None:
            return a
        mean, source = a.pieces[1], piece.source
        extra = list((Counter(mean.scales) - Counter(piece.scales)).elements())
        tensors = [mean.index, mean.weight, *(scale.value for scale in extra)]
        if mean.source is not source or mean.weight is None or mean.loading is not None:
            return a
        if len(mean.scales) != len(piece.scales) + len(extra) or any(s.place for s in extra):
            return a
        if drawn_sources(tensors) or containers(tensors) or index.shape != (source.size,):
            return a
        entries, weights, *factors = map(self.trial, tensors)
        whole = entries.shape == (source.size,) * 2 and (np.sort(entries) == np.sort(index)).all()
        if not (whole and np.allclose(weights * np.prod(factors) * source.size, -1, 1e-12, 0)):
            return a
        return replace(a, pieces=(replace(piece, source=Demeaned(source.rv, (source.size,))),))

    def gathered(self, total: Affine) -> Affine:
        """A sum over the rows, as in u[group].mean(), with one weight for each entry of a source.

        Every row may take that sum, and its weights stay as they are at new rows.
        """
        pieces = []
        for piece in total.pieces:
            size = piece.source.size
            long = containers([piece.index]) or self.trial(piece.index).size > size
            if long and piece.loading is None:
                weight = pt.zeros(size)[piece.index].inc(
                    1.0 if piece.weight is None else piece.weight
                )
                piece = replace(
                    piece, index=pt.constant(np.arange(size), dtype="int64"), weight=weight
                )
            pieces.append(piece)
        return replace(total, pieces=tuple(pieces))

    def running_sum(self, a: Affine, axis: int) -> Affine:
        ndim, pieces = a.pieces[0].like.ndim, []
        for piece in a.pieces:
            if (index := self._entries(piece)) is not None and index.shape[axis] > 1:
                taken = np.moveaxis(index, axis, -1)
                source = RunningSum.of(piece.source.rv, taken)
                places = np.arange(source.size).reshape(taken.shape)
                pieces.append(_whole(piece, source, np.moveaxis(places, -1, axis)))
                continue
            order = [*(k for k in range(ndim) if k != axis), axis]
            lower = pt.constant(np.tri(self.trial.shape(piece.index)[axis]))
            summed = self._rows(piece.shuffled([*order, "x"]), lower)
            pieces.append(summed.shuffled(np.argsort(order).tolist()))
        return Affine(None if a.offset is None else a.full_offset.cumsum(axis), tuple(pieces))


def _whole(piece: Piece, source: Source, index: Array) -> Piece:
    return replace(piece, source=source, index=pt.constant(index, dtype="int64"))


def _is_dense(matrix: TensorVariable) -> bool:
    return not hasattr(matrix.type, "format")


def _dot(matrix: TensorVariable, v: TensorVariable) -> TensorVariable:
    if _is_dense(matrix):
        return matrix @ v
    from pytensor.sparse import structured_dot  # slow to import

    return structured_dot(matrix, v)
