"""Dense linear algebra on SciPy's LAPACK.

A "lower" matrix is symmetric and Fortran-ordered, and only its lower triangle is meaningful.
"""

import ctypes
import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.linalg import blas, cython_lapack, lapack

from pymc_laplace.core.types import Array

BRIEF = 200  # up to this size a routine ends too soon for another thread to gain from the GIL
HALVED = 64, 500  # between these sizes, OpenBLAS inverts a triangle faster by halves
_LOWER = np.tri(128, dtype=bool)

# glibc keeps up to twice the largest block that was ever freed, if that was under 32 MB. Freeing
# one, untouched, spares each evaluation page faults that can take 40% of its time.
np.empty(31 * 2**20, np.uint8)


@cache
def _routine(name: str, arguments: int) -> Callable[..., None]:
    """A LAPACK routine through ctypes, which releases the GIL so that threaded chains scale."""
    capsule = cython_lapack.__pyx_capi__[name]
    signature = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(
        ("PyCapsule_GetName", ctypes.pythonapi)
    )
    pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
        ("PyCapsule_GetPointer", ctypes.pythonapi)
    )
    address = pointer(capsule, signature(capsule))
    return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * arguments)(address)


def _in_place(name: str, A: Array) -> Array:
    A = np.asfortranarray(A, dtype=float)
    if len(A) > BRIEF:
        n, status = ctypes.byref(ctypes.c_int(len(A))), ctypes.c_int(0)
        _routine(name, 5)(b"L", n, A.ctypes.data, n, ctypes.byref(status))
        info = status.value
    else:
        info = len(A) and _BRIEF[name](A)
    if info or not math.isfinite(A.trace()):
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return A


_BRIEF: dict[str, Callable[[Array], int]] = {
    "dpotrf": lambda A: lapack.dpotrf(A, lower=1, clean=0, overwrite_a=1)[1],
    "dpotri": lambda A: lapack.dpotri(A, lower=1, overwrite_c=1)[1],
    "dlauum": lambda A: lapack.dlauum(A, lower=1, overwrite_c=1)[1],
}


def cholesky(A: Array) -> Array:
    """The factor of a lower matrix, which it overwrites. The upper triangle is left alone."""
    return _in_place("dpotrf", A)


def cholesky_inverse(L: Array) -> Array:
    """The lower matrix inv(L L')."""
    out = L.copy(order="F")
    if not HALVED[0] < len(L) < HALVED[1]:
        return _in_place("dpotri", out)
    _invert_triangle(out)
    return _in_place("dlauum", out)


def _invert_triangle(L: Array) -> None:
    """In place: the inverse of [[A, 0], [B, D]] has -inv(D) B inv(A) in the place of B."""
    if len(L) <= HALVED[0]:
        L[:] = lapack.dtrtri(L, lower=1)[0]
        return
    h = len(L) // 2
    A, B, D = L[:h, :h], L[h:, :h], L[h:, h:]
    _invert_triangle(A)
    _invert_triangle(D)
    B[:] = blas.dtrmm(-1.0, D, blas.dtrmm(1.0, A, B, side=1, lower=1), lower=1, overwrite_b=1)


def cholesky_solve(L: Array, b: Array) -> Array:
    """inv(L L') b."""
    if b.size == 0:
        return np.zeros(b.shape)
    if b.ndim == 1:  # three times as fast as potrs for one vector
        return blas.dtrsv(L, blas.dtrsv(L, b, lower=1), lower=1, trans=1, overwrite_x=1)
    return lapack.dpotrs(L, b, lower=1)[0]


def triangular_solve(L: Array, B: Array, *, transpose: bool = False) -> Array:
    """inv(L) B, or inv(L') B."""
    return blas.dtrsm(1.0, L, B, lower=1, trans_a=transpose) if B.size else np.zeros(B.shape)


def cholesky_pullback(L: Array, inner: Array) -> Array:
    """The adjoint of A = L L', given inner = L' L_bar."""
    half = mirror(np.array(inner, order="F")) / 2
    return triangular_solve(L, triangular_solve(L, half, transpose=True).T, transpose=True)


