"""Neither the unit of the response nor the ratio of two variances upsets a fit."""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml

rng = np.random.default_rng(0)
G, T = np.divmod(np.arange(180), 12)
B = rng.multivariate_normal([0, 0], [[1, 0.3], [0.3, 0.5]], 15)[G]
U = rng.multivariate_normal(np.zeros(3), 0.5 + 0.5 * np.eye(3), 15)[G, T % 3]
DATA = pd.DataFrame({"g": G, "t": (T - 5) / 3, "year": 2000 + T, "f": pd.Categorical(T % 3)})
NOISE = rng.normal(size=180)
SLOPES, LEVELS = B[:, 0] + B[:, 1] * DATA["t"] + NOISE, U + NOISE / 2


def formula(terms, y=SLOPES, **options):
    return lambda unit: pml.from_formula(f"y ~ {terms}", DATA.assign(y=unit * y), **options)


def unconstrained(unit):
    X = np.column_stack([np.ones(180), DATA["t"]])
    with pm.Model() as model:
        chol = pm.math.expand_packed_triangular(2, pm.Flat("packed", shape=3))
        pm.Deterministic("g_sd", pm.math.sqrt((chol**2).sum(axis=1)))
        effects, family = {"g": pml.Grouped(G, design=X, chol=chol)}, pml.Normal(pm.HalfFlat("s"))
        pml.GLMM("y", family, X @ pm.Flat("b", shape=2), effects, observed=unit * SLOPES)
    return model


MODELS = {
    "slopes": formula("t + (1 + t | g)"),
    "years": formula("year + (1 + year | g)"),
    "years as written": formula(
        "year + (1 + year | g)", priors={"g_sd": pm.HalfNormal.dist(size=2)}
    ),
    "unconstrained": unconstrained,
    **{s: formula(f"t + {s}(0 + f | g)", LEVELS) for s in ("us", "cs", "toep", "hetar1")},
    "rr": formula("t + rr(0 + f | g, d=2)", LEVELS),
}


@cache
def figures(name, unit):
    fit = pml.fit(MODELS[name](unit))
    tests, sds = fit.tests(), [fit.params["g_sd"], fit.se["g_sd"]]
    return fit.loglik + 180 * np.log(unit), np.hstack([*sds, tests["se"]]) / unit, tests["df"]


@pytest.mark.parametrize("unit", [1e-10, 1e7, 1e14])
@pytest.mark.parametrize("name", MODELS)
def test_the_unit_of_the_response_changes_nothing(name, unit):
    (loglik, sizes, df), expected = figures(name, unit), figures(name, 1)
    assert loglik == pytest.approx(expected[0], abs=1e-6)
    assert_allclose(sizes, expected[1], 5e-3)
    assert_allclose(df, expected[2], 1e-2)


@pytest.mark.parametrize("name", ["slopes", "years"])
def test_balanced_slopes_have_the_df_of_their_groups(name):
    assert figures(name, 1e10)[2].iloc[1] == pytest.approx(14, rel=1e-3)


@pytest.mark.parametrize("ratio", [1e3, 1e4, 3e4])
@pytest.mark.parametrize("other", ["h", "outer"])
def test_faint_noise_beside_a_variance_of_zero_gives_the_analysis_of_variance(other, ratio):
    """The means of `h`, which crosses the groups, and of `outer`, which nests them, are equal."""
    noise, levels = NOISE.reshape(15, 12), B[::12, 0].reshape(5, 3)
    noise = noise - noise.mean(axis=0)
    y = ratio * (levels - levels.mean(axis=1, keepdims=True)).reshape(15, 1) + noise
    data = pd.DataFrame({"g": G, "h": T, "outer": G // 3, "y": y.ravel()})
    with pytest.warns(pml.LaplaceWarning, match=f"boundary for {other}_sd"):
        fit = pml.fit(pml.from_formula(f"y ~ (1 | g) + (1 | {other})", data), reml=True)
    within, between = y.var(axis=1, ddof=1).mean(), y.mean(axis=1).var(ddof=1)
    assert fit.converged
    assert fit.params["sigma"] == pytest.approx(np.sqrt(within), rel=1e-4)
    assert fit.params["g_sd"] == pytest.approx(np.sqrt(between - within / 12), rel=1e-3)
    assert fit.se["sigma"] == pytest.approx(np.sqrt(within / (2 * 165)), rel=1e-2)
    assert fit.se["Intercept"] == pytest.approx(np.sqrt(between / 15), rel=1e-2)
