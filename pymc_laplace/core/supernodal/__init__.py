"""A supernodal sparse Cholesky factorisation, with its selected inverse and their derivatives.

A symmetric matrix travels as its plain entries on one fixed pattern: off-diagonals are not doubled.
"""

from pymc_laplace.core.supernodal.analysis import SupernodalAnalysis
from pymc_laplace.core.supernodal.factor import SupernodalFactor, SupernodalRootAdjoint

__all__ = ["SupernodalAnalysis", "SupernodalFactor", "SupernodalRootAdjoint"]
