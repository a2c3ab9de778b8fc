"""What a `Fit` reports: names, labels, standard errors, intervals, criteria and its print."""

import re
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from tests import naive
from tests.robustness.survey import cluster_model, clusters

pytestmark = pytest.mark.pymc

GROUP, X, Y = clusters(groups=15)


@cache
def fit():
    with cluster_model(GROUP, X, Y, names=["intercept", "dose"]) as model:
        beta, sigma = model["beta"], model["sigma"]
        pm.Deterministic("variance", sigma**2)
        pm.Deterministic("ratio", pm.math.exp(beta), dims="term")
        pm.Deterministic("mean", pm.math.exp(beta[0] + sigma**2 / 2))
        pm.Deterministic("fitted", model["X"] @ beta)
        pm.Deterministic("by_row", beta[1] * X)
        return pml.fit(small_sample=False)


@cache
def covariance():
    """The inverse of the naive likelihood's second differences in beta and sigma."""
    top, same = np.append(fit().params["beta"], fit().params["sigma"]), GROUP[:, None] == GROUP

    def at(step):
        a, b, sigma = top + step
        return naive.Model("poisson", Y, a + b * X, sigma**2 * same).laplace()

    steps = 1e-3 * np.eye(3)
    H = [[at(h + k) - at(h - k) - at(k - h) + at(-h - k) for h in steps] for k in steps]
    return np.linalg.inv(np.divide(H, -4e-6))


def test_names_shapes_and_labels():
    shapes = {"beta": (2,), "sigma": (), "variance": (), "ratio": (2,), "mean": ()}
    for values in (fit().params, fit().se):
        assert {name: value.shape for name, value in values.items()} == shapes
    table = fit().summary()
    assert list(table.columns) == ["estimate", "se", "lower", "upper"]
    assert list(table.index[:3]) == ["beta[intercept]", "beta[dose]", "sigma"]
    assert table.loc["ratio[dose]", "estimate"] == pytest.approx(np.exp(fit().params["beta"][1]))
    pd.testing.assert_frame_equal(fit().confint(), table[["lower", "upper"]])


def test_standard_errors_and_the_delta_method():
    p, se, V = fit().params, fit().se, covariance()
    assert_allclose([*se["beta"], se["sigma"]], np.sqrt(V.diagonal()), rtol=1e-4)
    assert_allclose(se["variance"], 2 * p["sigma"] * se["sigma"], rtol=1e-6)
    assert_allclose(se["ratio"], p["ratio"] * se["beta"], rtol=1e-6)
    slope = p["mean"] * np.array([1, 0, p["sigma"]])
    assert_allclose(se["mean"], np.sqrt(slope @ V @ slope), rtol=1e-4)


@pytest.mark.parametrize("prob", [0.5, 0.95, 0.999])
def test_wald_intervals_are_taken_on_the_unconstrained_scale(prob):
    p, se, table = fit().params, fit().se, fit().confint(prob=prob).T
    q = np.array(stats.norm.interval(prob))
    assert_allclose(table["beta[dose]"], p["beta"][1] + q * se["beta"][1], rtol=1e-6)
    assert_allclose(table["sigma"], p["sigma"] * np.exp(q * se["sigma"] / p["sigma"]), rtol=1e-6)
    assert_allclose(table["variance"], table["sigma"] ** 2, rtol=1e-6)
    assert_allclose(table["ratio[dose]"], np.exp(table["beta[dose]"]), rtol=1e-6)


def test_the_interval_of_a_share_stays_inside_its_bounds():
    with cluster_model(GROUP, X, Y) as model:
        pm.Binomial("tests", 20, pm.Beta("share", 1, 1), observed=19)
    ends = special.logit(0.95) + np.array(stats.norm.interval(0.95)) / np.sqrt(20 * 0.95 * 0.05)
    assert_allclose(pml.fit(model).confint().loc["share"], special.expit(ends), rtol=1e-3)


def test_criteria_count_the_free_parameters():
    assert fit().nobs == 75
    assert fit().aic == pytest.approx(6 - 2 * fit().loglik)
    assert fit().bic == pytest.approx(3 * np.log(75) - 2 * fit().loglik)
    assert (fit().mc_error, fit().pareto_k) == (None, None)


