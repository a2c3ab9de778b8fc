"""The restricted likelihood near a fit, and what it changes."""

from copy import copy

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.spatial.distance import cdist

import pymc_laplace as pml
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.small_sample import maximum
from pymc_laplace.estimating.small_sample.freedom import CUT, pooled_df

pytestmark = pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")

rng = np.random.default_rng(3)
ROWS = pd.DataFrame({"g": np.arange(96) % 8, "u": rng.normal(size=96), "t": np.arange(96) // 8})
ROWS["x"], ROWS["year"] = ROWS["g"] % 2, 2000.0 + ROWS["t"]
ROWS[["east", "north"]] = np.tile(rng.uniform(0, 5, (32, 2)), (3, 1))
F = 0.5 + 0.4 * ROWS["x"] + rng.normal(0, 0.7, 8)[ROWS["g"]] + 0.7 * np.sin(ROWS["east"])
ROWS["count"], ROWS["size"] = rng.poisson(rng.gamma(4, np.exp(F) / 4)), rng.gamma(3, np.exp(F))
ROWS["rank"] = np.digitize(2 * F + rng.logistic(size=96), [0.5, 2.5])
ROWS["y"], ROWS["yes"] = F + rng.normal(size=96), 1 * (ROWS["rank"] > 0)
CASES = {
    "counts": ("count ~ x + (1 | g)", "negative_binomial", {}),
    "slopes": ("size ~ x + u + (1 + u || g)", "gamma", {}),
    "ranks": ("rank ~ x + year + (1 | g)", "ordered_logistic", {}),
    "binary": ("yes ~ x + (1 | g)", "bernoulli", {"method": "ep"}),
    "hurdle": ("count ~ x + (1 | g)", "hurdle_poisson", {"zero": "~ x + (1 | g)"}),
    "zeros": ("I(count * (u < 0.6)) ~ x + (1 | g)", "zero_inflated_poisson", {}),
    "lognormal": ("size ~ x + (1 | g)", "lognormal", {}),
    "heavy": ("I(y + sin(t)) ~ x + ar1(t)", "student_t", {}),
    "field": ("count ~ x + (1 | g) + field(east, north)", "poisson", {}),
    "vecchia": ("y ~ x + field(east, north, approx=Vecchia(8))", "normal", {}),
    "smooth": ("count ~ s(east, k=6) + (1 | g)", "poisson", {}),
}


def declare(name):
    formula, family, options = CASES[name]
    return pml.from_formula(formula, ROWS, family, **{"method": "laplace"} | options)


@pytest.fixture(scope="module", params=CASES)
def pair(request):
    model = declare(request.param)
    return pml.fit(model), pml.fit(model, small_sample=False)


def test_the_gradient_of_the_adjustment(pair):
    solution = pair[0]._solution
    adjustment = copy(solution.restricted.estimator.adjustment)
    z = solution.problem.starts.generic
    for growth in (np.inf, -1):  # the second lies beyond the turn
        adjustment.growth = growth
        steps = 1e-5 * np.eye(len(z))
        slopes = [
            np.subtract(*(adjustment.term(z + s * h, None, False)[0] for s in (1, -1)))
            for h in steps
        ]
        assert_allclose(adjustment.term(z, None, True)[1], np.divide(slopes, 2e-5), 1e-4, 1e-6)


def test_estimates_stay_and_intervals_grow(pair):
    fit, plain = pair
    assert fit.loglik == plain.loglik
    assert_array_equal(fit.summary()["estimate"], plain.summary()["estimate"])
    tests, asymptotic = fit.tests(), plain.tests()
    assert np.isinf(asymptotic["df"]).all() and tests["df"].min() < 40
    assert tests["se"].prod() > asymptotic["se"].prod()
    assert "allow for estimated variances" in str(fit) and "small_sample=False" in str(plain)


@pytest.mark.parametrize("scale", ["link", "response"])
def test_predictions_keep_their_means(pair, scale):
    wide, narrow = (fit.predict(ROWS[:6], scale=scale) for fit in pair)
    assert_allclose(wide["mean"], narrow["mean"], 1e-12)
    assert (wide["upper"] - wide["lower"]).mean() > (narrow["upper"] - narrow["lower"]).mean()
    known = [fit.predict(ROWS[:6], scale=scale, plug_in=True) for fit in pair]
    assert known[0].equals(known[1])


def test_draws_have_the_intervals_of_predict(pair):
    fit = pair[0]
    predicted = fit.predict(ROWS[:4], scale="response", prob=0.9)
    draws = fit.predict_draws(ROWS[:4], scale="response", draws=20_000, random_seed=0)
    inside = (predicted["lower"] < draws) & (draws < predicted["upper"])
    assert_allclose(inside.mean("draw"), 0.9, atol=0.015)


def test_the_degrees_of_freedom_of_a_field_by_plain_algebra():
    """With the restricted likelihood and its Hessian written out, for an exponential kernel."""
    rows = ROWS[:64].assign(
        y=lambda d: d["y"] + 1.5 * np.sin(2 * d["north"]) * np.sin(2 * d["east"])
    )
    formula = "y ~ u + field(east, north, nu=0.5)"
    fit = pml.fit(pml.from_formula(formula, rows, "normal"), reml=True)
    X, y = np.column_stack([np.ones(64), rows["u"]]), rows["y"].to_numpy()
    distance = cdist(*[rows[["east", "north"]]] * 2)

    def at(theta):
        """The restricted log-likelihood, the coefficients' variances, and that of a far point."""
        sd, ls, sigma = np.exp(theta)
        P = np.linalg.inv(sd**2 * np.exp(-distance / ls) + sigma**2 * np.eye(64))
        V = np.linalg.inv(X.T @ P @ X)
        r = y - X @ V @ X.T @ P @ y
        loglik = (np.linalg.slogdet(P)[1] + np.linalg.slogdet(V)[1] - r @ P @ r) / 2
        return np.array([loglik, *V.diagonal(), sd**2 + V[0, 0]])

    def slopes(function, theta):
        return (
            np.array([function(theta + h) - function(theta - h) for h in 1e-3 * np.eye(3)]) / 2e-3
        )

    theta = np.log([fit.params[name] for name in ("field_sd", "field_ls", "sigma")])
    covariance = -np.linalg.inv(slopes(lambda t: slopes(at, t)[:, 0], theta))
    g, v = slopes(at, theta)[:, 1:], at(theta)[1:]
    df = 2 * v**2 / np.sum(g * (covariance @ g), axis=0)
    df = np.maximum(df, 3)  # below which no range takes them
    assert_allclose(fit.tests()[["se", "df"]].T, [np.sqrt(v[:2]), df[:2]], 2e-3)
    with pytest.warns(pml.LaplaceWarning):
        far = fit.predict({"east": [900], "north": [0], "u": [0]})
    assert_allclose((far["upper"] - far["mean"]) / np.sqrt(v[2]), stats.t.ppf(0.975, df[2]), 2e-3)


def level_groups(count):
    """Groups of five whose means are all but equal."""
    noise = np.random.default_rng(0).normal(size=(count, 5))
    y = noise - 0.9 * noise.mean(axis=1, keepdims=True)
    return pd.DataFrame({"y": y.ravel(), "g": np.repeat(np.arange(count), 5)}).eval("x = g % 2")


def test_a_variance_of_zero_still_costs_degrees_of_freedom():
    """Its estimate has the information of 4 df between the groups, and is cut off at zero."""
    fit = pml.fit(pml.from_formula("y ~ x + (1 | g)", level_groups(6), "normal"))
    assert fit.params["g_sd"] < 1e-4
    assert_allclose(fit.tests()["df"], 1 / (CUT / 4 + 1 / 28), 0.03)


def test_and_leaves_the_groups_no_wider_than_their_own_rows_would():
    fit = pml.fit(pml.from_formula("y ~ 1 + (1 | g)", rows := level_groups(20), "normal"))
    groups = fit.predict(rows[::5])
    assert (groups["upper"] - groups["lower"]).max() < 2 * 1.96 / np.sqrt(5)


@pytest.mark.filterwarnings("ignore:.*unseen labels")
def test_and_a_new_group_s_total_the_interval_of_its_prediction():
    fit = pml.fit(pml.from_formula("y ~ 1 + (1 | g)", level_groups(8), "normal"))
    new, ends = pd.DataFrame({"g": [99]}), ["lower", "upper"]
    total, predicted = fit.predict_total(new)[ends], fit.predict(new).to_dataframe()[ends]
    assert_allclose(np.diff(total), np.diff(predicted), 0.1)


@pytest.mark.filterwarnings("ignore:.*is not identified")
def test_a_series_that_vanishes_leaves_the_intercept_its_error():
    """The restricted likelihood rises towards a `rho` of one, where the series is a constant."""
    rng, year = np.random.default_rng(1), np.repeat(np.arange(10), 3)
    rows = pd.DataFrame({"year": year, "y": rng.poisson(np.exp(rng.normal(1.5, 0.25, 10))[year])})
    fit = pml.fit(pml.from_formula("y ~ 1 + ar1(year)", rows, "poisson"))
    assert_allclose(fit.tests()[["se", "df"]], [[rows["y"].sum() ** -0.5, 3]], 0.05)
    assert np.isfinite(fit.confint("profile", names="Intercept")).all(axis=None)


def test_a_small_sd_has_an_upper_end_near_the_exact_one():
    """The groups' mean square is just above that within them, and is a scaled chi-square."""
    rows = level_groups(12)
    within = rows.groupby("g")["y"].var().mean()
    means = rows.groupby("g")["y"].transform("mean") - rows["y"].mean()
    rows["y"] += means * (np.sqrt(1.08 * within / 5) / means[::5].std() - 1)
    fit = pml.fit(pml.from_formula("y ~ 1 + (1 | g)", rows, "normal"), reml=True)
    exact = np.sqrt((1.08 * 11 / stats.chi2.ppf(0.025, 11) - 1) * within / 5)
    assert fit.se["g_sd"] / fit.params["g_sd"] > 3  # so that Wald's end is 400 times the estimate
    assert exact < fit.confint().loc["g_sd", "upper"] < 1.5 * exact


def test_a_lognormal_total_of_one_point_is_its_mean():
    fit, point = pml.fit(declare("lognormal")), ROWS[:1]
    total = fit.predict_total(point, without="g", draws=20_000)[["lower", "upper"]]
    assert_allclose(total, fit.means("x")[:1][["lower", "upper"]], 0.03)


def test_a_treatment_of_one_group_out_of_two_has_no_test():
    rows = level_groups(2)
    fit = pml.fit(pml.from_formula("y ~ x + (1 | g)", rows, "normal"))
    with pytest.warns(pml.LaplaceWarning, match="restricted likelihood says nothing of"):
        assert np.isinf(fit.se["x"]) and np.isnan(fit.tests().loc["x", "p"])
    assert np.isinf(fit.compare("x")["se"]).all() and np.isnan(fit.anova().loc["x", "p"])
    assert np.isfinite(fit.predict(rows)["sd"]).all()  # the two groups themselves are known


def test_a_range_that_runs_away_leaves_finite_errors():
    rows = ROWS.assign(y=ROWS["east"] + 0.1 * ROWS["u"])
    model = pml.from_formula("y ~ field(east, north, nu=0.5)", rows, "normal")
    fit, plain = pml.fit(model), pml.fit(model, small_sample=False)
    assert 3 < fit.se["Intercept"] / plain.se["Intercept"] < 6
    wide, narrow = (f.confint().loc["field_ls"] for f in (fit, plain))
    assert wide["lower"] <= narrow["lower"] and wide["upper"] > narrow["upper"]


@pytest.mark.parametrize("reml", [False, True])
def test_a_large_model_takes_a_short_way_to_the_same_errors(reml, monkeypatch):
    fit = pml.fit(declare("counts"), reml=reml)
    expected = fit.summary(), fit.tests()["df"]
    monkeypatch.setattr(tuning, "SMALL_ROWS", 0)
    monkeypatch.setattr(maximum.RestrictedEstimator, "local", None)
    large = pml.fit(declare("counts"), reml=reml)
    assert_allclose(large.summary()["se"], expected[0]["se"], 0.03)
    assert_allclose(large.tests()["df"], expected[1], 0.03)


def test_priors_add_their_information():
    """A coefficient that its prior fixes costs the variance no degree of freedom."""
    with pm.Model() as model:
        eta = pm.Flat("a") + pm.Normal("b", 0, 1e-4) * ROWS["u"][:6].to_numpy()
        pml.GLMM("y", pml.Normal(pm.HalfFlat("sigma")), eta, {}, observed=ROWS["y"][:6])
    test = pml.fit(model, priors=True).tests().loc["a"]
    assert_allclose(test[["se", "df"]], [ROWS["y"][:6].sem(), 5], 2e-3)


def test_a_failure_is_told(monkeypatch):
    def refuse(self, z):
        raise NumericalError("of a test")

    fit = pml.fit(declare("counts"))
    monkeypatch.setattr(maximum.RestrictedEstimator, "local", refuse)
    with pytest.warns(pml.LaplaceWarning, match="take the variances as known.*because of a test"):
        assert "errors are asymptotic, since" in str(fit)


@pytest.mark.parametrize("small_sample", [False, True])
def test_a_saved_fit_keeps_its_choice(small_sample, tmp_path):
    fit = pml.fit(declare("counts"), small_sample=small_sample)
    fit.save(tmp_path / "fit.nc")
    again = pml.load_fit(tmp_path / "fit.nc", declare("counts"))
    assert_allclose(again.tests(), fit.tests(), 1e-6)


def test_a_bootstrap_is_widened_as_wald_is():
    model = pml.from_formula("y ~ x + (1 | g)", ROWS[:32], "normal")
    fits = pml.fit(model), pml.fit(model, small_sample=False)
    boot = [fit.confint("bootstrap", names="x", replicates=8, random_seed=0) for fit in fits]
    assert_allclose(boot[0] - boot[1], np.subtract(*(fit.confint(names="x") for fit in fits)))


def test_the_df_of_an_f_test_give_it_the_right_mean():
    dfs = np.array([4.0, 10, np.inf])
    pooled = pooled_df(dfs)
    assert_allclose(pooled / (pooled - 2), (2 + 1.25 + 1) / 3)
    assert pooled_df(np.array([1.0, 1.0])) == 1 and pooled_df(np.array([1.5, 30])) == 2


@pytest.mark.parametrize(("groups", "least"), [(4, 0.8), (8, 0.93), (20, 0.97)])
def test_the_upper_limit_of_a_large_sd_is_near_the_exact_chi_square(groups, least):
    rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), 6)
    frame = pd.DataFrame({"g": g, "y": rng.normal(rng.normal(0, 10, groups)[g])})
    squares = frame.groupby("g")["y"].mean().var() * (groups - 1)
    exact = np.sqrt(squares / stats.chi2.ppf(0.025, groups - 1))
    upper = pml.fit(pml.from_formula("y ~ (1 | g)", frame)).summary().loc["g_sd", "upper"]
    assert least * exact < upper < exact


def test_the_df_hold_beside_groups_that_dwarf_the_noise():
    frame = ROWS.assign(y=1e4 * np.sin(ROWS["g"]) + ROWS["y"])
    tests = pml.fit(pml.from_formula("y ~ u + (1 | g)", frame)).tests()
    assert_allclose(tests["df"], [8 - 1, 96 - 8 - 1], rtol=2e-3)


@pytest.mark.filterwarnings("ignore:.*not identified")
def test_slopes_without_a_variance_of_the_intercepts_leave_the_coefficients_their_errors():
    rng, g = np.random.default_rng(464), np.arange(150) % 15
    z = rng.normal(size=150)
    rows = {"g": g, "z": z, "y": rng.normal(size=150) + rng.normal(size=15)[g] * z * 0.35}
    model = pml.from_formula("y ~ z + (1 + z | g)", rows)
    default, asymptotic = (pml.fit(model, small_sample=k).tests()["se"] for k in (True, False))
    assert_allclose(default, asymptotic, rtol=0.06)
