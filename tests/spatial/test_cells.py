"""Cells beside gaps, across the date line and in other systems, against the plain case."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose
from pyproj import Transformer

import pymc_laplace as pml
from tests.spatial.test_grids import with_crs


def pattern(bounds, crs, formula, spacing):
    xy = np.random.default_rng(0).uniform(bounds[:2], bounds[2:], (600, 2))
    nodes = pml.point_pattern(gpd.GeoSeries.from_xy(*xy.T, crs=crs), bounds, spacing=spacing)
    return pml.fit(pml.from_formula(formula, nodes, "point_process"))


def total(fit, *at, **options):
    return fit.predict_total(*at, plug_in=True, draws=2, **options)["mean"].item()


def wrapped(lon):
    return (lon + 180) % 360 - 180


@pytest.mark.parametrize(
    ("x", "width"),
    [([0.5, 1.5, 8.5, 9.5], 4), ([0.5, 1.5, 8.25, 9.25], 4), ([1, 2, 3.2, 4.6], 4.8)],
)
def test_cells_do_not_reach_into_a_gap(x, width):
    fit, grid = pattern((0, 0, 10, 10), None, "count ~ 1", 1), xr.Dataset(coords={"x": x})
    assert total(fit, grid.assign_coords(y=np.arange(0.5, 10))) == pytest.approx(60 * width, 1e-4)


@pytest.mark.parametrize("lon", [np.arange(-179.5, 180), np.arange(0.5, 360)])
@pytest.mark.parametrize("middle", [0, 180])
def test_a_global_grid_meets_a_polygon_in_either_convention(lon, middle):
    bounds = middle - 4, 50, middle + 4, 54
    fit = pattern(bounds, 4326, "count ~ 1", 100)
    grid = xr.Dataset(coords={"lon": lon, "lat": np.arange(50.5, 54)})
    window = gpd.GeoSeries([shapely.box(*bounds).segmentize(0.05)], crs=4326)
    projected = window.to_crs(f"+proj=laea +lon_0={middle} +lat_0=52")
    for at, by in (grid, window), (with_crs(grid, 4326), projected):
        assert total(fit, at, by=by) == pytest.approx(600, rel=1e-3)


def test_points_and_layers_cross_the_date_line():
    lon, lat = np.random.default_rng(0).uniform([176, 50], [184, 54], (300, 2)).T
    grid = xr.Dataset(coords={"lon": np.arange(-179.5, 180), "lat": np.arange(50.5, 54)})
    grid["wave"] = np.sin(np.radians(grid["lon"])) + 0 * grid["lat"]
    grid["side"] = (grid["wave"] > 0).astype(int)
    points = gpd.GeoSeries.from_xy(wrapped(lon), lat, crs=4326)
    nodes = pml.point_pattern(points, (176, 50, -176, 54), spacing=100, covariates=grid)
    assert nodes["count"].to_list() == [
        shapely.contains_xy(t, lon, lat).sum() for t in nodes.geometry
    ]
    assert_allclose(nodes["wave"], np.sin(np.radians(nodes["lon"])), atol=0.01)
    assert (nodes["side"] == (nodes["lon"] < 180)).all()


def test_the_centre_of_gravity_turns_with_the_globe():
    rng, tables = np.random.default_rng(1), []
    lon, lat = rng.uniform([-8, 50], [8, 58], (80, 2)).T
    count = rng.poisson(np.exp(1.5 + np.sin(lon / 3 + lat / 1.5)))
    for turn in 0, 180:
        frame = pd.DataFrame({"lon": wrapped(lon + turn), "lat": lat, "n": count})
        fit = pml.fit(pml.from_formula("n ~ field(lon, lat, crs=4326)", frame, "poisson"))
        east = np.sort(wrapped(np.arange(-7.5, 8) + turn))
        grid = xr.Dataset(coords={"lon": east, "lat": np.arange(50.5, 58)})
        tables.append(fit.centre_of_gravity(grid, weights="area").iloc[0])
    assert tables[1]["sd"] == pytest.approx(tables[0]["sd"], rel=0.1)
    assert abs(wrapped(tables[1]["mean"] - 180) - tables[0]["mean"]) < 0.15 * tables[0]["sd"]


def test_the_coordinates_of_nodes_keep_their_system():
    low = np.array([500_000, 4_200_000])
    fit = pattern((*low, *(low + 1000)), 32630, "count ~ x + y", 100)
    steps = np.arange(50, 1000, 100)
    grid = with_crs(xr.Dataset(coords={"x": low[0] + steps, "y": low[1] + steps}), 23030)
    moved = Transformer.from_crs(23030, 32630).transform(*np.meshgrid(grid["x"], grid["y"]))
    expected = fit.predict({"x": moved[0].ravel(), "y": moved[1].ravel()})["mean"]
    assert_allclose(fit.predict(grid)["mean"].values.ravel(), expected)
    assert_allclose(fit.centre_of_gravity()["mean"], low + 500, rtol=0, atol=30)


def test_shapes_may_hold_their_ids_in_the_index():
    boxes = [shapely.box(k, 0, k + 1, 1) for k in range(4)]
    areas = gpd.GeoDataFrame(geometry=boxes, index=pd.Index(list("abcd"), name="area"))
    frame = {"area": list("abcd") * 2, "n": [1, 9, 20, 4, 2, 12, 25, 3]}
    fit = pml.fit(pml.from_formula("n ~ (1 | area)", frame, "poisson"))
    assert_allclose(fit.predict_shapes(areas)["mean"], fit.predict()["mean"][:4])


def test_a_range_is_not_shared_between_units():
    frame = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["x", "y", "z"])
    formula = "z ~ field(x, y, range='r') + field(east, north, range='r', name='other')"
    with pytest.raises(ValueError, match="units seem to differ"):
        pml.from_formula(formula, frame.assign(east=1000 * frame["x"], north=1000 * frame["y"]))


@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
def test_a_mesh_that_does_not_change_in_time_has_the_interval_of_the_exact_field():
    rng = np.random.default_rng(3)
    frame = pd.DataFrame(rng.uniform(0, 100, (200, 2)), columns=["x", "y"])
    frame["n"] = rng.poisson(np.exp(2 + np.sin(frame["x"] / 15) * np.sin(frame["y"] / 12)))
    frame["t"] = np.arange(200) % 2
    exact, mesh = (
        pml.fit(pml.from_formula(f"n ~ field(x, y, time=t{approx})", frame, "poisson"))
        .summary()
        .loc["field_t_rho"]
        for approx in ("", ", approx=SPDE(cutoff=5)")
    )
    assert mesh["estimate"] > 0.9999
    assert 1 - mesh["lower"] == pytest.approx(1 - exact["lower"], rel=0.25)


def test_an_axis_that_may_be_coarse_or_have_gaps_gives_a_warning():
    fit = pattern((0, 0, 10, 10), None, "count ~ 1", 1)
    grid = xr.Dataset(coords={"x": [0.5, 1.5, 4.5, 7.5], "y": np.arange(0.5, 10)})
    with pytest.warns(pml.LaplaceWarning, match="steps along 'x' are irregular"):
        assert total(fit, grid) == pytest.approx(60 * 9, 1e-4)


@pytest.mark.parametrize("lon", [[-179.5, 179.5], np.arange(-180, 181)])
def test_a_meridian_counts_once(lon):
    fit = pattern(bounds := (179, 50, 181, 54), 4326, "count ~ 1", 50)
    grid = xr.Dataset(coords={"lon": lon, "lat": np.arange(50.5, 54)})
    assert total(fit, grid, by=shapely.box(*bounds)) == pytest.approx(600, rel=1e-3)


def test_a_covariate_of_longitude_takes_a_grid_from_zero_to_360():
    fit = pattern((-4, 50, 4, 54), 4326, "count ~ lon", 100)
    west, east = (xr.Dataset(coords={"lon": [x, x + 1], "lat": [51, 52]}) for x in (-3, 357))
    assert_allclose(fit.predict(east)["mean"], fit.predict(west)["mean"])


@pytest.mark.parametrize("hole", [0, 4e5])
def test_a_polygon_may_lie_around_the_pole(hole):
    ring = shapely.Point(1e5, 0).buffer(1e6) - shapely.Point(0, 0).buffer(hole)
    window = gpd.GeoSeries([ring], crs="+proj=laea +lat_0=90")
    points = window.sample_points(100, rng=0).explode().to_crs(4326)
    nodes = pml.point_pattern(points, window, spacing=200)
    assert nodes["area"].sum() == pytest.approx(ring.area / 1e6, rel=1e-3)
    fit = pml.fit(pml.from_formula("count ~ 1", nodes, "point_process"))
    grid = xr.Dataset(coords={"lon": np.arange(2.5, 360, 5), "lat": np.arange(78.25, 90, 0.5)})
    assert total(fit, grid, by=window) == pytest.approx(100, rel=5e-3)


def test_new_rows_with_coordinates_in_another_system_are_refused():
    fit = pattern((500_000, 4_200_000, 501_000, 4_201_000), 32630, "count ~ x + y", 100)
    points = gpd.GeoSeries.from_xy([500_100, 500_900], [4_200_100] * 2, crs=32630)
    frame = gpd.GeoDataFrame({"x": points.x, "y": points.y}, geometry=points)
    moved = frame.to_crs(23030)
    assert_allclose(fit.predict(moved)["mean"], fit.predict(frame)["mean"])
    with pytest.raises(ValueError, match="compute those columns again"):
        fit.predict(moved.assign(x=moved.geometry.x, y=moved.geometry.y))
