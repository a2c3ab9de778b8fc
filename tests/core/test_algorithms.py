"""The papers' algorithms, each against the equations that define its estimate."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.estimating import em_gradient
from tests import naive
from tests.core.models import A, B, Clusters, flat, same

NAMES = ("beta", "sigma", "ls")
_rng = np.random.default_rng(4)
XY, H = _rng.random((40, 2)), np.column_stack([np.ones(40), _rng.normal(size=40)])


def covariance(theta):
    return theta[2] ** 2 * np.exp(-naive.distances(XY, theta[3]))


F = _rng.multivariate_normal(H @ [-0.5, 0.5], covariance([0, 0, 1.0, 0.2]), method="cholesky")
Y = naive.simulate("logit", F, 30, 1.0, _rng)


@pytest.fixture(scope="module")
def spatial():
    with pm.Model() as model:
        field = pml.Field(XY, pm.gp.cov.Matern12(2, pm.HalfFlat("ls")), pm.HalfFlat("sigma"))
        pml.GLMM(
            "y", pml.Binomial(30), H @ pm.Flat("beta", shape=2), {"f": field}, "laplace", observed=Y
        )
    return model


@pytest.mark.parametrize("method", ["laplace2", "quadrature"])
def test_h_likelihood(method):
    """Coefficients and standard errors come from the first order, and sigma from the method."""
    data = Clusters("logit", 20, 3, 1.5)
    theta = flat(
        (fit := pml.fit(data.model(), method, algorithm="h-likelihood", small_sample=False)).params
    )
    chosen = data.exact if method == "quadrature" else lambda t: data.plain(t).laplace2()
    first_order = lambda t: data.plain(t).laplace()  # noqa: E731
    assert_allclose(naive.gradient(first_order, theta)[:2], 0, atol=1e-3)
    assert_allclose(naive.gradient(chosen, theta)[2], 0, atol=1e-3)
    assert abs(naive.gradient(chosen, theta)[:2]).max() > 0.01  # so it is not that method's maximum
    assert_allclose(flat(fit.se), naive.newton(first_order, theta)[1], rtol=1e-3)
    assert fit.loglik == pytest.approx(chosen(theta), abs=1e-5)


def test_h_likelihood_under_reml():
    data = Clusters("poisson", 15, 2, 0.9)
    fit = pml.fit(data.model(), "laplace2", True, algorithm="h-likelihood", small_sample=False)
    reml = pml.fit(data.model(), "laplace2", True, small_sample=False)
    assert fit.params["sigma"] == pytest.approx(reml.params["sigma"], rel=1e-4)
    slope = naive.gradient(lambda t: data.plain(t).laplace(), flat(fit.params))
    assert_allclose(slope[:2], 0, atol=1e-3)


def test_aemg_ends_at_the_fixed_point_of_algorithm_2(spatial):
    fit = pml.fit(spatial, algorithm="aemg", small_sample=False)
    theta = flat(fit.params, NAMES)
    plain = naive.Model("logit", Y, H @ theta[:2], covariance(theta), 30)
    (u, (_, d1, d2, *_), _), C = plain.mode, plain.C
    x = plain.eta + plain.design[0] @ u

    def Q(t):
        K = covariance(t)
        return naive.gaussian_loglik(x - H @ t[:2], K) - np.trace(np.linalg.solve(K, C)) / 2

    def linearised(t):
        return naive.gaussian_loglik(x - d1 / d2 - H @ t[:2], covariance(t) - np.diag(1 / d2))

    assert fit.converged
    assert np.abs(naive.newton(Q, theta)[0]).max() < 1e-3
    assert_allclose(flat(fit.se, NAMES), naive.newton(linearised, theta)[1], rtol=0.005)
    assert fit.loglik == pytest.approx(plain.laplace(), abs=1e-8)


@pytest.mark.parametrize(("algorithm", "tolerance"), [("aemg", 1e-3), ("mcemg", 0.15)])
def test_em_with_a_dispersion_and_a_covariate_within_groups(algorithm, tolerance):
    y, X, group = Clusters("normal", 20, 5, 1.5).data
    with pm.Model() as model:
        family, effect = pml.Normal(pm.HalfFlat("noise")), pml.Grouped(group, pm.HalfFlat("sigma"))
        pml.GLMM("y", family, X @ pm.Flat("beta", shape=2), {"g": effect}, "laplace", observed=y)
    fit, names = pml.fit(model, algorithm=algorithm, small_sample=False), ("beta", "sigma", "noise")

    def closed(t):
        return naive.gaussian_loglik(
            y - X @ t[:2], t[2] ** 2 * same(group) + t[3] ** 2 * np.eye(100)
        )

    step, se = naive.newton(closed, flat(fit.params, names))
    assert np.abs(step).max() < tolerance
    assert_allclose(flat(fit.se, names), se, rtol=tolerance / 2)


def test_mcemg_finds_the_exact_maximum_where_the_first_order_does_not():
    data = Clusters("logit", 100, 4, 2.5)
    model = data.model()
    fit = pml.fit(model, algorithm="mcemg", small_sample=False)
    step, se = naive.newton(data.exact, flat(fit.params))
    assert fit.converged
    assert np.abs(step).max() < 0.15
    assert (
        np.abs(naive.newton(data.exact, flat(pml.fit(model, small_sample=False).params))[0]).max()
        > 0.3
    )
    assert_allclose(flat(fit.se), se, rtol=0.1)


def test_mcemg_on_a_field_and_its_seed(spatial):
    reference = pml.fit(spatial, "laplace2", small_sample=False)
    fits = [
        pml.fit(spatial, algorithm="mcemg", random_seed=seed, small_sample=False)
        for seed in (1, 1, 2)
    ]
    first, again, other = (flat(fit.params, NAMES) for fit in fits)
    se = flat(reference.se, NAMES)
    assert (first == again).all()
    assert (first != other).all()
    assert np.abs((first - flat(reference.params, NAMES)) / se).max() < 0.15
    assert_allclose(flat(fits[0].se, NAMES), se, rtol=0.1)


def test_a_cap_on_the_rounds_is_not_silent(spatial, monkeypatch):
    monkeypatch.setattr(em_gradient, "MAX_ROUNDS", 1)
    with pytest.warns(pml.LaplaceWarning, match="still moved after 1 E steps"):
        assert not pml.fit(spatial, algorithm="aemg", small_sample=False).converged


@pytest.mark.parametrize(
    ("limit", "value", "message"),
    [("DRAWS", (200,), "error is still too large"), ("MAX_DRAWN", 2000, "after 2,000 draws")],
)
def test_mcemg_says_when_its_draws_are_too_few(limit, value, message, monkeypatch):
    monkeypatch.setattr(em_gradient, limit, value)
    with pytest.warns(pml.LaplaceWarning, match=message):
        assert not pml.fit(
            Clusters("logit", 60, 2, 1.2).model(), algorithm="mcemg", small_sample=False
        ).converged


@pytest.mark.parametrize("algorithm", ["aemg", "mcemg"])
@pytest.mark.parametrize(
    ("factors", "reml", "reason"),
    [((A, B), False, "crossed"), ((A,), True, "no restricted form"), ((), False, "no effect")],
)
def test_em_names_the_algorithms_that_apply(algorithm, factors, reml, reason):
    with pm.Model() as model:
        effects = {f"g{k}": pml.Grouped(f, pm.HalfFlat(f"s{k}")) for k, f in enumerate(factors)}
        pml.GLMM("y", pml.Poisson(), pm.Flat("beta"), effects, "laplace", observed=A * B)
    with pytest.raises(ValueError, match=f"{reason}.*'quasi-newton', 'h-likelihood'"):
        pml.fit(model, reml=reml, algorithm=algorithm, small_sample=False)
