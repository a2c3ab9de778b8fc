"""A fit stays inside each prior's support, and one on a bound equals a fit that is fixed there."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_laplace as pml
from pymc_laplace.model import charts
from pymc_laplace.tensors.interpreter import Interpreter

pytestmark = pytest.mark.pymc

rng = np.random.default_rng(0)
GROUP, X = np.repeat(np.arange(25), 12), rng.normal(size=300)
Y = rng.poisson(np.exp(1.5 + 0.4 * rng.normal(size=25)[GROUP]))  # the estimate of the sd is 0.34


def declare(sigma):
    with pm.Model() as model:
        pml.GLMM(
            "y",
            pml.Poisson(),
            pm.Flat("b"),
            {"g": pml.Grouped(GROUP, sigma())},
            "laplace",
            observed=Y,
        )
    return model


def below(value, top):
    return pt.switch((value > 0) & (value < top), 0.0, -np.inf)


ON_A_BOUND = {
    "truncated half normal": (lambda: pm.Truncated("s", pm.HalfNormal.dist(1), upper=0.2), 0.2),
    "truncated gamma": (lambda: pm.Truncated("s", pm.Gamma.dist(2, 1), lower=0.6), 0.6),
    "one-sided normal": (lambda: pm.TruncatedNormal("s", 0, 1, lower=0.6), 0.6),
    "pareto": (lambda: pm.Pareto("s", 2, 0.6), 0.6),
    "shifted wald": (lambda: pm.Wald("s", 1, 1, alpha=0.6), 0.6),
    "no transform": (lambda: pm.Uniform("s", 0.05, 0.2, default_transform=None), 0.2),
    "mixture": (
        lambda: pm.Mixture(
            "s",
            [0.5, 0.5],
            [pm.Uniform.dist(0.6, 2), pm.Uniform.dist(1, 3)],
            default_transform=None,
        ),
        0.6,
    ),
    "own density": (lambda: pm.CustomDist("s", 0.2, logp=below, initval=0.1), 0.2),
}


@pytest.mark.parametrize(("prior", "bound"), ON_A_BOUND.values(), ids=ON_A_BOUND)
def test_a_scale_on_its_bound(prior, bound):
    with pytest.warns(pml.LaplaceWarning, match="on the boundary for s,"):
        fit = pml.fit(declare(prior))
    assert fit.converged
    assert fit.params["s"] == pytest.approx(bound, abs=1e-6)
    assert fit.loglik == pytest.approx(pml.fit(declare(lambda: bound)).loglik, abs=1e-5)
    lower, upper = fit.summary().loc["s", ["lower", "upper"]]
    assert lower < upper
    assert min(abs(lower - bound), abs(upper - bound)) < 1e-6


def test_the_profile_from_a_bound_above_zero():
    with pytest.warns(pml.LaplaceWarning, match="boundary"):
        fit = pml.fit(declare(lambda: pm.TruncatedNormal("s", 0, 1, lower=0.6)), small_sample=False)

    def excess(s):
        return 2 * (
            fit.loglik - pml.fit(declare(lambda: s), small_sample=False).loglik
        ) - stats.chi2(1).ppf(0.95)

    expected = [0.6, optimize.brentq(excess, 0.6, 1.5, xtol=1e-4)]
    assert_allclose(fit.confint("profile", names="s").values[0], expected, atol=2e-3)


def test_a_value_outside_the_support_is_refused():
    model = declare(ON_A_BOUND["truncated half normal"][0])
    with pytest.raises(ValueError, match="outside the support of 's'"):
        pml.fit(model, start={"s": 0.5})


def test_the_standard_deviations_of_an_lkj_factor_keep_their_bounds():
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("L", n=2, eta=1, sd_dist=pm.Uniform.dist(0, 0.2, shape=2))[0]
        effects = {"g": pml.Grouped(GROUP, design=np.column_stack([np.ones(300), X]), chol=chol)}
        pml.GLMM("y", pml.Poisson(), pm.Flat("b"), effects, "laplace", observed=Y)
    with pytest.warns(pml.LaplaceWarning, match="boundary"):
        fit = pml.fit(model)
    assert fit.params["L_stds"][0] == pytest.approx(0.2, abs=1e-6)
    assert fit.loglik >= pml.fit(declare(lambda: 0.2)).loglik - 1e-6


@pytest.mark.parametrize("empty", [0, 1])
def test_a_share_of_zero_is_a_boundary(empty):
    a, b = np.repeat(np.arange(20), 10), np.tile(np.arange(10), 20)
    noise = np.random.default_rng(0).normal(size=(20, 11))
    y = noise[a, 0] + (noise - noise.mean(axis=0))[:, 1:].ravel()  # nothing varies with b

    def fit(effects):
        with pm.Model() as model:
            pml.GLMM("y", pml.Normal(pm.HalfFlat("e")), pm.Flat("m"), effects(), observed=y)
        return pml.fit(model)

    def shared():
        sd = pm.HalfFlat("total") * pm.math.sqrt(pm.Dirichlet("w", [1, 1]))
        return {"a": pml.Grouped(a, sd[1 - empty]), "b": pml.Grouped(b, sd[empty])}

    with pytest.warns(pml.LaplaceWarning, match="on the boundary for w"):
        both = fit(shared)
    one = fit(lambda: {"a": pml.Grouped(a, pm.HalfFlat("total"))})
    assert [finding.kind for finding in both.check().findings] == ["boundary"]
    assert both.params["w"][empty] == pytest.approx(0, abs=1e-8)
    assert both.loglik == pytest.approx(one.loglik, abs=1e-5)
    assert both.se["total"] == pytest.approx(one.se["total"], rel=0.01)


def test_an_edge_that_only_a_potential_has_is_named():
    def walled():
        s = pm.HalfFlat("s", initval=0.1)
        pm.Potential("wall", below(s, 0.2))
        return s

    with pytest.warns(pml.LaplaceWarning, match="beyond which 'wall' is minus infinity"):
        assert pml.fit(declare(walled), start={"s": 0.1}).params["s"] <= 0.2


CHARTS = {
    "box": charts.Box(np.array([-np.inf, 1, -np.inf, -2]), np.array([np.inf, np.inf, 3, 5])),
    "simplex": charts.Simplex((4,), last=1),
    "ordered": charts.Ordered(np.full(4, -np.inf), np.full(4, np.inf), True),
    "descending below": charts.Ordered(np.full(4, -np.inf), np.full(4, 2.0), False),
    "ordered between": charts.Ordered(np.zeros(3), np.full(3, 2.0), True),
    "cholesky": charts.Cholesky(np.zeros(2), np.full(2, 0.5)),
}


@pytest.mark.parametrize("chart", CHARTS.values(), ids=CHARTS)
@settings(max_examples=10, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(-4, 4), min_size=4, max_size=4))
def test_a_chart_inverts_itself(chart, values):
    z = pt.dvector()
    point = np.array(values[: chart.sides.size])
    assert_allclose(
        Interpreter([z], [chart.forward(chart.backward(z))])(point)[0], point, atol=1e-7
    )
