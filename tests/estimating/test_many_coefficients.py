"""The coefficients' curvature in closed form, and sparse designs, each against the plain way."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.core import columns
from pymc_laplace.estimating.problem import Objective

pytestmark = pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")

rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"g": np.arange(240) % 12, "h": rng.integers(7, size=240)})
ROWS["f"], ROWS["x"] = (np.arange(240) // 12).astype(str), rng.normal(size=240)
ROWS[["east", "north"]], ROWS["year"] = np.tile(rng.random((40, 2)), (6, 1)), 2000 + ROWS["h"]
F = 1 + 0.4 * ROWS["x"] + rng.normal(0, 0.6, 12)[ROWS["g"]] + np.sin(5 * ROWS["east"]) / 2
ROWS["count"], ROWS["y"] = rng.poisson(rng.gamma(5, np.exp(F) / 5)), F + rng.standard_t(5, 240)


@pytest.mark.parametrize(
    ("formula", "family", "options"),
    [
        ("y ~ x + year + (1 + x | g)", "normal", {}),
        ("y ~ x + (1 | g)", "student_t", {}),
        ("count ~ x + (1 | g) + (1 | h)", "negative_binomial", {}),
        ("count ~ x + field(east, north)", "poisson", {}),
        ("count ~ x + field(east, north, approx=Vecchia(5))", "poisson", {}),
        ("I(1 * (count > 2)) ~ x + (1 | g)", "bernoulli", {}),
        ("count ~ x + (1 | g)", "hurdle_poisson", {"zero": "~ x"}),
    ],
)
def test_the_closed_form_is_the_difference_of_the_gradient(formula, family, options):
    model = pml.from_formula(formula, ROWS, family, method="laplace", **options)
    solution = pml.fit(model, small_sample=False)._solution
    coordinates, function = solution.information.coordinates, Objective(solution.problem)
    steps, z = coordinates.basis, coordinates.to_z(solution.information.w + 0.1)
    rows = [function(z - 2e-3 * step)[1] - function(z + 2e-3 * step)[1] for step in steps.T]
    assert_allclose(function.coefficient_information(z, steps), rows @ steps / 4e-3, atol=2e-6)


@pytest.mark.parametrize(
    ("formula", "family", "reml"),
    [
        ("count ~ x + f + (1 | g)", "poisson", False),
        ("y ~ year + f + (1 | g)", "normal", True),
        ("y ~ year + I(year^2) + f + (1 | g)", "normal", False),  # too near collinear for X'X
        ("I(count * (f != '3')) ~ f + (1 | g)", "poisson", False),  # separated
        ("count ~ f + I(1 * (f == '3')) + (1 | g)", "poisson", False),  # redundant
    ],
)
def test_a_sparse_design_gives_the_same(formula, family, reml, monkeypatch):
    def results():
        model = pml.from_formula(formula, ROWS, family, method="laplace")
        fit = pml.fit(model, reml=reml)
        known = fit.summary().query("se < inf")
        return str(model), [[fit.loglik, fit.aic], known, fit.predict(ROWS[:5]).to_dataarray()]

    priors, plain = results()
    monkeypatch.setattr(columns, "THIN", (100, 0.5))
    same, thin = results()
    assert same == priors
    for ours, expected in zip(thin, plain, strict=True):
        assert_allclose(ours, expected, rtol=1e-4, atol=1e-4)
