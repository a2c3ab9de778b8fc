"""Awkward data give the same answer as clean data, on the dense and on the sparse solver."""

import logging

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pymc_laplace as pml
from tests import naive
from tests.robustness.survey import (
    NEW,
    NEW_DATA,
    PARAMS,
    ROWS,
    SITES,
    assert_same_fit,
    assert_same_prediction,
    both_paths,
    clean_fit,
    cluster_model,
    clusters,
    solver,
    survey,
)


def slopes(function, params, step=1e-4):
    """Central differences in each entry of a dict."""
    moved = [[function({**params, k: v + h}) for h in (step, -step)] for k, v in params.items()]
    return -np.diff(moved).ravel() / (2 * step)


@both_paths
def test_the_clean_fit_is_the_maximum_of_the_naive_likelihood(path):
    fit = pml.fit(survey().model(path))
    assert solver(fit) == path
    assert fit.loglik == pytest.approx(survey().naive(fit.params).laplace(), abs=1e-7)
    assert_allclose(slopes(lambda p: survey().naive(p).laplace(), fit.params), 0, atol=1e-3)
    assert_same_fit(fit, clean_fit())
    assert fit.check().ok


@both_paths
@pytest.mark.parametrize(("unit", "origin"), [(1000, (5e5, 6.2e6)), (1, (500, 6200)), (1e-5, 0)])
def test_metres_and_kilometres(path, unit, origin):
    fit = pml.fit(survey().but(coords=unit * survey().coords + origin).model(path))
    assert_same_fit(fit, clean_fit(), unit)
    found = fit.predict({**NEW, "field": unit * NEW["field"] + origin}, NEW_DATA)
    assert_same_prediction(found, clean_fit().predict(NEW, NEW_DATA))


@both_paths
@pytest.mark.parametrize(
    ("reml", "centre", "spread"), [(False, 2005, 10), (True, 1e5, 3e4)], ids=["year", "income"]
)
def test_a_covariate_on_a_large_scale(path, reml, centre, spread):
    fit = pml.fit(survey().but(x=centre + spread * survey().x).model(path), reml=reml)
    clean = clean_fit(reml)
    assert fit.loglik == pytest.approx(clean.loglik - reml * np.log(spread), abs=1e-6)
    assert_allclose(spread * fit.summary().loc["b"], clean.summary().loc["b"], rtol=1e-3)
    scales = ["sigma", "ls", "tau"]
    assert_allclose(fit.summary().loc[scales], clean.summary().loc[scales], rtol=1e-3)
    found = fit.predict(NEW, {**NEW_DATA, "x": centre + spread * NEW_DATA["x"]})
    assert_same_prediction(found, clean.predict(NEW, NEW_DATA))


@pytest.mark.parametrize(
    ("centre", "spread", "groups"), [(2005, 10, 25), (1e5, 3e4, 25), (2020, 2, 25), (2020, 2, 700)]
)
def test_a_random_slope_on_such_a_covariate(centre, spread, groups):
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(groups), 5), rng.normal(size=5 * groups)
    u = rng.normal([2, 0.2], [0.4, 0.3], (groups, 2))[group]
    y = rng.poisson(np.exp(u[:, 0] + u[:, 1] * x))

    def fit(centre, spread):
        X = np.column_stack([np.ones(len(x)), centre + spread * x])
        with pm.Model():
            chol, _, sd = pm.LKJCholeskyCov("L", n=2, eta=1, sd_dist=pm.HalfNormal.dist(shape=2))
            beta, effect = pm.Flat("beta", shape=2), pml.Grouped(group, design=X, chol=chol)
            pml.GLMM("y", pml.Poisson(), X @ beta, {"g": effect}, "laplace", observed=y)
            pm.Deterministic("slope", spread * beta[1])
            pm.Deterministic("slope_sd", spread * sd[1])
            pm.Deterministic("centre_sd", ((chol[0] + centre * chol[1]) ** 2).sum() ** 0.5)
            return pml.fit()

    raw, scaled = fit(centre, spread), fit(0, 1)
    assert raw.loglik == pytest.approx(scaled.loglik, abs=1e-4)
    assert_allclose(*(f.summary().iloc[-3:, :2] for f in (raw, scaled)), rtol=0.01)


