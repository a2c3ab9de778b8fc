"""A formula and `marginalize` take a family and an effect that are each declared in one file."""

import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from tests.contracts.inverse_gaussian import InverseGaussian
from tests.contracts.trend import Trend

pytestmark = pytest.mark.pymc

rng, ROWS, GROUPS = np.random.default_rng(0), 60, 6
G, X, TIME = rng.integers(GROUPS, size=ROWS), rng.normal(size=ROWS), rng.uniform(0, 4, ROWS)
Y = rng.wald(np.exp(0.3 * X + rng.normal(0, 0.5, GROUPS)[G] + 0.5 * np.sin(1.5 * TIME)), 8)
DATA = pd.DataFrame({"y": Y, "x": X, "g": G, "t": TIME, "catch": Y * (rng.random(ROWS) < 0.7)})
POINT = {"Intercept": 0.1, "x": 0.3, "g_sd": 0.5, "lam": 6.0}


def by_hand(y="y", wrap=lambda family: family, method="laplace"):
    with pm.Model() as model:
        eta, effect = pm.Flat("Intercept") + pm.Flat("x") * X, pml.Grouped(G, pm.HalfFlat("g_sd"))
        family = wrap(InverseGaussian(pm.HalfFlat("lam")))
        pml.GLMM(y, family, eta, {"g": effect}, method, observed=DATA[y])
    return model


def explicit(observe):
    with pm.Model() as model:
        u = pm.Normal("g", pm.Flat("Intercept"), pm.HalfFlat("g_sd"), shape=GROUPS)
        observe(pm.math.exp(u[G] + pm.Flat("x") * X), pm.HalfFlat("lam"))
    return model


@pytest.mark.parametrize("name", ["inverse_gaussian", "Wald"])
def test_a_formula_takes_the_family_by_name(name):
    model = pml.from_formula("y ~ x + (1 | g)", DATA, name, method="laplace")
    assert f"lam       ~ LogNormal({np.log(3 * Y.mean()):.3g}, 2)" in repr(model)
    assert f"Intercept ~ Normal({np.log(Y.mean()):.3g}, " in repr(model)
    fit, expected = pml.fit(model), pml.fit(by_hand())
    assert "InverseGaussian GLMM" in str(fit)
    assert fit.loglik == pytest.approx(expected.loglik, abs=1e-6)
    assert_allclose(fit.summary().loc[list(POINT)], expected.summary().loc[list(POINT)], atol=2e-3)


@pytest.mark.parametrize(("name", "zero"), [("hurdle_wald", None), ("wald", "~ 1")])
def test_its_zeros_make_a_hurdle(name, zero):
    model = pml.from_formula("catch ~ x + (1 | g)", DATA, name, method="laplace", zero=zero)
    expected = pml.loglik(by_hand("catch", lambda family: pml.Hurdle(family, 0.8)), POINT)
    assert pml.loglik(model, POINT | {"zero_Intercept": -0.8}) == pytest.approx(expected)


def test_messages_list_the_family():
    with pytest.raises(ValueError, match=r"Unknown family.*'inverse_gaussian'"):
        pml.from_formula("y ~ x", DATA, "inverse")
    with pytest.raises(ValueError, match=r"Hurdle takes .*InverseGaussian, .*and not Normal"):
        pml.Hurdle(pml.Normal(1), 0)
    with pytest.raises(ValueError, match="and not InverseGaussian"):
        pml.ZeroInflated(InverseGaussian(1), 0)


def test_marginalize_gives_the_family_and_the_integral_of_pymcs_density():
    model = pml.marginalize(explicit(lambda mu, lam: pm.Wald("y", mu, lam, observed=Y)))
    assert repr(model["y"].owner.op.record) == "InverseGaussian, g"
    assert pml.loglik(model, POINT, "laplace") == pytest.approx(pml.loglik(by_hand(), POINT))
    u = np.linspace(-4, 4, 801)[:, None]
    rows = pm.logp(pm.Wald.dist(np.exp(0.1 + 0.3 * X + u), 6.0), Y).eval(mode="FAST_COMPILE")
    groups = rows @ np.eye(GROUPS)[G] + stats.norm(0, 0.5).logpdf(u) + np.log(0.01)
    expected = special.logsumexp(groups, axis=0).sum()
    assert pml.loglik(model, POINT, "quadrature") == pytest.approx(expected, abs=1e-4)


def test_a_distribution_that_misses_the_pattern_is_not_taken_for_it():
    model = explicit(lambda mu, lam: pm.Wald("y", mu, lam * mu, observed=Y))
    assert repr(pml.marginalize(model)["y"].owner.op.record) == "Custom, g"


def test_a_formula_takes_the_effect_with_its_options():
    model = pml.from_formula("y ~ trend(t, knots=5, varying=x)", DATA, "wald", method="laplace")
    assert "trend_t_x_rho ~ Uniform(0, 1)" in repr(model)
    with pm.Model() as declared:
        effect = pml.Varying(Trend(TIME, 5, 0.4, 0.6), X)
        pml.GLMM("y", InverseGaussian(6), pm.Flat("mu"), {"u": effect}, "laplace", observed=Y)
    point = {"Intercept": 0.1, "lam": 6.0, "trend_t_x_sd": 0.4, "trend_t_x_rho": 0.6}
    assert pml.loglik(model, point) == pytest.approx(pml.loglik(declared, {"mu": 0.1}))
    with pytest.raises(ValueError, match=r"no option 'k'. It takes \['knots', 'by'"):
        pml.from_formula("y ~ trend(t, k=5)", DATA)
    with pytest.raises(ValueError, match=r"Write trend\(time\), or"):
        pml.from_formula("y ~ trend(t, x)", DATA)


def test_the_effect_predicts_from_a_frame():
    priors = {"trend_t_sd": 0.4, "trend_t_rho": 0.6, "sigma": 0.5, "Intercept": pm.Flat.dist()}
    fit = pml.fit(pml.from_formula("y ~ trend(t, knots=5)", DATA, priors=priors))
    new, knots = np.array([0.5, 3.25]), np.arange(5)
    A = np.maximum(1 - np.abs(np.append(TIME, new)[:, None] - knots), 0)
    K, mean = A @ (0.16 * 0.6 ** np.abs(knots[:, None] - knots)) @ A.T, fit.params["Intercept"]
    weights = np.linalg.solve(K[:ROWS, :ROWS] + 0.25 * np.eye(ROWS), Y - mean)
    found = fit.predict(pd.DataFrame({"t": new}))["mean"]
    assert_allclose(found, mean + K[ROWS:, :ROWS] @ weights, atol=1e-6)


def test_a_model_declared_by_hand_loads_no_front_end():
    script = (
        "import sys, pymc as pm, pymc_laplace as pml\n"
        "with pm.Model():\n"
        "    effects = {'u': pml.CAR([0, 1], [[0, 1], [1, 0]], 1, 0.5)}\n"
        "    pml.GLMM('y', pml.Hurdle(pml.Gamma(2), 0), 0, effects, observed=[0, 1])\n"
        "print(*sys.modules)"
    )
    root = Path(__file__).parents[2]
    run = subprocess.run([sys.executable, "-c", script], cwd=root, capture_output=True, text=True)
    assert "pymc_laplace.parts.families.gamma" in run.stdout.split(), run.stderr
    front_ends = {"formulaic", "pymc_laplace.formulas", "pymc_laplace.marginalizing"}
    assert front_ends.isdisjoint(run.stdout.split())
