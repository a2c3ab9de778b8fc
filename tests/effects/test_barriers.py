"""Fields with a barrier. test_covariances.py holds them to their covariance on a given mesh."""

import pickle

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests import naive
from tests.effects.geometry import prior_covariance

WALL = shapely.box(0.499, -9, 0.501, 0.8)
_rng = np.random.default_rng(0)
DATA = pd.DataFrame(_rng.random((120, 2)), columns=["x", "y"]).query("abs(x - 0.5) > 0.002")
_step = np.sign(DATA["x"] - 0.5) * (1 - DATA["y"]) * np.exp(-5 * abs(DATA["x"] - 0.5))
DATA["n"] = _rng.poisson(np.exp(3 + _step + 0.5 * np.sin(9 * DATA["x"]) * np.cos(8 * DATA["y"])))


def covariance(sites, barrier, ls=0.15, cutoff=None, **options):
    approx = pml.SPDE(cutoff, barrier=barrier)
    return prior_covariance(pml.Field(sites, pml.Matern(2, ls, 1), approx=approx, **options))


def declare(options="barrier=land", land=WALL, data=DATA, priors=None):
    formula = f"n ~ field(x, y, {options})"
    return pml.from_formula(formula, data, "poisson", priors, "laplace", context={"land": land})


@pytest.mark.parametrize("width", [0.02, 1e-6])
@pytest.mark.parametrize("cutoff", [None, 0.2])
def test_nothing_crosses_a_wall_that_is_thinner_than_the_triangles(width, cutoff):
    sites = np.array([[0.47, 0.3], [0.53, 0.3], [0.1, 0.3], [0.16, 0.3], [1, 1], [0, 0]])
    K = covariance(sites, shapely.box(0.5 - width / 2, -0.4, 0.5 + width / 2, 1), cutoff=cutoff)
    assert K[0, 1] < K[2, 3] / 100
    assert_allclose(K.diagonal(), 1)


def test_a_straight_coast_reflects_the_field():
    """By the method of images, whatever the direction of the coast among the triangles."""
    sites = np.random.default_rng(1).random((25, 2)) * [0.5, 1]
    sites[0, 0] = 0  # on the coast itself
    both = naive.matern(naive.distances(np.vstack([sites, sites * [-1, 1]]), 0.2), 1)[:25]
    K = both[:, :25] + both[:, 25:]
    expected = K / np.sqrt(np.outer(K.diagonal(), K.diagonal()))
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    land = shapely.transform(shapely.box(-9, -9, -1e-12, 9), lambda points: points @ turn)
    coarse, fine = (covariance(sites @ turn, land, 0.2, side) - expected for side in (0.06, 0.02))
    assert np.abs(fine).max() < min(0.02, np.abs(coarse).max() / 2)


def test_a_lake_is_apart_and_a_narrow_channel_is_open():
    sites = np.array([[0.0, 0], [0.3, 0], [-0.5, 0.5], [0.5, -0.5]])
    ring = shapely.Point(0, 0).buffer(0.2) - shapely.Point(0, 0).buffer(0.01)
    assert covariance(sites, ring, 0.5)[0, 1] == 0
    assert covariance(sites, ring - shapely.box(0, -1e-3, 1, 1e-3), 0.5)[0, 1] > 0.01


def test_degrees_across_the_date_line():
    """The world's land holds the antipode and a pole, and the wall is in two parts."""
    walls = [shapely.box(150, 59.9, 180, 60.1), shapely.box(-180, 59.9, -150, 60.1)]
    world = gpd.GeoSeries([*walls, shapely.box(-180, -90, 180, -55)], crs=4326)
    sites = pd.DataFrame({"lat": [59.7, 60.3, 59.1, 57, 63], "lon": [180, 180, 180, 175, -175]})
    K = covariance(sites, world, 150.0, 40, crs=4326)
    assert K[0, 1] < 1e-3 and K[0, 2] > 0.7
    projected = world[:2].segmentize(0.05).to_crs(3413).union_all().buffer(0.01)
    for same in (walls, gpd.GeoSeries([projected], crs=3413)):
        assert_allclose(covariance(sites, same, 150.0, 40, crs=4326), K, atol=1e-3)
    with pytest.raises(ValueError, match=r"on the barrier: row 2 \(\[ *60\. +-?180\.\]\)"):
        covariance(sites.replace(59.1, 60), world, crs=4326)


def test_a_default_mesh_refines_itself_in_any_unit_and_is_saved(tmp_path):
    fit = pml.fit(model := declare(), small_sample=False)
    assert "field: with a barrier\nfield: a mesh of" in repr(fit)
    land = shapely.transform(WALL, lambda points: 1e4 * points + 5e6)
    metres = DATA.assign(x=1e4 * DATA["x"] + 5e6, y=1e4 * DATA["y"] + 5e6)
    fine = pml.fit(declare("barrier=land, approx=SPDE(250)", land, metres), small_sample=False)
    for name, unit in (("Intercept", 1), ("field_sd", 1), ("field_ls", 1e4)):
        assert abs(fit.params[name] - fine.params[name] / unit) < 0.25 * fit.se[name]

    shores = pd.DataFrame({"x": [0.498, 0.502], "y": 0.1})
    mean = fit.predict(shores)["mean"]
    assert np.diff(mean) > 0.3
    fit.save(tmp_path / "fit.nc")
    assert_allclose(pml.load_fit(tmp_path / "fit.nc", model).predict(shores)["mean"], mean)
    pickle.dumps(fit._solution.problem.marginals[0].layout.priors)
    with pytest.raises(ValueError, match=r"lie on the barrier: row 1 \(\[0.5 0.1\]\)"):
        fit.predict(shores.replace(0.502, 0.5))
    assert len(pml.plots.mesh(fit).patches) == 1

    (plain := pml.fit(declare("approx='mesh'"))).save(tmp_path / "plain.nc")
    assert plain.loglik < fit.loglik
    with pytest.raises(ValueError, match="another model"):
        pml.load_fit(tmp_path / "plain.nc", model)


@pytest.mark.parametrize(
    ("options", "land", "message"),
    [
        ("", shapely.box(0.4, 0, 0.6, 1), "sites on the barrier: row"),
        ("", shapely.Polygon([(2, 2), (3, 3), (3, 2), (2, 3)]), "invalid.*Self-intersection"),
        ("", [WALL, shapely.LineString([(0, 0), (1, 1)])], r"needs polygons: row 1 \(LineString"),
        ("", shapely.Polygon(), "needs polygons"),
        ("", np.ones((4, 2)), "at least one polygon"),
        ("", [], "at least one polygon"),
        ("", shapely.box(500, 500, 600, 600), "outside the mesh"),
        ("approx='exact'", WALL, "needs a mesh"),
        ("approx=SPDE(barrier=land)", WALL, "not to both"),
        ("nu=1.5", WALL, r"Matern\(2, ls, nu=1\)"),
    ],
)
def test_refusals(options, land, message):
    with pytest.raises((ValueError, TypeError), match=message):
        declare(f"barrier=land, {options}", land)
