"""Each family through all that follows a fit, against sums over a grid of the effects."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.compat import get_group, new_idata
from tests import naive
from tests.families import models
from tests.families.models import GROUP, KINDS, fitted, model, posterior, responses, truth

kinds = pytest.mark.parametrize("kind", KINDS)
QUIET = {"progressbar": False}


def at_estimate(kind, draws=1):
    fit = fitted(kind)
    one = get_group(fit.to_arviz(1, chains=1), "posterior").drop_attrs()
    for name, value in fit.params.items():
        one[name][:] = value
    return new_idata(posterior=one.isel(draw=[0] * draws).assign_coords(draw=range(draws)))


def exact(kind, t):
    return special.logsumexp(posterior(kind, t)[2], axis=0).sum()


@kinds
def test_each_method_against_the_integral(kind):
    expected = exact(kind, truth(kind))
    limits = {
        "ep": 2e-3,
        "quadrature": 2e-3,
        "auto": 0.05,
        "laplace2": 0.1,
        "ela": 0.1,
        "laplace": 0.6,
    }
    for method, limit in limits.items():
        assert pml.loglik(model(kind), truth(kind), method) == pytest.approx(expected, abs=limit), (
            method
        )


@kinds
def test_the_fit_is_the_maximum_and_counts_its_parameters(kind):
    fit = fitted(kind)
    edges = np.cumsum([v.size for v in fit.params.values()])

    def loglik(x):
        pairs = zip(fit.params.items(), np.split(x, edges), strict=False)
        return exact(kind, {name: own.reshape(v.shape) for (name, v), own in pairs})

    table = fit.summary()
    slope = naive.gradient(loglik, table["estimate"].to_numpy())
    assert np.abs(slope * table["se"]).max() < 0.02
    assert (fit.nobs, fit.method) == (models.ROWS, "ep")
    assert fit.aic == pytest.approx(2 * len(table) - 2 * fit.loglik)


@kinds
def test_the_mean_response(kind):
    fit = fitted(kind)
    given, _, joint = posterior(kind, fit.params)
    weights = special.softmax(joint, axis=0)[:, GROUP]
    mean = (weights * given.mean).sum(axis=0)
    sd = np.sqrt((weights * (given.mean - mean) ** 2).sum(axis=0))
    found = fit.predict(scale="response", plug_in=True, **QUIET)
    if "ordinal" in kind:
        assert_allclose(found["mean"].sum("category"), 1, atol=1e-9)
        assert_allclose(found["mean"] @ found["category"], mean, rtol=0.01)
        return
    trials = models.TRIALS if "binomial" in kind else 1
    assert_allclose(trials * found["mean"], mean, rtol=0.02, atol=0.01)
    assert_allclose(trials * found["sd"], sd, rtol=0.25)  # the effects are only nearly normal


@pytest.mark.parametrize("scale", ["response", "observation"])
@kinds
def test_predictions_describe_their_draws(kind, scale):
    """At a few points, with the error of the estimates."""
    y = responses(kind)
    fit, level = fitted(kind), float(np.median(y[y > 0])) * 0.83
    level = 0.3 if scale == "response" and ("ordinal" in kind or "binomial" in kind) else level
    found = fit.predict(scale=scale, prob=0.8, threshold=level, **QUIET)
    count = 60 if (kind, scale) == ("censored", "response") else 3000
    draws = fit.predict_draws(scale=scale, draws=count, random_seed=0, **QUIET)
    assert draws.dims[1:] == found["mean"].dims
    error = 5 / np.sqrt(count)
    assert (abs(draws.mean("draw") - found["mean"]) < (error + 0.02) * found["sd"]).all()
    assert float((draws.std("draw") / found["sd"]).median()) == pytest.approx(1, abs=error / 2)
    assert_allclose((draws > level).mean("draw"), found["exceedance"], atol=error / 2 + 0.01)
    for end, p in (("lower", 0.1), ("upper", 0.9)):
        margin = 1e-6 * abs(found[end])
        assert ((draws < found[end] - margin).mean("draw") < p + error / 3 + 0.01).all()
        assert ((draws <= found[end] + margin).mean("draw") > p - error / 3 - 0.01).all()


@pytest.mark.parametrize("conditional", [False, True])
@kinds
def test_simulation(kind, conditional):
    fit, rng = fitted(kind), np.random.default_rng(0)
    u, v, log_weights = models.grid(fit.params)
    logs = posterior(kind, fit.params)[2] if conditional else log_weights + np.zeros(models.GROUPS)
    nodes = (logs + rng.gumbel(size=(150, *logs.shape))).argmax(axis=1)[:, GROUP]
    expected = models.law(kind, fit.params, u[nodes, 0], v[nodes, 0]).draw(rng)
    found = fit.simulate(150, conditional=conditional, random_seed=0).values
    for statistic in (
        lambda y: (y == 0).mean(axis=1),
        lambda y: np.arcsinh(y).mean(axis=1),
        lambda y: np.arcsinh(y).std(axis=1),
    ):
        assert stats.ks_2samp(statistic(found), statistic(expected)).pvalue > 1e-3


@kinds
def test_residuals(kind):
    fit = fitted(kind)
    assert stats.kstest(fit.residuals("quantile", random_seed=0), "norm").pvalue > 0.01
    modes = {name: table["mode"].to_numpy()[GROUP] for name, table in fit.effects().items()}
    given, y = models.law(kind, fit.params, modes["u"], modes.get("v", 0.0)), responses(kind)
    rng = np.random.default_rng(0)
    many = models.law(kind, fit.params, modes["u"] + np.zeros((400, 1)), modes.get("v", 0.0))
    sd = many.draw(rng).std(axis=0, ddof=1) + 1e-9
    pearson, deviance = fit.residuals("pearson"), fit.residuals("deviance")
    assert np.median((y - given.mean) / sd / pearson) == pytest.approx(1, abs=0.06)
    assert np.corrcoef(pearson, deviance)[0, 1] > 0.75
    assert fit.scaled_deviance().deviance == pytest.approx(deviance @ deviance)


@kinds
def test_leaving_one_out(kind):
    fit = fitted(kind)
    _, rows, joint = posterior(kind, fit.params)
    without = special.logsumexp(joint[:, GROUP] - rows, axis=0)
    expected = special.logsumexp(joint, axis=0)[GROUP] - without
    found = pml.compute_log_likelihood(at_estimate(kind), model(kind), **QUIET)
    assert_allclose(get_group(found, "log_likelihood")["y"][0, 0], expected, atol=5e-3)


@kinds
def test_cross_validation_by_group(kind):
    """A new group has the prior's effects, so its scores are sums over the grid."""
    fit, y = fitted(kind), responses(kind)
    found = pml.cross_validate(fit, 3, by="u", refit=False, random_seed=0, **QUIET).pointwise
    u, v, log_weights = models.grid(fit.params)
    given = models.law(kind, fit.params, u, v)
    expected = special.logsumexp(given.logp(y) + log_weights, axis=0)
    assert_allclose(found["logarithmic"], -expected, atol=2e-3)
    assert_allclose(
        found["mean"], (np.exp(log_weights) * given.mean).sum(axis=0), rtol=2e-3, atol=1e-4
    )
    assert np.isfinite(found[["brier", "spherical"]]).all(axis=None)
    if kind in ("ordinal", "zi-betabinomial", "hurdle-binomial"):
        p = [
            np.exp(special.logsumexp(given.logp(0 * y + k) + log_weights, axis=0))
            for k in range(12)
        ]
        assert_allclose(
            found["brier"], 1 - 2 * np.exp(expected) + np.square(p).sum(axis=0), atol=1e-4
        )