def normal_draws(K: Array, rng: np.random.Generator, draws: int, floor: float = -1.0) -> Array:
    """With the covariance of a lower matrix, which it overwrites and which may be singular.

    Pivoting stops at a variance of `floor`, or if that is negative at the rounding error.
    """
    values = np.zeros((len(K), draws))
    if K.diagonal().max() > max(floor, 0):
        L, order, rank, _ = lapack.dpstrf(K, tol=floor, lower=1, overwrite_a=1)
        L[:, rank:] = 0
        values[order - 1] = blas.dtrmm(1.0, L, rng.standard_normal(values.shape), lower=1)
    return values


def pivoted_root(K: Array) -> Array:
    """R with R R' = K, for a lower matrix, which it overwrites and which may be singular."""
    if not K.diagonal().max() > 0:
        return np.zeros((len(K), 1))
    L, order, rank, _ = lapack.dpstrf(K, lower=1, overwrite_a=1)
    return np.tril(L[:, :rank])[np.argsort(order)]


def log_determinant(L: Array) -> float:
    return 2 * float(np.log(L.diagonal()).sum())


def log_volume(columns: Array) -> float:
    """Of the box that the columns span: log det(A' A) / 2."""
    R = np.asarray(np.linalg.qr(columns, mode="r")) if columns.size else columns
    return float(np.log(np.abs(R.diagonal())).sum())


def matmul(A: Array, B: Array) -> Array:
    """A @ B on SciPy's thread pool, without copies for either memory order."""
    if B.ndim == 1 or A.size * B.shape[1] < 100_000:
        return A @ B
    flip_a, flip_b = not A.flags.f_contiguous, not B.flags.f_contiguous
    return blas.dgemm(1.0, A.T if flip_a else A, B.T if flip_b else B, 0, None, flip_a, flip_b)


def mirror(A: Array) -> Array:
    """Copy the lower triangle onto the upper one, in place and in cache-sized panels."""
    for start in range(0, len(A), len(_LOWER)):
        stop = start + len(_LOWER)
        corner = A[start:stop, start:stop]
        corner[:] = np.where(_LOWER[: len(corner), : len(corner)], corner, corner.T)
        A[start:stop, stop:] = A[stop:, start:stop].T
    return A


def add_diagonal(A: Array, values: Array | float) -> Array:
    """In place, for a Fortran-ordered matrix."""
    A.ravel("F")[:: len(A) + 1] += values
    return A


def inner(A: Array, B: Array) -> float:
    """trace(A B), for two lower matrices. B has zeros above its diagonal."""
    return 2 * float(A.ravel("F") @ B.ravel("F")) - float(A.diagonal() @ B.diagonal())


def pack(A: Array) -> Array:
    """The lower triangle, column by column."""
    return lapack.dtrttp(A, uplo="L")[0] if A.size else np.zeros(0)


def unpack(packed: Array, size: int) -> Array:
    """The lower matrix of a packed triangle, with zeros above the diagonal."""
    return lapack.dtpttr(size, packed, uplo="L")[0] if size else np.zeros((0, 0))


def packed_position(i: Array, j: Array, size: int) -> Array:
    """Where entry (i, j), with i >= j, lies in a packed triangle."""
    return i + j * (2 * size - j - 1) // 2


def conjugate_gradients(
    apply: Callable[[Array], Array],
    precondition: Callable[[Array], Array],
    b: Array,
    tolerance: float,
    budget: int,
) -> Array | None:
    """Solve A x = b to a relative tolerance, or give None if that takes more than `budget` steps.

    The test is on r' inv(M) r, which ignores the directions that a constrained preconditioner
    removes. SciPy's solver tests r' r, and would never stop there.
    """
    x, r = np.zeros_like(b), b.copy()
    direction = precondition(r)
    size = first = r @ direction
    if first == 0:
        return x
    for _ in range(budget):
        product = apply(direction)
        curvature = direction @ product
        if not curvature > 0:
            return None
        x += size / curvature * direction
        r -= size / curvature * product
        z = precondition(r)
        size, previous = r @ z, size
        if size <= tolerance**2 * first:
            return x
        direction = z + size / previous * direction
    return None
