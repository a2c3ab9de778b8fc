"""Marginal means with their joint uncertainty, from which differences follow.

As in emmeans, the predictors are averaged first, and then put on the scale.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse, special

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.small_sample.freedom import (
    is_arbitrary,
    t_quantile,
)
from pymc_laplace.prediction.allowance import Widened
from pymc_laplace.prediction.averages import at_estimate, averaged, slopes_of
from pymc_laplace.prediction.conditional import Conditional
from pymc_laplace.prediction.mean_grid import MeanGrid
from pymc_laplace.prediction.points import Key, Values
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.sources import FitSource, ParameterSource
from pymc_laplace.prediction.undetermined import Undetermined

DRAWS = 4000  # of the effects that count in a posterior's means


@dataclass(frozen=True)
class Estimates:
    """By categories, by sums. `z` is where the estimate lies from zero, as a normal or t score.

    `ends(reach)` gives the interval that spans so many of those units on each side.
    """

    estimate: Array
    se: Array
    df: Array
    z: Array
    ends: Callable[[Array], Array]


class JointMeans(ABC):
    def __init__(self, grid: MeanGrid) -> None:
        self.grid, self.cells = grid, grid.cells

    def _averaged(self, values: Values) -> dict[Key, Array]:
        """An empty cell spoils only the means that it is in."""
        return {key: (self.grid.averaging @ x.T).T for key, x in values.items()}

    @abstractmethod
    def sums(self, weights: sparse.csr_array, log: bool = False) -> Estimates:
        """Of the means, or of their logarithms."""

    def each(self, prob: float) -> tuple[Estimates, Array]:
        """The means themselves, and their intervals."""
        means = self.sums(sparse.eye_array(self.cells.rows, format="csr"))
        return means, means.ends(t_quantile(prob, means.df))


def joint_means(source: ParameterSource, grid: MeanGrid) -> JointMeans:
    with grid.points.working():
        return _OfFit(source, grid) if isinstance(source, FitSource) else _OfDraws(source, grid)


class _OfDraws(JointMeans):
    def __init__(self, source: ParameterSource, grid: MeanGrid) -> None:
        super().__init__(grid)

        def draw(given: Conditional, count: int, rng: np.random.Generator) -> Array:
            values = given.draw(rng, count, progress=False)
            values = self._averaged(
                {key: np.broadcast_to(x, (count, grid.points.rows)) for key, x in values.items()}
            )
            return averaged(Predicted(self.cells, self.cells.everything, values, {}), values)

        values = source.attrs["draws"]
        draws = values * (
            -(-DRAWS // values) if any(p.effects for p in grid.points.predictors) else 1
        )
        (pieces,) = source.drawing([grid.points], draws, "corrected", 0, draw)
        self.draws = np.concatenate(pieces, axis=1)  # by categories, by draws, by means

    def sums(self, weights: sparse.csr_array, log: bool = False) -> Estimates:
        draws = np.array([weights @ (np.log(x) if log else x).T for x in self.draws])
        count, ordered = draws.shape[-1], np.sort(draws)
        above = (np.sum(draws > 0, axis=-1) + np.sum(draws == 0, axis=-1) / 2 + 0.5) / (count + 1)

        def ends(reach: Array) -> Array:
            places = special.ndtr(np.multiply.outer([-1, 1], reach)) * count - 0.5
            low = np.clip(np.floor(places), 0, count - 2).astype(int)[..., None]
            a, b = (np.take_along_axis(ordered[None], low + k, -1)[..., 0] for k in (0, 1))
            return a + (b - a) * np.clip(places - low[..., 0], 0, 1)

        mean = draws.mean(axis=-1)
        z = np.where(np.isnan(mean), np.nan, special.ndtri(above))
        return Estimates(mean, draws.std(axis=-1, ddof=1), np.full(mean.shape, np.inf), z, ends)


class _OfFit(JointMeans):
    """By the delta method."""

    def __init__(self, source: FitSource, grid: MeanGrid) -> None:
        super().__init__(grid)
        self.source, given = source, source.conditional(grid.points, "corrected")
        predicted = source.at(given, grid.points.everything, "corrected")
        self.fitted = self._of_cells(predicted, {})
        self.spread = self._of_cells(
            predicted.widened or predicted, given.effect_roots(grid.averaging)
        )
        self.estimate = averaged(self.fitted, self.fitted.values)[:, 0]
        self.slopes = slopes_of(self.spread, self.spread.roots)
        self.changes = {}
        if isinstance(given, Widened):
            self.changes = given.variances.changes(grid.averaging)
            along = given.variances.along_dispersions(grid.points.everything)
            self.along_dispersions = grid.averaging @ along

    def _of_cells(self, predicted: Predicted, of_effects: Values) -> Predicted:
        """The effects' variances become rows of the roots."""
        values = self._averaged({k: x for k, x in predicted.values.items() if k.kind != "variance"})
        roots = self._averaged(predicted.roots)
        if of_effects:
            none = 0 * next(iter(of_effects.values()))
            roots = {key: np.vstack([x, of_effects.get(key, none)]) for key, x in roots.items()}
        return Predicted(self.cells, self.cells.everything, values, roots)

    def _is_open(self, weights: sparse.csr_array) -> Array:
        """Which sums of the predictors move along a direction that the data leave open."""
        points, identifiability = self.grid.points, self.source.solution.identifiability
        if not identifiability.has_open_directions:
            return np.zeros(weights.shape[0], bool)

        def located(z: Array) -> Array:
            predictors = points.located(z, points.everything).values()
            return np.array([weights @ (self.grid.averaging @ f) for f in predictors])

        with np.errstate(all="ignore"):
            return np.asarray(identifiability.changes(located).any(axis=0))

    def _freedom(
        self, weights: sparse.csr_array, slopes: Values, variance: Array
    ) -> tuple[Array, Array]:
        """The df of each sum, and whether its variance rests on one that is not identified."""
        if (restricted := self.source.restricted) is None:
            return np.full(len(variance), np.inf), np.zeros(len(variance), bool)
        scaled = {k: weights @ sparse.diags_array(slopes[k]) for k in self.changes if k in slopes}
        changes, flat = (
            np.sum(
                [_quadratic(rows, self.changes[key][kind]) for key, rows in scaled.items()], axis=0
            )
            for kind in (0, 1)
        )
        freedom, main = restricted.freedom, scaled[self.grid.points.main]
        of_rows = freedom.dispersion_rows.df(main @ self.along_dispersions)
        df = np.minimum(freedom.satterthwaite(variance, changes), of_rows)
        return df, is_arbitrary(variance, flat)

    def sums(self, weights: sparse.csr_array, log: bool = False) -> Estimates:
        results, is_open = [], self._is_open(weights)
        for j, means in enumerate(self.estimate):
            slopes = {key: x[j] / (means if log else 1) for key, x in self.slopes.items()}
            root = (
                weights
                @ np.sum([x * self.spread.roots[key] for key, x in slopes.items()], axis=0).T
            )
            variance = np.sum(root**2, axis=1)
            df, lost = self._freedom(weights, slopes, variance)
            estimate = weights @ (np.log(means) if log else means)
            columns = [np.where(is_open | lost, np.inf, np.sqrt(variance)), df]
            results.append([estimate, *np.where(np.isnan(estimate), np.nan, columns)])
        estimate, se, df = np.swapaxes(results, 0, 1)
        z = estimate / np.where((se > 0) & (se < np.inf), se, np.nan)
        return Estimates(
            estimate, se, df, z, lambda reach: estimate + np.multiply.outer([-1, 1], reach * se)
        )

    def each(self, prob: float) -> tuple[Estimates, Array]:
        """Their intervals are symmetric in the predictor, as those of a curve are."""
        means, predicted = super().each(prob)[0], self.spread
        if self.changes:
            df = dict.fromkeys(self.cells.keys, np.nan_to_num(means.df.min(axis=0), nan=np.inf))
            predicted = replace(self.fitted, widened=replace(self.spread, df=df))
        with self.cells.working():
            whole = Undetermined(self.cells).range()[:, None]
            return means, np.where(np.isinf(means.se), whole, at_estimate(predicted, prob)[2:])


def _quadratic(rows: sparse.csr_array, matrices: Array) -> Array:
    forms = [rows.multiply(rows @ np.nan_to_num(matrix)).sum(axis=1) for matrix in matrices]
    return np.reshape(forms, (len(matrices), rows.shape[0]))
