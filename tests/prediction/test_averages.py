"""`predict_average`, against closed forms, quadrature and a delta method written out."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_laplace as pml

NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(151)
NEW = pd.DataFrame({"x": [-1.0, 0.5, 2.0]}, index=["low", "middle", "high"])
X = NEW["x"].to_numpy()


def over_normal(function, mean, sd):
    return function(mean + NODES[:, None] * sd).T @ WEIGHTS / WEIGHTS.sum()


@cache
def herds():
    rng = np.random.default_rng(0)
    g, x = np.repeat(np.arange(40), 12), rng.normal(size=480)
    f = 0.3 + 0.5 * x + rng.normal(0, 0.8, 40)[g] + rng.normal(0, 0.4, 40)[g] * x
    present = rng.logistic(size=480) < 0.8 - 0.5 * x + rng.normal(0, 1, 40)[g]
    count = rng.poisson(np.exp(f))
    columns = {"count": count, "sparse": count * present, "ill": rng.logistic(size=480) < f}
    columns |= {"rank": np.digitize(f + rng.logistic(size=480), [-0.5, 1.0])}
    columns |= {"weight": np.exp(f + rng.normal(0, 0.5, 480))}
    return pd.DataFrame({"g": g, "x": x, **columns})


@cache
def fitted(formula, family, **options):
    return pml.fit(
        pml.from_formula(formula, herds(), family, method="laplace", **options), small_sample=False
    )


def delta_method(fit, function):
    """From the covariance of the reported values, with `function` of a dict of them."""
    solution = fit._solution
    information, graph = solution.information, solution.graph
    moved = (information.coordinates.to_z(information.w + 1e-5 * dw) for dw in information.root.T)
    here = function(fit.params)
    return here, np.linalg.norm([(function(graph.natural(z)) - here) / 1e-5 for z in moved], axis=0)


def line(p, prefix=""):
    return p.get(prefix + "Intercept", 0) + p[prefix + "x"] * X


def slopes_variance(p):
    (a, b), r = p["g_sd"], p["g_corr"]
    return a**2 + 2 * r * a * b * X + b**2 * X**2


def hurdle(p):
    positive = over_normal(lambda f: 1 / special.exprel(-np.exp(f)), line(p), p["g_sd"])
    return positive * over_normal(special.expit, -line(p, "zero_"), p["zero_g_sd"])


def ranks(p):
    above = [over_normal(special.expit, line(p) - c, p["g_sd"]) for c in p["cutpoints"]]
    return -np.diff([1 + 0 * X, *above, 0 * X], axis=0).T.ravel()


CASES = {
    "log": ("count ~ x + (1 | g)", "poisson", {}, lambda p: np.exp(line(p) + p["g_sd"] ** 2 / 2)),
    "slopes": (
        "count ~ x + (x | g)",
        "poisson",
        {},
        lambda p: np.exp(line(p) + slopes_variance(p) / 2),
    ),
    "logit": (
        "ill ~ x + (1 | g)",
        "bernoulli",
        {},
        lambda p: over_normal(special.expit, line(p), p["g_sd"]),
    ),
    "probit": (
        "ill ~ x + (1 | g)",
        "bernoulli",
        {"link": "probit"},
        lambda p: special.ndtr(line(p) / np.hypot(1, p["g_sd"])),
    ),
    "lognormal": (
        "weight ~ x + (1 | g)",
        "lognormal",
        {},
        lambda p: np.exp(line(p) + (p["g_sd"] ** 2 + p["sigma"] ** 2) / 2),
    ),
    "inflated": (
        "sparse ~ x + (1 | g)",
        "poisson",
        {"zero": "~ x"},
        lambda p: special.expit(-line(p, "zero_")) * np.exp(line(p) + p["g_sd"] ** 2 / 2),
    ),
    "hurdle": ("sparse ~ x + (1 | g)", "hurdle_poisson", {"zero": "~ x + (1 | g)"}, hurdle),
    "ranks": ("rank ~ x + (1 | g)", "cumulative", {}, ranks),
}


@pytest.mark.filterwarnings("ignore:The first-order approximation is biased")
@pytest.mark.parametrize("case", CASES)
def test_the_average_and_its_error(case):
    formula, family, options, exact = CASES[case]
    fit = fitted(formula, family, **options)
    table, (estimate, se) = fit.predict_average(NEW), delta_method(fit, exact)
    np.testing.assert_allclose(table["estimate"], estimate, rtol=1e-6)
    np.testing.assert_allclose(table["se"], se, rtol=0.03)  # a secant stands for the slope in an sd
    np.testing.assert_allclose(table["upper"] - table["lower"], 2 * 1.96 * se, rtol=0.08)
    assert (table["lower"] < estimate).all() and (estimate < table["upper"]).all()
    assert list(table.index.unique(0)) == list(NEW.index)


def test_the_intervals_cover_the_mean_of_the_population():
    rng, g, covered = np.random.default_rng(1), np.repeat(np.arange(60), 4), []
    with pm.Model() as model:
        effects = {"g": pml.Grouped(g, pm.HalfFlat("sd"))}
        pml.GLMM(
            "y", pml.Poisson(), pm.Flat("b"), effects, "laplace", observed=pm.Data("counts", 0 * g)
        )
    for _ in range(60):
        model.set_data("counts", rng.poisson(np.exp(2 + rng.normal(size=60))[g]))
        row = pml.fit(model).predict_average({}, prob=0.8).iloc[0]
        covered.append(row["lower"] < np.exp(2.5) < row["upper"])
    assert stats.binomtest(sum(covered), 60, 0.8).pvalue > 0.05


@cache
def surveyed():
    rng = np.random.default_rng(2)
    xy, team = rng.uniform(0, 10, (90, 2)), rng.choice(list("ABCDEF"), 90)
    year, x = rng.integers(2000, 2004, 90), rng.normal(size=90)
    y = rng.poisson(np.exp(1.5 + 0.3 * x + np.sin(xy[:, 0])))
    with pm.Model() as model:
        field = pml.Field(xy, pml.Matern(2, 2.0, nu=1.5), 0.7, 0.2)
        effects = {"field": pml.SpaceTime(field, year, 0.6), "team": pml.Grouped(team, 0.3)}
        effects |= {"trend": pml.AR1(year, 0.5, 0.4)}
        eta = pm.Flat("a") + pm.Flat("b") * pm.Data("x", x)
        pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", observed=y)
    return pml.fit(model), x


@settings(max_examples=12)
@given(st.sets(st.sampled_from(["field", "team", "trend"]), min_size=1), st.booleans())
def test_the_variances_of_the_effects_add_up(over, nugget):
    (fit, _), variances = surveyed(), {"field": 0.49 + 0.04 * nugget, "team": 0.09, "trend": 0.16}
    rest = [name for name in variances if name not in over]
    table = fit.predict_average(data={"x": X}, without=rest, nugget=nugget)
    exact = np.exp(fit.params["a"] + fit.params["b"] * X + sum(map(variances.get, over)) / 2)
    np.testing.assert_allclose(table["estimate"], exact, rtol=1e-8)


def test_an_effect_that_is_placed_is_predicted():
    fit, x = surveyed()
    table = fit.predict_average({"team": "B", "trend": None}, {"x": 1.0})
    link = fit.predict({"team": "B", "trend": None, "field": None}, {"x": 1.0})
    assert table["estimate"].item() == pytest.approx(np.exp(link["mean"].item() + 0.53 / 2))
    assert (table["se"] / table["estimate"]).item() == pytest.approx(link["sd"].item(), rel=1e-4)
    notes = "averaged over: field\neffects as fitted: team\neffects at zero: trend"
    assert str(table).endswith(notes)
    own = np.exp(fit.params["a"] + fit.params["b"] * x + 0.78 / 2)
    np.testing.assert_allclose(fit.predict_average()["estimate"], own, rtol=1e-8)


def test_a_marginalised_model_gives_the_same():
    frame = herds()
    with pm.Model() as model:
        u = pm.Normal("u", pm.Flat("a"), pm.HalfFlat("sd"), shape=40)
        f = u[pm.Data("g", frame["g"])] + pm.Flat("b") * pm.Data("x", frame["x"])
        pm.Poisson("count", pm.math.exp(f), observed=frame["count"])
    fit = pml.fit(pml.marginalize(model, method="laplace"), small_sample=False)
    declared = fitted("count ~ x + (1 | g)", "poisson")
    ours = fit.predict_average(data={"x": X})
    np.testing.assert_allclose(ours, declared.predict_average(NEW), rtol=2e-3)
    curves = (own.curve("x", at={"g": 3}, points=4) for own in (fit, declared))
    np.testing.assert_allclose(*curves, rtol=2e-3)


def test_no_exposure_gives_zero():
    frame = herds().assign(hours=2.0)
    fit = pml.fit(pml.from_formula("count ~ offset(log(hours)) + (1 | g)", frame, "poisson"))
    table = fit.predict_average({"hours": [0, 1, 2]})
    np.testing.assert_allclose(table, np.outer([0, 1, 2], table.iloc[1]), rtol=1e-4)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"over": "herd"}, "`over` names 'herd'"),
        ({"over": "g", "without": "g"}, "both left out and averaged"),
        ({"without": "g"}, "no effect to average over"),
        ({"prob": 95}, "prob"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted("count ~ x + (1 | g)", "poisson").predict_average(NEW, **arguments)
