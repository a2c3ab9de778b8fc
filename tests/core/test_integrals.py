"""The methods against the integral itself, on models that are small enough for a grid."""

from functools import cache

import numpy as np
import pymc as pm
import pytest

import pymc_laplace as pml
from tests import naive
from tests.core.models import FAMILIES, Clusters, build, evaluate, same

CURVED = [name for name in FAMILIES if name != "normal"]
XY = np.repeat([[0.0, 0.0], [0.6, 0.1], [0.2, 1.1]], 2, axis=0)
A, B = np.array([0, 0, 0, 1, 1, 1]), np.zeros(6, int)
# name: (effects with three latent variables in all, their covariance by row)
SMALL = {
    "field": (
        lambda: [pml.Field(XY, pm.gp.cov.Matern12(2, 1.0), 0.8)],
        0.64 * np.exp(-naive.distances(XY)),
    ),
    "nested": (lambda: [pml.Grouped(A, 0.7), pml.Grouped(B, 0.4)], 0.49 * same(A) + 0.16 * same(B)),
}


def responses(family, K, seed):
    rng, phi = np.random.default_rng(seed), FAMILIES[family][1]
    eta, n = rng.normal(0, 0.3, len(K)), 2 if family in ("logit", "probit", "cloglog") else 1
    y = naive.simulate(family, rng.multivariate_normal(eta, K, method="eigh"), n, phi, rng)
    return naive.Model(family, y, eta, K, n, phi)


@cache
def integrated(family, effect, seed):
    plain = responses(family, SMALL[effect][1], seed)
    return plain, plain.integral(0.6, 11)


def core(plain, effects, method):
    return build(plain.family, plain.y, plain.eta, effects, method, plain.n, plain.phi)


def value(plain, effects, method):
    marginal, params = core(plain, effects, method)
    return marginal.evaluate(params).value


def test_the_grid_is_exact_for_the_normal_family():
    plain, exact = integrated("normal", "field", 0)
    V = plain.K + plain.phi**2 * np.eye(6)
    assert exact == pytest.approx(naive.gaussian_loglik(plain.y - plain.eta, V), abs=1e-10)


@pytest.mark.parametrize("effect", SMALL)
@pytest.mark.parametrize("family", CURVED)
def test_the_second_order_is_closer_than_the_first(family, effect):
    errors = []
    for seed in range(3):
        plain, exact = integrated(family, effect, seed)
        errors.append([value(plain, SMALL[effect][0](), m) - exact for m in (None, pml.Laplace2())])
    first, second = np.abs(errors).T
    # On one data set the first order's terms can cancel by chance, so they count together.
    assert second.max() < first.max() / 3
    assert second.sum() < first.sum() / 3


@pytest.mark.parametrize("family", CURVED)
def test_ela_converges_to_the_integral(family):
    (plain, exact), reported = integrated(family, "field", 0), []
    for draws in (1000, 100_000):
        marginal, params = core(plain, SMALL["field"][0](), method := pml.ELA(draws))
        result = marginal.evaluate(params)
        with marginal.working():
            reported.append(method.monte_carlo(result.gaussian)[0])
        assert abs(result.value - exact) < 4 * reported[-1]
    assert reported[1] < min(reported[0] / 3, 2e-3)


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("family", CURVED)
def test_quadrature_with_correlated_coefficients(family, k):
    design = np.column_stack([np.ones(10), np.random.default_rng(k).normal(size=(10, 2))])[:, :k]
    chol = np.array([[0.8, 0, 0], [0.3, 0.5, 0], [-0.2, 0.2, 0.4]])[:k, :k]
    group, K = np.arange(10) % 2, design @ chol @ chol.T @ design.T
    plain, exact = responses(family, K * same(group), k), 0.0
    for own in (group == 0, group == 1):
        part = plain.y[own], plain.eta[own], K[np.ix_(own, own)], plain.n, plain.phi
        exact += naive.Model(family, *part).integral(0.6, 11)
    effects = [pml.Grouped(group, design=design, chol=chol)]
    default = {1: 1e-7, 2: 2e-5, 3: 1e-3}[k]
    assert value(plain, effects, pml.Quadrature()) == pytest.approx(exact, abs=default)
    assert value(plain, effects, pml.Quadrature(25)) == pytest.approx(exact, abs=1e-6)
    assert value(plain, effects, pml.Quadrature(1)) == pytest.approx(plain.laplace(), abs=1e-8)


@pytest.mark.parametrize("family", CURVED)
def test_the_restricted_integral(family):
    """Two groups, and an intercept under a flat prior."""
    group, X = np.arange(12) % 2, np.ones((12, 1))
    drawn = responses(family, 0.49 * same(group), 1)
    plain = naive.Model(family, drawn.y, drawn.eta, drawn.K, drawn.n, drawn.phi, X=X)
    exact, errors = plain.integral(0.6, 11), []
    for method in (None, pml.Laplace2(), pml.ELA(100_000)):
        marginal, params = core(plain, [pml.Grouped(group, 0.7)], method)
        errors.append(abs(marginal.with_coefficients(X).evaluate(params).value - exact))
    assert errors[1] < errors[0] / 3
    assert errors[2] < 5e-3


def test_separable_gains_with_the_data_at_each_site():
    errors = {}
    for n in (30, 300):
        y, eta = np.round(n * np.array([0.2, 0.3, 0.5, 0.4, 0.7, 0.8])), np.zeros(6)
        plain = naive.Model("logit", y, eta, SMALL["field"][1], n)
        for order in (1, 2):
            found = value(plain, SMALL["field"][0](), pml.Separable(order))
            errors[n, order] = abs(found - plain.integral(0.6, 8))
    assert errors[300, 1] < errors[30, 1] / 5  # as 1 / n
    assert errors[300, 2] < errors[30, 2] / 50  # as 1 / n^2
    assert errors[30, 2] < errors[30, 1] / 5


@pytest.mark.parametrize("method", [pml.Laplace2(), pml.Laplace2("diagonal"), pml.Separable()])
class TestLargeVariances:
    """The plain second order grows without bound there."""

    y, site = np.array([1, 0, 1, 1, 0, 1, 0, 0]), np.arange(8)

    def at(self, sigma, method):
        field = pml.Field(self.site, pm.gp.cov.Matern12(1, 0.3), sigma)
        return evaluate("logit", self.y, 0.3, [field], method)

    def test_the_value_stays_a_log_probability(self, method):
        K = 1e4 * np.exp(-naive.distances(self.site[:, None], 0.3))
        assert naive.Model("logit", self.y, 0.3, K).laplace2() > 0
        for sigma in np.geomspace(1, 1e3, 16):
            assert self.at(sigma, method).value < -3
        assert method.accuracy_warning(self.at(2.0, method).error_estimate) is None
        assert (
            "cannot be trusted"
            in method.accuracy_warning(self.at(100.0, method).error_estimate).cause
        )

    def test_the_gradient_where_the_terms_fade(self, method):
        result = self.at(5.0, method)
        expected = naive.difference(lambda t: self.at(5.0 + t, method).value)
        assert result.error_estimate > 0
        assert result.gradient.effects[0][0] == pytest.approx(expected, abs=1e-6)


def test_a_fit_says_when_the_second_order_cannot_be_trusted():
    model = Clusters("logit", 100, 2, 6.0).model()
    with pytest.warns(pml.LaplaceWarning, match="cannot be trusted.*'auto'"):
        fit = pml.fit(model, "laplace2")
    assert fit.params["sigma"] < 12
    assert fit.loglik < 0
