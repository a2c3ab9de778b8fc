"""Predictions on grids and polygons, against those at plain frames."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import shapely
import xarray as xr
from matplotlib.collections import PolyCollection, QuadMesh
from numpy.testing import assert_allclose
from pyproj import CRS, Geod, Transformer

import pymc_laplace as pml

UTM, ORIGIN = 32633, np.array([400_000.0, 6_500_000.0])
_rng = np.random.default_rng(0)
_xy = _rng.uniform(0, 10, (120, 2))
SITES = pd.DataFrame(ORIGIN + 1000 * _xy, columns=["east", "north"])
SITES["height"], SITES["year"] = _rng.normal(size=120), _rng.integers(2020, 2022, 120)
SITES["soil"] = _rng.choice([1, 4], 120)
SITES["n"] = _rng.poisson(np.exp(1 + 0.4 * SITES["height"] + np.sin(_xy[:, 0] / 1.5)))
FORMULA = f"n ~ height + C(soil) + C(year) + field(east, north, crs={UTM})"


def with_crs(grid, code):
    return grid.assign_coords(spatial_ref=xr.Variable((), 0, CRS(code).to_cf()))


@pytest.fixture(scope="module")
def fit():
    return pml.fit(pml.from_formula(FORMULA, SITES, "poisson"), small_sample=False)


@pytest.fixture
def grid():
    """North up, as from a file, with a gap in one layer."""
    rng, steps = np.random.default_rng(1), 1000 * np.arange(0.5, 10)
    layers = {"height": rng.normal(size=(8, 10)), "soil": rng.choice([1, 4], (8, 10))}
    layers["height"][2, 3], layers["other"] = np.nan, np.full((8, 10), np.nan)
    coords = {"x": ORIGIN[0] + steps, "y": ORIGIN[1] + steps[7::-1], "year": [2020, 2021]}
    return with_crs(xr.Dataset({k: (("y", "x"), v) for k, v in layers.items()}, coords), UTM)


def as_frame(grid):
    frame = grid[["height", "soil", "year"]].to_dataframe(["year", "y", "x"]).dropna().reset_index()
    return frame.rename(columns={"x": "east", "y": "north"})


def test_a_grid_comes_back_with_its_coordinate_system(fit, grid, tmp_path):
    result = fit.predict(grid, scale="response", threshold=[2, 5])
    plain = fit.predict(as_frame(grid), scale="response", threshold=[2, 5])
    assert result["mean"].dims == ("year", "y", "x") and result["y"].equals(grid["y"])
    assert result["mean"].isnull().sum() == 2 and result["mean"][:, 2, 3].isnull().all()
    assert_allclose(result["sd"].values[result["sd"].notnull()], plain["sd"])
    above = result["exceedance"].sel(threshold=5).values
    assert_allclose(above[~np.isnan(above)], plain["exceedance"].sel(threshold=5))
    result.to_netcdf(tmp_path / "map.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "map.nc") as stored:
        assert CRS.from_cf(stored[stored["mean"].attrs["grid_mapping"]].attrs).to_epsg() == UTM
    draws = fit.predict_draws(grid, draws=3)
    assert draws.dims == ("draw", "year", "y", "x")


def test_a_grid_in_degrees_is_brought_to_the_field(fit):
    lon, lat = np.linspace(13.3, 13.4, 5), np.linspace(58.64, 58.7, 4)
    grid = xr.Dataset({"height": 0.5, "soil": 4, "year": 2020}, {"lon": lon, "lat": lat})
    east, north = Transformer.from_crs(4326, UTM, always_xy=True).transform(*np.meshgrid(lon, lat))
    frame = {"east": east.ravel(), "north": north.ravel(), "height": 0.5, "soil": 4, "year": 2020}
    grid = with_crs(grid, 4326)
    assert_allclose(fit.predict(grid)["mean"].values.ravel(), fit.predict(frame)["mean"])
    half = np.diff(lon)[0] / 2, np.diff(lat)[0] / 2
    whole = shapely.box(lon[0] - half[0], lat[0] - half[1], lon[-1] + half[0], lat[-1] + half[1])
    square_metres = Geod(ellps="WGS84").geometry_area_perimeter(whole)[0]
    total, mean = (fit.predict_total(grid, weights="area", normalize=k)["mean"] for k in (0, 1))
    assert (total / mean).item() == pytest.approx(square_metres, rel=0.002)


def test_a_number_for_missing_cells_is_no_value(fit, grid):
    marked = grid.assign(height=grid["height"].fillna(-9999).assign_attrs(_FillValue=-9999))
    xr.testing.assert_allclose(fit.predict(marked), fit.predict(grid))
    with pytest.raises(ValueError, match="needs the column 'soil'"):
        fit.predict(grid.drop_vars("soil"))


def test_a_model_in_pymc_takes_layers_by_the_names_of_its_data(grid):
    with pm.Model() as model:
        field = pml.Field(SITES[["east", "north"]], pml.Matern(2, 2000, nu=1), pm.HalfNormal("s"))
        eta = pm.Normal("a") + pm.Normal("b") * pm.Data("height", SITES["height"])
        effects = {"f": pml.Replicated(field, SITES["year"]), "soil": pml.Grouped(SITES["soil"], 1)}
        pml.GLMM("n", pml.Poisson(), eta, effects, observed=SITES["n"])
    fit, frame = pml.fit(model, small_sample=False), as_frame(grid)
    at = {"f": (frame[["east", "north"]], frame["year"]), "soil": frame["soil"]}
    expected, means = (
        fit.predict(at, {"height": frame["height"]})["mean"],
        fit.predict(grid)["mean"],
    )
    assert_allclose(means.values[means.notnull()], expected)
    shapes = gpd.GeoDataFrame(frame, geometry=gpd.points_from_xy(frame["east"], frame["north"]))
    assert_allclose(fit.predict_shapes(shapes)["mean"], expected)


@pytest.fixture
def districts():
    boxes = [(0, 0, 4.5, 8), (4.5, 0, 10, 8), (7.25, 1.25, 7.75, 1.75)]
    shapes = [shapely.box(*(1000 * np.array(box) + np.tile(ORIGIN, 2))) for box in boxes]
    return gpd.GeoDataFrame(geometry=shapes, index=["west", "east", "plot"], crs=UTM)


def test_totals_take_the_share_of_each_cell(fit, grid, districts, tmp_path):
    one = grid.sel(year=2021).fillna(0)
    means = fit.predict(one, scale="response")["mean"].values
    west = means[:, :4].sum() + means[:, 4].sum() / 2
    totals = fit.predict_total(one, by=districts.to_crs(4326), draws=200)
    assert_allclose(totals["mean"], [west, means.sum() - west, means[6, 7] / 4], rtol=2e-4)
    assert list(totals.index) == list(districts.index) and totals.crs == 4326
    totals.to_file(tmp_path / "totals.gpkg")
    assert_allclose(gpd.read_file(tmp_path / "totals.gpkg")["upper"], totals["upper"])
    yearly = fit.predict_total(grid.fillna(0), by=[districts, "year"], weights="area", draws=50)
    assert_allclose(yearly.xs(2021, level="year")["mean"], 1e6 * totals["mean"], rtol=2e-4)
    assert yearly.geometry.loc["plot", 2020] == districts.geometry["plot"]


def test_totals_take_points_by_the_fields_coordinates(fit, districts):
    means = fit.predict(scale="response")["mean"].values
    inside = (SITES["east"] < ORIGIN[0] + 4500) & (SITES["north"] < ORIGIN[1] + 8000)
    totals = fit.predict_total(by=districts[:1], draws=50)
    assert totals["mean"].item() == pytest.approx(means[inside].sum())


def test_bad_polygons_are_named(fit, grid, districts):
    with pytest.warns(pml.LaplaceWarning, match=r"as little as 50% of the polygons .'east'"):
        fit.predict_total(grid.fillna(0), by=districts.translate(2750)[1:2], draws=20)
    with pytest.raises(ValueError, match=r"No point lies in the polygons .'west'"):
        fit.predict_total(grid, by=districts.translate(1e5))
    with pytest.raises(ValueError, match=r"invalid polygons.*Self-intersection"):
        fit.predict_total(grid, by=shapely.Polygon([(0, 0), (1, 1), (1, 0), (0, 1)]))


def test_areas_come_back_as_a_geodataframe(dataset):
    counties = dataset("sids").set_index("NAME", drop=False)[::-1]
    fit = pml.fit(pml.from_formula("SID74 ~ offset(log(BIR74)) + (1 | NAME)", counties, "poisson"))
    table = fit.predict_shapes(counties, scale="response", threshold=[1, 2.5])
    assert table.crs == counties.crs and table.geometry.equals(counties.geometry)
    plain = fit.predict(counties, scale="response", threshold=2.5)
    assert_allclose(table["exceedance_2.5"], plain["exceedance"])
    assert len(pml.plots.maps(table)) == 2


def test_the_centre_and_the_area_follow_joint_draws(fit, grid):
    frame = as_frame(grid).query("year == 2020")
    density = fit.predict_draws(frame, scale="response", draws=4000, random_seed=1).values
    centres = density @ frame[["east", "north"]].to_numpy() / density.sum(axis=1)[:, None]
    centre = fit.centre_of_gravity(grid, by="year").loc[2020]
    assert list(centre.index) == ["east", "north"]
    assert np.abs((centre["mean"] - centres.mean(axis=0)) / centre["sd"]).max() < 0.12
    assert_allclose(centre["sd"], centres.std(axis=0), rtol=0.1)
    areas = 1e6 * density.sum(axis=1) ** 2 / (density**2).sum(axis=1)
    area = fit.area_occupied(grid, by="year", weights="area").loc[2020]
    assert_allclose(area[["lower", "upper"]], np.quantile(areas, [0.025, 0.975]), rtol=0.04)


def test_the_centre_does_not_break_at_the_date_line():
    lon = (177 + 0.6 * _xy[:, 0] + 180) % 360 - 180
    frame = pd.DataFrame({"lon": lon, "lat": -20 + 0.3 * _xy[:, 1], "n": SITES["n"]})
    fit = pml.fit(pml.from_formula("n ~ field(lon, lat, crs=4326)", frame, "poisson"))
    centre = fit.centre_of_gravity().loc["total"]
    expected = np.average(lon % 360, weights=frame["n"])
    assert centre.loc["lon", "mean"] % 360 == pytest.approx(expected, abs=0.15)
    assert centre.loc["lon", "sd"] < 0.3


def test_a_grid_is_mapped_year_by_year(fit, grid):
    axes = pml.plots.maps(fit.predict(grid), by="year")
    assert [ax.get_title() for ax in axes] == ["2020", "2021"]
    assert isinstance(axes[0].collections[0], QuadMesh) and axes[0].get_xlabel() == "easting (m)"
    with pytest.raises(ValueError, match="Pass by='year'"):
        pml.plots.maps(fit.predict(grid))


def test_a_curved_grid_fills_cells_and_degrees_keep_their_proportions():
    lon, lat = (x.ravel() for x in np.meshgrid(np.arange(178, 182, 0.2), np.arange(58, 62, 0.2)))
    values, degrees = (
        {"mean": lon + lat},
        pd.DataFrame({"lon": (lon + 180) % 360 - 180, "lat": lat}),
    )
    (ax,) = pml.plots.maps(values, degrees, "mean")
    assert np.ptp(ax.get_xlim()) == pytest.approx(4) and ax.get_aspect() == pytest.approx(2, 0.01)
    projected = gpd.GeoSeries.from_xy(lon, lat, crs=4326).to_crs(32660)
    (cells,) = pml.plots.maps(values, projected, "mean")[0].collections
    drawn = shapely.polygons([path.vertices for path in cells.get_paths()])
    assert isinstance(cells, PolyCollection)
    assert shapely.union_all(drawn).area == pytest.approx(shapely.area(drawn).sum(), rel=0.01)
    assert shapely.area(drawn)[210] == pytest.approx(22_280 * 11_160, rel=0.01)


def test_small_areas_get_thin_outlines():
    shapes = gpd.GeoSeries([shapely.box(0, 0, 1, 1), shapely.box(1, 0, 1.004, 0.004)])
    (ax,) = pml.plots.maps({"mean": [0, 1]}, shapes, "mean")
    large, small = ax.collections[0].get_linewidths()
    assert large == 0.3 and small < 0.03
