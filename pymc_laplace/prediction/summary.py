"""From the predictor's distribution to the table of a prediction, on any scale."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.special import ndtri

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.joint_normal import JointNormal
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.small_sample.freedom import t_cdf, t_quantile
from pymc_laplace.prediction.categories import Ratings, threshold_ranks
from pymc_laplace.prediction.mixture import Mixture, pooled
from pymc_laplace.prediction.observations import Observations
from pymc_laplace.prediction.points import Points
from pymc_laplace.prediction.predicted import Predicted
from pymc_laplace.prediction.quantities import quantity, span
from pymc_laplace.prediction.responses import Category, MeanResponse, Pair, averaged_odds
from pymc_laplace.tables import inputs

COLUMNS = ("mean", "sd", "lower", "upper")
BLOCK = 400  # points whose values on a lattice are held at once
NODES, MERGED = 100, 25  # of a parameter's predictor; `Observations` would merge more than these


@dataclass(frozen=True)
class _InverseLink:
    family: Family
    predictor: Mixture

    @property
    def _falls(self) -> bool:
        return self.family.link_name == "inverse"

    def moments(self) -> tuple[Array, Array]:
        return pooled(*self.family.expectation(self.predictor.mean, self.predictor.variance))

    def above(self, level: float) -> Array:
        ends = self.family.inverse_link(np.array([-np.inf, np.inf]))
        above = self.predictor.above(self.family.link(np.clip(level, *np.sort(ends))))
        return 1 - above if self._falls else above

    def quantile(self, p: float) -> Array:
        return self.family.inverse_link(self.predictor.quantile(1 - p if self._falls else p))


Law = Mixture | _InverseLink | MeanResponse | Category | Observations | Ratings


class Summary:
    """It is filled in chunk by chunk. Without `intervals`, only its moments are."""

    def __init__(self, points: Points, prob: float, threshold: Any, intervals: bool = True) -> None:
        t_quantile(prob)
        self.intervals = self._ends = intervals
        self.points, self.prob, self.scale = points, prob, points.target.scale
        self.recoded = points.form.recoded if self.scale == "observation" else ()
        threshold = [] if threshold is None else threshold
        if self.recoded:
            self.threshold = np.asarray(threshold)
            self.levels = threshold_ranks(points.form, self.threshold)
        else:
            self.threshold = inputs.column(threshold, "threshold")
            self.levels = self.threshold.ravel()
        if np.isnan(self.levels).any():
            raise ValueError("`threshold` has missing values.")
        shape = len(COLUMNS) + self.threshold.size, points.rows, points.categories or 1
        self.table = np.empty(shape)

    def _law(self, family: Family, pair: Pair) -> Law:
        predictor = pair.predictor
        if self.scale == "response":
            if family.plain_link:
                return _InverseLink(family, predictor)
            return MeanResponse(family.plain, pair)
        if family.gaussian and family.plain_link:
            return Mixture(predictor.mean, predictor.variance + family.variance(predictor.mean))
        if family.log_odds is not None:
            odds, predictor = averaged_odds(pair)
            family = family.at([*family.plain.params, odds])
        law = Observations(family, predictor)
        return Ratings(law, self.recoded) if self.recoded else law

    def add(self, predicted: Predicted) -> None:
        whole = (predicted.family.plain_link and not self.points.others) or self.scale == "link"
        for chunk in [predicted.chunk] if whole else self.points.chunks(BLOCK, predicted.chunk):
            self.table[:, chunk] = self._allowing(predicted.within(chunk))

    def _allowing(self, predicted: Predicted) -> Array:
        if (widened := predicted.widened) is None:
            return self._normal(predicted, self.intervals)
        table, stretched = (
            self._normal(widened, False),
            self._normal(widened.stretched(self.prob), True),
        )
        table[0], table[2:] = self._normal(predicted, False)[0], stretched[2:]
        if len(widened.df) == 1 and (self.scale != "observation" or self.points.noise):
            # One Student variable decides, so every tail is known, and not only that of `prob`.
            df = widened.df[self.points.main][:, None]
            ratio = t_quantile(self.prob, df) / t_quantile(self.prob)
            table[4:] = t_cdf(ratio * ndtri(table[4:]), df)
        return table

    def _normal(self, predicted: Predicted, ends: bool) -> Array:
        """Without `ends` it has only the moments, which are the quickest."""
        self._ends, categories = ends, self.points.categories
        tables = self._by_category(predicted) if categories else [self._by_family(predicted)]
        return np.stack(list(tables), axis=-1)

    def _by_family(self, predicted: Predicted) -> Array:
        if self.scale == "link":
            variance = predicted.variance + (predicted.root**2).sum(axis=0)
            return self._table(predicted.mean, lambda f: Mixture(f, variance), lambda f: f)
        root = predicted.folded_root(apart=["logit"])
        odds = predicted.moved.each(
            lambda f, r: 0 * r + (0 if f.log_odds is None else f.log_odds), root
        )
        points = self.points
        # Without a predictor for zeros, a second place stands for their log odds all the same.
        order = [0, -1 if points.odds else 0, *range(1, 1 + len(points.others))]
        effects, counts = points.joint(predicted.values, "variance"), np.ones(len(order))
        counts[1] = bool(points.odds)
        roots = np.array([root, odds, *map(predicted.root_of, points.others)])
        covariance = effects.covariance[order][:, order] * np.outer(counts, counts)[..., None, None]
        mean = effects.mean[order]
        mean[1] = 0
        normal = JointNormal(mean, covariance + np.einsum("irp,jrp->ijp", roots, roots)[:, :, None])
        if not (others := range(2, len(order))):
            return self._given(predicted, normal)
        few = self.scale == "observation" and not points.form.gaussian
        table = self._given(predicted, normal.sampled(others, MERGED if few else NODES))
        if len(predicted.mean) == 1:  # those nodes reach less far than a rule's
            ends, self._ends = self._ends, False
            weights, nodes = zip(*normal.nodes(others), strict=True)
            means, sds = np.swapaxes([self._given(predicted, node)[:2] for node in nodes], 0, 1)
            table[0], self._ends = np.dot(weights, means), ends
            table[1] = np.sqrt(np.dot(weights, sds**2 + (means - table[0]) ** 2))
        return table

    def _given(self, predicted: Predicted, normal: JointNormal) -> Array:
        """Its first predictor, the move of any log odds, and the values of all others."""
        (mean, shift, *others), C = normal.mean, normal.covariance
        family = predicted.family
        if others:
            copies = len(mean) // len(predicted.mean), 1
            values = {key: np.tile(x, copies) for key, x in predicted.values.items()}
            values |= zip(self.points.others, others, strict=True)
            family = self.points.family(predicted.chunk, values)
        return family.each(self._on_scale, mean, C[0, 0], shift, C[1, 1], C[0, 1])

    def _on_scale(
        self, family: Family, mean: Array, variance: Array, shift: Array, *joint: Array
    ) -> Array:
        odds = np.array(np.inf) if family.log_odds is None else family.log_odds + shift
        return self._table(
            mean,
            lambda f: self._law(family, Pair(Mixture(f, variance), odds, *joint)),
            family.inverse_link,
        )

    def _by_category(self, predicted: Predicted) -> Iterator[Array]:
        ranks, moved = (
            next(part for rows, part in family.split() if predicted.mean[:, rows].size)
            for family in (predicted.family, predicted.moved)
        )
        cuts, roots = ranks.params, moved.params
        for j in range(len(cuts) + 1):
            sign, edge = (1, j - 1) if j else (-1, 0)  # the first category mirrors the last
            root, width, width_root = (
                sign * (predicted.root - roots[edge]),
                np.array(np.inf),
                0 * predicted.root,
            )
            if 0 < j < len(cuts):
                width, width_root = cuts[j] - cuts[edge], roots[j] - roots[edge]
            predictor = Mixture(
                sign * (predicted.mean - cuts[edge]).clip(-1e3),
                predicted.variance + (root**2).sum(axis=0),
            )
            joint = (width_root**2).sum(axis=0), (root * width_root).sum(axis=0)
            yield self._columns(Category(Pair(predictor, width, *joint), ranks.link_name, j == 0))

    def _columns(self, law: Law) -> Array:
        centre, spread = law.moments()
        if not self._ends:
            return np.array([centre, np.sqrt(spread), *[np.nan * centre] * (len(self.table) - 2)])
        ends = [law.quantile((1 + sign * self.prob) / 2) for sign in (-1, 1)]
        return np.array([centre, np.sqrt(spread), *ends, *map(law.above, self.levels)])

    def _table(
        self, mean: Array, law: Callable[[Array], Law], limit: Callable[[Array], Array]
    ) -> Array:
        finite = np.isfinite(mean[0])
        table = self._columns(law(np.where(finite, mean, 0.0)))
        if not finite.all():  # a point without exposure is certain, and one without data is NaN
            value = limit(mean)[0, ~finite]
            exceeds = (value > x for x in self.levels)
            certain = [value, np.zeros(len(value)), value, value, *exceeds]
            table[:, ~finite] = np.where(np.isnan(mean[0, ~finite]), np.nan, certain)
        return table

    def dataset(self, **attrs: Any) -> xr.Dataset:
        points, table, dims = self.points, self.table, ["point", "category"]
        if not points.categories:
            table, dims = table[..., 0], dims[:1]
        columns = {name: (dims, row) for name, row in zip(COLUMNS, table, strict=False)}
        for end in ("lower", "upper") if self.recoded else ():
            columns[end] = dims, points.form.labelled(columns[end][1])
        part = {"part": points.target.part} if points.target.part else {}
        attrs = {"scale": self.scale, "prob": self.prob, **part, **quantity(points), **attrs}
        attrs |= span(table[0])
        result, exceedance = xr.Dataset(columns, points.coords, attrs), table[len(COLUMNS) :]
        if self.threshold.ndim == 0:
            result["exceedance"] = (dims, exceedance[0], {"threshold": self.threshold.item()})
        elif len(self.threshold):
            result.coords["threshold"] = self.threshold
            result["exceedance"] = ((*dims, "threshold"), np.moveaxis(exceedance, 0, -1))
        return result