@both_paths
def test_sites_a_billionth_apart_act_as_one(path):
    coords = survey().coords + 1e-9 * np.random.default_rng(0).normal(size=(ROWS, 2))
    fit = pml.fit(survey().but(coords=coords).model(path, sites=ROWS))
    assert_same_fit(fit, clean_fit())
    assert_same_prediction(fit.predict(NEW, NEW_DATA), clean_fit().predict(NEW, NEW_DATA))


@both_paths
@pytest.mark.parametrize("ls", [1e3, 1e6, 1e12])
def test_a_range_far_beyond_the_study_area(path, ls):
    params = {**PARAMS, "ls": ls}
    expected = survey().naive(params).laplace()
    assert pml.loglik(survey().model(path), params) == pytest.approx(expected, abs=1e-5)


@both_paths
def test_missing_responses_are_left_out_and_can_be_predicted(path, caplog):
    data, missing = survey(), np.isin(np.arange(ROWS), [0, 7, 20, 33, 63])
    with caplog.at_level(logging.INFO, "pymc"):
        model = data.but(y=np.where(missing, np.nan, data.y)).model(path)
    assert "5 of 64 responses are missing" in caplog.text
    assert {rv.name for rv in model.free_RVs} == set(PARAMS)

    fit, others = pml.fit(model), pml.fit(data.rows(~missing).model())
    assert_same_fit(fit, others)
    assert (fit.nobs, fit.bic) == (59, pytest.approx(others.bic))
    assert "59 observations (5 missing, left out)" in repr(fit)
    left = data.rows(missing)
    at = {"field": left.coords, "observer": left.observer}
    expected = others.predict(at, {"x": left.x, "offset": left.offset})
    assert_same_prediction(fit.predict().isel(point=missing), expected)


@both_paths
@pytest.mark.parametrize("how", ["exposure", "weight"])
def test_rows_without_exposure_or_weight_add_nothing(path, how):
    more = survey().rows(np.r_[np.arange(ROWS), 3, 9, 11])
    empty = np.arange(ROWS + 3) >= ROWS
    if how == "exposure":
        more = more.but(offset=np.where(empty, -np.inf, more.offset), y=more.y * ~empty)
    else:
        more = more.but(weights=1.0 * ~empty)
    fit = pml.fit(more.model(path))
    assert_same_fit(fit, clean_fit())
    assert fit.nobs == ROWS
    assert_same_prediction(fit.predict(NEW, NEW_DATA), clean_fit().predict(NEW, NEW_DATA))


@pytest.mark.parametrize(("path", "method"), [("dense", "laplace2"), ("sparse", "laplace")])
def test_rows_without_trials_add_nothing(path, method):
    n = np.where(np.arange(ROWS) % 7, 80, 0)
    data = survey().but(y=np.minimum(survey().y, n))
    fit = pml.fit(data.model(path, pml.Binomial(n), method))
    assert_same_fit(fit, pml.fit(data.rows(n > 0).model("dense", pml.Binomial(80), method)))
    assert fit.nobs == (n > 0).sum()


