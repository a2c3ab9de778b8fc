"""Two kernels that PyMC lacks."""

from math import lgamma, log
from numbers import Real
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import Matern12, Matern32, Matern52, Stationary

from pymc_laplace.tables.labels import labelled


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
        The smoothness, a fixed positive number. 0.5, 1.5 and 2.5 need no Bessel function, and
        are the fastest.

    Examples
    --------
    The correlation with the first site, at distances of 0, 1 and 4:

    >>> sites = np.array([[0.0], [1.0], [4.0]])
    >>> pml.Matern(1, ls=2.0, nu=1)(sites).eval(mode="FAST_COMPILE")[0].round(2).tolist()
    [1.0, 0.73, 0.14]
    """

    def __init__(
        self,
        input_dim: int,
        ls: Any = None,
        nu: float | None = None,
        ls_inv: Any = None,
        active_dims: Any = None,
    ) -> None:
        super().__init__(input_dim, labelled(ls), labelled(ls_inv), active_dims)
        if not isinstance(nu, Real) or not 0 < nu < np.inf:
            raise ValueError(f"`nu` must be a fixed positive number, not {nu!r}.")
        self.nu: float = float(nu)

    def full_from_distance(self, dist: Any, squared: bool = False) -> Any:
        nu = self.nu
        if closed := {0.5: Matern12, 1.5: Matern32, 2.5: Matern52}.get(nu):
            return closed(1, ls=1.0).full_from_distance(dist, squared)
        # Below 1e-6, PyMC's distances are rounding error, which a rough kernel would magnify.
        same = dist < (1e-12 if squared else 1e-6)
        apart = pt.switch(same, 1.0, dist)
        x, order = np.sqrt(2 * nu) * (pt.sqrt(apart) if squared else apart), np.float64(nu)
        log_scale = np.float64((1 - nu) * log(2) - lgamma(nu)) + order * pt.log(x) - x
        return pt.switch(same, 1.0, pt.exp(log_scale) * pt.kve(order, x))