def test_the_print():
    lines = str(fit()).splitlines()
    assert lines[:2] == ["y: Poisson GLMM, 75 observations", "ML, method laplace; effects: group"]
    assert lines[2].startswith("errors are asymptotic")
    assert lines[3].startswith(f"log-likelihood {fit().loglik:.3f}, AIC {fit().aic:.2f}")
    assert lines[lines.index("Variances and other parameters") + 2].split() == [
        "sigma",
        *(f"{v:.4g}" for v in fit().summary().loc["sigma"]),
    ]
    restricted = str(pml.fit(cluster_model(GROUP, X, Y), pml.ELA(200), reml=True))
    assert re.search(
        r"REML, method ela.*\nerrors allow.*\nrestricted log-lik.*\nMonte Carlo error 0\.",
        restricted,
    )


def test_the_print_keeps_the_digits_of_a_precise_estimate():
    with pm.Model():
        pml.GLMM("y", pml.Normal(1.0), pm.Flat("mu"), {}, observed=np.full(100, 6200000.25))
        row = str(pml.fit()).splitlines()[-1]
    assert row.split()[:5] == ["mu", "6200000.25", "0.1", "6200000.05", "6200000.45"]


def test_correlated_coefficients_from_an_lkj_prior():
    """In a balanced design with known noise, the groups' own regressions give the estimate."""
    rng, design = np.random.default_rng(0), pd.DataFrame({"level": 1.0, "trend": [-1.0, 0, 1, 2]})
    u = rng.multivariate_normal([1, 0.5], [[1, 0.3], [0.3, 0.5]], 30)
    y = u @ design.T.to_numpy() + 0.3 * rng.normal(size=(30, 4))
    rows = pd.concat([design] * 30)
    with pm.Model():
        chol, _, _ = pm.LKJCholeskyCov("L", n=2, eta=2, sd_dist=pm.HalfNormal.dist(shape=2))
        effects = {"child": pml.Grouped(np.repeat(np.arange(30), 4), design=rows, chol=chol)}
        eta = rows.to_numpy() @ pm.Flat("beta", shape=2)
        pml.GLMM("y", pml.Normal(0.3), eta, effects, observed=y.ravel())
        found = pml.fit()
    own = np.linalg.lstsq(design, y.T, rcond=None)[0]
    S = np.cov(own, ddof=0) - 0.09 * np.linalg.inv(design.T @ design)
    sd, table = np.sqrt(S.diagonal()), found.summary()
    assert_allclose(found.params["L_stds"], sd, rtol=1e-4)
    assert_allclose(found.params["L_corr"], S / np.outer(sd, sd), rtol=1e-3)
    assert -1 < table.loc["L_corr[0, 1]", "lower"] < table.loc["L_corr[0, 1]", "upper"] < 1
    assert table.loc["L_corr[0, 0]", "se"] == 0
    assert found.aic == pytest.approx(10 - 2 * found.loglik)
    assert list(found.effects()["child"].loc[0].index) == ["level", "trend"]


def test_a_constrained_vector_counts_its_free_entries():
    level = np.arange(75) % 3
    with pm.Model(coords={"season": ["spring", "summer", "autumn"]}):
        eta = pm.Flat("mu") + pm.ZeroSumNormal("shift", dims="season")[level]
        pml.GLMM("y", pml.Poisson(), eta, {}, observed=Y)
        found = pml.fit()
    log_means = np.log(np.bincount(level, Y) / 25)
    assert_allclose(found.params["shift"], log_means - log_means.mean(), atol=1e-5)
    assert found.summary().index[-1] == "shift[autumn]"
    assert found.aic == pytest.approx(6 - 2 * found.loglik)


def test_a_model_without_parameters():
    with pm.Model():
        pml.GLMM("y", pml.Poisson(), 0.5, {"g": pml.Grouped(GROUP, 0.8)}, "laplace", observed=Y)
        found = pml.fit()
    expected = naive.Model("poisson", Y, 0.5, 0.64 * (GROUP[:, None] == GROUP)).laplace()
    assert (found.params, found.se, found.loglik) == ({}, {}, pytest.approx(expected))
    assert str(found).endswith("No parameters.")
    assert found.check().ok
