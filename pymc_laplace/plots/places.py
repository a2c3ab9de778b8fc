"""Where the points of a prediction lie, what its axes are called, and which panel has each."""

import re
from dataclasses import dataclass, replace
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_laplace.core.errors import check_finite, warn
from pymc_laplace.core.types import Array
from pymc_laplace.extras import require
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import is_default, label_values
from pymc_laplace.tables.places import named_axes
from pymc_laplace.tables.rasters import Raster

EMPTIEST = 20  # the most cells of a grid for each point on it
UNITS = {"metre": "m", "kilometre": "km"}


@dataclass(frozen=True)
class Places:
    """`values` is a GeoSeries of shapes, or an array of coordinates."""

    values: Any
    names: list[str]
    west: float | None = None  # the least longitude, if they are degrees

    @classmethod
    def of(cls, prediction: Any, where: Any) -> "Places":
        if where is None and hasattr(prediction, "geom_type"):
            where, names = prediction.geometry, _axis_names(prediction)
        elif where is None:
            where, names = _own_coordinates(prediction)
        else:
            where, names = _matched(where, prediction), _axis_names(where)
        if hasattr(where, "geom_type") and not hasattr(where, "index"):  # the array of a GeoSeries
            where = require("geopandas", "examples").GeoSeries(where)
        if hasattr(where, "geom_type") and (where.geom_type != "Point").any():
            return cls(where.geometry, names)
        values = inputs.matrix(where, "where")
        check_finite(values, "where")
        if values.shape[1] > 2:
            raise ValueError(
                f"The points have {values.shape[1]} coordinates. Pass the two to draw, such as "
                "longitude and latitude, as `where`."
            )
        if values.shape[1] < 2 or named_axes(tuple(names)) != [0, 1] or np.abs(values).max() > 360:
            return cls(values, names)
        places = cls(values, names, _west(values[:, 0]))
        return replace(places, values=places.unbroken(values))

    def unbroken(self, points: Array) -> Array:
        """With longitudes that run on across the date line."""
        if self.west is None:
            return points
        behind = points[:, 0] < self.west - (360 - np.ptp(self.unwrapped)) / 2
        return points + np.outer(behind, [360, 0])

    @property
    def unwrapped(self) -> Array:
        return (self.values[:, 0] - self.west) % 360

    @property
    def aspect(self) -> float:
        """A degree east is shorter than a degree north."""
        if self.west is None:
            return 1.0
        return float(1 / max(np.cos(np.radians(self.corners[:, 1].mean())), 0.2))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, rows: Array) -> "Places":
        return replace(
            self, values=self.values.iloc[rows] if self.are_shapes else self.values[rows]
        )

    @property
    def are_shapes(self) -> bool:
        return not isinstance(self.values, np.ndarray)

    @property
    def dimensions(self) -> int:
        return 2 if self.are_shapes else self.values.shape[1]

    @property
    def corners(self) -> Array:
        if self.are_shapes:
            return self.values.total_bounds.reshape(2, 2)
        return np.array([self.values.min(axis=0), self.values.max(axis=0)])

    def grid(self) -> list[tuple[Array, Array]] | None:
        """For each axis, the centres of the cells and the cell of each point, if there is one."""
        axes, cells = [], 1
        for coordinate in self.values.T:
            low, extent = coordinate.min(), np.ptp(coordinate)
            if extent == 0:
                return None
            gaps = np.diff(np.unique(coordinate))
            gaps = gaps[gaps > 1e-6 * extent]  # rounded coordinates make them unequal
            single = gaps[gaps < 1.5 * np.median(gaps)]
            count = round(extent / single.mean())
            position = (coordinate - low) * count / extent
            cells *= count + 1
            irregular = count < 2 or np.abs(position - position.round()).max() > 0.15
            if irregular or cells > EMPTIEST * len(self):
                return None
            axes.append((low + np.linspace(0, extent, count + 1), position.round().astype(int)))
        return axes


def _west(longitudes: Array) -> float:
    """The first beyond the widest gap, if that is over twice the gap at the date line."""
    ordered = np.unique(longitudes)
    gaps = np.diff(ordered, prepend=ordered[-1] - 360)
    return float(ordered[gaps.argmax() if gaps.max() > 2 * gaps[0] else 0])


def as_points(grid: xr.Dataset, names: list[str]) -> tuple[xr.Dataset, pd.DataFrame, Any]:
    """A prediction on a grid as one at points, with their coordinates and the system of those."""
    raster = Raster.of(grid, names)
    shown = [name for name in grid if set(grid[name].dims) == set(raster.dims)]
    columns = {name: ("point", raster.column(grid[name]), grid[name].attrs) for name in shown}
    coords = {name: value for name, value in grid.coords.items() if not value.ndim}
    for dim in (dim for dim in raster.dims[:-2] if grid.sizes[dim] > 1):
        coords[f"{dim}_by"] = xr.Variable("point", raster.column(grid[dim]), {"long_name": dim})
    where = pd.DataFrame(
        raster.centres, columns=_crs_names(raster.crs) or list(map(str, raster.axes))
    )
    return xr.Dataset(columns, coords, grid.attrs), where, raster.crs


