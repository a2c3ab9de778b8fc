"""`predict` and `predict_draws`: predictions from a sampled posterior."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.core.errors import check_count
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.inference.workers import Workers
from pymc_laplace.prediction.joint import Sampler
from pymc_laplace.prediction.moments import Conditional
from pymc_laplace.prediction.points import Points, Target
from pymc_laplace.prediction.summary import Summary
from pymc_laplace.progress import track

HELD = 8_000_000  # draws times points in one pass over the posterior: about 200 MB
SUMMARISED = 200_000  # draws times points whose quantiles are sought at once

_Found = tuple[Conditional, Array]  # the means, variances and family's parameters of some points


def predict(
    idata: Any,
    model: pm.Model | None = None,
    at: Mapping[str, Any] | None = None,
    data: Mapping[str, Any] | None = None,
    scale: str = "link",
    prob: float = 0.95,
    nugget: bool = True,
    *,
    draws: int = 1000,
    threshold: float | Sequence[float] | None = None,
    trials: Any = None,
    effects_only: bool = False,
    var_name: str | None = None,
    progressbar: bool = True,
    cores: int | None = None,
) -> xr.Dataset:
    """Predict from a sampled posterior, as `Fit.predict` does from an estimate.

    Each draw of the parameters gives a normal predictor, with its mean corrected for skewness.
    The result describes the mixture of these, so it needs no random numbers. The arguments not
    listed here are those of `Fit.predict`.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`.
    model
        The model that was sampled, or that of the current context.
    draws
        The most posterior draws to use. They are spread evenly over the chains.
    cores
        How many processes to use, as in `sample`.

    Returns
    -------
    xarray.Dataset
        As from `Fit.predict`.
    """
    check_count("draws", draws, 1)
    target = Target(at, data, scale, nugget, trials, effects_only)
    posterior, points = _prepare(idata, model, var_name, target)
    summary, chosen = Summary(points, prob, threshold), np.unique(_spread(len(posterior), draws))
    with posterior.explaining(chosen[0]), points.marginal.working():
        first = Conditional.at(points, posterior.z[chosen[0]], None)
        pattern = first.pattern(progressbar=False)

    def moments(block: slice, z: Array, last: _Found | None) -> _Found:
        with points.marginal.working():
            given = Conditional.at(points, z, last[0] if last else first)
            covariance, parts = given.covariance(pattern), []
            for chunk in first.chunks(block):
                own = given.moments(chunk, given.loadings(chunk), covariance, "corrected")
                params = points.family_parameters(z, chunk)
                parts.append(np.broadcast_arrays(own.mean, own.variance, *params))
        return given, np.hstack(parts)

    def run(task: tuple[slice, Array]) -> Array:
        return np.stack([own for _, own in posterior.walk(task[1], partial(moments, task[0]))], 1)

    blocks, runs = points.chunks(max(HELD // len(chosen), 1)), posterior.tasks(chosen)
    with Workers(run, cores, progressbar) as workers:
        for block in blocks:
            title = "Predicting" + f" from point {block.start:,}" * (len(blocks) > 1)
            held = np.hstack(list(workers.map([(block, own) for own in runs], title)))
            for chunk in points.chunks(max(SUMMARISED // len(chosen), 1), block):
                summary.add(chunk, *held[:, :, _within(chunk, block)])
    return summary.dataset(method="corrected", parameters="posterior", draws=len(chosen))


def predict_draws(
    idata: Any,
    model: pm.Model | None = None,
    at: Mapping[str, Any] | None = None,
    data: Mapping[str, Any] | None = None,
    scale: str = "link",
    *,
    draws: int = 1000,
    nugget: bool = True,
    trials: Any = None,
    effects_only: bool = False,
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Joint draws at new points from a sampled posterior, for totals and contrasts.

    The arguments not listed here are those of `Fit.predict_draws`.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`.
    model
        The model that was sampled, or that of the current context.
    draws
        How many. They use posterior draws spread evenly over the chains, and in their order.

    Returns
    -------
    xarray.DataArray
        With the dimensions `draw` and `point`.
    """
    check_count("draws", draws, 1)
    target = Target(at, data, scale, nugget, trials, effects_only)
    posterior, points = _prepare(idata, model, var_name, target)
    sampler, rng = Sampler(points), np.random.default_rng(random_seed)
    chosen, counts = np.unique(_spread(len(posterior), draws), return_counts=True)
    given, values = None, []
    for i, count in track(zip(chosen, counts, strict=True), len(chosen), "Drawing", progressbar):
        with posterior.explaining(i), points.marginal.working():
            given = Conditional.at(points, posterior.z[i], given)
            values.append(sampler.on_scale(sampler.predictors(given, rng, count), given.z, rng))
    return sampler.labelled(np.concatenate(values))


def _prepare(
    idata: Any, model: pm.Model | None, var_name: str | None, target: Target
) -> tuple[PosteriorDraws, Points]:
    if hasattr(idata, "predict"):
        raise TypeError("This takes the result of pm.sample. For a Fit, call its own method.")
    if not isinstance(model, pm.Model | None):
        raise TypeError(
            f"`model` must be a pm.Model, not {type(model).__name__}. The order of the arguments "
            "is idata, model, at, data."
        )
    posterior = PosteriorDraws(idata, model)
    return posterior, Points(
        posterior.graph, posterior.graph.term(var_name), posterior.z[0], target
    )


def _spread(available: int, wanted: int) -> Array:
    return (2 * np.arange(wanted) + 1) * available // (2 * wanted)


def _within(chunk: slice, block: slice) -> slice:
    return slice(chunk.start - block.start, chunk.stop - block.start)
