"""Tests of coefficients, contrasts, and the printed fit."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml

rng = np.random.default_rng(4)
DATA = pd.DataFrame({"herd": rng.integers(10, size=150), "x": rng.normal(size=150)})
DATA["feed"] = rng.choice(["hay", "oats", "rye"], 150)
DUMMIES = 1.0 * pd.get_dummies(DATA["feed"]).to_numpy()
X = np.column_stack([np.ones(150), DUMMIES[:, 1:], DATA["x"]])
SLOPES = rng.normal(0, [0.8, 0.5], (10, 2))[DATA["herd"]]
DATA["y"] = X @ [1, 0.3, 0.5, 0.1] + (SLOPES * X[:, [0, 3]]).sum(axis=1) + rng.normal(size=150)
DATA["count"] = rng.poisson(np.exp(X @ [1, 0.3, 0.5, 0.1])) * (rng.random(150) < 0.7)
KNOWN = {"sigma": 1.0, "herd_sd": 0.8}


@cache
def fitted(terms="feed + x"):
    return pml.fit(pml.from_formula(f"y ~ {terms} + (1 | herd)", DATA, priors=KNOWN))


@cache
def least_squares():
    """Generalised, with the known variances."""
    herd = DATA["herd"].to_numpy()
    W = np.linalg.solve(np.eye(150) + 0.64 * (herd[:, None] == herd), X)
    return (C := np.linalg.inv(W.T @ X)) @ W.T @ DATA["y"].to_numpy(), C


def test_z_and_p_are_those_of_least_squares():
    (beta, C), table = least_squares(), fitted().tests()
    assert list(table.index) == ["Intercept", "feed[oats]", "feed[rye]", "x"]
    z = beta / np.sqrt(C.diagonal())
    expected = {"estimate": beta, "se": beta / z, "z": z, "p": 2 * stats.norm.sf(np.abs(z))}
    expected["df"] = np.inf  # since sigma is known
    pd.testing.assert_frame_equal(table, pd.DataFrame(expected, table.index), rtol=1e-3)


def zero_sum():
    with pm.Model():
        feed = pm.ZeroSumNormal("feed", shape=3)
        eta = pm.Flat("mu") + DUMMIES @ feed + pm.Uniform("slope", -5, 5) * X[:, 3]
        pml.GLMM("y", pml.Normal(1), eta, {"u": pml.Grouped(DATA["herd"], 0.8)}, observed=DATA["y"])
        return pml.fit()


@pytest.mark.parametrize("fit", [fitted, lambda: fitted("0 + feed + x"), zero_sum])
def test_a_joint_test_does_not_depend_on_the_coding(fit):
    (beta, C), table = least_squares(), fit().tests(joint=True)
    chi2 = beta[1:3] @ np.linalg.solve(C[1:3, 1:3], beta[1:3])
    assert list(table.index) == ["feed"]
    assert_allclose(table.iloc[0], [chi2, 2, stats.chi2.sf(chi2, 2)], rtol=1e-3)


def test_contrasts_in_every_form():
    (beta, C), weights = least_squares(), {"feed[rye]": 1, "feed[oats]": -1}
    c = np.array([0, -1, 1, 0])
    estimate, se = c @ beta, np.sqrt(c @ C @ c)
    ends = stats.norm.interval(0.9, estimate, se)
    expected = [estimate, se, estimate / se, 2 * stats.norm.sf(abs(estimate) / se), *ends, np.inf]
    for form in (
        weights,
        pd.Series(weights),
        {"a": weights, "b": {"x": 1}},
        pd.DataFrame([weights]),
    ):
        assert_allclose(fitted().contrast(form, prob=0.9).iloc[0], expected, rtol=1e-3)


def test_ratios_and_the_coefficients_of_zeros():
    fit = pml.fit(pml.from_formula("count ~ feed", DATA, "poisson", zero="~ feed"))
    table, summary = fit.tests(ratios=True, prob=0.8), fit.summary(0.8)
    assert_allclose(table[["ratio", "lower", "upper"]], np.exp(summary.drop(columns="se")))
    assert fit.tests(joint=True)["df"].to_dict() == {"feed": 2, "zero_feed": 2}
    own = fit.contrast({"feed[rye]": 1}, ratios=True, prob=0.8)
    assert_allclose(own.iloc[0], table.loc["feed[rye]"], rtol=1e-5)


def test_only_what_can_be_zero_is_tested():
    with pm.Model():
        a, b, rate = pm.Flat("a"), pm.Flat("b"), pm.HalfFlat("rate")
        pm.Deterministic("sum", a + 2 * b), pm.Deterministic("ratio", pt.exp(a))
        family = pml.NegativeBinomial(pt.exp(pm.Flat("log_alpha")))
        eta = pt.log(rate) + a * X[:, 1] + b * X[:, 3]
        pml.GLMM("y", family, eta, {}, observed=DATA["count"])
        assert list(pml.fit().tests().index) == ["a", "b", "sum"]


def test_collinear_coefficients_have_no_test_but_their_sum_has():
    with pm.Model(), pytest.warns(pml.LaplaceWarning):
        beta = pm.Flat("beta", shape=3)
        pml.GLMM("y", pml.Normal(1), X[:, [0, 3, 3]] @ beta, {}, observed=DATA["y"])
        fit = pml.fit()
    assert fit.tests()["p"].isna().tolist() == [False, True, True]
    slope = np.polyfit(DATA["x"], DATA["y"], 1)[0]
    chi2 = 150 * DATA["x"].var(ddof=0) * slope**2
    assert_allclose(fit.tests(joint=True).loc["beta", ["chi2", "df"]], [chi2, 1], rtol=1e-4)
    found = fit.contrast(
        {"sum": {"beta[1]": 1, "beta[2]": 1}, "gap": {"beta[1]": 1, "beta[2]": -1}}
    )
    assert_allclose(found["se"], [(150 * DATA["x"].var(ddof=0)) ** -0.5, np.inf], rtol=1e-4)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda fit: fit.tests(ratios=True), ValueError, "is no ratio"),
        (lambda fit: fit.tests(joint=True, ratios=True), ValueError, "not both"),
        (lambda fit: fit.tests(prob=0.9), ValueError, "`prob` sets"),
        (lambda fit: fit.contrast({"feed[hay]": 1}), ValueError, "no coefficient.*oats"),
        (lambda fit: fit.contrast({"x": 0}), ValueError, "not zero"),
        (lambda fit: fit.contrast([0, 1, -1, 0]), TypeError, "must be a dict"),
    ],
)
def test_refusals(call, error, message):
    with pytest.raises(error, match=message):
        call(fitted())


@pytest.mark.parametrize("compute_corr", [True, False])
def test_slopes_print_once_by_name(compute_corr):
    design = pd.DataFrame({"Intercept": 1.0, "x": DATA["x"]})
    with pm.Model():
        found = pm.LKJCholeskyCov("L", 1, 2, pm.HalfNormal.dist(), compute_corr=compute_corr)
        chol = found[0] if compute_corr else pm.math.expand_packed_triangular(2, found)
        effects = {"herd": pml.Grouped(DATA["herd"], design=design, chol=chol)}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("sigma")), pm.Flat("mu"), effects, observed=DATA["y"])
        rows = str(pml.fit()).partition("other parameters\n")[2].splitlines()[1:]
    expected = pml.fit(pml.from_formula("y ~ 1 + (x | herd)", DATA)).summary()
    labels = ["herd_sd[Intercept]", "herd_sd[x]", "herd_corr[Intercept, x]", "sigma"]
    assert [row.rsplit(maxsplit=4)[0] for row in rows] == labels
    numbers = np.array([row.rsplit(maxsplit=4)[1:] for row in rows], float)
    assert_allclose(numbers, expected.loc[labels], rtol=3e-3, atol=1e-3)


def test_the_interval_of_a_slopes_sd_does_not_depend_on_the_centre_of_its_covariate():
    rng, herd = np.random.default_rng(0), np.repeat(np.arange(30), 8)
    x, slopes = rng.normal(size=240), rng.normal(size=(2, 30))[:, herd]
    data = pd.DataFrame({"herd": herd, "y": slopes[0] + slopes[1] * x + rng.normal(size=240)})
    fits = (
        pml.fit(pml.from_formula("y ~ x + (x | herd)", data.assign(x=x + c)), small_sample=False)
        for c in (0, 2)
    )
    first, second = (fit.summary() for fit in fits)
    assert_allclose(first.loc["herd_sd[x]"], second.loc["herd_sd[x]"], rtol=2e-3)
    r, se, *ends = first.loc["herd_corr[Intercept, x]"]
    assert_allclose(
        np.arctanh(ends) - np.arctanh(r), np.array([-1.96, 1.96]) * se / (1 - r**2), 1e-4
    )


def test_singular_slopes_print_no_interval():
    data = DATA.assign(y=SLOPES[:, 0] * (1 + X[:, 3]))
    with pytest.warns(pml.LaplaceWarning, match="boundary"):
        fit = pml.fit(pml.from_formula("y ~ 1 + (x | herd)", data, priors={"sigma": 1.0}))
    assert str(fit).splitlines()[-1].split() == ["herd_corr[Intercept,", "x]", "1", "singular"]
    for call in (fit.summary, fit.confint):
        with pytest.warns(pml.LaplaceWarning, match="is singular.*too narrow"):
            call()
    assert fit.confint(names="Intercept").shape == (1, 2)


def test_a_coefficient_that_acts_nonlinearly_has_no_ratio():
    with pm.Model():
        odds = pm.math.logit(pm.math.invprobit(pm.Flat("zero")))
        eta = pm.Flat("mu") + pm.Uniform("slope", -5, 5) * X[:, 3]
        pml.GLMM("y", pml.ZeroInflated(pml.Poisson(), odds), eta, {}, observed=DATA["count"])
        fit = pml.fit()
    assert fit.tests(ratios=True)["ratio"].isna().to_dict() == {"zero": 1, "mu": 0, "slope": 0}
    assert fit.contrast({"zero": 1}, ratios=True)["ratio"].isna().all()


def test_labels_stay_text_and_nothing_is_cut():
    long = "z<script>" + "a" * 90
    data = DATA.replace({"rye": long}).rename(columns={"herd": "<b>"})
    fit = pml.fit(pml.from_formula("y ~ feed + (1 | `<b>`)", data))
    with pd.option_context("display.max_columns", 2, "display.width", 20):
        text, html = repr(fit), fit._repr_html_()
    assert long in text and "Joint tests" in text and "..." not in text + html
    assert "&lt;script&gt;" + "a" * 90 in html and "&lt;b&gt;" in html
    assert "<script>" not in html and "<b>" not in html
