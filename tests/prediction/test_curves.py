"""`Fit.curve`, against contrasts and predictions on grids that are written out."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_laplace as pml


@cache
def nets():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"depth": rng.uniform(1, 9, 301), "hours": rng.uniform(1, 3, 301)})
    frame["gear"] = rng.choice(["fyke", "gill", "seine"], 301, p=[0.2, 0.5, 0.3])
    frame["lake"] = rng.choice(list("ABCDEFGHIJ"), 301)
    lake = frame["lake"].map(dict(zip("ABCDEFGHIJ", rng.normal(0, 0.6, 10), strict=True)))
    f = 1 + np.sin(frame["depth"] / 2) + 0.4 * (frame["gear"] == "seine") + lake
    return frame.assign(fish=rng.poisson(frame["hours"] * np.exp(f)))


@cache
def fitted(terms, **options):
    formula = f"fish ~ {terms} + offset(log(hours)) + (1 | lake)"
    frame = nets().assign(square=nets()["depth"] ** 2, effort=nets()["depth"] * nets()["hours"])
    frame["hinge"] = np.maximum(frame["depth"] - 4, 0)
    frame["band"] = pd.cut(frame["depth"], 3, labels=[5, 4, 6])
    return pml.fit(pml.from_formula(formula, frame, "poisson", method="laplace", **options))


def assert_is_prediction(table, link):
    ends = np.exp(link[["mean", "lower", "upper"]].to_dataarray().T)
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], ends, rtol=1e-6)


def test_a_curve_is_a_contrast_through_the_link():
    fit = fitted("depth + gear")
    table = fit.curve("depth", at={"depth": [2, 7]}, prob=0.9)
    rows = {d: {"Intercept": 1, "depth": d, "gear[gill]": 1} for d in (2, 7)}
    ratios = fit.contrast(rows, ratios=True, prob=0.9)[["ratio", "lower", "upper"]]
    hours = nets()["hours"].median()
    np.testing.assert_allclose(table[["estimate", "lower", "upper"]], hours * ratios, rtol=1e-3)
    assert str(table).endswith(f"held at: gear = gill, hours = {hours:.6g}\neffects at zero: lake")
    link = fit.curve("depth", at={"depth": [2, 7], "hours": 1}, scale="link")
    np.testing.assert_allclose(link, fit.contrast(rows)[link.columns], rtol=1e-3)


def test_a_smooth_counts_and_a_group_does_once_it_is_given():
    fit = fitted("s(depth) + gear")
    table = fit.curve("depth", "gear", {"hours": 1}, points=7)
    grid = table.index.to_frame().assign(hours=1)
    assert table.shape == (21, 4)
    assert [grid["depth"].min(), grid["depth"].max()] == list(nets()["depth"].agg(["min", "max"]))
    assert_is_prediction(table, fit.predict(grid.reset_index(drop=True), without="lake"))
    table = fit.curve("gear", "lake", {"depth": 3, "hours": 1})
    grid = table.index.to_frame(index=False).assign(hours=1, depth=3)
    assert_is_prediction(table, fit.predict(grid))
    table = fit.curve("gear", at={"depth": 3, "hours": 1}, average=True)
    np.testing.assert_allclose(table, fit.predict_average(grid[:3]))


def test_a_number_as_by_gives_its_quartiles():
    table = fitted("depth + gear").curve("gear", by="depth")
    np.testing.assert_allclose(
        table.index.unique("depth"), nets()["depth"].quantile([0.25, 0.5, 0.75])
    )


def test_the_parts_of_a_model_with_zeros_multiply():
    frame = nets().assign(fish=nets()["fish"] * (np.arange(301) % 4 > 0))
    model = pml.from_formula("fish ~ depth + (1 | lake)", frame, "poisson", zero="~ depth + gear")
    fit = pml.fit(model)
    whole, psi, rest = (fit.curve("depth", part=part) for part in (None, "psi", "family"))
    np.testing.assert_allclose(whole["estimate"], psi["estimate"] * rest["estimate"])
    with pytest.raises(ValueError, match="does not depend on 'gear'"):
        fit.curve("gear", part="family")


@pytest.mark.parametrize("container", [True, False])
def test_a_declared_model_gives_the_formulas_curve(container):
    frame = nets()
    X = pd.get_dummies(frame["gear"], drop_first=True, dtype=float).assign(depth=frame["depth"])
    with pm.Model(coords={"term": X.columns}) as model:
        design = pm.Data("X", X, dims=("row", "term"))
        eta = pm.Flat("a") + design @ pm.Flat("b", dims="term")
        eta += pm.math.log(pm.Data("hours", frame["hours"]))
        depth = pm.Data("along", frame["depth"]) if container else frame["depth"]
        effects = {"s": pml.Smooth(depth, pm.HalfFlat("wiggle"))}
        effects["lake"] = pml.Grouped(frame["lake"], pm.HalfFlat("sd"))
        pml.GLMM("fish", pml.Poisson(), eta, effects, "laplace", observed=frame["fish"])
    fit, other = pml.fit(model), fitted("s(depth) + gear")
    if container:
        with pytest.raises(ValueError, match="'along' is a function of 'depth'"):
            fit.curve("depth")
        return
    for options in ({}, {"by": "lake"}, {"average": True}):
        ours = fit.curve("depth", at={"gill": 1}, points=5, **options)
        theirs = other.curve("depth", points=5, **options)
        pd.testing.assert_frame_equal(ours, theirs, rtol=2e-3, check_index_type=False)


def test_numbers_that_code_a_factor_are_held_at_its_most_common_level():
    frame = nets().assign(k=np.arange(301) % 20).replace({"k": {0: 19}})
    with pm.Model() as model:
        eta = pm.Flat("level", shape=19)[pm.Data("k", frame["k"] - 1)]
        eta += pm.Flat("slope") * pm.Data("depth", frame["depth"])
        pml.GLMM("fish", pml.Poisson(), eta, {}, observed=frame["fish"])
    fits = pml.fit(model), pml.fit(pml.from_formula("fish ~ C(k) + depth", frame, "poisson"))
    np.testing.assert_allclose(*(fit.curve("depth") for fit in fits), rtol=1e-3)
    assert str(fits[1].curve("depth")).endswith("k = 19")
    assert [len(fit.curve("depth", "k", points=2)) for fit in fits] == [38, 38]


def test_indicators_of_one_factor_are_held_at_a_real_level():
    gears = pd.get_dummies(np.digitize(np.arange(301), [90, 210]), prefix="g", dtype=float)
    formula = "fish ~ 0 + g_0 + g_1 + g_2 + depth"
    fit = pml.fit(pml.from_formula(formula, nets().join(gears), "poisson"))
    assert str(fit.curve("depth")).endswith("g_0 = 0, g_1 = 1, g_2 = 0")
    assert str(fit.curve("depth", at={"g_2": 1})).endswith("g_0 = 0, g_1 = 0, g_2 = 1")
    with pytest.raises(ValueError, match="code one factor"):
        fit.curve("g_0")


@pytest.mark.parametrize("kind", ["basis", "gp"])
def test_a_marginalised_function_of_the_covariate_counts(kind):
    frame = nets()[:60]
    with pm.Model() as model:
        depth, sd = pm.Data("depth", frame["depth"]), pm.HalfNormal("sd")
        if kind == "basis":
            f = pm.math.exp(-((depth[:, None] - np.arange(10)) ** 2)) @ pm.Normal(
                "w", 0, sd, shape=10
            )
        else:
            f = pm.gp.Latent(cov_func=sd**2 * pm.gp.cov.Matern32(1, 2.0)).prior("f", depth[:, None])
        rate = pm.math.exp(pm.Flat("a") + pm.Flat("b") * depth + f)
        pm.Poisson("fish", rate, observed=frame["fish"])
    fit = pml.fit(pml.marginalize(model))
    assert_is_prediction(
        fit.curve("depth", at={"depth": [2, 5]}), fit.predict(data={"depth": [2, 5]})
    )
    with pytest.raises(ValueError, match="no effect to average over"):
        fit.predict_average()


@pytest.mark.parametrize("name", ["square", "effort", "hinge", "band"])
def test_a_column_computed_from_the_covariate_is_not_held_in_silence(name):
    fit = fitted(f"depth + {name}")
    with pytest.raises(ValueError, match=f"'{name}' is a function of 'depth'"):
        fit.curve("depth")
    assert f"{name} = 4" in str(fit.curve("depth", at={name: 4}))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariate": "deep"}, "does not depend on 'deep'.*'depth', 'gear', 'hours'"),
        ({"at": {"hour": 1}}, "does not depend on 'hour'"),
        ({"at": {"hours": [1, 2]}}, "must be one value"),
        ({"at": {"depth": [1, 1]}}, "distinct values"),
        ({"at": {"gear": "trawl"}}, "trawl"),
        ({"by": "depth"}, "another covariate"),
        ({"by": "lake", "average": "lake"}, "is averaged over"),
        ({"by": "lake", "average": True}, "no effect left"),
        ({"scale": "link", "average": True}, "without `average`"),
        ({"points": 1}, "points"),
    ],
)
def test_refusals(arguments, message):
    with pytest.raises(ValueError, match=message):
        fitted("depth + gear").curve(**{"covariate": "depth"} | arguments)


def test_tables_print_every_column_and_escape_their_notes():
    long = "gill, a gear with a name that is <b>far</b> too long for the width of a terminal"
    frame = nets().replace({"gear": {"gill": long}})
    fit = pml.fit(pml.from_formula("fish ~ depth + gear", frame, "poisson"))
    with pd.option_context("display.max_columns", 3, "display.width", 40):
        tables = fit.tests(ratios=True), fit.curve("gear").round(2), pml.compare_fits({long: fit})
        for table in tables:
            assert "..." not in str(table) and long in str(table)
            assert str(table).split()[: table.shape[1]] == list(table)
    assert "&lt;b&gt;far" in fit.curve("depth")._repr_html_()


def test_a_year_that_is_a_number_and_a_group_gives_its_trend():
    frame = nets().assign(year=2000 + pd.factorize(nets()["lake"])[0])
    fit = pml.fit(pml.from_formula("fish ~ year + depth + (1 | year)", frame, "poisson"))
    trend = fit.curve("year", scale="link")["estimate"]
    np.testing.assert_allclose(np.diff(trend), fit.params["year"])
    one = fit.curve("depth", at={"depth": [3], "year": 2004}, scale="link")["estimate"]
    row = pd.DataFrame({"depth": [3], "year": [2004]})
    np.testing.assert_allclose(one, fit.predict(row)["mean"])
