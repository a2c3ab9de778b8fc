"""`StudentT`."""

from typing import Any

import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.student_t import StudentTFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern, FormulaFamily


class _StudentT(StudentTFamily, FamilyForm):
    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.StudentT.dist(self.nu, mu=f, sigma=self.sigma)


class StudentT(DeclaredFamily):
    """Responses with heavy tails, as in `pm.StudentT`, with the predictor as `mu`.

    Parameters
    ----------
    nu
        The degrees of freedom.
    sigma
        The scale. The variance is `sigma**2 * nu / (nu - 2)`.

    Examples
    --------
    One wild value hardly moves the estimate, although the mean of these is 10:

    >>> with pm.Model() as model:
    ...     family = pml.StudentT(nu=3, sigma=1.0)
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[1.5, 2.0, 2.0, 2.5, 42.0])
    >>> print(pml.fit(model).params["mu"].round(1))
    2.0
    """

    def __init__(self, nu: Any, sigma: Any) -> None:
        super().__init__(_StudentT(), nu, sigma)


class _StudentTInFormula(FormulaFamily):
    names, form = ("student_t", "t", "t_family"), _StudentT
    options = ("dispersion",)

    def declare(self) -> StudentT:
        return StudentT(self.priors.declare("nu", pm.Gamma, 2, 0.1), self.sigma(self.priors.unit))


FamilyPattern(pm.StudentT, StudentT, lambda nu, mu, sigma: [nu, sigma], lambda nu, mu, sigma: mu)
