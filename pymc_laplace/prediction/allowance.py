"""The allowance for a fit's estimated variances, in its predictions.

A prediction keeps its mean. Its spread is that at the maximum of the restricted likelihood, and its
tails are Student's, with Satterthwaite's degrees of freedom for its own variance.
"""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from scipy import sparse, special

from pymc_laplace.core.types import Array
from pymc_laplace.prediction.conditional import Conditional, joined
from pymc_laplace.prediction.estimation_error import EstimationError, finite_or_zero
from pymc_laplace.prediction.points import Key, Values
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.state import States
from pymc_laplace.prediction.working_variances import WorkingModels, WorkingVariances

FARTHEST = 25.0  # by which a heavy tail moves a predictor that is a logarithm, or the like
LEVELS = 400  # of 1 / df, to which draws round it


class Widened(Conditional):
    """At the restricted maximum, but with the means of the `fitted` one.

    ML shrinks the effects too far, so where they count, the gap of the means adds to the error.
    """

    def __init__(
        self,
        fitted: Conditional,
        working: WorkingModels,
        states: States,
        errors: Mapping[int, EstimationError],
    ) -> None:
        super().__init__(fitted.plan, states, errors)
        self.fitted, self.variances = fitted, WorkingVariances(fitted.plan, working)
        pairs = zip(self.points.keys, self.points.predictors, strict=True)
        self._mixed = [key for key, predictor in pairs if predictor.effects]

    def _gaps(self, chunk: slice, values: Values, fitted: Values) -> dict[Key, Array]:
        """From each fitted predictor to its own, where effects count."""
        own, theirs = (self.points.from_origin(chunk, at) for at in (values, fitted))
        return {key: finite_or_zero(own[key] - theirs[key]) for key in self._mixed}

    def around(self, chunk: slice, method: str, fitted: Values) -> tuple[Values, Values]:
        """Its `moments`, given the values of the fit."""
        values, roots = self.moments(chunk, method)
        gaps = self._gaps(chunk, values, fitted)
        roots = {key: np.vstack([x, gaps.get(key, 0 * x[0])]) for key, x in roots.items()}
        return {**values, **{key: fitted[key] for key in self.points.of_mean}}, roots

    def df(self, predicted: Predicted) -> Values:
        """Of each predictor at the points of a widened prediction."""
        df, noise = {}, sum(predicted.values[key][0] ** 2 for key in self.points.noise)
        for key, changes in self.variances.pointwise_changes.items():
            variance = predicted.variance_of(key.name)[0] + np.sum(
                predicted.roots[key] ** 2, axis=0
            )
            df[key] = self.variances.freedom.satterthwaite(
                variance + noise, changes[:, predicted.chunk]
            )
        slopes, main = self.variances.along_dispersions(predicted.chunk), self.points.main
        return df | {main: np.minimum(df[main], self.variances.freedom.dispersion_rows.df(slopes))}

    @cached_property
    def _df(self) -> Values:
        pieces = []
        for chunk in self.plan.chunks():
            moments = self.around(chunk, "corrected", self.fitted.means(chunk))
            pieces.append(
                self.df(Predicted.of_estimate(self.points, chunk, *moments).from_origin())
            )
        return joined(pieces)

    @cached_property
    def _means(self) -> tuple[Values, Values]:
        """Its own, and the fit's."""
        chunks = self.plan.chunks()
        return joined(list(map(self.means, chunks))), joined(list(map(self.fitted.means, chunks)))

    def draw(self, rng: np.random.Generator, draws: int, progress: bool = True) -> Values:
        values, (own, fitted) = dict(super().draw(rng, draws, progress)), self._means
        for key in self.points.of_mean:
            values[key] = values[key] + finite_or_zero(fitted[key] - own[key])
        noise = rng.standard_normal((draws, 1))
        for key, gap in self._gaps(self.points.everything, own, fitted).items():
            values[key] += gap * noise
        return values

    @property
    def at_mode(self) -> Values:  # type: ignore[override]
        return self.fitted.at_mode

    def df_of_totals(self, adding: sparse.csr_array, drawn: Values) -> Values:
        """Each point gets that of the one total of the mean response in which it counts."""
        points, centres, sums = self.points, self._means[1], {}
        family = points.family(points.everything, centres)
        for key in points.keys:
            step = 1e-4 * (family.link_unit(centres[key]) if key == points.main else 1)
            rise = points.response({**centres, key: centres[key] + step}) - points.response(centres)
            sums[key] = adding @ sparse.diags_array(finite_or_zero(rise / step))
        linear = sum(sums[key] @ finite_or_zero(drawn[key] - centres[key]).T for key in sums)
        df = self.variances.df_of_sums(sums, np.var(linear, axis=1))
        slopes = sums[points.main] @ self.variances.along_dispersions(points.everything)
        df = np.minimum(df, self.variances.freedom.dispersion_rows.df(slopes))
        return dict.fromkeys(points.keys, df[abs(adding).argmax(axis=0)])

    def with_tails(
        self, values: Values, rng: np.random.Generator, df: Values | None = None
    ) -> Values:
        """Each draw is divided by the root of a chi-square, at one quantile for all the points."""
        points, result, draws = self.points, dict(values), len(values[self.points.main])
        quantile = (rng.permutation(draws)[:, None] + 0.5) / draws
        for key, freedom in (df or self._df).items():
            steps, which = np.unique(np.round(LEVELS / freedom), return_inverse=True)
            rounded = LEVELS / np.maximum(steps, 1e-4)
            factor = np.sqrt(rounded / special.chdtri(rounded, quantile))[:, which]
            more = (factor - 1) * finite_or_zero(values[key] - self._means[1][key])
            if points.form.link_name != "identity" and points.target.scale != "link":
                more = more.clip(-FARTHEST, FARTHEST)
            result[key] = values[key] + more
            result |= {noise: values[noise] * factor for noise in points.noise}
        return result
