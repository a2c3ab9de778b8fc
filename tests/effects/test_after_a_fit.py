"""Wrapped effects from default starts, and through all that follows a fit."""

import pickle
from contextlib import nullcontext

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests.effects.cases import CASES, NEW, OLD, THETA, Y, declare, explicit, fitted, points

pytestmark = pytest.mark.filterwarnings("ignore:.*'u' has (unseen labels|no linear part)")
N = len(OLD)
CHOSEN = [
    "mesh",
    "second-order walk",
    "replicated smooth",
    "tensor",
    "interaction of type IV",
    "replicated slopes",
    "replicated field",
    "field in two times",
    "loaded evolving BYM2",
    "averaged replicated field",
]


@pytest.mark.parametrize("name", CHOSEN)
def test_as_by_the_explicit_covariance(name):
    model, plain = declare(CASES[name], THETA), explicit(CASES[name])
    for options in ({"reml": True}, {"method": "laplace2"}, {"algorithm": "h-likelihood"}, {}):
        fit, same = pml.fit(model, **options), pml.fit(plain, **options)
        assert fit.loglik == pytest.approx(same.loglik, abs=1e-6)
        assert fit.se["mu"] == pytest.approx(same.se["mu"], rel=1e-3)
    assert fit.aic == pytest.approx(same.aic, abs=1e-5)
    fit = pickle.loads(pickle.dumps(fit))
    assert_allclose(fit.residuals(), same.residuals(), atol=1e-5)
    scores = [pml.cross_validate(own, np.arange(N) % 3, progressbar=False) for own in (fit, same)]
    assert_allclose(*(own.pointwise["logarithmic"] for own in scores), atol=1e-4)
    drawn = [np.log1p(own.simulate(4000, random_seed=0)).std("draw") for own in (fit, same)]
    assert_allclose(*drawn, rtol=0.1)


@pytest.mark.parametrize("name", ["replicated mesh", "loaded field", "replicated AR1"])
def test_the_posterior(name):
    """Tight priors on the effect's parameters keep it near the fit at their means."""
    model = declare(CASES[name], lambda: THETA * pm.Normal("scale", 1, 0.02))
    quiet = {"progressbar": False}
    idata = pml.sample(model, 150, 2, random_seed=0, cores=1, **quiet)
    pml.sample_conditional_predictive(idata, model, random_seed=0, **quiet)
    fit = pml.fit(declare(CASES[name], THETA), priors=True)
    table, draws = fit.effects()["u"], np.reshape(idata["posterior"]["u"].values, (300, -1))
    assert np.all(np.abs(draws.mean(axis=0) - table["mean"]) < 0.4 * draws.std(axis=0))
    rates = fit.predict(scale="response")["mean"]
    assert_allclose(idata["posterior_predictive"]["y"].mean(["chain", "draw"]), rates, rtol=0.3)
    found = pml.predict(idata, model, **points(name), draws=100, cores=1, **quiet)
    assert_allclose(found["sd"], fit.predict(**points(name))["sd"], rtol=0.1)
    joint = pml.predict_draws(idata, model, **points(name), draws=300, random_seed=0, **quiet)
    assert_allclose(joint.std("draw"), found["sd"], rtol=0.2)


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("name", ["evolving loaded varying mesh", "averaged loaded CAR", "smooth"])
def test_the_latent_model_has_the_same_predictor(name):
    for centered in (False, True):
        latent = pml.latent_model(declare(CASES[name]), centered=centered)
        point = latent.initial_point()
        point["u_raw"] = np.sin(np.arange(point["u_raw"].size))
        (values,) = latent.compile_fn(
            latent.replace_rvs_by_values([latent["u"]]),
            inputs=latent.value_vars,
            on_unused_input="ignore",
        )(point)
        marginal = fitted(name)._solution
        design = marginal.problem.marginals[0].layout.structures[0].design
        g = design.given(marginal.params[0].effects[0]).apply(values.ravel())
        expected = pm.logp(pm.Poisson.dist(np.exp(point["mu"] + g)), Y).sum().eval()
        assert latent.compile_logp([latent["y"]])(point) == pytest.approx(expected)


