"""Which points count in each total, and for how much: `by` and `weights`."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.errors import check_finite, warn
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.points import Points
from pymc_laplace.prediction.rows.arguments import as_frame
from pymc_laplace.prediction.rows.grids import AREA, cell_areas, cells_of, crs_of_model
from pymc_laplace.tables import frames, inputs
from pymc_laplace.tables.labels import label_values, shown
from pymc_laplace.tables.places import CoordinateSystem, coordinate_system, crs_of
from pymc_laplace.tables.polygons import Shapes, are_polygons, is_geographic, shapely
from pymc_laplace.tables.rasters import is_grid

COVERED = 0.95  # the share of a polygon that the cells should fill


@dataclass(frozen=True, eq=False)
class Adding:
    """The `matrix` gives the totals from the points. Each has a label, and perhaps a polygon."""

    labels: pd.Index
    matrix: sparse.csr_array
    polygons: Shapes | None = None

    def shaped(self, table: pd.DataFrame) -> pd.DataFrame:
        return table if self.polygons is None else self.polygons.beside(table)


def _frames(points: Points) -> list[Any]:
    target, record = points.target, points.glmm.record
    at = points.table.raster.frame if points.table.raster else as_frame(record, target)
    if at is None and record.coding:
        at = record.coding.frame
    entries = at.values() if isinstance(at, Mapping) else [at]
    return [frame for frame in map(frames.as_frame, entries) if frame is not None]


def _named_columns(points: Points) -> dict[Any, Any]:
    """Those that `by` and `weights` may name. A frame's own come last, and so win."""
    target, graph = points.target, points.graph
    columns = {name: values for name, (values, _) in points.table.coords.items()}
    columns |= {title: values for values, title in points.table.coords.values() if title}
    if target.at is None:
        columns |= {v.name: graph.data[v] for v in graph.model.data_vars if v in graph.data}
    for frame in _frames(points):
        columns |= {name: frame[name] for name in frame.columns}
    return columns | dict(target.data or {})


def column(points: Points, argument: str, given: Any) -> Any:
    """The values, or those of the column that is named. All but `weights` may name several."""
    if (raster := points.table.raster) and is_grid(given):
        return raster.column(given)
    several = isinstance(given, list) and argument != "weights" and len(given) != points.rows
    if not (isinstance(given, str) or (several and all(isinstance(n, str) for n in given))):
        return given
    columns, names = _named_columns(points), given if several else [given]
    if raster and AREA in names and AREA not in columns:
        columns[AREA] = cell_areas(points.glmm.record, raster)
    if unknown := [name for name in names if name not in columns]:
        if several and len(names) == 1:
            return given  # one label for all
        raise ValueError(
            f"`{argument}` names {unknown[0]!r}, but the points have the columns "
            f"{shown(list(columns), 20)}. Pass a frame with that column, or its values."
        )
    named = {name: frames.as_pandas(columns[name]) for name in names}
    table = pd.DataFrame(
        {n: pd.Series(c if np.ndim(c) else np.ravel(c)).array for n, c in named.items()}
    )
    return table if len(names) > 1 else table[names[0]]


def _in_field(points: Points) -> tuple[pd.DataFrame, CoordinateSystem | None] | None:
    """The points in the model's first field, under the names of its columns."""
    for name, effect in points.glmm.record.effects.items():
        if set(keys := [f"{name}_x0", f"{name}_x1"]) <= points.table.coords.keys():
            pairs = zip((points.table.coords[key] for key in keys), "xy", strict=True)
            columns = {title or axis: np.broadcast_to(x, points.rows) for (x, title), axis in pairs}
            return pd.DataFrame(columns), effect.labels.system
    return None


def _places(points: Points) -> Shapes:
    if points.table.raster:
        return cells_of(points.glmm.record, points.table.raster)
    for frame in (frame for frame in _frames(points) if isinstance(frame, pd.DataFrame)):
        columns = [frame.geometry] if hasattr(frame, "geom_type") else [c for _, c in frame.items()]
        for shapes in (c for c in columns if str(c.dtype) == "geometry"):
            return Shapes(np.asarray(shapes), crs_of(shapes))
    if (placed := _in_field(points)) is None:
        raise ValueError(
            "Nothing says where the points lie. Pass a grid or a GeoDataFrame as `at`, or predict "
            "a field in two coordinates."
        )
    coords, system = placed
    xy = coords.to_numpy()[:, system.axes if system else slice(None)]
    return Shapes(shapely().points(xy), system.crs if system else crs_of_model(points.glmm.record))


