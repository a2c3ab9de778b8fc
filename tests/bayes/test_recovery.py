"""Recovered effects, and new responses given them, against closed forms and plain integration."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import special, stats

import pymc_laplace as pml
from tests import naive
from tests.bayes.models import HERD, PHI, TRUTH, fixed, herds, posterior, twins
from tests.core.models import DESIGN, ROWS, SITE, THETA, XY, A, B


def at_sites(idata):
    sites = idata["constant_data"]["u0_coords"].to_numpy()
    return idata["posterior"]["u0"][0].to_numpy()[:, (XY[:, None] == sites).all(axis=2).argmax(1)]


def at(labels, name="u0", kind="level"):
    return lambda idata: idata["posterior"][name][0].sel({f"{name}_{kind}": labels}).to_numpy()


# The sum of the effects in each row, found through their labels as a user would find it
BY_ROW = {
    "field-nugget": at_sites,
    "vecchia-nugget": at_sites,
    "two-slopes": lambda idata: (at(A)(idata) * DESIGN[:, :2]).sum(axis=2),
    "crossed": lambda idata: at(A)(idata) + at(B, "u1")(idata),
    "correlated-singular": at(SITE),
    "car": at(SITE, kind="area"),
    "icar": at(SITE, kind="area"),
    "bym2": at(SITE, kind="area"),
    "field+groups": lambda idata: at_sites(idata) + at(A, "u1")(idata),
}


@pytest.mark.parametrize("effect", BY_ROW)
def test_normal_responses_give_the_closed_form(effect):
    model, twin = twins(effect, "normal")
    g = BY_ROW[effect](pml.recover_effects(fixed(200, **TRUTH), model, random_seed=1))
    gain = twin.K @ np.linalg.inv(twin.K + PHI**2 * np.eye(ROWS))
    values, vectors = np.linalg.eigh(PHI**2 * gain)
    kept = values > 1e-9
    rotated = (g - gain @ (twin.y - twin.eta)) @ vectors
    white = rotated[:, kept] / np.sqrt(values[kept])
    assert np.abs(rotated[:, ~kept]).max() < 1e-6
    assert np.abs(white.mean(axis=0)).max() < 4 / np.sqrt(200)
    assert np.abs(np.cov(white.T) - np.eye(kept.sum())).max() < 0.4
    assert (white**2).mean() == pytest.approx(1, abs=4 * np.sqrt(2 / white.size))


@pytest.mark.parametrize("effect", ["field-nugget", "bym2", "crossed"])
def test_binary_responses_match_importance_sampling(effect):
    theta = THETA * [2.5, 1, 1, 1, 1, 1]
    model, twin = twins(effect, "logit", theta=theta)
    idata = pml.recover_effects(fixed(3000, **TRUTH | {"t": theta}), model, random_seed=1)
    # The proposal is a widened copy of the naive Gaussian, so the weights are tame.
    (mode, _, H), Z = twin.mode, twin.design[0]
    proposal = stats.multivariate_t(mode, 1.2 * np.linalg.inv(H), 20, seed=2)
    u = proposal.rvs(15_000)
    weights, g = special.softmax(twin.joint(u) - proposal.logpdf(u)), u @ Z.T
    mean = weights @ g
    sd = np.sqrt(weights @ (g - mean) ** 2)
    white, skew = (BY_ROW[effect](idata) - mean) / sd, (mean - Z @ mode) / sd
    assert np.abs(white.mean(axis=0)).max() < 0.18
    assert white.std() == pytest.approx(1, abs=0.04)
    # Draws around the mode would give -1.
    assert abs(white.mean(axis=0) @ skew / (skew @ skew)) < 0.4


@pytest.mark.parametrize(("family", "y"), [("logit", [1, 1]), ("poisson", [0, 0])])
def test_many_skewed_groups_have_the_exact_distribution(family, y):
    groups, sigma = 5000, 3.0
    with pm.Model() as model:
        kind = pml.Bernoulli() if family == "logit" else pml.Poisson()
        effects = {"pair": pml.Grouped(np.arange(groups).repeat(2), pm.HalfNormal("sigma"))}
        pml.GLMM("y", kind, 0.0, effects, "laplace", observed=np.tile(y, groups))
    draws = pml.recover_effects(fixed(2, sigma=sigma), model, random_seed=1)["posterior"]["pair"]
    grid = np.linspace(-20, 20, 8001)
    log_density = 2 * naive.log_density(family, y[0], grid) - (grid / sigma) ** 2 / 2
    cdf = special.softmax(log_density).cumsum()
    distance = stats.kstest(draws.to_numpy().ravel(), lambda x: np.interp(x, grid, cdf)).statistic
    assert distance < 0.02
    mode = grid[log_density.argmax()]
    assert abs(np.interp(mode, grid, cdf) - 0.5) > 4 * 0.02  # a Gaussian at the mode would fail


def test_each_draw_follows_its_own_parameters():
    idata = posterior(2, mu=np.ones(8), sigma=[1e-4, 1] * 4)
    herd = pml.recover_effects(idata, herds(), random_seed=1)["posterior"]["herd"]
    assert herd.dims == ("chain", "draw", "herd_level")
    assert abs(herd[:, ::2]).max() < 1e-3 < 0.2 < herd[:, 1::2].std("herd_level").min()


def test_a_seed_repeats_and_a_second_call_replaces():
    idata = fixed(3, mu=1.0, sigma=0.7)
    with herds():
        first, again, other = (
            pml.recover_effects(idata, random_seed=seed)["posterior"]["herd"].to_numpy()
            for seed in (1, 1, 2)
        )
    np.testing.assert_array_equal(first, again)
    assert not np.allclose(first, other)


def test_a_map_sums_to_zero_in_each_component_and_covers_areas_without_data():
    u = pml.recover_effects(fixed(5, **TRUTH), twins("icar", "poisson")[0], random_seed=1)
    u = u["posterior"]["u0"].to_numpy()[0]
    assert u.shape == (5, 17)
    for component in ([*range(8), 14], [*range(8, 13), 15]):
        np.testing.assert_allclose(u[:, component].sum(axis=1), 0, atol=1e-9)
    assert np.abs(u[:, 14:]).min() > 0


def test_coefficients_and_dates_are_labelled():
    days = pd.to_datetime(["2020-03-01", "2020-01-01"]).repeat(3)
    design = pd.DataFrame({"base": 1.0, "dose": [0, 1, 2] * 2})
    with pm.Model() as model:
        effects = {"day": pml.Grouped(days, design=design, chol=np.eye(2))}
        pml.GLMM("y", pml.Normal(0.01), pm.Normal("mu"), effects, observed=[1, 1, 1, 0, 2, 4])
    day = pml.recover_effects(fixed(2, mu=0.0), model, random_seed=1)["posterior"]["day"]
    assert day.sel(day_level="2020-01-01", day_coef="dose").mean() == pytest.approx(2, abs=0.03)
    assert day.sel(day_level="2020-03-01", day_coef="base").mean() == pytest.approx(1, abs=0.03)


def test_conditional_predictions_follow_the_recovered_effects_and_fill_missing_rows():
    y = np.repeat([0.0, 40, 3, 3, 3, 3, 3, 3], 3)
    y[3] = np.nan
    model, idata = herds(y=y), fixed(150, mu=1.0, sigma=1.0)
    pml.sample_conditional_predictive(idata, model, random_seed=1)
    new = idata["conditional_predictive"]["y"]
    assert new.attrs["effects"] == "recovered"
    assert new.sel(cow="cow3").mean() == pytest.approx(39, abs=2)
    mean = np.exp(1 + idata["posterior"]["herd"].sel(herd_level=HERD))
    pearson = (new.to_numpy() - mean.to_numpy()) / np.sqrt(mean.to_numpy())
    assert pearson.mean() == pytest.approx(0, abs=0.06)
    assert pearson.std() == pytest.approx(1, abs=0.06)


@pytest.mark.parametrize(
    "call", ["recover_effects", "compute_log_likelihood", "sample_conditional_predictive"]
)
def test_a_posterior_of_another_model_is_refused(call):
    call, model = getattr(pml, call), herds()
    for values, message in [
        ({"mu": 1.0}, "no draws of 'sigma'"),
        ({"mu": [1.0, 2.0], "sigma": 1.0}, r"shape \(2,\) in the posterior"),
        ({"mu": np.nan, "sigma": 1.0}, "not finite"),
        ({"mu": 1.0, "sigma": -1.0}, "outside the support of 'sigma'"),
        ({"mu": 1e9, "sigma": 1e-9}, "Draw 0 of chain 0 cannot be used"),
    ]:
        with pytest.raises(ValueError, match=message):
            call(fixed(2, **values), model)
    with pytest.raises(TypeError, match=r"result of pm\.sample"):
        call(model, fixed(2, mu=1.0, sigma=1.0))


def test_progress_shows_and_can_be_turned_off(monkeypatch, capsys):
    monkeypatch.setattr("pymc_laplace.progress.QUIET", 0.0)
    for show in (True, False):
        pml.recover_effects(fixed(120, mu=1.0, sigma=1.0), herds(), progressbar=show)
        assert ("Recovering effects" in capsys.readouterr().err) == show
