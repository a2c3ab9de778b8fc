"""`Smooth`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_count
from pymc_laplace.core.priors.spline import Spline
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import SIGMA, Labels, OnLine, line_and_labels
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term
from pymc_laplace.declaring.explicit import Colouring
from pymc_laplace.tables import inputs


@dataclass(frozen=True)
class _Smooth(OnLine):
    k: int
    data_names, dimension, roles = ("x",), "x", (SIGMA,)

    def build(self, data: Columns, active: Array) -> Structure:
        x, position = np.unique(self.checked(data["x"]), return_inverse=True)
        return self.lookup(Spline(x, self.k), position)

    def axes(self, prior: Spline, labels: Labels) -> list[pd.Index]:
        return [labels.on_line(prior.x).rename(self.dimension)]

    def whitened(self, prior: Spline, params: Columns) -> Colouring:
        return Colouring(prior.variables, lambda z: params["sigma"] * pt.dot(prior.basis, z))


class Smooth(DeclaredEffect):
    """The penalised part of a thin plate regression spline, as in mgcv's `s(x)` (Wood 2003).

    It has no constant and no linear part, so `eta` needs an intercept and a coefficient for `x`.
    Beyond the range of `x` it goes on in a straight line.

    Parameters
    ----------
    x
        A covariate, in any unit, or dates.
    sigma
        The curve's standard deviation about that line, before the data, averaged over `x`.
    k
        The most basis functions, the constant and the line included. It bounds the wiggliness.

    References
    ----------
    Wood, S. N. (2003). Thin plate regression splines. *Journal of the Royal Statistical
    Society, Series B* 65, 95–114.

    Examples
    --------
    Counts that peak at a middling depth:

    >>> depth, counts = np.arange(9.0), [1, 3, 9, 16, 22, 18, 8, 4, 1]
    >>> with pm.Model() as model:
    ...     eta = pm.Flat("mu") + pm.Flat("slope") * depth
    ...     curve = pml.Smooth(depth, pm.HalfNormal("sigma"), k=5)
    ...     y = pml.GLMM("y", pml.Poisson(), eta, {"curve": curve}, observed=counts)
    >>> float(pml.fit(model).effects()["curve"]["mean"].idxmax())
    4.0
    """

    def __init__(self, x: Any, sigma: Any, k: int = 10) -> None:
        check_count("k", k, 3)
        values, labels = line_and_labels(x, "x")
        params = {"sigma": inputs.scalar_tensor(sigma, "sigma")}
        super().__init__(_Smooth(int(k)), {"x": values}, params, labels, x=x)


@FormulaEffect("s", "s(x), with one covariate", has_slope=lambda options: True)
def _smooth_term(term: Term, *, k: int = 10) -> Smooth:
    for by in term.numeric_by:
        raise ValueError(
            f"The `by` of a smooth, {by}, holds numbers, by which mgcv would multiply the curve. "
            f"For that, write varying={by}. For a curve at each of its values, write by=C({by})."
        )
    return Smooth(term.places, term.sd(), k)
