"""A coefficient with a bound gets the fit of a free one, or of one fixed at that bound."""

import numpy as np
import pymc as pm
import pytest

import pymc_laplace as pml

rng = np.random.default_rng(3)
GROUP, X = np.repeat(np.arange(20), 5), rng.normal(size=100)
Y = rng.poisson(np.exp(0.3 + 0.5 * X + rng.normal(0, 0.6, 20)[GROUP]))
COVARIATES = {"standard": X, "year": 2005 + 9 * X, "income": 1e5 + 3e4 * X}


def fit(slope, x, intercept=lambda: pm.Flat("a"), **options):
    with pm.Model() as model:
        effects = {"u": pml.Grouped(GROUP, pm.HalfFlat("sigma"))}
        pml.GLMM("y", pml.Poisson(), intercept() + slope() * x, effects, "laplace", observed=Y)
    return pml.fit(model, **options)


@pytest.mark.parametrize("x", COVARIATES.values(), ids=COVARIATES)
@pytest.mark.parametrize(
    "slope",
    [
        lambda: pm.HalfNormal("b", 10),
        lambda: pm.Uniform("b", -1, 50),
        lambda: pm.Uniform("b", 0, 1000),
        lambda: pm.Beta("b", 1, 1),
        lambda: -pm.Truncated("b", pm.Normal.dist(0, 5), upper=0),
    ],
)
def test_a_bound_that_is_not_reached_changes_nothing(slope, x):
    free, bounded = fit(lambda: pm.Flat("b"), x), fit(slope, x)
    assert bounded.converged
    assert bounded.loglik == pytest.approx(free.loglik, abs=1e-6)
    for name in free.params:
        assert abs(bounded.params[name]) == pytest.approx(abs(free.params[name]), rel=1e-3)
        assert bounded.se[name] == pytest.approx(free.se[name], rel=1e-2)


@pytest.mark.parametrize("x", COVARIATES.values(), ids=COVARIATES)
def test_all_coefficients_uniform(x):
    free = fit(lambda: pm.Flat("b"), x)
    bounded = fit(lambda: pm.Uniform("b", -500, 500), x, lambda: pm.Uniform("a", -500, 500))
    assert bounded.loglik == pytest.approx(free.loglik, abs=1e-6)
    assert bounded.se["b"] == pytest.approx(free.se["b"], rel=1e-2)


@pytest.mark.parametrize("reml", [False, True])
@pytest.mark.parametrize(
    ("slope", "x", "bound"),
    [
        (lambda: pm.HalfNormal("b"), -X, 0),
        (lambda: pm.HalfNormal("b"), -COVARIATES["income"], 0),
        (lambda: pm.Uniform("b", 0, 0.2), X, 0.2),
        (lambda: pm.Uniform("b", -100, 0.02), COVARIATES["year"], 0.02),
        (lambda: pm.Uniform("b", 0.9, 30), X, 0.9),
    ],
)
def test_an_estimate_on_its_bound(slope, x, bound, reml):
    fixed = fit(lambda: bound, x, reml=reml)
    with pytest.warns(pml.LaplaceWarning, match="on the boundary for b,"):
        bounded = fit(slope, x, reml=reml and ["a"])
    assert bounded.converged
    assert bounded.loglik == pytest.approx(fixed.loglik, abs=1e-5)
    assert bounded.params["b"] == pytest.approx(bound, abs=1e-7)
    assert bounded.params["sigma"] == pytest.approx(fixed.params["sigma"], rel=1e-3)


def test_ordered_levels_that_the_data_reverse_are_pooled():
    level = np.digitize(X, [-0.5, 0.5])
    ordered = {"transform": pm.distributions.transforms.ordered, "initval": [-1, 0, 1]}
    pooled = fit(lambda: pm.Flat("b", shape=2)[np.minimum(level, 1)], 1, lambda: 0)
    with pytest.warns(pml.LaplaceWarning, match="boundary"):
        reversed_ = fit(
            lambda: pm.Normal("b", shape=3, **ordered)[np.array([0, 2, 1])[level]], 1, lambda: 0
        )
    assert reversed_.loglik == pytest.approx(pooled.loglik, abs=1e-5)
    np.testing.assert_allclose(reversed_.params["b"], pooled.params["b"][[0, 1, 1]], atol=1e-3)
