"""Profiles, against constrained fits that share no code with them."""

import ast
import re

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import optimize, stats

import paper_models
import pymc_laplace as pml
import rongelap_profiles
from tests.inference.cases import Case, flat_case, quietly_fit

CUT = stats.chi2.ppf(0.95, 1)
SUPPORT = {"sigma": (0, np.inf), "ls": (0, np.inf), "phi": (0, np.inf), "rho": (0, 1)}


def check_ends(fit, highest, names=None):
    """An end lies at the cut-off, or at the edge of the support with the deviance below it."""
    table = fit.confint("profile", names=names)
    for name, ends in table.iterrows():
        assert ends["lower"] <= fit.params[name] <= ends["upper"]
        for end in ends:
            if end in SUPPORT.get(name, ()):
                near = np.clip(end, 1e-6, 1e3 if name != "rho" else 1 - 1e-6)
                assert 2 * (fit.loglik - highest(name, near)) < CUT, name
            else:
                assert 2 * (fit.loglik - highest(name, end)) == pytest.approx(CUT, abs=0.005), name
    return table


@pytest.mark.parametrize("structure", ["groups", "field", "vecchia", "BYM2"])
def test_normal_ends_against_the_closed_form(structure):
    case, names = Case(structure), {"vecchia": "ls", "BYM2": "rho"}.get(structure)
    fit = case.fit(small_sample=False)
    check_ends(fit, lambda name, value: case.highest(fit.params, **{name: value}), names)


@pytest.mark.parametrize("structure", ["groups", "field"])
def test_reml_profiles_the_restricted_likelihood(structure):
    case = Case(structure)
    fit = case.fit(reml=True)

    def highest(name, sigma):
        """From the ridge on which an exponential field keeps its variance at short distances."""
        ls = fit.params.get("ls", 1) * (sigma / fit.params["sigma"]) ** 2
        return case.highest({**fit.params, "ls": ls}, reml=True, sigma=sigma)

    table = check_ends(fit, highest, "sigma")
    assert np.isinf(table.loc["sigma", "upper"]) == (structure == "field")


def test_reml_coefficient_has_about_the_interval_of_students_t():
    case = Case("groups")
    with pm.Model() as model:
        effects = {"u": pml.Grouped(case.unit, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("phi")), pm.Flat("a"), effects, observed=case.y)
    means = case.y.reshape(-1, 3).mean(axis=1)
    # In a balanced design the deviance is (m - 1) log(1 + m (a - mean)^2 / sum of squares).
    half = means.std() * np.sqrt(np.expm1(CUT / (len(means) - 1)))
    found = pml.fit(model, reml=True, small_sample=False).confint("profile", names="a").loc["a"]
    np.testing.assert_allclose(found, means.mean() + np.array([-half, half]), atol=1e-4)
    np.testing.assert_allclose(found, stats.ttest_1samp(means, 0).confidence_interval(), atol=0.004)


@pytest.mark.parametrize(
    ("structure", "family", "method", "name"),
    [
        ("field", "logit", "laplace2", "ls"),
        ("groups", "negative_binomial", "quadrature", "phi"),
        ("BYM2", "poisson", "laplace", "b"),
    ],
)
def test_ends_against_fits_with_the_value_as_a_constant(structure, family, method, name):
    case = Case(structure, family)

    def highest(name, value):
        return quietly_fit(case.model(**{name: value}), method=method, small_sample=False).loglik

    check_ends(case.fit(method=method, small_sample=False), highest, name)


def test_poisson_ends_against_the_naive_laplace_approximation():
    case = Case("groups", "poisson")
    fit = case.fit(small_sample=False)
    check_ends(fit, lambda name, value: case.highest(fit.params, **{name: value}), "sigma")


@pytest.mark.parametrize("structure", ["groups", "field"])
def test_a_variance_of_zero_starts_at_zero_and_leaves_the_range_open(structure):
    case = flat_case(structure)

    def highest(name, value):
        starts = [{**case.truth, "sigma": 0.1, "ls": ls} for ls in (0.01, 0.3, 30)]
        return max(case.highest(start, **{name: value}) for start in starts)

    assert (
        check_ends(case.fit(small_sample=False), highest, ["b", "sigma"]).loc["sigma", "lower"] == 0
    )
    if structure == "field":
        assert case.fit(small_sample=False).confint("profile", names="ls").loc["ls"].tolist() == [
            0,
            np.inf,
        ]
    curve = case.fit(small_sample=False).profile("sigma", points=3)
    assert curve["value"][0] == 0
    assert curve["deviance"].is_monotonic_increasing


