"""Cross-validation: by rows, by groups or sites, by spatial blocks, and by time."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import warn
from pymc_laplace.core.joint_normal import JointNormal
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.aliasing import Aliasing
from pymc_laplace.estimating.solution import Fitted, Solution, solution_of
from pymc_laplace.inference import refits
from pymc_laplace.inference.folds import Folds, assign_folds, future_folds, row_times
from pymc_laplace.inference.scores import NAMES, Forecast, MixedForecast, scores

COLUMNS = ["mean", "sd", "link_mean", "link_sd", *NAMES]


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """The result of `pml.cross_validate`. For every score, lower is better.

    Attributes
    ----------
    pointwise
        A row for each observation, by its position: its `fold`, the `observed` response and its
        `weight`; the `mean` and `sd` of its prediction, and `link_mean` and `link_sd` of its
        predictor; and the `logarithmic`, `brier` and `spherical` scores.
    failures
        Why a fold could not be fitted, by its number. Its rows have no predictions.

    Examples
    --------
    The predicted mean of each count, given all the others:

    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> result = pml.cross_validate(pml.fit(model), "loo", refit=False)
    >>> result.pointwise["mean"].round(1).tolist()
    [1.9, 1.4, 4.7, 6.3, 3.2, 2.5, 8.0, 10.7]
    """

    pointwise: pd.DataFrame
    failures: pd.Series

    @property
    def failed(self) -> int:
        """How many folds could not be fitted."""
        return len(self.failures)

    @property
    def unscored(self) -> int:
        """How many observations have no score, because their fold failed or left them open."""
        return int(self.pointwise["link_mean"].isna().sum())

    @property
    def scores(self) -> pd.Series:
        """Each score's mean over the observations."""
        return self.summary()["mean"].rename("score")

    def summary(self) -> pd.DataFrame:
        """The mean of each score over the observations, with its standard error.

        It leaves out any that are `unscored`, and then does not compare with another model's
        mean. Take the differences of the `pointwise` scores instead.

        Returns
        -------
        pandas.DataFrame
            A row for each score, with its `mean`, and an `se` that takes the observations as
            independent.

        Examples
        --------
        >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
        >>> with pm.Model() as model:
        ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
        ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
        >>> pml.cross_validate(pml.fit(model), "loo", refit=False).summary().round(2)
                     mean    se
        logarithmic  2.03  0.22
        brier        0.83  0.04
        spherical   -0.41  0.05
        """
        table = self.pointwise.dropna(subset="link_mean")
        values, shares = table[NAMES].to_numpy(), (table["weight"] / table["weight"].sum()).values
        mean, count = shares @ values, len(table)
        se = np.sqrt(shares**2 @ (values - mean) ** 2 * count / (count - 1 or np.nan))
        return pd.DataFrame({"mean": mean, "se": se}, NAMES)

    def __repr__(self) -> str:
        rows, folds = len(self.pointwise), self.pointwise["fold"].nunique()
        head = f"Cross-validation: {rows:,} observations, {folds:,} folds, {self.failed:,} failed"
        if self.unscored:
            head += (
                f"\nOnly {rows - self.unscored:,} observations were scored, so compare models by "
                "the differences of their `pointwise` scores."
            )
        return f"{head}\n\n{self.summary().map('{:.4g}'.format).to_string()}"