def test_effects_are_labelled():
    def table(name):
        return fitted(name).effects()["u"]

    assert table("AR1").index.tolist() == [0, 1, 3]
    assert table("walk").index.tolist() == list(range(2001, 2009))
    assert table("smooth").index.tolist() == sorted(OLD["dose"])
    assert table("replicated slopes").index.names == ["level", "herd", "coef"]
    own = fitted("replicated evolving ICAR")
    rows = own.effects()["u"].loc[pd.MultiIndex.from_frame(OLD[["sex", "year", "area"]]), "mean"]
    assert_allclose(rows, own.predict(effects_only=True, plug_in=True)["mean"])
    sites = table("evolving field").reset_index()[["year", "x0", "x1"]]
    assert set(map(tuple, sites.to_numpy())) == set(map(tuple, OLD[["year", "X", "Y"]].to_numpy()))


@pytest.mark.parametrize("name", ["replicated AR1", "evolving replicated field", "evolving CAR"])
def test_a_frame_stands_for_an_entry(name):
    fit = fitted(name)
    assert fit.predict({"u": NEW[NEW.columns[::-1]]}).equals(fit.predict(**points(name)))


def test_a_column_that_the_model_may_have_transformed_is_not_taken_in_silence():
    for name in ("varying groups", "replicated smooth"):
        with pytest.raises(ValueError, match=r"[Pp]ass .*x"):
            fitted(name).predict({"u": NEW})
    for name, entry in (("AR1", 2010), ("walk", 3), ("smooth", 50), ("varying groups", ("a", 50))):
        with pytest.warns(pml.LaplaceWarning, match="far from the data"):
            fitted(name).predict({"u": entry})
    fit = fitted("evolving mesh")
    with pytest.warns(pml.LaplaceWarning, match="different orders"):
        fit.predict({"u": (NEW[["X", "Y"]], NEW["year"][::-1])})
    with pytest.raises(ValueError, match="would hide each other"):
        pml.plots.maps(fit.predict())


@pytest.mark.parametrize(
    ("name", "by"),
    [
        ("replicated AR1", "herd"),
        ("replicated field", "herd"),
        ("evolving groups", "herd"),
        ("evolving CAR", "year"),
    ],
)
def test_cross_validation_holds_out_whole_groups_or_times(name, by):
    scores = pml.cross_validate(fitted(name), "loo", by="u", progressbar=False)
    assert scores.pointwise["fold"].tolist() == pd.factorize(OLD[by])[0].tolist()


def test_whole_numbers_are_labels_of_weights_too():
    shares = np.random.default_rng(0).dirichlet([1, 2, 3, 4], N)

    def loglik(time, weights):
        with pm.Model() as model:
            effects = {"u": pml.Averaged(pml.AR1(time, 0.6), weights)}
            pml.GLMM("y", pml.Poisson(), 1, effects, "laplace", observed=Y)
        return pml.loglik(model, {})

    time = pd.Series([10, 11, 15, 30])
    with pytest.warns(pml.LaplaceWarning, match="matched by label"):
        assert loglik(time[[3, 1, 0, 2]], pd.DataFrame(shares)) == pytest.approx(
            loglik(time, shares)
        )


def test_weights_are_matched_by_label():
    shares = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 2, 3, 4], N), columns=list("abcd"))

    def fit(schools, weights):
        with pm.Model():
            effect = pml.Averaged(pml.Grouped(list(schools), 0.8), weights)
            pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {"u": effect}, "laplace", observed=Y)
            return pml.fit()

    plain, shuffled = fit("abcd", shares.to_numpy()), fit("cadb", shares)
    assert_allclose(shuffled.effects()["u"], plain.effects()["u"], atol=1e-8)
    expected = plain.predict()["mean"]
    for entry in (shares[list("dbca")], (list("bdac"), shares)):
        assert_allclose(shuffled.predict({"u": entry})["mean"], expected, atol=1e-8)
    with pytest.raises(ValueError, match=r"differ in \['d', 'e'\]"):
        fit("abce", shares)


