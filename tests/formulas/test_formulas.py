"""Formulas against the same models declared by hand, and on awkward frames."""

import pickle

import geopandas
import numpy as np
import pandas as pd
import polars
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests.core.models import W
from tests.effects.cases import table

DATA, NEW = table(120, 0), table(9, 1).assign(X=np.linspace(0.2, 0.8, 9), hours=2.0, n=7)
_rng = np.random.default_rng(0)
DATA["hours"], DATA["n"] = _rng.uniform(1, 3, 120), _rng.integers(5, 9, 120)
DATA["y"] = _rng.poisson(DATA["hours"] * np.exp(DATA["X"] + 0.5 * (DATA["herd"] == "a")))
DATA["k"] = _rng.binomial(DATA["n"], 0.3 + 0.3 * DATA["X"])
FORMULA = "y ~ scale(dose) * sex + C(age) + offset(log(hours)) + (1 | herd)"


def fitted(formula=FORMULA, data=DATA, family="poisson", priors=None, **options):
    return pml.fit(pml.from_formula(formula, data, family, priors, "laplace", **options))


def field(d, nu=1, **options):
    return pml.Field(d[["X", "Y"]], pml.Matern(2, 0.3, nu), 0.4, **options)


def xy(d):
    return d[["X", "Y"]]


# The term, the fixed values of its variables, the effect by hand and its entry of `at`
EFFECTS = [
    ("field(X, Y)", {"sd": 0.4, "ls": 0.3}, field, xy),
    (
        "field(X, Y, nu=0.5, nugget=True, approx='vecchia')",
        {"sd": 0.4, "ls": 0.3, "nugget": 0.2},
        lambda d: field(d, 0.5, nugget=0.2, approx=pml.Vecchia()),
        xy,
    ),
    (
        "field(X, Y, time=year, approx=SPDE(0.3))",
        {"sd": 0.4, "ls": 0.3, "rho": 0.5},
        lambda d: pml.SpaceTime(field(d, approx=pml.SPDE(0.3)), d["year"], 0.5),
        lambda d: (xy(d), d["year"]),
    ),
    (
        "field(X, Y, by=[sex, herd], varying=dose/2)",
        {"sd": 0.4, "ls": 0.3},
        lambda d: pml.Varying(pml.Replicated(field(d), d[["sex", "herd"]]), d["dose"] / 2),
        lambda d: ((xy(d), d[["sex", "herd"]]), d["dose"] / 2),
    ),
    (
        "bym2(area, W, time=year)",
        {"sd": 0.4, "share": 0.7, "rho": 0.5},
        lambda d: pml.SpaceTime(pml.BYM2(d["area"], W, 0.4, 0.7), d["year"], 0.5),
        lambda d: (d["area"], d["year"]),
    ),
    ("icar(area, W=W)", {"sd": 0.4}, lambda d: pml.ICAR(d["area"], W, 0.4), lambda d: d["area"]),
    (
        "car(area, W)",
        {"sd": 0.4, "alpha": 0.8},
        lambda d: pml.CAR(d["area"], W, 0.4, 0.8),
        lambda d: d["area"],
    ),
    (
        "ar1(year - 2000, by=herd)",
        {"sd": 0.4, "rho": 0.5},
        lambda d: pml.Replicated(pml.AR1(d["year"], 0.5, 0.4), d["herd"]),
        lambda d: (d["year"], d["herd"]),
    ),
    ("rw(year)", {"sd": 0.4}, lambda d: pml.RandomWalk(d["year"], 0.4), lambda d: d["year"]),
    ("s(dose, k=6)", {"sd": 0.4}, lambda d: pml.Smooth(d["dose"], 0.4, 6), lambda d: d["dose"]),
]


@pytest.mark.parametrize(("term", "values", "effect", "at"), EFFECTS, ids=[e[0] for e in EFFECTS])
def test_an_effect_is_the_one_declared_by_hand(term, values, effect, at):
    priors = {f"u_{name}": value for name, value in values.items()}
    slope = "" if term.startswith("s(") else "dose + "
    fit = fitted(f"y ~ {slope}{term[:-1]}, name='u')", priors=priors, context={"W": W})
    with pm.Model():
        eta = pm.Flat("a") + pm.Flat("b") * pm.Data("dose", DATA["dose"])
        pml.GLMM("y", pml.Poisson(), eta, {"u": effect(DATA)}, "laplace", observed=DATA["y"])
        same = pml.fit()
    assert fit.loglik == pytest.approx(same.loglik, abs=1e-7)
    found, expected = fit.predict(NEW), same.predict({"u": at(NEW)}, {"dose": NEW["dose"]})
    assert_allclose([found["mean"], found["sd"]], [expected["mean"], expected["sd"]], atol=1e-4)


