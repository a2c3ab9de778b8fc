"""The methods of `Fit` for prediction."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.core.errors import warn
from pymc_laplace.fitting.solution import Solution
from pymc_laplace.prediction.conditional import Conditional, check_method
from pymc_laplace.prediction.estimation_error import EstimationError
from pymc_laplace.prediction.joint import Sampler, check_draws
from pymc_laplace.prediction.points import Points, Target
from pymc_laplace.prediction.summary import Summary
from pymc_laplace.progress import track

INFLATED = 10  # a factor of Evangelou's correction beyond which the user is told


class PredictionMethods:
    _solution: Solution

    def predict(
        self,
        at: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        scale: str = "link",
        prob: float = 0.95,
        nugget: bool = True,
        plug_in: bool = False,
        *,
        method: str = "corrected",
        threshold: float | Sequence[float] | None = None,
        trials: Any = None,
        effects_only: bool = False,
        var_name: str | None = None,
        progressbar: bool = True,
    ) -> xr.Dataset:
        """Predict at new sites, labels, covariates and offsets.

        Parameters
        ----------
        at
            For every effect, by name: new coordinates, labels or indices, or `None` to leave it
            out. A `Grouped` effect with a design also takes the pair `(labels, design)`. Without
            `at`, the points are the model's own rows, those with missing responses included.
        data
            New values for the model's `pm.Data`: every covariate and offset, with a row for each
            point. Here and in `at`, a single row serves every point.
        scale
            `"link"` for the predictor; `"response"` for its inverse link, a rate or a
            probability; `"observation"` for a new response, with the family's own noise.
        prob
            The probability of the central interval.
        nugget
            Include a field's nugget. `False` gives the smooth surface.
        plug_in
            Treat the parameters as known. Otherwise their uncertainty widens the prediction.
        method
            `"corrected"` adds the correction for skewness to the mean. `"mode"` is kriging from
            the mode, Hosseini's approximate MMSE predictor. `"evangelou"` is the corrected
            density of Evangelou, Zhu and Smith. Both papers have `plug_in=True`.
        threshold
            One or several levels on `scale`, for the probability of exceeding each.
        trials
            The trials of new binomial observations, in place of the family's `n`.
        effects_only
            Leave out `eta`, to map the effects themselves.
        var_name
            Which GLMM, if the model has several.
        progressbar
            Show progress, if the call takes over a second.

        Returns
        -------
        xarray.Dataset
            `mean`, `sd`, `lower` and `upper` along the dimension `point`, and `exceedance` if
            there is a `threshold`. On every scale the mean is the expectation. The points carry
            their `at` as coordinates, such as `field_x0`, `school_label` or `county_index`.
        """
        check_method(method)
        solution = self._solution
        target = Target(at, data, scale, nugget, trials, effects_only)
        points = Points(solution.graph, solution.term(var_name), solution.z, target)
        summary, inflated = Summary(points, prob, threshold), 0
        with points.marginal.working():
            given = Conditional(points, solution.z)
            error = None if plug_in else EstimationError(solution, given)
            covariance, chunks = given.covariance(given.pattern(progressbar)), given.chunks()
            for chunk in track(chunks, len(chunks), "Predicting", progressbar):
                loadings = given.loadings(chunk)
                moments = given.moments(chunk, loadings, covariance, method)
                variance = moments.variance
                if error is not None:
                    variance = variance + (error.shifts(chunk, loadings) ** 2).sum(axis=0)
                dispersion = points.dispersion(solution.z, chunk)
                summary.add(chunk, moments.mean[None], variance[None], dispersion[None])
                inflated += int(np.count_nonzero(moments.inflation > INFLATED))
        if inflated:
            warn(
                f"At {inflated:,} of the points, method='evangelou' multiplies its correction by "
                f"more than {INFLATED}: its expansion fails where the effects at the data are "
                "about as uncertain as the kriging from them, or more. Use method='corrected'."
            )
        return summary.dataset(method=method, parameters="plug-in" if plug_in else "uncertain")

    def predict_draws(
        self,
        at: Mapping[str, Any] | None = None,
        data: Mapping[str, Any] | None = None,
        scale: str = "link",
        *,
        draws: int = 1000,
        nugget: bool = True,
        plug_in: bool = False,
        trials: Any = None,
        effects_only: bool = False,
        var_name: str | None = None,
        random_seed: int | np.random.Generator | None = None,
        progressbar: bool = True,
    ) -> xr.DataArray:
        """Joint draws at the points, for totals, contrasts and the area above a level.

        The arguments are those of `predict`, whose default distribution each point has. An exact
        field forms the covariance between all its new sites, up to `pml.limits.exact_sites`.

        Parameters
        ----------
        draws
            How many.
        random_seed
            A seed or a generator.

        Returns
        -------
        xarray.DataArray
            With the dimensions `draw` and `point`.
        """
        check_draws(draws)
        solution, rng = self._solution, np.random.default_rng(random_seed)
        target = Target(at, data, scale, nugget, trials, effects_only)
        points = Points(solution.graph, solution.term(var_name), solution.z, target)
        sampler = Sampler(points)
        with points.marginal.working():
            given = Conditional(points, solution.z)
            shifts = None if plug_in else EstimationError(solution, given).shifts
            f = sampler.predictors(given, rng, draws, shifts, progressbar)
            return sampler.labelled(sampler.on_scale(f, solution.z, rng))
