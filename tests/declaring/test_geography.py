"""`lonlat_to_km`, against geodesics on the WGS 84 ellipsoid."""

import numpy as np
import pandas as pd
import pyproj
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml

EARTH = pyproj.Geod(ellps="WGS84")


def chord(lon, lat, bearing, km):
    lon2, lat2, _ = EARTH.fwd(lon, lat, bearing, 1000 * km)
    return np.linalg.norm(np.diff(pml.lonlat_to_km([lon, lon2], [lat, lat2]), axis=0))


@given(st.floats(-180, 180), st.floats(-90, 90), st.floats(0, 360), st.floats(0.01, 100))
def test_distances_are_kilometres_anywhere(lon, lat, bearing, km):
    assert chord(lon, lat, bearing, km) == pytest.approx(km, rel=2e-5)


@pytest.mark.parametrize(("km", "shortfall"), [(1000, 0.001), (5000, 0.025)])
def test_the_stated_shortfall_of_long_chords(km, shortfall):
    assert 1 - chord(10, 45, 70, km) / km == pytest.approx(shortfall, rel=0.05)


def test_both_conventions_of_longitude_agree():
    found = pml.lonlat_to_km(pd.Series([350, 180], [7, 2]), [5, -20])
    assert_allclose(found, pml.lonlat_to_km([-10, -180], [5, -20]), atol=1e-9)


@pytest.mark.parametrize(
    ("lon", "lat", "message"),
    [
        ([35, 36], [139, 140], "`lat`.*row 0.*longitude first"),
        ([5e5], [6.2e6], "`lon`.*degrees"),
        ([1, np.nan], [1, 2], "`lon` is missing.*row 1"),
        ([1, 2], [1], "2 rows.*has 1"),
    ],
)
def test_refusals(lon, lat, message):
    with pytest.raises(ValueError, match=message):
        pml.lonlat_to_km(lon, lat)
