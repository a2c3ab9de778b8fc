"""The separable expansions LA1 and LA2a (Evangelou, Zhu and Smith 2011, equation 25).

With P = inv(K) and s its diagonal, each z_i maximises l_i(z) - s_i z^2 / 2 on its own. With
lam = s z - P z and x = s - d2,

    order 1 = sum l - z' P z / 2 - log det(K) / 2 - sum log(x) / 2
    order 2 = order 1 + sum lam^2 / (2 x) + lam d3 / (2 x^2) + d4 / (8 x^2) + 5 d3^2 / (24 x^3)
"""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core import fading, linalg
from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.likelihood import Likelihood
from pymc_laplace.core.limits import limits
from pymc_laplace.core.methods.base import Method, Request, Result
from pymc_laplace.core.mode import find_mode
from pymc_laplace.core.solvers.base import HessianFactor, Penalty
from pymc_laplace.core.solvers.choice import Solvers
from pymc_laplace.core.solvers.dense import DenseJointPrior
from pymc_laplace.core.types import Array, Parameters


@dataclass(frozen=True)
class Separable(Method):
    """LA1 (`order=1`) and LA2a (`order=2`) of Evangelou, Zhu and Smith.

    Each site's effect is maximised on its own. That is accurate only if a site's data say far more
    about it than the other sites do, as with many trials and a large nugget. Otherwise it is worse
    than `"laplace"`. It needs a covariance between the sites that can be inverted.

    Parameters
    ----------
    order
        1 or 2.

    References
    ----------
    Evangelou, E., Zhu, Z. and Smith, R. L. (2011). Estimation and prediction for spatial
    generalized linear mixed models using high order Laplace approximation. *Journal of
    Statistical Planning and Inference* 141, 3564–3577.

    Examples
    --------
    With a hundred trials at each site, it is close to the full second order:

    >>> xy = np.array([[0, 0], [1, 0], [2, 1], [3, 3]])
    >>> with pm.Model() as model:
    ...     effects = {"field": pml.Field(xy, pm.gp.cov.Matern12(2, ls=1.0), nugget=0.5)}
    ...     family = pml.Binomial(100)
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), effects, observed=[20, 35, 50, 70])
    >>> [round(pml.loglik(model, {"mu": 0.0}, m), 3) for m in (pml.Separable(), "laplace2")]
    [-17.369, -17.369]
    """

    order: int = 2
    rank = 0
    has_false_maxima = True

    def __post_init__(self) -> None:
        if self.order not in (1, 2):
            raise ValueError(f"`order` must be 1 or 2, not {self.order!r}.")

    @property
    def name(self) -> str:
        return f"separable({self.order})"

    def unsupported_reason(self, layout: CellLayout) -> str | None:
        return inversion_refusal(layout)

    def accuracy_warning(self, error_estimate: float) -> Finding | None:
        return fading.accuracy_warning(error_estimate)

    def takes_coefficients(self, layout: CellLayout, joined: CellLayout) -> bool:
        return False

    def evaluate(self, likelihood: Likelihood, solvers: Solvers, request: Request) -> Result:
        prior = DenseJointPrior(solvers.layout, request.effects)
        P, logdet = invert(prior, likelihood.informed)
        s = np.where(likelihood.informed, P.diagonal(), 1.0)
        mode = find_mode(likelihood, _Independent(s), request.start, request.precision)
        z, rows = mode.g, likelihood.rows(mode.g, 5)
        D = [likelihood.layout.pool(d) for d in rows]
        Pz, c = P @ z, 1 / (s - D[2])
        lam = s * z - Pz
        value = mode.joint + (lam @ z - logdet + np.log(c).sum()) / 2
        faded, second = fading.Faded(likelihood.family, D[3], D[4], c), self.order - 1
        d3, d4 = faded.t3, faded.t4
        value += second * (lam**2 * c / 2 + (lam * d3 / 2 + d4 / 8) * c**2).sum()
        value += second * 5 / 24 * d3**2 @ c**3
        if not request.gradient:
            return Result(value, None, mode, second * faded.error_estimate)

        d3_bar, d4_bar, c_bar = faded.pullback(lam * c**2 / 2 + 5 * d3 * c**3 / 12, c**2 / 8)
        c_bar += lam**2 / 2 + (lam * d3 + d4 / 4) * c + 5 * (d3 * c) ** 2 / 8
        lam_bar = second * (lam * c + d3 * c**2 / 2)
        x_bar = -c / 2 - second * c_bar * c**2
        D_bar = {2: -x_bar, 3: second * d3_bar, 4: second * d4_bar}
        P_lam = P @ lam_bar
        z_bar = lam + s * lam_bar - P_lam + sum(bar * D[k + 1] for k, bar in D_bar.items())
        D_bar[1] = z_bar * c  # dz = c (dD1 - z ds)
        s_bar = x_bar + z * (lam_bar - D_bar[1])
        cross = np.outer(Pz / 2 + P_lam, Pz)
        K_bar = (cross + cross.T - P) / 2 - linalg.matmul(P * s_bar, P)
        effects = prior.pullback(np.asfortranarray(K_bar))
        gradient = Parameters(*likelihood.pullback(z, rows, D_bar), effects)
        return Result(value, gradient, mode, second * faded.error_estimate)


def inversion_refusal(layout: CellLayout) -> str | None:
    """Why the cells have no covariance that can be inverted, if so."""
    if not layout.structures:
        return "there is no effect to integrate out"
    for structure in layout.structures:
        if len(np.unique(structure.level)) == layout.cells and not structure.prior.singular:
            if layout.cells > limits.exact_sites:
                return f"it inverts a dense covariance, and {layout.cells:,} sites are too many"
            return None
    return (
        "it inverts the covariance of the sites, so one effect must give each site a value of its "
        "own, which crossed effects, random slopes, ICAR, meshes and smooths do not"
    )


def invert(prior: DenseJointPrior, seen: Array) -> tuple[Array, float]:
    """inv(K) and log det(K) over the cells that are `seen`, with zeros elsewhere."""
    try:
        L = linalg.cholesky(prior.K[np.ix_(seen, seen)])
    except np.linalg.LinAlgError:
        raise NumericalError("the covariance of the sites is singular; add a nugget") from None
    P = np.zeros(prior.K.shape)
    P[np.ix_(seen, seen)] = linalg.mirror(linalg.cholesky_inverse(L))
    return P, linalg.log_determinant(L)


class _Independent(Penalty[HessianFactor]):
    """Independent effects with precisions s."""

    def __init__(self, s: Array) -> None:
        self.s, self.size = s, len(s)

    def predictor(self, x: Array) -> Array:
        return x

    def penalty(self, x: Array, g: Array) -> float:
        return float(self.s @ x**2) / 2

    def factor(self, W: Array) -> HessianFactor:
        if not np.all(self.s + W > 0):
            raise np.linalg.LinAlgError("the curvature is not positive")
        return _DiagonalFactor(self.s, W)


@dataclass(frozen=True)
class _DiagonalFactor(HessianFactor):
    s: Array
    W: Array

    def step(self, x: Array, d1: Array) -> Array:
        return (d1 - self.s * x) / (self.s + self.W)
