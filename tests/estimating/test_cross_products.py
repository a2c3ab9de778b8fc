"""The likelihood from cross-products, against the general solver."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.estimating.estimate import Settings
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.highest import Highest
from pymc_laplace.estimating.profiled import Profiled
from pymc_laplace.estimating.solve import prepare

pytestmark = pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")

rng = np.random.default_rng(0)
ROWS = pd.DataFrame({"g": np.arange(90) % 15, "h": rng.integers(6, size=90), "x": rng.random(90)})
ROWS["year"], ROWS["w"] = 2000 + rng.integers(9, size=90), rng.integers(3, size=90) / 2
ROWS["y"] = rng.normal(ROWS["x"] + rng.normal(size=15)[ROWS["g"]] * (1 + ROWS["x"]) + ROWS["h"] % 2)
TERMS = [
    "1 + (1 | g)",
    "0 + (1 | g)",
    "year + offset(x) + (1 | g) + (1 | h)",
    "x + (1 + x | g) + (1 | h)",
    "x + (1 | g:h) + (1 + x | h)",
    "year + (1 + year || g)",
]


@settings(max_examples=25)
@given(st.sampled_from(TERMS), st.booleans(), st.sampled_from([None, "w"]), st.integers(0, 99))
def test_the_value_and_the_gradient(terms, reml, weights, seed):
    problem = prepare(pml.from_formula(f"y ~ {terms}", ROWS, weights=weights), "laplace", False)
    estimator = Estimator(problem, Settings(problem.predictor.mean & reml))
    z = problem.starts.reference + np.random.default_rng(seed).normal(size=problem.graph.size)
    profile = estimator.profile()
    (value, gradient), z = profile(z), profile.completed(z)
    expected = estimator.function(problem, z)(z)
    assert value == pytest.approx(expected[0], abs=1e-7)
    assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-5)
    z = z + profile.basis.sum(axis=1)  # away from the best coefficients
    (value, gradient), expected = profile.unprofiled()(z), estimator.function(problem, z)(z)
    assert value == pytest.approx(expected[0], abs=1e-7)
    assert_allclose(gradient, expected[1], rtol=1e-6, atol=1e-5)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize("terms", TERMS[2:4])
def test_a_fit_is_the_same_without_it(terms, reml, monkeypatch):
    model = pml.from_formula(f"y ~ {terms}", ROWS)
    quick = pml.fit(model, reml=reml)
    table = quick.summary()
    monkeypatch.setattr(Profiled, "of", lambda *_: None)
    plain = pml.fit(model, reml=reml)
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert_allclose(table, plain.summary(), rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("family", ["normal", "student_t"])
def test_a_fit_is_the_same_if_it_recalls_no_evaluation(family, monkeypatch):
    model = pml.from_formula("y ~ x + (1 | g) + (1 | h)", ROWS, family, method="laplace")
    quick = pml.fit(model, small_sample=False)
    assert quick._solution.problem.highest.of(quick._solution.problem.marginals) is None
    monkeypatch.setattr(Highest, "of", lambda *_: None)
    plain = pml.fit(model, small_sample=False)
    assert quick.loglik == pytest.approx(plain.loglik, abs=1e-7)
    assert_allclose(quick.summary()[:4], plain.summary()[:4], rtol=1e-3)


def test_groups_that_dwarf_the_noise_take_the_general_solver():
    rows = ROWS.assign(y=300 * np.sin(ROWS["g"]) + ROWS["x"] / 100)
    within = rows["y"] - rows.groupby("g")["y"].transform("mean")
    fit = pml.fit(pml.from_formula("y ~ (1 | g)", rows), small_sample=False)
    assert fit.params["sigma"] == pytest.approx(np.sqrt(within @ within / 75), rel=1e-3)


def test_a_singular_fit_takes_the_right_sign_of_its_correlation():
    rng, lmer = np.random.default_rng(101), -53.821695
    rows = pd.DataFrame({"g": np.arange(36) % 6, "x": rng.normal(size=36)})
    rows["y"] = rng.normal(size=36) + rows["x"] * rng.normal(0, 0.5, 6)[rows["g"]]
    fit = pml.fit(pml.from_formula("y ~ x + (1 + x | g)", rows), small_sample=False)
    assert fit.loglik == pytest.approx(lmer, abs=1e-5)
