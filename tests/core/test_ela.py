"""ELA's blocks, diagnostics, memory and information."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.core.methods import importance
from pymc_laplace.core.methods.ela import pareto_shape
from tests import naive
from tests.core.models import Case, Clusters, build, flat, peak_memory


def diagnosed(marginal, params):
    """The value, its Monte Carlo error and the Pareto k."""
    result = marginal.evaluate(params)
    with marginal.working():
        return result.value, *marginal.spec.method.monte_carlo(result.gaussian)


def test_a_thousand_clusters_are_weighted_separately():
    data = Clusters("logit", 1000, 2, 1.5)
    value, error, k = diagnosed(*data.build(pml.ELA()))
    marginal, params = data.build()
    assert abs(value - data.exact()) < 4 * error
    assert error < 0.02 * abs(marginal.evaluate(params).value - data.exact())
    assert k < 0.7


@pytest.mark.parametrize(
    ("effect", "blocks"),
    [("intercepts", 6), ("two-slopes", 6), ("nested", 4), ("crossed", 1), ("bym2", 3)],
)
def test_blocks_are_the_independent_parts(effect, blocks):
    case = Case(effect, "poisson")
    layout = case.marginal(pml.ELA()).layout
    block = layout.block[layout.cell]
    assert len(layout.block_sizes) == blocks
    assert_allclose(case.naive.K[block[:, None] != block], 0, atol=1e-12)


def test_collapsed_weights_are_reported():
    """The same clusters, given as one matrix, are one block."""
    y, X, group = Clusters("poisson", 400, 1, 2.0, (-1.0,)).data
    effects = [pml.Correlated(group, 4.0 * np.eye(400))]
    marginal, params = build("poisson", y, -X[:, 0], effects, method := pml.ELA(1000))
    assert "collapsed" in method.accuracy_warning(marginal.evaluate(params).error_estimate).cause
    assert diagnosed(marginal, params)[2] > 1


@pytest.mark.parametrize("effect", ["field-nugget", "intercepts"])
def test_the_monte_carlo_error_is_the_spread_over_seeds(effect):
    case = Case(effect, "logit")
    marginal, params = case.marginal(), case.params()
    runs = [diagnosed(marginal.with_method(pml.ELA(400, seed)), params) for seed in range(80)]
    values, errors, _ = np.transpose(runs)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(values.std(), rel=0.25)


@pytest.mark.parametrize("k", [-0.3, 0.2, 0.7, 1.5])
def test_the_pareto_shape_of_a_known_tail(k):
    weights = 1 + stats.genpareto(k).ppf(np.arange(2000) / 2000)
    assert pareto_shape(np.log(weights) - 700) == pytest.approx(k, abs=0.02)


def test_equal_weights_have_no_error_and_no_tail():
    case = Case("field-nugget", "normal")
    assert diagnosed(case.marginal(pml.ELA(100)), case.params())[1:] == (
        pytest.approx(0, abs=1e-6),
        -np.inf,
    )


def test_the_seed_fixes_the_draws_whatever_the_batches(monkeypatch):
    case = Case("icar+correlated+groups", "gamma")

    def run(seed):
        return case.marginal(pml.ELA(200, seed)).evaluate(case.params(), gradient=True)

    whole = run(3)
    assert abs(run(4).value - whole.value) > 1e-5
    monkeypatch.setattr(importance, "BATCH", 500)
    monkeypatch.setattr(importance, "KEPT", 500)  # so that the gradient draws them again
    pieces = run(3)
    assert pieces.value == pytest.approx(whole.value, abs=1e-10)
    assert case.slope(pieces) == pytest.approx(case.slope(whole), abs=1e-9)


def test_memory_does_not_grow_with_the_draws(monkeypatch):
    monkeypatch.setattr(importance, "KEPT", 200_000)

    def peak(draws):
        marginal, params = Clusters("poisson", 20, 2, 0.8).build(pml.ELA(draws))
        return peak_memory(
            lambda: (marginal.evaluate(params, gradient=True), diagnosed(marginal, params))
        )

    assert peak(100_000) < 1.2 * peak(10_000)


def han_and_lee(plain, h, theta, draws=40_000):
    """Their I_B, or J_B if the model has flat coefficients, from draws that stay where they are.

    h(theta, u) is the joint log-density at each draw u.
    """
    (u, _, H), rng = plain.mode, np.random.default_rng(0)
    z = rng.standard_normal((draws, len(u)))
    points = u + z @ np.linalg.inv(np.linalg.cholesky(H))
    w = special.softmax(plain.joint(points) + (z * z).sum(axis=1) / 2)
    first = naive.gradient(lambda t: h(t, points), theta)
    second = naive.gradient(lambda s: naive.gradient(lambda t: h(t, points) @ w, s), theta, 1e-3)
    return np.outer(first @ w, first @ w) - (first * w) @ first.T - second


@pytest.mark.parametrize("reml", [False, True])
def test_standard_errors_are_those_of_han_and_lee(reml):
    data = Clusters("poisson", 8, 2, 1.0, (0.8,), seed=3)
    (y, X, _), fit = data.data, pml.fit(data.model(), "ela", reml, small_sample=False)
    theta = flat(fit.params)
    plain = data.plain(theta)
    if reml:
        plain = naive.Model("poisson", y, np.zeros(len(y)), plain.K, X=X)

    def h(t, u):
        """The effects are sigma u at the estimate, and they are held as t moves."""
        squares = theta[-1] ** 2 * (u[:, :8] ** 2).sum(axis=1)
        rows = 0 if reml else plain.rows(u @ plain.design[0].T + t[0] - theta[0]).sum(axis=1)
        return rows - squares / (2 * t[-1] ** 2) - 8 * np.log(t[-1])

    information = han_and_lee(plain, h, theta[reml:])
    assert_allclose(flat(fit.se)[reml:], np.linalg.inv(information).diagonal() ** 0.5, rtol=0.03)


def test_a_fit_finds_the_exact_maximum_and_information():
    data = Clusters("logit", 150, 2, 2.0)
    fit = pml.fit(data.model(), "ela")
    step, se = naive.newton(data.exact, flat(fit.params))
    assert np.abs(step).max() < 0.1
    assert_allclose(flat(fit.se), se, rtol=0.04)
    assert abs(fit.loglik - data.exact(flat(fit.params))) < 4 * fit.mc_error < 0.5
    assert f"Pareto k {fit.pareto_k:.2f}" in repr(fit)
    assert pml.fit(data.model(), "ep").mc_error is None
