"""Other links, ordered proportions and underdispersed counts, from the formula to the posterior."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymc_laplace as pml
from pymc_laplace.compat import get_group, new_idata
from tests.families import models
from tests.families.models import GROUP, ORDERED, ROWS, TRIALS, GenPois, U

QUIET = {"progressbar": False}
_rng = np.random.default_rng(0)
X = _rng.random(ROWS)
F = 1.5 + 0.8 * X + 0.2 * U[GROUP]
_P = stats.gumbel_l.cdf(2 * F - 4)
DATA = pd.DataFrame(
    {
        "x": X,
        "g": GROUP,
        "n": TRIALS,
        "time": _rng.gamma(30, 1 / F / 30),
        "level": _rng.normal(1 / F, 0.05),
        "growth": _rng.normal(np.exp(3 * F - 6), 0.4),  # some are negative
        "eggs": GenPois(F, 0.5).rvs(_rng),
        "cover": models.ordered_beta(3 * F - 6, 15, [-1.5, 1.5]).draw(_rng),
        "rank": np.digitize(3 * F - 6 + _rng.normal(size=ROWS), [-1, 0, 1]),
        "hits": _rng.binomial(TRIALS, _rng.beta(9 * _P, 9 * (1 - _P))),
    }
)
CASES = {
    "gamma-inverse": ("time", "gamma", "inverse"),
    "gamma-identity": ("time", "gamma", "identity"),
    "normal-inverse": ("level", "normal", "inverse"),
    "normal-log": ("growth", "normal", "log"),
    "genpois": ("eggs", "generalized_poisson", "log"),
    "ordbeta": ("cover", "ordered_beta", "logit"),
    "ranks-probit": ("rank", "ordinal", "probit"),
    "ranks-cloglog": ("rank", "ordinal", "cloglog"),
    "successes-cloglog": ("prop(hits, n)", "beta_binomial", "cloglog"),
}
MEASURED = list(CASES)[:4]


def declare(case, unit=1, terms="x + (1 | g)", **options):
    y, family, link = CASES[case]
    data = DATA if unit == 1 else DATA.assign(**{y: unit * DATA[y]})
    return pml.from_formula(f"{y} ~ {terms}", data, family, method="laplace", link=link, **options)


@cache
def fitted(case, unit=1):
    return pml.fit(declare(case, unit), small_sample=False)


@pytest.mark.parametrize("case", MEASURED)
@pytest.mark.parametrize("unit", [1e-7, 1e8])
def test_no_unit_matters(case, unit):
    def results(unit):
        fit = fitted(case, unit)
        tables = [fit.predict(DATA[:3], scale=s, **QUIET) for s in ("response", "observation")]
        scores = pml.cross_validate(fit, 2, by="g", refit=False, random_seed=0, **QUIET).pointwise
        return np.r_[
            fit.loglik + ROWS * np.log(unit),
            np.ravel([table.to_dataarray() for table in tables]) / unit,
            fit.predict_average(DATA[["x"]][:1]).to_numpy()[0] / unit,
            fit.r2(),
            scores["logarithmic"].mean() - np.log(unit),
            scores["brier"].mean() * (unit if "normal" in case else 1),
        ]

    assert_allclose(results(unit), results(1), rtol=1e-3)


@pytest.mark.pymc
@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("case", MEASURED)
def test_the_default_priors_follow_the_unit(case):
    link = CASES[case][2]
    factor = {"identity": 1e6, "inverse": 1e-6, "log": 1}[link]
    plain, scaled = (model.initial_point() for model in (declare(case), declare(case, 1e6)))
    expected = np.log(1e6) + plain["Intercept"] if link == "log" else factor * plain["Intercept"]
    assert scaled["Intercept"] == pytest.approx(expected)
    assert scaled["g_sd_log__"] - plain["g_sd_log__"] == pytest.approx(np.log(factor))
    if "normal" in case:
        assert scaled["sigma_log__"] - plain["sigma_log__"] == pytest.approx(np.log(1e6))


@pytest.mark.parametrize("case", CASES)
def test_what_follows_a_fit(case, tmp_path):
    fit = fitted(case)
    fit.save(tmp_path / "fit.nc")
    assert pml.load_fit(tmp_path / "fit.nc", declare(case)).loglik == fit.loglik
    assert 0 < fit.r2()["marginal"] < fit.r2()["conditional"] < 1
    assert np.isfinite(fit.means("x", at={"x": [0.2, 0.8]}).drop(columns="df")).all(axis=None)
    assert np.corrcoef(fit.residuals("pearson"), fit.residuals("deviance"))[0, 1] > 0.9
    assert stats.kstest(fit.residuals("quantile", random_seed=0), "norm").pvalue > 0.01
    smaller = pml.fit(declare(case, terms="(1 | g)"))
    assert fit.aic - smaller.aic == pytest.approx(2 - 2 * (fit.loglik - smaller.loglik))
    if CASES[case][2] in ("identity", "inverse", "probit"):
        with pytest.raises(ValueError, match="no ratio"):
            fit.tests(ratios=True)
    else:
        assert np.exp(fit.params["x"]) in fit.tests(ratios=True).loc["x"].to_numpy()


@pytest.mark.parametrize(
    ("case", "logp"),
    [
        ("gamma-inverse", lambda y, f, t: stats.gamma.logpdf(y, t["alpha"], 0, 1 / f / t["alpha"])),
        ("normal-log", lambda y, f, t: stats.norm.logpdf(y, np.exp(f), t["sigma"])),
        ("genpois", lambda y, f, t: GenPois(f, t["phi"]).logpmf(y)),
    ],
)
def test_the_integral_and_leaving_one_out(case, logp):
    fit = pml.fit(model := declare(case), "ep", small_sample=False)
    t, z = fit.params, np.linspace(-6, 6, 601)[:, None]
    f = t["Intercept"] + t["x"] * X + t["g_sd"] * z
    rows = logp(DATA[name := CASES[case][0]].to_numpy(), f, t).clip(-1e3)
    joint = rows @ (GROUP[:, None] == np.arange(models.GROUPS)) + special.log_softmax(-(z**2) / 2)
    assert fit.loglik == pytest.approx(special.logsumexp(joint, axis=0).sum(), abs=2e-3)
    posterior = get_group(fit.to_arviz(1, chains=1), "posterior").drop_attrs()
    for key, value in t.items():
        posterior[key][:] = value
    found = pml.compute_log_likelihood(new_idata(posterior=posterior), model, **QUIET)
    expected = special.logsumexp(joint, 0)[GROUP] - special.logsumexp(joint[:, GROUP] - rows, 0)
    assert_allclose(get_group(found, "log_likelihood")[name][0, 0], expected, atol=5e-3)


def test_the_mode_is_found_from_a_start_that_rules_out_a_count():
    """The first step suits the many low counts, and leaves the one high count impossible."""
    y, family = np.array([3] * 30 + [9]), pml.GeneralizedPoisson(0.3)
    with pm.Model() as model:
        pml.GLMM("y", family, pm.Flat("mu"), {"u": pml.Grouped(0 * y, 1.0)}, observed=y)
    u = np.linspace(1, 2, 2001)
    joint = GenPois(u[:, None], 0.3).logpmf(y).sum(axis=1) + stats.norm.logpdf(u)
    expected = special.logsumexp(joint) + np.log(u[1] - u[0])
    assert pml.loglik(model, {"mu": 0.0}, "ep") == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("case", ["gamma-inverse", "genpois"])
def test_a_posterior(case):
    model, fit = declare(case), fitted(case)
    idata = pml.sample(model=model, draws=200, chains=2, cores=1, random_seed=0, **QUIET)
    found = pml.Posterior(idata, model).predict(DATA[:3], scale="response", **QUIET)
    expected = fit.predict(DATA[:3], scale="response", **QUIET)
    assert (abs(found["mean"] - expected["mean"]) < 0.3 * expected["sd"]).all()


@pytest.mark.parametrize("scale", ["response", "observation"])
@pytest.mark.parametrize("case", ["gamma-inverse", "normal-inverse"])
def test_the_mean_falls_with_the_predictor(case, scale):
    fit = fitted(case)
    found = fit.predict(DATA[:4], scale=scale, threshold=0.52, prob=0.8, **QUIET)
    draws = fit.predict_draws(DATA[:4], scale=scale, draws=20_000, random_seed=0, **QUIET).values
    expected = np.array([draws.mean(0), draws.std(0), *np.quantile(draws, [0.1, 0.9], axis=0)])
    columns = found[["mean", "sd", "lower", "upper"]].to_dataarray().values
    assert (abs(columns - expected) < 0.04 * expected[1]).all()
    assert_allclose(found["exceedance"], (draws > 0.52).mean(0), atol=0.01)
    with pytest.raises(ValueError, match="effects alone"):
        fit.predict(scale="response", effects_only=True, **QUIET)


def test_a_predictor_near_zero_is_reported():
    fit, far = fitted("gamma-inverse"), pd.DataFrame({"x": [-1.5, -9.0], "g": 0})
    with pytest.warns(pml.LaplaceWarning, match="must be positive"):
        found = fit.predict(far, scale="response", **QUIET)
    assert np.isinf([*found["upper"], found["mean"][1]]).all()
    with pytest.warns(pml.LaplaceWarning, match="must be positive"):
        assert np.isfinite(fit.predict_total(far[:1], random_seed=0)["sd"]).all()
    with pytest.warns(pml.LaplaceWarning, match="NaN"):
        draws = fit.predict_draws(far, scale="observation", draws=5, random_seed=0, **QUIET)
    assert np.isnan(draws[:, 1]).all()


@pytest.mark.parametrize(
    ("family", "y", "logp"),
    [
        (pml.Gamma(5.0, "inverse"), "time", lambda y, f: stats.gamma.logpdf(y, 5, 0, 0.2 / f)),
        (pml.Normal(0.1, "inverse"), "level", lambda y, f: stats.norm.logpdf(y, 1 / f, 0.1)),
        (pml.GeneralizedPoisson(0.2), "eggs", lambda y, f: GenPois(f, 0.2).logpmf(y)),
    ],
)
def test_a_start_at_which_the_responses_are_impossible(family, y, logp):
    with pm.Model() as model:
        pml.GLMM("y", family, pm.Flat("a") + pm.Flat("b") * X, {}, observed=DATA[y])
    best = optimize.minimize(
        lambda t: -logp(DATA[y], t[0] + t[1] * X).sum(), [2.2, 0.8], method="Nelder-Mead"
    )
    assert pml.fit(model).loglik == pytest.approx(-best.fun, abs=1e-4)


def test_underdispersion_is_tested_against_the_poisson():
    poisson = pml.fit(pml.from_formula("eggs ~ x + (1 | g)", DATA, "poisson", method="laplace"))
    fit = fitted("genpois")
    expected = stats.chi2.sf(2 * (fit.loglik - poisson.loglik), 1)
    assert pml.lrt(poisson, fit).pvalue == pytest.approx(expected)


def test_too_few_possible_counts_are_reported():
    data = pd.DataFrame({"y": [0] * 10 + [1] * 30 + [2]})
    with pytest.warns(pml.LaplaceWarning, match="miss a total of one"):
        pml.fit(pml.from_formula("y ~ 1", data, "genpois"))


def test_the_scores_of_the_ordered_beta_count_both_ends():
    fit, z = fitted("ordbeta"), np.linspace(-6, 6, 61)
    found = pml.cross_validate(fit, 2, by="g", refit=False, random_seed=0, **QUIET).pointwise
    t, u = fit.params, np.linspace(-14, 14, 281)
    law = models.ordered_beta(
        t["Intercept"] + t["x"] * X[0] + t["g_sd"] * z, t["nu"], t["cutpoints"]
    )
    y = np.r_[0, 1, special.expit(u)]
    p = np.exp(law.logp(y[:, None])) @ special.softmax(-(z**2) / 2)
    squares = p[:2] @ p[:2] + np.trapezoid((p * y * (1 - y))[2:] ** 2, u)
    assert found["spherical"].iloc[0] ** 2 * squares == pytest.approx(
        ((squares - found["brier"].iloc[0]) / 2) ** 2, rel=1e-4
    )


def _cuts():
    return pm.Normal("cuts", [-1, 0, 1], 2, transform=ORDERED)


def _successes(f):
    p, nu = 1 - pm.math.exp(-pm.math.exp(f)), pm.HalfNormal("nu", 9)
    pm.BetaBinomial("y", nu * p, nu * (1 - p), TRIALS, observed=DATA["hits"])


@pytest.mark.pymc
@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("case", "likelihood"),
    [
        (
            "gamma-inverse",
            lambda f: pm.Gamma("y", a := pm.HalfNormal("a"), a * f, observed=DATA.time),
        ),
        (
            "normal-inverse",
            lambda f: pm.Normal("y", 1 / f, pm.HalfNormal("s"), observed=DATA.level),
        ),
        ("successes-cloglog", _successes),
        (
            "ranks-probit",
            lambda f: pm.OrderedProbit("y", f, _cuts(), observed=DATA["rank"], compute_p=False),
        ),
    ],
)
def test_marginalize_and_back(case, likelihood):
    with pm.Model() as model:
        f = pm.Normal("b") * X + pm.Normal("u", 0, pm.HalfNormal("sd"), shape=models.GROUPS)[GROUP]
        likelihood(f if "ranks" in case else f + pm.Normal("mu"))
    fit = pml.fit(pml.marginalize(model), "laplace")
    assert f"({CASES[case][2]} link)" in str(fit)
    assert fit.loglik == pytest.approx(fitted(case).loglik, abs=1e-4)


@pytest.mark.pymc
@pytest.mark.usefixtures("uncompiled")
def test_the_latent_model_needs_a_positive_predictor():
    latent = pml.latent_model(declare("normal-inverse"), centered=False)
    point, logp = latent.initial_point(), latent.compile_logp(latent["level"])
    mean, sigma = 1 / (point["Intercept"] + point["x"] * X), np.exp(point["sigma_log__"])
    assert logp(point) == pytest.approx(stats.norm.logpdf(DATA["level"], mean, sigma).sum())
    assert logp(point | {"Intercept": -point["Intercept"]}) == -np.inf


def test_a_family_object_keeps_its_link():
    family = pml.OrderedLogistic(fitted("ranks-probit").params["cutpoints"], link="probit")
    fit = pml.fit(pml.from_formula("rank ~ x + (1 | g)", DATA, family, method="laplace"))
    assert fit.loglik == pytest.approx(fitted("ranks-probit").loglik)


def test_a_hurdle_keeps_the_link():
    data = DATA.assign(time=DATA["time"] * (np.arange(ROWS) % 4 > 0))
    whole, positive = (
        pml.fit(pml.from_formula("time ~ x + (1 | g)", rows, family, link="inverse"), "laplace")
        for rows, family in ((data, "hurdle_gamma"), (data[data["time"] > 0], "gamma"))
    )
    found, expected = (fit.predict(data[:3], scale="response") for fit in (whole, positive))
    assert_allclose(found["mean"], 0.75 * expected["mean"], rtol=3e-3)
    assert np.isfinite(whole.residuals("deviance")).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pml.Normal(1.0, "probit"), r"\['identity', 'log', 'inverse'\]"),
        (lambda: pml.Gamma(1.0, None), r"\['log', 'inverse', 'identity'\]"),
        (lambda: pml.BetaBinomial(3, 1.0, "log"), "'cloglog'"),
        (lambda: pml.OrderedLogistic([0.0], link="loglog"), "'cloglog'"),
        (lambda: pml.from_formula("eggs ~ x", DATA, "poisson", link="identity"), r"\['log'\]"),
        (lambda: pml.from_formula("I(-time) ~ x", DATA, link="log"), "no positive value"),
        (lambda: pml.from_formula("eggs ~ x", DATA, "ordbeta"), "between 0 and 1"),
        (lambda: pml.from_formula("I(0 + (x > 0.5)) ~ 1", DATA, "ordbeta"), "'bernoulli'"),
        (lambda: pml.from_formula("cover ~ x", DATA, pml.OrderedBeta(2, [1, 0])), "must increase"),
        (lambda: pml.OrderedBeta(2.0, [0, 1, 2]), "two `cutpoints`"),
        (lambda: pml.from_formula("time ~ x", DATA, "genpois"), "fractional"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
