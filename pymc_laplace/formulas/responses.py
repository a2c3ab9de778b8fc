"""The left side of a formula, and the families that it knows by name."""

import ast
from itertools import pairwise
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from scipy.special import logit

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.family import DeclaredFamily
from pymc_laplace.formulas.columns import Numbers
from pymc_laplace.formulas.frames import is_factor
from pymc_laplace.formulas.functions import FACTORS
from pymc_laplace.formulas.matrices import unwrapped
from pymc_laplace.formulas.priors import WIDE, Priors
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.parts.families.beta import Beta
from pymc_laplace.parts.families.beta_binomial import BetaBinomial
from pymc_laplace.parts.families.binomial import Bernoulli, Binomial
from pymc_laplace.parts.families.gamma import Gamma
from pymc_laplace.parts.families.log_normal import LogNormal
from pymc_laplace.parts.families.negative_binomial import NegativeBinomial
from pymc_laplace.parts.families.negative_binomial1 import NegativeBinomial1
from pymc_laplace.parts.families.normal import Normal
from pymc_laplace.parts.families.ordered_logistic import OrderedLogistic
from pymc_laplace.parts.families.poisson import Poisson
from pymc_laplace.parts.families.student_t import StudentT
from pymc_laplace.parts.families.tweedie import Tweedie
from pymc_laplace.tensors.probe import probe

NAMES = (
    *("normal", "student_t", "lognormal", "gamma", "tweedie", "beta", "ordered_logistic"),
    *(
        "poisson",
        "negative_binomial",
        "negative_binomial1",
        "bernoulli",
        "binomial",
        "beta_binomial",
    ),
)
_ALIASES = {
    "gaussian": "normal",
    "t": "student_t",
    "tfamily": "student_t",
    "betafamily": "beta",
    "nbinom2": "negative_binomial",
    "nbinom1": "negative_binomial1",
    "ordinal": "ordered_logistic",
    "cumulative": "ordered_logistic",
}
_WRAPPERS = {"zeroinflated": "zero_inflated", "hurdle": "hurdle", "truncated": "truncated"}
_KNOWN = {name.replace("_", ""): name for name in NAMES} | _ALIASES
ROUNDED = 1e-3  # how far a proportion times its trials may be from whole, as in glmmTMB


def family_name(given: str) -> tuple[str, str | None]:
    """The family, and what wraps it. Case and underscores do not count."""
    key = given.lower().replace("_", "")
    prefix = next((own for own in _WRAPPERS if key.startswith(own)), "")
    if (key := key.removeprefix(prefix)) not in _KNOWN:
        raise ValueError(
            f"Unknown family {given!r}. Choose one of {list(NAMES)}, perhaps after 'hurdle_' or "
            "'zero_inflated_', or pass a family such as pml.Poisson()."
        )
    return _KNOWN[key], _WRAPPERS.get(prefix)


def described(family: DeclaredFamily) -> tuple[str | None, Array | None]:
    """The name, if it has one, and any trials of the user's own family, without its zeros."""
    form: Any = getattr(family, "_form", None)  # that of ByRow depends on the rows
    name = _KNOWN.get(form.innermost.name.lower()) if form else None
    return name, probe(family._inputs[0]) if name in ("binomial", "beta_binomial") else None