def coordinates(points: Points) -> tuple[pd.DataFrame, CoordinateSystem | None]:
    """Those of a field, or else of the centres of the points' shapes."""
    if placed := _in_field(points):
        return placed
    places = _places(points)
    names = ["lon", "lat"] if is_geographic(places.crs) else ["x", "y"]
    system = coordinate_system(None, centres := places.centres, None, places.crs)
    return pd.DataFrame(centres, columns=names), system


def _filled(shares: sparse.csr_array, places: Shapes) -> Array:
    """The area of the cells in each total. One that is there for several years counts once."""
    cell = np.unique(shapely().bounds(places.values), axis=0, return_inverse=True)[1].ravel()
    total, place = (entries := shares.tocoo()).coords
    first = np.unique(total * len(cell) + cell[place], return_index=True)[1]
    areas = entries.data * shapely().area(places.values)[place]
    return np.bincount(total[first], areas[first], shares.shape[0])


def _within(points: Points, given: Any, plain: Adding | None, weights: Array) -> Adding:
    """Each polygon, or with `plain` totals each pair of the two."""
    polygons, places = Shapes.polygons(given, "by"), _places(points)
    index = given.index if isinstance(given, pd.Series | pd.DataFrame) else None
    labels = pd.RangeIndex(len(polygons.values)) if index is None else index
    shares, rows = polygons.shares_of(places), np.arange(len(labels))
    if plain is not None:
        shares = sparse.vstack([shares * own for own in plain.matrix.toarray()], format="csr")
        order = np.arange(shares.shape[0]).reshape(-1, len(rows)).T.ravel()
        label, rows = np.divmod(order, len(rows))
        sides = labels[rows].to_frame(index=False), plain.labels[label].to_frame(index=False)
        shares, names = shares[order], [*labels.names, *plain.labels.names]
        labels = pd.MultiIndex.from_frame(pd.concat(sides, axis=1), names=names)
    if (empty := shares.sum(axis=1) == 0).any():
        raise ValueError(
            f"No point lies in the polygons {shown(labels[empty].tolist(), 6)}. Check their "
            "coordinate system, predict on a grid that covers them, or leave them out."
        )
    sizes = shapely().area(polygons.to_crs(places.crs).values)[rows]
    covered = _filled(shares, places) / sizes
    if (partly := (covered > 0) & (covered < COVERED)).any():
        warn(
            f"The cells fill as little as {covered.min():.0%} of the polygons "
            f"{shown(labels[partly].tolist(), 6)}. Their totals hold only that part."
        )
    matrix = sparse.csr_array(shares * weights)
    return Adding(labels, matrix, Shapes(polygons.values[rows], polygons.crs))


def _by_labels(points: Points, given: Any, weights: Array) -> Adding:
    by, rows = column(points, "by", given), points.rows
    if not (by is None or pd.api.types.is_list_like(by)):
        raise TypeError(f"`by` needs a column's name, or a label for each point, not {by!r}.")
    values = label_values(["total"] if by is None else by, "by")
    _check_length("by", values, rows)
    codes, labels = values.factorize(sort=True)
    matrix = sparse.csr_array((weights, (np.broadcast_to(codes, rows), np.arange(rows))))
    return Adding(labels.set_names(values.names), matrix)


def _check_length(name: str, values: Any, rows: int) -> None:
    if len(values) not in (1, rows):
        raise ValueError(f"`{name}` has {len(values):,} rows, but there are {rows:,} points.")


def adding_of(points: Points) -> Adding:
    """By default a point counts for one, and in a point process for its area."""
    target, by, ones = points.target, points.target.by, np.ones(points.rows)
    default = AREA if AREA in points.glmm.record.form.data_names else 1
    given = column(points, "weights", default if target.weights is None else target.weights)
    weights = np.atleast_1d(inputs.column(given, "weights"))
    check_finite(weights, "weights")
    _check_length("weights", weights, points.rows)
    if isinstance(by, list) and len(by) > 1 and are_polygons(by[0]) and isinstance(by[1], str):
        plain = _by_labels(points, by[1] if len(by) == 2 else by[1:], ones)
        adding = _within(points, by[0], plain, weights * ones)
    elif are_polygons(by):
        adding = _within(points, by, None, weights * ones)
    else:
        adding = _by_labels(points, by, weights * ones)
    if not target.normalize:
        return adding
    if not (sums := adding.matrix.sum(axis=1)).all():
        raise ValueError(f"The weights of {adding.labels[np.abs(sums).argmin()]!r} add up to zero.")
    return Adding(adding.labels, sparse.csr_array(adding.matrix / sums[:, None]), adding.polygons)
