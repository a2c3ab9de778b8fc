"""`fit` and `loglik` on normal responses, where every answer has a closed form."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml
from pymc_laplace.estimating.problem import Problem
from tests import naive
from tests.robustness.survey import (
    approx,
    both_paths,
    cluster_model,
    clusters,
    intercepts,
    maximise,
    survey,
)

GROUPS, SIZE = 12, 5
GROUP = np.repeat(np.arange(GROUPS), SIZE)
rng = np.random.default_rng(0)
Y = 3 + rng.normal(size=GROUPS)[GROUP] + 0.7 * rng.normal(size=GROUPS * SIZE)


def one_way(path="sparse", mu=lambda: pm.Normal("mu", 1, 0.5), y=Y):
    with pm.Model() as model:
        mean, sigma, noise = mu(), pm.Gamma("sigma", 3, 6), pm.LogNormal("noise", 0, 1)
        pml.GLMM("y", pml.Normal(noise), mean, {"g": intercepts(GROUP, path, sigma)}, observed=y)
    return model


def exact(mu, sigma, noise):
    V = sigma**2 * (GROUP[:, None] == GROUP) + noise**2 * np.eye(len(Y))
    return naive.gaussian_loglik(Y - mu, V)


def anova(y, reml):
    """The estimates and standard errors of mu, sigma and noise in a balanced one-way design."""
    rows, within_df, between_df = y.reshape(GROUPS, SIZE), GROUPS * (SIZE - 1), GROUPS - reml
    within = rows.var(axis=1, ddof=1).mean()
    between = SIZE * GROUPS * rows.mean(axis=1).var() / between_df
    sigma = np.sqrt((between - within) / SIZE)
    sigma_se = np.sqrt(2 * between**2 / between_df + 2 * within**2 / within_df) / (2 * SIZE * sigma)
    se = [np.sqrt(between / len(y)), sigma_se, np.sqrt(within / (2 * within_df))]
    return np.column_stack([[y.mean(), sigma, np.sqrt(within)], se])


@both_paths
@pytest.mark.parametrize("reml", [False, True])
def test_the_analysis_of_variance(path, reml):
    fit = pml.fit(one_way(path), reml=reml, small_sample=False)
    assert fit.converged
    assert_allclose(fit.summary()[["estimate", "se"]], anova(Y, reml), rtol=1e-4)


@pytest.mark.parametrize("noise", [1e-2, 1e-4])
def test_noise_that_is_tiny_beside_the_effects(noise):
    rng = np.random.default_rng(1)
    y = rng.normal(size=GROUPS)[GROUP] + noise * rng.normal(size=len(GROUP))
    assert_allclose(
        pml.fit(one_way(y=y), small_sample=False).summary()[["estimate", "se"]],
        anova(y, False),
        rtol=2e-3,
    )


@both_paths
@pytest.mark.parametrize("reml", [False, True])
def test_a_spatial_linear_model(path, reml):
    data = survey()
    X, y = np.column_stack([np.ones(len(data.x)), data.x]), np.log(data.y + 0.5)
    with pm.Model():
        sigma, ls, noise = map(pm.HalfFlat, ["sigma", "ls", "noise"])
        field = pml.Field(data.coords, pm.gp.cov.Matern12(2, ls), sigma, approx=approx(path))
        pml.GLMM("y", pml.Normal(noise), X @ pm.Flat("beta", shape=2), {"u": field}, observed=y)
        fit = pml.fit(reml=reml)
    p = fit.params
    V = p["sigma"] ** 2 * np.exp(-naive.distances(data.coords, p["ls"]))
    V += p["noise"] ** 2 * np.eye(len(y))
    expected = naive.gaussian_loglik(y - X @ p["beta"], V, X if reml else None)
    assert fit.loglik == pytest.approx(expected, abs=1e-8)
    information = X.T @ np.linalg.solve(V, X)
    assert_allclose(information @ p["beta"], X.T @ np.linalg.solve(V, y), rtol=1e-4)
    if reml:
        assert_allclose(fit.se["beta"], np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-4)


@pytest.mark.filterwarnings("ignore:The first-order approximation is biased")
@pytest.mark.parametrize("reml", [False, True])
def test_a_large_fit_takes_fewer_differences_for_the_same_standard_errors(reml, monkeypatch):
    group, x, y = clusters(groups=800, size=4, family="logit")
    model = cluster_model(group, np.column_stack([x, x > 2]), y, pml.Bernoulli())
    fit = pml.fit(model, reml=reml, small_sample=False)
    assert not fit._solution.problem.small
    forward = fit.summary()
    monkeypatch.setattr(Problem, "small", True)
    central = pml.fit(model, reml=reml, small_sample=False).summary()
    assert_allclose(forward["se"], central["se"], rtol=1e-3)


def test_loglik_leaves_out_the_priors_and_takes_any_method():
    for method in (None, "laplace2", "ela", "quadrature"):
        found = pml.loglik(one_way(), {"mu": 2, "sigma": 0.4, "noise": 1.5}, method)
        assert found == pytest.approx(exact(2, 0.4, 1.5), abs=1e-8)


def test_priors_give_the_mode_on_the_natural_scale():
    def posterior(p):
        priors = stats.norm(1, 0.5), stats.gamma(3, scale=1 / 6), stats.lognorm(1)
        return exact(*p) + sum(prior.logpdf(v) for prior, v in zip(priors, p, strict=True))

    top = np.exp(maximise(lambda z: posterior(np.exp(z)), np.zeros(3))[0])
    fit = pml.fit(one_way(), priors=True)
    assert_allclose(fit.summary()["estimate"], top, rtol=1e-4)
    assert fit.loglik == pytest.approx(exact(*fit.params.values()), abs=1e-8)
    assert "ML with priors" in repr(fit)


@pytest.mark.parametrize("as_potential", [False, True])
def test_other_likelihood_terms_count(as_potential):
    extra = np.array([2.1, 2.9, 1.7, 2.4])
    with one_way() as model:
        if as_potential:
            pm.Potential("lab", pm.logp(pm.Normal.dist(model["mu"], model["noise"]), extra))
        else:
            pm.Normal("lab", model["mu"], model["noise"], observed=extra)

    def joint(z):
        mu, sigma, noise = np.exp(z)
        return exact(mu, sigma, noise) + stats.norm(mu, noise).logpdf(extra).sum()

    z, top = maximise(joint, np.zeros(3))
    fit = pml.fit(model)
    assert_allclose(fit.summary()["estimate"], np.exp(z), rtol=1e-4)
    assert fit.loglik == pytest.approx(top, abs=1e-7)
    assert pml.loglik(model, fit.params) == pytest.approx(top, abs=1e-7)
    assert fit.nobs == 60 + 4 * (not as_potential)


def test_a_variable_of_another_term_alone_is_fitted_and_an_unused_one_is_not():
    with one_way() as model:
        pm.Binomial("tests", 40, pm.Beta("sensitivity", 1, 1), observed=30)
        pm.Normal("unused")
    fit = pml.fit(model, small_sample=False)
    assert list(fit.params) == ["mu", "sigma", "noise", "sensitivity"]
    assert_allclose(fit.summary().iloc[3, :2], [0.75, np.sqrt(0.75 * 0.25 / 40)], rtol=1e-4)
    assert_allclose(fit.summary().iloc[:3, :2], anova(Y, False), rtol=1e-4)


def test_two_glmms_that_share_parameters():
    group, x, y = clusters(groups=20)
    with pm.Model():
        beta, sigma = pm.Flat("beta", shape=2), pm.HalfFlat("sigma")
        for name, rows in (("early", group < 8), ("late", group >= 8)):
            effects = {f"{name} group": pml.Grouped(group[rows], sigma)}
            pml.GLMM(
                name,
                pml.Poisson(),
                beta[0] + beta[1] * x[rows],
                effects,
                "laplace",
                observed=y[rows],
            )
        fit = pml.fit()
    whole = pml.fit(cluster_model(group, x, y))
    assert (fit.loglik, fit.bic) == pytest.approx((whole.loglik, whole.bic))
    assert_allclose(fit.summary(), whole.summary(), rtol=1e-3)


@pytest.mark.parametrize(
    "scale",
    [
        lambda: pm.math.exp(pm.Normal("log_sd")),
        lambda: pm.math.sqrt(pm.HalfNormal("variance")),
        lambda: pm.Gamma("precision", 1, 1) ** -0.5,
        lambda: pm.Uniform("sd", 0, 50),
        lambda: pm.HalfCauchy("sd", 1e4),
        lambda: pm.TruncatedNormal("sd", 0, 1, lower=0.01),
        lambda: pm.math.abs(pm.Normal("signed")),
    ],
)
def test_a_scale_may_be_any_expression(scale):
    with pm.Model():
        effects = {"g": pml.Grouped(GROUP, pm.Deterministic("sigma", scale()))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("noise")), pm.Flat("mu"), effects, observed=Y)
        table = pml.fit(small_sample=False).summary()
    assert_allclose(table.loc[["mu", "sigma", "noise"]].iloc[:, :2], anova(Y, False), rtol=1e-3)


def test_a_variable_keeps_its_support():
    with pytest.warns(pml.LaplaceWarning, match="boundary for mu"):
        fit = pml.fit(one_way(mu=lambda: pm.Uniform("mu", 0, 2)))
    assert fit.params["mu"] == pytest.approx(2)
    top = maximise(lambda z: exact(2, *np.exp(z)), np.zeros(2))[1]
    assert fit.loglik == pytest.approx(top, abs=1e-6)
    assert fit.confint().loc["mu", "upper"] == pytest.approx(2)


def test_a_poor_start_does_no_harm_and_the_model_is_unchanged():
    model = one_way()

    def state():
        return model.str_repr(), dict(model.named_vars), dict(model.rvs_to_initial_values)

    before = state()
    fit = pml.fit(model, "laplace2", start={"mu": -50, "sigma": 1e-6}, small_sample=False)
    assert_allclose(fit.summary()[["estimate", "se"]], anova(Y, False), rtol=1e-4)
    assert state() == before
    assert "method laplace;" in repr(pml.fit(model, small_sample=False))


def test_reml_takes_the_names_of_the_coefficients():
    group, x, y = clusters(family="normal")
    with pm.Model():
        eta = pm.Flat("a") + pm.Flat("b") * x
        effects = {"g": pml.Grouped(group, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Normal(1.0), eta, effects, observed=y)
        fit = pml.fit(reml=["a"])
    V = fit.params["sigma"] ** 2 * (group[:, None] == group) + np.eye(len(y))
    expected = naive.gaussian_loglik(y - fit.params["b"] * x, V, np.ones((len(y), 1)))
    assert fit.loglik == pytest.approx(expected, abs=1e-8)
