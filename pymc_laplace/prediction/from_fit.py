"""Predictions from an estimate."""

from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.core.errors import check_count, warn
from pymc_laplace.core.types import Seed
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.prediction.estimation_error import EstimationError
from pymc_laplace.prediction.joint import Sampler
from pymc_laplace.prediction.moments import Conditional, check_method
from pymc_laplace.prediction.points import Points, Target
from pymc_laplace.prediction.summary import Summary
from pymc_laplace.progress import track

INFLATED = 10  # a factor of Evangelou's correction beyond which the user is told


def predict_at_estimate(
    solution: Solution,
    term: int,
    target: Target,
    prob: float,
    threshold: Any,
    method: str,
    plug_in: bool,
    progressbar: bool,
) -> xr.Dataset:
    check_method(method)
    at_mode = method != "corrected"
    points = Points(solution.graph, term, solution.z, target, solution.marginal(term, at_mode))
    summary, inflated = Summary(points, prob, threshold), 0
    with points.marginal.working():
        given = Conditional(points, solution.z, solution.gaussian(term, at_mode))
        error = None if plug_in else EstimationError(solution, given)
        covariance, chunks = given.covariance(given.pattern(progressbar)), given.chunks()
        for chunk in track(chunks, len(chunks), "Predicting", progressbar):
            loadings = given.loadings(chunk)
            moments = given.moments(chunk, loadings, covariance, method)
            variance = moments.variance
            if error is not None:
                variance = variance + (error.shifts(chunk, loadings) ** 2).sum(axis=0)
            params = [own[None] for own in points.family_parameters(solution.z, chunk)]
            summary.add(chunk, moments.mean[None], variance[None], *params)
            inflated += int(np.count_nonzero(moments.inflation > INFLATED))
    if inflated:
        warn(
            f"At {inflated:,} of the points, method='evangelou' multiplies its correction by "
            f"more than {INFLATED}: its expansion fails where the effects at the data are "
            "about as uncertain as the kriging from them, or more. Use method='corrected'."
        )
    return summary.dataset(method=method, parameters="plug-in" if plug_in else "uncertain")


def draws_at_estimate(
    solution: Solution,
    term: int,
    target: Target,
    draws: int,
    plug_in: bool,
    random_seed: Seed,
    progressbar: bool,
) -> xr.DataArray:
    check_count("draws", draws, 1)
    points = Points(solution.graph, term, solution.z, target, solution.marginal(term))
    rng = np.random.default_rng(random_seed)
    sampler = Sampler(points)
    with points.marginal.working():
        given = Conditional(points, solution.z, solution.gaussian(term))
        shifts = None if plug_in else EstimationError(solution, given).shifts
        f = sampler.predictors(given, rng, draws, shifts, progressbar)
        return sampler.labelled(sampler.on_scale(f, solution.z, rng))
