"""What the data do not determine gets no small standard error, p-value or score."""

import warnings

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_laplace as pml

pytestmark = pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")
WHOLE_LINE = [np.inf, -np.inf, np.inf]
ERROR = ["se", "lower", "upper"]


def survey(seed=0, rows=240):
    """A frame with a group, a covariate and two factors, and the effect of each row's group."""
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"g": np.arange(rows) % 20, "x": rng.normal(size=rows)})
    data["a"], data["b"] = rng.choice(list("pqr"), rows), rng.choice(list("uv"), rows)
    return rng, data, rng.normal(0, 0.5, 20)[data["g"]]


def fitted(formula, data, family="normal", method="laplace", small_sample=True, **options):
    model = pml.from_formula(formula, data, family, method=method, **options)
    return pml.fit(model, small_sample=small_sample)


def arms(first, second):
    y = np.concatenate([first, second])
    return pd.DataFrame({"y": y, "arm": ["a"] * len(first) + ["b"] * len(second)}).query("y > 0")


def truncated_fit(data, start):
    """The log-likelihood, the second arm's log mean and its standard error, by SciPy alone."""

    def loss(v):
        phi = np.exp(v[2])
        law = stats.nbinom(np.exp(np.where(data["arm"] == "a", v[0], v[1])) / phi, 1 / (1 + phi))
        return -(law.logpmf(data["y"]) - np.log(-np.expm1(law.logpmf(0)))).sum()

    top = optimize.minimize(loss, start, bounds=[(-15, 5)] * 3, tol=1e-13)
    steps = 1e-3 * np.eye(3)[1:]
    hessian = [
        [sum(s * t * loss(top.x + s * h + t * k) for s in (1, -1) for t in (1, -1)) for h in steps]
        for k in steps
    ]
    return -top.fun, top.x[1], np.sqrt(4e-6 * np.linalg.inv(hessian)[0, 0])


def test_a_coefficient_on_a_ridge():
    rng = np.random.default_rng(0)
    data = arms(rng.logseries(0.5, 60), rng.negative_binomial(1.5, 0.3, 200))
    with pytest.warns(pml.LaplaceWarning, match=r"Intercept and arm\[b\] are not identified"):
        fit = fitted("y ~ arm", data, "truncated_nbinom1", small_sample=False)
    loglik, mean, se = truncated_fit(data, [-14, 1, 1])
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    assert fit.summary().loc["arm[b]", ERROR].tolist() == WHOLE_LINE
    assert fit.tests()["p"].isna().all()
    assert list(fit.to_arviz(5).posterior.data_vars) == ["phi"]
    assert fit.confint("profile", names="arm").loc["arm[b]", "upper"] == np.inf
    second = fit.contrast({"Intercept": 1, "arm[b]": 1})
    assert_allclose(second[["estimate", "se"]], [[mean, se]], rtol=2e-3)
    assert_allclose(fit.curve("arm", scale="link")["se"], [np.inf, se], rtol=2e-3)


def test_a_peak_before_a_ridge_is_found():
    rng = np.random.default_rng(1)
    data = arms(rng.negative_binomial(0.15, 1 / 3, 400), rng.negative_binomial(3, 1 / 3, 200))
    fit = fitted("y ~ arm", data, "truncated_nbinom1")
    assert fit.loglik == pytest.approx(truncated_fit(data, [-1, 2, 1])[0], abs=1e-5)
    assert np.isfinite(fit.summary()["se"]).all()


