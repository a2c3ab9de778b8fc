"""Integration against the exact sampler and closed forms, and its measure of its own error."""

import importlib
import logging

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.bayes.sampling.integration import surrogate
from pymc_laplace.bayes.sampling.integration.skewness import Skewness
from pymc_laplace.bayes.splines import HermiteSpline, RadialSpline

rng = np.random.default_rng(3)
ROWS = pd.DataFrame(
    {"g": np.arange(120) % 8, "u": rng.normal(size=120), "year": 2000 + np.arange(120) // 8}
)
F = 0.5 + 0.3 * ROWS["u"] + rng.normal(0, 0.6, 8)[ROWS["g"]]
ROWS["count"], ROWS["y"] = rng.poisson(rng.gamma(4, np.exp(F) / 4)), F + rng.normal(size=120)
ROWS["rank"] = np.digitize(2 * F + rng.logistic(size=120), [0, 2])


def sample(model, draws=1000, **options):
    return pml.sample(
        model, draws, **{"random_seed": 1, "progressbar": False, "cores": 1} | options
    )


def flat(idata, model):
    values = (idata["posterior"][rv.name].to_numpy() for rv in model.free_RVs)
    return np.hstack([x.reshape(x.shape[0] * x.shape[1], -1) for x in values])


@given(size=st.integers(1, 4), seed=st.integers(0, 999))
def test_the_splines_pass_through_their_nodes_and_keep_a_quadratic(size, seed):
    rng = np.random.default_rng(seed)
    nodes, x, A = (
        rng.normal(size=(31, size)),
        rng.normal(size=(5, size)),
        rng.normal(size=(size, size)),
    )
    nodes[:, 0] = np.linspace(-2, 2, 31)

    def quadratic(x):
        return np.sum(x @ A * x + x, axis=1)

    assert_allclose(
        HermiteSpline(nodes, quadratic(nodes), nodes @ (A + A.T) + 1)(x)[0],
        quadratic(x),
        1e-5,
        1e-5,
    )
    assert_allclose(
        RadialSpline(nodes, quadratic(nodes)[:, None])(x)[:, 0], quadratic(x), 1e-5, 1e-5
    )
    spline = HermiteSpline(nodes, np.sin(nodes).sum(axis=1), np.cos(nodes))
    assert_allclose(spline(nodes)[0], np.sin(nodes).sum(axis=1), atol=1e-6)
    assert_allclose(surrogate.differences(lambda x: spline(x)[0], nodes), np.cos(nodes), atol=1e-4)


@pytest.mark.parametrize("rows", [8, 2000])
def test_the_skewness_of_a_log_rate_is_that_of_a_log_gamma(rows):
    """Eight events, in so many rows."""
    higher = np.full(rows, -8 / rows)
    skewness = Skewness(np.full((rows, 1), 8**-0.5), higher, higher)
    x = skewness(special.ndtri((np.arange(9999)[:, None] + 0.5) / 9999))[:, 0] / np.sqrt(8)
    exact = stats.loggamma(8, -np.log(8))
    assert_allclose([x.mean(), x.std()], [exact.mean(), exact.std()], atol=0.003)
    assert stats.skew(x) == pytest.approx(exact.stats("s"), abs=0.04)


def test_the_jacobian_of_the_skewness():
    rng = np.random.default_rng(0)
    skewness, e = Skewness(rng.normal(0, 0.3, (9, 3)), *rng.normal(size=(2, 9))), rng.normal(size=3)
    J, volume, slopes = skewness.jacobian(e)
    assert_allclose(J, surrogate.differences(skewness, e[None])[0].T, 1e-6)
    volumes = [skewness.jacobian(e + h)[1] for h in 1e-7 * np.eye(3)]
    assert_allclose(slopes, np.subtract(volumes, volume) / 1e-7, atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("count ~ u + year + (1 | g)", "negative_binomial", {}),
        ("rank ~ u + year + (1 | g)", "ordinal", {}),
        ("count ~ u + (1 | g)", "hurdle_poisson", {"zero": "~ (1 | g)"}),
        ("y ~ u + (1 + u | g)", "normal", {}),
    ],
)
def test_it_agrees_with_the_exact_sampler(formula, family, options):
    model = pml.from_formula(formula, ROWS, family, method="laplace", **options)
    ours, exact = sample(model), sample(model, 500, algorithm="independence")
    attrs, other = ours["posterior"].attrs, exact["posterior"].attrs
    assert attrs["sampler"] == "integration" and attrs["evaluations"] < 300
    assert attrs["log_evidence"] == pytest.approx(other["log_evidence"], abs=0.08)
    for x, y in zip(flat(ours, model).T, flat(exact, model).T, strict=True):
        assert stats.ks_2samp(x, y).statistic < 0.06


