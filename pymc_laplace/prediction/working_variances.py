"""The degrees of freedom of predictions, from their variances in the working model.

Such a variance is t + q + r' inv(M) r, with r the part of the fixed columns that the effects leave.
"""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np
from scipy import sparse

from pymc_laplace.core.loadings import Loadings, kriging_weights
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array
from pymc_laplace.core.working import WorkingModel
from pymc_laplace.estimating.small_sample.freedom import Freedom, is_arbitrary
from pymc_laplace.prediction.conditional import Plan
from pymc_laplace.prediction.estimation_error import finite_or_zero
from pymc_laplace.prediction.points import Key, PlacedPredictor, Points, Values
from pymc_laplace.progress import track

R = TypeVar("R")
STEP = 1e-3  # of a standard error, for the slope of a fixed part
SLACK = 1.1  # for the error of a variance from draws, which would hide a noise that is near zero


class WorkingModels:
    """At each of the places of `freedom`, in the sparse solver's form.

    Their factors are large, so it holds them only if it is told to `keep` them.
    """

    def __init__(self, freedom: Freedom) -> None:
        self.freedom, self.keep = freedom, False
        self._kept: dict[int, list[WorkingModel[SparseHessian]]] = {}

    def __getitem__(self, place: int) -> list[WorkingModel[SparseHessian]]:
        if place in self._kept:
            return self._kept[place]
        adjustment, z = self.freedom.adjustment, self.freedom.places[place]
        pairs = zip(adjustment.problem.marginals, adjustment.parameters(z), strict=True)
        models = adjustment.models(z, [m.solvers.sparse.prior(p.effects) for m, p in pairs])
        if self.keep:
            self._kept[place] = models
        return models


@dataclass(frozen=True)
class _Place:
    """One predictor at one place. `root` is that of inv(M)."""

    points: Points
    predictor: PlacedPredictor
    z: Array
    freedom: Freedom
    model: WorkingModel[SparseHessian]
    root: Array

    @cached_property
    def _weights(self) -> Array:
        return kriging_weights(self.model.hessian.prior, self.model.states.T)

    def parts(self, chunk: slice) -> tuple[Loadings, Array]:
        """Its effects, and rows that are a root of the coefficients' share in its covariance."""
        points, prior, fitted = self.points, self.model.hessian.prior, self.freedom.adjustment
        key, designs = Key("predictor", self.predictor.name), self.predictor.designs(self.z, chunk)
        here = points.located(fitted.z, chunk)[key]
        moved = [points.located(fitted.z + STEP * dz, chunk)[key] for dz in fitted.directions.T]
        loaded = Loadings.at(prior, len(here), designs, prior.params)
        left = finite_or_zero(moved - here).T / STEP - loaded.weighted(self._weights)
        return loaded, left @ self.root


class WorkingVariances:
    def __init__(self, plan: Plan, models: WorkingModels) -> None:
        self.plan, self.points = plan, plan.points
        self.models, self.freedom = models, models.freedom

    def _around(self, function: Callable[[Key, _Place], R]) -> dict[Key, list[R]]:
        """For each predictor, at each of the places."""
        points, freedom, places = self.points, self.freedom, self.freedom.places
        results: dict[Key, list[R]] = {key: [] for key in points.keys}
        for k, z in enumerate(track(places, len(places), "Finding the df", self.plan.progressbar)):
            with points.working():
                models = self.models[k]
                root = np.linalg.cholesky(np.linalg.inv(freedom.adjustment.information(models)))
                for key, p in zip(points.keys, points.predictors, strict=True):
                    place = _Place(points, p, z, freedom, models[p.position], root)
                    results[key].append(function(key, place))
        return results

    def _variances(self, place: _Place) -> Iterator[list[Array]]:
        """For each chunk: the whole, and the coefficients' share."""
        predictor, points = place.predictor, self.points
        state = self.plan.covariance(predictor, place.model.hessian) if predictor.effects else None
        for chunk in self.plan.chunks():
            loaded, errors = place.parts(chunk)
            share = np.sum(errors**2, axis=1)
            noise = sum(points.parameters(place.z, chunk)[key] ** 2 for key in points.noise)
            yield [share + noise + (np.add(*state.parts(loaded)) if state else 0), share]

    @cached_property
    def _pointwise(self) -> dict[Key, Array]:
        """The same two, by places, by points."""
        around = self._around(lambda _, place: np.hstack(list(self._variances(place))))
        return {key: np.swapaxes(variances, 0, 1) for key, variances in around.items()}

    @cached_property
    def pointwise_changes(self) -> Values:
        """Of each predictor's variance, with a row for each step."""
        return {key: self.freedom.changes(v)[0] for key, (v, _) in self._pointwise.items()}

    @property
    def arbitrary(self) -> Array:
        """The points whose coefficients' error rests on a variance that is not identified."""
        marked = np.zeros(self.points.rows, bool)
        for whole, share in self._pointwise.values():
            marks = [is_arbitrary(whole[0], self.freedom.changes(v)[1]) for v in (whole, share)]
            marked |= np.all(marks, axis=0)
        return marked

    def along_dispersions(self, chunk: slice) -> Array:
        """The slopes of the main predictor, a row for each point, for the df of a dispersion."""
        points, z = self.points, self.freedom.adjustment.z
        if not len(steps := STEP * self.freedom.dispersion_rows.directions.T):
            return np.zeros((len(points.selection[chunk]), 0))
        here = points.located(z, chunk)[points.main]
        moves = [finite_or_zero(points.located(z + dz, chunk)[points.main] - here) for dz in steps]
        return np.transpose(moves) / STEP

    def changes(self, sums: sparse.csr_array) -> dict[Key, tuple[Array, Array]]:
        """Of the covariance matrix of these sums of each predictor, as `Freedom.changes`."""

        def covariance(_: Key, place: _Place) -> Array:
            loaded, errors = place.parts(self.points.everything)
            root = sums @ errors
            return root @ root.T + loaded.covariance(place.model.hessian, sums)

        return {key: self.freedom.changes(v) for key, v in self._around(covariance).items()}

    def df_of_sums(self, sums: Mapping[Key, sparse.csr_array], variance: Array) -> Array:
        """Each adds up weighted predictors, and has this variance by its draws.

        What the state leaves of that comes from the points' own noise, and changes as that does.
        """

        def parts(key: Key, place: _Place) -> Array:
            loaded, errors = place.parts(self.points.everything)
            B, noise = loaded.summed(sums[key])
            known = np.sum((sums[key] @ errors) ** 2, axis=1)
            known += np.sum(B * place.model.hessian.factor.solve(B), axis=0) if B.any() else 0
            return np.array([known, (abs(sums[key]) @ np.sqrt(noise)) ** 2])

        known, noise = np.sum(list(self._around(parts).values()), axis=0).swapaxes(0, 1)
        share = np.minimum(
            np.maximum(SLACK * variance - known[0], 0) / np.maximum(noise[0], 1e-300), 1
        )
        variances = known + share * noise
        return self.freedom.satterthwaite(variances[0], self.freedom.changes(variances)[0])
