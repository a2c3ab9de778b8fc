"""Draws of weighted totals of the mean response, in bounded time and memory."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import sparse

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.base import DensePrior
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.allowance import Widened
from pymc_laplace.prediction.conditional import Conditional
from pymc_laplace.prediction.estimation_error import finite_or_zero
from pymc_laplace.prediction.points import Points, Values
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.subsample import Sample, blocks, curve_positions
from pymc_laplace.progress import track

HELD = 8_000_000  # points times draws in one batch: 64 MB for each array
MOST_DRAWN = 40_000_000  # totals times draws: about 4 GB
STEP = 1e-3  # of the way from the mode to a draw or to a standard deviation, for derivatives
NOISE = 0.03  # the share of a total's variance that sampling its points may add
LEAST = 100  # points in the sample of a total


@dataclass(frozen=True)
class _Budget:
    """Points in all the first samples, and the most that an exact field draws together."""

    points: int
    block: int


FIT, POSTERIOR = _Budget(20_000, 2000), _Budget(4000, 400)  # which pays again for each draw


@dataclass(frozen=True)
class TotalDraws:
    """Totals by draws: from `normal` predictors, and with the `tails` of estimated variances."""

    normal: Array
    tails: Array
    at_mode: Array  # on average


class TotalSampler:
    """`means` are those of the points. If `linear`, only the spread of the draws counts."""

    def __init__(
        self,
        source: ParameterSource,
        points: Points,
        adding: sparse.csr_array,
        means: Array,
        linear: bool,
    ) -> None:
        self.source, self.points, self.adding = source, points, adding
        self.means, self.linear = means, linear
        scaled = points.form.link_name != "identity" and means.min() >= 0
        self.sizes = means if scaled else np.ones(len(means))  # which their spreads follow
        self.budget = POSTERIOR if source.is_sampled else FIT
        priors = (p.marginal.layout.priors[e] for p in points.predictors for e in p.effects)
        self.is_dense = any(isinstance(p.base, DensePrior) and p.base.continuous for p in priors)
        self.positions = curve_positions(points)

    def _sample(self, total: int, count: int, rng: np.random.Generator) -> Sample:
        span = slice(*self.adding.indptr[total : total + 2])
        rows, weights = self.adding.indices[span], self.adding.data[span]
        order = (
            np.argsort(self.positions[rows], kind="stable") if len(rows) > count else slice(None)
        )
        rows, weights = rows[order], weights[order]
        return Sample.of(rows, weights, np.abs(weights) * self.sizes[rows], count, rng)

    def draw(self, draws: int, rng: np.random.Generator) -> TotalDraws:
        """A total whose sample adds too much noise gets four times as many points."""
        left = np.arange(self.adding.shape[0])
        if len(left) * draws > MOST_DRAWN:
            raise ValueError(
                f"{len(left):,} totals of {draws:,} draws each need too much memory. Lower "
                "`draws`, take the totals in parts, or use `predict` for single points."
            )
        shape = len(left), draws
        result = TotalDraws(np.empty(shape), np.empty(shape), np.empty(len(left)))
        count = int(np.clip(self.budget.points // len(left), LEAST, self.budget.block))
        most = limits.exact_sites if self.is_dense else self.points.rows
        while len(left):
            samples = [self._sample(total, min(count, most), rng) for total in left]
            normal, tails, at_mode = self._halves(samples, draws, rng)
            variance, noise = (np.var(normal[0] + s * normal[1], axis=1) for s in (1, -1))
            # What the sample misses of the mean is known, and the noise that it adds is taken off.
            sampled = np.array([s.weights.mean(axis=0) @ self.means[s.rows] for s in samples])
            missed = (self.adding @ self.means)[left] - sampled
            excess = 1 - np.sqrt(np.maximum(1 - noise / np.where(variance > 0, variance, 1), 0))
            centre = normal.mean(axis=(0, 2))[:, None]
            for out, halves in ((result.normal, normal), (result.tails, tails)):
                drawn = halves.mean(axis=0)
                out[left] = (
                    drawn - excess[:, None] * finite_or_zero(drawn - centre) + missed[:, None]
                )
            result.at_mode[left] = at_mode.mean(axis=(0, 2)) + missed
            rough = (noise > NOISE * variance) & np.array([not s.is_whole for s in samples])
            left, count = left[rough & (count < most)], 4 * count
        return result

    def _halves(self, samples: list[Sample], draws: int, rng: np.random.Generator) -> Array:
        """The three kinds of `TotalDraws`, by the two picks, by totals, by draws."""
        most = self.budget.block if self.is_dense else HELD // 100
        together = list(blocks(self.points, samples, most))
        addings = {block.points.selection.tobytes(): block.adding for block in together}
        points, function = [b.points for b in together], partial(_sums, addings, self.linear)
        method = "mode" if self.linear else "corrected"
        results = self.source.drawing(points, draws, method, rng, function)
        sums = np.concatenate([np.concatenate(pieces, axis=-1) for pieces in results], axis=1)
        return sums.reshape(3, len(samples), 2, draws).swapaxes(1, 2)


def _sums(
    addings: dict[bytes, sparse.csr_array],
    linear: bool,
    given: Conditional,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    points, pieces = given.points, []
    df: Values = {}
    adding = addings[points.selection.tobytes()]

    def added(values: Values) -> Array:
        if linear:  # the spread of the delta method
            values = {k: x + STEP * finite_or_zero(values[k] - x) for k, x in given.at_mode.items()}
        family, main = points.family(points.everything, values), points.main
        f = family.each(Family.off_pole, values[main], given.at_mode[main])
        return adding @ family.inverse_link(f).T / (STEP if linear else 1)

    at_mode = adding @ points.response(given.at_mode)
    sizes = [len(b) for b in np.array_split(np.arange(draws), -(-draws * points.rows // HELD))]
    for size in track(list(filter(None, sizes)), len(sizes), "Adding up", given.plan.progressbar):
        normal = added(values := given.draw(rng, size, progress=False))
        tails = normal
        if isinstance(given, Widened):
            df = df or given.df_of_totals(adding[::2] + adding[1::2], values)
            tails = added(given.with_tails(values, rng, df))
        pieces.append([normal, tails, np.outer(at_mode, np.ones(size))])
    return np.concatenate(pieces, axis=-1)
