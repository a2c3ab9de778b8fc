"""A doubtful fit still gives its result, with one warning that names the cause."""

import re
import warnings
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core import mode
from pymc_laplace.estimating import tuning
from tests import naive
from tests.robustness.survey import (
    PARAMS,
    SITES,
    approx,
    both_paths,
    cluster_model,
    clusters,
    intercepts,
    maximise,
    survey,
)


def warned(call, *patterns):
    """The result of a call that gives exactly these warnings, each at the caller's own line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    assert len(caught) == len(patterns), [str(w.message) for w in caught]
    for warning, pattern in zip(caught, patterns, strict=True):
        assert warning.category is pml.LaplaceWarning
        assert Path(warning.filename).parent == Path(__file__).parent
        assert re.search(pattern, str(warning.message)), warning.message
    return result


def glm(X, y):
    """The Poisson regression's estimate, standard errors and log-likelihood."""
    beta, top = maximise(
        lambda b: naive.log_density("poisson", y, X @ b).sum(), np.zeros(X.shape[1])
    )
    return beta, np.sqrt(np.linalg.inv(X.T * np.exp(X @ beta) @ X).diagonal()), top


def field_model(y, path, nugget=False, by_row=False):
    data = survey().rows(slice(SITES))
    with pm.Model() as model:
        beta, sigma, ls = pm.Flat("beta", shape=2), pm.HalfFlat("sigma"), pm.HalfFlat("ls")
        tau = pm.HalfFlat("tau") if nugget else None
        effects = {"u": pml.Field(data.coords, pm.gp.cov.Matern32(2, ls), sigma, tau, approx(path))}
        if by_row:
            effects["row"] = pml.Grouped(np.arange(SITES), pm.HalfFlat("extra"))
        pml.GLMM("y", pml.Poisson(), beta[0] + beta[1] * data.x, effects, "laplace", observed=y)
    return model


@pytest.mark.parametrize(("path", "method"), [("dense", "laplace2"), ("sparse", "laplace")])
def test_no_spatial_signal(path, method):
    x = survey().x[:SITES]
    y = np.round(np.exp(1.5 + 0.4 * x))  # less spread than Poisson counts have
    fit = warned(
        lambda: pml.fit(field_model(y, path), method),
        "boundary for sigma",
        "^ls is not identified",
    )
    beta, se, top = glm(np.column_stack([np.ones(SITES), x]), y)
    assert fit.converged
    assert fit.params["sigma"] < 1e-5
    assert fit.loglik == pytest.approx(top, abs=1e-6)
    assert_allclose(fit.params["beta"], beta, atol=1e-4)
    assert_allclose(fit.se["beta"], se, rtol=1e-3)
    assert fit.se["ls"] == np.inf
    assert fit.confint().loc["ls"].tolist() == [0, np.inf]
    assert fit.confint().loc["sigma", "lower"] == 0
    assert re.search(r"sigma .* boundary\nls .* not identified", repr(fit))
    found = fit.predict()
    assert_allclose(found["mean"], beta[0] + beta[1] * x, atol=1e-3)
    assert np.isfinite(found["sd"]).all()


@both_paths
@pytest.mark.parametrize("method", ["laplace", "laplace2", "ela"])
def test_a_variance_of_zero(path, method):
    group, x, _ = clusters(groups=12)
    y = np.round(np.exp(1.5 + 0.4 * x))
    model = cluster_model(group, x, y, path=path)
    fit = warned(lambda: pml.fit(model, method), "boundary for sigma.*profile")
    beta, se, _ = glm(np.column_stack([np.ones(len(x)), x]), y)
    assert_allclose(fit.params["beta"], beta, atol=1e-4)
    assert_allclose(fit.se["beta"], se, rtol=1e-3)
    assert 0 < fit.se["sigma"] < 0.2
    assert [f.kind for f in fit.check().findings] == ["boundary"]
    if method == "laplace":
        lower, upper = fit.confint("profile").loc["sigma"]
        assert lower == 0 < upper < 0.2


