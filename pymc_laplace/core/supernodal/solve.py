"""Triangular solves, in place and in the order of elimination.

A row-major (size, k) array is its own transpose to BLAS, so L acts on it from the right.
"""

from pymc_laplace.core.supernodal.blas import PLAIN, TRANSPOSED
from pymc_laplace.core.supernodal.dense import divide, divide_transposed, multiply
from pymc_laplace.core.supernodal.jit import FloatArray, at, kernel
from pymc_laplace.core.supernodal.layout import Layout, supernode


@kernel
def solve_vector(layout: Layout, factor: FloatArray, b: FloatArray, scratch: FloatArray) -> None:
    """b = inv(L L') b. Memory bounds the speed, so BLAS would add only its overhead."""
    panels, x, work = at(factor, 0), at(b, 0), at(scratch, 0)
    count = layout.first.size - 1
    for s in range(count):
        node = supernode(layout, s)
        w, h = node.width, node.height
        for i in range(h):
            work[i] = 0.0
        for j in range(w):
            column = at(panels, node.offset + j * h)
            value = (x[node.first + j] - work[j]) / column[j]
            x[node.first + j] = value
            for i in range(j + 1, h):
                work[i] += value * column[i]
        for i in range(node.below):
            x[node.rows[i]] -= work[w + i]
    for s in range(count - 1, -1, -1):
        node = supernode(layout, s)
        w, h = node.width, node.height
        for i in range(node.below):
            work[w + i] = x[node.rows[i]]
        for j in range(w - 1, -1, -1):
            column = at(panels, node.offset + j * h)
            total = 0.0
            for i in range(j + 1, h):
                total += work[i] * column[i]
            work[j] = (x[node.first + j] - total) / column[j]
            x[node.first + j] = work[j]


@kernel
def forward(layout: Layout, factor: FloatArray, b: FloatArray, scratch: FloatArray) -> None:
    """B = inv(L) B."""
    k, panels, x, work = b.shape[1], at(factor, 0), at(b, 0), at(scratch, 0)
    for s in range(layout.first.size - 1):
        node = supernode(layout, s)
        w, r, h = node.width, node.below, node.height
        l1, l2, x1 = at(panels, node.offset), at(panels, node.offset + w), at(x, node.first * k)
        divide_transposed(k, w, x1, k, l1, h)
        if w > 1:
            for i in range(r * k):
                work[i] = 0.0
            multiply((PLAIN, TRANSPOSED), (k, r, w), 1.0, (x1, k), (l2, h), (work, k))
        for i in range(r):
            row = at(x, node.rows[i] * k)
            scale, source = (1.0, at(work, i * k)) if w > 1 else (l2[i], x1)
            for c in range(k):
                row[c] -= scale * source[c]


@kernel
def backward(layout: Layout, factor: FloatArray, b: FloatArray, scratch: FloatArray) -> None:
    """B = inv(L') B."""
    k, panels, x, work = b.shape[1], at(factor, 0), at(b, 0), at(scratch, 0)
    for s in range(layout.first.size - 2, -1, -1):
        node = supernode(layout, s)
        w, r, h = node.width, node.below, node.height
        l1, l2, x1 = at(panels, node.offset), at(panels, node.offset + w), at(x, node.first * k)
        for i in range(r):
            row = at(x, node.rows[i] * k)
            if w > 1:
                for c in range(k):
                    work[i * k + c] = row[c]
            else:
                scale = l2[i]
                for c in range(k):
                    x1[c] -= scale * row[c]
        if w > 1:
            multiply((PLAIN, PLAIN), (k, w, r), -1.0, (work, k), (l2, h), (x1, k))
        divide(k, w, x1, k, l1, h)
