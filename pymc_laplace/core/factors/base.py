"""The contract of a factorisation, and the choice among them.

"On the pattern" means plain entries of a symmetric matrix, at (rows[k], cols[k]) with rows >= cols.
"""

from typing import Protocol

import numpy as np

from pymc_laplace.core.factors.arrow import Arrow
from pymc_laplace.core.factors.blocks import BlockAnalysis
from pymc_laplace.core.factors.diagonal import DiagonalAnalysis
from pymc_laplace.core.limits import SMALL_BLOCK
from pymc_laplace.core.types import Array

# Up to this many operations, a few milliseconds, LAPACK is worth more than sparsity, and it
# spares small models the import of Numba.
ARROW_FLOPS = 5e7


class RootAdjoint(Protocol):
    def add(self, x: Array, x_bar: Array) -> None: ...

    def result(self) -> Array:
        """S on the pattern, with d sum(x_bar * x) = trace(S dP) for x = root(z) at fixed z."""


class Factor(Protocol):
    logdet: float

    def solve(self, b: Array) -> Array: ...

    def inverse(self) -> Array:
        """inv(P) on the pattern."""

    def sandwich(self, s: Array) -> Array:
        """inv(P) S inv(P) on the pattern."""

    def root(self, z: Array) -> Array:
        """inv(L') z, whose covariance is inv(P). Independent blocks use their own rows of z."""

    def root_adjoint(self) -> RootAdjoint: ...


class Analysis(Protocol):
    flops: float
    nonzeros: int

    def factor(self, values: Array) -> Factor: ...

    def outer(self, left: Array, right: Array) -> Array:
        """The symmetric part of left @ right.T on the pattern."""


def analyse(
    size: int,
    rows: Array,
    cols: Array,
    *,
    last: int = 0,
    reorder: bool = True,
    coordinates: Array | None = None,
) -> Analysis:
    """Prepare to factorise matrices with this pattern, whose `last` variables are dense."""
    if np.array_equal(rows, np.arange(size)):
        return DiagonalAnalysis(size)
    if (blocks := BlockAnalysis.of(size, rows, cols)) and blocks.k <= SMALL_BLOCK:
        return blocks
    arrow = Arrow(size, rows, cols, last)
    if blocks and blocks.count > 3 and arrow.flops <= ARROW_FLOPS:  # which would join them all
        return blocks
    if arrow.flops <= ARROW_FLOPS or len(arrow.rest) <= last + 50:
        return arrow
    from pymc_laplace.core.supernodal.analysis import SupernodalAnalysis

    return SupernodalAnalysis(size, rows, cols, last=last, reorder=reorder, coordinates=coordinates)
