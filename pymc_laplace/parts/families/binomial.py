"""`Binomial` and `Bernoulli`."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.families.binomial import BinomialFamily
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm


def _probit_odds(f: Any) -> Any:
    # PyMC 5's normal cdf takes the root of two in single precision.
    sign = pt.where(f < 0, -1.0, 1.0)
    x = sign * f / np.sqrt(2)
    return sign * (pt.log(pt.erfc(-x)) - pt.log(pt.erfcx(x)) + x**2)


# Through the log odds, PyMC keeps both tails of any link accurate.
_LOG_ODDS = {
    "logit": lambda f: f,
    "probit": _probit_odds,
    "cloglog": lambda f: pt.exp(f) + pt.log1mexp(-pt.exp(f)),
}


class _Binomial(BinomialFamily, FamilyForm):
    def dist(self, f: Any) -> Any:
        return pm.Binomial.dist(pt.cast(self.n, "int64"), logit_p=_LOG_ODDS[self.link_name](f))


class Binomial(DeclaredFamily):
    """The number of successes in `n` trials.

    Parameters
    ----------
    n
        The trials: one number, or one for each row. Rows with no trials add nothing.
    link
        `"logit"`, `"probit"` or `"cloglog"`.

    Examples
    --------
    Ten of fifty animals are infected, which is an odds of one to four:

    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", pml.Binomial([10, 20, 20]), pm.Flat("mu"), {}, observed=[1, 4, 5])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    0.25
    """

    def __init__(self, n: Any, link: str = "logit") -> None:
        super().__init__(_Binomial(link), n)


class Bernoulli(DeclaredFamily):
    """Responses of 0 or 1.

    Parameters
    ----------
    link
        `"logit"`, `"probit"` or `"cloglog"`.

    Examples
    --------
    Three successes in four put the intercept at the normal distribution's upper quartile:

    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", pml.Bernoulli("probit"), pm.Flat("mu"), {}, observed=[1, 0, 1, 1])
    >>> print(pml.fit(model).params["mu"].round(2))
    0.67
    """

    def __init__(self, link: str = "logit") -> None:
        super().__init__(_Binomial(link), 1)