@pytest.mark.parametrize("lag", [1, 2, 30])
@pytest.mark.parametrize("sign", [1, -1])
def test_rho_from_default_starts_in_any_unit_of_time(lag, sign):
    rng, time = np.random.default_rng(0), np.tile(np.arange(12), 15)
    K = (sign * 0.7) ** np.abs(time[:12, None] - time[:12])
    y = 1e3 * (rng.multivariate_normal(np.zeros(12), K, 15).ravel() + rng.normal(0, 0.3, 180))

    def fit(step):
        with pm.Model():
            own = pml.AR1(step * time, pm.Uniform("rho", -1, 1), pm.HalfFlat("sd"))
            effects = {"u": pml.Replicated(own, np.arange(180) // 12)}
            pml.GLMM("y", pml.Normal(300), pm.Flat("mu"), effects, observed=y)
            return pml.fit()

    step = lag if sign > 0 else 2 * lag + 1  # an even lag hides the sign
    with nullcontext() if step % 2 else pytest.warns(pml.LaplaceWarning, match="sign of rho"):
        other = fit(step)
    one = fit(1)
    assert one.params["rho"] == pytest.approx(sign * 0.7, abs=0.12)
    assert other.params["rho"] ** step == pytest.approx(one.params["rho"], abs=1e-3)


@pytest.mark.parametrize("fixed", [0, 1, None])
def test_a_loading_from_default_starts_in_any_unit(fixed):
    """With no `fixed` loading both are free, and the effect has a scale of one."""
    rng, site, which = np.random.default_rng(0), np.arange(240) % 40, np.arange(240) // 120
    u = rng.normal(size=40)[site]

    def fit(unit):
        counts, noise = (
            np.random.default_rng(1).poisson(np.exp(1 + 0.6 * u)),
            np.sin(np.arange(240)),
        )
        with pm.Model():
            free, sd = pm.Flat("free", shape=2 if fixed is None else ()), 1
            x = free[which] if fixed is None else pm.math.where(which == fixed, 1, free)
            sd = sd if fixed is None else pm.HalfFlat("sd")
            pm.Deterministic("ratio", x[-1] / x[0])
            family = pml.ByRow({0: pml.Poisson(), 1: pml.Normal(pm.HalfFlat("noise"))}, which)
            effects, y = {"u": pml.Varying(pml.Grouped(site, sd), x)}, unit * (noise - 2 * u)
            pml.GLMM(
                "y",
                family,
                pm.Flat("mu", shape=2)[which],
                effects,
                "laplace",
                observed=np.where(which, y, counts),
            )
            return pml.fit()

    one, other = fit(1), fit(1e4)
    assert one.params["ratio"] == pytest.approx(-2 / 0.6, rel=0.15)
    assert other.params["ratio"] == pytest.approx(1e4 * one.params["ratio"], rel=1e-3)
    assert other.se["ratio"] == pytest.approx(1e4 * one.se["ratio"], rel=1e-2)


def test_a_series_for_each_row_is_told_apart_from_noise():
    rng, time = np.random.default_rng(0), np.tile(np.arange(8), 30)
    y = np.repeat(rng.normal(size=60), 4) + rng.normal(0, 0.6, 240)
    with pm.Model():
        own = pml.Grouped(np.arange(240) // 8, pm.HalfFlat("sd"))
        effects = {"u": pml.SpaceTime(own, time, pm.Uniform("rho", -1, 1))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("noise")), pm.Flat("mu"), effects, observed=y)
        assert pml.fit().check().ok


def test_a_missing_linear_part_is_found():
    x = np.linspace(0, 50, 80)
    y = np.random.default_rng(0).poisson(np.exp(1 + x / 25 + np.sin(x / 6) / 2))
    for effect in (lambda sd: pml.Smooth(x, sd), lambda sd: pml.RandomWalk(x.round(), sd, 2)):
        with pm.Model():
            effects = {"u": effect(pm.HalfFlat("sd"))}
            pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), effects, "laplace", observed=y)
            with pytest.warns(pml.LaplaceWarning, match="'u' has no linear part"):
                pml.fit()
        with pm.Model():
            eta, effects = pm.Flat("mu") + pm.Flat("slope") * x, {"u": effect(pm.HalfFlat("sd"))}
            pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", observed=y)
            assert pml.fit().check().ok


