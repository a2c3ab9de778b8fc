"""Polygons: their checks, their areas, and their shares of points and of cells."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.extras import require
from pymc_laplace.tables.geography import around
from pymc_laplace.tables.inputs import shapes
from pymc_laplace.tables.places import crs_of, transformed

PARTS = 200  # of the extent, in which a straight side follows a change of projection
EQUAL_AREA = "+proj=cea +datum=WGS84 +units=km +over"


def shapely() -> Any:
    return require("shapely", "examples")


def _listed(value: Any) -> Array | None:
    lone = isinstance(getattr(value, "geom_type", None), str)
    return shapes([value] if lone else value)


def are_polygons(value: Any) -> bool:
    given = _listed(value)
    return given is not None and any("Polygon" in getattr(v, "geom_type", "") for v in given)


def check_valid(polygons: Array, problem: str, remedy: str) -> None:
    if (invalid := ~shapely().is_valid(polygons)).any():
        refuse_rows(invalid, shapely().is_valid_reason(polygons), problem, remedy)


def is_geographic(crs: Any) -> bool:
    from pyproj import CRS

    return crs is not None and CRS.from_user_input(crs).is_geographic


def _capped(polygon: Any) -> Any:
    """In degrees, a ring around a pole runs through all longitudes, and closes by way of it."""

    def filled(ring: Any) -> Any:
        lon, lat = shapely().get_coordinates(ring).T
        lon = np.unwrap(lon, period=360)
        if abs(lon[-1] - lon[0]) > 180:
            lon, lat = np.append(lon, lon[[-1, 0]]), np.append(lat, [np.copysign(90, lat[0])] * 2)
        turns = (np.column_stack([lon + turn, lat]) for turn in range(-720, 721, 360))
        every = shapely().union_all([shapely().Polygon(xy).buffer(0) for xy in turns])
        return every & shapely().box(-180, -90, 180, 90)

    parts = (list(map(filled, shapely().get_rings(part))) for part in shapely().get_parts(polygon))
    return shapely().union_all([outer - shapely().union_all(holes) for outer, *holes in parts])


@dataclass(frozen=True, eq=False)
class Shapes:
    """An array of Shapely's, in a coordinate system if that is known."""

    values: Array
    crs: Any = None

    @classmethod
    def polygons(cls, given: Any, argument: str) -> Shapes:
        if (values := _listed(given)) is None or not all(shapely().is_valid_input(values)):
            raise TypeError(
                f"`{argument}` must hold at least one polygon: Shapely's, a list of them, a "
                f"GeoSeries or a GeoDataFrame. This {type(given).__name__} has none."
            )
        kinds = np.array([shape.geom_type if shape else "nothing" for shape in values])
        remedy = "Give a line a width with its `.buffer`, and drop what is empty."
        refuse_rows(
            ~np.char.endswith(kinds, "Polygon"), kinds, f"`{argument}` needs polygons", remedy
        )
        check_valid(
            values, f"`{argument}` has invalid polygons", "Mend them with shapely.make_valid."
        )
        return cls(values, crs_of(given))

    def to_crs(self, crs: Any) -> Shapes:
        """They stay as they are if either system is unknown."""
        from pyproj import CRS

        if self.crs is None or crs is None:
            return self
        if CRS.from_user_input(self.crs).equals(crs, ignore_axis_order=True):
            return self
        extent = np.ptp(shapely().total_bounds(self.values).reshape(2, 2), axis=0).max()
        fine = shapely().segmentize(self.values, extent / PARTS) if extent else self.values
        given, shape = shapely().get_coordinates(fine, return_index=True)
        moved = transformed(given, self.crs, crs)
        if is_geographic(crs):  # the date line must not tear a shape
            near = given[:, 0]
            if not is_geographic(self.crs):
                near = transformed(self.centres, self.crs, crs)[shape, 0]
            moved[:, 0] = around(moved[:, 0], near)
        values = shapely().set_coordinates(fine.copy(), moved)
        if is_geographic(crs) and not is_geographic(self.crs):
            torn = np.unique(
                shape[1:][(np.abs(np.diff(moved[:, 0])) > 180) & (np.diff(shape) == 0)]
            )
            values[torn] = [_capped(polygon) for polygon in values[torn]]
        return Shapes(values, crs)

    @property
    def centres(self) -> Array:
        return np.asarray(shapely().get_coordinates(shapely().centroid(self.values)))

    def among(self, xy: Array) -> Array:
        """These coordinates, with any longitudes in the range that the shapes use."""
        if not is_geographic(self.crs):
            return xy
        middle = shapely().total_bounds(self.values)[::2].mean()
        return np.column_stack([around(xy[:, 0], middle), xy[:, 1]])

    @property
    def areas(self) -> Array:
        """In the square of the system's unit, or for degrees in square kilometres."""
        flat = self.to_crs(EQUAL_AREA) if is_geographic(self.crs) else self
        return np.asarray(shapely().area(flat.values))

    def shares_of(self, places: Shapes) -> sparse.csr_array:
        """Of each place in each of these polygons. A point on a common border is divided."""
        polygons, cells = self.to_crs(places.crs).values, places.values
        count, turns = len(polygons), (-360, 360) if is_geographic(places.crs or self.crs) else ()
        turned = (shapely().transform(polygons, partial(np.add, [turn, 0])) for turn in turns)
        shapely().prepare(polygons := np.concatenate([polygons, *turned]))
        polygon, place = shapely().STRtree(cells).query(polygons, "intersects")
        cut = ~shapely().contains_properly(polygons[polygon], cells[place])
        shares, sizes = np.ones(len(place)), shapely().area(cells[place[cut]])
        common = shapely().area(shapely().intersection(polygons[polygon[cut]], cells[place[cut]]))
        borders = np.bincount(place[cut], minlength=len(cells))[place[cut]]
        shares[cut] = np.divide(common, sizes, out=1 / borders, where=sizes > 0)
        matrix = sparse.csr_array((shares, (polygon % count, place)), (count, len(cells)))
        matrix.eliminate_zeros()
        return matrix

    def beside(self, table: pd.DataFrame) -> pd.DataFrame:
        """A GeoDataFrame with a row of the table for each."""
        frame = require("geopandas", "examples").GeoDataFrame
        return frame(pd.DataFrame(table), geometry=self.values, crs=self.crs)
