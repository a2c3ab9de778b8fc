"""The parametric bootstrap."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri

from pymc_laplace.core.errors import Finding, check_count, warn
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.small_sample.errors import SmallSampleUncertainty
from pymc_laplace.estimating.solution import Fitted, Solution, solution_of
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.inference.refits import attempt_each, refit
from pymc_laplace.inference.simulation import check_replicable, replicate
from pymc_laplace.parallel import generators

REPLICATES = 1000
DOUBTFUL = 0.05  # a share of the replicates that could make up the tails of an interval


class Bootstrap:
    """The result of `pml.bootstrap`.

    Attributes
    ----------
    estimates
        A row for each replicate that was fitted, and a column for each row of `Fit.summary`.
    failures
        Why each of the other replicates failed, by its number.

    Examples
    --------
    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {}, observed=[12, 14, 19])
    >>> boot = pml.bootstrap(pml.fit(model), replicates=50, random_seed=1)
    >>> boot.estimates.shape, boot.failed
    ((50, 1), 0)
    """

    def __init__(self, solution: Solution, estimates: pd.DataFrame, failures: pd.Series) -> None:
        self.estimates, self.failures = estimates, failures
        uncertainty = solution.uncertainty
        self._estimate = solution.graph.natural_flat(solution.z)
        self._on_boundary, self._unidentified = uncertainty.on_boundary, uncertainty.unidentified
        self._support = uncertainty.wald(1.0)  # for the values that are not identified
        self._solution = solution

    @property
    def failed(self) -> int:
        """How many replicates could not be fitted."""
        return len(self.failures)

    def _quantiles(self, normal: list[float]) -> Array:
        """Efron's bias-corrected percentiles: Phi(2 z0 + z), with Phi(z0) below the estimate."""
        values, count = self.estimates.to_numpy(), len(self.estimates)
        below = (np.sign(self._estimate - values).sum(axis=0) + count) / 2
        # No replicate can pass an estimate on a boundary, which says nothing about a bias.
        z0 = np.where(self._on_boundary, 0.0, ndtri((below + 0.5) / (count + 1)))
        levels = ndtr(2 * z0[:, None] + normal)
        ends = [np.quantile(v, p, method="weibull") for v, p in zip(values.T, levels, strict=True)]
        return np.reshape(ends, levels.shape)

    def confint(self, prob: float = 0.95) -> pd.DataFrame:
        """Bias-corrected percentile intervals.

        The replicates take the estimated variances as true. So unless the fit has
        `small_sample=False`, the intervals are widened as its Wald intervals are.

        Parameters
        ----------
        prob
            The coverage.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter, with the columns `lower` and `upper`.

        References
        ----------
        Efron, B. (1987). Better bootstrap confidence intervals. *Journal of the American
        Statistical Association* 82, 171–185.

        Examples
        --------
        >>> with pm.Model() as model:
        ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {}, observed=[12, 14, 19])
        >>> pml.bootstrap(pml.fit(model), replicates=50, random_seed=1).confint(0.8).round(1)
            lower  upper
        mu    2.5    2.9
        """
        quantile = normal_quantile(prob)
        ends = self._quantiles([-quantile, quantile])
        ends = np.where(self._unidentified[:, None], self._support, ends)
        if isinstance(reported := self._solution.reported, SmallSampleUncertainty):
            ends = reported.widened(ends, prob)
        return pd.DataFrame(ends, self.estimates.columns, ["lower", "upper"])

    def summary(self, prob: float = 0.95) -> pd.DataFrame:
        """The bias, the standard error and an interval of each estimate.

        The corrected estimate is the estimate less the bias. Where that lies beyond every
        replicate, as for a heavy tail or near a boundary, it is corrected for the median bias.

        Parameters
        ----------
        prob
            The coverage of the intervals.

        Returns
        -------
        pandas.DataFrame
            A row for each parameter: its `estimate`, its `bias`, the `corrected` estimate, its
            `se`, and the `lower` and `upper` of `confint`.

        Examples
        --------
        >>> with pm.Model() as model:
        ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {}, observed=[12, 14, 19])
        >>> boot = pml.bootstrap(pml.fit(model), replicates=50, random_seed=1)
        >>> boot.summary().loc["mu", ["estimate", "se"]].round(2).tolist()
        [2.71, 0.14]
        """
        values, estimate = self.estimates.to_numpy(), self._estimate
        with np.errstate(over="ignore", invalid="ignore"):
            bias, se = values.mean(axis=0) - estimate, values.std(axis=0, ddof=1)
        corrected = estimate - bias
        inside = (values.min(axis=0) <= corrected) & (corrected <= values.max(axis=0))
        corrected = np.where(inside, corrected, self._quantiles([0.0])[:, 0])
        columns = {
            "estimate": estimate,
            "bias": np.where(self._unidentified, np.nan, bias),
            "corrected": np.where(self._unidentified | self._on_boundary, estimate, corrected),
            "se": np.where(self._unidentified, np.inf, se),
        }
        return pd.DataFrame(columns, self.estimates.columns).join(self.confint(prob))

    def __repr__(self) -> str:
        total = len(self.estimates) + self.failed
        table = self.summary().map("{:.4g}".format).to_string()
        return f"Parametric bootstrap: {total:,} replicates, {self.failed:,} failed\n\n{table}"


