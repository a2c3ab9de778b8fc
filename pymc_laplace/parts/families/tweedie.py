"""`Tweedie`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.tweedie import TweedieFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FormulaFamily


class _Tweedie(TweedieFamily, FamilyForm):
    standard = False

    def _summands(self, f: TensorVariable) -> tuple[Any, Any, Any]:
        """The mean number of gamma amounts, and the shape and rate of each."""
        phi, p = self.phi, self.p
        rate = pt.exp((1 - p) * f) / (phi * (p - 1))
        return pt.exp((2 - p) * f) / (phi * (2 - p)), (2 - p) / (p - 1), rate

    def dist(self, f: TensorVariable) -> TensorVariable:
        number, shape, rate = self._summands(f)
        count = pm.Poisson.dist(number)
        return pt.where(count > 0, pm.Gamma.dist(pt.maximum(count, 1) * shape, rate), 0.0)

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        """A sum over the number of amounts, at evenly spaced counts around the likeliest."""
        (number, shape, rate), amount = self._summands(f), pt.where(y > 0, y, 1.0)
        centre = amount ** (2 - self.p) / (self.phi * (2 - self.p))
        stride = pt.maximum(pt.floor(pt.sqrt(centre * (self.p - 1)) / 1.3), 1)
        first = pt.maximum(pt.floor(centre) - 26 * stride, 1)
        stride, j = map(disconnected_grad, (stride, first + stride * np.arange(60.0)[:, None]))
        terms = j * pt.log(number) - pt.gammaln(j + 1)
        terms += j * shape * pt.log(rate * amount) - pt.gammaln(j * shape)
        positive = pt.logsumexp(terms, axis=0) + pt.log(stride / amount) - rate * amount
        return pt.where(y > 0, positive, 0.0) - number


class Tweedie(DeclaredFamily):
    """Amounts that can be zero, with the log link and variance `phi * mu**p`.

    Parameters
    ----------
    phi
        The dispersion: one value, or one for each row.
    p
        The power, strictly between 1 and 2. To estimate it, use `pm.Uniform("p", 1, 2)`.

    References
    ----------
    Dunn, P. K. and Smyth, G. K. (2005). Series evaluation of Tweedie exponential dispersion
    model densities. *Statistics and Computing* 15, 267–280.

    Examples
    --------
    The mean catch of six trawls, of which two were empty:

    >>> with pm.Model() as model:
    ...     family = pml.Tweedie(pm.HalfFlat("phi"), p=1.5)
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0, 0, 0.4, 1.6, 3.0, 7.0])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    2.0
    """

    def __init__(self, phi: Any, p: Any) -> None:
        super().__init__(_Tweedie(), phi, p)


class _TweedieInFormula(FormulaFamily):
    names, form = ("tweedie",), _Tweedie
    options = ("dispersion",)

    def declare(self) -> Tweedie:
        phi = self.dispersion("phi", np.sqrt(np.abs(self.y).mean() or 1))
        return Tweedie(phi, self.priors.declare("p", pm.Uniform, 1, 2))
