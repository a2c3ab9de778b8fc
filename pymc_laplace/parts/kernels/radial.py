"""Two kernels that PyMC lacks."""

from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Matern12, Matern32, Matern52, Stationary
from pytensor.graph.basic import Constant, Variable

from pymc_laplace.core.roles import POSITIVE
from pymc_laplace.tables.inputs import scalar_tensor, tensor
from pymc_laplace.tables.labels import labelled
from pymc_laplace.tensors.bessel import kve
from pymc_laplace.tensors.probe import free_inputs, probe


class Spherical(Stationary):
    """The spherical kernel, `1 - 1.5 r + 0.5 r**3` for `r = d / ls` below 1, and zero beyond.

    It is a valid covariance in up to three dimensions.

    Parameters
    ----------
    input_dim
        The number of columns of the coordinates.
    ls
        The range, beyond which sites are independent: one value, or one for each column.
    ls_inv
        One over the range, in place of `ls`.
    active_dims
        The positions of the columns to use. The default is all.

    Examples
    --------
    The correlation with the first site, at distances of 0, 1 and 3:

    >>> sites = np.array([[0.0], [1.0], [3.0]])
    >>> pml.Spherical(1, ls=2.0)(sites).eval(mode="FAST_COMPILE")[0].round(2).tolist()
    [1.0, 0.31, 0.0]
    """

    def __init__(
        self, input_dim: int, ls: Any = None, ls_inv: Any = None, active_dims: Any = None
    ) -> None:
        super().__init__(input_dim, labelled(ls), labelled(ls_inv), active_dims)
        if self.n_dims > 3:
            raise ValueError(f"Spherical is a covariance in up to 3 dimensions, not {self.n_dims}.")

    def full_from_distance(self, dist: Any, squared: bool = False) -> Any:
        r = pt.minimum(pt.sqrt(dist + 1e-12) if squared else dist, 1.0)
        return 1 - 1.5 * r + 0.5 * r**3


class Matern(Stationary):
    """The Matérn kernel of any smoothness, with PyMC's argument `sqrt(2 nu) d / ls`.

    The range of geoR and of the papers is `phi = ls / sqrt(2 nu)`.

    Parameters
    ----------
    input_dim, ls, ls_inv, active_dims
        As in `pm.gp.cov.Matern32`.
    nu
        The smoothness: a positive number, or a variable of the model. The numbers 0.5, 1.5 and 2.5
        need no Bessel function, and are the fastest.
    angle
        Turns the axes of two ranges, `ls=[a, b]`. It is in radians, from the first coordinate
        towards the second, and gives the direction in which the range is `a`.
    stretch
        The same rotation in a form that suits a sampler, beside one `ls`, which is `sqrt(a b)`. It
        is the two numbers `log(a / b) * (cos(2 angle), sin(2 angle))`.

    Examples
    --------
    The correlation with the first site, at distances of 0, 1 and 4:

    >>> sites = np.array([[0.0], [1.0], [4.0]])
    >>> pml.Matern(1, ls=2.0, nu=1)(sites).eval(mode="FAST_COMPILE")[0].round(2).tolist()
    [1.0, 0.73, 0.14]
    """

    ls: Any

    def __init__(
        self,
        input_dim: int,
        ls: Any = None,
        nu: Any = None,
        ls_inv: Any = None,
        active_dims: Any = None,
        *,
        angle: Any = None,
        stretch: Any = None,
    ) -> None:
        super().__init__(input_dim, labelled(ls), labelled(ls_inv), active_dims)
        self.nu: Any = _smoothness(nu)
        self.stretch: Any = None
        if angle is None and stretch is None:
            return
        if self.n_dims != 2:
            raise ValueError(f"A rotated kernel takes two columns, not {self.n_dims}.")
        if angle is not None and stretch is not None:
            raise ValueError("Give Matern either an `angle` or a `stretch`, not both.")
        ranges = tensor(self.ls, "ls")
        if stretch is None:
            self.ls, self.stretch = _from_axes(ranges, angle)
        elif ranges.type.shape in ((), (1,)):
            self.stretch = _pair(tensor(stretch, "stretch"), "`stretch` must be two numbers.")
        else:
            raise ValueError("Beside a `stretch`, `ls` must be one number.")

    def square_dist(self, X: Any, Xs: Any = None) -> Any:
        if self.stretch is not None:
            B = stretching(-self.stretch / 2)
            X, Xs = pt.dot(X, B), None if Xs is None else pt.dot(Xs, B)
        return super().square_dist(X, Xs)

    def full_from_distance(self, dist: Any, squared: bool = False) -> Any:
        nu = self.nu
        if closed := {0.5: Matern12, 1.5: Matern32, 2.5: Matern52}.get(nu):
            return closed(1, ls=1.0).full_from_distance(dist, squared)
        # Below 1e-6, PyMC's distances are rounding error, which a rough kernel would magnify.
        same = dist < (1e-12 if squared else 1e-6)
        apart = pt.switch(same, 1.0, dist)
        order = nu if isinstance(nu, Variable) else np.float64(nu)
        x = pt.sqrt(2 * order) * (pt.sqrt(apart) if squared else apart)
        log_scale = (1 - order) * np.log(2) - pt.gammaln(order) + order * pt.log(x) - x
        return pt.switch(same, 1.0, pt.exp(log_scale) * kve(order, x))


def _smoothness(nu: Any) -> Any:
    if isinstance(nu, Variable) and not isinstance(nu, Constant):
        return scalar_tensor(nu, "nu")
    number = nu.data.item() if isinstance(nu, Constant) and nu.data.size == 1 else nu
    if not isinstance(number, Real) or not 0 < float(number) < np.inf:
        raise ValueError(f"`nu` must be a positive number or a variable, not {number!r}.")
    return float(number)


def _pair(value: Any, problem: str) -> Any:
    now = probe(value)
    if value.ndim != 1 or (now is not None and len(now) != 2):
        raise ValueError(problem)
    return pt.specify_shape(value, 2)


def _from_axes(ls: Any, angle: Any) -> tuple[Any, Any]:
    """The mean range, and the stretch."""
    ls = _pair(ls, "An `angle` turns the axes of two ranges, so it needs ls=[a, b].")
    if not free_inputs([ls]) and not POSITIVE.contains(given := np.asarray(probe(ls))).all():
        raise ValueError(f"`ls` must be positive and finite, not {given}.")
    angle = scalar_tensor(angle, "angle")
    if not free_inputs([angle]) and not abs(turn := np.asarray(probe(angle))) <= 2 * np.pi:
        raise ValueError(f"`angle` is in radians, and cannot be {turn}. Use numpy.radians.")
    a, b = pt.log(ls[0]), pt.log(ls[1])
    return pt.exp((a + b) / 2), (a - b) * pt.stack([pt.cos(2 * angle), pt.sin(2 * angle)])


def stretching(h: Any) -> Any:
    """expm([[h_0, h_1], [h_1, -h_0]]), as in `core.kernels.stretch`."""
    r2 = (h**2).sum()
    small = r2 < 1e-8  # where the root has no derivative
    r = pt.sqrt(pt.switch(small, 1.0, r2))
    c, s = pt.switch(small, 1 + r2 / 2, pt.cosh(r)), pt.switch(small, 1 + r2 / 6, pt.sinh(r) / r)
    return c * np.eye(2) + s * (h[0] * np.diag([1.0, -1.0]) + h[1] * (1 - np.eye(2)))
