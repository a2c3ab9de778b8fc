"""From the predictor's distribution to the table of a prediction, on any scale."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.prediction.mixture import Mixture, pooled
from pymc_laplace.prediction.observations import Observations
from pymc_laplace.prediction.points import Points
from pymc_laplace.tables import inputs

COLUMNS = ("mean", "sd", "lower", "upper")


@dataclass(frozen=True)
class _InverseLink:
    family: Family
    predictor: Mixture

    def moments(self) -> tuple[Array, Array]:
        return pooled(*self.family.expectation(self.predictor.mean, self.predictor.variance))

    def above(self, level: float) -> Array:
        ends = self.family.inverse_link(np.array([-np.inf, np.inf]))
        return self.predictor.above(self.family.link(np.clip(level, *ends)))

    def quantile(self, p: float) -> Array:
        return self.family.inverse_link(self.predictor.quantile(p))


class Summary:
    """It is filled in chunk by chunk."""

    def __init__(self, points: Points, prob: float, threshold: Any) -> None:
        normal_quantile(prob)
        self.points, self.prob, self.scale = points, prob, points.target.scale
        self.threshold = np.zeros(0) if threshold is None else inputs.column(threshold, "threshold")
        if np.isnan(self.threshold).any():
            raise ValueError("`threshold` has missing values.")
        self.table = np.empty((len(COLUMNS) + self.threshold.size, points.rows))

    def _law(self, family: Family, predictor: Mixture) -> Mixture | _InverseLink | Observations:
        if self.scale == "link":
            return predictor
        if self.scale == "response":
            return _InverseLink(family, predictor)
        if family.gaussian:
            return Mixture(predictor.mean, predictor.variance + family.variance(predictor.mean))
        return Observations(family, predictor)

    def add(self, chunk: slice, mean: Array, variance: Array, *params: Array) -> None:
        """The arrays have a row for each component of the mixture."""
        family = self.points.family(chunk, params)
        table = (
            partial(self._table, family)
            if self.scale == "link"
            else partial(family.each, self._table)
        )
        self.table[:, chunk] = table(mean, variance)

    def _table(self, family: Family, mean: Array, variance: Array) -> Array:
        finite, levels = np.isfinite(mean[0]), self.threshold.ravel()
        law = self._law(family, Mixture(np.where(finite, mean, 0.0), variance))
        centre, spread = law.moments()
        ends = [law.quantile((1 + sign * self.prob) / 2) for sign in (-1, 1)]
        table = np.array([centre, np.sqrt(spread), *ends, *map(law.above, levels)])
        if not finite.all():  # a point without exposure is certain, and one without data is NaN
            f = mean[0, ~finite]
            value = f if self.scale == "link" else family.inverse_link(f)
            certain = [value, np.zeros(len(f)), value, value, *(value > x for x in levels)]
            table[:, ~finite] = np.where(np.isnan(f), np.nan, certain)
        return table

    def dataset(self, **attrs: Any) -> xr.Dataset:
        columns = {name: ("point", row) for name, row in zip(COLUMNS, self.table, strict=False)}
        attrs = {"scale": self.scale, "prob": self.prob, **attrs}
        result = xr.Dataset(columns, self.points.coords, attrs)
        exceedance = self.table[len(COLUMNS) :]
        if self.threshold.ndim == 0:
            result["exceedance"] = ("point", exceedance[0], {"threshold": float(self.threshold)})
        elif len(self.threshold):
            result.coords["threshold"] = self.threshold
            result["exceedance"] = (("point", "threshold"), exceedance.T)
        return result
