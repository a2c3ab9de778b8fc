"""On a large map, Newton's steps go by conjugate gradients, which must keep the sum at zero."""

import numpy as np
import pytest

from benchmarks import cases
from pymc_laplace.model.graph import ModelGraph


def test_the_value_does_not_depend_on_earlier_evaluations():
    graph = ModelGraph(cases.declare(cases.lattice(50_000)))
    (marginal,), mode = graph.marginals, None
    for intercept, sigma, rho in [(1.1, 0.57, 0.5), (0.9, 0.7, 0.9), (0.9, 0.4, 0.2)]:
        values = {"beta": [intercept, 0.3], "sigma": sigma, "rho": rho}
        (params,) = graph.parameters(graph.to_z(values))
        for _ in range(2):  # the second starts at the mode, where the residual is rounding error
            warm = marginal.evaluate(params, start=mode)
            mode = warm.gaussian
            assert np.abs(mode.x[:50_000].mean()) < 1e-12
    assert warm.value == pytest.approx(marginal.evaluate(params).value, abs=1e-6)
