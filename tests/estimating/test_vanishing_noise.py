"""Standard errors where the family's own noise vanishes, against the normal model that is left."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml


@pytest.mark.parametrize("method", ["auto", "laplace", "quadrature"])
@pytest.mark.parametrize(("seed", "n"), [(0, 30), (1, 12), (2, 30)])
def test_an_infinite_shape_leaves_those_of_the_lognormal(method, seed, n):
    rng = np.random.default_rng(seed)
    x = rng.normal(size=n)
    log_y = 1 + 0.5 * x + 1.5 * rng.exponential(size=n)  # skewed the other way than a gamma
    data = pd.DataFrame({"x": x, "g": range(n), "y": np.exp(log_y)})
    with pytest.warns(pml.LaplaceWarning, match="boundary for alpha"):
        fit = pml.fit(
            pml.from_formula("y ~ x + (1 | g)", data, "gamma", method=method), small_sample=False
        )
    X = np.column_stack([np.ones(n), x])
    variance = np.linalg.lstsq(X, log_y)[1][0] / n
    expected = np.sqrt(variance * np.linalg.inv(X.T @ X).diagonal())
    assert_allclose([fit.se["Intercept"], fit.se["x"]], expected, 2e-3)
    assert_allclose(fit.predict({"x": [0.0]}, without="g")["sd"], expected[0], 5e-3)


@pytest.mark.parametrize("term", ["ar1(t, name='u')", "field(t, nu=0.5, name='u')"])
def test_a_residual_sd_of_zero_leaves_those_of_the_series(term):
    t = np.arange(40.0)
    data = pd.DataFrame({"t": t, "x": np.cos(t**2), "y": np.sin(t / 3)})
    fixed = {"u_rho": 0.8} if "ar1" in term else {"u_ls": -1 / np.log(0.8)}
    with pytest.warns(pml.LaplaceWarning, match="boundary for sigma"):
        fit = pml.fit(pml.from_formula(f"y ~ x + {term}", data, priors=fixed), small_sample=False)
    X, K = np.column_stack([np.ones(40), data["x"]]), 0.8 ** np.abs(t[:, None] - t)
    expected = fit.params["u_sd"] * np.sqrt(np.linalg.inv(X.T @ np.linalg.solve(K, X)).diagonal())
    assert_allclose([fit.se["Intercept"], fit.se["x"]], expected, 2e-3)


@pytest.mark.parametrize("prior", [pm.Uniform.dist(0, 5), pm.LogNormal.dist()])
@pytest.mark.parametrize("reml", [False, True])
def test_they_are_those_of_a_fixed_tiny_sd(prior, reml):
    t = np.arange(40.0)
    data = pd.DataFrame({"t": t, "x": np.cos(t**2), "y": np.sin(t / 3)})
    with pytest.warns(pml.LaplaceWarning, match="boundary for sigma"):
        free = pml.fit(pml.from_formula("y ~ x + ar1(t)", data, priors={"sigma": prior}), reml=reml)
    fixed = pml.fit(pml.from_formula("y ~ x + ar1(t)", data, priors={"sigma": 1e-3}), reml=reml)
    assert_allclose(free.summary()["se"].drop("sigma"), fixed.summary()["se"], 5e-3)
    new = pd.DataFrame({"t": [3, 45], "x": 1.0})
    assert_allclose(free.predict(new)["sd"][1], fixed.predict(new)["sd"][1], 0.02)
