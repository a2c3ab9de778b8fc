"""A posterior's predictions for groups without events, against a grid over each group's effect."""

from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_laplace as pml

rng = np.random.default_rng(3)
ROWS = pd.DataFrame({"g": np.arange(45) // 3})
ROWS["y"] = rng.poisson(np.exp(rng.normal(-1, 2.5, 15)[ROWS["g"]]))
TOTALS = ROWS.groupby("g")["y"].sum().sort_values()
NEW = pd.DataFrame({"g": TOTALS.index[[0, 9]]})
QUIET = {"progressbar": False, "cores": 1}


@cache
def posterior(sampler):
    model = pml.from_formula("y ~ (1 | g)", ROWS, "poisson")
    idata = pml.sample(model, random_seed=0, algorithm="integration", **QUIET)
    idata["posterior"].attrs["sampler"] = sampler
    draws = 4000 if sampler == "integration" else 400
    return idata, pml.Posterior(idata, model, draws=draws, **QUIET)


@cache
def exact(total):
    """The mean, the sd and the upper limit of the rate of a group with this many events."""
    draws, z = posterior("integration")[0]["posterior"], np.linspace(-6, 6, 601)
    f = np.ravel(draws["Intercept"])[:, None] + np.outer(draws["g_sd"], z)
    rate = np.exp(f.clip(max=30)).ravel()
    mass = special.softmax(total * f - 3 * rate.reshape(f.shape) - z**2 / 2, axis=1).ravel() / len(
        f
    )
    mean, order = mass @ rate, np.argsort(rate)
    upper = rate[order][np.searchsorted(mass[order].cumsum(), 0.975)]
    return mean, np.sqrt(mass @ (rate - mean) ** 2), upper


@pytest.mark.parametrize(("sampler", "error"), [("integration", 0.1), ("another", 0.3)])
def test_the_rates(sampler, error):
    assert TOTALS.iloc[0] == 0
    ours = posterior(sampler)[1].predict(NEW, scale="response")
    expected = [exact(total) for total in TOTALS[NEW["g"]]]
    assert_allclose(ours[["mean", "sd", "upper"]].to_dataframe().iloc[:, :3], expected, error)


def test_totals_and_joint_draws():
    source, expected = posterior("integration")[1], exact(0)
    total = source.predict_total(NEW[:1], random_seed=0)
    assert_allclose(total[["mean", "sd", "upper"]].iloc[0], expected, 0.1)
    draws = source.predict_draws(NEW[:1], scale="response", draws=8000, random_seed=0).to_numpy()
    assert_allclose([draws.mean(), draws.std(), np.quantile(draws, 0.975)], expected, 0.1)


def test_a_prediction_repeats_on_any_cores_and_at_any_other_points():
    idata, source = posterior("integration")
    model = pml.from_formula("y ~ (1 | g)", ROWS, "poisson")
    other = pml.Posterior(idata, model, draws=4000, cores=2, progressbar=False)
    assert_allclose(other.predict(NEW[:1])["upper"], source.predict(NEW)["upper"][:1])


def test_a_mean_that_rests_on_a_few_draws_gets_a_warning():
    source, new = posterior("integration")[1], pd.DataFrame({"g": [99]})
    for call in (partial(source.predict, scale="response"), source.predict_total):
        with pytest.warns(pml.LaplaceWarning) as caught:
            call(new)
        assert any("far above their intervals" in str(warning.message) for warning in caught)
