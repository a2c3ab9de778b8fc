"""Where the factor's entries are stored, and how a supernode meets its ancestors.

A supernode is a run of columns with the same rows. It is stored as one column-major panel: a square
block, subscript 1, above the rows below, subscript 2. Any symmetric matrix on the factor's pattern
is stored likewise, and its block 22 lies scattered over the panels of later supernodes.
"""

from typing import NamedTuple

from pymc_laplace.core.supernodal.blas import LEFT, LOWER, dsymm
from pymc_laplace.core.supernodal.dense import TINY
from pymc_laplace.core.supernodal.jit import IntArray, Pointer, at, kernel


class Layout(NamedTuple):
    """The supernodes of a factor, in the order of elimination."""

    first: IntArray  # each supernode's first column, then the matrix's size
    column: IntArray  # where each column starts in storage, then the storage's size
    start: IntArray  # where each supernode's part of `rows` and `link` starts, then their size
    rows: IntArray  # the rows below each square block, ascending
    link: IntArray  # entry (i, j) of a block 22 is at column[rows[j]] + relative[link[j] + i]
    relative: IntArray


class Supernode(NamedTuple):
    """One supernode, with the layout's arrays as seen from it."""

    first: int
    width: int
    below: int
    height: int
    offset: int
    rows: Pointer
    link: Pointer
    column: Pointer
    relative: Pointer


@kernel
def supernode(layout: Layout, s: int) -> Supernode:
    """Look up supernode `s`."""
    firsts, starts, column = at(layout.first, s), at(layout.start, s), at(layout.column, 0)
    first, start = firsts[0], starts[0]
    width, below = firsts[1] - first, starts[1] - start
    rows, link, relative = at(layout.rows, start), at(layout.link, start), at(layout.relative, 0)
    return Supernode(
        first, width, below, width + below, column[first], rows, link, column, relative
    )


@kernel
def is_narrow(node: Supernode) -> bool:
    """Whether loops in place beat a dense copy of block 22 and a call to BLAS."""
    return node.width == 1 or node.width * node.below * node.below <= TINY


@kernel
def subtract_block(node: Supernode, matrix: Pointer, block: Pointer) -> None:
    """M22 -= a dense block, in the lower triangle."""
    r = node.below
    for j in range(r):
        target, where = at(matrix, node.column[node.rows[j]]), at(node.relative, node.link[j])
        for i in range(j, r):
            target[where[i]] -= block[j * r + i]


@kernel
def subtract_product(node: Supernode, matrix: Pointer, a: Pointer, b: Pointer) -> None:
    """M22 -= A B' in the lower triangle, where A and B are lower parts of panels."""
    r, h = node.below, node.height
    for j in range(r):
        target, where = at(matrix, node.column[node.rows[j]]), at(node.relative, node.link[j])
        for c in range(node.width):
            scale = b[c * h + j]
            for i in range(j, r):
                target[where[i]] -= scale * a[c * h + i]


@kernel
def add_product(
    node: Supernode, alpha: float, matrix: Pointer, b: Pointer, out: Pointer, work: Pointer
) -> None:
    """out += alpha M22 B, where B and `out` are lower parts of panels."""
    w, r, h = node.width, node.below, node.height
    narrow = is_narrow(node)
    for j in range(r):
        source, where = at(matrix, node.column[node.rows[j]]), at(node.relative, node.link[j])
        if narrow:
            for c in range(w):
                scale = alpha * b[c * h + j]
                total = source[where[j]] * b[c * h + j]
                for i in range(j + 1, r):
                    entry = source[where[i]]
                    total += entry * b[c * h + i]
                    out[c * h + i] += entry * scale
                out[c * h + j] += alpha * total
        else:
            for i in range(j, r):
                work[j * r + i] = source[where[i]]
    if not narrow:
        dsymm((LEFT, LOWER, r, w, alpha, work, r, b, h, 1.0, out, h))