@pytest.mark.parametrize(
    ("curve", "truth", "lost"),
    [
        (
            lambda x: pm.math.tanh(pm.Normal("k", 1, 5) * x),
            lambda x: np.sign(x) * (1 + (abs(x) < 0.2)),
            ["k"],
        ),
        (lambda x: abs(x) / (abs(x) + pm.HalfFlat("k")), np.square, ["top", "k"]),
    ],
)
def test_a_nonlinear_parameter_that_runs_off(curve, truth, lost):
    rng, data, _ = survey()
    x = data["x"].to_numpy()
    with pm.Model():
        eta, y = pm.Flat("top") * curve(x), truth(x) + 0.03 * rng.normal(size=len(x))
        pml.GLMM("y", pml.Normal(pm.HalfFlat("sigma")), eta, {}, observed=y)
        table = pml.fit(small_sample=False).summary()
    assert list(table.index[np.isinf(table["se"])]) == lost
    estimate, se = table.loc["sigma", ["estimate", "se"]]
    assert se == pytest.approx(estimate / np.sqrt(2 * len(x)), rel=1e-3)


def test_ranks_that_two_levels_do_not_share():
    rng, data, _ = survey()
    data["y"] = 2 * (data["a"] == "r") + rng.integers(2, size=len(data))
    se = fitted("y ~ a", data, "ordinal").summary()["se"]
    assert np.isinf(se).tolist() == [False, True, False, True, True]


def test_responses_that_are_fitted_exactly():
    fit = fitted("y ~ a", pd.DataFrame({"y": [1.0, 2.5, 4.0], "a": list("pqr")}))
    assert np.isinf(fit.summary()["se"]).all()
    assert fit.tests()["p"].isna().all()


def least_squares_gain(y, smaller, larger):
    """The fall in the sum of squares, and the rise in rank."""
    sums = [np.sum((y - X @ np.linalg.lstsq(X, y)[0]) ** 2) for X in (smaller, larger)]
    return sums[0] - sums[1], np.linalg.matrix_rank(larger) - np.linalg.matrix_rank(smaller)


@pytest.mark.parametrize("kind", ["dummies", "cells", "zero sum", "bounded"])
def test_a_joint_test_has_the_degrees_of_freedom_of_the_rank(kind):
    rng, data, _ = survey()
    data = data.query("a != 'r' or b != 'v'")
    a, b = (pd.factorize(data[name], sort=True)[0] for name in "ab")
    y = 0.3 * a * b + 0.2 * a + rng.normal(size=len(data))
    others = np.column_stack([np.ones(len(y)), 1e4 * b])
    level, count = (a, 3) if kind in ("dummies", "bounded") else (2 * a + b, 6)
    with pm.Model():
        if kind == "zero sum":
            factor = pm.ZeroSumNormal("factor", shape=count)
        elif kind == "bounded":
            factor = pm.Uniform("factor", -50, 50, shape=count)
        else:
            factor = pm.Flat("factor", shape=count)
        eta = others @ pm.Flat("others", shape=2) + factor[level]
        pml.GLMM("y", pml.Normal(1), eta, {}, observed=y)
        test = pml.fit().tests(joint=True).loc["factor", ["chi2", "df"]]
    whole = np.hstack([others, np.eye(count)[level]])
    assert_allclose(test, least_squares_gain(y, others, whole), rtol=1e-3)


def test_an_interaction_that_an_empty_cell_leaves_one_column():
    rng, data, _ = survey()
    data = data.assign(y=rng.normal(size=240)).query("a != 'r' or b != 'v'")
    test = fitted("y ~ a * b", data, priors={"sigma": 1.0}).tests(joint=True).loc["a:b"]
    main, cells = (pd.get_dummies(x, dtype=float) for x in (data[["a", "b"]], data.a + data.b))
    expected = least_squares_gain(data["y"].to_numpy(), main.to_numpy(), cells.to_numpy())
    assert_allclose(test[["chi2", "df"]], expected, rtol=1e-3)


def test_an_empty_cell_in_a_zero_part():
    rng, data, _ = survey(rows=600)
    level = pd.factorize(data["a"], sort=True)[0]
    y = rng.poisson(8, 600) * (rng.random(600) < 0.6 + 0.1 * level)

    def joint(size):
        with pm.Model():
            family = pml.ZeroInflated(pml.Poisson(), pm.Flat("odds", shape=size)[level])
            pml.GLMM("y", family, pm.Flat("mu"), {}, observed=y)
            return pml.fit().tests(joint=True)

    assert joint(4).loc["odds", "df"] == 2
    assert_allclose(joint(4), joint(3), rtol=1e-3)


