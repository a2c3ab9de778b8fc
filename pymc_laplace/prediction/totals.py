"""Weighted totals of the mean response over the points, such as an index of abundance."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.errors import check_count, check_finite
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.prediction.conditional import Conditional, joined
from pymc_laplace.prediction.estimation_error import finite_or_zero
from pymc_laplace.prediction.points import Key, Values
from pymc_laplace.prediction.pointwise import summarise
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target
from pymc_laplace.progress import track
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import label_values
from pymc_laplace.tables.wide import WideFrame

METHODS = {"corrected": "corrected", "epsilon": "mode"}  # each with that of its Gaussian
HELD = 25_000_000  # points times draws in one batch: 200 MB
STEP = 1e-3  # of the way from the mode to a draw or to a standard deviation, for derivatives


def totals(
    source: ParameterSource, target: Target, method: str, prob: float, draws: int, random_seed: Seed
) -> pd.DataFrame:
    if method not in METHODS:
        raise ValueError(f"Unknown method {method!r}. Choose one of {list(METHODS)}.")
    check_count("draws", draws, 2)
    z, linear = normal_quantile(prob), method == "epsilon"
    if linear and source.is_sampled:
        raise ValueError("method='epsilon' expands around an estimate, so it takes a fit.")
    points, rng = source.points(target), np.random.default_rng(random_seed)
    if points.categories:
        raise ValueError("Ordered categories have no mean to add up. Use predict_draws.")
    labels, adding = _adding(target, points.rows)

    with points.working():
        batches, centre = [], np.zeros(len(labels))
        for given, count in source.shares(points, draws, METHODS[method]):
            check_finite(at_mode := points.response(given.at_mode), "the prediction")
            centre += adding @ at_mode * (count / draws)
            for values in _batches(given, rng, count):
                responses = _linearised(given, values) if linear else points.response(values)
                batches.append(adding @ responses.T)
        drawn = np.hstack(batches)
        sd = drawn.std(axis=1, ddof=1)
        lowest = {**given.at_mode, points.main: np.full(points.rows, -np.inf)}
        positive = adding.min() >= 0 and np.min(points.response(lowest)) >= 0
        if linear:
            mean = centre + adding @ _bias(given)
            ends, log_sd = mean + np.outer([-z, z], sd), np.full(len(sd), np.nan)
            if positive:
                log_sd = sd / np.where(centre > 0, centre, 1)
                sd, ends = mean * log_sd, mean * np.exp(np.outer([-z, z], log_sd))
        else:
            mean = adding @ summarise(source, points, prob, None, method).table[0, :, 0]
            log_sd = np.log(drawn).std(axis=1, ddof=1)
            ends = np.quantile(drawn, [(1 - prob) / 2, (1 + prob) / 2], axis=1)

    undetermined = source.undetermined(points).totals(adding)
    sd[undetermined] = log_sd[undetermined] = np.inf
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
    for name, column in (("by", values), ("weights", weights)):
        if len(column) not in (1, rows):
            raise ValueError(f"`{name}` has {len(column):,} rows, but there are {rows:,} points.")
    codes, labels = values.factorize(sort=True)
    where = np.broadcast_to(codes, rows), np.arange(rows)
    return labels.set_names(values.names), sparse.csr_array((weights * np.ones(rows), where))


def _batches(given: Conditional, rng: np.random.Generator, draws: int) -> Iterator[Values]:
    batches = np.array_split(np.arange(draws), -(-draws * given.points.rows // HELD))
    sizes = [len(batch) for batch in batches if len(batch)]
    for size in track(sizes, len(sizes), "Adding up", given.plan.progressbar):
        yield given.draw(rng, size, progress=False)


def _linearised(given: Conditional, values: Values) -> Array:
    """Responses of which only the spread counts, which is that of the delta method."""
    near = {key: x + STEP * finite_or_zero(values[key] - x) for key, x in given.at_mode.items()}
    return given.points.response(near) / STEP


def _bias(given: Conditional) -> Array:
    """The terms of first order in the mean of the response: h' shift + h'' variance / 2."""
    points, mode = given.points, given.at_mode
    exact = Conditional(given.plan, given.states, {})
    moments = joined([exact.moments(chunk, "corrected")[0] for chunk in given.plan.chunks()])

    def both_ways(key: Key, step: Array) -> list[Array]:
        return [points.response({**mode, key: mode[key] + sign * step}) for sign in (1, -1)]

    bias, here = np.zeros(points.rows), points.response(mode)
    for predictor in points.predictors:
        key, variance = Key("predictor", predictor.name), Key("variance", predictor.name)
        ahead, behind = both_ways(key, STEP * finite_or_zero(moments[key] - mode[key]))
        bias += (ahead - behind) / (2 * STEP)
        ahead, behind = both_ways(key, STEP * np.sqrt(moments[variance]))
        bias += (ahead - 2 * here + behind) / (2 * STEP**2)
    return bias
