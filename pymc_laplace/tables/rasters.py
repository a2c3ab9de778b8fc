"""A grid of xarray's, as a table of the cells that have values, and back."""

from __future__ import annotations

from collections.abc import Hashable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_laplace.core.errors import warn
from pymc_laplace.core.types import Array
from pymc_laplace.tables.geography import around
from pymc_laplace.tables.places import CoordinateSystem, transformed
from pymc_laplace.tables.polygons import Shapes, is_geographic, shapely

AXES = (
    {"x", "lon", "long", "longitude", "easting", "projection_x_coordinate"},
    {"y", "lat", "latitude", "northing", "projection_y_coordinate"},
)
JUMP = 1.6  # times the step beside it, which no axis takes that changes smoothly
SYSTEM = {"crs_wkt", "spatial_ref", "grid_mapping_name"}  # attributes of a variable that holds one


def is_grid(value: Any) -> bool:
    return isinstance(value, xr.Dataset | xr.DataArray)


def as_dataset(grid: xr.Dataset | xr.DataArray) -> xr.Dataset:
    if isinstance(grid, xr.Dataset):
        return grid
    return grid.to_dataset(name="layer" if grid.name is None else grid.name)


def _axis(grid: xr.Dataset, k: int) -> Hashable | None:
    """A dimension is preferred, since a projected grid may have its degrees beside it."""
    for name in sorted(grid.coords, key=lambda name: name not in grid.dims):
        words = (name, *map(grid[name].attrs.get, ("axis", "standard_name")))
        if AXES[k] & {str(word).lower() for word in words}:
            return name
    return None


def _layer(layer: xr.DataArray) -> xr.DataArray:
    """A file that was read without masking has a number for what is missing."""
    marks = [
        layer.attrs[key] for key in ("_FillValue", "nodata", "missing_value") if key in layer.attrs
    ]
    return layer.where(~layer.isin(marks)) if marks else layer


def _reaches(name: Hashable, centres: Array, is_longitude: bool) -> Array:
    """Back and forth from these sorted centres: halfway to a neighbour, but not into a gap."""
    steps = np.diff(centres)
    if is_longitude:
        steps = np.minimum(steps, 360 - steps)
    before, between, after = steps[:-2], steps[1:-1], steps[2:]
    gaps = (between > JUMP * before) & np.isclose(before, after, rtol=0.25, atol=0)
    between[gaps] = before[gaps]
    if (np.maximum(steps[:-1], steps[1:]) > JUMP * np.minimum(steps[:-1], steps[1:])).any():
        warn(
            f"The grid's steps along {name!r} are irregular, so each cell is taken to reach "
            "halfway to its neighbours. If cells were dropped, keep them with missing values."
        )
    reaches = np.array([-np.append(steps[0], steps), np.append(steps, steps[-1])]) / 2
    if is_longitude and np.isclose(centres[-1] - centres[0], 360):  # one meridian at both ends
        reaches[0, 0] = reaches[1, -1] = 0
    return reaches


