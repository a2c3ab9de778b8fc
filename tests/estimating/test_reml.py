"""REML integrates out every coefficient, however the model spells them, or names what it left."""

import numpy as np
import pymc as pm
import pytest

import pymc_laplace as pml
from tests import naive

rng = np.random.default_rng(0)
PLOT = np.repeat(np.arange(12), 5)
TREATMENT, X = PLOT // 2, rng.normal(size=60)
Y = rng.normal(size=12)[PLOT] + 0.5 * rng.normal(size=60)


def fit(eta, reml=True):
    with pm.Model() as model:
        effects = {"plot": pml.Grouped(PLOT, pm.HalfFlat("s"))}
        pml.GLMM("y", pml.Normal(pm.HalfFlat("e")), eta(), effects, observed=Y)
    return pml.fit(model, reml=reml)


def test_a_zero_sum_factor_gives_the_analysis_of_variance():
    found = fit(lambda: pm.Flat("mean") + pm.ZeroSumNormal("t", shape=6)[TREATMENT])
    between = Y.reshape(6, 2, 5).mean(axis=2).var(axis=1, ddof=1).mean()
    within = Y.reshape(12, 5).var(axis=1, ddof=1).mean()
    assert found.params["s"] == pytest.approx(np.sqrt(between - within / 5), rel=1e-4)
    assert found.params["t"].sum() == pytest.approx(0, abs=1e-10)


def test_coefficients_of_two_glmms_give_the_fit_of_the_stacked_rows():
    stacked = fit(lambda: pm.Flat("a", shape=2)[PLOT // 6] + pm.Flat("b") * X)
    with pm.Model() as model:
        a, b, s, e = pm.Flat("a", shape=2), pm.Flat("b"), pm.HalfFlat("s"), pm.HalfFlat("e")
        for k, rows in enumerate([PLOT < 6, PLOT >= 6]):
            effects = {f"plot{k}": pml.Grouped(PLOT[rows], s)}
            pml.GLMM(f"y{k}", pml.Normal(e), a[k] + b * X[rows], effects, observed=Y[rows])
    split = pml.fit(model, reml=True)
    assert split.loglik == pytest.approx(stacked.loglik, abs=1e-6)
    for name in "abse":
        assert split.params[name] == pytest.approx(stacked.params[name], rel=1e-3)
        assert split.se[name] == pytest.approx(stacked.se[name], rel=1e-2)


@pytest.mark.parametrize(
    ("slope", "cause"),
    [
        (lambda: pm.Uniform("b", -5, 5), "it has a bound"),
        (lambda: pm.math.sinh(pm.Flat("b")), "`eta` is not linear in it"),
    ],
)
def test_what_is_left_out_is_named(slope, cause):
    with pytest.warns(pml.LaplaceWarning, match=f"REML leaves out 'b' \\({cause}"):
        partial = fit(lambda: pm.Flat("a") + slope() * X)
    named = fit(lambda: pm.Flat("a") + pm.Flat("b") * X, reml=["a"])
    assert partial.loglik == pytest.approx(named.loglik, abs=1e-6)


def test_without_coefficients_it_is_the_likelihood():
    found = fit(lambda: 0.1 * X)
    V = found.params["s"] ** 2 * (PLOT[:, None] == PLOT) + found.params["e"] ** 2 * np.eye(60)
    assert found.loglik == pytest.approx(naive.gaussian_loglik(Y - 0.1 * X, V), abs=1e-8)
    assert found.loglik == pytest.approx(fit(lambda: 0.1 * X, reml=False).loglik, abs=1e-8)