@pytest.fixture(scope="module")
def fit():
    return fitted()


def test_coefficients_are_labelled_by_term(fit):
    rows = ["Intercept", "scale(dose)", "sex[m]", "C(age)[1]", "C(age)[3]"]
    assert fit.summary().index.tolist() == [*rows, "scale(dose):sex[m]", "herd_sd"]


@settings(max_examples=10)
@given(st.lists(st.integers(0, 119), min_size=1, max_size=6), st.permutations(list(DATA)))
def test_a_new_frame_gets_the_fitted_codings(fit, rows, columns):
    found = fit.predict(DATA.iloc[rows][columns])
    assert_allclose(found["mean"], fit.predict()["mean"][rows], atol=1e-9)
    assert found["point"].values.tolist() == rows


def test_other_frames_and_types_give_the_same_fit(fit):
    typed = DATA.astype(
        {"sex": "string", "herd": "category", "age": "Int8", "y": "UInt8", "dose": "Float64"}
    )
    unused = DATA.assign(sex=pd.Categorical(DATA["sex"], ["x", "f", "m"]), log=1, C=2)
    shapes = geopandas.GeoDataFrame(DATA, geometry=geopandas.points_from_xy(DATA["X"], DATA["Y"]))
    shuffled, other = DATA.sample(frac=1, random_state=0), polars.DataFrame(DATA.to_dict("list"))
    for data in (typed, unused, shapes, shuffled, DATA.set_index("herd", drop=False), other):
        own = fitted(data=data)
        assert_allclose(own.summary(), fit.summary(), atol=1e-3)
        assert_allclose(own.predict(other[:5])["mean"], fit.predict(typed[:5])["mean"], atol=1e-4)
    fixed = {"field_sd": 0.4, "field_ls": 0.3}
    both = [fitted(f"y ~ field({own})", shapes, priors=fixed) for own in ("geometry", "X, Y")]
    assert both[0].predict(shapes[:3]).equals(both[1].predict(shapes[:3]))


@pytest.mark.parametrize(
    "term",
    ["poly(dose, 2)", "bs(dose, df=4)", "C(herd, contr.sum)", "sex:poly(X, 2)", "0 + old", "old:X"],
)
def test_transforms_and_contrasts_keep_their_state(term):
    data = DATA.assign(old=DATA["age"] > 0)
    own = fitted(f"y ~ {term}", data)
    for row in (0, 7):
        assert_allclose(own.predict(data.iloc[[row]])["mean"], own.predict()["mean"][row])
    if "old" in term:
        assert own.loglik == pytest.approx(
            fitted(f"y ~ {term.replace('old', 'C(old)')}", data).loglik
        )


def test_incomplete_rows_are_dropped_and_counted():
    data = DATA.assign(
        dose=DATA["dose"].mask(DATA.index < 3), herd=DATA["herd"].mask(DATA.index == 9), X=np.nan
    )
    model = pml.from_formula(FORMULA, data, "poisson", method="laplace")
    own, note = pml.fit(model), "4 of 120 rows were dropped for missing values: dose 3, herd 1"
    assert note in repr(model)
    assert note in repr(own)
    assert model.coords["row"][:7] == (3, 4, 5, 6, 7, 8, 10)
    assert own.loglik == pytest.approx(fitted(data=DATA.drop([0, 1, 2, 9])).loglik)


def test_names_and_labels_are_never_run():
    trap = "__import__('sys').exit(1)"
    names = {"dose": trap, "herd": "my herd", "hours": "hours.total", "y": "a/b"}
    data = DATA.replace({"sex": {"m": f"{{{trap}}}"}}).rename(columns=names)
    own = fitted(
        f"`a/b` ~ scale(`{trap}`) * sex + C(age) + offset(log(hours.total)) + (1 | `my herd`)", data
    )
    assert_allclose(own.predict(data[:4])["mean"], fitted().predict(DATA[:4])["mean"], atol=1e-6)


def test_effects_can_be_left_out(fit):
    found = fit.predict(NEW.drop(columns="herd"), without="herd", plug_in=True)
    effects = fit.effects()["herd"]["mean"][NEW["herd"]].to_numpy()
    assert_allclose(found["mean"] + effects, fit.predict(NEW)["mean"])
    assert_allclose(
        fit.predict(without=["herd"])["mean"], fit.predict(DATA, without="herd")["mean"]
    )
    assert pickle.loads(pickle.dumps(fit)).predict(NEW).equals(fit.predict(NEW))
    totals = fit.predict_total(NEW, by=NEW["sex"])["mean"]
    assert_allclose(
        totals, fit.predict(NEW, scale="response")["mean"].to_series().groupby(NEW["sex"]).sum()
    )