def test_on_a_ridge_only_the_sum_of_the_variances_has_ends():
    y = np.random.default_rng(0).normal(size=40)
    with pm.Model() as model:
        sigma, noise = pm.HalfFlat("sigma"), pm.HalfFlat("noise")
        pm.Deterministic("total", sigma**2 + noise**2)
        pm.Deterministic("share", sigma**2 / (sigma**2 + noise**2))
        effects = {"u": pml.Grouped(np.arange(40), sigma)}
        pml.GLMM("y", pml.Normal(noise), pm.Flat("a"), effects, observed=y)
    table = quietly_fit(model, small_sample=False).confint(
        "profile", names=["sigma", "total", "share"]
    )
    ratio = y.var() / table.loc["total"].to_numpy()
    np.testing.assert_allclose(40 * (ratio - 1 - np.log(ratio)), CUT, atol=0.005)
    np.testing.assert_allclose(table.loc["sigma"], [0, table["upper"]["total"] ** 0.5], rtol=1e-3)
    np.testing.assert_allclose(table.loc["share"], [0, 1], atol=1e-4)


def test_deterministics_of_one_variable_and_of_several():
    case = Case("groups")
    with case.model() as model:
        pm.Deterministic("precision", model["sigma"] ** -2)
        pm.Deterministic("ratio", model["sigma"] / model["phi"])
        pm.Deterministic("contrast", model["a"] - 2 * model["b"])
        pm.Deterministic("one", pt.ones_like(model["a"]))
    fit = pml.fit(model, small_sample=False)
    table = fit.confint("profile", names=["sigma", "precision", "ratio", "contrast", "one"])
    np.testing.assert_allclose(table.loc["precision"], table.loc["sigma"][::-1] ** -2, rtol=1e-3)
    assert table.loc["one"].tolist() == [1, 1]
    constrained = {
        "ratio": lambda v, c: {"a": v[0], "b": v[1], "sigma": c * v[2], "phi": v[2]},
        "contrast": lambda v, c: {"a": c + 2 * v[1], "b": v[1], "sigma": v[0], "phi": v[2]},
    }
    for name, p in constrained.items():
        for end in table.loc[name]:
            top = -optimize.minimize(lambda v, c, p=p: -case.loglik(p(v, c)), [0.5] * 3, end).fun
            assert 2 * (fit.loglik - top) == pytest.approx(CUT, abs=0.005)


@pytest.mark.parametrize(("structure", "name"), [("field", "ls"), ("groups", "b")])
def test_a_curve_is_the_constrained_maximum_and_covers_its_level(structure, name):
    case = Case(structure)
    fit = case.fit()
    curve = fit.profile(name, prob=0.9, points=4)
    assert curve.attrs == {"name": name, "estimate": pytest.approx(fit.params[name])}
    assert 7 <= len(curve) <= 20
    assert curve["signed_root"].is_monotonic_increasing
    assert curve["deviance"].iloc[[0, -1]].min() >= stats.chi2.ppf(0.9, 1)
    expected = [case.highest(fit.params, **{name: value}) for value in curve["value"]]
    np.testing.assert_allclose(curve["loglik"], expected, atol=1e-4)
    np.testing.assert_allclose(curve["deviance"], 2 * (fit.loglik - curve["loglik"]), atol=1e-5)


def test_a_separated_coefficient_has_one_finite_end():
    case = Case("groups", "poisson")
    empty = case.unit < 3

    def declare(c=None):
        with pm.Model() as model:
            eta = pm.Flat("a") + (pm.Flat("c") if c is None else c) * empty
            effects = {"u": pml.Grouped(case.unit, pm.HalfFlat("sigma"))}
            pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", observed=case.y * ~empty)
        return model

    fit = quietly_fit(declare(), small_sample=False)
    lower, upper = fit.confint("profile", names="c").loc["c"]
    assert lower == -np.inf
    assert 2 * (fit.loglik - pml.fit(declare(upper), small_sample=False).loglik) == pytest.approx(
        CUT, abs=0.005
    )


def test_collinear_coefficients_have_no_ends():
    case = Case("groups")
    with pm.Model() as model:
        eta = pm.Flat("a") + (pm.Flat("b") + 2 * pm.Flat("c")) * case.x
        pm.Deterministic("slope", model["b"] + 2 * model["c"])
        effects = {"u": pml.Grouped(case.unit, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("phi")), eta, effects, observed=case.y)
    table = quietly_fit(model).confint("profile", names=["b", "slope"])
    assert table.loc["b"].tolist() == [-np.inf, np.inf]
    expected = case.fit().confint("profile", names="b").loc["b"]
    np.testing.assert_allclose(table.loc["slope"], expected, atol=1e-4)


