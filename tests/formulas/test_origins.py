"""No origin or unit of a covariate changes a fitted value, a posterior or a Bayes factor."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml
from pymc_laplace.model.graph import ModelGraph

rng, n = np.random.default_rng(3), 160
DATA = pd.DataFrame(
    {
        "x": rng.uniform(-8, 8, n),
        "z": rng.normal(size=n),
        "t": rng.integers(-8, 8, n),
        "sex": rng.choice(["f", "m"], n),
        "g": rng.integers(10, size=n),
    }
)
_sign, _u = np.where(DATA["sex"] == "f", 1, -1), rng.normal(size=(2, 10))[:, DATA["g"]]
_f = _sign * (0.08 * DATA["x"] + 0.5 * np.sin(DATA["x"] / 2) + 0.4 * np.cos(DATA["t"] / 2))
_f += 0.5 * _u[0] + 0.08 * _u[1] * DATA["x"] + 0.6 * np.sin(DATA["t"] / 2)
DATA["normal"], DATA["poisson"] = _f + rng.normal(0, 0.5, n), rng.poisson(np.exp(1.5 + _f))
DATA["ordinal"] = 1 + np.digitize(2 * _f + rng.logistic(size=n), [-1, 0, 1])
NEW = DATA[:5].assign(t=[-9, 0, 3, 8, 10])


def moved(frame, origin, unit, step):
    return frame.assign(
        x=unit * (frame["x"] + origin),
        z=frame["z"] / unit + origin / 100,
        t=step * (frame["t"] + origin),
    ).assign(DATA_z=frame["z"] * unit)


def log_density(model, fit):
    """Of the posterior at a peak, in the coordinates that do not depend on any unit."""
    graph = ModelGraph(model, priors=True)
    X = model["design"].get_value()
    X = X - X.mean(axis=0) * ("cutpoints" in fit.params)
    volume = np.log(np.abs(np.linalg.qr(X, mode="r").diagonal())).sum()
    scales = [v for name, v in fit.params.items() if name.endswith("_sd") and not v.ndim]
    # An LKJ prior has no peak, so its factor is given a value.
    params = fit.params | ({"g_chol": [0.5, 0.0, 0.3]} if "g_chol" in fit.params else {})
    density = pml.loglik(model, params) + graph.log_prior(graph.to_z(params))
    return density - volume + np.log(scales).sum()


@pytest.mark.parametrize(
    ("family", "fixed", "effect", "origin", "unit", "step"),
    [
        ("poisson", "sex * x", "(1 + x | g)", 2012, 1.0, 1),
        ("ordinal", "x", "ar1(t)", 2012, 1.0, 604_800),
        ("normal", "z", "s(x, by=sex, k=5)", 2012, 1.0, 1),
        ("normal", "x * z", "rw(t, by=sex, order=2)", 2012, 1.0, 7),
        ("ordinal", "I(x^2) + x", "(1 | g)", -300, 365.25, 1),
        ("normal", "poly(x, 2, raw=TRUE) * sex", "ar1(t, by=sex)", 2012, -0.001, 2),
        ("poisson", "0 + x + sex", "s(t, varying=DATA_z, k=5)", -300, -0.001, 604_800),
        ("normal", "sex/x", "rw(t, by=sex)", 2012, 365.25, 2),
    ],
)
def test_each_kind_of_term(family, fixed, effect, origin, unit, step):
    found = []
    for change in ((0, 1.0, 1), (origin, unit, step)):
        with warnings.catch_warnings(action="ignore", category=pml.LaplaceWarning):
            formula, data = f"{family} ~ {fixed} + {effect}", moved(DATA, *change)
            model = pml.from_formula(formula, data, family, method="laplace")
            fits = pml.fit(model), pml.fit(model, priors="x |" not in effect)
            means = [fit.predict(moved(NEW, *change), scale="response")["mean"] for fit in fits]
        found.append((fits[0].loglik, log_density(model, fits[1]), np.array(means)))
    for first, second, tolerance in zip(*found, (1e-4, 2e-3, 2e-3), strict=True):
        assert_allclose(first, second, atol=tolerance, rtol=tolerance * (np.ndim(first) > 0))


@pytest.mark.parametrize("priors", [{}, {"z": pm.Normal.dist(3, 0.1)}])
def test_the_default_prior_is_the_one_that_is_documented(priors):
    data = moved(DATA, 2012, 1.0, 1)
    model = pml.from_formula("poisson ~ sex * x + C(g) + z", data, "poisson", priors)
    graph, X = ModelGraph(model, priors=True), model["design"].get_value()
    beta = np.random.default_rng(0).normal(size=X.shape[1]) / np.abs(X).max(axis=0)
    own = np.array(model.coords["column"]) == "z" if priors else np.zeros(len(beta), bool)
    Q, R = np.linalg.qr(X[:, ~own] / np.sqrt(n))
    white = Q.T @ (X @ beta - np.log(DATA["poisson"].mean())) / np.sqrt(n)
    expected = stats.norm(0, 2.5).logpdf(white).sum() + np.log(np.abs(R.diagonal())).sum()
    assert graph.log_prior(beta) == pytest.approx(
        expected + stats.norm(3, 0.1).logpdf(beta[own]).sum()
    )
    assert [rv.name for rv in model.free_RVs] == ["Intercept", "sex", "x", "C(g)", "z", "sex:x"]


def test_a_posterior_and_its_evidence(uncompiled):
    found = []
    for origin in (0, 2012):
        data = moved(DATA, origin, 1.0, 1)
        model = pml.from_formula("normal ~ sex * x + (1 | g)", data, priors={"sigma": 0.9})
        idata = pml.sample(model, 400, 1, random_seed=0, cores=1, progressbar=False)["posterior"]
        found.append((idata.attrs["log_evidence"], float(idata["sex:x"].mean())))
        prior = pm.draw([model[name] for name in ("Intercept", "x")], 400, random_seed=0)
        at_mean = prior[0] + prior[1] * data["x"][DATA["sex"] == "f"].mean()
        assert at_mean.std() == pytest.approx(2.5 * DATA["normal"].std() * 2**0.5, rel=0.2)
    assert found[0][0] == pytest.approx(found[1][0], abs=0.1)
    fit = pml.fit(model)
    assert_allclose(np.array(found)[:, 1], fit.params["sex:x"][0], atol=0.2 * fit.se["sex:x"][0])


def test_a_year_between_biennial_surveys_lies_between_them():
    data = DATA.assign(year=2 * DATA["t"] + 2016)
    model = pml.from_formula("normal ~ ar1(year)", data)
    fit = pml.fit(model)
    assert "over 2 units of year" in repr(fit)
    assert fit.params["ar1_year_rho"] ** 2 == pytest.approx(fit.params["ar1_year_step_rho"])
    yearly = pml.fit(
        pml.from_formula("normal ~ ar1(year)", data, priors={"ar1_year_rho": pm.Uniform.dist(0, 1)})
    )
    new = pd.DataFrame({"year": [2016, 2017, 2018, 2033]})
    for column in ("mean", "sd"):
        assert_allclose(fit.predict(new)[column], yearly.predict(new)[column], atol=1e-3)


def test_irregular_times_in_seconds_give_the_process_in_continuous_time():
    times = 1_700_000_000 + np.cumsum(np.random.default_rng(0).integers(40_000, 900_000, 60))
    data = pd.DataFrame({"t": times, "y": np.sin(times / 2e6) + 0.5 * DATA["z"][:60]})
    series, field = (
        pml.fit(pml.from_formula(f"y ~ {term}", data)) for term in ("ar1(t)", "field(t, nu=0.5)")
    )
    assert series.loglik == pytest.approx(field.loglik, abs=1e-5)
    assert -1 / np.log(series.params["ar1_t_rho"]) == pytest.approx(
        field.params["field_ls"], rel=1e-2
    )


def test_the_cube_of_a_year_counts_as_a_parameter():
    found = []
    for origin in (0, 2012):
        data, square = moved(DATA, origin, 1.0, 1), "poisson ~ t + I(t^2)"
        fits = [
            pml.fit(pml.from_formula(f, data, "poisson")) for f in (square, f"{square} + I(t^3)")
        ]
        found.append([fits[1].aic, pml.lrt(*fits).pvalue, fits[1].se["I(t ** 3)"]])
    assert_allclose(*found, 1e-3)


def test_cutpoints_that_rounding_hides_behind_the_powers_of_a_year_are_refused():
    rng = np.random.default_rng(0)
    t = rng.integers(-10, 11, 400)
    rating = np.digitize(4 * (t / 10) ** 3 - 0.3 * t + rng.logistic(size=400), [-1, 0, 1])

    def fit(terms, origin):
        data = {"y": rating, "t": t + origin}
        return pml.fit(pml.from_formula(f"y ~ {terms}", data, "ordered_logistic"))

    cubic = "t + I(t^2) + I(t^3)"
    with pytest.raises(ValueError, match="cube of a calendar year"):
        fit(cubic, 2010)
    assert fit("poly(t, 3)", 2010).aic == pytest.approx(fit(cubic, 0).aic)


@pytest.mark.parametrize("reml", [False, True])
def test_ratings_on_the_square_of_a_year_keep_their_errors_and_parameters(reml):
    rng = np.random.default_rng(0)
    t, g = rng.integers(-2, 3, 300), rng.integers(15, size=300)
    rating = np.digitize(0.3 * t**2 + rng.normal(size=15)[g] + rng.logistic(size=300), [-1, 0, 1])
    for origin in (0, 2018):
        data = {"y": rating, "t": t + origin, "g": g}
        model = pml.from_formula("y ~ t + I(t^2) + (1 | g)", data, "ordered_logistic")
        fit = pml.fit(model, "laplace", reml=reml)
        assert fit.aic + 2 * fit.loglik == pytest.approx(2 * 6)
        if not origin:
            centred = fit.se["I(t ** 2)"]
    assert fit.se["I(t ** 2)"] == pytest.approx(centred, rel=0.02)


def test_a_shape_for_the_correlations_leaves_them_free_of_the_origin():
    found = []
    for origin in (0, 2012):
        data = moved(DATA, origin, 1.0, 1)
        model = pml.from_formula("normal ~ x + (x | g)", data, priors={"g_corr": 2})
        found.append(log_density(model, pml.fit(model)))
    assert found[0] == pytest.approx(found[1], abs=1e-3)