@pytest.mark.parametrize("method", ["laplace", pml.Quadrature(3)])
def test_a_redundant_column_leaves_the_restricted_likelihood_alone(method):
    rng, data, effect = survey(rows=80)
    y, x = rng.poisson(np.exp(1 + effect)), data["x"].to_numpy()

    def fit(*columns):
        with pm.Model():
            eta = np.column_stack(columns) @ pm.Flat("beta", shape=len(columns))
            effects = {"g": pml.Grouped(data["g"], pm.HalfFlat("sigma"))}
            pml.GLMM("y", pml.Poisson(), eta, effects, method, observed=y)
            return pml.fit(reml=True)

    ones = np.ones(80)
    redundant, plain = fit(ones, 0 * x, x, 24 * x + 5), fit(ones, x)
    for name in ("loglik", "aic", "bic"):
        assert getattr(redundant, name) == pytest.approx(getattr(plain, name), abs=1e-5)
    assert len(pml.compare_fits({"redundant": redundant, "plain": plain})) == 2
    with pytest.raises(ValueError, match="rescaled covariates"):
        pml.compare_fits({"days": redundant, "hours": fit(ones, 0 * x, 24 * x + 5, x)})


@pytest.mark.parametrize("by_formula", [True, False])
def test_singular_slopes_have_no_narrow_interval(by_formula):
    _, data, effect = survey()
    data["x"] = np.arange(240) // 20 % 2 - 0.5
    data["y"] = effect * (1 + data["x"]) + np.where(np.arange(240) < 120, 0.5, -0.5)
    if by_formula:
        fit = fitted("y ~ x + (x | g)", data)
        names = ["g_sd[Intercept]", "g_sd[x]", "g_corr[Intercept, x]"]
    else:
        with pm.Model():
            sd, r = pm.HalfFlat("sd", shape=2), pm.Uniform("r", -1, 1)
            chol = sd[:, None] * pt.stack([[1.0, 0.0], [r, pt.sqrt(1 - r**2)]])
            design = np.column_stack([np.ones(len(data)), data["x"]])
            effects = {"g": pml.Grouped(data["g"], design=design, chol=chol)}
            family = pml.Normal(pm.HalfFlat("sigma"))
            pml.GLMM("y", family, design @ pm.Flat("beta", shape=2), effects, observed=data["y"])
            fit, names = pml.fit(), ["sd[0]", "sd[1]", "r"]
    table = fit.summary()
    expected = [[np.inf, 0, np.inf], [np.inf, 0, np.inf], [np.inf, -1, 1]]
    assert_allclose(table.loc[names, ERROR], expected, atol=1e-12)
    assert_allclose(fit.confint(), table[["lower", "upper"]])
    assert np.isinf(fit.se[names[0].partition("[")[0]]).all()
    assert str(fit).count("singular") == 3
    assert table.loc["sigma", "se"] < 0.1


def test_every_correlation_of_a_singular_covariance_gets_its_whole_range():
    rng, data, _ = survey()
    data["year"], data["y"] = 2000 + rng.normal(size=240), rng.normal(size=240)
    table = fitted("y ~ x + year + (x + year | g)", data).summary()
    assert_allclose(table.filter(like="g_corr", axis=0)[ERROR], [[np.inf, -1, 1]] * 3)
    assert_allclose(table.filter(like="g_sd", axis=0)[ERROR], [[np.inf, 0, np.inf]] * 3)


