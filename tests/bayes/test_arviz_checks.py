"""ArviZ's predictive checks on our groups, against leaving each row out exactly."""

import arviz as az
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.bayes.groups import extend_group
from pymc_laplace.compat import get_group
from tests import naive
from tests.bayes.models import COUNTS, HERD, PHI, TRUTH, fixed, herds, posterior, twins
from tests.core.models import ROWS

OLD_ARVIZ = az.__version__.startswith("0.")
QUIET = {"progressbar": False, "cores": 1}
PAIRED = "observed_data", "posterior_predictive", "log_likelihood"
pytestmark = pytest.mark.filterwarnings("ignore:DataTree.ds is deprecated")  # in ArviZ 1.3


def left_out_draws(model, count, **values):
    """At fixed parameters. Any earlier draws ask for them, which saves recovering the effects."""
    idata = fixed(count, **values)
    extend_group(idata, "posterior_predictive", get_group(fixed(count, y=0), "posterior"))
    return pml.compute_log_likelihood(idata, model, **QUIET)["posterior_predictive"]["y"][0]


def both(idata, model, likelihood_first=False):
    if likelihood_first:
        pml.compute_log_likelihood(idata, model, **QUIET)
    pml.sample_conditional_predictive(idata, model, random_seed=1, **QUIET)
    return idata if likelihood_first else pml.compute_log_likelihood(idata, model, **QUIET)


def loo_pit(idata):
    return np.asarray(az.loo_pit(idata, y="y") if OLD_ARVIZ else az.loo_pit(idata)["y"])


def normal_left_out(y, covariance):
    """The mean and the standard deviation of each entry given the others."""
    P = np.linalg.inv(covariance)
    return y - P @ y / P.diagonal(), P.diagonal() ** -0.5


@pytest.mark.parametrize("written", ["by hand", "explicit", "formula"])
def test_a_normal_model_gives_the_closed_form(written):
    rng, group = np.random.default_rng(0), np.r_[np.arange(12), np.arange(18) % 4]
    y = 1 + rng.normal(0, 2, 12)[group] + rng.normal(0, 0.5, 30)
    y[[5, 20]] = np.nan
    seen = ~np.isnan(y)
    if written == "formula":
        frame = pd.DataFrame({"y": y, "g": group})
        priors = {"Intercept": pm.Normal.dist(0, 3)}
        model = pml.from_formula("y ~ 1 + (1 | g)", frame, priors=priors)
    elif written == "explicit":
        with pm.Model() as model:
            u = pm.Normal("u", pm.Normal("Intercept", 0, 3), pm.HalfNormal("g_sd"), shape=12)
            with pytest.warns(pm.exceptions.ImputationWarning):
                pm.Normal("y", u[group], pm.HalfNormal("sigma"), observed=y)
        model = pml.marginalize(model)
    else:
        with pm.Model() as model:
            effects = {"g": pml.Grouped(group, pm.HalfNormal("g_sd"))}
            family = pml.Normal(pm.HalfNormal("sigma"))
            pml.GLMM("y", family, pm.Normal("Intercept", 0, 3), effects, observed=y)
    # The exact posterior of the intercept, with the standard deviations at 2 and 0.5
    y, group, count = y[seen], group[seen], 1200
    V = 4 * (group[:, None] == group) + 0.25 * np.eye(28)
    precision = np.linalg.inv(V).sum() + 1 / 9
    mu = rng.normal(np.linalg.solve(V, y).sum() / precision, precision**-0.5, count)
    known = {"g_sd": rng.normal(2, 1e-6, count), "sigma": rng.normal(0.5, 1e-6, count)}
    idata = both(posterior(2, Intercept=mu, **known), model, written == "explicit")

    mean, sd = normal_left_out(y, V + 9)
    assert_allclose(loo_pit(idata), stats.norm.cdf(y, mean, sd), atol=0.05)
    loo = az.loo(idata, pointwise=True)
    assert_allclose(
        loo.loo_i if OLD_ARVIZ else loo.elpd_i, stats.norm.logpdf(y, mean, sd), atol=0.05
    )
    if not OLD_ARVIZ:
        rmse = np.sqrt(np.mean((y - mean) ** 2))
        assert az.loo_metrics(idata, round_to="none").mean == pytest.approx(rmse, rel=0.04)
        r2 = np.mean(az.loo_r2(idata, "y", summary=False))
        assert r2 == pytest.approx(1 - np.var(y - mean) / np.var(y), abs=0.06)
    fitted = y - 0.25 * np.linalg.solve(V + 9, y)
    in_sample = idata["conditional_predictive"]["y"].mean(["chain", "draw"]).to_numpy()
    assert_allclose(in_sample if written == "formula" else in_sample[seen], fitted, atol=0.08)