def bootstrap(
    fit: Fitted,
    replicates: int = REPLICATES,
    random_seed: Seed = None,
    *,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> Bootstrap:
    """Draw new effects and responses from a fit, and fit each set in the same way.

    Parameters
    ----------
    fit
        A result of `pml.fit`. Its method, algorithm, REML and priors apply to every replicate.
    replicates
        How many data sets to draw. Those that cannot be fitted are counted, with a warning.
    random_seed
        Gives the same result for any number of workers.
    n_jobs
        The number of joblib workers. Inside `joblib.parallel_config(backend="dask")`, the
        cluster takes the work.
    progressbar
        Whether a long run shows its progress.

    Returns
    -------
    Bootstrap
        With `summary()`, `confint()`, the `estimates` of the replicates, and how many `failed`.

    References
    ----------
    Efron, B. (1987). Better bootstrap confidence intervals. *Journal of the American
    Statistical Association* 82, 171–185.

    Examples
    --------
    Twenty replicates keep this example quick. An interval needs about a thousand.

    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> boot = pml.bootstrap(pml.fit(model), replicates=20, random_seed=1)
    >>> boot.summary()["se"].round(1).to_dict()
    {'sigma': 0.5, 'mu': 0.6}
    """
    return resample(solution_of(fit), replicates, random_seed, n_jobs, progressbar)


def resample(
    solution: Solution, replicates: int, random_seed: Seed, n_jobs: int | None, progressbar: bool
) -> Bootstrap:
    check_count("replicates", replicates, 2)
    check_replicable(solution)
    solution.information.root  # noqa: B018  (computed once, before the workers get their copies)
    streams = generators(random_seed, replicates)
    attempts = attempt_each(
        partial(_replicate, solution), streams, "Bootstrap", n_jobs, progressbar
    )
    fitted, message = attempts.results, attempts.describe_failures("replicates")
    if len(fitted) < 2:
        raise ValueError(f"{message} Simplify the model, or use priors=True.")
    if len(attempts.failures):
        warn(f"{message} The intervals may be too narrow; see `failures`.")
    _warn_of_troubles(solution, list(fitted.values()))
    values = np.reshape([result.values for result in fitted.values()], (len(fitted), -1))
    estimates = pd.DataFrame(values, pd.Index(fitted, name="replicate"), solution.graph.labels)
    return Bootstrap(solution, estimates, attempts.failures)


@dataclass(frozen=True)
class _Replicate:
    values: Array
    separated: bool
    accuracy_warnings: list[Finding]


def _warn_of_troubles(solution: Solution, fitted: list[_Replicate]) -> None:
    """Of troubles in the replicates that the fit itself does not have."""
    separated = sum(result.separated for result in fitted)
    if separated and not solution.problem.glm.perfect.any():
        warn(
            f"{separated} of {len(fitted)} replicates have separation, and so an infinite "
            "coefficient. Its bias and standard error mean nothing. Use priors=True, or "
            "confint('profile')."
        )
    doubtful = [result.accuracy_warnings[0] for result in fitted if result.accuracy_warnings]
    already = solution.problem.accuracy_warnings(solution.estimate.error_estimates)
    if len(doubtful) > DOUBTFUL * len(fitted) and not already:
        warn(
            f"{len(doubtful)} of {len(fitted)} replicates are kept, although the method is in "
            f"doubt for them. The first: {doubtful[0]}"
        )


def _replicate(solution: Solution, rng: np.random.Generator) -> _Replicate:
    refitted = refit(solution, replicate(solution, rng))
    glm, mean = refitted.problem.glm, solution.problem.predictor.mean
    separated = bool(glm.perfect.any() and glm.directions(mean).separated.size)
    warnings = solution.problem.accuracy_warnings(refitted.estimate.error_estimates)
    return _Replicate(_values(refitted), separated, warnings)


def _values(solution: Solution) -> Array:
    """The reported values, exactly on any finite bound that the search only comes close to."""
    z, estimate, natural = solution.z, solution.estimate, solution.graph.natural_flat
    if not estimate.boundary.any():
        return natural(z)
    outward = np.copysign(np.inf, z - solution.problem.starts.reference)
    limits, values = natural(np.where(estimate.boundary, outward, z)), natural(z)
    return np.where(np.abs(limits - values) < 1e-3 * (1 + np.abs(values)), limits, values)
