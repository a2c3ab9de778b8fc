"""Coordinate systems, and the components of a map."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pymc as pm
import pyproj
import pytest
import shapely
from numpy.testing import assert_allclose
from scipy.stats import multivariate_normal

import pymc_laplace as pml

rng = np.random.default_rng(0)
DATA = pd.DataFrame({"lon": rng.uniform(172, 186, 40), "lat": rng.uniform(68, 72, 40)})
DATA["y"] = np.sin(DATA["lon"] / 2) + np.cos(DATA["lat"])
DATA = gpd.GeoDataFrame(DATA, geometry=gpd.points_from_xy(DATA["lon"], DATA["lat"]), crs=4326)
FIXED = {"field_sd": 1.0, "field_ls": 150.0, "sigma": 0.3, "Intercept": 0.0}


def on_geodesics():
    i, j = np.indices((40, 40))
    lon, lat = DATA["lon"].to_numpy(), DATA["lat"].to_numpy()
    km = pyproj.Geod(ellps="WGS84").inv(lon[i], lat[i], lon[j], lat[j])[2] / 1000
    return multivariate_normal(cov=np.exp(-km / 150) + 0.09 * np.eye(40)).logpdf(DATA["y"])


def by_hand(coords, cov=None, **options):
    with pm.Model():
        field = pml.Field(coords, cov or pm.gp.cov.Matern12(2, 150.0), **options)
        pml.GLMM("y", pml.Normal(0.3), 0.0, {"field": field}, observed=DATA["y"])
        return pml.fit()


@pytest.mark.parametrize("places", ["lon, lat, crs=4326", "lat, lon, crs='EPSG:4326'", "geometry"])
def test_a_formula_takes_degrees_in_km(places):
    fit = pml.fit(pml.from_formula(f"y ~ field({places}, nu=0.5)", DATA, priors=FIXED))
    assert fit.loglik == pytest.approx(on_geodesics(), abs=2e-3)
    assert "range in km" in repr(fit)
    found, own = fit.predict(DATA[:5].to_crs(3413)), fit.predict()
    assert_allclose(found["mean"], own["mean"][:5], atol=1e-6)
    east = "field_x1" if places.startswith("lat") else "field_x0"
    assert_allclose(own[east], DATA["lon"])
    assert_allclose(np.sort(fit.effects()["field"][east[-2:]]), np.sort(DATA["lon"]))


@pytest.mark.parametrize(
    "cov",
    [None, pm.gp.cov.Matern12(3, 150.0), pm.gp.cov.Matern12(2, [150.0, 150.0])],
    ids=["two columns", "three", "on a flat map"],
)
def test_a_field_takes_degrees_in_km(cov):
    fit = by_hand(DATA.geometry, cov)
    assert fit.loglik == pytest.approx(on_geodesics(), abs=5e-3)
    for at in (DATA.geometry[:3].to_crs(3413), DATA[["lon", "lat"]][:3].to_numpy()):
        assert_allclose(fit.predict({"field": at})["mean"], fit.predict()["mean"][:3], atol=1e-6)


def test_new_points_are_brought_to_a_projection():
    sites = DATA.geometry.to_crs(3413)
    for coords, crs in ((sites, None), (sites.get_coordinates(), 3413)):
        fit = by_hand(coords, pm.gp.cov.Matern12(2, 1.5e5), crs=crs)
        assert_allclose(
            fit.predict({"field": DATA.geometry})["mean"], fit.predict()["mean"], atol=1e-6
        )


@pytest.mark.parametrize(
    "names",
    [
        ("lon", "lat"),
        ("Latitude", "Longitude"),
        ("LATNUM", "LONGNUM"),
        ("gpslon", "gpslat"),
        ("decimalLongitude", "decimalLatitude"),
    ],
)
def test_columns_named_as_degrees_need_a_crs(names):
    frame = pd.DataFrame(DATA[["lon", "lat"]]).set_axis(names, axis=1)
    with pytest.raises(ValueError, match="crs=4326"):
        by_hand(frame)
    with pytest.raises(ValueError, match="crs=4326"):
        pml.from_formula(f"y ~ field({', '.join(names)})", frame.assign(y=DATA["y"]))
    assert by_hand(frame, crs="planar").loglik == by_hand(frame.to_numpy()).loglik


@pytest.mark.parametrize(
    ("coords", "options", "message"),
    [
        (DATA.geometry, {"crs": 3413}, "the shapes are in 'WGS 84'"),
        (DATA.geometry, {"crs": "flat"}, "must be 'planar' or a code"),
        (DATA[["lon", "lat"]].to_numpy()[:, ::-1], {"crs": 4326}, "beyond 90 degrees"),
        (
            rng.uniform(-80, 80, (40, 2)),
            {"crs": 4326, "approx": pml.Vecchia(ls=[1, 2])},
            "needs a flat map",
        ),
    ],
)
def test_refusals(coords, options, message):
    with pytest.raises(ValueError, match=message):
        by_hand(coords, pml.Matern(2, 150.0, 1), **options)


def test_one_name_tells_which_column_is_which():
    frame = pd.DataFrame({"Y": DATA["lat"], "lon": DATA["lon"]})
    assert by_hand(frame, crs=4326).loglik == by_hand(DATA.geometry).loglik


def test_a_map_brings_its_sites_to_its_own_system():
    fit = by_hand(sites := DATA.geometry.to_crs(3413))
    axes = pml.plots.maps(fit.predict(), sites, sites=DATA.geometry)
    assert_allclose(axes[0].collections[-1].get_offsets(), sites.get_coordinates(), atol=1e-3)


def test_polygons_are_snapped_and_their_components_counted():
    corners = [*np.ndindex(3, 3), (5, 5), (5, 6), (9, 9)]
    squares = gpd.GeoSeries([shapely.box(i, j, i + 1, j + 1) for i, j in corners])
    data = pd.DataFrame({"area": range(12), "y": np.arange(12) % 5})
    whole, gapped = (
        pml.fit(
            pml.from_formula(
                "y ~ icar(area, W)", data, "poisson", {"icar_area_sd": 1}, context={"W": W}
            )
        )
        for W in (squares, squares.buffer(-1e-7))
    )
    assert gapped.loglik == whole.loglik
    assert "icar_area: 12 areas, 3 connected components, 1 island;" in repr(gapped)