def test_trials_and_zeros_at_new_rows():
    own = fitted("cbind(k, n - k) ~ X", family="binomial")
    chance = own.predict(NEW.drop(columns="n"), scale="response")["mean"]
    assert_allclose(own.predict(NEW, scale="observation")["mean"], 7 * chance)
    assert_allclose(own.predict(NEW, scale="observation", trials=2)["mean"], 2 * chance)
    own = fitted(
        "y ~ X", family="hurdle_poisson", zero="~ hours + (1 | herd)", priors={"zero_herd_sd": 0.5}
    )
    for options in ({"part": "psi"}, {"part": "family"}, {"scale": "response"}, {}):
        assert_allclose(
            own.predict(DATA[:4], **options)["mean"], own.predict(**options)["mean"][:4]
        )
    assert own.predict(DATA[["X"]]).sizes["point"] == 120


@pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")
@pytest.mark.parametrize(
    ("family", "y"),
    [
        *((name, "I(y + 0.5)") for name in ("normal", "student_t", "lognormal", "gamma")),
        *(
            (name, "y")
            for name in ("tweedie", "NegativeBinomial", "zero_inflated_poisson", "hurdle_gamma")
        ),
        ("beta", "I((k + 1) / (n + 2))"),
        ("bernoulli", "sex"),
        ("ordinal", "age"),
    ],
)
def test_each_family_has_priors_that_hardly_matter(family, y):
    model = pml.from_formula(
        f"{y} ~ I(1e4 + 100 * X) + (1 | area)", DATA, family, {"area_sd": 0.2}, "laplace"
    )
    plain, held = (
        pml.fit(model, priors=priors).summary().loc["I(10000.0 + 100 * X)"]
        for priors in (False, True)
    )
    assert abs(plain["estimate"] - held["estimate"]) < 0.4 * plain["se"]


def test_priors_are_printed_and_replaced(uncompiled):
    priors = {"dose": pm.Normal.dist(2, 0.001), "C(age)": pm.Laplace.dist(0, 1), "herd_corr": 3}
    model = pml.from_formula("y ~ dose + C(age) + (dose | herd)", DATA, "poisson", priors)
    assert f"Normal({np.log(DATA['y'].mean()):.3g}, " in repr(model)
    assert "LKJ(3)" in repr(model)
    assert pm.logp(model["C(age)"], [1.0, 2.0]).sum().eval() == pytest.approx(-3 - 2 * np.log(2))
    assert pm.logp(model["dose"], 2.0).eval() == pytest.approx(-np.log(0.001 * np.sqrt(2 * np.pi)))


def test_a_family_may_be_given_with_its_own_variables():
    with pm.Model():
        own = fitted("y ~ X", family=pml.NegativeBinomial(pm.HalfFlat("alpha")))
    assert own.loglik == pytest.approx(fitted("y ~ X", family="negative_binomial").loglik, abs=1e-6)