def _own_coordinates(prediction: Any) -> tuple[Array, list[str]]:
    known = getattr(prediction, "coords", prediction)
    names = [name for name in known if re.fullmatch(r"(.+_)?x\d+", str(name))]
    groups = [list(group) for _, group in groupby(names, lambda name: name.rpartition("x")[0])]
    fields = [np.column_stack([prediction[name] for name in group]) for group in groups]
    if not fields or not all(np.array_equal(field, fields[0]) for field in fields):
        raise ValueError(
            "The prediction does not hold the coordinates of exactly one field. Pass the "
            "coordinates or the polygons of its points as `where`."
        )
    titles = [getattr(prediction[name], "attrs", {}).get("long_name") for name in groups[0]]
    titles = getattr(prediction, "attrs", {}).get("coordinates", titles)
    return fields[0], titles if all(titles) else ["x", "y"]


def _crs_names(crs: Any) -> list[str]:
    if crs is None or crs.is_geographic:
        return [] if crs is None else ["longitude", "latitude"]
    unit = crs.axis_info[0].unit_name
    return [f"{name} ({UNITS.get(unit, unit)})" for name in ("easting", "northing")]


def _axis_names(where: Any) -> list[str]:
    if names := _crs_names(getattr(where, "crs", None)):
        return names
    names = list(getattr(where, "columns", [getattr(where, "name", None)]))
    named = not hasattr(where, "geom_type") and all(isinstance(name, str) for name in names)
    return names if named else ["x", "y"]


def _labels(prediction: Any) -> list[pd.Index]:
    """All that may name its points, with an effect's own labels first."""
    if hasattr(prediction, "coords"):
        names = [str(name) for name in prediction.coords if prediction[name].dims == ("point",)]
        order = [n for end in ("_label", "_index", "point") for n in names if n.endswith(end)]
        return [pd.Index(prediction[name].values) for name in order]
    columns = {name: column for name, column in prediction.items() if isinstance(column, pd.Series)}
    labels = [pd.Index(column) for name, column in columns.items() if str(name).endswith("_label")]
    for index in [column.index for column in columns.values()][:1]:
        labels += [index, index.get_level_values(-1)]
    return labels + [pd.Index(column) for column in columns.values() if column.dtype.kind in "OU"]


def _matched(where: Any, prediction: Any) -> Any:
    """The rows of `where` for the prediction's areas or groups, if its index holds their labels."""
    if not isinstance(where, pd.Series | pd.DataFrame) or not where.index.is_unique:
        return where
    index = where.index
    known = [labels for labels in _labels(prediction) if labels.nlevels == index.nlevels]
    known = [labels for labels in known if not is_default(labels) and labels.isin(index).all()]
    known = [labels for labels in known if labels.is_unique or len(labels) != len(index)]
    if known and not is_default(index):
        return where.loc[known[0]]
    doubtful = known or index.inferred_type == "string"
    if doubtful and hasattr(where, "geom_type") and not _is_beside(prediction, index):
        warn(
            "The shapes in `where` were paired with the points by position, since "
            + ("their index may be no id" if known else "the prediction lacks their names")
            + ". To match them by id, pass where.loc[ids], with the id of each point. If the order "
            "is right, pass where.values."
        )
    return where


def _is_beside(prediction: Any, index: pd.Index) -> bool:
    """Whether some labels of the points follow these, row for row."""
    return any(labels.equals(index) and not is_default(labels) for labels in _labels(prediction))


def _copies(prediction: Any) -> dict[Any, Any]:
    """The times and the labels of the copies of an effect, by each name that they go by."""
    if isinstance(prediction, pd.DataFrame):
        index = prediction.index
        return {name: index.get_level_values(name) for name in index.names[:-1] if name}
    coords, copies = getattr(prediction, "coords", {}), {}
    for name in (name for name in coords if str(name).endswith(("_time", "_by"))):
        copies[coords[name].attrs.get("long_name", name)] = copies[name] = coords[name].values
    return copies


def split(prediction: Any, by: Any, places: Places) -> dict[Any, Array]:
    """The rows of each panel, by its label. Without `by` there is one, labelled None."""
    copies, panels = _copies(prediction), {None: np.arange(len(places))}
    if isinstance(by, str):
        if by not in copies and by not in prediction:
            raise ValueError(
                f"The prediction has no {by!r} to split by, only {list(copies)}. Pass a label for "
                f"each point, such as by=grid[{by!r}]."
            )
        by = copies[by] if by in copies else np.asarray(prediction[by])
    if by is not None:
        codes, labels = label_values(_in_order(by, prediction), "by").factorize(sort=True)
        if len(codes) != len(places):
            raise ValueError(f"`by` has {len(codes):,} rows, but there are {len(places):,} points.")
        panels = {label: np.flatnonzero(codes == k) for k, label in enumerate(labels)}
    for name, keys in copies.items() if places.dimensions > 1 else ():
        for rows in panels.values():
            spots = places[rows].values
            spots = spots.bounds if places.are_shapes else pd.DataFrame(spots)
            if len(pd.unique(np.asarray(keys)[rows])) > 1 and spots.duplicated().any():
                raise ValueError(
                    f"The same places occur for several values of {name!r}, and would hide each "
                    f"other. Pass by={name!r} for a map of each, or select one."
                )
    return panels


def _in_order(column: Any, prediction: Any) -> Any:
    """A column of the frame that was predicted, in the order of the points."""
    coords = getattr(prediction, "coords", {})
    if isinstance(column, pd.Series) and "point" in coords and column.index.is_unique:
        points = pd.Index(coords["point"].values)
        return column.loc[points] if points.isin(column.index).all() else column
    return column
