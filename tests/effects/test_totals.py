"""`Fit.predict_total`, against the closed forms of a log-normal sum."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests import naive
from tests.effects.cases import CASES, NEW, OLD, THETA, Y, declare, points

N, NAME = len(OLD), "evolving field"
AREA, BY = np.linspace(1, 3, len(NEW)), NEW["sex"]


@pytest.fixture(scope="module")
def fit():
    return pml.fit(declare(CASES[NAME], THETA))


def test_both_methods(fit):
    K = CASES[NAME].cov(OLD, NEW, THETA)
    _, d1, d2, d3, *_ = naive.Model("poisson", Y, fit.params["mu"], K[:N, :N]).mode[1]
    C = K - K[:, :N] @ np.linalg.solve(K[:N, :N] - np.diag(1 / d2), K[:N])
    mode, shift = fit.params["mu"] + K[N:, :N] @ d1, C[N:, :N] @ (d3 * C.diagonal()[:N]) / 2
    C, A = C[N:, N:], AREA * (BY.to_numpy() == np.array([["f"], ["m"]]))
    given = {**points(NAME), "weights": AREA, "by": BY, "plug_in": True, "draws": 40_000}

    found, each = fit.predict_total(**given), A * np.exp(mode + shift + C.diagonal() / 2)
    assert found.index.tolist() == ["f", "m"]
    assert_allclose(found["mean"], each.sum(axis=1), rtol=1e-6)
    assert_allclose(found["sd"], np.diag(each @ np.expm1(C) @ each.T) ** 0.5, rtol=0.03)
    draws = np.exp(np.random.default_rng(0).multivariate_normal(mode + shift, C, 40_000)) @ A.T
    assert_allclose(found[["lower", "upper"]].T, np.quantile(draws, [0.025, 0.975], 0), rtol=0.03)

    found, each = fit.predict_total(**given, method="epsilon"), A * np.exp(mode)
    assert_allclose(found["at_mode"], each.sum(axis=1), rtol=1e-6)
    assert_allclose(found["mean"], each @ (1 + shift + C.diagonal() / 2), rtol=1e-5)
    assert_allclose(found["log_sd"], np.diag(each @ C @ each.T) ** 0.5 / each.sum(1), rtol=0.02)


def test_the_same_call_gives_the_same_table(fit):
    assert fit.predict_total(**points(NAME)).equals(fit.predict_total(**points(NAME)))


def test_by_is_a_column_in_the_order_of_the_points(fit):
    with pytest.raises(TypeError, match="a label for each point"):
        fit.predict_total({"u": NEW}, by=2020)
    with pytest.warns(pml.LaplaceWarning, match="different orders"):
        fit.predict_total({"u": NEW}, by=BY[::-1])


def test_a_linear_total_may_be_negative():
    fit = pml.fit(declare(CASES[NAME], THETA, pml.Normal(1.0), -Y))
    first, second = (fit.predict_total(**points(NAME), method=m) for m in ("corrected", "epsilon"))
    assert_allclose(first, second, rtol=0.03)
    assert first["log_sd"].isna().all()
    assert (first["upper"] < 0).all()


def test_a_hurdle_has_both_of_its_parts():
    with pm.Model():
        family = pml.Hurdle(pml.Poisson(), pm.Flat("odds"), {"v": pml.AR1(OLD["age"], 0.5, 0.2)})
        pml.GLMM(
            "y", family, pm.Flat("mu"), {"u": pml.AR1(OLD["year"], 0.5, 0.2)}, "laplace", observed=Y
        )
        fit = pml.fit()
    at = {"u": NEW["year"], "v": NEW["age"]}
    draws = fit.predict_draws(at, scale="response", draws=20_000, random_seed=0).sum("point")
    for method in ("corrected", "epsilon"):
        found = fit.predict_total(at, method=method).loc["total"]
        assert found["mean"] == pytest.approx(float(draws.mean()), rel=0.015)
        assert found["sd"] == pytest.approx(float(draws.std()), rel=0.1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": [1, 2]}, "`weights` has 2 rows, but there are 14 points"),
        ({"weights": np.nan}, "`weights` has missing"),
        ({"by": [1, 2]}, "`by` has 2 rows"),
        ({"by": ["a", "b"]}, "`by` names 'a'"),
        ({"method": "mode"}, "Unknown method"),
    ],
)
def test_refusals(fit, options, message):
    with pytest.raises(ValueError, match=message):
        fit.predict_total(**points(NAME), **options)
