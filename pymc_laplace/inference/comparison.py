"""Likelihood ratio tests, and tables of information criteria."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from pymc_laplace.core.errors import check_count, warn
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.solution import Fitted, Solution, solution_of
from pymc_laplace.inference.comparable import by_one_method, check_comparable, counterpart_submodels
from pymc_laplace.inference.implied.blocks import parameter_count
from pymc_laplace.inference.nesting.laws import Nesting
from pymc_laplace.inference.nesting.pairs import NotNestedError, nesting
from pymc_laplace.inference.refits import attempt_each, refit
from pymc_laplace.inference.simulation import check_replicable, replicate
from pymc_laplace.parallel import generators
from pymc_laplace.tables.wide import WideFrame

METHODS = ("auto", "asymptotic", "bootstrap")
TIE = 1e-5  # a statistic below this is the optimiser's error around zero


@dataclass(frozen=True, eq=False)
class LikelihoodRatioTest:
    """The result of `pml.lrt`.

    Attributes
    ----------
    statistic
        Twice the gain in log-likelihood.
    df
        How many more identifiable parameters the larger model has.
    pvalue
        The probability of a statistic at least this large under the smaller model.
    reference
        The null distribution: `"chi-square"`, `"mixture"` or `"bootstrap"`.
    reason
        Why that one.
    replicates
        The bootstrap's statistics.
    failed
        How many of its replicates could not be fitted.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [2, 4, 9, 15], "feed": ["hay", "hay", "oats", "oats"]})
    >>> smaller = pml.fit(pml.from_formula("cases ~ 1", herds, "poisson"))
    >>> larger = pml.fit(pml.from_formula("cases ~ feed", herds, "poisson"))
    >>> test = pml.lrt(smaller, larger)
    >>> round(test.statistic, 1), test.df, test.reference
    (11.6, 1, 'chi-square')
    """

    statistic: float
    df: int
    pvalue: float
    reference: str
    reason: str
    replicates: Array = field(default_factory=lambda: np.zeros(0))
    failed: int = 0

    def __repr__(self) -> str:
        law = {
            "chi-square": f"chi-square({self.df})",
            "mixture": f"an equal mixture of chi-square({self.df - 1}) and chi-square({self.df})",
            "bootstrap": f"a parametric bootstrap of {len(self.replicates) + self.failed:,} "
            f"replicates ({self.failed:,} failed)",
        }[self.reference]
        return (
            f"Likelihood ratio test: statistic {self.statistic:.4g}, df {self.df}, "
            f"p-value {self.pvalue:.3g}\nAgainst {law}, because {self.reason}."
        )


def lrt(
    smaller: Fitted,
    larger: Fitted,
    *,
    method: str = "auto",
    replicates: int = 199,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> LikelihoodRatioTest:
    """Test a model against a larger one that contains it.

    Parameters
    ----------
    smaller, larger
        Fits of the same data by the same method. REML fits must have the same coefficients.
        Fits by `"auto"` are made again by `EP(corrected=True)`, or by the other fit's method.
        The larger model must contain the smaller, however each is written; an error names the
        part that it lacks.
    method
        `"auto"` takes the chi-square distribution; or the mixture of two, where the smaller model
        puts one variance at zero; or else a parametric bootstrap, as for a whole field, whose
        range means nothing without a variance. `"asymptotic"` refuses that last case, and
        `"bootstrap"` always simulates.
    replicates
        Of the bootstrap. The least p-value is 1 / (replicates + 1).
    random_seed
        Gives the same result for any number of workers.
    n_jobs
        The number of joblib workers.
    progressbar
        Whether a long run shows its progress.

    Returns
    -------
    LikelihoodRatioTest
        With the `statistic`, `df`, `pvalue`, and the `reference` distribution.

    References
    ----------
    Self, S. G. and Liang, K.-Y. (1987). Asymptotic properties of maximum likelihood
    estimators and likelihood ratio tests under nonstandard conditions. *Journal of the
    American Statistical Association* 82, 605–610.

    Examples
    --------
    Do the herds differ? A variance of zero lies on a boundary, so the test takes the mixture:

    >>> import pandas as pd
    >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
    >>> smaller = pml.fit(pml.from_formula("cases ~ 1", herds, "poisson"))
    >>> larger = pml.fit(pml.from_formula("cases ~ (1 | herd)", herds, "poisson"))
    >>> test = pml.lrt(smaller, larger)
    >>> test.reference, round(test.pvalue, 4)
    ('mixture', 0.0001)
    """
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {list(METHODS)}.")
    if method == "asymptotic" and random_seed is not None:
        raise ValueError("method='asymptotic' draws nothing, and takes no `random_seed`.")
    check_count("replicates", replicates, 1)
    pair = by_one_method([solution_of(smaller, "smaller"), solution_of(larger, "larger")])
    law, df = _check_nested(*pair)
    if {frozenset({True}), frozenset({False})} == set(map(_approximated, pair)):
        warn(
            "One fit has an exact field and the other an approximation, whose error is then "
            "part of the statistic. Give both the same `approx`."
        )
    null, full = map(Solution.maximised, pair)
    for name, solution in (("smaller", null), ("larger", full)):
        if failure := solution.estimate.failure:
            warn(f"The {name} fit did not converge, so the test may be wrong: {failure}.")
    statistic = 2 * (full.estimate.value - null.estimate.value)
    if statistic < -0.01:
        warn(
            f"The larger fit's log-likelihood is {-statistic / 2:.3g} below the smaller's. Either "
            "it stopped at a local optimum: fit it again with the smaller's estimates in `start`. "
            "Or the two approximate a field differently: give Vecchia more `neighbors`."
        )
    statistic = float(statistic) if statistic > TIE else 0.0
    if method == "bootstrap" or (law.irregular and method == "auto"):
        check_replicable(null)
        function = partial(_statistic, null, full, counterpart_submodels(full, null) or [])
        streams = generators(random_seed, replicates)
        attempts = attempt_each(function, streams, "Bootstrap test", n_jobs, progressbar)
        values, failed = np.array(list(attempts.results.values())), len(attempts.failures)
        if failed == replicates:
            raise ValueError(f"{attempts.describe_failures('replicates')} Simplify the models.")
        if failed:
            warn(attempts.describe_failures("replicates"))
        pvalue = (1 + int(np.sum(values >= statistic))) / (1 + len(values))
        reason = law.irregular or "it was asked for"
        return LikelihoodRatioTest(statistic, df, pvalue, "bootstrap", reason, values, failed)
    if law.irregular:
        raise ValueError(
            f"No chi-square distribution applies, because {law.irregular}. Use method='bootstrap'."
        )
    if not law.boundary:
        reason = "the null lies inside the larger model's range"
        return LikelihoodRatioTest(statistic, df, _tail(df, statistic), "chi-square", reason)
    pvalue = (_tail(df - 1, statistic) + _tail(df, statistic)) / 2
    return LikelihoodRatioTest(statistic, df, pvalue, "mixture", "the null lies on a boundary")


def _tail(df: int, statistic: float) -> float:
    return float(chdtrc(df, statistic)) if df else float(statistic == 0)


def _approximated(solution: Solution) -> frozenset[bool]:
    """Whether its fields are, and nothing if it has none."""
    priors = (prior for m in solution.problem.marginals for prior in m.layout.priors)
    return frozenset(prior.approximate for prior in priors if prior.sites is not None)


def _check_nested(smaller: Solution, larger: Solution) -> tuple[Nesting, int]:
    """How the models nest, and the degrees of freedom."""
    check_comparable(smaller, larger)
    if smaller.graph.priors or larger.graph.priors:
        raise ValueError("The test compares maxima of the likelihood. Fit both with priors=False.")
    fewer, more = parameter_count(smaller), parameter_count(larger)
    sizes = f"`smaller` has {fewer} identifiable parameters and `larger` has {more}"
    try:
        law = nesting(smaller, larger, more)
    except NotNestedError as error:
        order = f" Pass the smaller model first: {sizes}." if fewer > more else ""
        raise ValueError(f"{error}{order}") from None
    if fewer >= more:
        raise ValueError(
            f"There is nothing to test, since the larger model only restates the smaller: {sizes}. "
            "Pass the smaller model first, and then one that adds to it."
        )
    return law, more - fewer


def _statistic(null: Solution, full: Solution, order: list[int], rng: np.random.Generator) -> float:
    responses = replicate(null, rng)
    # Under the null the larger model has many peaks, so it gets the search that the data got.
    highest = refit(full, [responses[t] for t in order], afresh=True).estimate.value
    statistic = 2 * (highest - refit(null, responses).estimate.value)
    return float(statistic) if statistic > TIE else 0.0


def compare_fits(fits: Mapping[str, Fitted] | Sequence[Fitted]) -> pd.DataFrame:
    """A table of information criteria, with the lowest AIC first.

    Parameters
    ----------
    fits
        Fits of the same data by the same method, as a list or by name. They need not be nested.
        REML fits must have the same coefficients. Fits by `"auto"` are made again by
        `EP(corrected=True)`, or by the other fits' method.

    Returns
    -------
    pandas.DataFrame
        The number of identifiable `parameters`, `loglik`, `aic` and `bic`; `delta_aic` and
        `delta_bic`, from the best of each; Akaike's `weight`; and whether the fit `converged`.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"herd": list("aabbccdd"), "cases": [0, 1, 7, 5, 2, 3, 12, 9]})
    >>> formulas = {"alike": "cases ~ 1", "by herd": "cases ~ (1 | herd)"}
    >>> fits = {k: pml.fit(pml.from_formula(f, herds, "poisson")) for k, f in formulas.items()}
    >>> pml.compare_fits(fits)["delta_aic"].round(1).to_dict()
    {'by herd': 0.0, 'alike': 11.8}
    """
    if not isinstance(fits, Mapping | Sequence) or not len(fits):
        raise TypeError("`fits` must be a list of fits, or a dict of them by name, and not empty.")
    named: Mapping[str | int, Any] = dict(
        fits.items() if isinstance(fits, Mapping) else enumerate(fits)
    )
    solutions = {name: solution_of(fit, f"fits[{name!r}]") for name, fit in named.items()}
    solutions = dict(zip(named, by_one_method(list(solutions.values())), strict=True))
    # The one with the most effects, since a model without any may have another method.
    first = max(solutions, key=lambda name: len(solutions[name].problem.marginals[0].spec.effects))
    for name, solution in solutions.items():
        try:
            check_comparable(solutions[first], solution)
        except ValueError as error:
            raise ValueError(f"Fits {first!r} and {name!r} do not compare. {error}") from None
    index = pd.Index(list(named), name="fit")
    table = WideFrame({"parameters": [f._rank for f in named.values()]}, index)
    table["loglik"] = [solution.loglik for solution in solutions.values()]
    table["aic"] = 2 * table["parameters"] - 2 * table["loglik"]
    table["bic"] = (
        table["parameters"] * np.log([f.nobs for f in named.values()]) - 2 * table["loglik"]
    )
    for criterion in ("aic", "bic"):
        table[f"delta_{criterion}"] = table[criterion] - table[criterion].min()
    weights = np.exp(-table["delta_aic"] / 2)
    table = table.assign(
        weight=weights / weights.sum(),
        converged=[s.estimate.failure is None for s in solutions.values()],
    )
    return table.sort_values("aic", kind="stable")
