"""The analysis of a pattern, made once and shared by every matrix on it."""

import numpy as np
from numpy.typing import ArrayLike

from pymc_laplace.core.limits import FACTOR_BYTES, require_memory
from pymc_laplace.core.supernodal.dissection import dissection_order
from pymc_laplace.core.supernodal.factor import SupernodalFactor
from pymc_laplace.core.supernodal.jit import FloatArray, IntArray, at, kernel
from pymc_laplace.core.supernodal.ordering import fill_reducing_order
from pymc_laplace.core.supernodal.storage import Storage
from pymc_laplace.core.supernodal.symbolic import lay_out, postorder

DISSECTED = 1000  # operations for each entry of the pattern, beyond which a second order may pay


class SupernodalAnalysis:
    """The order of elimination and the supernodes for one symmetric pattern.

    Parameters
    ----------
    size
        The number of variables.
    rows, cols
        Unique entries with ``rows >= cols``, in any order, with the whole diagonal among them.
    last
        How many final variables are dense. They are eliminated last, in their own order.
    reorder
        Whether to reduce fill. If not, the factor is that of the natural order.
    coordinates
        Of the variables, by which nested dissection may find a better order.

    Attributes
    ----------
    flops
        The floating-point operations of one factorisation.
    nonzeros
        The numbers stored in one factor, explicit zeros included.
    """

    def __init__(
        self,
        size: int,
        rows: IntArray,
        cols: IntArray,
        *,
        last: int = 0,
        reorder: bool = True,
        coordinates: FloatArray | None = None,
    ) -> None:
        rows, cols = np.array(rows, np.int64), np.array(cols, np.int64)
        _check_pattern(size, rows, cols, last)
        self.size, self.rows, self.cols = size, rows, cols

        q = size - last
        is_edge = (rows < q) & (rows != cols)
        edges = rows[is_edge], cols[is_edge]
        order = fill_reducing_order(q, *edges) if reorder else np.arange(q)
        self.flops, self._storage = _arranged(size, rows, cols, order)
        if coordinates is not None and self.flops > DISSECTED * len(rows):
            flops, storage = _arranged(size, rows, cols, dissection_order(*edges, coordinates[:q]))
            if flops < self.flops:
                self.flops, self._storage = flops, storage
        self.nonzeros = int(self._storage.layout.column[-1])
        require_memory(
            FACTOR_BYTES * self.nonzeros,
            f"The sparse factor of {size:,} effects, with {self.nonzeros:,} entries,",
            "Use a coarser mesh, fewer times, levels or neighbours, or fewer crossed effects",
        )

    def factor(self, values: ArrayLike) -> SupernodalFactor:
        """Factorise the matrix with these entries, or raise `numpy.linalg.LinAlgError`."""
        return SupernodalFactor(self._storage, values)

    def outer(self, left: ArrayLike, right: ArrayLike) -> FloatArray:
        """The entries of (left right' + right left') / 2, for two arrays of shape (size, k)."""
        left, right = self._storage.columns(left), self._storage.columns(right)
        if left.shape != right.shape:
            raise ValueError(f"The shapes {left.shape} and {right.shape} differ.")
        values = np.empty(self.rows.size)
        _outer(self.rows, self.cols, left, right, values)
        return values


def _arranged(size: int, rows: IntArray, cols: IntArray, order: IntArray) -> tuple[float, Storage]:
    """The operations and the storage, if the leading variables are eliminated in this order."""
    rank: IntArray = np.arange(size)
    rank[order] = np.arange(len(order))
    label, parent = postorder(size, *_relabel(rank, rows, cols))
    rank = label[rank]
    layout, place = lay_out(parent, *_relabel(rank, rows, cols))
    w, r = np.diff(layout.first).astype(float), np.diff(layout.start).astype(float)
    return float(np.sum(w * (w * w / 3 + w * r + r * r))), Storage(layout, rank, place)


def _check_pattern(size: int, rows: IntArray, cols: IntArray, last: int) -> None:
    # The kernels check no bounds.
    if rows.ndim != 1 or rows.shape != cols.shape:
        raise ValueError("rows and cols must be vectors of one length.")
    if not 0 <= last <= size:
        raise ValueError(f"last must lie between 0 and {size}, not {last}.")
    if np.any((cols < 0) | (rows < cols) | (rows >= size)):
        raise ValueError("Every entry must satisfy 0 <= col <= row < size.")
    keys = np.sort(rows * size + cols)
    if np.any(keys[1:] == keys[:-1]):
        raise ValueError("The pattern repeats an entry.")
    if np.count_nonzero(rows == cols) != size:
        raise ValueError("The pattern must hold every diagonal entry.")


def _relabel(rank: IntArray, rows: IntArray, cols: IntArray) -> tuple[IntArray, IntArray]:
    i, j = rank[rows], rank[cols]
    return np.maximum(i, j), np.minimum(i, j)


@kernel
def _outer(
    rows: IntArray, cols: IntArray, left: FloatArray, right: FloatArray, values: FloatArray
) -> None:
    k, a, b = left.shape[1], at(left, 0), at(right, 0)
    for e in range(rows.size):
        i, j = rows[e] * k, cols[e] * k
        total = 0.0
        for c in range(k):
            total += a[i + c] * b[j + c] + b[i + c] * a[j + c]
        values[e] = 0.5 * total
