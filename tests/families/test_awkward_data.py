"""Refusals, units, labels and several modes."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from tests import naive
from tests.families.models import GROUP, ORDERED, X, responses

NAN = np.nan


def grouped():
    return {"v": pml.Grouped([0, 0, 1], 1.0)}


@pytest.mark.parametrize(
    ("family", "y", "message"),
    [
        (lambda: pml.Gamma(1), [1, 0, 2], "row 1.*Hurdle.*Tweedie"),
        (lambda: pml.Beta(1), [0.5, 0, 0.2], "row 1.*Hurdle.*Tweedie"),
        (lambda: pml.LogNormal(1), [1, 2, 0], "row 2.*Hurdle"),
        (lambda: pml.Tweedie(1, 1.5), [1, -1, 0], "not be negative.*row 1"),
        (lambda: pml.Tweedie(1, 2), [1, 1, 0], "`p` must lie strictly between 1 and 2"),
        (lambda: pml.NegativeBinomial1(1), [1, 0.5, 0], "fractional counts: row 1"),
        (lambda: pml.BetaBinomial(3, 2), [1, 4, 0], "more successes than trials: row 1"),
        (lambda: pml.StudentT(0, 1), [1, 4, 0], "`nu` must be positive"),
        (lambda: pml.OrderedLogistic([0, 1]), [1, 2, 3], "from 0 to 2: row 2"),
        (lambda: pml.OrderedLogistic([0, 1]), ["low", "mid", "top"], "OrderedLogistic"),
        (lambda: pml.OrderedLogistic([1, 0]), [0, 1, 2], "`cutpoints` must increase"),
        (lambda: pml.OrderedLogistic(0.0), [0, 1, 1], "Give a vector"),
        (lambda: pml.ZeroInflated(pml.Gamma(1), 0), [0, 1, 2], "not Gamma.*Hurdle"),
        (lambda: pml.ZeroInflated(pml.Poisson(True), 0), [0, 1, 2], "not fractional counts"),
        (lambda: pml.ZeroInflated(pml.Poisson(), [0, 1]), [0, 1, 2], "`logit_psi` has 2 rows"),
        (
            lambda: pml.ZeroInflated(pml.Poisson(), pm.Flat("g") * np.r_[0, NAN, 1]),
            [0, 1, 2],
            "`logit_psi`.*row 1",
        ),
        (
            lambda: pml.Hurdle(pml.Poisson(), pm.Flat("g") * np.r_[0, NAN, 1]),
            [0, 1, 2],
            "`logit_psi`.*row 1",
        ),
        (lambda: pml.Hurdle(pml.Normal(1), 0), [0, 1, 2], "not Normal"),
        (lambda: pml.Hurdle(pml.Gamma(1), 0), [0, -1, 2], "row 1"),
        (lambda: pml.Hurdle(pml.Beta(1), 0), [0, 0.5, 1], "row 2.*for ones"),
        (lambda: pml.Hurdle(pml.Poisson(), 0, {"u": grouped()["v"]}), [0, 1, 2], "'u' is taken"),
        (
            lambda: pml.ByRow({"a": pml.Poisson()}, ["a", "b", "a"]),
            [0, 1, 2],
            r"no family: row 1 \(b\)",
        ),
        (lambda: pml.ByRow({"a": pml.Poisson()}, ["a", "a"]), [0, 1, 2], "`which` has 2 rows"),
        (
            lambda: pml.ByRow({"a": pml.Poisson()}, pm.Data("k", np.zeros(3, int))),
            [0, 1, 2],
            "its whole numbers",
        ),
        (
            lambda: pml.Hurdle(pml.Poisson(), pd.Series([0.0, 1, 2], list("cba"))),
            pd.Series([0, 1, 2], list("abc")),
            "different orders",
        ),
    ],
)
def test_refusals(family, y, message):
    with pytest.raises(ValueError, match=message), pm.Model():
        pml.GLMM("y", family(), 0, {"u": grouped()["v"]}, "laplace", observed=y)


def test_zero_exposure_adds_nothing_where_it_makes_a_zero_certain():
    def loglik(family, rows):
        with pm.Model() as model:
            eta = pm.Flat("mu") + np.array([0, 1, -np.inf])[rows]
            pml.GLMM("y", family, eta, {}, observed=np.array([2, 0, 0])[rows])
        return pml.loglik(model, {"mu": 0.3})

    for family in (
        pml.Tweedie(1, 1.5),
        pml.NegativeBinomial1(1),
        pml.ZeroInflated(pml.Poisson(), 1),
    ):
        assert loglik(family, [0, 1, 2]) == pytest.approx(loglik(family, [0, 1]))
    with pytest.raises(ValueError, match="`eta` is missing or infinite: row 2"):
        loglik(pml.Hurdle(pml.Poisson(), 1), [0, 1, 2])


def test_a_joint_model_ignores_the_inputs_of_other_rows_and_goes_by_keys():
    which, n, sigma = np.array([7, 3, 3, 7]), [NAN, 5, 4, NAN], [0.5, NAN, NAN, 2]
    expected = (
        stats.norm(0, [0.5, 2]).logpdf([0.3, -1]).sum()
        + stats.binom([5, 4], 0.5).logpmf([2, 4]).sum()
    )
    for column in (
        lambda: which,
        lambda: pd.Categorical(which, [9, 7, 3]),
        lambda: pm.Data("k", which),
    ):
        with pm.Model() as model:
            family = pml.ByRow({7: pml.Normal(sigma), 3: pml.Binomial(n)}, column())
            pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0.3, 2, 4, -1])
        assert pml.loglik(model, {"mu": 0}) == pytest.approx(expected)
    fit = pml.fit(model)
    assert np.isfinite(fit.simulate()).all()
    found = fit.predict({}, scale="observation", which=3, trials=10, plug_in=True)["mean"]
    assert_allclose(found, 10 * special.expit(fit.params["mu"]))


def fit_of(family, y, x=X, intercept=True, **options):
    with pm.Model():
        eta = pm.Flat("b") * pm.Data("x", x) + (pm.Flat("a") if intercept else 0)
        pml.GLMM(
            "y", family(), eta, {"u": pml.Grouped(GROUP, pm.HalfFlat("sd"))}, "laplace", observed=y
        )
        return pml.fit(**options)


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize(
    ("kind", "family", "method"),
    [
        ("tweedie", lambda: pml.Tweedie(pm.HalfFlat("phi"), pm.Uniform("p", 1, 2)), "laplace"),
        ("t", lambda: pml.StudentT(pm.HalfFlat("nu"), pm.HalfFlat("sigma")), "laplace2"),
        ("t", lambda: pml.StudentT(pm.HalfFlat("nu"), pm.HalfFlat("sigma")), "ep"),
    ],
)
def test_the_unit_of_the_response_does_not_matter(kind, family, method, unit):
    y = responses(kind)
    plain, scaled = (fit_of(family, own * y, method=method) for own in (1, unit))
    assert scaled.loglik + np.log(unit) * np.count_nonzero(y) == pytest.approx(
        plain.loglik, abs=1e-5
    )
    assert scaled.params["b"] / scaled.se["b"] == pytest.approx(
        plain.params["b"] / plain.se["b"], rel=2e-3
    )
    assert len(scaled.summary()) == pytest.approx(scaled.aic / 2 + scaled.loglik)


def ordered():
    return pml.OrderedLogistic(pm.Flat("cuts", shape=3, transform=ORDERED))


@pytest.mark.parametrize(
    ("family", "options"),
    [
        (lambda: pml.OrderedLogistic(pm.Flat("cuts", shape=3)), {}),
        (ordered, {"x": 2005 + X}),
        (
            lambda: pml.OrderedLogistic([0.0, *pm.HalfFlat("gaps", shape=2).cumsum()]),
            {"intercept": True},
        ),
    ],
)
def test_other_ways_to_write_the_ranks(family, options):
    y, options = responses("ordinal"), {"x": X, "intercept": False} | options
    expected, found = fit_of(ordered, y, intercept=False), fit_of(family, y, **options)
    assert [found.loglik, found.aic] == pytest.approx([expected.loglik, expected.aic], abs=1e-6)
    assert found.se["b"] == pytest.approx(expected.se["b"], rel=1e-3)
    tables = (
        fit.predict({"u": None}, {"x": x[:2]}, "response")
        for fit, x in ((found, options["x"]), (expected, X))
    )
    assert_allclose(*(own.to_dataarray() for own in tables), atol=4e-3)


def test_an_intercept_beside_free_cutpoints_is_named():
    with pytest.warns(pml.LaplaceWarning, match=r"a.*cuts\[0\].*cannot be told apart"):
        fit = fit_of(ordered, responses("ordinal"))
    assert fit.aic == pytest.approx(2 * 5 - 2 * fit.loglik)
    assert np.isinf(fit.se["cuts"]).all() and np.isfinite(fit.se["b"])


@pytest.mark.parametrize("names", [[3, 2, 1, 0], ["none", "mild", "bad", "dead"]])
def test_an_ordered_column_is_read_by_its_order(names):
    y = np.where(np.arange(len(X)) == 4, -1, responses("ordinal")).astype(int)
    column = pd.Series(pd.Categorical.from_codes(y, names, ordered=True))
    found, expected = (
        fit_of(ordered, own, intercept=False) for own in (column, np.where(y < 0, NAN, y))
    )
    assert_allclose(found.summary(), expected.summary())


def test_a_covariate_may_move_the_cutpoints():
    def family(moved):
        cuts = pm.math.concatenate([[0.0], pm.HalfFlat("gaps", shape=2).cumsum()])
        return pml.OrderedLogistic(cuts[None] - pm.Flat("k") * X[:, None] if moved else cuts)

    with pm.Model():
        effects = {"u": pml.Grouped(GROUP, pm.HalfFlat("sd"))}
        pml.GLMM("y", family(True), pm.Flat("a"), effects, "laplace", observed=responses("ordinal"))
        found = pml.fit(small_sample=False)
    expected = fit_of(lambda: family(False), responses("ordinal"), small_sample=False)
    assert_allclose(found.summary().loc["k"], expected.summary().loc["b"], rtol=1e-3)


def test_a_t_without_a_variance():
    fit = fit_of(lambda: pml.StudentT(1.5, pm.HalfFlat("sigma")), responses("t"))
    found = fit.predict({"u": None}, {"x": 0}, "observation", plug_in=True)
    expected = stats.t(1.5, fit.params["a"], fit.params["sigma"]).interval(0.95)
    assert_allclose(
        [found["sd"][0], found["lower"][0], found["upper"][0]], [np.inf, *expected], rtol=1e-6
    )
    with pytest.raises(ValueError, match="no finite variance"):
        fit.residuals()


def split_group(y):
    with pm.Model() as model:
        effects = {"u": pml.Grouped([0, 0, 0, 0, 1, 1], pm.HalfFlat("sd"))}
        pml.GLMM(
            "y", pml.StudentT(3, 0.5), pm.Flat("mu"), effects, "laplace", observed=[*y, 0.1, 0.4]
        )
    return model


@pytest.mark.parametrize("y", [[-4, -4, 4, 4], [-4.2, -3.9, 4, 4.5]])
def test_two_modes_are_reported_and_ep_integrates_over_both(y):
    """The first has a saddle where the search starts."""
    model, point, u = split_group(y), {"mu": 0.0, "sd": 3.0}, np.linspace(-20, 20, 4001)[:, None]
    groups = (stats.t(3, u, 0.5).logpdf(own).sum(axis=1) for own in (y, [0.1, 0.4]))
    expected = sum(
        special.logsumexp(own + stats.norm(0, 3).logpdf(u[:, 0]), b=0.01) for own in groups
    )
    with pytest.warns(pml.LaplaceWarning, match=r"more than one mode, in 1 of the groups.*row 0"):
        assert pml.loglik(model, point) == pytest.approx(expected - np.log(2), abs=0.6)
    assert pml.loglik(model, point, "ep") == pytest.approx(expected, abs=1e-6)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("method", ["laplace", "laplace2"])
def test_the_value_stays_bounded_and_smooth_where_two_modes_meet(method):
    with pm.Model() as model:
        effects = {"u": pml.Grouped([0, 0], pm.HalfFlat("sd"))}
        pml.GLMM("y", pml.StudentT(3, 1.0), pm.Flat("mu"), effects, method, observed=[-3, 3])
    both = model.compile_fn([model.logp(), model.dlogp()])
    pole = np.log(3) / 2  # each row's curvature is -1 / 6, and the prior's 1 / 3

    def at(gap, t=0.0):
        return both({"sd_log__": pole - gap + t, "mu": np.array(t / 2)})

    assert at(1e-6)[0] < at(0.01)[0] < at(0.2)[0]
    for gap in (0.05, 0.25, 0.4):
        expected = naive.difference(lambda t, gap=gap: at(gap, t)[0], 1e-4)
        assert at(gap)[1] @ [1, 0.5] == pytest.approx(expected, rel=1e-5)
    with pytest.warns(pml.LaplaceWarning, match="cannot be trusted"):
        pml.loglik(model, {"mu": 0, "sd": 1.7})


def test_a_tweedie_that_is_nearly_a_poisson_is_doubted():
    y = responses("zi-poisson") * (1 + 1e-3 * X)
    with pytest.warns(pml.LaplaceWarning) as caught:
        fit_of(lambda: pml.Tweedie(1.0, pm.Uniform("p", 1.001, 1.015)), y)
    assert any("`p` is nearly 1" in str(own.message) for own in caught)