@both_paths
@pytest.mark.parametrize(("family", "value"), [("poisson", 0), ("logit", 0), ("logit", 1)])
def test_separation(path, family, value):
    group, x, y = clusters(groups=20, size=8, sd=1.2, family=family)
    level = np.arange(len(y)) % 8 == 0
    declared = pml.Poisson() if family == "poisson" else pml.Bernoulli()
    X, names = np.column_stack([x, level]), ["one", "x", "rare"]
    model = cluster_model(group, X, np.where(level, value, y), declared, path, names)
    fit = warned(lambda: pml.fit(model), r"separation in beta\[rare\]:.*priors=True")

    # In the limit those rows are certain, and the others decide the rest.
    rest = pml.fit(cluster_model(group[~level], x[~level], y[~level], declared, path))
    assert fit.loglik == pytest.approx(rest.loglik, abs=1e-5)
    assert_allclose(fit.summary().drop("beta[rare]"), rest.summary(), rtol=2e-3, atol=1e-4)
    assert fit.se["beta"][2] == np.inf

    mended = warned(lambda: pml.fit(model, priors=True))
    assert 2 < abs(mended.params["beta"][2]) < 8
    assert mended.se["beta"][2] < 3


@both_paths
@pytest.mark.parametrize("reml", [False, True])
def test_collinear_covariates(path, reml):
    group, x, y = clusters(groups=15)
    names = ["one", "celsius", "kelvin"]
    X = np.column_stack([x, 1.8 * x])
    fit = warned(
        lambda: pml.fit(cluster_model(group, X, y, path=path, names=names), reml=reml),
        r"^beta\[celsius\] and beta\[kelvin\] cannot be told apart",
    )
    single = pml.fit(cluster_model(group, x, y, path=path), reml=reml)
    assert fit.params["beta"][1:] @ [1, 1.8] == pytest.approx(single.params["beta"][1], abs=1e-4)
    assert_allclose(fit.summary().iloc[[0, 3]], single.summary().iloc[[0, 2]], rtol=1e-3)
    assert np.isinf(fit.se["beta"][1:]).all()
    assert_allclose(fit.predict()["sd"], single.predict()["sd"], rtol=1e-3)


@both_paths
def test_a_range_that_is_bounded_in_the_wrong_unit(path):
    data = survey()
    with pm.Model():
        cov = pm.gp.cov.Matern32(2, pm.Uniform("ls", 0, 10))
        field = pml.Field(1000 * data.coords, cov, pm.HalfFlat("sigma"), approx=approx(path))
        pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {"u": field}, "laplace", observed=data.y)
        warned(pml.fit, "^ls is not identified.*independent noise.*coordinates' unit")


@pytest.mark.parametrize("groups", [10, 2000])
def test_two_factors_of_one_scale(groups):
    group, x, y = clusters(groups=groups, size=3, mean=2)
    with pm.Model():
        sigma = pm.Deterministic("sigma", pm.HalfFlat("c") * pm.HalfFlat("d"))
        effects = {"g": pml.Grouped(group, sigma)}
        pml.GLMM(
            "y", pml.Poisson(), pm.Flat("a") + pm.Flat("b") * x, effects, "laplace", observed=y
        )
        fit = warned(pml.fit, "^c and d are not identified.*cannot be told apart")
    assert_allclose(fit.se["sigma"], pml.fit(cluster_model(group, x, y)).se["sigma"], rtol=1e-3)


def test_a_negative_binomial_without_overdispersion():
    group, x, _ = clusters()
    y = np.round(np.exp(1 + 0.5 * x + group % 3 / 2))
    with pm.Model():
        family, effects = pml.NegativeBinomial(pm.HalfFlat("alpha")), pml.Grouped(group, 0.4)
        pml.GLMM("y", family, pm.Flat("mu") + 0.5 * x, {"g": effects}, "laplace", observed=y)
        fit = warned(pml.fit, "boundary for alpha.*infinite `alpha`")
    poisson = naive.Model(
        "poisson", y, fit.params["mu"] + 0.5 * x, 0.16 * (group[:, None] == group)
    )
    assert fit.loglik == pytest.approx(poisson.laplace(), abs=1e-5)
    assert 20 < fit.confint().loc["alpha", "lower"] < fit.confint().loc["alpha", "upper"] == np.inf


def test_a_column_of_zeros():
    group, x, y = clusters(groups=15)
    model = cluster_model(group, np.column_stack([x, 0 * x]), y)
    fit = warned(lambda: pml.fit(model), r"nothing about beta\[2\]")
    assert np.isfinite(fit.summary()["se"]).tolist() == [True, True, False, True]


@both_paths
def test_a_nugget_beside_a_group_for_each_row(path):
    rng = np.random.default_rng(1)
    y = rng.poisson(5 * (survey().y[:SITES] + 1) * np.exp(0.3 * rng.normal(size=SITES)))
    model = field_model(y, path, nugget=True, by_row=True)
    fit = warned(lambda: pml.fit(model), "^tau and extra cannot be told apart")
    one = pml.fit(field_model(y, path, nugget=True))
    assert fit.loglik == pytest.approx(one.loglik, abs=1e-6)
    assert_allclose(np.hypot(fit.params["tau"], fit.params["extra"]), one.params["tau"], rtol=1e-3)
    assert_allclose(fit.se["beta"], one.se["beta"], rtol=2e-3)
    assert fit.se["tau"] == fit.se["extra"] == np.inf


