"""Expectation propagation against integrals, at the extremes of its quadrature."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special

import pymc_laplace as pml
from pymc_laplace.core.ep import cumulants, propagation
from pymc_laplace.core.errors import NotConvergedError
from tests import naive
from tests.core.models import FAMILIES, Case, Clusters, build, evaluate


def by_trapezoids(family, y, eta, group, sigma, n=1, phi=1.0):
    """One random intercept. Each group has a fine grid, within the reach of a coarse one."""
    total = 0.0
    for k in np.unique(group):
        g, own = np.linspace(-12, 12, 4001) * max(sigma, 1), group == k
        for _ in range(2):
            with np.errstate(all="ignore"):
                rows = naive.log_density(family, y[own], eta[own] + g[:, None], n, phi).sum(axis=1)
            logs = np.nan_to_num(rows, nan=-np.inf) - (g / sigma) ** 2 / 2
            value = special.logsumexp(logs) + np.log((g[1] - g[0]) / sigma)
            inside = np.flatnonzero(logs > logs.max() - 40)
            g = np.linspace(*g[np.clip(inside[[0, -1]] + [-1, 1], 0, 4000)], 4001)
        total += value - np.log(2 * np.pi) / 2
    return total


@settings(max_examples=60)
@given(
    st.sampled_from([name for name in FAMILIES if name != "beta"]),
    st.floats(0.01, 10),
    st.floats(-3, 3),
    st.integers(1, 5),
    st.integers(0, 1000),
)
def test_one_random_intercept_is_exact(family, sigma, mean, size, seed):
    rng, group, phi = np.random.default_rng(seed), np.arange(4 * size) % 4, FAMILIES[family][1]
    eta = rng.normal(mean, 0.5, len(group))
    y = naive.simulate(family, eta + rng.normal(0, min(sigma, 3), 4)[group], 1, phi, rng)
    found = evaluate(family, y, eta, [pml.Grouped(group, sigma)], pml.EP(), phi=phi).value
    assert found == pytest.approx(by_trapezoids(family, y, eta, group, sigma, 1, phi), abs=1e-6)


@pytest.mark.parametrize(
    ("family", "mean", "sigma", "n"),
    [("poisson", 12, 3, 1), ("logit", 0, 10, 1), ("probit", 4, 10, 1), ("logit", 0, 3, 500)],
)
def test_a_narrow_likelihood_or_a_step_in_a_wide_cavity(family, mean, sigma, n):
    rng, group = np.random.default_rng(0), np.arange(24) % 12
    eta = rng.normal(mean, 0.5, 24)
    y = naive.simulate(family, eta + rng.normal(0, sigma, 12)[group], n, 1.0, rng)
    found = evaluate(family, y, eta, [pml.Grouped(group, sigma)], pml.EP(), n)
    assert found.value == pytest.approx(by_trapezoids(family, y, eta, group, sigma, n), abs=1e-6)
    slope = naive.difference(lambda t: by_trapezoids(family, y, eta, group, sigma + t, n), 0.02)
    assert found.gradient.effects[0][0] == pytest.approx(slope, abs=1e-5)


def test_the_cumulant_sum_is_most_of_the_error():
    y, K = np.array([1.0, 1, 0]), 9 * (0.4 * np.eye(3) + 0.6)
    exact = naive.Model("logit", y, np.zeros(3), K).integral(0.3, 14)
    plain, corrected = (
        evaluate("logit", y, 0, [pml.Correlated(np.arange(3), K)], pml.EP(own)).value
        for own in (False, True)
    )
    assert abs(corrected - exact) < abs(plain - exact) / 3 < 0.01


def test_a_part_of_the_sum_stands_for_the_whole(monkeypatch):
    rng = np.random.default_rng(0)
    xy, kernel = rng.random((600, 2)), pml.Matern(2, 0.15, 0.5)
    y = rng.logistic(size=600) < 3 * np.sin(7 * xy[:, 0]) * np.cos(5 * xy[:, 1])

    def correction():
        field = pml.Field(xy, kernel, 2.5, approx=pml.Vecchia(10))
        marginal, params = build("logit", y, 0, [field], pml.EP(corrected=True))
        marginal.solvers.prefers_dense = False
        found = marginal.evaluate(params, gradient=True)
        step = lambda t: marginal.evaluate(type(params)(np.array(t), (), params.effects)).value  # noqa: E731
        assert found.gradient.eta == pytest.approx(naive.difference(step, 0.02), abs=1e-5)
        return found.value - marginal.with_method(pml.EP()).evaluate(params).value

    whole = correction()
    monkeypatch.setattr(cumulants, "PAIRS", 1)
    assert 0 < abs(correction() / whole - 1) < 0.2


@pytest.mark.parametrize("dense", [True, False])
def test_the_start_does_not_change_the_result(dense):
    case = Case("field+groups", "logit")
    marginal = case.marginal(pml.EP(), dense)
    cold = marginal.evaluate(case.params(), gradient=True)
    for t in (-1.5, 0.01, 2.0):
        start = marginal.evaluate(case.params(t)).gaussian
        warm = marginal.evaluate(case.params(), gradient=True, start=start)
        assert warm.value == pytest.approx(cold.value, abs=1e-9)
        assert case.slope(warm) == pytest.approx(case.slope(cold), abs=1e-6)


def test_it_says_when_it_does_not_converge(monkeypatch):
    monkeypatch.setattr(propagation, "MAX_SWEEPS", 2)
    case, model = Case("crossed", "logit"), Clusters("logit", 20, 3, 2.0).model()
    with pytest.raises(NotConvergedError):
        case.marginal(pml.EP()).evaluate(case.params())
    with pytest.warns(pml.LaplaceWarning, match="expectation propagation did not converge"):
        assert pml.loglik(model, {"beta": [0, 0], "sigma": 2}, "ep") == -np.inf


def test_draws_from_its_gaussian_have_better_weights():
    rng = np.random.default_rng(0)
    xy = rng.random((150, 2))
    y = rng.logistic(size=150) < 5 * np.sin(7 * xy[:, 0]) * np.cos(5 * xy[:, 1])
    effects = [pml.Field(xy, pml.Matern(2, 0.15, 0.5), 4.0)]
    near = evaluate("logit", y, 0, effects, pml.EP(corrected=True)).value
    errors = {
        proposal: [
            evaluate("logit", y, 0, effects, pml.ELA(2000, seed, proposal)).value - near
            for seed in range(4)
        ]
        for proposal in ("laplace", "ep")
    }
    assert np.mean(errors["ep"]) == pytest.approx(0, abs=0.2)
    assert np.linalg.norm(errors["laplace"]) > 4 * np.linalg.norm(errors["ep"])


@pytest.mark.parametrize(
    ("call", "message"),
    [(lambda: pml.EP("yes"), "`corrected`"), (lambda: pml.ELA(proposal="t"), "`proposal`")],
)
def test_bad_options(call, message):
    with pytest.raises(ValueError, match=message):
        call()
