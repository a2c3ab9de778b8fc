"""`Binomial` and `Bernoulli`."""

from functools import partial
from typing import Any, ClassVar

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.binomial import LINKS, BinomialFamily, FractionalBinomialFamily
from pymc_laplace.core.types import Array, Value
from pymc_laplace.declaring.coding import Input, Reader
from pymc_laplace.declaring.family import (
    DeclaredFamily,
    FamilyForm,
    FamilyPattern,
    FormulaFamily,
    Typical,
    typical_log_odds,
)
from pymc_laplace.tensors.probe import probe

ROUNDED = 1e-3  # how far a proportion times its trials may be from whole, as in glmmTMB


def _probit_odds(f: TensorVariable) -> TensorVariable:
    # PyMC 5's normal cdf takes the root of two in single precision.
    sign = pt.where(f < 0, -1.0, 1.0)
    x = sign * f / np.sqrt(2)
    return sign * (pt.log(pt.erfc(-x)) - pt.log(pt.erfcx(x)) + x**2)


# Through the log odds, PyMC keeps both tails of any link accurate.
LOG_ODDS = {
    "logit": lambda f: f,
    "probit": _probit_odds,
    "cloglog": lambda f: pt.exp(f) + pt.log1mexp(-pt.exp(f)),
}


class _Binomial(BinomialFamily, FamilyForm):
    takes_zeros = True

    def dist(self, f: TensorVariable) -> TensorVariable:
        return pm.Binomial.dist(pt.cast(self.n, "int64"), logit_p=LOG_ODDS[self.link_name](f))


class _FractionalBinomial(FractionalBinomialFamily, _Binomial):
    standard = integer = takes_zeros = False

    def dist(self, f: TensorVariable) -> TensorVariable:
        whole = pt.maximum(pt.round(self.n), 1)
        return _Binomial(self.link_name, whole).dist(f) / whole * self.n

    def logp(self, y: TensorVariable, f: TensorVariable) -> TensorVariable:
        n, odds = self.n, LOG_ODDS[self.link_name](f)
        ways = pt.gammaln(n + 1) - pt.gammaln(y + 1) - pt.gammaln(n - y + 1)
        return ways + y * odds - n * pt.softplus(odds)


class Binomial(DeclaredFamily):
    """The number of successes in `n` trials.

    Parameters
    ----------
    n
        The trials: one number, or one for each row. Rows with no trials add nothing.
    link
        `"logit"`, `"probit"` or `"cloglog"`.
    fractional
        Accept successes and trials that are not whole, as the effective sample sizes of a survey
        are. A draw is then `n` times the share of successes in `round(n)` trials.

    Examples
    --------
    Ten of fifty animals are infected, which is an odds of one to four:

    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", pml.Binomial([10, 20, 20]), pm.Flat("mu"), {}, observed=[1, 4, 5])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    0.25
    """

    def __init__(self, n: Any, link: str = "logit", fractional: bool = False) -> None:
        super().__init__((_FractionalBinomial if fractional else _Binomial)(link), n)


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


class Successes(FormulaFamily):
    """Reads successes with their trials `n`, or a proportion whose `weights` are those."""

    n: Value = None

    def read(self) -> Array:
        y = self.numbers()
        if self.given is None and self.trials is None:
            if self.weights is None:
                remedy = "Name its trials in `weights`, or write prop(successes, trials) ~ x."
                refuse_rows(~np.isin(y, (0, 1)), y, f"{self.response.label} is not 0 or 1", remedy)
            elif self.weights_are_trials(y):
                self.trials, self.weights = self.weights, None
                y = self._from_proportions(y, self.trials)
        if self.trials is not None:
            counts = self.trials.read(self.frame)
            self.n = self.priors.data(Input("family", "", "n"), "trials", counts, self.trials)
        return y

    def numbers(self) -> Array:
        return super().read()

    def weights_are_trials(self, y: Array) -> bool:
        """For plain 0 and 1 they give the likelihood that trials would, and need not be whole."""
        return self.has_zero_formula or not np.isin(y, (0, 1)).all()

    def _from_proportions(self, shares: Array, trials: Reader) -> Array:
        self.note = f"a proportion of the trials in {trials.label}"
        n, label = trials.read(self.frame), self.response.label
        y = shares * n
        remedy = "For counts, write prop(successes, trials) ~ x."
        problem = f"With `weights` as the trials, {label} must be a proportion"
        refuse_rows((shares < 0) | (shares > 1), shares, problem, remedy)
        if np.any(n % 1):
            return y
        problem = f"{label} times `weights`, its trials, is no whole number of successes"
        refuse_rows(np.abs(y - y.round()) > ROUNDED, y, problem, f"Is it rounded? {remedy}")
        return y.round()

    def typical(self) -> Typical:
        trials = self.n if self.given is None else self.given._inputs[0]
        counts = None if trials is None else probe(trials)
        average = 1 if counts is None else counts.mean()
        return typical_log_odds(self.y.sum(), average * len(self.y))


class _BinomialInFormula(Successes):
    names, form = ("binomial",), _Binomial
    options: ClassVar[tuple[str, ...]] = ("trials",)

    def numbers(self) -> Array:
        """Or the codes of a factor with two levels."""
        if (factor := self.factor) is None or self.trials is not None:
            return super().numbers()
        if len(levels := plain_levels(factor.cat.categories)) != 2:
            raise ValueError(
                f"The response {factor.name!r} needs two levels, and has {len(levels)}."
            )
        self.note = coding_note(levels)
        return factor.cat.codes.to_numpy(float)

    def declare(self) -> Binomial:
        if fractional := self.n is not None and bool(np.any(self.n.get_value() % 1)):
            self.priors.notes.append(
                "the trials are not whole, and count as effective sample sizes"
            )
        return Binomial(1 if self.n is None else self.n, self.link_name, fractional)


class _BernoulliInFormula(_BinomialInFormula):
    names, options = ("bernoulli",), ()

    def read(self) -> Array:
        return self.numbers()


def plain_levels(levels: pd.Index | Array) -> list[Any]:
    """With whole numbers as integers."""
    return [int(v) if isinstance(v, float) and v % 1 == 0 else v for v in levels.tolist()]


def coding_note(levels: list[Any]) -> str:
    return ", ".join(f"{level!r} is {k}" for k, level in enumerate(levels))


for _link in LINKS:
    FamilyPattern(pm.Bernoulli, partial(Bernoulli, _link), lambda p: [])
    FamilyPattern(pm.Binomial, partial(Binomial, link=_link), lambda n, p: [n])
