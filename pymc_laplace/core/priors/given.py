"""A prior with the user's own covariance matrix."""

import numpy as np

from pymc_laplace.core.limits import limits
from pymc_laplace.core.linalg import mirror
from pymc_laplace.core.priors.base import Covariance, DensePrior
from pymc_laplace.core.types import Array, Arrays


class GivenCovariance(DensePrior):
    def __init__(self, size: int) -> None:
        if size > limits.exact_sites:
            raise ValueError(
                f"`cov` has {size:,} rows. Keep only those that `index` uses, or raise "
                f"pml.limits.exact_sites (now {limits.exact_sites:,})."
            )
        self.shape = (size,)

    def covariance(self, params: Arrays) -> Covariance:
        (K,) = params
        return Covariance(np.asfortranarray(K + K.T) / 2, lambda K_bar: (mirror(K_bar),))

    def matrix(self, params: Arrays) -> Array:
        return np.ascontiguousarray(params[0])