@kinds
def test_recovered_effects_and_predictions_from_draws(kind):
    fit, idata = fitted(kind), at_estimate(kind, 200)
    pml.sample_conditional_predictive(idata, model(kind), random_seed=0, **QUIET)
    given, _, joint = posterior(kind, fit.params)
    weights = special.softmax(joint, axis=0)
    for name, nodes in zip(fit.effects(), models.grid(fit.params), strict=False):
        found = get_group(idata, "posterior")[name][0]
        assert_allclose(
            found.mean("draw"), nodes[:, 0] @ weights, atol=0.3 * float(found.std("draw").max())
        )
    y = get_group(idata, "posterior_predictive")["y"][0]
    assert y.mean() == pytest.approx((weights[:, GROUP] * given.mean).sum(axis=0).mean(), rel=0.04)
    for scale in ["response", *["observation"] * (kind in ("ordinal", "zi-poisson", "joint"))]:
        found = pml.predict(idata, model(kind), scale=scale, draws=30, **QUIET)
        expected = fit.predict(scale=scale, plug_in=True, **QUIET)
        draws = pml.predict_draws(idata, model(kind), scale=scale, draws=2, **QUIET)
        assert draws.shape[1:] == found["mean"].shape
        for column in expected:
            assert (
                abs(found[column] - expected[column]) <= 0.25 * expected["sd"] + 1e-9
            ).mean() > 0.95
