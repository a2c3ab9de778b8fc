"""Meshes on the globe."""

import numpy as np
import pandas as pd
import pytest
import shapely
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core import approximations
from tests import naive
from tests.effects.geometry import GLOBE, prior_covariance

_rng = np.random.default_rng(0)
SITES = np.vstack(
    [
        [[179.5, 0], [-179, 1], [0, 90], [100, 88], [0, -90], [-80, -86]],
        np.column_stack(
            [_rng.uniform(-180, 180, 294), np.degrees(np.arcsin(_rng.uniform(-1, 1, 294)))]
        ),
    ]
)
DATA = pd.DataFrame(SITES, columns=["lon", "lat"])
_K = naive.matern(naive.distances(pml.lonlat_to_km(*SITES.T), 2000), 1) + 0.3 * np.eye(300)
DATA["y"] = np.linalg.cholesky(_K) @ _rng.normal(size=300)


def fitted(approx, data=DATA, priors=None):
    formula = "y ~ field(lon, lat, crs=4326, approx=approx)"
    model = pml.from_formula(formula, data, priors=priors, context={"approx": approx})
    return pml.fit(model, small_sample=False), model


def test_a_fine_mesh_approaches_the_exact_field_at_the_date_line_and_the_poles():
    sites = SITES[:20]
    exact = naive.matern(naive.distances(pml.lonlat_to_km(*sites.T), 1500), 1)
    fields = (
        pml.Field(sites, pml.Matern(2, 1500, 1), 1, None, pml.SPDE(side), crs=4326)
        for side in (400, 200, 100)
    )
    errors = [np.abs(prior_covariance(field) - exact).max() for field in fields]
    assert errors[2] < errors[1] / 1.5 < errors[0] / 3
    assert errors[2] < 0.01


def test_a_default_mesh_refines_itself(monkeypatch, tmp_path):
    exact = fitted("exact")[0]
    monkeypatch.setattr(approximations, "_affordable", lambda *_: False)  # so that it stays a mesh
    fit, model = fitted("mesh")
    assert len(fit._solution.problem.marginals[0].approximations[0].sides) == 3
    for name, value in exact.params.items():
        assert abs(fit.params[name] - value) < 0.25 * exact.se[name]
    grid = pd.DataFrame({"lon": [180, -180, 0, 77, 10], "lat": [5, 5, 90, 90, -40]})
    found, expected = fit.predict(grid), exact.predict(grid)
    assert_allclose(found["mean"][[0, 2]], found["mean"][[1, 3]])
    assert np.all(np.abs(found["mean"] - expected["mean"]) < 0.25 * expected["sd"])
    assert_allclose(found["sd"], expected["sd"], rtol=0.1)
    fit.save(tmp_path / "fit.nc")
    assert_allclose(pml.load_fit(tmp_path / "fit.nc", model).predict(grid)["mean"], found["mean"])
    assert_allclose(pml.plots.mesh(fit).collections[0].get_offsets()[6:], SITES[6:], atol=1e-6)


def test_the_far_side_is_kriged():
    north = DATA.query("lat > 30")
    grid = pd.DataFrame({"lon": [0, 100, 180], "lat": [10, -20, -90]})
    found, expected = (fitted(a, north)[0].predict(grid) for a in (pml.SPDE(200), "exact"))
    assert np.all(np.abs(found["mean"] - expected["mean"]) < 0.1 * expected["sd"])
    assert_allclose(found["sd"], expected["sd"], rtol=0.05)


def test_a_range_beyond_the_radius_is_reported():
    with pytest.warns(pml.LaplaceWarning, match="exceeds the Earth's radius"):
        fitted(pml.SPDE(1000), priors={"field_ls": 2e4})


@pytest.mark.parametrize(
    ("cov", "approx", "crs", "message"),
    [
        (pml.Matern(2, [1, 2], 1, angle=1), None, 4326, "needs a flat map"),
        (pml.Matern(2, [1, 2], 1), pml.SPDE(), 4326, "needs a flat map"),
        (pml.Matern(2, 1, 1), pml.SPDE(barrier=shapely.box(0, 0, 1, 1)), 4326, "needs a flat map"),
        (pml.Matern(2, 1, 1), pml.SPDE(vertices=GLOBE), None, "crs=4326"),
        (pml.Matern(2, 1, 1), pml.SPDE(vertices=2 * SITES), 4326, "project both"),
        (pml.Matern(2, 1, 1), pml.SPDE(vertices=GLOBE[GLOBE[:, 2] > 0]), 4326, "outside the mesh"),
        (pml.Matern(2, 1, 1), pml.SPDE(0.01), 4326, "is in km"),
    ],
)
def test_refusals(cov, approx, crs, message):
    with pytest.raises(ValueError, match=message):
        prior_covariance(pml.Field(SITES, cov, approx=approx, crs=crs))