def test_hundreds_of_coefficients_have_their_closed_form():
    rng = np.random.default_rng(0)
    X, group = rng.normal(size=(400, 200)), np.arange(400) % 20
    y = X @ rng.normal(0, 0.1, 200) + rng.normal(size=20)[group] + rng.normal(size=400)
    with pm.Model() as model:
        effects = {"g": pml.Grouped(group, pm.Gamma("sigma", 4, 4))}
        pml.GLMM(
            "y", pml.Normal(1.0), X @ pm.Normal("beta", 0, 0.1, shape=200), effects, observed=y
        )
    idata, sigmas, logs, means = sample(model), np.linspace(0.3, 2.5, 23), [], []
    for sigma in sigmas:
        K = np.eye(400) + 0.01 * X @ X.T + sigma**2 * (group[:, None] == group)
        weights = np.linalg.solve(K, y)
        loglik = -(np.linalg.slogdet(2 * np.pi * K)[1] + y @ weights) / 2
        logs.append(loglik + stats.gamma.logpdf(sigma, 4, scale=0.25) + np.log(0.1))
        means.append([sigma, *(0.01 * weights @ X)])
    assert idata["posterior"].attrs["log_evidence"] == pytest.approx(
        special.logsumexp(logs), abs=0.02
    )
    draws = flat(idata, model)
    gaps = (draws.mean(axis=0) - special.softmax(logs) @ means) / draws.std(axis=0)
    assert np.abs(gaps).max() < 4 / np.sqrt(len(draws))


def test_a_prior_with_a_kink_at_the_peak():
    x = ROWS["y"].to_numpy()[::-1]
    with pm.Model() as model:
        effects = {"g": pml.Grouped(ROWS["g"], pm.HalfNormal("sigma"))}
        pml.GLMM("u", pml.Normal(1.0), pm.Laplace("b", 0, 0.03) * x, effects, observed=ROWS["u"])
    idata = sample(model, algorithm="integration")
    b, logs, u = np.linspace(-0.3, 0.3, 601), [], ROWS["u"].to_numpy()
    for sigma in np.linspace(0.005, 1, 100):
        K = np.eye(120) + sigma**2 * np.equal.outer(*[ROWS["g"].to_numpy()] * 2)
        logs.append(stats.multivariate_normal(cov=K).logpdf(u - np.outer(b, x)) - sigma**2 / 2)
    cdf = special.softmax(np.array(logs) - np.abs(b) / 0.03).sum(axis=0).cumsum()
    draws = idata["posterior"]["b"].to_numpy().ravel()
    assert stats.kstest(draws, lambda at: np.interp(at, b + 0.0005, cdf)).statistic < 0.03


def herds():
    return pml.from_formula("count ~ u + (1 | g)", ROWS, "poisson", method="laplace")


def test_it_measures_an_error_that_is_put_into_it(monkeypatch):
    """A tilt of the interpolated likelihood moves the mean of the scale."""
    model, true = herds(), HermiteSpline.__call__
    right = np.log(sample(model)["posterior"]["g_sd"])
    monkeypatch.setattr(
        HermiteSpline, "__call__", lambda s, x: true(s, x) + np.outer([0.3, 0], x[:, 0])
    )
    with pytest.warns(pml.LaplaceWarning, match="integrated posterior may be off by"):
        wrong = sample(model, algorithm="integration")["posterior"]
    shift = abs(float((np.log(wrong["g_sd"]).mean() - right.mean()) / right.std()))
    assert shift > 0.2 and 0.7 * shift < wrong.attrs["integration_error"] < 2 * shift


def test_and_then_auto_goes_on_and_says_so(monkeypatch, caplog):
    monkeypatch.setattr(
        importlib.import_module("pymc_laplace.bayes.sampling.sample"), "SMALL", 1e-9
    )
    with caplog.at_level(logging.INFO, "pymc"):
        attrs = sample(herds(), 20)["posterior"].attrs
    assert attrs["sampler"] == "independence Metropolis" and "integration_error" not in attrs
    assert "integration may be off by" in attrs["sampler_reason"]
    assert "goes on to independence Metropolis, because integration may be off" in caplog.text


def test_two_peaks_are_left_to_the_exact_sampler():
    with pm.Model() as model:
        eta = pm.Normal("a") ** 2 * ROWS["u"].to_numpy()
        pml.GLMM("y", pml.Normal(0.3), eta, {"g": pml.Grouped(ROWS["g"], 0.1)}, observed=ROWS["u"])
    with pytest.raises(ValueError, match=r"does not suit this posterior, because.*several peaks"):
        sample(model, algorithm="integration")


def test_the_result_does_not_pass_off_r_hat_as_a_check():
    attrs = sample(herds(), 10)["posterior"].attrs
    assert "R-hat and the ESS check nothing" in attrs["diagnostics"]
    assert 0 < attrs["integration_error"] < 0.04
