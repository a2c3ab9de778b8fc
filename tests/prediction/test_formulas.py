"""Predictions against the kriging formulas, a plain Laplace approximation and MCMC."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml
from benchmarks.prediction import gaps_to_mcmc
from pymc_laplace.prediction.points import Points
from tests.prediction import reference as ref
from tests.prediction.reference import CASES, DATA, EFFECTS, OLD, XY, X, case

pytestmark = pytest.mark.filterwarnings("ignore:.*has unseen labels")


@pytest.mark.parametrize("names", CASES)
def test_normal_predictions_are_kriging(names):
    c = case(names, normal=True)
    mean, covariance = ref.kriging(c.K, c.fit.params["beta"])
    found = c.fit.predict(c.at, DATA, plug_in=True, prob=0.9)
    assert_allclose(found["mean"], mean, rtol=0, atol=1e-8)
    assert_allclose(found["sd"], np.sqrt(covariance.diagonal()), rtol=0, atol=1e-8)
    assert_allclose(found["upper"] - mean, 1.6448536269514722 * found["sd"], rtol=0, atol=1e-8)


@pytest.mark.parametrize("names", CASES)
def test_uncertain_coefficients_give_universal_kriging(names):
    c = case(names, normal=True)
    V = c.K[:OLD, :OLD] + 0.16 * np.eye(OLD)
    gap = X[OLD:] - c.K[OLD:, :OLD] @ np.linalg.solve(V, X[:OLD])
    added = gap @ np.linalg.solve(X[:OLD].T @ np.linalg.solve(V, X[:OLD]), gap.T)
    covariance = ref.kriging(c.K, c.fit.params["beta"])[1] + added
    found = c.fit.predict(c.at, DATA)
    assert_allclose(found["sd"] ** 2, covariance.diagonal(), rtol=1e-6)

    draws = c.fit.predict_draws(c.at, DATA, draws=20_000, random_seed=0)
    sd = found["sd"].to_numpy()
    assert_allclose((draws.mean("draw") - found["mean"]) / sd, 0, atol=0.03)
    assert_allclose((np.cov(draws.T) - covariance) / np.outer(sd, sd), 0, atol=0.04)


@pytest.mark.parametrize("names", ["nugget", "vecchia", "icar", *ref.MIXTURES])
def test_counts_agree_with_a_plain_laplace_approximation(names):
    c = case(names)
    beta = c.fit.params["beta"]
    mode, correction, C = ref.laplace(c.K, beta)
    assert np.abs(correction).max() > 0.02
    for method, mean in {"mode": mode, "corrected": mode + correction}.items():
        new = c.fit.predict(c.at, DATA, plug_in=True, method=method)
        own = c.fit.predict(plug_in=True, method=method)
        assert_allclose(np.r_[own["mean"], new["mean"]], X @ beta + mean, atol=1e-8)
        assert_allclose(np.r_[own["sd"], new["sd"]] ** 2, C.diagonal(), atol=1e-8)


def test_evangelou_equations_36_and_37_with_the_fallback():
    c = case("field")
    beta, distinct = c.fit.params["beta"], np.r_[:40, 42:OLD]
    mode, correction, C = (part[OLD + 2 :] for part in ref.laplace(c.K, beta))
    cross = c.K[OLD + 2 :, distinct]
    t = 0.64 - np.sum(cross * np.linalg.solve(c.K[np.ix_(distinct, distinct)], cross.T).T, axis=1)
    q = C[:, OLD + 2 :].diagonal() - t
    assert (q < t).any() and (q > t).any()
    variance = np.where(q < t, t / (1 - q / t), t + q)
    with pytest.warns(pml.LaplaceWarning, match="multiplies its correction"):
        found = c.fit.predict(c.at, DATA, plug_in=True, method="evangelou")
    assert_allclose(found["sd"][2:] ** 2, variance, rtol=1e-6)
    assert_allclose(found["mean"][2:], X[OLD + 2 :] @ beta + mode + correction * variance / t)
    at_data = c.fit.predict(c.at, DATA, plug_in=True)[["mean", "sd"]].isel(point=[0, 1])
    assert_allclose(found[["mean", "sd"]].isel(point=[0, 1]).to_dataarray(), at_data.to_dataarray())


@pytest.mark.parametrize(("field", "other"), [("nugget", "slopes"), ("vecchia", "group")])
def test_leaving_out_an_effect_the_nugget_and_eta(field, other):
    c = case(f"{field}+{other}")
    smooth = EFFECTS["field"][1]
    mode, correction, C = ref.laplace(smooth, c.fit.params["beta"], c.K - smooth)
    at, options = c.at | {other: None}, {"nugget": False, "plug_in": True, "effects_only": True}
    found = c.fit.predict(at, **options)
    assert_allclose(found["mean"], (mode + correction)[OLD:], atol=1e-8)
    assert_allclose(found["sd"] ** 2, C.diagonal()[OLD:], atol=1e-8)
    draws = c.fit.predict_draws(at, **options, draws=10_000, random_seed=1)
    assert_allclose(np.cov(draws.T), C[OLD:, OLD:], atol=0.05 * C.diagonal()[OLD:].max())


@pytest.mark.parametrize("names", ref.MIXTURES)
def test_effect_tables(names):
    c = case(names)
    for name, table in c.fit.effects().items():
        K = EFFECTS[name][1]
        mode, correction, C = ref.laplace(K, c.fit.params["beta"], c.K - K)
        if name == "slopes":
            assert table.index[:3].tolist() == [("a", 0), ("a", 1), ("b", 0)]
            by_row = table["mean"].unstack().loc[ref.GROUP[:OLD]] * X[:OLD]
            assert_allclose(by_row.sum(axis=1), (mode + correction)[:OLD], atol=1e-8)
            continue
        rows = {"group": np.r_[:6], "kin": np.r_[OLD : len(X)], "bym": np.r_[OLD : len(X)]}
        own = rows.get(name, np.r_[:40, 42:OLD])
        expected = np.column_stack([mode + correction, np.sqrt(C.diagonal()), mode])[own]
        assert_allclose(table[["mean", "sd", "mode"]], expected, atol=1e-8)
        if name not in rows:
            assert_allclose(table[["x0", "x1"]], XY[own])


def test_uncertain_parameters_follow_the_delta_method():
    """The reference differentiates the plain approximation, in the log of sigma and of ls."""
    c = ref.free_field()
    at = np.r_[c.fit.params["beta"], np.log([c.fit.params["sigma"], c.fit.params["ls"]])]

    def mean(v):
        K = np.exp(2 * v[2]) * ref.matern32(np.exp(v[3]))
        return (X @ v[:2] + ref.laplace(K, v[:2])[0])[OLD:]

    def loglik(v):
        return pml.loglik(c.model, {"beta": v[:2], "sigma": np.exp(v[2]), "ls": np.exp(v[3])})

    steps, centre = 0.01 * np.eye(4), loglik(at)
    both = np.zeros((4, 4))
    for i, j in zip(*np.tril_indices(4), strict=True):
        step = steps[i] + steps[j] * (i != j)
        both[i, j] = both[j, i] = (2 * centre - loglik(at + step) - loglik(at - step)) / 1e-4
    own = both.diagonal()
    information = (both - own - own[:, None]) / 2 + np.diag(1.5 * own)
    slopes = np.array([mean(at + step) - mean(at - step) for step in steps]) / 0.02
    added = np.sum(slopes * np.linalg.solve(information, slopes), axis=0)
    known, uncertain = (c.fit.predict(c.at, DATA, plug_in=plug_in) for plug_in in (True, False))
    assert_allclose(uncertain["mean"], known["mean"])
    assert_allclose(uncertain["sd"] ** 2 - known["sd"] ** 2, added, rtol=0.25)


def test_the_corrected_mean_is_three_times_closer_to_mcmc():
    gaps = gaps_to_mcmc(sites=60, iterations=150)
    assert gaps["mode"] > 3 * gaps["corrected"]
    assert gaps["mode"] > 10 * gaps["Monte Carlo error"]


def test_vecchia_with_few_neighbours_is_near_the_exact_field():
    with pm.Model() as model:
        eta = pm.Data("X", X[:OLD]) @ pm.Flat("beta", shape=2)
        field = pml.Field(XY[:OLD], pm.gp.cov.Matern32(2, ls=3.0), 0.8, 0.3, pml.Vecchia(15))
        pml.GLMM("y", pml.Poisson(), eta, {"nugget": field}, "laplace", observed=ref.COUNTS)
    fit, exact = pml.fit(model), case("nugget")
    found, expected = (f.predict(exact.at, DATA) for f in (fit, exact.fit))
    assert_allclose((found["mean"] - expected["mean"]) / expected["sd"], 0, atol=0.1)
    assert_allclose(found["sd"], expected["sd"], rtol=0.02)
    draws = fit.predict_draws(exact.at, DATA, draws=10_000, random_seed=0)
    assert_allclose(draws.std("draw"), found["sd"], rtol=0.03)


@settings(max_examples=12)
@given(
    st.sampled_from(ref.MIXTURES[1:]),
    st.lists(st.integers(0, ref.NEW - 1), min_size=1, max_size=OLD + 1),
    st.integers(1, 20),
)
def test_a_point_does_not_depend_on_the_others_or_on_the_chunks(names, rows, size):
    c, chunks = case(names), Points.chunks
    whole = c.fit.predict(c.at, DATA, "response").isel(point=rows)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Points, "chunks", lambda self, _, within=None: chunks(self, size, within))
        at = {name: value[rows] for name, value in c.at.items()}
        part = c.fit.predict(at, {"X": DATA["X"][rows]}, "response")
    assert_allclose(part.to_dataarray(), whole.to_dataarray(), rtol=1e-8)
