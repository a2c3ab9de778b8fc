"""The second-order Laplace approximation (Evangelou, Zhu and Smith 2011, equation 21).

With C the covariance of the cells' predictors and c its diagonal, it adds to the first order

    1/8 sum_i d4_i c_i^2  +  1/8 (d3 c)' C (d3 c)  +  1/12 sum_ij d3_i d3_j C_ij^3.

Their equation keeps only i = j in the last sum.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from pymc_laplace.core import fading
from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.errors import Finding
from pymc_laplace.core.limits import limits
from pymc_laplace.core.methods.laplace import Corrected, Expansion, Sensitivity, without_pole
from pymc_laplace.core.types import Array

JOINED_CELLS = 2500  # REML may always couple this many


@dataclass(frozen=True)
class Laplace2(Corrected):
    """The second-order Laplace approximation. `"laplace2"` is short for `Laplace2()`.

    Parameters
    ----------
    cubic
        `"full"` keeps every term. `"diagonal"` keeps only `i = j` in the sum of cubed
        covariances, which is LA2b of Evangelou, Zhu and Smith. That scales to large fields and
        maps, and suits models with one effect for each site.

    References
    ----------
    Evangelou, E., Zhu, Z. and Smith, R. L. (2011). Estimation and prediction for spatial
    generalized linear mixed models using high order Laplace approximation. *Journal of
    Statistical Planning and Inference* 141, 3564–3577.

    Ha, I. D. (2009). Maximum likelihood estimation using Laplace approximation in Poisson
    GLMMs.

    Examples
    --------
    The first order, the second, and quadrature, which is as good as exact here:

    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> methods = "laplace", pml.Laplace2(), "quadrature"
    >>> [round(pml.loglik(model, {"mu": 1.0, "sigma": 1.0}, m), 3) for m in methods]
    [-19.008, -18.989, -18.99]
    """

    cubic: Literal["full", "diagonal"] = "full"
    derivatives = 4

    def __post_init__(self) -> None:
        if self.cubic not in ("full", "diagonal"):
            raise ValueError(f"`cubic` must be 'full' or 'diagonal', not {self.cubic!r}.")

    @property
    def name(self) -> str:
        return "laplace2" if self.cubic == "full" else "laplace2(diagonal)"

    @property
    def rank(self) -> int:  # type: ignore[override]
        return 3 if self.cubic == "full" else 2

    def unsupported_reason(self, layout: CellLayout) -> str | None:
        if self.cubic == "diagonal" or layout.cells <= limits.coupled_cells:
            return None
        coupled = np.linalg.norm(layout.block_sizes)
        if coupled <= limits.coupled_cells:
            return None
        instead = "method='ep'"
        if not _shared(layout):
            instead += " or method=pml.Laplace2(cubic='diagonal')"
        return (
            f"it would couple every pair of {coupled:,.0f} distinct rows of the effects' design. "
            f"Use {instead}, or raise pml.limits.coupled_cells (now {limits.coupled_cells:,})"
        )

    def caution(self, layout: CellLayout) -> str | None:
        if self.cubic == "full" or not _shared(layout):
            return None
        return (
            "Laplace2(cubic='diagonal') drops the terms between rows that share a group, and on "
            "crossed effects it can be worse than the first order. Use 'laplace2' or 'ep'."
        )

    def takes_coefficients(self, layout: CellLayout, joined: CellLayout) -> bool:
        if self.cubic == "diagonal":  # a covariate that splits a site would cost it its own terms
            return joined.cells == layout.cells or not layout.structures
        # Coefficients couple all the cells, however many blocks there were.
        affordable = max(JOINED_CELLS, 5 * float(np.linalg.norm(layout.block_sizes)))
        return joined.cells <= min(affordable, limits.coupled_cells)

    def accuracy_warning(self, error_estimate: float) -> Finding | None:
        return fading.accuracy_warning(error_estimate)

    def correction(self, at: Expansion, bar: Sensitivity | None) -> tuple[float, float]:
        hessian, c = at.hessian, at.hessian.variance
        faded = fading.Faded(at.likelihood.family, at.D[3], at.D[4], c)
        d3, d4 = faded.t3, faded.t4
        solved = hessian.solve(d3 * c)
        shift = hessian.prior.predictor(solved)  # C (d3 c)
        cubes = d3 * c**3 if self.cubic == "diagonal" else _cubes(at, d3, bar)
        value = d4 @ c**2 / 8 + (d3 * c) @ shift / 8 + d3 @ cubes / 12
        if bar is not None:
            bar.D[3], bar.D[4], c_bar = faded.pullback(c * shift / 4 + cubes / 6, c**2 / 8)
            c_bar += (d4 * c + d3 * shift) / 4
            if self.cubic == "diagonal":
                c_bar += (d3 * c) ** 2 / 4
            bar.covariance.add_variance(c_bar)
            bar.covariance.add_quadratic(1 / 8, d3 * c, solved)
        pole, error = without_pole(at, bar)
        return float(value) + pole, faded.error_estimate + error


def _cubes(at: Expansion, d3: Array, bar: Sensitivity | None) -> Array:
    """sum_j d3_j C_ij^3."""
    total = np.zeros(len(d3))
    for piece in at.hessian.covariances():
        term = piece.C * piece.C
        term *= d3[piece.partner]
        total += np.einsum("ij,ij->i", term, piece.C)
        if bar is not None:
            term *= d3[:, None] / 4
            bar.covariance.add_covariances(piece, term)
    return total


def _shared(layout: CellLayout) -> bool:
    """Whether the cells are many more than the values of any one effect, as when crossed."""
    levels = (min(p.size, p.variables) // (p.group_size or 1) for p in layout.priors)
    return layout.cells > 1.5 * max(levels, default=1)
