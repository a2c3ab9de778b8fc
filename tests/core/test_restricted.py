"""REML fits, with the coefficients among the effects or integrated by cubature."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special

import pymc_laplace as pml
from tests import naive
from tests.core.models import Clusters, flat, same

GROUP = np.repeat(np.arange(12), 3)
METHODS = ["laplace", "laplace2", pml.Laplace2("diagonal"), pml.ELA(20), pml.Quadrature(3)]


@pytest.mark.parametrize("method", METHODS, ids=str)
@pytest.mark.parametrize(("reml", "p"), [(False, 2), (True, 2), (True, 5)])
def test_normal_fits_maximise_the_closed_form(method, reml, p):
    rng = np.random.default_rng(0)
    X = np.column_stack([np.ones(12), rng.normal(size=(12, p - 1))])[GROUP]
    X[:, 1] = 3 * X[:, 1] + rng.normal(size=36)  # it varies within the groups
    y = rng.normal(size=12)[GROUP] + rng.normal(0, 0.5, 36)
    with pm.Model() as model:
        family, effect = pml.Normal(pm.HalfFlat("noise")), pml.Grouped(GROUP, pm.HalfFlat("sigma"))
        pml.GLMM("y", family, X @ pm.Flat("beta", shape=p), {"g": effect}, "laplace", observed=y)
    fit = pml.fit(model, method, reml, small_sample=False)

    def V(theta):
        return theta[-2] ** 2 * same(GROUP) + theta[-1] ** 2 * np.eye(36)

    def closed(theta):
        if reml:
            return naive.gaussian_loglik(y, V(theta), X)
        return naive.gaussian_loglik(y - X @ theta[:p], V(theta))

    names = ("beta", "sigma", "noise")[reml:]
    theta = flat(fit.params, names)
    step, se = naive.newton(closed, theta)
    assert fit.loglik == pytest.approx(closed(theta), abs=1e-8)
    assert np.abs(step).max() < 1e-3
    assert_allclose(flat(fit.se, names), se, rtol=1e-3)
    weighted = np.linalg.solve(V(theta), X).T
    assert_allclose(fit.params["beta"], np.linalg.solve(weighted @ X, weighted @ y), atol=1e-4)
    if reml:
        assert_allclose(fit.se["beta"], np.linalg.inv(weighted @ X).diagonal() ** 0.5, rtol=1e-3)


@pytest.mark.parametrize(("method", "tolerance"), [("quadrature", 0.002), (pml.ELA(4000), 0.08)])
def test_the_restricted_likelihood_of_binary_clusters(method, tolerance):
    data = Clusters("logit", 30, 4, 1.5, (0.3,))
    (y, X, group), fit = data.data, pml.fit(data.model(), method, reml=True, small_sample=False)
    beta = np.arange(-4, 4, 0.15)

    def restricted(sigma):
        values = naive.grouped_loglik("logit", y, beta[:, None] * X.T, group, sigma[0])
        return special.logsumexp(values) + np.log(0.15)

    sigma = flat(fit.params, ["sigma"])
    step, se = naive.newton(restricted, sigma)
    assert fit.loglik == pytest.approx(restricted(sigma), abs=tolerance)
    assert abs(step) < tolerance
    assert_allclose(fit.se["sigma"], se, rtol=tolerance)
    assert abs(naive.newton(lambda b: data.exact([*b, *sigma]), fit.params["beta"])[0]) < tolerance


def test_the_second_order_takes_reml_wherever_it_takes_ml(monkeypatch):
    """A covariate makes each row a cell, and the coefficients would couple them all."""
    model = Clusters("logit", 30, 8, 1.2).model()
    joined, first = (pml.fit(model, method, reml=True) for method in ("laplace2", "laplace"))
    monkeypatch.setattr(pml.limits, "coupled_cells", 100)
    for method in ("laplace2", pml.Laplace2("diagonal")):
        fit = pml.fit(model, method, reml=True)
        assert abs(fit.loglik - joined.loglik) < 0.1 * (joined.loglik - first.loglik)
        assert np.abs((flat(fit.params) - flat(joined.params)) / flat(joined.se)).max() < 0.02
