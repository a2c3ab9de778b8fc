"""Totals, averages, curves and effects from a posterior, against closed forms for each draw."""

from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit

import pymc_laplace as pml
from pymc_laplace.compat import new_idata

rng = np.random.default_rng(0)
GROUP = np.repeat(np.arange(6), 5)
FRAME = pd.DataFrame({"x": rng.normal(size=30), "g": np.array(list("abcdef"))[GROUP]})
FRAME["y"] = FRAME["x"] + rng.normal(size=6)[GROUP] + rng.normal(0, 0.5, 30)
FRAME["count"] = rng.poisson(np.exp(FRAME["y"] / 2))
FRAME["rank"] = np.digitize(FRAME["y"], [-0.5, 0.7])
FRAME["catch"] = FRAME["count"] * rng.gamma(3, 1 / 3, 30)
NEW = pd.DataFrame({"x": [-1.0, 0.0, 0.5, 2.0], "g": list("aabc")})

COUNT = 40
A, B, ODDS = rng.normal([[0.2], [0.8], [0.5]], 0.2, (3, COUNT))
SD, SIGMA, ZERO_SD = rng.lognormal(-0.4, 0.3, (3, COUNT))
CUTS = rng.normal([-0.6, 0.9], 0.1, (COUNT, 2))
NODES, WEIGHTS = np.polynomial.hermite_e.hermegauss(60)
WEIGHTS = WEIGHTS / WEIGHTS.sum()


def idata(model):
    draws = {"Intercept": A, "x": B, "g_sd": SD, "sigma": SIGMA, "alpha": 1 / SIGMA}
    draws |= {"zero_Intercept": ODDS, "zero_g_sd": ZERO_SD, "cutpoints": CUTS}
    dims, variables = ("chain", "draw", "cutpoints_level"), {}
    for name in (rv.name for rv in model.free_RVs):
        values = draws[name].reshape(2, COUNT // 2, *draws[name].shape[1:])
        variables[name] = dims[: values.ndim], values
    return new_idata(posterior=xr.Dataset(variables))


@cache
def posterior(response, family, zero=None):
    model = pml.from_formula(f"{response} ~ x + (1 | g)", FRAME, family, None, "laplace", zero=zero)
    return pml.Posterior(idata(model), model, cores=1)


def groups():
    """For normal responses, the mean and the variance of each group's effect in each draw."""
    residuals = FRAME["y"].to_numpy() - A[:, None] - np.outer(B, FRAME["x"])
    variance = 1 / (1 / SD**2 + 5 / SIGMA**2)[:, None]
    return variance * residuals.reshape(COUNT, 6, 5).sum(axis=2) / SIGMA[:, None] ** 2, variance


def check(table, values):
    """Against its value in each draw, which lie along the first axis."""
    assert_allclose(table["estimate"], values.mean(axis=0), rtol=1e-6)
    assert_allclose(table["se"], values.std(axis=0), rtol=1e-5)
    assert_allclose(table["upper"], np.quantile(values, 0.975, axis=0, method="hazen"), rtol=1e-6)


def test_effects_obey_the_law_of_total_variance():
    (means, variance), table = groups(), posterior("y", "normal").effects()["g"]
    assert table.index.tolist() == list("abcdef")
    assert_allclose(table["mean"], means.mean(axis=0))
    assert_allclose(table["mode"], means.mean(axis=0))
    assert_allclose(table["sd"] ** 2, variance.mean() + means.var(axis=0))


def test_totals_are_the_mixture_of_each_draws_normal_total():
    (means, variance), weights = groups(), np.array([1.0, 2.0, 3.0, 0.5])
    each = (A[:, None] + np.outer(B, NEW["x"]) + means[:, [0, 0, 1, 2]]) @ weights
    sds = np.sqrt(variance[:, 0] * (3**2 + 3**2 + 0.5**2))  # the first two rows share a group
    total = posterior("y", "normal").predict_total(NEW, weights=weights, draws=40_000).loc["total"]
    assert total["mean"] == pytest.approx(each.mean())
    assert total["at_mode"] == pytest.approx(each.mean())
    assert total["sd"] == pytest.approx(np.sqrt(each.var() + np.mean(sds**2)), rel=0.015)
    assert stats.norm.cdf(total["lower"], each, sds).mean() == pytest.approx(0.025, abs=0.003)


def test_a_curve_for_one_group_has_its_effects_uncertainty():
    means, variance = groups()
    centres = A[:, None] + np.outer(B, [-1, 2]) + means[:, [1]]
    curve = posterior("y", "normal").curve("x", at={"x": [-1, 2], "g": "b"})
    assert_allclose(curve["estimate"], centres.mean(axis=0))
    assert_allclose(curve["se"] ** 2, centres.var(axis=0) + variance.mean(), rtol=0.04)
    below = stats.norm.cdf(curve["upper"], centres, np.sqrt(variance)).mean(axis=0)
    assert_allclose(below, 0.975, atol=0.004)


def test_counts_average_to_the_mean_of_a_lognormal():
    counts, fixed = posterior("count", "poisson"), A[:, None] + np.outer(B, NEW["x"])
    check(counts.predict_average(NEW[["x"]]), np.exp(fixed + SD[:, None] ** 2 / 2))
    check(counts.curve("x", at={"x": NEW["x"]}), np.exp(fixed))
    check(counts.curve("x", at={"x": NEW["x"]}, scale="link"), fixed)


def test_a_hurdle_averages_over_the_effects_of_both_predictors():
    catch = posterior("catch", "hurdle_gamma", "~ (1 | g)")
    psi = WEIGHTS @ expit(-ODDS + np.outer(NODES, ZERO_SD))
    size = np.exp(A[:, None] + np.outer(B, NEW["x"]) + SD[:, None] ** 2 / 2)
    check(catch.predict_average(NEW[["x"]]), psi[:, None] * size)
    check(catch.predict_average(NEW[["x"]], part="family"), size)


def test_ranks_have_the_probability_of_each_category():
    f = np.multiply.outer(NODES, SD)[..., None] + np.outer(B, NEW["x"])
    below = np.tensordot(WEIGHTS, expit(CUTS[:, None] - f[..., None]), 1)
    shares = np.diff(below, prepend=0, append=1)
    check(posterior("rank", "ordinal").predict_average(NEW[["x"]]), shares.reshape(COUNT, -1))


def test_it_takes_as_many_draws_as_it_is_told_to():
    model = pml.from_formula("count ~ x + (1 | g)", FRAME, "poisson", method="laplace")
    few = pml.Posterior(idata(model), model, draws=4)
    assert repr(few) == "Posterior of count, from 4 of its 40 draws"
    check(few.curve("x", at={"x": [1.0]}, scale="link"), (A + B)[5::10, None])


def test_what_needs_one_estimate_is_refused():
    counts = posterior("count", "poisson")
    with pytest.raises(ValueError, match="no one estimate to plug in"):
        counts.predict(NEW, plug_in=True)
    with pytest.raises(ValueError, match="expands around an estimate"):
        counts.predict_total(NEW, method="epsilon")
    with pytest.raises(TypeError, match="For a Posterior, call its own method"):
        pml.predict(counts)


def test_a_caterpillar_shows_a_posteriors_effects():
    normal = posterior("y", "normal")
    (ax,) = pml.plots.caterpillar(normal, "g")
    expected = normal.effects()["g"]["mean"].sort_values()
    assert [label.get_text() for label in ax.get_yticklabels()] == expected.index.tolist()
