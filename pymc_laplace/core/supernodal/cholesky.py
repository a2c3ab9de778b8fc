"""The factorisation P = L L', and its reverse-mode derivative."""

import math

from pymc_laplace.core.supernodal.blas import LOWER, PLAIN, TRANSPOSED, dpotrf, dsyrk
from pymc_laplace.core.supernodal.dense import THIN, divide, divide_transposed, mirror, multiply
from pymc_laplace.core.supernodal.jit import FloatArray, at, kernel
from pymc_laplace.core.supernodal.layout import (
    Layout,
    add_product,
    is_narrow,
    subtract_block,
    subtract_product,
    supernode,
)


@kernel
def factorise(layout: Layout, matrix: FloatArray, scratch: FloatArray) -> float:
    """Overwrite P by L. Returns log det P, which is not finite if the factorisation fails."""
    panels, work = at(matrix, 0), at(scratch, 0)
    logdet = 0.0
    for s in range(layout.first.size - 1):
        node = supernode(layout, s)
        w, r, h = node.width, node.below, node.height
        l1, l2 = at(panels, node.offset), at(panels, node.offset + w)
        if w <= THIN:
            for j in range(w):
                for p in range(j):
                    scale = l1[p * h + j]
                    for i in range(j, h):
                        l1[j * h + i] -= scale * l1[p * h + i]
                scale = 1.0 / math.sqrt(l1[j * h + j])
                for i in range(j, h):
                    l1[j * h + i] *= scale
        elif dpotrf((LOWER, w, l1, h, 0)) == 0:
            divide_transposed(r, w, l2, h, l1, h)
        else:
            return math.nan
        # Every entry of a row enters its pivot, so no NaN or infinity escapes this sum.
        for j in range(w):
            logdet += 2.0 * math.log(l1[j * h + j])
        if not math.isfinite(logdet):
            break
        if is_narrow(node):
            subtract_product(node, panels, l2, l2)
        else:
            dsyrk((LOWER, PLAIN, r, w, 1.0, l2, h, 0.0, work, r))
            subtract_block(node, panels, work)
    return logdet


@kernel
def subtract_outer(
    layout: Layout, matrix: FloatArray, x: FloatArray, u: FloatArray, scratch: FloatArray
) -> None:
    """M -= X U' on the factor's pattern."""
    k, work = x.shape[1], at(scratch, 0)
    xs, us, panels = at(x, 0), at(u, 0), at(matrix, 0)
    for s in range(layout.first.size - 1):
        node = supernode(layout, s)
        w, h = node.width, node.height
        panel, u1 = at(panels, node.offset), at(us, node.first * k)
        for i in range(h):
            row = at(xs, k * (node.first + i if i < w else node.rows[i - w]))
            if w <= 2:
                for j in range(w):
                    total = 0.0
                    for c in range(k):
                        total += row[c] * u1[j * k + c]
                    panel[j * h + i] -= total
            else:
                for c in range(k):
                    work[i * k + c] = row[c]
        if w > 2:
            multiply((TRANSPOSED, PLAIN), (h, w, k), -1.0, (work, k), (u1, k), (panel, h))


@kernel
def factorise_pullback(
    layout: Layout, factor: FloatArray, adjoint: FloatArray, scratch: FloatArray
) -> None:
    """Overwrite the adjoint B of L by the symmetric S with sum(B * dL) = trace(S dP)."""
    panels, bars, work = at(factor, 0), at(adjoint, 0), at(scratch, 0)
    for s in range(layout.first.size - 2, -1, -1):
        node = supernode(layout, s)
        w, r, h = node.width, node.below, node.height
        l1, l2 = at(panels, node.offset), at(panels, node.offset + w)
        b1, b2 = at(bars, node.offset), at(bars, node.offset + w)

        # 2 S21 = (B2 - 2 S22 L2) inv(L1), and B1 -= 2 S21' L2
        add_product(node, -2.0, bars, l2, b2, work)
        divide(r, w, b2, h, l1, h)
        multiply((TRANSPOSED, PLAIN), (w, w, r), -1.0, (b2, h), (l2, h), (b1, h))

        # 2 S11 = inv(L1') F inv(L1), for the symmetric F whose lower triangle is that of L1' B1
        for i in range(w * w):
            work[i] = 0.0
        multiply((TRANSPOSED, PLAIN), (w, w, w), 1.0, (l1, h), (b1, h), (work, w))
        mirror(w, work, w)
        divide(w, w, work, w, l1, h)
        for j in range(w):
            for i in range(w):
                b1[j * h + i] = work[i * w + j]
        divide(w, w, b1, h, l1, h)
        for i in range(w * h):
            b1[i] *= 0.5
