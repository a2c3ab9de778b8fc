"""An effect with the user's own covariance matrix."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.limits import limits
from pymc_laplace.core.linalg import mirror
from pymc_laplace.core.structures.base import (
    Covariance,
    DenseStructure,
    Effect,
    Structure,
    check_index,
)
from pymc_laplace.core.types import Array, Arrays, Role


@dataclass(frozen=True)
class Correlated(Effect):
    data_names = ("index", "size")

    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role("cov", "matrix"),)

    def build(self, data: Arrays, active: Array) -> Structure:
        return GivenCovariance(data[0], int(data[1]))


class GivenCovariance(DenseStructure):
    def __init__(self, index: Array, size: int) -> None:
        check_index(index, size, "`cov`")
        if size > limits.exact_sites:
            raise ValueError(
                f"`cov` has {size:,} rows. Keep only those that `index` uses, or raise "
                f"pml.limits.exact_sites (now {limits.exact_sites:,})."
            )
        self.unit, self.size, self.block = index, size, np.zeros(size, np.intp)

    def at(self, params: Arrays) -> Covariance:
        (K,) = params
        return Covariance(np.asfortranarray(K + K.T) / 2, lambda K_bar: (mirror(K_bar),))

    def cross(self, params: Arrays, new: Arrays, nugget: bool) -> tuple[Array, Array]:
        check_index(new[0], self.size, "`cov`")
        return params[0][new[0]], params[0].diagonal()[new[0]]