def test_independent_slopes_keep_their_errors_beside_a_variance_of_zero():
    rng, data, effect = survey()
    data["x"] = np.arange(240) // 120 - 0.5
    data["y"] = effect + np.tile(rng.normal(size=120), 2)
    table = fitted("y ~ x + (x || g)", data).summary()
    assert np.isfinite(table["se"]).all()
    assert table.filter(like="sd", axis=0)["estimate"].min() < 1e-5


def test_monte_carlo_noise_does_not_draw_an_estimate_off_its_boundary():
    rng, data, effect = survey(11)
    data["h"], data["y"] = rng.integers(8, size=240), rng.logistic(size=240) < 2 * effect
    formula = "y ~ (1 | g) + (1 | h)"
    with pytest.warns(pml.LaplaceWarning, match="boundary for h_sd"):
        noisy = fitted(formula, data, "bernoulli", pml.ELA(200, seed=2))
    exact = fitted(formula, data, "bernoulli", "ep")
    assert_allclose(noisy.summary().loc["h_sd"], exact.summary().loc["h_sd"], 0.05, 1e-5)


@pytest.mark.parametrize("method", ["auto", pml.ELA(200), "quadrature"])
def test_a_binary_scale_without_a_bound(method):
    group = np.arange(36) // 3
    data = pd.DataFrame({"g": group, "y": group % 3 == 0})
    with pytest.warns(pml.LaplaceWarning, match="do not bound the scale"):
        fit = fitted("y ~ (1 | g)", data, "bernoulli", method)
    assert np.isinf(fit.summary()["se"]).all()
    if method == "auto":  # in the limit, each group is one toss of a coin
        assert fit.loglik == pytest.approx(4 * np.log(1 / 3) + 8 * np.log(2 / 3), abs=0.02)


@pytest.mark.parametrize("family", ["nbinom1", "nbinom2"])
def test_quadrature_reaches_poisson_counts_without_dithering(family):
    _, data, effect = survey()
    data["y"] = np.round(np.exp(1 + effect + 0.3 * data["x"]))
    fit, poisson = (fitted("y ~ x + (1 | g)", data, f, "quadrature") for f in (family, "poisson"))
    assert fit.converged
    assert fit.loglik == pytest.approx(poisson.loglik, abs=1e-5)
    assert_allclose(fit.summary().iloc[:3], poisson.summary(), rtol=2e-3, atol=1e-5)
    assert [finding.kind for finding in fit.check().findings] == ["boundary"]
    assert max(run.top.evaluations for run in fit._solution.estimator.log) < 80


@pytest.mark.parametrize(("gap", "least", "hidden"), [(2, -1, True), (2, 0, False), (3, -1, False)])
def test_the_sign_of_a_rho_that_even_gaps_hide(gap, least, hidden):
    rng, time = np.random.default_rng(0), np.arange(0, 120, gap)
    series = rng.multivariate_normal(0 * time, 0.9 ** np.abs(time[:, None] - time))
    with pm.Model(), warnings.catch_warnings(record=True, action="always") as caught:
        effects = {"u": pml.AR1(time, sigma=pm.HalfFlat("sd"), rho=pm.Uniform("rho", least, 1))}
        pml.GLMM("y", pml.Normal(0.1), pm.Flat("mu"), effects, observed=series)
        fit = pml.fit()
    assert ["sign of rho" in str(warning.message) for warning in caught] == [True] * hidden
    assert np.isinf(fit.summary()["se"]).to_dict() == {"sd": False, "rho": hidden, "mu": False}


NEW = pd.DataFrame({"a": ["p", "r"], "x": 0.5, "g": 1})


