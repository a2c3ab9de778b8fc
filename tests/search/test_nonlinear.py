"""Predictors that are not linear in their variables, against least squares."""

import numpy as np
import pymc as pm
import pytest
from scipy.optimize import curve_fit

import pymc_laplace as pml

rng = np.random.default_rng(0)
X, NOISE = rng.normal(size=90), 0.5 * rng.normal(size=90)
DOSE = np.maximum(X, 0)


@pytest.mark.parametrize(
    ("curve", "centre"),
    [
        (lambda math, a, b, c: a + b * math.tanh(c * X), 0.0),  # it starts on a saddle
        (lambda math, a, b, c: a + b * DOSE**c, 1.0),  # a negative power of zero is infinite
    ],
)
def test_the_fit_is_that_of_least_squares(curve, centre):
    y = curve(np, 1.0, -2.0, 0.4 + (centre == 0)) + NOISE
    with pm.Model() as model:
        eta = curve(pm.math, pm.Flat("a"), pm.Flat("b"), pm.Normal("c", centre))
        pml.GLMM("y", pml.Normal(1.0), eta, {}, observed=y)
    best = curve_fit(lambda _, *theta: curve(np, *theta), X, y, [1, -2, 0.5])[0]
    expected = pml.loglik(model, dict(zip("abc", best, strict=True)))
    assert pml.fit(model).loglik == pytest.approx(expected, abs=1e-6)
