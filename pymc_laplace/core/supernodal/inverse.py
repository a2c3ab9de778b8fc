"""The selected inverse Z = inv(P) on the factor's pattern, and its derivative.

Both use the block form of the factor: the pivots D = L1 L1' and the multipliers Y = L2 inv(L1).
"""

from pymc_laplace.core.supernodal.blas import (
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    dlauum,
    dsyr2k,
    dtrmm,
    dtrtri,
)
from pymc_laplace.core.supernodal.dense import THIN, divide, mirror, multiply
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
def to_block_form(layout: Layout, matrix: FloatArray) -> None:
    """Overwrite L1 by inv(D), in both triangles, and L2 by Y."""
    panels = at(matrix, 0)
    for s in range(layout.first.size - 1):
        node = supernode(layout, s)
        w, r, h = node.width, node.below, node.height
        l1, l2 = at(panels, node.offset), at(panels, node.offset + w)
        if w > THIN:
            dtrtri((LOWER, NON_UNIT, w, l1, h, 0))
            dtrmm((RIGHT, LOWER, PLAIN, NON_UNIT, r, w, 1.0, l1, h, l2, h))
            dlauum((LOWER, w, l1, h, 0))
            mirror(w, l1, h)
            continue
        divide(r, w, l2, h, l1, h)
        # inv(D) L1 = inv(L1') is upper triangular, which gives inv(D) from its last column back.
        for j in range(w - 1, -1, -1):
            scale = 1.0 / l1[j * h + j]
            diagonal = scale
            for i in range(j + 1, w):
                total = 0.0
                for p in range(j + 1, w):
                    total += l1[i * h + p] * l1[j * h + p]
                l1[i * h + j] = -scale * total
                diagonal += scale * total * l1[j * h + i]
            l1[j * h + j] = scale * diagonal
            for i in range(j + 1, w):
                l1[j * h + i] = l1[i * h + j]


@kernel
def invert(layout: Layout, matrix: FloatArray, scratch: FloatArray) -> None:
    """Overwrite the block form by Z, with Z21 = -Z22 Y and Z11 = inv(D) - Y' Z21."""
    panels, y = at(matrix, 0), at(scratch, 0)
    for s in range(layout.first.size - 2, -1, -1):
        node = supernode(layout, s)
        w, r, h = node.width, node.below, node.height
        if r == 0:
            continue
        z1, z2 = at(panels, node.offset), at(panels, node.offset + w)
        for j in range(w):
            for i in range(r):
                y[j * h + i] = z2[j * h + i]
                z2[j * h + i] = 0.0
        add_product(node, -1.0, panels, y, z2, at(y, w * h))
        multiply((TRANSPOSED, PLAIN), (w, w, r), -1.0, (y, h), (z2, h), (z1, h))


@kernel
def block_form_tangent(
    layout: Layout, blocks: FloatArray, tangent: FloatArray, scratch: FloatArray
) -> None:
    """Overwrite dP by -d inv(D) = inv(D) dD inv(D) above dY = (dP21 - Y dD) inv(D)."""
    panels, tangents, work = at(blocks, 0), at(tangent, 0), at(scratch, 0)
    plain = (PLAIN, PLAIN)
    for s in range(layout.first.size - 1):
        node = supernode(layout, s)
        w, r, h = node.width, node.below, node.height
        pivot, y = at(panels, node.offset), at(panels, node.offset + w)
        t1, t2 = at(tangents, node.offset), at(tangents, node.offset + w)
        mirror(w, t1, h)

        # dP22 -= M Y' + Y M', with M = dP21 - Y dD / 2
        multiply(plain, (r, w, w), -0.5, (y, h), (t1, h), (t2, h))
        if is_narrow(node):
            subtract_product(node, tangents, t2, y)
            subtract_product(node, tangents, y, t2)
        else:
            dsyr2k((LOWER, PLAIN, r, w, 1.0, t2, h, y, h, 0.0, work, r))
            subtract_block(node, tangents, work)
        multiply(plain, (r, w, w), -0.5, (y, h), (t1, h), (t2, h))

        for i in range(w * h):
            work[i] = 0.0
        multiply(plain, (h, w, w), 1.0, (t1, h), (pivot, h), (work, h))
        for j in range(w):
            for i in range(h):
                t1[j * h + i] = 0.0 if i < w else work[j * h + i]
        multiply(plain, (w, w, w), 1.0, (pivot, h), (work, h), (t1, h))


@kernel
def invert_tangent(
    layout: Layout,
    blocks: FloatArray,
    inverse: FloatArray,
    tangent: FloatArray,
    scratch: FloatArray,
) -> None:
    """Overwrite the tangent of the block form by G = -dZ.

    G21 = Z22 dY - G22 Y, and G11 = -d inv(D) + dY' Z21 - Y' G21.
    """
    panels, z, g, dy = at(blocks, 0), at(inverse, 0), at(tangent, 0), at(scratch, 0)
    for s in range(layout.first.size - 2, -1, -1):
        node = supernode(layout, s)
        w, r, h = node.width, node.below, node.height
        if r == 0:
            continue
        y, z2 = at(panels, node.offset + w), at(z, node.offset + w)
        g1, g2, work = at(g, node.offset), at(g, node.offset + w), at(dy, w * h)
        for j in range(w):
            for i in range(r):
                dy[j * h + i] = g2[j * h + i]
                g2[j * h + i] = 0.0
        add_product(node, 1.0, z, dy, g2, work)
        add_product(node, -1.0, g, y, g2, work)
        multiply((TRANSPOSED, PLAIN), (w, w, r), 1.0, (dy, h), (z2, h), (g1, h))
        multiply((TRANSPOSED, PLAIN), (w, w, r), -1.0, (y, h), (g2, h), (g1, h))