@pytest.mark.parametrize(
    "effect", ["none", "field-nugget", "vecchia-sum", "two-slopes", "icar", "two-fields+bym2"]
)
def test_draws_of_every_effect_follow_the_other_rows(effect):
    model, twin = twins(effect, "normal")
    mean, sd = normal_left_out(twin.y - twin.eta, twin.K + PHI**2 * np.eye(ROWS))
    new = left_out_draws(model, 400, **TRUTH).to_numpy()
    white = (new - twin.eta - mean) / sd
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(400)
    assert_allclose(white.std(axis=0), 1, atol=4 / np.sqrt(800))


def test_rows_of_one_large_group_move_together():
    """Their mean has the variance 2 sigma^2 / n, as in sample. Separate draws would halve it."""
    with pm.Model() as model:
        effects = {"u": pml.Grouped(np.zeros(50, int), 10.0)}
        y = np.random.default_rng(0).normal(size=50)
        pml.GLMM("y", pml.Normal(1.0), pm.Normal("mu"), effects, observed=y)
    new = left_out_draws(model, 2000, mu=0.0)
    assert new.mean("y_dim_0").var() == pytest.approx(2 / 50, rel=0.1)


def left_out_weights(log_densities, grid, sigma):
    """Of a group's effect on the grid, for each row: rows by grid."""
    joint = stats.norm.logpdf(grid, 0, sigma) + log_densities.sum(axis=0)
    return special.softmax(joint - log_densities, axis=1)


@pytest.mark.parametrize("hurdle", [False, True])
def test_counts_with_an_outlier_match_quadrature(hurdle):
    y, grid = np.array([0, 1, 2, 60, 0, 0, 5]), np.linspace(-9, 7, 801)
    groups, counts, rate = np.array([0, 0, 0, 0, 1, 1, 2]), np.arange(12), np.exp(0.5 + grid)
    copies = np.add.outer(3 * np.arange(50), groups).ravel()
    with pm.Model() as model:
        family = pml.Poisson()
        if hurdle:
            family = pml.Hurdle(family, 0.3, {"v": pml.Grouped(copies, 2.0)})
        pml.GLMM(
            "y", family, pm.Normal("mu"), {"u": pml.Grouped(copies, 1.5)}, observed=np.tile(y, 50)
        )
    new = left_out_draws(model, 100, mu=0.5).to_numpy().reshape(-1, len(y))
    for group in range(3):
        seen = y[groups == group, None]
        logs, cdf = (
            naive.log_density("poisson", seen, 0.5 + grid),
            stats.poisson.cdf(counts, rate[:, None]),
        )
        if hurdle:
            positive = -np.expm1(-rate)
            logs = np.where(seen > 0, logs - np.log(positive), 0)
            cdf = (cdf - cdf[:, :1]) / positive[:, None]
        exact = left_out_weights(logs, grid, 1.5) @ cdf
        if hurdle:
            psi = special.expit(0.3 + grid)
            psi = left_out_weights(stats.bernoulli.logpmf(seen > 0, psi), grid, 2.0) @ psi
            exact = 1 - psi[:, None] * (1 - exact)
        shares = (new[:, groups == group, None] <= counts).mean(axis=0)
        assert_allclose(shares, exact, atol=0.025)


def test_a_family_that_is_not_log_concave_has_draws_and_keeps_its_densities():
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern32(1, 0.1)  # so short that the sites are independent
        effects = {"u": pml.Field(10.0 * np.arange(3)[:, None], kernel)}
        pml.GLMM("y", pml.StudentT(5, 0.5), pm.Normal("mu"), effects, observed=[0, 1, 3])
    alone = pml.compute_log_likelihood(fixed(1, mu=0.0), model)["log_likelihood"]["y"]
    idata = both(fixed(400, mu=0.0), model)
    assert_allclose(idata["log_likelihood"]["y"][0, 0], alone[0, 0], atol=1e-3)
    new = idata["posterior_predictive"]["y"]
    assert_allclose(new.mean("draw"), 0, atol=0.25)
    assert new.var() == pytest.approx(1 + 0.25 * 5 / 3, rel=0.15)


@pytest.fixture(scope="module")
def gappy():
    model = herds(y=np.where(np.isin(np.arange(24), [3, 7]), np.nan, COUNTS))
    return model, pml.sample(model, draws=100, chains=2, random_seed=1, **QUIET)


