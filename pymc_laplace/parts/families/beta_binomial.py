"""`BetaBinomial`."""

from functools import partial
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.beta_binomial import BetaBinomialFamily
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, FamilyPattern
from pymc_laplace.parts.families.binomial import LOG_ODDS, Successes


class _BetaBinomial(BetaBinomialFamily, FamilyForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        odds = LOG_ODDS[self.link_name](f)
        a, b = self.nu * pt.sigmoid(odds), self.nu * pt.sigmoid(-odds)
        return pm.BetaBinomial.dist(a, b, pt.cast(self.n, "int64"))


class BetaBinomial(DeclaredFamily):
    """Overdispersed successes in `n` trials.

    Parameters
    ----------
    n
        The trials: one number, or one for each row. Rows with no trials add nothing.
    nu
        The precision, `alpha + beta` of `pm.BetaBinomial`. The variance is the binomial's times
        `(nu + n) / (nu + 1)`.
    link
        `"logit"`, `"probit"` or `"cloglog"`.

    Examples
    --------
    Trays of ten seeds differ more than chance allows, so the precision is low:

    >>> with pm.Model() as model:
    ...     family = pml.BetaBinomial(10, pm.HalfFlat("nu"))
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0, 2, 3, 7, 9, 10])
    >>> print(pml.fit(model).params["nu"].round(1))
    1.1
    """

    def __init__(self, n: Any, nu: Any, link: str = "logit") -> None:
        super().__init__(_BetaBinomial(link), n, nu)


class _BetaBinomialInFormula(Successes):
    names, form, options = ("beta_binomial",), _BetaBinomial, ("trials", "dispersion")

    def weights_are_trials(self, y: Array) -> bool:
        return True

    def declare(self) -> BetaBinomial:
        if self.n is None:
            raise ValueError(
                "The family 'beta_binomial' takes successes with trials, as in "
                "'cbind(successes, failures) ~ x'."
            )
        return BetaBinomial(self.n, self.dispersion("nu", 10), self.link_name)


for _link in _BetaBinomial.links:
    FamilyPattern(
        pm.BetaBinomial, partial(BetaBinomial, link=_link), lambda n, alpha, beta: [n, alpha + beta]
    )
