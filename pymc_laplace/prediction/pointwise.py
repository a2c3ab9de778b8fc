"""The distribution at each point, and joint draws at all of them."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.core.errors import check_count, warn
from pymc_laplace.core.simulate import draw_responses
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.prediction.allowance import Widened
from pymc_laplace.prediction.conditional import METHODS, Conditional
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.summary import Summary
from pymc_laplace.prediction.target import Target


def summarise(source: ParameterSource, summary: Summary, method: str) -> Summary:
    with summary.points.working():
        for predicted in source.predicted(summary.points, method):
            summary.add(predicted)
    return summary


def warn_of_wild_means(source: ParameterSource, mean: Array, upper: Array, prob: float) -> None:
    """Under a log link, the tail of a variance's posterior can make a mean as good as infinite."""
    if source.is_sampled and prob >= 0.9 and (wild := (mean > 2 * upper) & (upper > 0)).any():
        warn(
            f"{wild.sum():,} of the means lie far above their intervals. They and their `sd` rest "
            "on a few draws with huge variances, and change from run to run. Report the intervals "
            "and a median, or narrow the priors of the variances."
        )


def predict(
    source: ParameterSource, target: Target, prob: float, threshold: Any, method: str
) -> xr.Dataset:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {list(METHODS)}.")
    points = source.points(target)
    summary = summarise(source, Summary(points, prob, threshold), method)
    if target.scale == "response" and not points.categories:
        warn_of_wild_means(source, summary.table[0], summary.table[3], prob)
    source.undetermined(points).widen(summary.table)
    table, raster = summary.dataset(method=method, **source.attrs), points.table.raster
    return raster.dataset(table) if raster else table


def predict_draws(
    source: ParameterSource, target: Target, draws: int, random_seed: Seed
) -> xr.DataArray:
    check_count("draws", draws, 1)
    points = source.points(target)
    with points.working():
        (batches,) = source.drawing([points], draws, "corrected", random_seed, on_scale)
    values = batches[0] if len(batches) == 1 else np.concatenate(batches)[source.order(draws)]
    if (undetermined := source.undetermined(points).marked).any():
        values = values.astype(float)
        values[:, undetermined] = np.nan
    if target.scale == "observation":
        values = points.form.labelled(values)
    dims = ("draw", "point", "category")[: values.ndim]
    drawn = xr.DataArray(values, points.coords, dims, points.glmm.name, {"scale": target.scale})
    return points.table.raster.filled(drawn) if points.table.raster else drawn


def on_scale(given: Conditional, draws: int, rng: np.random.Generator) -> Array:
    points, values = given.points, given.draw(rng, draws)
    if isinstance(given, Widened):
        values = given.with_tails(values, rng)
    f, family = values[points.main], points.family(points.everything, values)
    if points.target.scale == "link":
        return f
    if points.target.scale == "observation":
        return draw_responses(family, f, rng)
    if not points.categories:
        return family.inverse_link(f)
    return family.each(lambda ranks, f: ranks.probabilities(f).swapaxes(1, 2), f).swapaxes(1, 2)