def test_independent_copies_stay_separate_blocks():
    subject, time = np.divmod(np.arange(12_000), 6)
    visits = 10 * subject + time
    for effect in (
        pml.AR1(visits, 0.5),
        pml.Field(visits, pm.gp.cov.Matern32(1, 2.0)),
        pml.RandomWalk(time, 1),
    ):
        with pm.Model():
            effects = {"u": pml.Replicated(effect, subject)}
            pml.GLMM("y", pml.Normal(1), pm.Flat("mu"), effects, observed=np.sin(visits))
            (marginal,) = pml.fit()._solution.problem.marginals
        assert marginal.layout.block_sizes.tolist() == [6] * 2000
        assert marginal.solvers.entries <= 21 * 2000
        assert not marginal.solvers.sparse.pattern.constraints


@pytest.mark.parametrize(
    ("make", "error", "message"),
    [
        (lambda: pml.AR1(OLD["dose"], 0.5), ValueError, "`time` must hold whole numbers"),
        (lambda: pml.AR1(OLD["year"], 1), ValueError, "`rho` is 1.0, but it must lie strictly"),
        (lambda: pml.AR1(2001, 0.5), ValueError, "a value for each observation"),
        (lambda: pml.AR1(pd.to_timedelta(range(N), "D"), 0.5), ValueError, "dates or times"),
        (lambda: pml.RandomWalk(OLD["year"], 1, 3), ValueError, "1 or 2"),
        (lambda: pml.RandomWalk(OLD["second"], 1, 2), ValueError, "must span 3 times"),
        (lambda: pml.RandomWalk(OLD["year"] * 10**9, 1), ValueError, "coarser unit"),
        (lambda: pml.Smooth(OLD["second"], 1), ValueError, "3 distinct values"),
        (lambda: pml.Replicated(OLD["year"], OLD["herd"]), TypeError, "must be an effect"),
        (lambda: pml.Replicated(pml.AR1(OLD["age"], 0), ["a"]), ValueError, "`by` has 1 rows"),
        (lambda: pml.Varying(pml.AR1(OLD["age"], 0), [1, 2]), ValueError, "`x` has 2 rows"),
        (lambda: pml.Varying(pml.AR1(OLD["age"], 0), pm.Flat("x", shape=3)), ValueError, "3 rows"),
        (lambda: pml.Varying(pml.AR1(OLD["age"], 0), Y * np.nan), ValueError, "`x` has missing"),
        (lambda: pml.Averaged(pml.AR1([1, 2], 0), np.ones((N, 3))), ValueError, "has 3 columns"),
        (lambda: pml.Averaged(pml.AR1([1, 2], 0), np.ones((3, 2))), ValueError, "has 3 rows"),
        (
            lambda: pml.SpaceTime(
                pml.Grouped(OLD["herd"].set_axis(OLD.index + 1), 1),
                OLD["year"].set_axis(OLD.index + 1)[::-1],
                0,
            ),
            ValueError,
            "different orders",
        ),
    ],
)
def test_refusals(make, error, message):
    with pm.Model(), pytest.raises(error, match=message):
        pml.GLMM("y", pml.Poisson(), 0, {"u": make()}, "laplace", observed=Y)


def test_an_incomplete_entry_is_refused_with_its_form():
    fit = fitted("evolving replicated field")
    with pytest.raises(ValueError, match=r"`time` is unspecified. Pass \(\(coords, by\), time\)"):
        fit.predict({"u": NEW[["X", "Y"]]})
    fit = pml.fit(declare(CASES["loaded field"]), priors=True)
    with pytest.warns(pml.LaplaceWarning, match="as if it were known"):
        fit.predict({"u": (NEW[["X", "Y"]], 1.3)})
