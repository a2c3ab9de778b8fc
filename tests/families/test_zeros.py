"""Hurdles against two GLMMs, the parts of a prediction, and comparisons between families."""

from functools import cache

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.compat import get_group
from tests import naive
from tests.families import models
from tests.families.models import GROUP, X, responses

QUIET = {"progressbar": False}
XY = np.random.default_rng(0).random((models.GROUPS, 2))[GROUP]
CATCH, COUNTS = responses("hurdle-gamma-effects"), responses("zi-nb")


def line(name, x=X):
    beta = pm.Normal(name, 0, 3, shape=2)
    return beta[0] + beta[1] * x


@cache
def catches(whole):
    with pm.Model() as model:
        eta, odds = line("beta", pm.Data("x", X)), line("gamma", pm.Data("z", X))
        size = {"u": pml.Grouped(GROUP, pm.HalfNormal("sd"))}
        presence = {"v": pml.Field(XY, pm.gp.cov.Matern12(2, 0.1), pm.HalfNormal("tau"))}
        family = pml.Gamma(pm.HalfNormal("alpha", 5))
        if whole:
            pml.GLMM("y", pml.Hurdle(family, odds, presence), eta, size, "laplace", observed=CATCH)
        else:
            pml.GLMM(
                "family", family, eta, size, "laplace", observed=np.where(CATCH > 0, CATCH, np.nan)
            )
            pml.GLMM("psi", pml.Bernoulli(), odds, presence, "laplace", observed=CATCH > 0)
    return model


@cache
def fitted(whole, **options):
    return pml.fit(catches(whole), **options)


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"method": "ep"}])
def test_a_hurdle_is_two_glmms(options):
    whole, apart = (fitted(own, **options) for own in (True, False))
    assert whole.loglik == pytest.approx(apart.loglik)
    assert_allclose(whole.summary(), apart.summary(), rtol=1e-6)
    assert whole.nobs == len(CATCH)
    assert "Hurdle Gamma GLMM, 120 observations" in str(whole)


@pytest.mark.parametrize("scale", ["link", "response", "observation"])
def test_each_part_needs_only_its_own_inputs(scale):
    whole, apart = (fitted(own) for own in (True, False))
    own = {"psi": ({"v": XY[:3] + 0.01}, {"z": X[:3]}), "family": ({"u": [4, 2, 9]}, {"x": X[:3]})}
    at, data = (a | b for a, b in zip(*own.values(), strict=True))
    means = []
    for part, given in own.items():
        expected = apart.predict(*given, scale, var_name=part).to_dataarray()
        for arguments in (given, (at, data)):
            found = whole.predict(*arguments, scale, part=part)
            assert_allclose(found.to_dataarray(), expected, rtol=1e-6)
        means.append(found["mean"])
    expected = means[1] if scale == "link" else means[0] * means[1]
    assert_allclose(whole.predict(at, data, scale)["mean"], expected, rtol=1e-4)
    with pytest.raises(ValueError, match="leaves the effect 'v' unspecified"):
        whole.predict(*own["family"], "response")


def counts(family, y=COUNTS, effects=True):
    with pm.Model() as model:
        own = {"u": pml.Grouped(GROUP, pm.HalfNormal("sd"))} if effects else {}
        pml.GLMM("y", family(), line("beta", pm.Data("x", X)), own, "laplace", observed=y)
    return model


def inflated(x=X):
    return lambda: pml.ZeroInflated(pml.Poisson(), line("gamma", pm.Data("z", x)))


def test_the_error_of_psi_reaches_the_predictions():
    """Against draws of the coefficients, whose errors in the two parts are correlated."""
    fit = pml.fit(counts(inflated(), effects=False))

    def loglik(t):
        return (
            models.with_zeros(stats.poisson(np.exp(t[0] + t[1] * X)), t[2] + t[3] * X, False)
            .logp(COUNTS)
            .sum()
        )

    estimate = np.r_[fit.params["beta"], fit.params["gamma"]]
    covariance = np.linalg.inv(-naive.gradient(lambda t: naive.gradient(loglik, t), estimate, 1e-3))
    t = np.random.default_rng(0).multivariate_normal(estimate, covariance, 400_000).T
    mu, psi = np.exp(t[0] - 1.5 * t[1]), special.expit(t[2] - 1.5 * t[3])
    for part, draws in {None: mu * psi, "psi": psi, "family": mu}.items():
        found = fit.predict({}, {"x": -1.5, "z": -1.5}, "response", part=part).to_dataarray()
        expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.025, 0.975])]
        assert_allclose(found[:, 0], expected, atol=0.03 * draws.std())


def test_the_unit_of_a_covariate_of_psi_does_not_matter():
    plain, year, income = (pml.fit(counts(inflated(x))) for x in (X, 2005 + X, 1e5 * (3 + X)))
    for other, unit in ((year, 1), (income, 1e5)):
        assert other.loglik == pytest.approx(plain.loglik, abs=1e-6)
        assert other.se["gamma"][1] * unit == pytest.approx(plain.se["gamma"][1], rel=1e-3)


