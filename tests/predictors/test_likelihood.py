"""The likelihood with several predictors or shared effects, against plain computations."""

import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import logsumexp

import pymc_laplace as pml
from pymc_laplace.core.coupled.partials import Differences
from pymc_laplace.estimating.problem import Objective
from pymc_laplace.model.graph import ModelGraph
from tests import naive
from tests.predictors.cases import CASES, N, counts, fitted, g, h, model, numbers, plain, point

pytestmark = [pytest.mark.pymc, pytest.mark.filterwarnings("ignore:The first-order approximation")]


@pytest.mark.parametrize("name", CASES)
def test_the_value_is_a_plain_block_laplace(name):
    assert pml.loglik(model(name), point(name)) == pytest.approx(plain(name).laplace(), abs=1e-6)


@settings(max_examples=12)
@given(st.sampled_from(list(CASES)), st.integers(0, 1000))
def test_so_it_is_at_random_parameters(name, seed):
    rng = np.random.default_rng(seed)
    at = {key: value * rng.uniform(0.4, 1.6) for key, value in point(name).items()}
    assert pml.loglik(model(name), at) == pytest.approx(plain(name, at).laplace(), abs=1e-6)


@pytest.mark.parametrize("method", ["laplace", pml.ELA(draws=200)], ids=["laplace", "ela"])
@pytest.mark.parametrize("name", CASES)
def test_the_gradient_agrees_with_differences(name, method):
    graph = ModelGraph(model(name, method))
    (marginal,), z = graph.marginals, graph.to_z(point(name))
    result = marginal.evaluate(*graph.parameters(z), gradient=True)
    expected = naive.gradient(lambda at: marginal.evaluate(*graph.parameters(at)).value, z)
    assert_allclose(graph.pullback(z, [result.gradient]), expected, rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize("name", ["zero_inflated", "normal_scale", "poisson_link"])
def test_analytic_partials_agree_with_differences(name):
    graph = ModelGraph(model(name))
    (marginal,), (params,) = graph.marginals, graph.parameters(graph.to_z(point(name)))
    likelihood = marginal.likelihood(params)
    entries = marginal.layout.entries(f := np.random.default_rng(0).normal(0, 0.5, (2, N)))
    fast = likelihood.partials(entries, 3)
    slow = Differences(likelihood.family, marginal.response.y, f, 3)
    assert not isinstance(fast, Differences)
    for index in [(0,) * i + (1,) * j for i in range(4) for j in range(4 - i)]:
        assert_allclose(fast(index), slow(index), rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("name", ["shared_with_zeros", "normal_scale", "poisson_link"])
def test_ela_reaches_the_integral(name):
    exact = logsumexp(plain(name).sample()[1])
    ela = pml.loglik(model(name, pml.ELA(draws=20_000)), point(name))
    assert ela == pytest.approx(exact, abs=0.05)
    assert abs(ela - exact) < abs(plain(name).laplace() - exact) + 0.01


@pytest.mark.parametrize("name", ["three_predictors", "two_responses", "home_and_away"])
def test_pymc_has_the_same_density_and_gradient(name, uncompiled):
    own, at = model(name), point(name)
    values = {own.rvs_to_values[own[k]].name: np.log(v) if k in "stk" else v for k, v in at.items()}
    observed = own.compile_logp(own.observed_RVs)
    assert observed(values) == pytest.approx(plain(name).laplace(), abs=1e-6)
    logp = own.compile_logp()
    expected = naive.gradient(lambda z: logp(dict(zip(values, z))), np.array([*values.values()]))  # noqa: B905
    assert_allclose(own.compile_dlogp()(values), expected, rtol=1e-5, atol=1e-5)


def test_prior_draws_share_the_effect(uncompiled):
    with pm.Model() as own:
        u = pml.Shared(pml.Grouped(list("abc"), 2.0))
        first = pml.GLMM("first", pml.Normal(1e-9), 0, {"u": u})
        second = pml.GLMM("second", pml.Normal(1e-9), 1, {"u": pml.Varying(u.at(list("cca")), 3.0)})
    a, b = pm.draw([own[v.name] for v in (first, second)], draws=300, random_seed=0)
    assert_allclose(b, 1 + 3 * a[:, [2, 2, 0]], atol=1e-6)
    assert_allclose(np.cov(a.T), 4 * np.eye(3), atol=0.8)


def test_draws_have_effects_in_the_scale(uncompiled):
    sigma = pml.Predictor(0.3, {"v": pml.Grouped(np.arange(2000) // 200, 1.0)}, link="log")
    y = pm.draw(pml.GLMM.dist(pml.Normal(sigma), 0, {}), draws=30, random_seed=0)
    logs = np.log(y.reshape(-1, 200).std(axis=1))
    assert stats.kstest(logs, stats.norm(0.3, 1).cdf).pvalue > 0.01


def test_weights_repeat_rows_and_missing_ones_drop_out():
    def loglik(rows, y, weights=None):
        with pm.Model() as own:
            odds = pml.Predictor(pm.Flat("c"), {"v": pml.Grouped(h[rows], 0.8)})
            family, effects = (
                pml.ZeroInflated(pml.Poisson(), odds),
                {"u": pml.Grouped(g[rows], 0.5)},
            )
            pml.GLMM("y", family, 1.0, effects, "laplace", weights, observed=y)
        return pml.loglik(own, {"c": 0.3})

    times, every = np.arange(N) % 3, np.arange(N)
    rows = np.repeat(every, times * (every > 4))
    weighted = loglik(every, np.where(every > 4, counts, np.nan), times)
    assert weighted == pytest.approx(loglik(rows, counts[rows]), abs=1e-9)


@pytest.mark.parametrize("name", CASES)
def test_a_fit_reaches_a_maximum_of_the_plain_likelihood(name):
    fit = fitted(name)
    objective = Objective(fit._solution.problem)
    at = {key: float(value) for key, value in fit.params.items()}
    assert fit.converged and fit.loglik > pml.loglik(model(name), point(name))
    assert fit.loglik == pytest.approx(plain(name, at).laplace(), abs=1e-6)
    assert np.abs(objective(fit._solution.z)[1]).max() < 0.01


@pytest.mark.parametrize("method", ["ep", "laplace2", "quadrature", pml.Separable()])
def test_a_method_that_does_not_apply_is_refused(method):
    reason = "up to 3 coefficients" if method == "quadrature" else "several have effects"
    with pytest.raises(ValueError, match=f"{reason}.*'ela'"):
        model("zero_inflated", method)


def declare(family, effects=None, y=numbers, method="laplace", name="y"):
    return pml.GLMM(name, family, 0.0, effects or {}, method, observed=y)


REFUSALS = {
    "link='log'": lambda: pml.Normal(pml.Predictor(0, {"v": pml.Grouped(h, 1)})),
    "link='logit'": lambda: pml.Tweedie(1, pml.Predictor(0, {"v": pml.Grouped(h, 1)}, "log")),
    "Unknown link 'exp'": lambda: pml.Predictor(0, link="exp"),
    "`n` must be data": lambda: pml.Binomial(pml.Predictor(3)),
    "Pass `eta` and `effects`": lambda: pml.GLMM.dist(pml.Poisson(), pml.Predictor(0), {}),
    "Poisson link is for amounts": lambda: pml.Hurdle(pml.Poisson(), 0, link="poisson"),
    "shared already": lambda: pml.Shared(pml.Shared(pml.Grouped(g, 1))),
    "lacks these labels": lambda: pml.Shared(pml.Grouped(list("ab"), 1)).at(list("ac")),
    "Put Shared around": lambda: pml.Replicated(pml.Shared(pml.Grouped(g, 1)), h),
    "8 rows.*72": lambda: declare(pml.Normal(1), {"u": pml.Shared(pml.Grouped(range(8), 1))}),
    "name 'v' is taken": lambda: declare(
        pml.Normal(pml.Predictor(0, {"v": pml.Grouped(h, 1)}, "log")), {"v": pml.Grouped(h, 1)}
    ),
    "need one method": lambda: (
        declare(pml.Normal(1), effects := {"u": pml.Shared(pml.Grouped(g, 1))}),
        declare(pml.Poisson(), effects, counts, "ep", "w"),
    ),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusals(message):
    with pm.Model(), pytest.raises((ValueError, TypeError), match=message):
        REFUSALS[message]()


@pytest.mark.parametrize("name", ["normal_scale", "three_predictors", "two_responses"])
def test_the_restricted_term_has_the_right_gradient(name):
    adjustment = pml.fit(model(name))._solution.restricted.estimator.adjustment
    z = adjustment.z + 0.05
    expected = naive.gradient(lambda at: adjustment.term(at, None, False)[0], z)
    assert_allclose(adjustment.term(z, None, True)[1], expected, rtol=1e-4, atol=1e-6)


def test_effects_in_a_scale_cost_no_degrees_of_freedom_within_groups():
    rng, group = np.random.default_rng(0), np.repeat(np.arange(8), 60)
    frame = {"g": group, **{f"x{k}": rng.normal(size=480) for k in range(8)}}
    frame["y"] = rng.normal(0, np.exp(np.linspace(-1, 1, 8)[group]))
    formula = "y ~ " + " + ".join(f"x{k}" for k in range(8))
    fit = pml.fit(pml.from_formula(formula, frame, dispersion="~ (1 | g)", method="laplace"))
    tests = fit.tests()
    assert tests.loc["x0", "df"] > 60 and 5 < tests.loc["dispersion_Intercept", "df"] < 10
    middle = fit.summary().loc["dispersion_Intercept", ["lower", "upper"]].mean()
    assert middle == pytest.approx(fit.params["dispersion_Intercept"], abs=0.03)
