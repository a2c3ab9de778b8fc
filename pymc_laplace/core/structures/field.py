"""An exact Gaussian process: K = sigma^2 k(sites, sites) + nugget^2 I."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core import linalg
from pymc_laplace.core.indexing import distinct
from pymc_laplace.core.kernels.pairs import Cross, Diagonal, Triangle
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.limits import limits
from pymc_laplace.core.structures.base import (
    Covariance,
    DenseStructure,
    Effect,
    Structure,
    check_finite,
)
from pymc_laplace.core.types import Array, Arrays, Role


@dataclass(frozen=True)
class Field(Effect):
    """Its parameters are sigma, the nugget, and then the kernel's."""

    kernel: Kernel
    has_nugget: bool
    data_names = ("coords",)

    @property
    def roles(self) -> tuple[Role, ...]:
        return (Role("sigma", "sd"), Role("nugget", "sd"), *self.kernel.roles)

    def build(self, data: Arrays, active: Array) -> Structure:
        return ExactField(self, data[0])


def find_sites(coords: Array) -> tuple[Array, Array]:
    """The site of each row, and the sites' coordinates, in order of appearance."""
    check_finite(coords, "coords")
    site, first = distinct(coords.T, len(coords))
    return site, coords[first]


class ExactField(DenseStructure):
    def __init__(self, effect: Field, coords: Array) -> None:
        self.kernel = effect.kernel
        self.unit, self.sites = find_sites(coords)
        self.size = len(self.sites)
        self.block = np.zeros(self.size, np.intp)
        if self.size > limits.exact_sites:
            raise ValueError(
                f"An exact Field with {self.size:,} sites needs about "
                f"{48e-9 * self.size**2:,.0f} GB. Pass approx=pml.Vecchia(), or raise "
                f"pml.limits.exact_sites (now {limits.exact_sites:,})."
            )

    @cached_property
    def pairs(self) -> Triangle:
        return Triangle(self.sites)

    def at(self, params: Arrays) -> Covariance:
        sigma, nugget = params[:2]
        k, back = self.kernel.evaluate(self.pairs, params[2:])
        diagonal = self.pairs.identical()
        packed = sigma**2 * k
        packed[diagonal] += nugget**2

        def pullback(K_bar: Array) -> Arrays:
            half = linalg.pack(K_bar)  # each entry off the diagonal stands for two
            trace = half[diagonal].sum()
            half[diagonal] /= 2
            kernel_bar = (2 * sigma**2 * g for g in back(half))
            return (4 * sigma * linalg.dot(half, k), 2 * nugget * trace, *kernel_bar)

        return Covariance(linalg.unpack(packed, self.size), pullback)

    def cross(self, params: Arrays, new: Arrays, nugget: bool) -> tuple[Array, Array]:
        sigma, tau = params[:2]
        pairs = Cross(new[0], self.sites)
        k = self.kernel.evaluate(pairs, params[2:])[0]
        k *= sigma**2
        variance = sigma**2 * self.kernel.evaluate(Diagonal(new[0]), params[2:])[0]
        if nugget and tau != 0:  # a new row at a known site shares that site's nugget
            k[pairs.distance(tuple(range(self.sites.shape[1]))) == 0] += tau**2
            variance += tau**2
        return k, variance