class Outcome:
    """A response, or one with trials: `cbind(successes, failures)` or `prop(successes, n)`."""

    def __init__(self, code: Code, scope: Scope) -> None:
        self.trials: Numbers | None = None
        if code.function in ("cbind", "prop", "p"):
            given, options = code.arguments
            if len(given) != 2 or options:
                raise ValueError(f"{code.label} must have two arguments.")
            if code.function == "cbind":
                given[1] = _sum(*given)
            code, self.trials = given[0], Numbers(given[1], scope)
        if _is_coded(code):
            raise ValueError(
                f"The response {code.label} takes no coding. To order its levels, make the column "
                "a pandas.Categorical."
            )
        self.code, self.numbers = code, Numbers(unwrapped(code), scope)
        self.columns = [*self.numbers.columns, *(self.trials.columns if self.trials else ())]
        self.note: str | None = None
        self.legacy = scope.legacy

    def fit(self, frame: pd.DataFrame, family: str | None) -> Array:
        name = unwrapped(self.code).name
        column = frame.get(name)
        binary = family in ("bernoulli", "binomial") and self.trials is None
        if column is not None and is_factor(column) and (binary or family == "ordered_logistic"):
            codes, levels = column.cat.codes.to_numpy(float), column.cat.categories
            if binary and len(levels) != 2:
                raise ValueError(f"The response {name!r} needs two levels, and has {len(levels)}.")
            if not (binary or column.cat.ordered or levels.dtype.kind in "iuf"):
                raise ValueError(
                    f"The levels of {name!r} have no order. Make it an ordered pandas.Categorical."
                )
        elif family == "ordered_logistic":
            codes, levels = pd.factorize(self.numbers.fit(frame), sort=True)
        else:
            return self.numbers.fit(frame)
        self.levels = [
            int(v) if isinstance(v, float) and v % 1 == 0 else v for v in levels.tolist()
        ]
        if binary or self.legacy or not all(isinstance(level, Real) for level in self.levels):
            self.note = ", ".join(f"{level!r} is {k}" for k, level in enumerate(self.levels))
        return codes.astype(float)

    def ranked(
        self, family: Any, codes: Array, average: Any, priors: Priors, link: str | None
    ) -> tuple[DeclaredFamily, Array]:
        """The family for ordered categories, and the responses as its labels.

        The default prior of the cutpoints moves with the `average` of `eta`.
        """
        _check_arguments("ordered_logistic", self.trials, link)
        levels = list(range(len(self.levels))) if self.legacy else self.levels
        if len(levels) < 2:
            raise ValueError("The response has one level, so there is nothing to order.")
        if isinstance(family, str):
            start = logit(np.cumsum(np.bincount(codes.astype(int)))[:-1] / len(codes))
            name, labels = priors.name("cutpoints"), [f"{a}|{b}" for a, b in pairwise(levels)]
            prior = priors.prior(name, pm.Normal, start, 2 * WIDE, labels=labels)
            if name not in priors.given and not self.legacy:
                prior = pm.Normal.dist(start + average, 2 * WIDE, size=len(start))
                priors.lines[name] += " + the mean of eta"
            order = pm.distributions.transforms.ordered
            cutpoints = priors.register(name, prior, labels, transform=order, initval=start)
        else:
            cutpoints = pt.stack(family._inputs, axis=-1)
            named = family._form.names is not None
            if self.legacy or named or len(family._inputs) >= len(levels):
                levels = list(family._form.labels)
                codes = codes if self.legacy else _positions(self.levels, levels)[codes.astype(int)]
        family = OrderedLogistic(cutpoints, categories=levels)
        return family, np.array(levels, object)[codes.astype(int)]

    def is_proportion(self, y: Array, family: str | None, weights: str | None, zeros: bool) -> bool:
        """Whether `weights` are its trials, as in lme4 and glmmTMB."""
        if family not in ("binomial", "beta_binomial") or self.trials is not None:
            return False
        if weights is None:
            remedy = "Name its trials in `weights`, or write prop(successes, trials) ~ x."
            refuse_rows(~np.isin(y, (0, 1)), y, f"{self.code.label} is not 0 or 1", remedy)
            return False
        # For plain 0 and 1, weights give the likelihood that trials would, and need not be whole.
        return zeros or family == "beta_binomial" or not np.isin(y, (0, 1)).all()

    def successes(self, shares: Array, trials: Numbers, frame: pd.DataFrame) -> Array:
        """Take the responses as proportions of these trials."""
        self.trials, self.note = trials, f"a proportion of the trials in {trials.code.label}"
        y, remedy = shares * trials.fit(frame), "For counts, write prop(successes, trials) ~ x."
        problem = f"With `weights` as the trials, {self.code.label} must be a proportion"
        refuse_rows((shares < 0) | (shares > 1), shares, problem, remedy)
        problem = f"{self.code.label} times `weights`, its trials, is no whole number of successes"
        refuse_rows(np.abs(y - y.round()) > ROUNDED, y, problem, f"Is it rounded? {remedy}")
        return y.round()