def test_the_posterior_predicts_from_a_frame(fit):
    model = pml.from_formula(FORMULA, DATA, "poisson", method="laplace")
    idata = fit.to_arviz(200, chains=1, random_seed=0)
    found, expected = (
        pml.predict(idata, model, NEW, draws=200, cores=1, progressbar=False),
        fit.predict(NEW),
    )
    assert np.all(np.abs(found["mean"].values - expected["mean"]) < 0.4 * expected["sd"])


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ dos", {}, "column 'dos'.*Is it 'dose'"),
        ("y ~ log(Hours)", {}, "Is it 'hours'"),
        ("y ~ (1 | heard)", {}, "Is it 'herd'"),
        ("y ~ logg(hours)", {}, "calls 'logg'"),
        ("~ dose", {}, "needs a response"),
        ("y ~ .", {}, "must name its columns"),
        ("y ~ dose + (1 | herd", {}, "do not match"),
        ("y ~ dose - (1 | herd)", {}, "cannot be read"),
        ("y ~ sex:s(dose)", {}, "`by=`"),
        ("y ~ s(dose, X, Y)", {}, "one covariate"),
        ("y ~ s(dose, m=1)", {}, "no option 'm'"),
        ("y ~ s(herd)", {}, "herd"),
        ("y ~ ar1(year + 0 | herd)", {}, "by=group"),
        ("y ~ bym2(area, W)", {}, "Pass it in `context`"),
        ("y ~ log(dose)", {}, r"log\(dose\) is not finite"),
        ("y ~ dose %in% sex", {}, "write `b:a`"),
        ("y ~ v", {"context": {"v": np.arange(120.0)}}, "Make it a column"),
        ("y ~ dose", {"family": "poison"}, "Unknown family"),
        ("y ~ dose", {"link": "probit"}, "Unknown link"),
        ("cbind(k, n - k) ~ dose", {}, "take successes with trials"),
        ("y ~ dose", {"priors": {"dosis": 1}}, "Is it 'dose'"),
        ("y ~ dose", {"zero": "y ~ dose"}, "takes no response"),
        ("y ~ dose", {"dispersion": "~ dose"}, "`dispersion` applies to 'beta'"),
        ("y ~ dose", {"se": "dose"}, "`se` applies to 'normal'"),
        ("y ~ dose", {"link": "poisson"}, "is for a hurdle of amounts"),
        ("herd ~ dose", {"family": "ordinal"}, "have no order"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        fitted(formula, **options)


@pytest.mark.parametrize(
    ("frame", "message"),
    [
        (NEW.assign(sex="x"), r"'sex' has no coefficient for \['x'\]"),
        (NEW.assign(age=2), r"'age' has no coefficient for \[2\]"),
        (NEW.assign(dose="1"), "'dose' held numbers"),
        (NEW.assign(dose=np.nan), "'dose' has missing values"),
        (NEW.drop(columns="hours"), "needs the column 'hours'"),
    ],
)
def test_refusals_of_a_new_frame(fit, frame, message):
    with pytest.raises(ValueError, match=message):
        fit.predict(frame)


@pytest.mark.parametrize(
    "term", ["I(dose - dose.mean())", "offset(dose / np.max(dose))", "I(dose > np.median(dose))"]
)
def test_a_statistic_of_the_rows_is_not_taken_from_new_ones(term):
    with pytest.raises(ValueError, match="depends on other rows"):
        fitted(f"y ~ {term}").predict(NEW)


def test_a_dict_of_columns_is_a_frame(fit):
    expected = fit.predict(NEW)["mean"]
    assert_allclose(fit.predict(NEW.to_dict("list"))["mean"], expected)
    assert_allclose(fit.predict(NEW.iloc[0].to_dict())["mean"], expected[:1])


def test_a_copy_of_the_model_predicts_from_a_frame(fit):
    model = pml.from_formula(FORMULA, DATA, "poisson", method="laplace")
    for copy in (model.copy(), pm.do(model, {"herd_sd": float(fit.params["herd_sd"])})):
        assert_allclose(pml.fit(copy).predict(NEW)["mean"], fit.predict(NEW)["mean"], atol=1e-4)


def test_levels_keep_any_label():
    labels = ["T.alba", "a]:b[", "alba"]
    data = DATA.assign(kind=np.array(labels)[np.arange(120) % 3])
    for right, expected in (("0 + kind", labels), ("kind", labels[1:])):
        assert list(pml.from_formula(f"y ~ {right}", data).coords["kind_level"]) == expected


def test_a_redundant_column_is_dropped():
    with pytest.warns(pml.LaplaceWarning, match=r"\['I\(3 - 24 \* X\)'\].*dropped"):
        model = pml.from_formula("y ~ X + I(3 - 24 * X) + (1 | herd)", DATA)
    plain = pml.from_formula("y ~ X + (1 | herd)", DATA)
    found, expected = (pml.fit(own, reml=True) for own in (model, plain))
    assert (found.loglik, found.aic) == (expected.loglik, expected.aic)
    assert "dropped as redundant" in repr(found)
    cubic = pml.from_formula("y ~ year + I(year^2) + I(year^3)", DATA)
    assert cubic["design"].get_value().shape[1] == 4


def test_an_empty_cell_gets_no_prediction():
    empty = (DATA["sex"] == "m") & (DATA["age"] == 3)
    with pytest.warns(pml.LaplaceWarning, match="dropped"):
        own = fitted("y ~ sex * C(age)", DATA[~empty])
    means = DATA.groupby(["sex", "age"])["y"].transform("mean")
    for scale in ("link", "response", "observation"):
        with pytest.warns(pml.LaplaceWarning, match="do not determine"):
            found = own.predict(DATA, scale=scale, plug_in=True)
        assert (np.isnan(found["sd"]) == empty).all()
    assert_allclose(found["mean"][~empty.to_numpy()], means[~empty], 1e-5)
    with pytest.warns(pml.LaplaceWarning, match="do not determine"):
        assert own.curve("age", by="sex")["se"].isna().sum() == 1


@pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")
def test_so_does_one_in_a_zero_part():
    empty = (DATA["sex"] == "m") & (DATA["age"] == 3)
    own = fitted("y ~ 1", DATA[~empty], zero="~ sex * C(age)")
    for scale in ("response", "observation"):
        assert (np.isnan(own.predict(DATA, scale=scale, plug_in=True)["mean"]) == empty).all()
