"""Effects in the mean and the scale of a few rows, against the exact likelihood."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.optimize import minimize
from scipy.special import logsumexp

import pymc_laplace as pml
from pymc_laplace.model.graph import ModelGraph
from tests import naive

NAMES = ["Intercept", "g_sd", "dispersion_Intercept", "dispersion_g_sd"]
GROUPS, ROWS = 40, 4
_rng, g = np.random.default_rng(0), np.repeat(np.arange(GROUPS), ROWS)
y = _rng.normal(_rng.normal(0, 1, GROUPS)[g], np.exp(_rng.normal(0, 0.7, GROUPS)[g]))


def declared(method="auto"):
    return pml.from_formula("y ~ (1 | g)", {"y": y, "g": g}, dispersion="~ (1 | g)", method=method)


def exact(values):
    """The effect in the mean has a closed form, and that in the scale goes on a fine grid."""
    (mean, sd, level, spread), z = values, np.linspace(-7, 7, 281)
    table, variance = y.reshape(GROUPS, ROWS), np.exp(2 * (level + spread * z))
    within, between = ROWS * table.var(axis=1)[:, None], variance + ROWS * sd**2
    squares = within / variance + ROWS * (table.mean(axis=1)[:, None] - mean) ** 2 / between
    logs = ROWS * np.log(2 * np.pi) + (ROWS - 1) * np.log(variance) + np.log(between) + squares
    return logsumexp(stats.norm.logpdf(z) + np.log(z[1] - z[0]) - logs / 2, axis=1).sum()


@pytest.mark.parametrize("values", [(0, 1, 0, 0.7), (0.3, 0.5, -0.2, 0.3)])
def test_quadrature_is_the_exact_likelihood(values):
    at = dict(zip(NAMES, values, strict=True))
    assert pml.loglik(declared(), at) == pytest.approx(exact(values), abs=0.01)
    assert abs(pml.loglik(declared("laplace"), at) - exact(values)) > 0.05
    assert pml.loglik(declared(), at, pml.Quadrature(1)) == pytest.approx(
        pml.loglik(declared("laplace"), at), abs=1e-8
    )


def test_its_gradient_agrees_with_differences():
    graph = ModelGraph(declared("quadrature"))
    (marginal,), z = (
        graph.marginals,
        graph.to_z(dict(zip(NAMES, (0.1, 0.8, 0.1, 0.5), strict=True))),
    )
    result = marginal.evaluate(*graph.parameters(z), gradient=True)
    expected = naive.gradient(lambda at: marginal.evaluate(*graph.parameters(at)).value, z)
    assert_allclose(graph.pullback(z, [result.gradient]), expected, rtol=1e-5, atol=1e-5)


def test_the_default_fit_is_at_the_exact_maximum():
    best = minimize(lambda values: -exact(values), [0, 1, 0, 0.7]).x
    hessian = naive.gradient(lambda at: naive.gradient(exact, at), best, 1e-2)
    se = np.sqrt(np.diag(np.linalg.inv(-hessian)))
    table = pml.fit(declared(), small_sample=False).summary().loc[NAMES]
    assert np.abs((table["estimate"] - best) / se).max() < 0.1
    assert_allclose(table["se"], se, rtol=0.05)


def test_a_dispersion_that_four_rows_decide_has_few_degrees_of_freedom():
    frame = {"f": np.repeat(["a", "b"], [40, 4]), "y": y[:44]}
    fit = pml.fit(pml.from_formula("y ~ f", frame, dispersion="~ f"))
    tests = fit.tests()
    weights = np.repeat([1 / 40, 1 / 4], [40, 4])
    expected = np.sum(weights**2) ** 2 / np.sum(weights**4) - 1
    assert tests.loc["dispersion_f[b]", "df"] == pytest.approx(expected, rel=0.01)
    assert tests.loc["dispersion_Intercept", "df"] == pytest.approx(39, rel=0.01)
    compared = fit.compare("f", part="dispersion").iloc[0]
    assert_allclose(compared[["df", "p"]], tests.loc["dispersion_f[b]", ["df", "p"]], rtol=0.01)
    predicted = fit.predict({"f": ["b"]}, part="dispersion")
    width = (predicted["upper"] - predicted["lower"]) / (2 * predicted["sd"])
    assert width.item() == pytest.approx(stats.t.ppf(0.975, 3), rel=0.01)
    total = fit.predict_total({"f": ["b"]}, part="dispersion")
    assert np.log(total["lower"].item()) == pytest.approx(predicted["lower"].item(), abs=0.2)


def test_uneven_weights_on_crossed_groups_are_reported():
    rng = np.random.default_rng(1)
    group, other = np.arange(150) % 50, rng.integers(12, size=150)
    x, (u, v) = rng.normal(size=150), rng.normal(size=(2, 50))[:, group]
    mean = 1 + 0.5 * x + u + 0.6 * rng.normal(size=(2, 12))[0, other]
    frame = {"y": rng.normal(mean, np.exp(0.6 * v - 0.3)), "x": x, "g": group, "h": other}
    model = pml.from_formula("y ~ x + (1 | g) + (1 | h)", frame, dispersion="~ (1 | g)")
    with pytest.warns(pml.LaplaceWarning, match="too uneven"):
        assert pml.fit(model, small_sample=False).pareto_k > 0.7


@pytest.mark.parametrize("term", ["(x | g)", "rr(0 + f | g, d=1)"])
def test_structures_fit_in_a_second_predictor(term):
    rng, group = np.random.default_rng(1), np.repeat(np.arange(15), 30)
    x, f = rng.normal(size=450), np.arange(450) % 3
    log_sd = rng.normal(0, 0.6, 15)[group] * (1 + 0.5 * x if "x" in term else 1 - 0.4 * f)
    frame = {"g": group, "x": x, "f": np.array(list("abc"))[f], "y": rng.normal(0, np.exp(log_sd))}
    fits = [
        pml.fit(
            pml.from_formula("y ~ x", frame, dispersion=f"~ {t}"), "laplace", small_sample=False
        )
        for t in ("(1 | g)", term)
    ]
    assert fits[1].loglik > fits[0].loglik + 2
