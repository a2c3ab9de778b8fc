"""The search for the mode: warm starts, threads, and likelihoods that are hard to climb."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_laplace as pml
from pymc_laplace.core import linalg, mode
from pymc_laplace.core.errors import NumericalError
from tests import naive
from tests.core.models import FAMILIES, POINTS, Case, build


def agree(a, b):
    assert a.value == pytest.approx(b.value, abs=1e-8)
    for x, y in zip(a.gradient.flat(), b.gradient.flat(), strict=True):
        np.testing.assert_allclose(x, y, rtol=1e-8, atol=1e-8)


@settings(max_examples=40)
@given(
    effect=st.sampled_from(["field-nugget", "crossed", "bym2", "two-slopes", "groups+vecchia"]),
    family=st.sampled_from(list(FAMILIES)),
    method=st.sampled_from([None, pml.Laplace2(), pml.ELA(10)]),
    dense=st.booleans(),
    reml=st.booleans(),
    t=st.floats(-3, 0.5),
)
def test_a_warm_start_leaves_the_result_as_it_is(effect, family, method, dense, reml, t):
    case = Case(effect, family, reml)
    marginal = case.marginal(method, dense)
    start = marginal.evaluate(case.params(t)).gaussian
    cold = marginal.evaluate(case.params(), gradient=True)
    agree(marginal.evaluate(case.params(), gradient=True, start=start), cold)


@pytest.mark.parametrize("dense", [True, False])
def test_conjugate_gradients_reach_the_same_mode(dense, monkeypatch):
    """Larger models take Newton steps with an earlier factor as the preconditioner."""
    rng, solved = np.random.default_rng(0), []
    xy, y = rng.random((700, 2)), rng.poisson(2, 700)
    marginal, params = build("poisson", y, 0.5, [pml.Field(xy, pm.gp.cov.Matern12(2, 0.2))])
    marginal.solvers.prefers_dense = dense
    iterate = linalg.conjugate_gradients

    def recorded(*args, **kwargs):
        solved.append(iterate(*args, **kwargs))
        return solved[-1]

    monkeypatch.setattr(linalg, "conjugate_gradients", recorded)
    start = marginal.evaluate(replace(params, eta=np.array(0.9))).gaussian
    warm = marginal.evaluate(params, gradient=True, start=start)
    assert any(step is not None for step in solved)
    monkeypatch.setattr(linalg, "conjugate_gradients", lambda *args, **kwargs: None)
    agree(warm, marginal.evaluate(params, gradient=True))


@pytest.mark.parametrize("method", [None, pml.Laplace2(), pml.ELA(20)], ids=str)
@pytest.mark.parametrize("effect", ["field-traced", "two-fields+bym2", "groups+vecchia"])
def test_threads_share_a_model(effect, method):
    case = Case(effect, "negative_binomial")
    shared, points = case.marginal(method), [case.params(t) for t in np.linspace(-0.5, 0.3, 8)]
    with threadpool_limits(2, "blas"):
        before = threadpool_info()
        with ThreadPoolExecutor(4) as pool:
            results = list(pool.map(lambda p: shared.evaluate(p, gradient=True), points))
        assert threadpool_info() == before
    alone = case.marginal(method)
    for result, params in zip(results, points, strict=True):
        agree(result, alone.evaluate(params, gradient=True))


@pytest.mark.parametrize("dense", [True, False])
def test_a_beta_likelihood_that_is_convex_at_some_sites(dense):
    y, eta = np.where(np.arange(14) % 4, 0.9, 1e-4), np.full(14, 2.0)

    def at(t):
        field = pml.Field(POINTS, pm.gp.cov.Matern12(2, 1.0), 0.1 + t)
        marginal, params = build("beta", y, eta + t, [field], pml.Laplace2(), phi=8.0)
        marginal.solvers.prefers_dense = dense
        return marginal.evaluate(params, gradient=True)

    plain = naive.Model("beta", y, eta, 0.01 * np.exp(-naive.distances(POINTS)), phi=8.0)
    result = at(0.0)
    assert plain.mode[1][2].max() > 0
    assert result.value == pytest.approx(plain.laplace2(), abs=1e-8)
    slope = result.gradient.eta.sum() + result.gradient.effects[0][0]
    assert slope == pytest.approx(naive.difference(lambda t: at(t).value, 1e-4), abs=1e-6)


@pytest.mark.parametrize("eta", [-40.0, 40.0])
@pytest.mark.parametrize("family", ["poisson", "gamma", "negative_binomial", "logit", "cloglog"])
def test_the_mode_is_found_from_far_away(family, eta):
    y, group = np.array([1.0, 2, 3, 1, 4, 2]), np.arange(6) // 2
    marginal, params = build(family, y, eta, [pml.Grouped(group, 2.0)], n=5, phi=3.0)
    g = marginal.evaluate(params).gaussian.g
    slopes = naive.derivatives(lambda f: naive.log_density(family, y, f, 5, 3.0), eta + g[group], 1)
    np.testing.assert_allclose(np.bincount(group, slopes[1]), g / 4, atol=1e-8)


@pytest.mark.parametrize("dense", [True, False])
def test_a_scale_of_zero_gives_the_model_without_effects(dense):
    y, field = np.arange(14.0) % 3, pml.Field(POINTS, pm.gp.cov.Matern32(2, 1.0), 0.0)
    marginal, params = build("poisson", y, 0.2, [field, pml.Grouped(y, 0.0)], pml.Laplace2())
    marginal.solvers.prefers_dense = dense
    result = marginal.evaluate(params, gradient=True)
    assert result.value == pytest.approx(naive.log_density("poisson", y, 0.2).sum(), abs=1e-10)
    assert result.gradient.eta == pytest.approx((y - np.exp(0.2)).sum())


def test_an_overflow_and_a_cap_on_the_steps_are_numerical_errors(monkeypatch):
    marginal, params = build("poisson", [1.0, 50.0], 0.0, [pml.Grouped([0, 1], 0.3)])
    for eta in (1e300, np.inf, np.nan):
        with pytest.raises(NumericalError):
            marginal.evaluate(replace(params, eta=np.array(eta)))
    monkeypatch.setattr(mode, "MAX_STEPS", 1)
    with pytest.raises(NumericalError, match="not found in 1 Newton steps"):
        marginal.evaluate(params)