@pytest.mark.filterwarnings("ignore::matplotlib.MatplotlibDeprecationWarning")  # in ArviZ 0.23
def test_plots_take_missing_responses_before_and_after_the_log_likelihood(gappy):
    model, idata = gappy[0], gappy[1].copy()
    cows = [f"cow{i}" for i in range(24) if i not in (3, 7)]
    pml.sample_conditional_predictive(idata, model, random_seed=1, **QUIET)
    new, every = idata["posterior_predictive"]["y"], idata["conditional_predictive"]["y"]
    assert_array_equal(new, every.sel(cow=cows))
    assert (new.attrs["given"], every.sizes["cow"]) == ("all rows", 24)
    assert_array_equal(idata["observed_data"]["y"], np.delete(COUNTS, [3, 7]))
    az.plot_ppc(idata, num_pp_samples=5) if OLD_ARVIZ else az.plot_ppc_rootogram(idata)

    checked = pml.compute_log_likelihood(idata.copy(), model, **QUIET)
    assert_array_equal(idata["posterior_predictive"]["y"], new)
    assert_array_equal(checked["conditional_predictive"]["y"], every)
    assert checked["posterior_predictive"]["y"].attrs["given"] == "the other rows"
    assert all(checked[group]["y"]["cow"].values.tolist() == cows for group in PAIRED)
    az.plot_loo_pit(checked, "y") if OLD_ARVIZ else az.plot_loo_pit(checked)
    plt.close("all")


def test_other_draws_along_the_rows_keep_every_row(gappy):
    model, idata = gappy[0], gappy[1].copy()
    every = pml.sample_conditional_predictive(idata.copy(), model, **QUIET)[
        "conditional_predictive"
    ]
    extend_group(idata, "posterior_predictive", every["y"].to_dataset(name="rate"))
    pml.sample_conditional_predictive(idata, model, **QUIET)
    group = idata["posterior_predictive"]
    assert (group["y"].sizes["cow"], group["rate"].sizes["cow_all"]) == (22, 24)


def test_other_responses_are_noticed_after_rows_were_taken_out(gappy):
    idata = pml.compute_log_likelihood(gappy[1].copy(), gappy[0], **QUIET)
    other = herds(y=np.where(np.isin(np.arange(24), [3, 7]), np.nan, COUNTS + 1))
    with pytest.warns(pml.LaplaceWarning, match="other responses"):
        pml.recover_effects(idata, other, **QUIET)


def test_one_seed_repeats_the_draws_and_those_of_others_are_kept():
    first, again = (both(fixed(20, mu=1.0, sigma=0.8), herds()) for _ in range(2))
    assert_array_equal(first["posterior_predictive"]["y"], again["posterior_predictive"]["y"])
    idata, foreign = fixed(20, mu=1.0, sigma=0.8), get_group(first, "posterior_predictive")
    extend_group(idata, "posterior_predictive", -foreign.drop_attrs())
    pml.compute_log_likelihood(idata, herds())
    assert_array_equal(idata["previous_predictive"]["y"], -foreign["y"])
    assert idata["posterior_predictive"]["y"].min() >= 0


def test_ratings_keep_their_numbers():
    frame = pd.DataFrame({"y": COUNTS % 3 * 10 + 10, "herd": HERD})
    model = pml.from_formula("y ~ (1 | herd)", frame, "ordinal", {"herd_sd": 0.5})
    idata = both(pml.fit(model).to_arviz(draws=20, chains=1, random_seed=1), model)
    assert_array_equal(idata["observed_data"]["y"], frame["y"])
    for group in ("posterior_predictive", "conditional_predictive"):
        assert np.unique(idata[group]["y"]).tolist() == [10, 20, 30]


def test_responses_that_share_a_dimension_keep_their_own_rows():
    with pm.Model(coords={"cow": range(100, 124)}) as model:
        mu, weights = pm.Normal("mu"), 1.0 * (np.arange(24) != 2)
        for name, w in (("y", weights), ("z", None)):
            effects = {f"{name}_herd": pml.Grouped(HERD, 0.8)}
            pml.GLMM(name, pml.Poisson(), mu, effects, weights=w, observed=COUNTS, dims="cow")
    idata = both(fixed(3, mu=1.0), model)
    for group in (get_group(idata, name) for name in PAIRED):
        assert group["y"]["y_cow"].values.tolist() == [100, 101, *range(103, 124)]
        assert group["z"].sizes["cow"] == 24
        assert all(np.isfinite(values).all() for values in group.values())
