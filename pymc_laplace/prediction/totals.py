"""Weighted totals of the mean response over the points, such as an index of abundance."""

from collections.abc import Sequence
from functools import cache, reduce
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.errors import check_count, check_finite
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.prediction.from_fit import FittedPart, parts_at_estimate, summarise
from pymc_laplace.prediction.moments import Conditional
from pymc_laplace.prediction.points import Target
from pymc_laplace.prediction.summary import Summary
from pymc_laplace.prediction.undetermined import Undetermined
from pymc_laplace.progress import track
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import label_values
from pymc_laplace.tables.wide import WideFrame

METHODS = ("corrected", "epsilon")
HELD = 25_000_000  # points times draws in one batch: 200 MB
STEP = 1e-3  # of the way from the mode to a draw or to a standard deviation, for derivatives


def totals_at_estimate(
    solution: Solution,
    term: int,
    target: Target,
    method: str,
    prob: float,
    draws: int,
    plug_in: bool,
    random_seed: Seed,
    progressbar: bool,
) -> pd.DataFrame:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {list(METHODS)}.")
    check_count("draws", draws, 2)
    z, linear = normal_quantile(prob), method == "epsilon"
    parts = parts_at_estimate(solution, term, target, linear, plug_in)
    points, rng = parts[0].points, np.random.default_rng(random_seed)
    if points.categories:
        raise ValueError("Ordered categories have no mean to add up. Use predict_draws.")
    labels, adding = _adding(target, points.rows)
    with points.marginal.working():
        modes = [_AtMode(own, solution) for own in parts]
        at_mode = reduce(np.multiply, (own.response for own in modes))
        check_finite(at_mode, "the prediction")
        batches = np.array_split(np.arange(draws), -(-draws * points.rows // HELD))
        sizes = [len(own) for own in batches if len(own)]
        found = [
            adding @ _responses(modes, rng, size, linear).T
            for size in track(sizes, len(sizes), "Adding up", progressbar)
        ]
        totals, centre = np.hstack(found), adding @ at_mode
        sd = totals.std(axis=1, ddof=1)
        if linear:
            others = [prod(other.response for other in modes if other is not own) for own in modes]
            mean = centre + adding @ sum(
                own.bias() * r for own, r in zip(modes, others, strict=True)
            )
            ends, log_sd = mean + np.outer([-z, z], sd), np.full(len(sd), np.nan)
            if adding.min() >= 0 and all(own.positive for own in modes):
                log_sd = sd / np.where(centre > 0, centre, 1)
                sd, ends = mean * log_sd, mean * np.exp(np.outer([-z, z], log_sd))
        else:
            each = Summary(points, prob, None)
            summarise(parts, each.add, "corrected", progressbar)
            mean, log_sd = adding @ each.table[0, :, 0], np.log(totals).std(axis=1, ddof=1)
            ends = np.quantile(totals, [(1 - prob) / 2, (1 + prob) / 2], axis=1)
    undetermined = Undetermined(solution, [part.points for part in parts], plug_in).totals(adding)
    sd[undetermined] = log_sd[undetermined] = np.inf
    positive = adding.min() >= 0 and all(part.positive for part in modes)
    ends[:, undetermined] = [[0.0 if positive else -np.inf], [np.inf]]
    columns = {"mean": mean, "sd": sd, "lower": ends[0], "upper": ends[1], "log_sd": log_sd}
    return WideFrame(columns | {"at_mode": centre}, labels)


def _adding(target: Target, rows: int) -> tuple[pd.Index, sparse.csr_array]:
    """The label of each total, and the matrix that gives them from the points."""
    if not (target.by is None or pd.api.types.is_list_like(target.by)):
        raise TypeError(f"`by` needs a label for each point, such as grid[{target.by!r}].")
    values = label_values(["total"] if target.by is None else target.by, "by")
    weights = np.atleast_1d(inputs.column(target.weights, "weights"))
    check_finite(weights, "weights")
    for name, own in (("by", values), ("weights", weights)):
        if len(own) not in (1, rows):
            raise ValueError(f"`{name}` has {len(own):,} rows, but there are {rows:,} points.")
    codes, labels = values.factorize(sort=True)
    where = np.broadcast_to(codes, rows), np.arange(rows)
    return labels.set_names(values.names), sparse.csr_array((weights * np.ones(rows), where))


class _AtMode:
    """One part's mean response around the mode of the effects."""

    def __init__(self, part: FittedPart, solution: Solution) -> None:
        self.part, points = part, part.points
        self.given = Conditional(points, part.z, solution.gaussian(points.position, at_mode=True))
        rows, chunks = slice(0, points.rows), part.given.chunks()
        effects = [self.given.loadings(own).weighted(self.given.weights) for own in chunks]
        self.f = points.eta(part.z, rows) + np.concatenate(effects)
        self.family: Family = points.family(rows, points.family_parameters(part.z, rows))
        self.response = self.family.inverse_link(self.f)
        self.positive = np.min(self.family.inverse_link(np.full(points.rows, -np.inf))) >= 0

    def bias(self) -> Array:
        """The terms of first order in the mean of the response: h' shift + h'' variance / 2."""
        given, h = self.given, self.family.inverse_link
        covariance = given.covariance(given.pattern(False))
        each = [
            given.moments(c, given.loadings(c), covariance, "corrected") for c in given.chunks()
        ]
        shift = np.nan_to_num(np.concatenate([own.mean for own in each]) - self.f)
        step = STEP * np.sqrt(np.concatenate([own.variance for own in each]))
        slope = (h(self.f + STEP * shift) - h(self.f - STEP * shift)) / (2 * STEP)
        return slope + (h(self.f + step) - 2 * self.response + h(self.f - step)) / (2 * STEP**2)

    def near(self, family: Family, f: Array) -> Array:
        """The response a small step from here, towards these draws."""
        pairs = zip(self.family.params, family.params, strict=True)
        family = family.at(None if a is None else a + STEP * (b - a) for a, b in pairs)
        return family.inverse_link(self.f + STEP * np.nan_to_num(f - self.f))


def _responses(modes: Sequence[_AtMode], rng: np.random.Generator, draws: int, linear: bool) -> Any:
    """Draws by points. If `linear`, only their spread counts, which is that of the delta method."""
    error = modes[0].part.error
    noise = cache(lambda: rng.standard_normal((error.size if error else 0, draws)))
    drawn = ((own, *own.part.draw(rng, draws, noise, False)[1:]) for own in modes)
    found = (own.near(family, f) if linear else family.inverse_link(f) for own, family, f in drawn)
    return reduce(np.multiply, found) / (STEP if linear else 1)