@pytest.mark.parametrize(
    ("family", "zero"), [("nbinom2", None), ("poisson", "~ a"), ("truncated_poisson", "~ a")]
)
def test_predictions_for_a_level_with_only_zeros(family, zero):
    rng, data, effect = survey()
    data["y"] = rng.poisson(np.exp(2 + effect)) * (rng.random(240) < 0.7) * (data["a"] != "r")
    formula = "y ~ x + (1 | g)" if zero else "y ~ a + (1 | g)"
    fit = fitted(formula, data, family, zero=zero)
    rest = fitted(formula, data.query("a != 'r'"), family, zero=zero)
    with pytest.warns(pml.LaplaceWarning, match="1 of the points, from row 1.*do not determine"):
        table = fit.predict(NEW, scale="response", threshold=1).to_dataframe()
    assert table.loc[1, ["sd", "lower", "upper"]].tolist() == [np.inf, 0, np.inf]
    assert np.isnan(table.loc[1, "exceedance"])
    expected = rest.predict(NEW[:1], scale="response")["sd"].item()
    assert table.loc[0, "sd"] == pytest.approx(expected, rel=0.01)
    assert np.isinf(fit.predict_average(NEW)["se"]).tolist() == [False, True]
    assert np.isinf(fit.predict_total(NEW, by=[0, 1])["upper"]).tolist() == [False, True]
    assert np.isfinite(fit.predict_total(NEW)["sd"]).all()
    draws = fit.predict_draws(NEW, scale="observation", draws=3)
    assert np.isnan(draws).all("draw").values.tolist() == [False, True]
    assert np.isfinite(fit.predict(NEW, scale="response", plug_in=True)["sd"]).all()


def test_a_mean_that_a_ridge_leaves_as_it_is_keeps_its_error():
    y = np.append(np.random.default_rng(0).logseries(0.7, 200), [30, 40])
    fit = fitted("y ~ x", pd.DataFrame({"y": y, "x": np.arange(202) % 2}), "truncated_nbinom2")
    new = pd.DataFrame({"x": [0]})
    assert fit.predict(new)["sd"].item() == np.inf
    found = fit.curve("x").iloc[0]
    assert found["estimate"] == pytest.approx(y[::2].mean(), rel=1e-4)
    p = optimize.brentq(lambda p: stats.logser(p).mean() - y[::2].mean(), 0.1, 0.99)
    assert found["se"] == pytest.approx(stats.logser(p).std() / np.sqrt(101), rel=0.01)


def test_a_cross_validation_that_scores_nothing_is_refused():
    rng, data, _ = survey()
    fit = fitted("y ~ a", data.assign(y=rng.poisson(3, 240)), "poisson")
    with pytest.raises(ValueError, match="No row could be scored"):
        pml.cross_validate(fit, data["a"], progressbar=False)


@pytest.mark.parametrize(
    ("formula", "family", "zero"),
    [("y ~ a", "poisson", None), ("y ~ 1", "poisson", "~ a"), ("y ~ a", "ordinal", None)],
)
def test_a_partly_scored_cross_validation_says_so(formula, family, zero):
    rng, data, _ = survey()
    data["y"] = rng.integers(2, 5, 240) * (rng.random(240) < 0.6)
    alone = (data["a"] == "p").to_numpy()
    folds = np.where(alone, 2, np.arange(240) % 2)
    result = pml.cross_validate(fitted(formula, data, family, zero=zero), folds, progressbar=False)
    scores = result.pointwise["logarithmic"]
    assert (scores.isna() == alone).all()
    assert result.unscored == alone.sum()
    assert f"Only {(~alone).sum()} observations were scored" in str(result)
    assert result.scores["logarithmic"] == pytest.approx(scores[~alone].mean())


def test_reml_gives_no_error_that_rests_on_a_variance_which_it_cannot_see():
    rng, data, u = survey()
    data["y"] = data["x"] + u + rng.normal(size=len(data))
    fit = pml.fit(pml.from_formula("y ~ C(g) + x + (1 | g)", data), reml=True)
    without = pml.fit(pml.from_formula("y ~ C(g) + x", data), reml=True)
    tests = fit.tests()
    assert tests["p"].drop("x").isna().all()
    columns = ["estimate", "se", "z", "df"]
    assert_allclose(tests.loc["x", columns], without.tests().loc["x", columns], rtol=1e-3)
