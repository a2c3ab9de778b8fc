"""Operations on column-major blocks: plain loops when they are tiny, BLAS otherwise.

Each block is a pointer followed by the distance between its columns.
"""

from pymc_laplace.core.supernodal.blas import (
    LOWER,
    NON_UNIT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    dgemm,
    dtrsm,
)
from pymc_laplace.core.supernodal.jit import Pointer, kernel

# Up to this many multiplications, a call to BLAS costs more than plain loops do.
TINY = 256
# The same for the order of a triangular block, where BLAS gains less.
THIN = 8


@kernel
def multiply(
    form: tuple[int, int],
    shape: tuple[int, int, int],
    alpha: float,
    a: tuple[Pointer, int],
    b: tuple[Pointer, int],
    c: tuple[Pointer, int],
) -> None:
    """C += alpha A B, of shapes (m, k) and (k, n) after the transpositions in `form`."""
    m, n, k = shape
    (pa, lda), (pb, ldb), (pc, ldc) = a, b, c
    if 4 * m * n * k > TINY:
        dgemm((form[0], form[1], m, n, k, alpha, pa, lda, pb, ldb, 1.0, pc, ldc))
        return
    a_row, a_col = (1, lda) if form[0] == PLAIN else (lda, 1)
    b_row, b_col = (1, ldb) if form[1] == PLAIN else (ldb, 1)
    for j in range(n):
        for i in range(m):
            total = 0.0
            for p in range(k):
                total += pa[i * a_row + p * a_col] * pb[p * b_row + j * b_col]
            pc[j * ldc + i] += alpha * total


@kernel
def divide(m: int, n: int, b: Pointer, ldb: int, lower: Pointer, ldl: int) -> None:
    """B = B inv(L), for B of shape (m, n)."""
    if n > THIN:
        dtrsm((RIGHT, LOWER, PLAIN, NON_UNIT, m, n, 1.0, lower, ldl, b, ldb))
        return
    for j in range(n - 1, -1, -1):
        for p in range(j + 1, n):
            scale = lower[j * ldl + p]
            for i in range(m):
                b[j * ldb + i] -= scale * b[p * ldb + i]
        scale = 1.0 / lower[j * ldl + j]
        for i in range(m):
            b[j * ldb + i] *= scale


@kernel
def divide_transposed(m: int, n: int, b: Pointer, ldb: int, lower: Pointer, ldl: int) -> None:
    """B = B inv(L'), for B of shape (m, n)."""
    if n > THIN:
        dtrsm((RIGHT, LOWER, TRANSPOSED, NON_UNIT, m, n, 1.0, lower, ldl, b, ldb))
        return
    for j in range(n):
        for p in range(j):
            scale = lower[p * ldl + j]
            for i in range(m):
                b[j * ldb + i] -= scale * b[p * ldb + i]
        scale = 1.0 / lower[j * ldl + j]
        for i in range(m):
            b[j * ldb + i] *= scale


@kernel
def mirror(n: int, a: Pointer, lda: int) -> None:
    """Copy the lower triangle to the upper."""
    for j in range(n):
        for i in range(j):
            a[j * lda + i] = a[i * lda + j]
