"""The coordinate system of a field's sites. New points are brought to it, and degrees become km."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.types import Array
from pymc_laplace.tables import inputs
from pymc_laplace.tables.geography import around, km_to_lonlat, lonlat_to_km
from pymc_laplace.tables.labels import Names

PLANAR = "planar"
FLAT_RADIUS = 2500.0  # km from the centre, at which a flat map stretches distances by 2.6%
# As in `lon`, `decimalLatitude`, `gpslat`, `longitud` and `LATNUM`
_WORDS = [
    re.compile(rf"(gps|decimal|dd)?({word})(itud[ei]?(ne)?|num|dd|deg)?")
    for word in ("long?|lng", "lat")
]
_OTHER_UNITS = {"km", "m", "utm", "scaled", "std"}


@dataclass(frozen=True)
class CoordinateSystem:
    """`axes` are the columns that run east and north. Unless it is `geographic`, they stay.

    Degrees become three Earth-centred columns, or with a `centre` a flat map around that.
    """

    crs: str
    axes: tuple[int, int] = (0, 1)
    geographic: bool = False
    centre: tuple[float, float] | None = None
    middle: float = 0.0  # longitude, around which the user's own run without a break

    def read(self, value: Any) -> Any:
        """Shapes that know their system, as columns in this one. Anything else stays."""
        if (crs := crs_of(value)) is None:
            return value
        points = inputs.numbers(value, "coords").reshape(-1, 2)
        return transformed(points, crs, self.crs)[:, np.argsort(self.axes)]

    def positions(self, coords: Array) -> Array:
        """Between which the kernel takes its distances."""
        if not self.geographic:
            return coords
        lonlat = self._degrees(coords)
        if self.centre is None:
            return lonlat_to_km(*lonlat.T)
        return self._replaced(coords, transformed(lonlat, 4326, self.flat_map))

    def coordinates(self, positions: Array) -> Array:
        """The other way."""
        if not self.geographic:
            return positions
        if self.centre is None:
            lonlat, positions = km_to_lonlat(positions), positions[:, :2]
        else:
            lonlat = transformed(positions[:, self.axes], self.flat_map, 4326)
        east, north = transformed(lonlat, 4326, self.crs).T
        east = around(east, self.middle)
        return self._replaced(positions, np.column_stack([east, north]).round(9))

    def flattened(self, coords: Array) -> CoordinateSystem | None:
        """With a flat map around these sites, or None if they lie too far apart for one."""
        positions = lonlat_to_km(*self._degrees(coords).T)
        middle = (positions.min(axis=0) + positions.max(axis=0)) / 2
        (centre,) = km_to_lonlat(middle[None])
        if np.linalg.norm(positions - lonlat_to_km(*centre), axis=1).max() > FLAT_RADIUS:
            return None
        return replace(self, centre=(float(centre[0]), float(centre[1])))

    @property
    def flat_map(self) -> str:
        assert self.centre is not None
        return "+proj=aeqd +lon_0={!r} +lat_0={!r} +datum=WGS84 +units=km".format(*self.centre)

    def _degrees(self, coords: Array) -> Array:
        lonlat_to_km(*coords[:, self.axes].T)  # which refuses what cannot be degrees
        return transformed(coords[:, self.axes], self.crs, 4326)

    def _replaced(self, coords: Array, pair: Array) -> Array:
        coords = coords.copy()
        coords[:, self.axes] = pair
        return coords


def transformed(points: Array, source: Any, target: Any) -> Array:
    from pyproj import Transformer

    moved = np.column_stack(
        Transformer.from_crs(source, target, always_xy=True).transform(*points.T)
    )
    check_finite(moved, "coords")
    return moved


def crs_of(value: Any) -> Any:
    """Of a GeoSeries, a GeoDataFrame or a column of shapes."""
    shapes = value if hasattr(value, "geom_type") else getattr(value, "array", None)
    return getattr(shapes, "crs", None)


def named_axes(names: Names | None) -> list[int | None]:
    """The column that is named as longitude, and that which is named as latitude."""
    axes: list[int | None] = [None, None]
    for k, name in enumerate(names or ()):
        words = re.findall("[a-z]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", str(name)).lower())
        for axis, pattern in enumerate(_WORDS):
            if (
                k not in axes
                and any(map(pattern.fullmatch, words))
                and _OTHER_UNITS.isdisjoint(words)
            ):
                axes[axis] = k if axes[axis] is None else axes[axis]
    return axes


def coordinate_system(
    coords: Any, values: Array, names: Names | None, crs: Any
) -> CoordinateSystem | None:
    """Of a field's sites, from the user's `crs` or their shapes' own. Plain numbers have none."""
    known, (east, north) = crs_of(coords), named_axes(names)
    if isinstance(crs, str) and crs == PLANAR:
        return None if known is None else CoordinateSystem(known.srs)
    if crs is None and known is None:
        if names and east is not None and north is not None:
            raise ValueError(
                f"The columns {names[east]!r} and {names[north]!r} are named as longitude and "
                "latitude, and a degree east is shorter than a degree north. For degrees, pass "
                "crs=4326, and ranges are then in km. To take them as they stand, pass "
                "crs='planar'."
            )
        return None
    from pyproj import CRS
    from pyproj.exceptions import CRSError

    try:
        system = CRS.from_user_input(known if crs is None else crs)
    except CRSError:
        raise ValueError(f"`crs` must be 'planar' or a code such as 4326, not {crs!r}.") from None
    if known is not None and not system.equals(known, ignore_axis_order=True):
        raise ValueError(
            f"`crs` is {system.name!r}, but the shapes are in {known.name!r}. Leave `crs` out, or "
            "change them with `.to_crs`."
        )
    if values.shape[1] < 2:
        raise ValueError("`crs` needs two columns of coordinates.")
    unnamed = (k for k in range(values.shape[1]) if k not in (east, north))
    axes = next(unnamed) if east is None else east, next(unnamed) if north is None else north
    longitudes = values[:, axes[0]]
    middle = float(longitudes.min() + longitudes.max()) / 2 if system.is_geographic else 0.0
    return CoordinateSystem(system.srs, axes, system.is_geographic, None, middle)
