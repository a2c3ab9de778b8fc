"""Copies that follow a random walk, and cyclic walks: long series, steps, and formulas."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core.repeated.contrasts import contrasts
from tests import naive
from tests.core.models import W

AREAS, YEARS = len(W), 6
MAP = pd.DataFrame(
    np.argwhere(np.ones((AREAS, YEARS))) + np.array([0, 2001]), columns=["area", "year"]
)
_rng = np.random.default_rng(0)
MAP["x"] = _rng.normal(size=len(MAP))
MAP["y"] = _rng.poisson(np.exp(2 + 0.3 * _rng.normal(size=(AREAS, YEARS)).cumsum(axis=1))).ravel()


def formula(terms, data=MAP, **priors):
    return pml.from_formula(f"y ~ {terms}", data, "poisson", priors, "laplace", context={"W": W})


def declared(effect, y):
    with pm.Model() as model:
        pml.GLMM("y", pml.Poisson(), pm.Flat("Intercept"), {"u": effect}, "laplace", observed=y)
    return model


def centred(order, count=YEARS):
    D = np.diff(np.eye(count), order, axis=0)
    return np.linalg.pinv(D) @ np.linalg.pinv(D).T


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("count", [3, 9, 33, 70, 1100])
def test_the_contrasts_are_a_sparse_basis(count, order):
    B = contrasts(count, order)
    assert np.diff(B.indptr).max() <= 20
    assert_allclose(np.vander(np.linspace(-1, 1, count), order).T @ B, 0, atol=1e-10)
    assert np.linalg.matrix_rank(B.toarray()) == B.shape[1] == count - order


_STEPS = np.arange(1, YEARS + 1)
_SLOPES = np.outer(MAP["x"], MAP["x"]) + 1
IID, ICAR = np.eye(AREAS), naive.icar(W)


@pytest.mark.parametrize(
    ("term", "K"),
    [
        ("diag(1 | area:year, name='u')", np.kron(IID, np.eye(YEARS))),
        ("rw(year, by=area, name='u')", np.kron(IID, centred(1))),
        ("diag(1 | area, time=year, walk=2, center=TRUE, name='u')", np.kron(IID, centred(2))),
        ("icar(area, W, by=year, name='u')", np.kron(ICAR, np.eye(YEARS))),
        ("icar(area, W, time=year, walk=1, center=True, name='u')", np.kron(ICAR, centred(1))),
        ("icar(area, W, time=year, walk=2, center=True, name='u')", np.kron(ICAR, centred(2))),
        (
            "diag(1 + x | area, time=year, walk=1, name='u')",
            np.kron(IID, np.minimum.outer(_STEPS, _STEPS)) * _SLOPES,
        ),
    ],
    ids=["I", "II", "II of order 2", "III", "IV", "IV of order 2", "slopes"],
)
def test_interactions_are_one_term(term, K):
    explicit = declared(pml.Correlated(np.arange(len(MAP)), K, 0.4), MAP["y"])
    found = pml.loglik(formula(term, u_sd=0.4), {"Intercept": 2})
    assert found == pytest.approx(pml.loglik(explicit, {"Intercept": 2}), abs=1e-8)


@pytest.mark.parametrize(("order", "count", "sigma"), [(1, 1100, 0.05), (2, 300, 0.002)])
def test_a_long_walk_keeps_its_digits(order, count, sigma):
    time = np.arange(count)
    y = np.random.default_rng(0).poisson(np.exp(1 + np.sin(time / 40)))
    walk = pml.SpaceTime(pml.Grouped(0 * time, sigma), time, walk=order, center=True)
    explicit = pml.Correlated(time, centred(order, count), sigma)
    found, expected = (pml.loglik(declared(u, y), {"Intercept": 1}) for u in (walk, explicit))
    assert found == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize(("order", "center"), [(1, False), (1, True), (2, True)])
def test_times_between_steps_and_beyond_them(order, center):
    """A sparse and a dense inner prior share no code for new times."""
    area, time = MAP["area"], 4 * MAP["year"]
    at = {"u": ([0, 0, 1, 1, 2, 2], [8005, 8007, 8007, 8025, 8027, 8033 - 36 * center])}
    fits = [
        pml.fit(declared(pml.SpaceTime(u, time, None, order, center, step=4), MAP["y"]))
        for u in (pml.ICAR(area, W, 0.3), pml.Correlated(area, ICAR, 0.3))
    ]
    found, expected = (fit.predict(at, plug_in=True) for fit in fits)
    assert_allclose(found.to_dataarray(), expected.to_dataarray(), atol=1e-7)
    draws = [fit.predict_draws(at, draws=20_000, plug_in=True, random_seed=0) for fit in fits]
    assert_allclose(*(np.corrcoef(own.T) for own in draws), atol=0.04)
    assert_allclose(draws[0].std("draw"), found["sd"], rtol=0.03)


def test_a_cycle_closes_between_its_last_step_and_its_first():
    time = 4 * (MAP["year"] - 2001)
    fits = [
        pml.fit(declared(pml.RandomWalk((time + shift) % 24, 0.3, step=4, cyclic=True), MAP["y"]))
        for shift in (0, 8)
    ]
    wanted = np.array([21, 23, 47, -2, 240])
    found, expected = fits[0].predict({"u": wanted}), fits[1].predict({"u": (wanted + 8) % 24})
    assert_allclose(found["mean"], expected["mean"], atol=1e-7)
    assert_allclose(found["sd"], expected["sd"], atol=1e-7)
    draws = fits[0].predict_draws({"u": wanted}, draws=20_000, random_seed=0)
    assert_allclose(draws.std("draw"), found["sd"], rtol=0.03)
    assert_allclose(draws[:, 1], draws[:, 2])
    assert "a cycle with a period of 24" in str(fits[0])


@pytest.mark.parametrize("center", [False, True])
def test_the_unit_of_time_changes_nothing(center, tmp_path):
    weekly = MAP.assign(
        year=pd.Timestamp("2020-01-06") + pd.to_timedelta(7 * (MAP["year"] - 2001), "D")
    )
    term = f"car(area, W, time=year, walk=1, center={center}, name='u')"
    yearly, fit = (pml.fit(formula(term, data, u_alpha=0.5)) for data in (MAP, weekly))
    assert fit.params["u_sd"] == pytest.approx(yearly.params["u_sd"], rel=1e-6)
    assert "a walk of order 1 in steps of 7 days along year" in str(fit)
    fit.save(tmp_path / "fit.nc")
    fit = pml.load_fit(tmp_path / "fit.nc", formula(term, weekly, u_alpha=0.5))
    forecast = fit.predict(pd.DataFrame({"area": [3], "year": pd.Timestamp("2020-02-24")}))
    assert_allclose(forecast["sd"], yearly.predict({"area": [3], "year": [2008]})["sd"], rtol=1e-4)


def test_an_average_over_a_walk_says_which_time_it_took():
    fit = pml.fit(formula("diag(1 | area, time=year, walk=1, name='u')", u_sd=0.3))
    average = fit.predict_average(MAP[:1].drop(columns="year"))
    assert_allclose(average["estimate"], np.exp(fit.params["Intercept"] + 4 * 0.09 / 2))
    assert "the sd of u runs from 0.3 to 0.73; its median was taken" in average.attrs["notes"]
    with pytest.raises(ValueError, match="no values before that"):
        fit.predict(MAP.assign(year=2000))


def test_a_default_mesh_refines_itself_under_a_walk():
    rng = np.random.default_rng(0)
    xy, time = rng.random((300, 2)), rng.choice([0, 1, 3], 300)
    y = rng.poisson(np.exp(1 + np.sin(6 * xy[:, 0]) * (time - 1) / 2))

    def fit(approx):
        with pm.Model():
            field = pml.Field(xy, pml.Matern(2, 0.3, nu=1), pm.HalfFlat("sd"), approx=approx)
            effects = {"u": pml.SpaceTime(field, time, walk=1, center=True)}
            pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), effects, "laplace", observed=y)
            return pml.fit()

    assert fit(pml.SPDE()).loglik == pytest.approx(fit(None).loglik, abs=1e-6)


def test_many_empty_steps_are_reported():
    with pytest.warns(pml.LaplaceWarning, match="such as months for dates"):
        time = 500 * MAP["year"]
        declared(pml.SpaceTime(pml.Grouped(MAP["area"], 1), time, walk=1, center=True), MAP["y"])


@pytest.mark.parametrize(
    ("term", "message"),
    [
        ("icar(area, W, walk=1)", "Give `time` too"),
        ("icar(area, W, time=year, center=True)", "Give walk=1 or walk=2"),
        ("icar(area, W, time=year, walk=2)", "needs center=True"),
        ("icar(area, W, time=year, walk=True)", "must be 1 or 2"),
        ("icar(area, W, time=x, walk=1)", "whole numbers"),
        ("icar(area, W, time=year > 2003, walk=2, center=True)", "must span 3 times"),
        ("(1 | area, time=year, walk=1)", r"diag\(1 \| g, time=year\)"),
        ("cs(1 + x | area, time=year)", "cs has no option 'time'"),
        ("rw(year, period=6)", "Give cyclic=True"),
        ("rw(year %% 2, cyclic=True)", "needs 3 steps"),
    ],
)
def test_refusals(term, message):
    with pytest.raises(ValueError, match=message):
        formula(term)


@pytest.mark.parametrize("options", [{}, {"rho": 0.5, "walk": 1}])
def test_it_needs_one_of_rho_and_walk(options):
    with pytest.raises(ValueError, match="either `rho`"):
        pml.SpaceTime(pml.Grouped(MAP["area"], 1), MAP["year"], **options)


@pytest.mark.parametrize("horizon", [1, 2])
def test_cross_validation_forecasts_as_a_fit_to_the_past_does(horizon):
    term = "x + diag(1 | area, time=year, walk=1)"
    data = MAP.assign(x=MAP["x"].mask(MAP.index == 7)).sample(frac=1, random_state=0)
    fit, kept = pml.fit(formula(term, data)), data.dropna()
    options = {"horizon": horizon, "progressbar": False}
    table = pml.cross_validate(fit, 2, time="year", **options).pointwise
    assert_allclose(table["fold"], kept["year"][kept["year"] >= 2005] - 2005)
    for fold, year in enumerate([2005, 2006]):
        past = pml.fit(formula(term, kept[kept["year"] <= year - horizon]))
        forecast = past.predict(kept[kept["year"] == year], plug_in=True)
        found = table.loc[table["fold"] == fold, ["link_mean", "link_sd"]]
        assert_allclose(found.T, forecast[["mean", "sd"]].to_dataarray(), atol=1e-3)
    dates = pd.to_datetime(MAP["year"].astype(str))
    assert pml.cross_validate(fit, 2, time=dates, **options).pointwise.equals(table)
    for arguments, message in [
        ({"time": "year"}, "there are 6"),
        ({"time": "day", "folds": 2}, "no column"),
        ({"time": "year", "folds": "loo"}, "number of last times"),
        ({"time": "year", "random_seed": 1}, "Leave out"),
        ({"horizon": 2}, "only with `time`"),
    ]:
        with pytest.raises(ValueError, match=message):
            pml.cross_validate(fit, **arguments)