def test_a_group_for_each_normal_response():
    _, x, y = clusters(groups=8, family="normal")
    with pm.Model():
        row = pml.Grouped(np.arange(40), pm.HalfFlat("sigma"))
        family = pml.Normal(pm.HalfFlat("noise"))
        pml.GLMM("y", family, pm.Flat("mu") + 0.5 * x, {"row": row}, "laplace", observed=y)
        fit = warned(pml.fit, "^sigma and noise cannot be told apart")
    total = np.hypot(fit.params["sigma"], fit.params["noise"])
    assert total == pytest.approx(np.std(y - 0.5 * x), rel=1e-4)


def test_a_group_for_each_binary_response():
    _, x, y = clusters(family="logit")
    model = cluster_model(np.arange(len(y)), x, y, pml.Bernoulli())
    with pytest.warns(pml.LaplaceWarning) as caught:
        pml.fit(model)
    assert any("'group' has one binary response for each label" in str(w.message) for w in caught)


@both_paths
def test_a_random_effect_written_by_hand(path):
    group, x, y = clusters(groups=8, size=10, mean=2)
    with pm.Model() as model:
        eta = pm.Normal("mu") + pm.HalfNormal("sigma") * pm.Normal("z", shape=8)[group] + 0.5 * x
        other = intercepts(np.arange(80) % 5, path, 0.1)
        pml.GLMM("y", pml.Poisson(), eta, {"other": other}, "laplace", observed=y)
    warned(lambda: pml.fit(model), "'z'.*looks like a random effect.*`effects`")


@both_paths
def test_an_optimiser_that_runs_out_of_steps(path, monkeypatch):
    monkeypatch.setattr(tuning, "MAX_ITERATIONS", 1)
    with pytest.warns(pml.LaplaceWarning) as caught:
        fit = pml.fit(survey().model(path))
    assert re.match("The fit did not converge: .*1 ", str(caught[0].message))
    assert not fit.converged
    assert "NOT CONVERGED" in repr(fit)
    assert fit.check().findings[0].kind == "convergence"


@both_paths
def test_a_mode_that_is_not_found(path, monkeypatch):
    monkeypatch.setattr(mode, "MAX_STEPS", 1)
    model = survey().model(path)
    assert warned(lambda: pml.loglik(model, PARAMS), "not found in 1 Newton steps") == -np.inf
    with pytest.raises(ValueError, match="not found in 1 Newton steps"):
        pml.fit(model)


@both_paths
def test_an_overflow_is_minus_infinity(path):
    model = survey().model(path)
    assert warned(lambda: pml.loglik(model, {**PARAMS, "sigma": 1e200}), "minus inf") == -np.inf


def test_a_second_order_out_of_its_range():
    group, x, y = clusters(size=2, sd=2, family="logit")
    model, params = cluster_model(group, x, y, pml.Bernoulli()), {"beta": 0, "sigma": 100}
    value = warned(lambda: pml.loglik(model, params, "laplace2"), "cannot be trusted.*'auto'")
    assert value < 0


def test_a_method_that_does_not_suit_warns_once():
    rows = np.arange(60)
    with pm.Model() as model:
        effects = {"a": pml.Grouped(rows % 6, 1), "b": pml.Grouped(rows // 6, 1)}
        mu, y, method = pm.Flat("mu"), rows % 5, pml.Laplace2("diagonal")
        warned(lambda: pml.GLMM("y", pml.Poisson(), mu, effects, method, observed=y), "crossed")
    warned(lambda: pml.fit(model))
    warned(lambda: pml.fit(model, method))


@pytest.mark.parametrize("labels", [["oak", "oak ", "elm"], ["é", "e\u0301"], [1, "1", 2]])
def test_labels_that_look_alike(labels):
    warned(lambda: pml.Grouped(labels, 1), "look alike")


def test_a_warning_is_not_repeated_by_the_result():
    group, x, _ = clusters(groups=12)
    fit = warned(lambda: pml.fit(cluster_model(group, x, np.full(60, 3))), "boundary")
    warned(lambda: (repr(fit), fit.summary(), fit.se, fit.check(), fit.effects(), fit.predict()))
