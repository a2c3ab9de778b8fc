"""The left side of a formula, and the families that it knows by name."""

import ast
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
from scipy.special import logit

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.families.base import DeclaredFamily
from pymc_laplace.declaring.families.beta import Beta
from pymc_laplace.declaring.families.beta_binomial import BetaBinomial
from pymc_laplace.declaring.families.binomial import Bernoulli, Binomial
from pymc_laplace.declaring.families.gamma import Gamma
from pymc_laplace.declaring.families.log_normal import LogNormal
from pymc_laplace.declaring.families.negative_binomial import NegativeBinomial
from pymc_laplace.declaring.families.negative_binomial1 import NegativeBinomial1
from pymc_laplace.declaring.families.normal import Normal
from pymc_laplace.declaring.families.ordered_logistic import OrderedLogistic
from pymc_laplace.declaring.families.poisson import Poisson
from pymc_laplace.declaring.families.student_t import StudentT
from pymc_laplace.declaring.families.tweedie import Tweedie
from pymc_laplace.formulas.frames import is_factor
from pymc_laplace.formulas.matrices import Scope, unwrapped
from pymc_laplace.formulas.priors import WIDE, Priors
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.formulas.terms import Numbers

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
    "nbinom2": "negative_binomial",
    "nbinom1": "negative_binomial1",
    "ordinal": "ordered_logistic",
    "cumulative": "ordered_logistic",
}
_WRAPPERS = {"zeroinflated": "zero_inflated", "hurdle": "hurdle", "truncated": "hurdle"}


def family_name(given: str) -> tuple[str, str | None]:
    """The family, and what wraps it. Case and underscores do not count."""
    key, known = given.lower().replace("_", ""), {n.replace("_", ""): n for n in NAMES} | _ALIASES
    prefix = next((own for own in _WRAPPERS if key.startswith(own)), "")
    if (key := key.removeprefix(prefix)) not in known:
        raise ValueError(
            f"Unknown family {given!r}. Choose one of {list(NAMES)}, perhaps after 'hurdle_' or "
            "'zero_inflated_', or pass a family such as pml.Poisson()."
        )
    return known[key], _WRAPPERS.get(prefix)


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
        self.code, self.numbers = code, Numbers(unwrapped(code), scope)
        self.columns = [*self.numbers.columns, *(self.trials.columns if self.trials else ())]
        self.note: str | None = None

    def fit(self, frame: pd.DataFrame, family: DeclaredFamily | str) -> Array:
        name = unwrapped(self.code).name
        column = frame.get(name)
        if not isinstance(family, str):
            family = type(family).__name__.lower().replace("orderedlogistic", "ordered_logistic")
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
        self.note = ", ".join(f"{level!r} is {k}" for k, level in enumerate(levels.tolist()))
        return codes.astype(float)


def _sum(successes: Code, failures: Code) -> Code:
    """`n - successes` gives n, which a new frame can hold without any successes."""
    tree: Any = failures.tree
    less = isinstance(tree, ast.BinOp) and isinstance(tree.op, ast.Sub)
    if less and failures.part(tree.right).text == successes.text:
        return failures.part(tree.left)
    return Code(f"({successes.text}) + ({failures.text})")


def named_family(
    name: str, y: Array, trials: Any, link: str | None, priors: Priors
) -> DeclaredFamily:
    binomial = name in ("bernoulli", "binomial")
    if link is not None and not binomial:
        raise ValueError("`link` applies to the families 'bernoulli' and 'binomial' alone.")
    if name != "binomial" and (trials is not None) != (name == "beta_binomial"):
        raise ValueError(
            "The families 'binomial' and 'beta_binomial', and no others, take successes with "
            "trials, as in 'cbind(successes, failures) ~ x'."
        )

    def positive(label: str, typical: float) -> Any:
        return priors.declare(label, pm.LogNormal, np.log(typical), 2)

    if binomial:
        return Bernoulli(link or "logit") if trials is None else Binomial(trials, link or "logit")
    if name == "ordered_logistic":
        if not (count := int(y.max())):
            raise ValueError("The response has one level, so there is nothing to order.")
        start = logit(np.cumsum(np.bincount(y.astype(int)))[:-1] / len(y))
        options = {"transform": pm.distributions.transforms.ordered, "initval": start}
        labels = [f"{k}|{k + 1}" for k in range(count)]
        return OrderedLogistic(
            priors.declare("cutpoints", pm.Normal, start, 2 * WIDE, labels=labels, **options)
        )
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


def typical(
    family: DeclaredFamily | str, y: Array, trials: Array | None
) -> tuple[float | None, float]:
    """A typical predictor, or None beside cutpoints, and the predictor's unit."""
    name = family if isinstance(family, str) else type(family).__name__.lower()
    name, positive = name.replace("_", ""), y[y > 0] if (y > 0).any() else np.ones(1)
    if name in ("normal", "studentt"):
        return float(y.mean()), float(y.std()) or 1.0
    if name in ("bernoulli", "binomial", "betabinomial", "beta"):
        share = (y.sum() + 0.5) / ((len(y) if trials is None else trials.sum()) + 1)
        return float(logit(share)) if 0 < share < 1 else 0.0, 1.0
    if name == "lognormal":
        return float(np.log(positive).mean()), max(float(np.log(positive).std()), 1.0)
    if name in ("custom", "byrow"):  # whose link is not known
        return 0.0, max(float(np.sqrt(np.mean(y**2))), 1.0)
    return None if name == "orderedlogistic" else float(np.log(positive.sum() / len(y))), 1.0
