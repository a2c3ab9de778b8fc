"""A random walk around a circle, on which the first time follows the last.

It sums to zero. With the circulant differences D, K = sigma^2 pinv(D' D).
"""

from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design
from pymc_laplace.core.priors.walk import Walk
from pymc_laplace.core.types import Array


class Cycle(Walk):
    """A time beyond either end stands for the one that is whole periods away."""

    def __init__(self, start: int, count: int, order: int, step: int) -> None:
        if count < 3:
            raise ValueError(f"A cyclic walk needs 3 steps in its period, and this has {count}.")
        super().__init__(start, count, order, step)
        self.spread = np.sqrt(count / 12 if order == 1 else count**3 / 720)
        self.constraints = self.constraints[:1]

    def trends(self, places: Array) -> Array:
        return places[:, :0]

    @cached_property
    def differences(self) -> sparse.csr_array:
        n = self.size
        D = sparse.eye_array(n, k=1) + sparse.eye_array(n, k=1 - n) - sparse.eye_array(n)
        return sparse.csr_array(D if self.order == 1 else D @ D)

    @property
    def logdet(self) -> float:
        return 2 * self.order * np.log(self.size)

    def _between(self, new: Design) -> tuple[Array, Array]:
        ends, weight = super()._between(new)
        return ends % self.size, weight
