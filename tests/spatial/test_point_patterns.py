"""Point patterns, against closed forms and simulated Cox processes."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pyproj import Geod
from scipy import optimize, stats

import pymc_laplace as pml
from benchmarks.cox import simulated

RING = shapely.Point(5, 5).buffer(5).difference(shapely.box(4, 4, 6, 7))


def within(polygon, count, rng):
    xy = rng.uniform(*np.reshape(polygon.bounds, (2, 2)), (4 * count, 2))
    return xy[shapely.contains_xy(polygon, *xy.T)][:count]


def fitted(formula, nodes, **options):
    return pml.fit(pml.from_formula(formula, nodes, "point_process"), **options)


@settings(max_examples=6)
@given(st.integers(0, 100), st.floats(0.4, 12), st.sampled_from([1e-4, 1, 1e5]))
def test_the_nodes_hold_the_window_and_every_point(seed, spacing, unit):
    window = shapely.affinity.scale(RING, unit, unit, origin=(0, 0))
    xy = np.vstack([within(window, 50, np.random.default_rng(seed)), window.exterior.coords[:3]])
    nodes = pml.point_pattern(xy, window, spacing=spacing * unit)
    assert nodes["count"].sum() == 53 and nodes["area"].sum() == pytest.approx(window.area)
    assert shapely.contains_xy(window, nodes["x"], nodes["y"]).all()
    near = shapely.dwithin(np.asarray(nodes.geometry)[:, None], shapely.points(xy), 1e-6 * unit)
    assert (near.sum(axis=1) >= nodes["count"]).all()


def test_an_even_intensity_and_its_counts_have_closed_forms():
    nodes = pml.point_pattern(within(RING, 200, np.random.default_rng(0)), RING)
    fit = fitted("count ~ 1", nodes)
    assert fit.params["Intercept"] == pytest.approx(np.log(200 / RING.area), abs=1e-4)
    assert fit.se["Intercept"] == pytest.approx(200**-0.5, rel=1e-3)
    means = nodes["area"] * 200 / RING.area
    assert fit.loglik == pytest.approx(stats.poisson.logpmf(nodes["count"], means).sum(), abs=1e-5)
    plot = shapely.box(1.03, 3.01, 2.5, 6.2)
    assert fit.predict_total(plug_in=True)["mean"].item() == pytest.approx(200, rel=1e-4)
    total = fit.predict_total(by=plot, plug_in=True)["mean"].item()
    assert total == pytest.approx(200 * plot.area / RING.area, rel=1e-4)
    assert fit.simulate(200, random_seed=0).sum(axis=1).mean() == pytest.approx(200, abs=4)


def test_a_covariate_from_a_grid_has_the_exact_likelihoods_estimate():
    rng = np.random.default_rng(1)
    xy = np.column_stack([stats.truncexpon.rvs(3, size=800, random_state=rng) / 3, rng.random(800)])
    steps = (np.arange(200) + 0.5) / 200
    layers = xr.Dataset({"east": (("y", "x"), np.tile(steps, (200, 1)))}, {"x": steps, "y": steps})
    layers["kind"] = (layers["y"] + 0 * layers["x"] > 0.5).astype(int)
    nodes = pml.point_pattern(xy, (0, 0, 1, 1), covariates=layers)
    assert_allclose(nodes["east"], nodes["x"], atol=1e-3)
    assert (nodes["kind"] == (nodes["y"] > 0.5)).all()
    slope = optimize.brentq(lambda b: xy[:, 0].mean() - 1 / -np.expm1(-b) + 1 / b, -9, -0.1)
    fit = fitted("count ~ east", nodes)
    assert fit.params["east"] == pytest.approx(slope, abs=0.1 * fit.se["east"])
    intensity = fit.predict(layers, scale="response", plug_in=True)["mean"]
    assert float(intensity.mean()) == pytest.approx(800, rel=0.002)


def test_degrees_give_square_kilometres_and_years_their_own_counts():
    window = shapely.box(10, 59, 12, 60)
    lon, lat = within(window, 90, np.random.default_rng(0)).T
    points = gpd.GeoDataFrame(
        {"year": [2001, 2001, 2005] * 30}, geometry=gpd.points_from_xy(lon, lat), crs=4326
    )
    nodes = pml.point_pattern(points, window, spacing=11, by="year")
    assert nodes.groupby("year")["count"].sum().to_dict() == {2001: 60, 2005: 30}
    true = Geod(ellps="WGS84").geometry_area_perimeter(window.segmentize(0.01))[0] / 1e6
    assert nodes["area"].max() == pytest.approx(11**2, rel=0.02)
    assert nodes["area"].sum() / 2 == pytest.approx(true, rel=1e-5) and "lon" in nodes


def test_tight_clusters_get_smaller_squares():
    rng = np.random.default_rng(0)
    clustered = rng.normal(rng.uniform(0.1, 0.9, (40, 1, 2)), 0.008, (40, 15, 2)).reshape(-1, 2)
    patterns = rng.random((600, 2)), np.repeat(rng.random((200, 2)), 3, axis=0), clustered
    even, repeated, tight = (len(pml.point_pattern(xy, (0, 0, 1, 1))) for xy in patterns)
    assert even == repeated == 900 < tight


def test_a_cox_process_gives_back_its_parameters():
    xy, truth = simulated(np.random.default_rng(0))
    nodes = pml.point_pattern(xy, (0, 0, 1, 1), spacing=0.05)
    fit = fitted("count ~ x + field(x, y)", nodes)
    for name, (lower, upper) in fit.summary()[["lower", "upper"]].iterrows():
        assert lower < truth[name] < upper
    total = fit.predict_total(draws=400).iloc[0]
    assert total["mean"] == pytest.approx(len(xy), rel=0.03)
    assert total["sd"] == pytest.approx(np.sqrt(len(xy)), rel=0.25)


@pytest.mark.parametrize(
    ("points", "window", "options", "message"),
    [
        ([[5, 5]], RING, {}, r"outside the window: row 0 \(\[5. 5.\]\)"),
        ([[0.5, 0.2]], shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]), {}, "invalid polygons"),
        ([[0, 0]], shapely.LineString([(0, 0), (1, 1)]), {}, "needs polygons"),
        ([[0, 0]], (0, 1, 0, 1), {}, "west, south, east, north"),
        ([[0, np.nan]], (0, 0, 1, 1), {}, "points"),
        ([[0, 0]], (0, 0, 1, 1), {"spacing": 1e-5}, "larger `spacing`"),
        ([[0, 0]], (0, 0, 1, 1), {"by": "year"}, "no column"),
        (pd.DataFrame({"lon": [0], "lat": [0]}), (0, 0, 1, 1), {}, "crs=4326"),
    ],
)
def test_bad_geometry_is_refused(points, window, options, message):
    with pytest.raises(ValueError, match=message):
        pml.point_pattern(points, window, **options)
