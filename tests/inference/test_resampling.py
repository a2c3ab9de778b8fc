"""Simulation from a fit, and the parametric bootstrap."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.inference import resampling
from tests import naive
from tests.inference.cases import DISPERSIONS, FAMILIES, Case, flat_case, quietly_fit


def assert_normal(draws, mean, V):
    white = np.linalg.solve(np.linalg.cholesky(V), (draws - mean).T)
    limit = 5 / np.sqrt(len(draws))
    assert np.abs(white.mean(axis=1)).max() < limit
    assert np.abs(np.cov(white) - np.eye(len(V))).max() < 1.3 * limit
    assert white.var() == pytest.approx(1, abs=limit / 6)


@pytest.mark.parametrize("structure", ["groups", "field", "vecchia", "BYM2"])
def test_normal_draws_have_the_moments_of_the_model(structure):
    case = Case(structure)
    fit, p = case.fit(), case.fit().params
    assert_normal(fit.simulate(4000, random_seed=0).values, case.eta(p), case.V(p))
    gain = np.linalg.solve(case.V(p), case.K(p)).T
    mean, V = case.eta(p) + gain @ (case.y - case.eta(p)), case.V(p) - gain @ case.K(p)
    assert_normal(fit.simulate(300, conditional=True, random_seed=0).values, mean, V)


@pytest.mark.parametrize("family", FAMILIES)
def test_draws_match_a_plain_simulation(family):
    case, rng = Case("groups", family), np.random.default_rng(0)
    p = case.fit().params
    f = case.eta(p)[7] + p["sigma"] * rng.normal(size=4000)
    plain = naive.simulate(family, f, 6, p.get("phi"), rng)
    draws = case.fit().simulate(4000, random_seed=1)
    assert stats.ks_2samp(draws.values[:, 7], plain).pvalue > 0.001
    assert (draws.dtype.kind == "f") == (family in DISPERSIONS and family != "negative_binomial")


def test_draws_carry_labels_cover_missing_rows_and_repeat():
    case = Case("groups", "poisson")
    with pm.Model(coords={"plot": [f"p{i}" for i in range(90)]}) as model:
        effects = {"u": pml.Grouped(case.unit, pm.HalfFlat("sigma"))}
        y = np.where(case.unit == 2, np.nan, case.y)
        pml.GLMM("count", pml.Poisson(), pm.Flat("a"), effects, "laplace", observed=y, dims="plot")
    fit = pml.fit(model)
    draws = fit.simulate(3, random_seed=0)
    assert (draws.name, draws.dims) == ("count", ("draw", "plot"))
    assert draws.sel(plot="p7").notnull().all()
    assert draws.equals(fit.simulate(3, random_seed=0))
    assert not draws.equals(fit.simulate(3, random_seed=1))


@pytest.mark.parametrize(
    ("structure", "family", "options"),
    [
        ("field", "poisson", {}),
        ("vecchia", "normal", {"reml": True}),
        ("BYM2", "logit", {}),
        ("groups", "logit", {"method": "laplace2", "reml": True}),
        ("groups", "gamma", {"method": "quadrature"}),
    ],
)
def test_a_replicate_is_a_new_fit_of_simulated_data(structure, family, options):
    case = Case(structure, family)
    missing = np.arange(90) % 11 == 0
    fit = quietly_fit(case.model(np.where(missing, np.nan, case.y)), **options)
    estimates = pml.bootstrap(fit, 2, 5).estimates
    for k, rng in enumerate(np.random.default_rng(5).spawn(2)):
        y = np.where(missing, np.nan, fit.simulate(random_seed=rng).values[0])
        table = quietly_fit(case.model(y), **options).summary()
        assert (np.abs(estimates.loc[k] - table["estimate"]) < 2e-3 * table["se"]).all()


def test_bias_and_interval_of_a_normal_variance():
    """The ML estimate is v chi-square(n - 1) / n, so everything has a closed form."""
    y = Case().y[:12]
    with pm.Model() as model:
        noise = pm.HalfFlat("noise")
        pm.Deterministic("v", noise**2)
        pml.GLMM("y", pml.Normal(noise), pm.Flat("a"), {}, observed=y)
    fit, law = pml.fit(model, small_sample=False), stats.chi2(11, scale=y.var() / 12)
    result = pml.bootstrap(fit, 40, 0)
    assert stats.kstest(result.estimates["v"], law.cdf).pvalue > 0.01
    assert "40 replicates, 0 failed" in repr(result)

    # With the law's own quantiles as replicates, there is no Monte Carlo error.
    v = law.ppf((np.arange(10_000) + 0.5) / 10_000)
    result.estimates = pd.DataFrame({"noise": v**0.5, "a": 0.0, "v": v})[result.estimates.columns]
    z0 = stats.norm.ppf(law.cdf(y.var()))
    ends = law.ppf(stats.norm.cdf(2 * z0 + np.array(stats.norm.interval(0.95))))
    expected = [y.var(), -y.var() / 12, y.var() * 13 / 12, law.std(), *ends]
    np.testing.assert_allclose(result.summary().loc["v"], expected, rtol=3e-3)


def test_confint_gives_the_same_intervals():
    fit = Case().fit()
    table = fit.confint("bootstrap", 0.5, names="sigma", replicates=4, random_seed=0)
    assert table.equals(pml.bootstrap(fit, 4, 0).confint(0.5).loc[["sigma"]])


def test_a_boundary_estimate_starts_at_zero_and_leaves_the_range_open():
    table = pml.bootstrap(flat_case("field").fit(), 5, 0).summary()
    assert table.loc["sigma", "lower"] == 0
    assert table.loc["ls", ["se", "lower", "upper"]].tolist() == [np.inf, 0, np.inf]


def test_failed_replicates_are_counted_and_reported(monkeypatch):
    fit, refit = Case().fit(), resampling.refit
    complete = pml.bootstrap(fit, 6, 0).estimates

    def fragile(solution, responses):
        if responses[0][0] > limit:
            raise NumericalError("it overflowed")
        return refit(solution, responses)

    first = [fit.simulate(random_seed=r).values[0, 0] for r in np.random.default_rng(0).spawn(6)]
    limit = sorted(first)[2]
    monkeypatch.setattr(resampling, "refit", fragile)
    with pytest.warns(pml.LaplaceWarning, match="3 of 6 replicates failed.*it overflowed"):
        result = pml.bootstrap(fit, 6, 0)
    assert result.failed == 3
    assert result.failures.index.tolist() == sorted(np.argsort(first)[3:])
    assert result.estimates.equals(complete.drop(result.failures.index))
    limit = -np.inf
    with pytest.raises(ValueError, match="6 of 6 replicates failed"):
        pml.bootstrap(fit, 6, 0)


def test_separation_in_replicates_is_reported():
    case, rare = Case("groups", "poisson"), np.arange(90) < 4
    with pm.Model() as model:
        eta = pm.Flat("a") + pm.Flat("c") * rare
        effects = {"u": pml.Grouped(case.unit, pm.HalfFlat("sigma"))}
        y = np.where(rare, np.arange(90) == 0, case.y)
        pml.GLMM("y", pml.Poisson(), eta, effects, "laplace", observed=y)
    with pytest.warns(pml.LaplaceWarning, match="replicates have separation"):
        pml.bootstrap(pml.fit(model), 10, 0)


def test_refusals():
    case = Case()
    with pytest.raises(ValueError, match="`replicates` must be a whole number"):
        pml.bootstrap(case.fit(), 1)
    with pytest.raises(ValueError, match="`draws` must be a whole number"):
        case.fit().simulate(2.5)
    with pytest.raises(ValueError, match="`weights` of 0 or 1"):
        pml.bootstrap(pml.fit(case.model(weights=np.full(90, 2.0))))
    with case.model() as model:
        pm.Normal("other", model["a"], 1, observed=[0.2, 0.4])
    with pytest.raises(ValueError, match="other observed variables"):
        pml.bootstrap(pml.fit(model))
