"""`Poisson`."""

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.poisson import PoissonFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern, FormulaFamily


class _Poisson(PoissonFamily, FamilyForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.Poisson.dist(pt.exp(f))

    @property
    def standard(self) -> bool:  # type: ignore[override]
        return not self.fractional

    @property
    def integer(self) -> bool:
        return not self.fractional

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        return y * f - pt.exp(f) - pt.gammaln(y + 1) if self.fractional else super().logp(y, f)


class Poisson(DeclaredFamily):
    """Counts, with the log link.

    Parameters
    ----------
    fractional
        Accept responses that are not whole, such as rates. The likelihood is the same, with
        `gammaln` for the factorial. No dispersion is estimated, and draws are still Poisson.

    Examples
    --------
    With the log of the exposure as an offset, the intercept is the log of a rate:

    >>> cases, years = [2, 4, 9], np.array([10, 20, 30])
    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu") + np.log(years), {}, observed=cases)
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    0.25
    """

    def __init__(self, fractional: bool = False) -> None:
        if fractional not in (True, False):
            raise ValueError(
                f"`fractional` must be True or False, not {fractional!r}. The link is the log."
            )
        super().__init__(_Poisson(bool(fractional)))


class _PoissonInFormula(FormulaFamily):
    names, form = ("poisson",), _Poisson

    def declare(self) -> Poisson:
        return Poisson()


FamilyPattern(pm.Poisson, Poisson, lambda mu: [], lambda mu: mu)