@both_paths
def test_counts_of_ten_million(path):
    """So many counts fix each group's predictor, and the estimates are those of a normal sample."""
    rng = np.random.default_rng(0)
    group, x = np.repeat(np.arange(20), 3), rng.normal(size=60)
    u = np.log(1e7) + 0.6 * rng.normal(size=20)
    fit = pml.fit(
        cluster_model(group, x, rng.poisson(np.exp(u[group] + 0.3 * x)), path=path),
        small_sample=False,
    )
    assert fit.converged
    assert solver(fit) == path
    assert_allclose(fit.params["beta"], [u.mean(), 0.3], atol=3e-4)
    assert_allclose(fit.params["sigma"], u.std(), rtol=1e-3)
    assert_allclose(fit.se["sigma"], u.std() / np.sqrt(40), rtol=2e-3)
    assert_allclose(fit.se["beta"][0], u.std() / np.sqrt(20), rtol=2e-3)
    assert fit.check().ok


@both_paths
def test_a_group_of_all_zeros(path):
    group, x, y = clusters(groups=15, mean=2.0)
    y = y * (group != 4)
    fit = pml.fit(cluster_model(group, x, y, path=path))

    def exact(p):
        K = p["sigma"] ** 2 * (group[:, None] == group)
        return naive.Model("poisson", y, p["a"] + p["b"] * x, K).laplace()

    top = dict(zip("ab", fit.params["beta"], strict=True), sigma=fit.params["sigma"])
    assert fit.loglik == pytest.approx(exact(top), abs=1e-7)
    assert_allclose(slopes(exact, top), 0, atol=1e-3)


def archipelago():
    """A ring of 14 areas, a chain of 7, a pair, and two islands. Three areas have no data."""
    W = np.zeros((25, 25))
    pairs = [(i, (i + 1) % 14) for i in range(14)] + [(i, i + 1) for i in (*range(14, 20), 21)]
    W[tuple(np.transpose(pairs))] = 1
    index = np.repeat(np.setdiff1d(np.arange(25), [3, 16, 24]), 2)
    rng = np.random.default_rng(1)
    g = rng.multivariate_normal(np.zeros(25), naive.bym2(W + W.T, 0.7), method="eigh")
    return W + W.T, index, rng.poisson(np.exp(2 + 0.6 * g[index]))


@pytest.mark.parametrize("kind", ["CAR", "ICAR", "BYM2"])
@pytest.mark.parametrize("path", ["dense", "sparse"])
def test_a_map_with_islands_components_and_empty_areas(kind, path, monkeypatch):
    if path == "sparse":  # as for a large map
        monkeypatch.setattr("pymc_laplace.core.solvers.choice.SMALL", 0)
    W, index, y = archipelago()
    K, extra = {
        "CAR": (naive.car(W, 0.8), [0.8]),
        "ICAR": (naive.icar(W), []),
        "BYM2": (naive.bym2(W, 0.7), [0.7]),
    }[kind]

    def fit(effect):
        with pm.Model():
            mu, sigma = pm.Flat("mu"), pm.HalfFlat("sigma")
            pml.GLMM("y", pml.Poisson(), mu, {"area": effect(sigma)}, "laplace", observed=y)
            return pml.fit()

    areal = fit(lambda s: getattr(pml, kind)(index, sparse.csr_array(W), s, *extra))
    dense = fit(lambda s: pml.Correlated(index, s**2 * K))
    assert (solver(areal), solver(dense)) == (path, "dense")
    assert_same_fit(areal, dense)
    by_row = areal.params["sigma"] ** 2 * K[np.ix_(index, index)]
    expected = naive.Model("poisson", y, areal.params["mu"], by_row).laplace()
    assert areal.loglik == pytest.approx(expected, abs=1e-7)

    everywhere = {"area": np.arange(25)}
    assert_same_prediction(areal.predict(everywhere), dense.predict(everywhere))
    island = areal.predict({"area": [24]}, plug_in=True)
    assert_allclose([island["mean"][0], island["sd"][0]], list(areal.params.values()))


def test_a_single_site_is_one_intercept():
    data = survey().but(coords=np.zeros((ROWS, 2)))
    for path in ("dense", "sparse"):
        found = pml.loglik(data.model(path, sites=SITES), PARAMS)
        assert found == pytest.approx(data.naive(PARAMS).laplace(), abs=1e-8)
