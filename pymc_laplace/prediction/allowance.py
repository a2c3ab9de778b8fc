"""The allowance for a fit's estimated variances, in its predictions.

A prediction keeps its mean. Its spread is that at the maximum of the restricted likelihood, and its
tails are Student's, with Satterthwaite's degrees of freedom for its own variance.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse, special

from pymc_laplace.core.loadings import Loadings, kriging_weights
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.types import Array
from pymc_laplace.core.working import WorkingModel
from pymc_laplace.estimating.small_sample.freedom import Freedom, is_arbitrary, satterthwaite
from pymc_laplace.prediction.conditional import Conditional, Plan, joined
from pymc_laplace.prediction.estimation_error import EstimationError, finite_or_zero
from pymc_laplace.prediction.points import Key, PlacedPredictor, Values
from pymc_laplace.prediction.state import States
from pymc_laplace.progress import track

STEP = 1e-3  # of a standard error, for the slope of a fixed part
FARTHEST = 25.0  # to which a heavy tail moves a predictor that is a logarithm, or the like


class WorkingModels:
    """At each of the places of `freedom`, in the sparse solver's form.

    Their factors are large, so it holds them only if it is told to `keep` them.
    """

    def __init__(self, freedom: Freedom) -> None:
        self.freedom, self.keep = freedom, False
        self._kept: dict[int, list[WorkingModel[SparseHessian]]] = {}

    def __getitem__(self, place: int) -> list[WorkingModel[SparseHessian]]:
        adjustment, z = self.freedom.adjustment, self.freedom.places[place]
        if place in self._kept:
            return self._kept[place]
        pairs = zip(adjustment.problem.marginals, adjustment.parameters(z), strict=True)
        models = adjustment.models(z, [m.solvers.sparse.prior(p.effects) for m, p in pairs])
        self._kept |= {place: models} if self.keep else {}
        return models


class Widened(Conditional):
    """At the restricted maximum, but with the means of the `fitted` one."""

    def __init__(
        self,
        fitted: Conditional,
        working: WorkingModels,
        states: States,
        errors: Mapping[int, EstimationError],
    ) -> None:
        super().__init__(fitted.plan, states, errors)
        self.fitted, self.variances = fitted, WorkingVariances(fitted.plan, working)

    def _gaps(self, chunk: slice, values: Values, fitted: Values) -> dict[Key, Array]:
        """From each fitted mean to its own, counted from any cutpoints."""
        points, gaps = self.points, {}
        for key in points.keys:
            gaps[key] = finite_or_zero(values[key] - fitted[key])
        for sign, at in ((-1, values), (1, fitted)):
            gaps[points.main] += sign * points.family(chunk, at).origin(at[points.main])
        return gaps

    def around(self, chunk: slice, method: str, fitted: Values) -> tuple[Values, Values]:
        """Its `moments`, given those of the fit.

        ML shrinks the effects too far, so where they count the gap is one more row of errors.
        """
        values, roots = map(dict, self.moments(chunk, method))
        gaps, extra = self._gaps(chunk, values, fitted), {}
        for key, predictor in zip(self.points.keys, self.points.predictors, strict=True):
            values[key] = values[key] - gaps[key]
            extra[key] = gaps[key] * bool(predictor.effects)
        return values, {k: np.vstack([x, extra.get(k, 0 * values[k])]) for k, x in roots.items()}

    @cached_property
    def _centres_and_gaps(self) -> tuple[Values, Values]:
        centres, gaps = [], []
        for chunk in self.plan.chunks():
            values = self.means(chunk)
            gaps.append(self._gaps(chunk, values, self.fitted.means(chunk)))
            centres.append({key: values[key] - gap for key, gap in gaps[-1].items()})
        return joined(centres), joined(gaps)

    def draw(self, rng: np.random.Generator, draws: int, progress: bool = True) -> Values:
        values, noise = super().draw(rng, draws, progress), rng.standard_normal((draws, 1))
        for key, predictor in zip(self.points.keys, self.points.predictors, strict=True):
            values[key][...] += self._centres_and_gaps[1][key] * (
                noise * bool(predictor.effects) - 1
            )
        return values

    @property
    def at_mode(self) -> Values:  # type: ignore[override]
        return self.fitted.at_mode

    def with_tails(self, values: Values, rng: np.random.Generator) -> Values:
        """Each draw is divided by the root of a chi-square, at one quantile for all the points."""
        points, result = self.points, dict(values)
        draws = len(values[points.main])
        quantile = (rng.permutation(draws)[:, None] + 0.5) / draws
        for key in points.keys:
            steps, which = np.unique(np.round(400 / self.variances.df[key]), return_inverse=True)
            df = 400 / np.maximum(steps, 1e-4)
            factor = np.sqrt(df / special.chdtri(df, quantile))[:, which]
            normal = finite_or_zero(values[key] - self._centres_and_gaps[0][key])
            more = (factor - 1) * normal
            if points.form.link_name != "identity" and points.target.scale != "link":
                more = more.clip(-FARTHEST, FARTHEST)
            result[key] = values[key] + more
            result |= {noise: values[noise] * factor for noise in points.noise}
        return result


@dataclass(frozen=True)
class _Variance:
    """Of each predictor: the whole, and the part that is the coefficients'."""

    whole: Values
    of_coefficients: Values