@dataclass(frozen=True, eq=False)
class Raster:
    """It has the cells at which none of the layers with these `names` is missing."""

    grid: xr.Dataset
    names: tuple[Hashable, ...]

    @classmethod
    def of(cls, grid: xr.Dataset | xr.DataArray, wanted: Iterable[Hashable]) -> Raster:
        grid = as_dataset(grid)
        raster = cls(grid, tuple(name for name in dict.fromkeys(wanted) if name in grid.variables))
        if not raster.dims or not raster.kept.any():
            raise ValueError(f"The grid has no cell with values in all of {list(raster.names)}.")
        return raster

    @cached_property
    def axes(self) -> tuple[Hashable, ...]:
        """Its coordinates that run east and north, if it has both."""
        axes = _axis(self.grid, 0), _axis(self.grid, 1)
        return () if None in axes else axes

    @cached_property
    def dims(self) -> tuple[Hashable, ...]:
        """Of the layers and the axes, which come last as in a raster file."""
        spatial = [dim for name in self.axes[::-1] for dim in self.grid[name].dims]
        every = [dim for name in self.names for dim in self.grid[name].dims]
        return tuple(dict.fromkeys([*(dim for dim in every if dim not in spatial), *spatial]))

    def _spread(self, layer: xr.DataArray) -> Array:
        if extra := [dim for dim in layer.dims if dim not in self.dims]:
            raise ValueError(
                f"{layer.name!r} has the dimension {extra[0]!r}, which the cells lack."
            )
        return _layer(layer).variable.set_dims({d: self.grid.sizes[d] for d in self.dims}).values

    @cached_property
    def kept(self) -> Array:
        kept = np.ones([self.grid.sizes[dim] for dim in self.dims], bool)
        for name in self.names:
            kept &= pd.notna(self._spread(self.grid[name]))
        return kept

    def column(self, layer: xr.DataArray) -> Array:
        """By its coordinates, whatever their order."""
        return self._spread(layer.reindex_like(self.grid))[self.kept]

    @property
    def frame(self) -> pd.DataFrame:
        columns = {name: self.column(self.grid[name]) for name in self.names}
        return pd.DataFrame(columns, pd.RangeIndex(self.kept.sum()))

    @property
    def index(self) -> pd.Index:
        return pd.MultiIndex.from_arrays(
            [self.column(self.grid[d]) for d in self.dims], names=self.dims
        )

    @cached_property
    def _mapping(self) -> Hashable | None:
        variables = self.grid.variables.items()
        return next((name for name, v in variables if SYSTEM & v.attrs.keys()), None)

    @cached_property
    def crs(self) -> Any:
        from pyproj import CRS

        if self._mapping is not None:
            return CRS.from_cf(self.grid[self._mapping].attrs)
        return CRS.from_user_input(self.grid.attrs["crs"]) if "crs" in self.grid.attrs else None

    def _axes(self) -> list[xr.DataArray]:
        if not self.axes:
            raise ValueError(
                "The grid does not say where its cells lie. Name its coordinates x and y, or lon "
                f"and lat. It has {list(self.grid.coords)}."
            )
        return [self.grid[name] for name in self.axes]

    @property
    def centres(self) -> Array:
        return np.column_stack([self.column(axis) for axis in self._axes()]).astype(float)

    def centres_in(self, system: CoordinateSystem | None) -> Array:
        """In the columns and the coordinate system of a field."""
        if system is None:
            return self.centres
        points = transformed(self.centres, self.crs or system.crs, system.crs)
        if system.geographic:
            points[:, 0] = around(points[:, 0], system.middle)
        return points[:, np.argsort(system.axes)]

    @cached_property
    def cells(self) -> Shapes:
        """On a curved grid they are only points."""
        if any(axis.ndim != 1 or axis.size < 2 for axis in self._axes()):
            return Shapes(shapely().points(self.centres), self.crs)
        ends = []
        named = str(self.axes[0]).lower().startswith("lon")
        in_degrees = is_geographic(self.crs) if self.crs else named
        for axis, is_longitude in zip(self._axes(), (in_degrees, False), strict=True):
            order = np.argsort(values := axis.values.astype(float))
            reaches = _reaches(axis.name, values[order], is_longitude)[:, np.argsort(order)]
            ends += [self.column(axis.copy(data=values + reach)) for reach in reaches]
        west, east, south, north = ends
        return Shapes(shapely().box(west, south, east, north), self.crs)

    def filled(self, values: xr.DataArray) -> xr.DataArray:
        """From values along the dimension "point", with NaN in the other cells."""
        values = values.transpose(..., "point")
        *others, _ = values.dims
        dtype = float if values.dtype.kind in "biuf" else object
        whole: Array = np.full((*values.shape[:-1], *self.kept.shape), np.nan, dtype)
        whole[..., self.kept] = values.values
        coords = {name: v for name, v in values.coords.items() if "point" not in v.dims}
        coords |= {name: v for name, v in self.grid.coords.items() if set(v.dims) <= set(self.dims)}
        variables = {name: v.variable for name, v in coords.items()}
        result = xr.DataArray(whole, variables, [*others, *self.dims], values.name, values.attrs)
        if self._mapping is not None:
            result.coords[self._mapping] = self.grid[self._mapping].variable
            result.encoding["grid_mapping"] = self._mapping
        return result

    def dataset(self, table: xr.Dataset) -> xr.Dataset:
        system = {key: value for key, value in self.grid.attrs.items() if key == "crs"}
        layers = {name: self.filled(values) for name, values in table.items()}
        return xr.Dataset(layers, attrs=table.attrs | system)
