"""From longitude and latitude to coordinates in kilometres."""

from typing import Any

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.meshes.sphere import ECCENTRICITY2, RADIUS
from pymc_laplace.core.types import Array
from pymc_laplace.tables.inputs import column


def lonlat_to_km(lon: Any, lat: Any) -> Array:
    """Three coordinates whose distances are kilometres, for a kernel with `input_dim=3`.

    They are Earth-centred positions on the WGS 84 ellipsoid, so no projection or origin is
    chosen: data and prediction points always agree, across the date line and the poles too, and
    every kernel stays positive definite. A distance is the chord, which falls short of the path
    on the surface by 0.1% at 1,000 km and by 2.5% at 5,000 km.

    Parameters
    ----------
    lon, lat
        In degrees.

    Returns
    -------
    numpy.ndarray
        A row for each point, with three columns in kilometres.

    Examples
    --------
    From London to Paris:

    >>> london, paris = pml.lonlat_to_km([-0.13, 2.35], [51.51, 48.86])
    >>> round(np.linalg.norm(london - paris))
    344
    """
    lon, lat = np.atleast_1d(column(lon, "lon")), np.atleast_1d(column(lat, "lat"))
    if len(lon) != len(lat):
        raise ValueError(f"`lon` has {len(lon)} rows, but `lat` has {len(lat)}.")
    remedy = "Give longitude first, then latitude, both in degrees."
    refuse_rows(~(np.abs(lon) <= 360), lon, "`lon` is missing or beyond 360 degrees", remedy)
    refuse_rows(~(np.abs(lat) <= 90), lat, "`lat` is missing or beyond 90 degrees", remedy)
    lon, lat = np.radians(lon), np.radians(lat)
    normal = RADIUS / np.sqrt(1 - ECCENTRICITY2 * np.sin(lat) ** 2)
    around = normal * np.cos(lat)
    height = normal * (1 - ECCENTRICITY2) * np.sin(lat)
    return np.column_stack([around * np.cos(lon), around * np.sin(lon), height])


def km_to_lonlat(positions: Array) -> Array:
    """The inverse of `lonlat_to_km`, as two columns."""
    x, y, z = positions.T
    lat = np.arctan2(z, (1 - ECCENTRICITY2) * np.hypot(x, y))
    return np.degrees(np.column_stack([np.arctan2(y, x), lat]))


def around(lon: Array, middle: Array | float) -> Array:
    """The same longitudes, within 180 degrees of `middle`."""
    return lon - 360 * np.round((lon - middle) / 360)