class WorkingVariances:
    """The predictors' variances in the working model, and how they change with its parameters.

    They are t + q + r' inv(M) r, with r the part of the fixed columns that the effects leave.
    """

    def __init__(self, plan: Plan, models: WorkingModels) -> None:
        self.plan, self.points, self.models, self.freedom = (
            plan,
            plan.points,
            models,
            models.freedom,
        )
        self.adjustment = self.freedom.adjustment

    def _columns(self, chunk: slice) -> dict[Key, Array]:
        """The slopes of the fixed parts, with a column for each direction of the adjustment."""
        points, z = self.points, self.adjustment.z

        def located(z: Array) -> Array:
            values = points.fixed(z, chunk)
            origin = points.family(chunk, values).origin(values[points.main])
            return np.array([values[key] - origin * (key == points.main) for key in points.keys])

        here = located(z)
        changes = [located(z + STEP * dz) - here for dz in self.adjustment.directions.T]
        slopes = finite_or_zero(np.stack(changes, axis=-1)) / STEP
        return dict(zip(points.keys, slopes, strict=True))

    def _at(self, place: int, sums: sparse.csr_array | None) -> _Variance:
        """At each point, or the covariances of these sums of the points."""
        points, z, models = self.points, self.freedom.places[place], self.models[place]
        params, priors = self.adjustment.parameters(z), [m.hessian.prior for m in models]
        root = np.linalg.cholesky(np.linalg.inv(self.adjustment.information(models)))
        mixed = [p for p in points.predictors if p.effects]
        states = {
            p.name: kriging_weights(priors[p.position], models[p.position].states.T) for p in mixed
        }
        spread: dict[str, Callable[[Loadings], Array]] = {
            p.name: self.plan.variances(p, models[p.position].hessian, sums) for p in mixed
        }

        def parts(chunk: slice, p: PlacedPredictor, left: Array) -> tuple[Array, Array]:
            of_effects: Array | float = 0.0
            if p.effects:
                designs, effects = p.designs(z, chunk), params[p.position].effects
                loaded = Loadings.at(priors[p.position], len(left), designs, effects)
                left, of_effects = left - loaded.weighted(states[p.name]), spread[p.name](loaded)
            errors = left @ root if sums is None else sums @ left @ root
            own = np.sum(errors**2, axis=1) if sums is None else errors @ errors.T
            return own + of_effects, own

        whole, of_coefficients = [], []
        for chunk in self.plan.chunks() if sums is None else [points.everything]:
            columns, variance, own = self._columns(chunk), {}, {}
            for key, predictor in zip(points.keys, points.predictors, strict=True):
                variance[key], own[key] = parts(chunk, predictor, columns[key])
            for key in points.noise:
                variance[points.main] += points.parameters(z, chunk)[key] ** 2
            whole.append(variance)
            of_coefficients.append(own)
        return _Variance(joined(whole), joined(of_coefficients))

    def _around(self, sums: sparse.csr_array | None) -> list[_Variance]:
        count, show = len(self.freedom.places), self.plan.progressbar
        with self.points.working():
            return [self._at(k, sums) for k in track(range(count), count, "Finding the df", show)]

    @cached_property
    def _pointwise(self) -> list[_Variance]:
        return self._around(None)

    @cached_property
    def df(self) -> Values:
        """Of each predictor, at each point."""
        df = {}
        for key in self.points.keys:
            variances = [at.whole[key] for at in self._pointwise]
            df[key] = satterthwaite(variances[0], self.freedom.changes(variances)[0])
        return df

    @property
    def arbitrary(self) -> Array:
        """The points whose error rests on a variance that the restricted likelihood leaves open."""
        marked = np.zeros(self.points.rows, bool)
        for key in self.points.keys if any(step.flat for step in self.freedom.steps) else ():
            flat = self.freedom.changes([at.of_coefficients[key] for at in self._pointwise])[1]
            marked |= is_arbitrary(self._pointwise[0].whole[key], flat)
        return marked

    def changes(self, sums: sparse.csr_array) -> dict[Key, tuple[Array, Array]]:
        """Of the covariance matrix of these sums of each predictor, as `Freedom.changes`."""
        around = self._around(sums)
        return {k: self.freedom.changes([at.whole[k] for at in around]) for k in self.points.keys}
