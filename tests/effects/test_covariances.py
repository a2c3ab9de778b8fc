"""Each effect, and each under its wrappers, against its covariance written out in full."""

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core.methods.catalog import resolve
from pymc_laplace.estimating.problem import Objective, Problem
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import free_inputs
from tests import naive
from tests.effects.cases import CASES, NEW, OLD, THETA, Y, declare, explicit, fitted, points

pytestmark = [
    pytest.mark.filterwarnings("ignore:.*'u' has (unseen labels|no linear part)"),
    pytest.mark.parametrize("name", CASES),
]
N = len(OLD)


def test_likelihood_and_gradient(name):
    model = declare(CASES[name])
    expected = pml.loglik(explicit(CASES[name]), {"mu": 0.8})
    graph = ModelGraph(model)
    z = graph.to_z({"mu": 0.8, "t": THETA})
    step = np.random.default_rng(0).normal(0, 0.3, len(z))
    for dense in (False, True):
        graph.marginals[0].solvers.prefers_dense = dense
        assert Objective(Problem(graph)).value(z) == pytest.approx(expected, abs=1e-8)
        for method in ("laplace", "laplace2", "ep", pml.ELA(50)):
            f = Objective(Problem(graph).with_method(resolve(method)))
            slope = naive.difference(lambda h, f=f: f.value(z + h * step))
            assert f(z)[1] @ step == pytest.approx(slope, rel=1e-4, abs=1e-5), (method, dense)


def test_prediction_and_draws(name):
    fit, plain = fitted(name), pml.fit(explicit(CASES[name]))
    new = {"u": N + np.arange(len(NEW))}
    for own, same in ((points(name), new), ({}, None)):
        found, expected = fit.predict(**own), plain.predict(same)
        assert_allclose(
            found[["mean", "sd"]].to_dataarray(), expected[["mean", "sd"]].to_dataarray(), atol=1e-8
        )
    K = CASES[name].cov(OLD, NEW, THETA)
    curvature = -naive.Model("poisson", Y, fit.params["mu"], K[:N, :N]).mode[1][2]
    C = K[N:, N:] - K[N:, :N] @ np.linalg.solve(K[:N, :N] + np.diag(1 / curvature), K[:N, N:])
    draws = fit.predict_draws(**points(name), draws=10_000, plug_in=True, random_seed=0)
    sd = np.sqrt(C.diagonal())
    assert np.all(np.abs(np.cov(draws.T) - C) <= 0.06 * np.outer(sd, sd) + 1e-12)
    assert np.all(
        np.abs(draws.mean("draw") - fit.predict(**points(name))["mean"]) < 0.05 * sd + 1e-9
    )


def test_prior_draws_and_the_latent_model(name):
    """The latent effect is linear in its noise, so unit vectors give a root of its covariance."""
    model, K = declare(CASES[name], THETA), CASES[name].cov(OLD, NEW, THETA)[:N, :N]
    graph = ModelGraph(model)
    (structure,), (params,) = (
        graph.marginals[0].layout.structures,
        graph.parameters(graph.initial)[0].effects,
    )
    A, sd = structure.design.given(params).matrix, np.sqrt(K.diagonal())
    draws = A @ structure.prior.draw(
        structure.design.of_prior(params), np.random.default_rng(0), 10_000
    )
    assert np.all(np.abs(np.cov(draws) - K) <= 0.06 * np.outer(sd, sd) + 1e-12)
    latent = pml.latent_model(model, centered=False)
    noise = free_inputs([latent["u"]])
    if not all(isinstance(rv.owner.op, pm.Normal.rv_type) for rv in noise):
        return  # a plain map, whose own tests hold its density
    shapes, values = [rv.type.shape for rv in noise], Interpreter(noise, [latent["u"]], {})
    edges = np.cumsum([np.prod(shape) for shape in shapes])
    root = [
        A @ values(*map(np.reshape, np.split(unit, edges[:-1]), shapes))[0].ravel()
        for unit in np.eye(edges[-1])
    ]
    assert_allclose(np.transpose(root) @ root, K, atol=1e-7)