def _positions(levels: list[Any], categories: list[Any]) -> Array:
    if unknown := [level for level in levels if level not in categories]:
        raise ValueError(
            f"The response has {unknown[0]!r}, and the family has the categories {categories}. "
            "List them in OrderedLogistic's `categories`."
        )
    return np.array([categories.index(level) for level in levels])


def _is_coded(code: Code) -> bool:
    if code.function not in FACTORS:
        return False
    given, options = code.arguments
    return len(given) + len(options) > 1 or _is_coded(given[0])


def _sum(successes: Code, failures: Code) -> Code:
    """`n - successes` gives n, which a new frame can hold without any successes."""
    tree: Any = failures.tree
    less = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub)
    if less and failures.part(tree.right).text == successes.text:
        return failures.part(tree.left)
    return Code(f"({successes.text}) + ({failures.text})")


def _check_arguments(name: str, trials: Any, link: str | None) -> None:
    if link is not None and name not in ("bernoulli", "binomial"):
        raise ValueError("`link` applies to the families 'bernoulli' and 'binomial' alone.")
    if name != "binomial" and (trials is not None) != (name == "beta_binomial"):
        raise ValueError(
            "The families 'binomial' and 'beta_binomial', and no others, take successes with "
            "trials, as in 'cbind(successes, failures) ~ x'."
        )


def named_family(
    name: str, y: Array, trials: Any, link: str | None, priors: Priors
) -> DeclaredFamily:
    _check_arguments(name, trials, link)

    def positive(label: str, typical: float) -> Any:
        return priors.declare(label, pm.LogNormal, np.log(typical), 2)

    if name in ("bernoulli", "binomial"):
        return Bernoulli(link or "logit") if trials is None else Binomial(trials, link or "logit")
    makers: dict[str, Any] = {
        "normal": lambda: Normal(priors.sd("sigma")),
        "student_t": lambda: StudentT(priors.declare("nu", pm.Gamma, 2, 0.1), priors.sd("sigma")),
        "lognormal": lambda: LogNormal(priors.sd("sigma")),
        "gamma": lambda: Gamma(positive("alpha", 3)),
        "tweedie": lambda: Tweedie(
            positive("phi", np.sqrt(np.abs(y).mean() or 1)), priors.declare("p", pm.Uniform, 1, 2)
        ),
        "beta": lambda: Beta(positive("nu", 10)),
        "poisson": Poisson,
        "negative_binomial": lambda: NegativeBinomial(positive("alpha", 3)),
        "negative_binomial1": lambda: NegativeBinomial1(positive("phi", 1)),
        "beta_binomial": lambda: BetaBinomial(trials, positive("nu", 10)),
    }
    return makers[name]()


def typical(name: str | None, y: Array, trials: Array | None) -> tuple[float | None, float]:
    """A typical predictor, or None beside cutpoints, and the predictor's unit."""
    positive = y[y > 0] if (y > 0).any() else np.ones(1)
    if name in ("normal", "student_t"):
        return float(y.mean()), float(y.std()) or 1.0
    if name in ("bernoulli", "binomial", "beta_binomial", "beta"):
        share = (y.sum() + 0.5) / ((1 if trials is None else trials.mean()) * len(y) + 1)
        return float(logit(share)) if 0 < share < 1 else 0.0, 1.0
    if name == "lognormal":
        return float(np.log(positive).mean()), max(float(np.log(positive).std()), 1.0)
    if name is None:  # so its link is not known
        return 0.0, max(float(np.sqrt(np.mean(y**2))), 1.0)
    return None if name == "ordered_logistic" else float(np.log(positive.sum() / len(y))), 1.0
