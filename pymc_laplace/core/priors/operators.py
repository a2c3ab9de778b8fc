"""The operator 1 - div A grad of a Matérn field on a mesh, as H = sum_k w_k M_k.

M_0 is the lumped mass matrix C, and the others are stiffness matrices. A is half the matrix of
squared ranges, and white noise of variance v = 4 pi sqrt(det A) gives the field a variance of one.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from pymc_laplace.core.kernels.stretch import ellipse, principal_axes
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.meshes.sphere import EARTH
from pymc_laplace.core.types import Array, Arrays


@dataclass(frozen=True)
class OperatorWeights:
    """`pullback` takes the adjoints of w and of log v to those of the kernel's parameters."""

    w: Array
    v: float
    pullback: Callable[[Array, float], Arrays]


class Operator(ABC):
    """Its methods take the kernel's parameters, which others may follow."""

    @abstractmethod
    def stiffness(self, mesh: Mesh) -> list[sparse.csr_array]: ...

    @abstractmethod
    def weights(self, params: Arrays) -> OperatorWeights: ...

    def axes(self, params: Arrays, columns: int) -> Array:
        """As the columns of an orthogonal matrix."""
        return np.eye(columns)

    def ranges(self, params: Arrays) -> Array:
        """`ls` along each of its axes, or one for all."""
        return params[0].ravel()


class Isotropic(Operator):
    def stiffness(self, mesh: Mesh) -> list[sparse.csr_array]:
        return [mesh.stiffness[0] + mesh.stiffness[1]]

    def weights(self, params: Arrays) -> OperatorWeights:
        a = (ls := params[0]).item() ** 2 / 2
        return OperatorWeights(
            np.array([1, a]), 4 * np.pi * a, lambda w_bar, v_bar: (2 * (a * w_bar[1] + v_bar) / ls,)
        )


class Axial(Operator):
    """A range along each coordinate."""

    def stiffness(self, mesh: Mesh) -> list[sparse.csr_array]:
        return mesh.stiffness[:2]

    def weights(self, params: Arrays) -> OperatorWeights:
        ls = params[0] * np.ones(2)

        def pullback(w_bar: Array, v_bar: float) -> Arrays:
            return ((ls * w_bar[1:] + v_bar / ls).reshape(params[0].size, -1).sum(axis=1),)

        return OperatorWeights(np.append(1, ls**2 / 2), 2 * np.pi * ls.prod(), pullback)


class Rotated(Operator):
    def stiffness(self, mesh: Mesh) -> list[sparse.csr_array]:
        return mesh.stiffness

    def weights(self, params: Arrays) -> OperatorWeights:
        a, (entries, slopes) = (ls := params[0]).item() ** 2 / 2, ellipse(params[1])

        def pullback(w_bar: Array, v_bar: float) -> Arrays:
            return 2 * (a * w_bar[1:] @ entries + v_bar) / ls, a * w_bar[1:] @ slopes

        return OperatorWeights(np.append(1, a * entries), 4 * np.pi * a, pullback)

    def axes(self, params: Arrays, columns: int) -> Array:
        return principal_axes(params[1])

    def ranges(self, params: Arrays) -> Array:
        return params[0] * np.exp(np.hypot(*params[1]) * np.array([0.5, -0.5]))


class Curved(Operator):
    """On the globe, where kappa^2 = EARTH^2 / a, the plain operator gives too large a variance.

    Adding d = kappa / sqrt(1 + 9 kappa^2) to kappa^2 gives one at short ranges, where d is a third,
    and at long ones, where it is kappa. The field is then close to the Matérn field of chords.
    """

    def stiffness(self, mesh: Mesh) -> list[sparse.csr_array]:
        return mesh.stiffness

    def weights(self, params: Arrays) -> OperatorWeights:
        a = (ls := params[0]).item() ** 2 / 2
        t = a / EARTH**2
        added = t / np.sqrt(t + 9)  # d / kappa^2

        def pullback(w_bar: Array, v_bar: float) -> Arrays:
            return (2 * (w_bar[0] * added * (t / 2 + 9) / (t + 9) + a * w_bar[1] + v_bar) / ls,)

        return OperatorWeights(np.array([1 + added, a]), 4 * np.pi * a, pullback)
