"""Weighted totals of the mean response over the points, such as an index of abundance."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from pymc_laplace.core.errors import check_count, check_finite
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.small_sample.freedom import t_quantile
from pymc_laplace.prediction.adding import adding_of
from pymc_laplace.prediction.conditional import Conditional, joined
from pymc_laplace.prediction.estimation_error import finite_or_zero
from pymc_laplace.prediction.points import Key
from pymc_laplace.prediction.pointwise import summarise, warn_of_wild_means
from pymc_laplace.prediction.sources import FitSource, ParameterSource
from pymc_laplace.prediction.summary import Summary
from pymc_laplace.prediction.target import Target
from pymc_laplace.prediction.total_draws import STEP, TotalDraws, TotalSampler
from pymc_laplace.tables import inputs
from pymc_laplace.tables.wide import WideFrame

METHODS = {"corrected": "corrected", "epsilon": "mode"}  # each with that of its Gaussian


def totals(
    source: ParameterSource,
    target: Target,
    method: str,
    prob: float,
    threshold: Any,
    draws: int,
    random_seed: Seed,
) -> pd.DataFrame:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {list(METHODS)}.")
    check_count("draws", draws, 2)
    t_quantile(prob)
    linear, levels = method == "epsilon", _levels(threshold)
    if linear and source.is_sampled:
        raise ValueError("method='epsilon' expands around an estimate, so it takes a fit.")
    points = source.points(target)
    if points.categories:
        raise ValueError("Ordered categories have no mean to add up. Use predict_draws.")
    groups = adding_of(points)
    labels, adding = groups.labels, groups.matrix

    with points.working():
        pilot, at_mode = source.for_means(points.rows), None
        if isinstance(pilot, FitSource):
            given = pilot.conditional(points, METHODS[method], pilot.progressbar)
            check_finite(at_mode := points.response(given.at_mode), "the prediction")
        if linear:
            means = at_mode + _bias(given)
        else:
            means = summarise(pilot, Summary(points, prob, None, False), method).table[0, :, 0]
        check_finite(means, "the prediction")
        sampler = TotalSampler(source, points, adding, means, linear)
        drawn = sampler.draw(draws, np.random.default_rng(random_seed))
        lowest = {**points.fixed(points.z, points.everything)}
        lowest[points.main] = np.full(points.rows, -np.inf)
        positive = adding.min() >= 0 and np.min(points.response(lowest)) >= 0
        # A pilot with fewer draws gives the pattern of the means, and all the draws their level.
        mean = adding @ means if pilot.attrs == source.attrs else drawn.normal.mean(axis=1)
        centre = drawn.at_mode if at_mode is None else adding @ at_mode
        if linear:
            columns = _by_delta(drawn, mean, centre if positive else None, prob, levels)
        else:
            columns = _by_draws(drawn, prob, levels)

    warn_of_wild_means(source, mean, columns["upper"], prob)
    table = WideFrame({"mean": mean, "at_mode": centre} | columns, labels)
    undetermined = source.undetermined(points).totals(adding)
    table.loc[undetermined, ["sd", "log_sd", "upper"]] = np.inf
    table.loc[undetermined, "lower"] = 0.0 if positive else -np.inf
    table.loc[undetermined, list(levels)] = np.nan
    order = ["mean", "sd", "lower", "upper", "log_sd", "at_mode", "median", *levels]
    return groups.shaped(table[order])


def _levels(threshold: Any) -> dict[str, float]:
    """Each by the name of its column."""
    values = inputs.column([] if threshold is None else threshold, "threshold")
    if np.isnan(values).any():
        raise ValueError("`threshold` has missing values.")
    if values.ndim == 0:
        return {"exceedance": float(values)}
    return {f"exceedance_{level:.12g}": level for level in values.tolist()}


def _by_draws(drawn: TotalDraws, prob: float, levels: Mapping[str, float]) -> dict[str, Array]:
    quantiles = np.quantile(drawn.tails, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=1)
    columns = dict(zip(("lower", "median", "upper"), quantiles, strict=True))
    columns |= {
        "sd": drawn.normal.std(axis=1, ddof=1),
        "log_sd": np.log(drawn.normal).std(axis=1, ddof=1),
    }
    return columns | {name: (drawn.tails > level).mean(axis=1) for name, level in levels.items()}


def _by_delta(
    drawn: TotalDraws, mean: Array, at_mode: Array | None, prob: float, levels: Mapping[str, float]
) -> dict[str, Array]:
    """Normal around the mean, or with `at_mode` log-normal, and as much wider as the tails are."""
    ends = [(1 - prob) / 2, (1 + prob) / 2]
    normal, tails = (
        np.ptp(np.quantile(x, ends, axis=1), axis=0) for x in (drawn.normal, drawn.tails)
    )
    sd, stretch = drawn.normal.std(axis=1, ddof=1), np.where(normal > 0, tails / normal, 1.0)
    log_sd, reach = np.full(len(sd), np.nan), t_quantile(prob) * np.outer([-1, 1], stretch)
    if at_mode is None:
        lower, upper = mean + reach * sd
        above = {name: (mean - level) / sd for name, level in levels.items()}
    else:
        log_sd = sd / np.where(at_mode > 0, at_mode, 1)
        sd, (lower, upper) = mean * log_sd, mean * np.exp(reach * log_sd)
        above = {name: np.log(mean / max(level, 0.0)) / log_sd for name, level in levels.items()}
    columns = {"sd": sd, "lower": lower, "upper": upper, "log_sd": log_sd, "median": mean}
    return columns | {name: ndtr(z / stretch) for name, z in above.items()}


def _bias(given: Conditional) -> Array:
    """The terms of first order in the mean of the response: h' shift + h'' variance / 2."""
    points, mode = given.points, given.at_mode
    exact = Conditional(given.plan, given.states, {})
    moments = joined([exact.moments(chunk, "corrected")[0] for chunk in given.plan.chunks()])

    def both_ways(key: Key, step: Array) -> list[Array]:
        return [points.response({**mode, key: mode[key] + sign * step}) for sign in (1, -1)]

    bias, here = np.zeros(points.rows), points.response(mode)
    for key in points.keys:
        ahead, behind = both_ways(key, STEP * finite_or_zero(moments[key] - mode[key]))
        bias += (ahead - behind) / (2 * STEP)
        ahead, behind = both_ways(key, STEP * np.sqrt(moments[Key("variance", key.name)]))
        bias += (ahead - 2 * here + behind) / (2 * STEP**2)
    return bias
