"""R's idioms, against columns built by hand and against numbers of R and glmmTMB 1.1.14."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.declaring.coding import Input
from pymc_laplace.declaring.observed import coding_of
from pymc_laplace.formulas.frames import read_frame

r = np.arange(24)
x, n, z, b, f = r % 5, 3 + r % 4, r / 7, r % 3 == 0, np.array(list("abc"))[r // 8]
k = np.minimum(r * r % 7, n)
DATA = pd.DataFrame({"x": x, "n": n, "z": z, "b": b, "f": f, "k": k, "y": 1 + r * r % 5}, 50 - r)

# A right side, and its columns
COLUMNS = [
    ("I(x > 1 & b)", [1, (x > 1) & b]),
    ("I(b | x > 1 & !z < 2)", [1, b | ((x > 1) & (z >= 2))]),
    ("I((b & x > 1) == FALSE)", [1, ~(b & (x > 1))]),
    ("I(2 * x %% 3) + I((2 * x) %% 3) + I(z / n %/% 2)", [1, 2 * (x % 3), 2 * x % 3, z / (n // 2)]),
    ("I(!f %in% c('a', 'c'))", [1, f == "b"]),
    ("I(b + (x > 1)) + I(-b)", [1, 1 * b + (x > 1), -1 * b]),
    ("I(n^-1) + I(n^30) + I(2^-x)", [1, 1 / n, n**30.0, 0.5**x]),
    ("0 + I(x > 1)", [x <= 1, x > 1]),
    ("I(x > 1):z", [1, (x <= 1) * z, (x > 1) * z]),
    ("I(x > 1) * z", [1, x > 1, z, (x > 1) * z]),
    ("0 + as.numeric(x > 1) + as.integer(z)", [x > 1, r // 7]),
    ("as.factor(n)", [1, n == 4, n == 5, n == 6]),
    ("relevel(factor(n), ref='5')", [1, n == 3, n == 4, n == 6]),
    ("factor(f, levels=c('c', 'a', 'b'))", [1, f == "a", f == "b"]),
    ("ifelse(b, z, 0) + ifelse(x > 1, 'high', 'low')", [1, b * z, x <= 1]),
    ("poly(z, 2, raw=TRUE) + log(n, 2) + pmin(x, n, 3)", [1, z, z**2, np.log2(n), x.clip(0, 3)]),
    ("(x + z - 1)", [x, z]),
    ("0 + (1 + x)", [1, x]),
    ("C(n, contr.treatment(4))", [1, n == 4, n == 5, n == 6]),
    ("C(n, contr.treatment(4, base=3))", [1, n == 3, n == 4, n == 6]),
    (
        "C(relevel(f, 'c'), contr.sum(3))",
        [1, 1 * (f == "c") - (f == "b"), 1 * (f == "a") - (f == "b")],
    ),
    ("factor(f, c('c', 'a', 'b'))", [1, f == "a", f == "b"]),
    ("as.character(2 * n)", [1, n == 6, n == 3, n == 4]),
    ("s(z, varying=x > 1)", [1, (z - z.mean()) * (x > 1)]),
]


def new_design(model, frame):
    coding = coding_of(model)
    reader = coding.readers[Input("predictor", "eta", "design")]
    return reader.read(read_frame(frame, reader.columns, coding.frame))


@pytest.mark.parametrize(("right", "columns"), COLUMNS, ids=[own[0] for own in COLUMNS])
def test_columns_are_those_of_r(right, columns):
    model = pml.from_formula(f"y ~ {right}", DATA, "poisson")
    expected = np.column_stack(np.broadcast_arrays(*columns))
    assert_allclose(model["design"].get_value(), expected)
    assert_allclose(new_design(model, DATA[9:10]), expected[9:10])


def test_a_condition_with_one_column_has_one_coefficient():
    model = pml.from_formula("y^2 ~ I(x > 1 & !b)", DATA, "poisson")
    assert model["I((x > 1) & ~b)"].ndim == 0
    assert_allclose(model.rvs_to_values[model["y ** 2"]].eval(), DATA["y"] ** 2)


def test_a_natural_spline_is_that_of_r_within_the_data_and_beyond():
    data = pd.DataFrame({"x": [0, 1, 2, 4, 7, 11], "y": 1})
    model = pml.from_formula("y ~ 0 + splines::ns(x, df=3)", data, "poisson")
    expected = [
        [0.2767916781, -0.70735651, 0.43056483],
        [0.0097023288, 0.59840862, -0.35927978],
        [-0.5694789082, 0.45533499, 1.11414392],
    ]
    found = new_design(model, pd.DataFrame({"x": [-2, 3, 13]}))
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("formula", "family", "options", "loglik"),
    [
        ("k / n ~ x", "binomial", {"weights": "n"}, -42.6664104),
        ("k / n ~ x", "betabinomial", {"weights": "n"}, -39.3751989),
        ("y ~ x", "truncated_poisson", {}, -41.4073003),
        ("k ~ x", "poisson", {"zero": "~ 0"}, -39.6729443),
    ],
)
def test_likelihoods_are_those_of_glmmtmb(formula, family, options, loglik):
    fit = pml.fit(pml.from_formula(formula, DATA, family, **options))
    assert fit.loglik == pytest.approx(loglik, abs=1e-5)
    if family == "truncated_poisson":
        rate = np.exp(fit.params["Intercept"] + fit.params["x"] * x[:3])
        found = fit.predict(DATA[:3], scale="response", plug_in=True)
        assert_allclose(found["mean"], rate / -np.expm1(-rate))
    elif "weights" in options:
        share, count = (fit.predict(DATA[:3], scale=s)["mean"] for s in ("response", "observation"))
        assert_allclose(count, n[:3] * share)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ !b", {}, r"in I\(\)"),
        ("y ~ x %*% z", {}, "does not join terms"),
        ("y ~ (x %/% 2 | f)", {}, "does not join terms"),
        ("y ~ I(x & n)", {}, "needs a condition"),
        ("y ~ I(0 < x < 3)", {}, "Join them with `&`"),
        ("y ~ I(x %in% 1:3)", {}, r"c\(1, 2, 3\)"),
        ("y ~ ifelse(x == '1', z, 0)", {}, "compares text with numbers"),
        ("y ~ I(b == T)", {}, "write TRUE"),
        ("y ~ as.numeric(factor(n))", {}, "labels or their ranks"),
        ("y ~ relevel(factor(n), 3)", {}, "in quotes"),
        ("y ~ x:(z + 1)", {}, "as a term by itself"),
        ("y ~ x + y", {}, "is a term of the formula too"),
        ("y ~ x - -z", {}, "another sign"),
        ("y ~ C(n, contr.treatment(3))", {}, "counts the levels, of which there are 4"),
        ("y ~ s(z, by=n)", {}, r"varying=n.*by=C\(n\)"),
        ("y ~ s(z, by=b)", {}, "varying=b"),
        ("relevel(f, 'b') ~ x", {}, "takes no coding"),
        ("k ~ x", {"family": "truncated_poisson"}, "has no zeros"),
        ("k ~ x", {"family": "hurdle_poisson", "zero": "~ 0"}, "leaves out the zeros"),
        ("k / n ~ x", {"family": "binomial"}, "trials in `weights`"),
        ("k ~ x", {"family": "binomial", "weights": "n"}, "must be a proportion"),
        ("round(k / n, 1) ~ x", {"family": "binomial", "weights": "n"}, "no whole number"),
    ],
)
def test_refusals(formula, options, message):
    with pytest.raises(ValueError, match=message):
        pml.from_formula(formula, DATA, **options)


@pytest.mark.parametrize(("name", "ours"), [("beta_family", "beta"), ("t_family", "student_t")])
def test_glmmtmb_names_its_families(name, ours):
    shares = pd.DataFrame({"y": [0.2, 0.5, 0.4, 0.7]})
    assert repr(pml.from_formula("y ~ 1", shares, name)) == repr(
        pml.from_formula("y ~ 1", shares, ours)
    )


def test_transforms_see_the_rows_that_are_dropped():
    data = DATA.assign(y=DATA["y"].where(z < 2), z=DATA["z"].where(r != 1))
    known, kept = z[r != 1], (z < 2) & (r != 1)
    model = pml.from_formula("y ~ scale(z) + factor(f)", data)
    assert_allclose(model["design"].get_value()[:, 1], (z[kept] - known.mean()) / known.std(ddof=1))
    assert model.coords["factor(f)_level"] == ("b",)


def test_a_b_spline_goes_on_as_in_r():
    data = pd.DataFrame({"x": [0, 1, 2, 4, 7, 11], "y": 1})
    model = pml.from_formula("y ~ 0 + bs(x, knots=c(5, 3), degree=2)", data, "poisson")
    found = new_design(model, pd.DataFrame({"x": [-2, 13]}))
    assert_allclose(
        found,
        [[-2.04444444, 0.26666667, 0, 0], [0, 0.08333333, -0.86111111, 1.77777778]],
        atol=1e-7,
    )


def test_an_offset_counts_once():
    assert_allclose(pml.from_formula("y ~ offset(z) + offset( z )", DATA)["offset"].get_value(), z)


@pytest.mark.parametrize("family", ["gamma", "lognormal", "beta"])
def test_zeros_beside_a_positive_family_make_a_hurdle(family):
    data = DATA.assign(y=k / 7)
    short, long = (
        pml.from_formula("y ~ x", data, name, zero="~ (1 | f)")
        for name in (family, f"hurdle_{family}")
    )
    assert repr(short) == repr(long)
    assert pml.loglik(short, POINT[family]) == pml.loglik(long, POINT[family])


POINT = {
    family: {"Intercept": -1, "x": 0.1, "zero_Intercept": 0, "zero_f_sd": 1, name: 2}
    for family, name in {"gamma": "alpha", "lognormal": "sigma", "beta": "nu"}.items()
}


def test_a_printed_fit_says_what_it_did_not_use():
    def printed(given=None, weights=None, **options):
        return repr(
            pml.fit(pml.from_formula("y ~ x", DATA, priors=given, weights=weights), **options)
        )

    priors = {"x": pm.Normal.dist(0, 0.1)}
    assert "the priors of x were not used" in printed(priors)
    assert "not used" not in printed() + printed({"x": 0.1}) + printed(priors, priors=True)
    assert "not lmer's" in printed(weights="n")
    assert "lmer" not in printed()