def test_reml_keeps_the_error_that_psi_adds_to_the_coefficients():
    ml, reml = (pml.fit(counts(inflated()), reml=own) for own in (False, True))
    assert_allclose(reml.se["beta"], ml.se["beta"], rtol=0.06)
    assert_allclose(reml.se["gamma"], ml.se["gamma"], rtol=0.03)


def test_reml_keeps_the_error_that_cutpoints_add():
    def ranks(shift, reml):
        with pm.Model():
            family = pml.OrderedLogistic(pm.Flat("cuts", shape=3, transform=models.ORDERED))
            effects = {"u": pml.Grouped(GROUP, pm.HalfFlat("sd"))}
            pml.GLMM(
                "y",
                family,
                pm.Flat("b") * (X + shift),
                effects,
                "laplace",
                observed=responses("ordinal"),
            )
            return pml.fit(reml=reml).se["b"]

    assert_allclose([ranks(0, True), ranks(2005, True)], ranks(0, False), rtol=0.02)


def test_counts_without_extra_zeros():
    y = np.random.default_rng(0).poisson(np.exp(1 + 0.5 * models.U[GROUP])).clip(1)
    with pytest.warns(pml.LaplaceWarning) as caught:
        fit = pml.fit(counts(lambda: pml.ZeroInflated(pml.Poisson(), pm.Flat("gamma")), y))
    assert any("no extra zeros" in str(own.message) for own in caught)
    assert fit.loglik == pytest.approx(pml.fit(counts(pml.Poisson, y)).loglik, abs=1e-4)


def test_likelihood_ratio_tests():
    def psi():
        return pml.ZeroInflated(pml.Poisson(), pm.math.logit(pm.Uniform("psi")))

    def hurdle(effects):
        return lambda: pml.Hurdle(
            pml.Poisson(),
            line("gamma"),
            {"v": pml.Grouped(GROUP, pm.HalfNormal("tau"))} if effects else None,
        )

    y = responses("hurdle-poisson-effects")
    plain, constant, varying, fixed, mixed = (
        pml.fit(counts(family, y))
        for family in (pml.Poisson, psi, inflated(), hurdle(False), hurdle(True))
    )
    for smaller, larger, share in (
        (plain, constant, 0.5),
        (constant, varying, 1),
        (fixed, mixed, 0.5),
    ):
        expected = share * stats.chi2(1).sf(2 * (larger.loglik - smaller.loglik))
        assert pml.lrt(smaller, larger).pvalue == pytest.approx(expected)
    with pytest.raises(ValueError, match="not nested: they have different families"):
        pml.lrt(plain, mixed)
    assert_allclose(
        sorted(pml.compare_fits([plain, varying, mixed])["aic"]),
        sorted(own.aic for own in (plain, varying, mixed)),
    )


def test_a_probability_of_zero_does_not_compare_with_a_density():
    tweedie, normal = (
        pml.fit(counts(family, CATCH))
        for family in (
            lambda: pml.Tweedie(pm.HalfFlat("phi"), 1.5),
            lambda: pml.Normal(pm.HalfFlat("sigma")),
        )
    )
    assert len(pml.compare_fits([tweedie, fitted(True)])) == 2
    with pytest.raises(ValueError, match="do not compare"):
        pml.compare_fits([tweedie, normal])


def test_a_hurdle_is_resampled_whole():
    fit = pml.fit(catches(True), priors=True)
    spread = pml.bootstrap(fit, 25, random_seed=0, **QUIET).summary()["se"]
    assert_allclose(spread, fit.summary()["se"], rtol=0.6)
    scores = pml.cross_validate(fit, 3, block_size=0.4, random_seed=0, **QUIET)
    assert scores.pointwise["logarithmic"].count() == len(CATCH)


@pytest.mark.parametrize("kind", ["hurdle-gamma-effects", "censored"])
def test_a_posterior_lies_around_its_mode(kind):
    idata = pml.sample(models.model(kind), 100, 2, random_seed=0, cores=1, **QUIET)
    fit, posterior = pml.fit(models.model(kind), priors=True), get_group(idata, "posterior")
    for name, se in fit.se.items():
        assert_allclose(
            (posterior[name].mean(("chain", "draw")) - fit.params[name]) / se, 0, atol=0.8
        )
    assert float(posterior["b"].std()) == pytest.approx(fit.se["b"], rel=0.2)


def test_maps_of_two_fields_and_of_ranks():
    def field(name):
        return {name: pml.Field(XY, pm.gp.cov.Matern12(2, 0.1), 0.7)}

    with pm.Model():
        family = pml.Hurdle(pml.Gamma(3), pm.Flat("odds"), field("v"))
        pml.GLMM("y", family, pm.Flat("mu"), field("u"), "laplace", observed=CATCH)
        whole = pml.fit().predict({"u": XY[:9], "v": XY[:9]}, scale="response")
    assert_allclose(pml.plots.maps(whole)[0].collections[0].get_offsets(), XY[:9])
    with pm.Model():
        family = pml.OrderedLogistic([-1, 0, 1])
        pml.GLMM("y", family, pm.Flat("mu"), field("u"), "laplace", observed=responses("ordinal"))
        ranks = pml.fit().predict({"u": XY[:9]}, scale="response")
    with pytest.raises(ValueError, match="Choose one category"):
        pml.plots.maps(ranks)
    assert len(pml.plots.maps(ranks.sel(category=1))) == 2