def cross_validate(
    fit: Fitted,
    folds: Folds = 10,
    *,
    by: str | None = None,
    block_size: float | None = None,
    time: Any = None,
    horizon: int = 1,
    refit: bool = True,
    var_name: str | None = None,
    random_seed: Seed = None,
    n_jobs: int | None = None,
    progressbar: bool = True,
) -> CrossValidation:
    """Predict each observation from a fit without its fold, and score the prediction.

    A prediction is that of `Fit.predict` with `plug_in=True`, plus the response's own noise.

    Parameters
    ----------
    fit
        A result of `pml.fit`.
    folds
        A number of random folds; `"loo"`, to leave out one at a time; or each row's fold.
    by
        An effect's name. Its groups, sites or areas are held out whole, instead of single rows.
    block_size
        Hold out squares of this width, in the units of the field's coordinates. Use about the
        distance from the data at which you will predict.
    time
        Leave the future out: each of the last `folds` distinct times is predicted from the rows
        before it. Give each row's time, or the name of a column that the formula uses.
    horizon
        With `time`, how many distinct times ahead to predict.
    refit
        Estimate the parameters again without each fold. `False` keeps those of `fit`, which is
        quicker and a little optimistic.
    var_name
        Which GLMM, if the model has several.
    random_seed
        For random folds. To compare models, give each the same one.
    n_jobs
        The number of joblib workers.
    progressbar
        Whether a long run shows its progress.

    Returns
    -------
    CrossValidation
        With the mean `scores`, a `summary()` and the `pointwise` results.

    References
    ----------
    Gneiting, T. and Raftery, A. E. (2007). Strictly proper scoring rules, prediction, and
    estimation. *Journal of the American Statistical Association* 102, 359–378.

    Examples
    --------
    A count is easier to predict if its herd has been seen than if the herd is new:

    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> fit = pml.fit(model)
    >>> for by in (None, "herd"):
    ...     result = pml.cross_validate(fit, "loo", by=by, refit=False)
    ...     print(round(result.scores["logarithmic"], 2))
    2.03
    2.7
    """
    solution = solution_of(fit)
    glmm, marginals = solution.graph.glmm(var_name), solution.problem.marginals
    weights, structures = solution.weights(glmm), dict[str, Structure]()
    for place in glmm.places.values():
        structures |= place.structures(marginals)
    if time is None:
        if horizon != 1:
            raise ValueError("`horizon` applies only with `time`.")
        fold, seen = assign_folds(structures, weights > 0, folds, by, block_size, random_seed), None
    elif any(option is not None for option in (by, block_size, random_seed)):
        raise ValueError("`time` sets the folds. Leave out `by`, `block_size` and `random_seed`.")
    else:
        times = row_times(time, glmm.record.coding and glmm.record.coding.frame, weights > 0)
        fold, seen = future_folds(times, weights > 0, folds, horizon)
        if len(solution.graph.glmms) > 1:
            warn(
                f"Only {glmm.name!r} has its future left out. The other GLMMs keep all their rows."
            )
    function = partial(_hold_out, solution, glmm.name, fold, seen, refit)
    numbers = range(fold.max() + 1)
    attempts = refits.attempt_each(function, numbers, "Cross-validation", n_jobs, progressbar)
    values, failures = np.full((len(fold), len(COLUMNS)), np.nan), attempts.failures
    for k, result in attempts.results.items():
        values[fold == k] = result
    message = attempts.describe_failures("folds")
    if not attempts.results:
        raise ValueError(f"{message} Use more folds, a simpler model, or priors=True.")
    if np.isnan(values[:, 0]).all():
        raise ValueError(
            "No row could be scored: each depends on a coefficient that the other folds do not "
            "determine, as when a fold holds a whole level of a factor. Use other folds, make that "
            "factor a random effect, or use priors=True."
        )
    if len(failures):
        warn(f"{message} See `failures`.")
    unknown = np.flatnonzero(np.isnan(values[:, 0]) & np.isin(fold, [*attempts.results]))
    if unknown.size:
        warn(
            f"{len(unknown)} rows, the first of them row {unknown[0]}, depend on a coefficient "
            "that the other folds do not determine, and were left out. Use other folds, or "
            "priors=True."
        )
    given = {"fold": fold, "observed": glmm.responses(marginals), "weight": weights}
    table = pd.DataFrame(given).join(pd.DataFrame(values, columns=COLUMNS)).rename_axis("row")
    return CrossValidation(table[fold >= 0], failures)


def _hold_out(
    solution: Solution, var_name: str, fold: Array, seen: Array | None, refit: bool, k: int
) -> Array:
    """The `COLUMNS` of the rows in fold k. A row is hidden until the fold in which it is `seen`."""
    glmm, marginals, out = solution.graph.glmm(var_name), solution.problem.marginals, fold == k
    responses, y = [marginal.data.y for marginal in marginals], glmm.responses(marginals)[out]
    held = {p.t: p.rows(marginals).start + np.flatnonzero(out) for p in glmm.places.values()}
    for place in glmm.places.values():
        responses[place.t] = responses[place.t].astype(float)
        responses[place.t][place.rows(marginals)][out if seen is None else seen > k] = np.nan
    fitted, families, normals = refits.refit(solution, responses) if refit else solution, {}, {}
    for name, place in glmm.places.items():
        t, params = place.t, fitted.params[place.t]
        marginal = marginals[t].with_response(responses[t])
        with marginal.working():
            effects = marginal.at_cells(params).moments()
        effects.mean[0] += params.eta
        normals[name] = JointNormal(effects.mean[:, held[t]], effects.covariance[..., held[t]])
        families[name] = marginals[t].response.given(params.family)[held[t]]

    def forecast(normal: JointNormal) -> Forecast:
        """Given the other predictors of the first member."""
        own = normals | {"eta": normal}
        means = {name: x.mean[0] for name, x in own.items()}
        variances = {name: x.covariance[0, 0] for name, x in own.items()}
        given = {
            name: families[name].shifted(own[name].mean[1:]).member(place.k)[1]
            for name, place in glmm.places.items()
        }
        whole = glmm.record.form.averaged(given, means, variances) if len(own) > 1 else given["eta"]
        return Forecast(whole, means["eta"], variances["eta"])

    with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        whole, others = forecast(normal := normals["eta"]), range(1, len(normals["eta"].mean))
        if others:
            nodes = tuple((weight, forecast(node)) for weight, node in normal.nodes(others))
            whole = MixedForecast(whole.family, whole.mean, whole.variance, nodes)
        centre, spread = whole.moments()
    moments = [centre, np.sqrt(spread), whole.mean, np.sqrt(whole.variance)]
    values = np.column_stack([*moments, *scores(whole, y)])
    undetermined = Aliasing(fitted.problem.glm).undetermined_rows()
    for t, rows in held.items():
        values[undetermined[solution.problem.predictor.rows(t)][rows]] = np.nan
    return values
