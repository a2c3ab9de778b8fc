"""Vecchia's regressions of each site on its neighbours, and the precision that they imply.

A clique is a site's neighbours followed by the site. Cliques overlap, so a covariance is evaluated
once for each distinct pair, and `position` says where each entry of each clique's packed lower
triangle lies among the pairs. Padding has the position -1. The kernels check no bounds.
"""

import math

import numpy as np

from pymc_laplace.core.supernodal.jit import FloatArray, IntArray, Pointer, at, kernel
from pymc_laplace.core.types import Array

# A pivot is a difference of numbers as large as the variance, so below this share it is roundoff:
# the nearer neighbours already determine that one, and it is skipped.
REDUNDANT = 1e-13
# The conditional variance is such a difference too. Its floor keeps 1 / v finite and positive for
# smooth kernels and long ranges.
FLOOR = 1e-11


def clique_pairs(neighbors: IntArray) -> tuple[IntArray, IntArray, IntArray]:
    """The distinct pairs `first >= second` within the cliques, and each clique's `position`."""
    m, count = neighbors.shape
    members = np.column_stack([neighbors, np.arange(m)]).astype(np.int32, order="C")
    slots = np.argsort(members, axis=None, kind="stable")
    start = np.cumsum(np.bincount(members.ravel() + 1, minlength=m + 1))
    position = np.full((m, (count + 1) * (count + 2) // 2), -1, np.int32)
    if position.size > np.iinfo(np.int32).max:
        raise ValueError("There are too many pairs to index; use fewer neighbours.")
    # The pages of `second` that no pair reaches are never touched, and so take no memory.
    second, ends = np.empty(position.size, np.int32), np.zeros(m + 1, np.int64)
    _number_pairs(members, slots, start, np.full(m, -1), position, second, ends)
    return np.repeat(np.arange(m), np.diff(ends)), second[: ends[-1]].astype(np.int64), position


def regress(k: FloatArray, position: IntArray) -> tuple[FloatArray, FloatArray]:
    """The weights b = inv(K_NN) K_Ni and the variances v = K_ii - K_iN b.

    `k` holds the covariance of each pair. Padding and redundant neighbours have the weight zero.
    """
    count = math.isqrt(2 * position.shape[1]) - 1
    b, v = np.empty((len(position), count)), np.empty(len(position))
    _regress(*_contiguous(k, position), b, v, np.empty((count + 2, count + 1)))
    return b, v


def regress_pullback(
    k: FloatArray,
    position: IntArray,
    b: FloatArray,
    v: FloatArray,
    b_bar: FloatArray,
    v_bar: FloatArray,
) -> FloatArray:
    """The adjoint of `k`, from those of `b, v = regress(k, position)`."""
    k_bar, scratch = np.zeros(k.size), np.empty((b.shape[1] + 3, b.shape[1] + 1))
    _regress_pullback(*_contiguous(k, position, b, v, b_bar, v_bar), k_bar, scratch)
    return k_bar


def precision(b: FloatArray, v: FloatArray, position: IntArray, pairs: int) -> FloatArray:
    """The entries of Q = (I - B)' diag(1 / v) (I - B) on the pairs."""
    q = np.zeros(pairs)
    _precision(*_contiguous(b, v, position), q)
    return q


def precision_pullback(
    b: FloatArray, v: FloatArray, position: IntArray, q_bar: FloatArray
) -> tuple[FloatArray, FloatArray]:
    """The adjoints of `b` and `v`, from the entries of the symmetric S with dF = trace(S dQ)."""
    b_bar, v_bar, scratch = np.empty(b.shape), np.empty(v.shape), np.empty((2, b.shape[1] + 1))
    _precision_pullback(*_contiguous(b, v, position, q_bar), b_bar, v_bar, scratch)
    return b_bar, v_bar


def _contiguous(*arrays: Array) -> list[Array]:
    return [np.ascontiguousarray(array) for array in arrays]


@kernel
def _number_pairs(
    members: IntArray,
    slots: IntArray,
    start: IntArray,
    latest: IntArray,
    position: IntArray,
    second: IntArray,
    ends: IntArray,
) -> None:
    """Visit the cliques of each site i in turn; `latest[j]` numbers the last pair made with j."""
    n, pairs = members.shape[1], 0
    for i in range(members.shape[0]):
        for p in range(start[i], start[i + 1]):
            clique, a = slots[p] // n, slots[p] % n
            for c in range(n):
                j = members[clique, c]
                if 0 <= j <= i:
                    if latest[j] < ends[i]:
                        latest[j], second[pairs] = pairs, j
                        pairs += 1
                    row, col = (a, c) if a > c else (c, a)
                    position[clique, row * (row + 1) // 2 + col] = latest[j]
        ends[i + 1] = pairs


@kernel
def _eliminate(k: Pointer, where: Pointer, n: int, lower: Pointer, scale: Pointer) -> float:
    """Factorise one clique of n into a row-major `lower`, and return the site's own pivot.

    `scale` receives the reciprocals of the diagonal, with zero for a neighbour that is skipped.
    """
    pivot = 0.0
    for j in range(n):
        diagonal = where[j * (j + 3) // 2]
        variance = k[diagonal] if diagonal >= 0 else 0.0
        pivot = variance
        for p in range(j):
            pivot -= lower[j * n + p] * lower[j * n + p]
        scale[j] = 0.0 if pivot <= REDUNDANT * variance else 1.0 / math.sqrt(pivot)
        for i in range(j + 1, n):
            pair = where[i * (i + 1) // 2 + j]
            total = k[pair] if pair >= 0 else 0.0
            for p in range(j):
                total -= lower[i * n + p] * lower[j * n + p]
            lower[i * n + j] = total * scale[j]
    return pivot


@kernel
def _back_substitute(n: int, lower: Pointer, scale: Pointer, x: Pointer) -> None:
    for j in range(n - 2, -1, -1):
        value = x[j] * scale[j]
        x[j] = value
        for p in range(j):
            x[p] -= value * lower[j * n + p]


@kernel
def _regress(
    k: FloatArray, position: IntArray, b: FloatArray, v: FloatArray, scratch: FloatArray
) -> None:
    count, n = b.shape[1], b.shape[1] + 1
    lower, scale = at(scratch, 0), at(scratch, n * n)
    for i in range(v.size):
        pivot = _eliminate(at(k, 0), at(position, i * position.shape[1]), n, lower, scale)
        floor = FLOOR * k[position[i, -1]]
        v[i] = np.maximum(pivot, floor)
        weights = at(b, i * count)
        for j in range(count):
            weights[j] = lower[count * n + j]
        _back_substitute(n, lower, scale, weights)


@kernel
def _regress_pullback(
    k: FloatArray,
    position: IntArray,
    b: FloatArray,
    v: FloatArray,
    b_bar: FloatArray,
    v_bar: FloatArray,
    k_bar: FloatArray,
    scratch: FloatArray,
) -> None:
    """With a = (-b, 1) and u = (inv(K_NN) b_bar, 0), dF = u' dK a + v_bar a' dK a."""
    count, n = b.shape[1], b.shape[1] + 1
    lower, scale, u = at(scratch, 0), at(scratch, n * n), at(scratch, n * n + n)
    for i in range(v.size):
        where = at(position, i * position.shape[1])
        _eliminate(at(k, 0), where, n, lower, scale)
        for j in range(count):
            total = b_bar[i, j]
            for p in range(j):
                total -= lower[j * n + p] * u[p]
            u[j] = total * scale[j]
        _back_substitute(n, lower, scale, u)
        u[count] = 0.0

        diagonal = position[i, -1]
        if v[i] <= FLOOR * k[diagonal]:
            k_bar[diagonal] += FLOOR * v_bar[i]
        else:
            for j in range(count):
                u[j] -= v_bar[i] * b[i, j]
            u[count] = v_bar[i]

        for r in range(n):
            row, a = at(where, r * (r + 1) // 2), -b[i, r] if r < count else 1.0
            if row[r] >= 0:
                k_bar[row[r]] += u[r] * a
                for c in range(r):
                    if row[c] >= 0:
                        k_bar[row[c]] += u[c] * a - u[r] * b[i, c]


@kernel
def _precision(b: FloatArray, v: FloatArray, position: IntArray, q: FloatArray) -> None:
    """Q is the sum of a a' / v over the cliques, with a = (-b, 1)."""
    count = b.shape[1]
    for i in range(v.size):
        for r in range(count + 1):
            row = at(position, i * position.shape[1] + r * (r + 1) // 2)
            if row[r] >= 0:
                a = -b[i, r] if r < count else 1.0
                scaled = a / v[i]
                q[row[r]] += scaled * a
                for c in range(r):
                    if row[c] >= 0:
                        q[row[c]] -= scaled * b[i, c]


@kernel
def _precision_pullback(
    b: FloatArray,
    v: FloatArray,
    position: IntArray,
    q_bar: FloatArray,
    b_bar: FloatArray,
    v_bar: FloatArray,
    scratch: FloatArray,
) -> None:
    """Each clique adds a' S a / v to F, with a = (-b, 1)."""
    count, n = b.shape[1], b.shape[1] + 1
    a, product = at(scratch, 0), at(scratch, n)
    for i in range(v.size):
        for r in range(n):
            row = at(position, i * position.shape[1] + r * (r + 1) // 2)
            a[r] = -b[i, r] if r < count else 1.0
            total = 0.0
            if row[r] >= 0:
                total = q_bar[row[r]] * a[r]
                for c in range(r):
                    if row[c] >= 0:
                        total += q_bar[row[c]] * a[c]
                        product[c] += q_bar[row[c]] * a[r]
            product[r] = total
        total = product[count]
        for r in range(count):
            b_bar[i, r] = -2.0 * product[r] / v[i]
            total += a[r] * product[r]
        v_bar[i] = -total / (v[i] * v[i])
