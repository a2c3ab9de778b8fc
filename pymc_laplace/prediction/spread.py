"""The centre of gravity of a density, and the area that it occupies."""

from collections.abc import Callable
from functools import partial

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import check_count, check_finite
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.small_sample.freedom import t_quantile
from pymc_laplace.prediction.adding import Adding, adding_of, coordinates
from pymc_laplace.prediction.conditional import Conditional
from pymc_laplace.prediction.points import Points
from pymc_laplace.prediction.pointwise import on_scale
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target
from pymc_laplace.prediction.total_draws import HELD
from pymc_laplace.tables.geography import around
from pymc_laplace.tables.places import CoordinateSystem
from pymc_laplace.tables.wide import WideFrame

# From draws of the density, its weights and the positions of those points, to draws by quantities
Statistic = Callable[[Array, Array, Array], Array]


def _statistic(
    statistic: Statistic,
    weights: dict[bytes, Array],
    given: Conditional,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    points, pieces = given.points, []
    for batch in np.array_split(np.arange(draws), -(-draws * points.rows // HELD)):
        density = on_scale(given, len(batch), rng)
        check_finite(density, "the prediction")
        if density.min() < 0:
            raise ValueError("This needs a density that cannot be negative, as under the log link.")
        pieces.append(statistic(density, weights[points.selection.tobytes()], points.selection))
    return np.concatenate(pieces)


def _drawn(
    source: ParameterSource, points: Points, statistic: Statistic, draws: int, seed: Seed
) -> tuple[Adding, Array]:
    """By totals, by draws, by quantities."""
    check_count("draws", draws, 2)
    if points.categories:
        raise ValueError("Ordered categories have no density.")
    adding = adding_of(points)
    if adding.matrix.min() < 0:
        raise ValueError("`weights` are the areas of the cells, and cannot be negative.")
    rows = [adding.matrix[[k]] for k in range(len(adding.labels))]
    blocks = [points.take(row.indices) for row in rows]
    weights = {b.selection.tobytes(): row.data for b, row in zip(blocks, rows, strict=True)}
    with points.working():
        function = partial(_statistic, statistic, weights)
        results = source.drawing(blocks, draws, "corrected", seed, function)
    values = np.array(list(map(np.concatenate, results)))
    values[source.undetermined(points).totals(adding.matrix)] = np.nan
    return adding, values


def _table(values: Array, index: pd.Index, prob: float) -> pd.DataFrame:
    """From a row of draws for each label."""
    lower, median, upper = np.quantile(values, [(1 - prob) / 2, 0.5, (1 + prob) / 2], axis=1)
    columns = {"mean": values.mean(axis=1), "sd": values.std(axis=1, ddof=1)}
    return WideFrame(columns | {"lower": lower, "upper": upper, "median": median}, index)


def _centre(positions: Array, density: Array, weights: Array, rows: Array) -> Array:
    amounts = density * weights
    return amounts @ positions[rows] / amounts.sum(axis=1, keepdims=True)


def centre_of_gravity(
    source: ParameterSource, target: Target, prob: float, draws: int, seed: Seed
) -> pd.DataFrame:
    t_quantile(prob)
    coords, system = coordinates(points := source.points(target))
    system, given = system or CoordinateSystem("planar"), coords.to_numpy(float)
    adding, values = _drawn(source, points, partial(_centre, system.positions(given)), draws, seed)
    known = np.isfinite(values).all(axis=-1)
    centres = np.full((*values.shape[:2], 2), np.nan)
    centres[known] = system.coordinates(values[known])
    if system.geographic:  # draws on both sides of the date line are neighbours
        lon = centres[..., system.axes[0]]
        lon[:] = around(lon, np.sort(lon)[:, [draws // 2]])
    labels = adding.labels.repeat(2).to_frame(index=False)
    labels["coordinate"] = np.resize(coords.columns, len(labels))
    index = pd.MultiIndex.from_frame(labels, names=[*adding.labels.names, "coordinate"])
    return _table(centres.swapaxes(1, 2).reshape(-1, draws), index, prob)


def _area(density: Array, weights: Array, rows: Array) -> Array:
    relative = density / density.max(axis=1, keepdims=True)
    return ((relative @ weights) ** 2 / (relative**2 @ weights))[:, None]


def area_occupied(
    source: ParameterSource, target: Target, prob: float, draws: int, seed: Seed
) -> pd.DataFrame:
    t_quantile(prob)
    adding, values = _drawn(source, source.points(target), _area, draws, seed)
    return adding.shaped(_table(values[..., 0], adding.labels, prob))
