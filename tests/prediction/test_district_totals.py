"""Totals by named columns, and from a sample of the points against all of them."""

import numpy as np
import pandas as pd
import polars
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special

import pymc_laplace as pml
from pymc_laplace.prediction import sources, total_draws
from pymc_laplace.prediction.subsample import Sample

rng = np.random.default_rng(4)
SURVEY = pd.DataFrame({"x": rng.uniform(0, 10, 50), "y": rng.uniform(0, 10, 50), "n": 30})
SURVEY["ill"] = rng.binomial(30, special.expit(np.sin(SURVEY["x"]) * np.cos(SURVEY["y"] / 2) - 1.3))
MODEL = pml.from_formula(
    "cbind(ill, n - ill) ~ field(x, y, nu=1.5)", SURVEY, "binomial", method="laplace"
)
OPTIONS = {"by": "district", "weights": "people", "normalize": True, "threshold": 0.2}


def grid(side):
    x, y = np.mgrid[0 : 10 : side * 1j, 0 : 10 : side * 1j].reshape(2, -1)
    district = np.where(x < 3, "west", np.where(y < 5, "south", "north"))
    return pd.DataFrame(
        {"x": x, "y": y, "district": district, "people": np.exp(np.sin(3 * y) + x / 5)}
    )


@pytest.fixture(scope="module")
def fit():
    return pml.fit(MODEL)


@pytest.fixture(scope="module")
def posterior(fit):
    return pml.Posterior(fit.to_arviz(20, chains=2, random_seed=0), MODEL, cores=1)


def prevalences(result, cells):
    draws = result.predict_draws(cells, scale="response", draws=4000, random_seed=1).to_numpy()
    shares = pd.get_dummies(cells["district"]).mul(cells["people"], axis=0)
    return draws @ (shares / shares.sum()).to_numpy()


@pytest.mark.parametrize("kind", ["fit", "posterior"])
@pytest.mark.parametrize("sampled", [False, True])
def test_a_prevalence_is_the_weighted_mean_of_joint_draws(kind, sampled, request, monkeypatch):
    result, cells = request.getfixturevalue(kind), grid(24)
    if kind == "fit":
        result = pml.fit(MODEL, small_sample=False)
    if sampled:
        monkeypatch.setattr(total_draws, "LEAST", 10)
        for name in ("FIT", "POSTERIOR"):
            monkeypatch.setattr(total_draws, name, total_draws._Budget(30, 100))
        monkeypatch.setattr(sources, "HELD", 5000)
        monkeypatch.setattr(sources, "FEW", 1200)
    table, draws = result.predict_total(cells, draws=4000, **OPTIONS), prevalences(result, cells)
    sd = draws.std(axis=0)
    assert list(table.index) == ["north", "south", "west"]
    assert_allclose(table["sd"], sd, 0.07)
    assert_allclose((table["mean"] - draws.mean(axis=0)) / sd, 0, atol=0.12)
    quantiles = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    assert_allclose((table[["lower", "median", "upper"]].T - quantiles) / sd, 0, atol=0.25)
    assert_allclose(table["exceedance"], (draws > 0.2).mean(axis=0), atol=0.05)


def test_a_grid_may_pass_the_limit_of_joint_draws(fit, monkeypatch):
    monkeypatch.setattr(pml.limits, "exact_sites", 300)
    monkeypatch.setattr(total_draws, "FIT", total_draws._Budget(600, 200))
    cells = grid(60)
    table, means = fit.predict_total(cells, **OPTIONS), fit.predict(cells, scale="response")["mean"]
    west = cells["district"] == "west"
    assert_allclose(
        table.loc["west", "mean"], np.average(means[west.to_numpy()], weights=cells["people"][west])
    )
    assert_allclose(table["sd"], fit.predict_total(grid(20), **OPTIONS)["sd"], 0.12)


def test_a_sample_grows_where_the_points_are_independent(monkeypatch):
    """The total of many known groups is far surer than a sample of them could show."""
    rows = pd.DataFrame({"g": np.arange(1200) // 2})
    rows["y"] = rng.normal(size=600)[rows["g"]] + rng.normal(size=1200)
    fit = pml.fit(pml.from_formula("y ~ (1 | g)", rows, "normal"))
    monkeypatch.setattr(total_draws, "FIT", total_draws._Budget(100, 100))
    assert_allclose(fit.predict_total()["sd"], fit.params["sigma"] * np.sqrt(1200), 0.06)


def test_names_stand_for_columns(fit):
    cells = grid(5).assign(coast=lambda d: d["y"] > 7)
    named = fit.predict_total(cells, by=["district", "coast"], weights="people", threshold=[1, 2.5])
    given = {"by": cells[["district", "coast"]], "weights": cells["people"], "threshold": [1, 2.5]}
    assert named.equals(fit.predict_total(cells, **given))
    other = polars.DataFrame(cells.to_dict("list"))
    assert named.equals(
        fit.predict_total(other, by=["district", "coast"], weights="people", threshold=[1, 2.5])
    )
    assert named.index.names == ["district", "coast"]
    assert list(named)[-2:] == ["exceedance_1", "exceedance_2.5"]
    with pytest.raises(ValueError, match="`weights` names 'area', but the points have the columns"):
        fit.predict_total(cells, weights="area")
    with pytest.raises(ValueError, match="weights of 'north' add up to zero"):
        fit.predict_total(cells, by="district", weights=cells["y"] < 5, normalize=True)


@given(st.lists(st.floats(0.01, 100), min_size=1, max_size=40), st.integers(1, 10))
def test_each_half_of_a_sample_has_the_whole_size(sizes, strata):
    sizes, rows = np.array(sizes), np.arange(len(sizes))
    sample = Sample.of(rows, np.ones(len(rows)), sizes, 2 * strata, np.random.default_rng(0))
    assert len(sample.rows) <= 2 * strata
    assert_allclose(sample.weights @ sizes[sample.rows], sizes.sum())