def test_a_better_optimum_is_reported_with_its_start():
    case = Case("groups")
    with pm.Model() as model:  # a wave in b gives the likelihood a peak at each of its crests
        b = pm.Flat("b")
        eta = pm.Flat("a") + (0.3 + 0.02 * pt.cos(3 * b) + 0.004 * b) * case.x
        effects = {"u": pml.Grouped(case.unit, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("phi")), eta, effects, observed=case.y)
    fit = quietly_fit(model)
    assert fit.loglik < case.fit().loglik - 0.05
    with pytest.warns(pml.LaplaceWarning, match="found a better optimum") as caught:
        curve = fit.profile("b", points=3)
    start = ast.literal_eval(re.search(r"start=(\{.*\})", str(caught[0].message))[1])
    better = quietly_fit(model, start=start)
    assert better.loglik > fit.loglik + 0.05
    assert curve["loglik"].max() == pytest.approx(better.loglik, abs=2e-3)


def test_an_end_that_cannot_be_reached_is_unknown():
    y = Case().y[:10]
    with pm.Model() as model:
        a = pm.Flat("a")
        pm.Potential("wall", pt.switch(a > y.mean() + 0.3, -np.inf, 0.0 * a))
        pml.GLMM("y", pml.Normal(1.0), a, {}, observed=y)
    with pytest.warns(pml.LaplaceWarning, match="could not be followed beyond"):
        lower, upper = pml.fit(model).confint("profile").loc["a"]
    assert lower == pytest.approx(y.mean() - np.sqrt(CUT / 10), abs=1e-4)
    assert np.isnan(upper)


def test_units_only_rescale_an_interval():
    case = Case("field", "poisson")
    with pm.Model() as model:
        eta = pm.Flat("a") + pm.Flat("b") * (1e5 + 3e4 * case.x)
        cov = pml.Matern(2, pm.HalfFlat("ls"), 0.5)
        field = pml.Field(6.2e6 + 1e5 * case.sites[case.unit], cov, pm.HalfFlat("sigma"))
        pml.GLMM("y", pml.Poisson(), eta, {"u": field}, "laplace", observed=case.y)
    found, expected = (
        fit.confint("profile", names=["b", "ls"]) for fit in (pml.fit(model), case.fit())
    )
    np.testing.assert_allclose(found.mul([3e4, 1e-5], axis=0), expected, rtol=1e-3)


def test_a_coefficient_on_its_bound_starts_there():
    case = Case("groups")
    with pm.Model() as model:
        eta = pm.Flat("a") + (0.55 + pm.HalfFlat("extra")) * case.x
        effects = {"u": pml.Grouped(case.unit, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("phi")), eta, effects, observed=case.y)
    fit = quietly_fit(model, small_sample=False)
    assert fit.params["extra"] < 1e-6
    lower, upper = fit.confint("profile", names="extra").loc["extra"]
    assert lower == 0
    top = case.highest(case.truth, b=0.55 + upper)
    assert 2 * (fit.loglik - top) == pytest.approx(CUT, abs=0.005)


def test_the_rongelap_example(dataset, tmp_path):
    data = dataset("rongelap")
    options = ["--models", "Poisson", "--points", "1", "--output", str(tmp_path)]
    table = rongelap_profiles.main(options)["Poisson"]
    assert (tmp_path / "rongelap_profiles.png").stat().st_size > 10_000
    # Bonat and Ribeiro, section 3.2: on the logarithmic scale these profiles are nearly quadratic.
    np.testing.assert_allclose(table["profile"], table["Wald"], rtol=0.05)
    whole = paper_models.rongelap(data, 2.5, nugget=True)
    held = pm.do(whole, {"phi": table.loc["phi", ("profile", "upper")]})
    assert 2 * (pml.fit(whole).loglik - pml.fit(held).loglik) == pytest.approx(CUT, abs=0.005)


def test_priors_are_part_of_the_profile():
    y = Case("groups").y[:10]
    with pm.Model() as model:
        pml.GLMM("y", pml.Normal(1.0), pm.Normal("a", 0, 0.5), {}, observed=y)
    found = pml.fit(model, priors=True).confint("profile", 0.8).loc["a"]
    np.testing.assert_allclose(found, stats.norm.interval(0.8, y.sum() / 14, 14**-0.5), atol=1e-4)


def test_other_algorithms_are_profiled_from_the_maximum():
    case = Case("groups", "poisson")
    found, expected = (
        case.fit(method="laplace2", **options).confint("profile", names="sigma")
        for options in ({"algorithm": "h-likelihood"}, {})
    )
    np.testing.assert_allclose(found, expected, rtol=1e-3)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.profile("tau"), "no parameter 'tau'"),
        (lambda fit: fit.profile("a", points=0), "`points` must be"),
        (lambda fit: fit.profile("a", prob=95), "`prob` must lie"),
        (lambda fit: fit.confint("jackknife"), "Unknown method"),
        (lambda fit: fit.confint("profile", replicates=10), "Only method='bootstrap'"),
        (lambda fit: fit.confint(0.9), "prob=0.9"),
    ],
)
def test_refusals(call, message):
    with pytest.raises(ValueError, match=message):
        call(Case().fit())
