"""A barrier's polygons: their place on a field's map, and their cuts in triangles."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.meshes.cut import REMEDY
from pymc_laplace.core.types import Array
from pymc_laplace.tables.places import CoordinateSystem, transformed
from pymc_laplace.tables.polygons import Shapes, check_valid, shapely

# Of the sites' extent. A barrier grows by this, which closes the cracks that rounding leaves
# between its polygons, and gives it a width that rounding cannot cross.
HAIR = 1e-7
SLIVER = 1e-12  # of a triangle's area, below which a piece of it is rounding error
PARTS = 1000  # of a barrier's extent, in which a straight side follows a change of projection
STEP = 0.05  # the same in degrees, on the way to a flat map
BATCH = 32  # shapes that are cut by one part of the barrier


def placed_barrier(barrier: Shapes, system: CoordinateSystem | None, sites: Array) -> Land:
    """On the map of these sites, which are positions in the `system`. None may lie on it."""
    polygons = barrier.values
    if system is not None:
        polygons = _on_map(polygons, barrier.crs or system.crs, system)
    hair = HAIR * float(np.linalg.norm(np.ptp(sites, axis=0)))
    land = shapely().union_all(polygons)
    refuse_rows(
        shapely().contains_xy(land, *sites.T),
        sites if system is None else system.coordinates(sites),
        "`coords` has sites on the barrier",
        f"{REMEDY} The barrier is the land, and not the water.",
    )
    return Land(shapely().buffer(land, hair, join_style="mitre").wkb, hair)


def _on_map(polygons: Array, crs: Any, system: CoordinateSystem) -> Array:
    from pyproj import CRS

    source, target = CRS.from_user_input(crs), system.flat_map if system.centre else system.crs
    if system.centre and source.is_geographic:
        polygons = shapely().segmentize(_without_antipode(polygons, *system.centre), STEP)
        # The two sides of the date line meet again, and a side along a pole becomes a point.
        polygons = _areas(shapely().make_valid(_moved(polygons, source, target)))
    elif not source.equals(target, ignore_axis_order=True):
        extent = np.ptp(shapely().total_bounds(polygons).reshape(2, 2), axis=0).max()
        polygons = _moved(shapely().segmentize(polygons, extent / PARTS), source, target)
        problem = "`barrier` has polygons that are invalid in the sites' coordinate system"
        check_valid(polygons, problem, "Clip it to the region around the sites.")
    return shapely().transform(polygons, lambda points: points[:, np.argsort(system.axes)])


def _moved(polygons: Array, source: Any, target: Any) -> Array:
    try:
        return shapely().transform(polygons, lambda points: transformed(points, source, target))
    except ValueError:
        raise ValueError(
            "`barrier` reaches beyond the sites' coordinate system. Check its `crs`, and clip it "
            "to the region around the sites."
        ) from None


def _without_antipode(polygons: Array, lon: float, lat: float) -> Array:
    """A flat map would turn a polygon around that point inside out."""
    if np.abs(shapely().total_bounds(polygons)[[1, 3]]).max() > 90 + 1e-9:
        raise ValueError(
            "`barrier` must be in degrees, as the sites are, or be a GeoSeries with a `crs`."
        )
    middles, half = lon + np.array([-540, -180, 180, 540]), 10 if abs(lat) < 75 else 360
    hole = shapely().union_all(shapely().box(middles - half, -lat - 10, middles + half, -lat + 10))
    return _areas(shapely().difference(polygons, hole))


def _areas(geometries: Array) -> Array:
    """Their polygons, without the lines and points that an operation has left."""
    parts = shapely().get_parts(shapely().get_parts(geometries))
    return parts[shapely().area(parts) > 0]


def outlines(polygons: Any) -> list[Array]:
    """Their rings, with each hole turning the other way."""
    rings = shapely().get_rings(shapely().get_parts(shapely().normalize(polygons)))
    return [shapely().get_coordinates(ring) for ring in rings]


@dataclass(frozen=True)
class Land:
    """Held as bytes, by which two models compare equal. It has grown by a `hair`."""

    wkb: bytes = field(repr=False)
    hair: float

    @property
    def rings(self) -> list[Array]:
        return outlines(shapely().from_wkb(self.wkb))

    def shore(self, corners: Array) -> Pieces:
        return Pieces(self, corners)


class Pieces:
    """What the land leaves of the triangles that it touches, as in `core.meshes.cut.Shore`."""

    def __init__(self, land: Land, corners: Array) -> None:
        self.land = land
        triangles = shapely().polygons(corners)
        self.touches, left = self._cut(triangles)
        pieces, triangle = shapely().get_parts(left, return_index=True)
        area = shapely().area(pieces)
        kept = area > SLIVER * shapely().area(triangles)[triangle]
        self.triangle, self.area = triangle[kept], area[kept]
        self._tree = shapely().STRtree(pieces[kept])

    def _cut(self, geometries: Array) -> tuple[Array, Array]:
        """Which of them it touches, and what it leaves of those."""
        land = shapely().from_wkb(self.land.wkb)
        shapely().prepare(land)
        touches, left = shapely().intersects(land, geometries), np.full(len(geometries), None)
        cut = np.flatnonzero(touches)[~shapely().covers(land, geometries[touches])]
        for batch, near in _batches(cut, shapely().bounds(geometries), land):
            left[batch] = shapely().difference(geometries[batch], near)
        return touches, left

    def openings(self, edges: Array) -> tuple[Array, Array]:
        lines = shapely().linestrings(edges)
        touches, left = self._cut(lines)
        parts, edge = shapely().get_parts(np.where(touches, left, lines), return_index=True)
        wide = shapely().length(parts) > self.land.hair
        return edge[wide], shapely().get_coordinates(shapely().centroid(parts[wide]))

    def pieces_at(self, points: Array) -> tuple[Array, Array]:
        point, piece = self._tree.query(shapely().points(points), "dwithin", self.land.hair / 10)
        return point, piece

    def nearest(self, points: Array) -> Array:
        """A point on the coast itself lies within a few hairs of the water."""
        pieces, within = np.full(len(points), -1), 10 * self.land.hair
        point, piece = self._tree.query_nearest(shapely().points(points), within, all_matches=False)
        pieces[point] = piece
        return pieces


def _batches(rows: Array, bounds: Array, land: Any) -> Iterator[tuple[Array, Any]]:
    """Neighbouring shapes with the land around them, since a cut visits every point of a coast."""
    if not len(rows):
        return
    low, high = bounds[rows, :2].min(axis=0), bounds[rows, 2:].max(axis=0)
    room = (high - low).max() / 100
    near = shapely().intersection(land, shapely().box(*low - room, *high + room))
    near = shapely().multipolygons(_areas(near))
    if len(rows) <= BATCH or shapely().get_num_coordinates(near) <= BATCH:
        yield rows, near
        return
    for half in np.array_split(rows[np.argsort(bounds[rows, (high - low).argmax()])], 2):
        yield from _batches(half, bounds, near)
