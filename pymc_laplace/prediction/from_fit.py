"""Predictions from an estimate."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial, reduce
from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.core.errors import check_count, warn
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.loadings import Loadings
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.prediction.estimation_error import EstimationError
from pymc_laplace.prediction.joint import Sampler, labelled, on_scale
from pymc_laplace.prediction.moments import Conditional, Moments, check_method
from pymc_laplace.prediction.points import Points, Target
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.summary import Summary
from pymc_laplace.prediction.undetermined import Undetermined
from pymc_laplace.progress import track

DRAWN = ("logit", "cutpoint")  # the kinds of parameters that draws vary by themselves
INFLATED = 10  # a factor of Evangelou's correction beyond which the user is told


class FittedPart:
    """One part of the GLMM, given the data, with the error of the estimates unless `plug_in`."""

    def __init__(self, solution: Solution, points: Points, at_mode: bool, plug_in: bool) -> None:
        self.points, self.z = points, solution.z
        self.given = Conditional(points, self.z, solution.gaussian(points.position, at_mode))
        self.error = None if plug_in else EstimationError(solution, self.given)

    def predicted(self, chunk: slice, loadings: Loadings, moments: Moments) -> Predicted:
        points, params = self.points, self.points.family_parameters(self.z, chunk)
        family = points.family(chunk, [own[None] for own in params])
        found = Predicted.exactly(family, moments.mean[None], moments.variance[None])
        if self.error is None:
            return found
        moved = points.family(chunk, self.error.family_shifts(chunk))
        return replace(found, root=self.error.shifts(chunk, loadings), moved=moved)

    def averaged_variance(self, chunk: slice) -> tuple[Array, Array]:
        """That of the averaged effects at the points, as one row, and the rows of its error."""
        assert self.error is not None
        variance = partial(self.points.averaged_variance, chunk=chunk)
        return variance(self.z)[None], self.error.shifts_of(variance)

    def draw(
        self, rng: np.random.Generator, draws: int, noise: Callable[[], Array], progressbar: bool
    ) -> tuple[Points, Family, Array]:
        """The family and the predictor in each draw. All parts share the estimates' `noise`."""
        points, error, rows = self.points, self.error, slice(0, self.points.rows)

        def shifts(chunk: slice, loadings: Loadings) -> Array:
            mean = points.eta(self.z, chunk) + loadings.weighted(self.given.weights)
            own = self.predicted(chunk, loadings, Moments(mean, np.zeros(len(mean))))
            return matmul(
                (own.root if points.target.scale == "link" else own.folded_root(DRAWN)).T, noise()
            )

        f = Sampler(points).predictors(
            self.given, rng, draws, shifts if error else None, progressbar
        )
        family = points.family(rows, points.family_parameters(self.z, rows))
        if error and any(role.kind in DRAWN for role in family.roles):
            moved = points.family(rows, error.family_shifts(rows))
            family = family.at(
                value + noise().T @ root if role.kind in DRAWN and root is not None else value
                for role, value, root in zip(family.roles, family.params, moved.params, strict=True)
            )
        return points, family, f


def parts_at_estimate(
    solution: Solution, term: int, target: Target, at_mode: bool, plug_in: bool
) -> list[FittedPart]:
    marginals = [solution.marginal(t, at_mode) for t in range(len(solution.graph.terms))]
    every = Points.of(solution.graph, term, solution.z, target, marginals)
    with every[0].marginal.working():
        return [FittedPart(solution, points, at_mode, plug_in) for points in every]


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
    parts = parts_at_estimate(solution, term, target, method != "corrected", plug_in)
    summary = Summary(parts[0].points, prob, threshold)
    summarise(parts, summary.add, method, progressbar)
    Undetermined(solution, [part.points for part in parts], plug_in).widen(summary.table)
    return summary.dataset(method=method, parameters="plug-in" if plug_in else "uncertain")


def summarise(
    parts: list[FittedPart], add: Callable[[slice, Predicted], None], method: str, progressbar: bool
) -> None:
    inflated = 0
    with parts[0].points.marginal.working():
        covariances = [own.given.covariance(own.given.pattern(progressbar)) for own in parts]
        chunks = max((own.given.chunks() for own in parts), key=len)
        for chunk in track(chunks, len(chunks), "Predicting", progressbar):
            found = []
            for own, covariance in zip(parts, covariances, strict=True):
                loadings = own.given.loadings(chunk)
                moments = own.given.moments(chunk, loadings, covariance, method)
                predicted = own.predicted(chunk, loadings, moments)
                found.append(
                    predicted.from_origin() if own.error and not own.error.legacy else predicted
                )
                inflated += int(np.count_nonzero(moments.inflation > INFLATED))
            add(chunk, reduce(Predicted.behind, found))
    if inflated:
        warn(
            f"At {inflated:,} of the points, method='evangelou' multiplies its correction by "
            f"more than {INFLATED}: its expansion fails where the effects at the data are "
            "about as uncertain as the kriging from them, or more. Use method='corrected'."
        )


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
    parts, rng = (
        parts_at_estimate(solution, term, target, False, plug_in),
        np.random.default_rng(random_seed),
    )
    size = parts[0].error.size if parts[0].error else 0
    noise = cache(lambda: rng.standard_normal((size, draws)))
    with parts[0].points.marginal.working():
        drawn = [own.draw(rng, draws, noise, progressbar) for own in parts]
        values = on_scale(drawn, rng)
    undetermined = Undetermined(solution, [part.points for part in parts], plug_in).marked
    if undetermined.any():
        values = values.astype(float)
        values[:, undetermined] = np.nan
    return labelled(parts[0].points, values)
