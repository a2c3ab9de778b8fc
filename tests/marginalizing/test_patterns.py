"""A marginalised model is the GLMM that a user would have declared."""

from functools import partial

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml
from pymc_laplace.core.priors.base import DensePrior
from pymc_laplace.core.types import Parameters
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import inventory
from pymc_laplace.model.graph import ModelGraph
from tests.marginalizing import patterns
from tests.marginalizing.patterns import (
    COORDS,
    EFFECTS,
    LIKELIHOODS,
    G,
    N,
    build,
    counts,
    exposure,
    g,
    h,
    marginal,
    numbers,
    x,
)

pytestmark = pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5's own Truncated


def point(model, seed=5):
    values = TrialPoint(inventory(model), seed).values
    return {rv.name: values[rv] for rv in model.free_RVs}


def assert_same_likelihood(found, declared):
    assert [rv.name for rv in found.free_RVs] == [rv.name for rv in declared.free_RVs]
    expected = pml.loglik(declared, at := point(declared))
    assert np.isfinite(expected)
    assert pml.loglik(found, at) == pytest.approx(expected, abs=1e-8)


@pytest.mark.parametrize("name", [*EFFECTS, *LIKELIHOODS])
def test_it_has_the_likelihood_and_the_structure_of_the_declared_model(name):
    found, declared = marginal(name), build(name, explicit=False)
    assert_same_likelihood(found, declared)
    for ours, theirs in zip(*(ModelGraph(m).marginals for m in (found, declared)), strict=True):
        assert ours.spec.family.title == theirs.spec.family.title
        assert ours.layout.cells <= theirs.layout.cells
        dense = [sum(isinstance(p, DensePrior) for p in m.layout.priors) for m in (ours, theirs)]
        assert dense[0] <= dense[1]
        if name.startswith("latent") and name != "latent_with_another_kernel":
            assert ours.layout.priors[0].sites is not None


@pytest.mark.parametrize(
    "name", ["lkj_centred", "bym", "latent", "walk", "precision", "scales_by_district"]
)
@pytest.mark.filterwarnings("ignore:The estimate lies on the boundary")
def test_it_has_the_same_fit(name):
    found, declared = (pml.fit(m, reml=True) for m in (marginal(name), build(name, False)))
    assert found.loglik == pytest.approx(declared.loglik, abs=1e-5)
    assert_allclose(found.summary()["estimate"], declared.summary()["estimate"], atol=2e-3)


@pytest.mark.parametrize("dense", [True, False])
@pytest.mark.parametrize(
    "name",
    [
        *("scales_by_district", "zero_sum_by_row", "hsgp"),
        *("walks_with_their_own_scales", "stationary_ar", "ar_with_a_constant"),
    ],
)
def test_the_priors_of_arrays_have_one_value_and_the_right_gradient_in_both_solvers(name, dense):
    graph = ModelGraph(marginal(name))
    (own,), (params,) = graph.marginals, graph.parameters(graph.to_z(at := point(graph.model)))
    own.solvers.prefers_dense, rng = dense, np.random.default_rng(0)
    result = own.evaluate(params, gradient=True)
    assert result.value == pytest.approx(pml.loglik(build(name, False), at), abs=1e-8)
    for k, (value, bar) in enumerate(zip(params.effects[0], result.gradient.effects[0])):  # noqa: B905
        step = 1e-5 * rng.normal(size=value.shape)

        def moved(t, k=k, step=step):
            effect = tuple(p + t * step if j == k else p for j, p in enumerate(params.effects[0]))
            return own.evaluate(Parameters(params.eta, (), (effect,)), precision=1e-12).value

        assert np.sum(bar * step) == pytest.approx((moved(1) - moved(-1)) / 2, 1e-5, 1e-11)


def test_a_long_walk_has_the_closed_form_even_without_steps():
    y = np.random.default_rng(0).normal(size=300)
    with pm.Model() as model:
        start = pm.Normal.dist(0, 3)
        walk = pm.GaussianRandomWalk("u", 0, pm.HalfNormal("sigma"), init_dist=start, shape=300)
        pm.Normal("y", walk, 1, observed=y)
    found, steps = pml.marginalize(model), np.minimum.outer(*[np.arange(300)] * 2)
    for sigma in (0.0, 0.2):
        expected = stats.multivariate_normal(cov=9 + sigma**2 * steps + np.eye(300)).logpdf(y)
        assert pml.loglik(found, {"sigma": sigma}) == pytest.approx(expected, abs=1e-8)


def two_factors(observe):
    with pm.Model() as model:
        mu, sigma = patterns.usual()
        observe(mu, pm.Normal("u", 0, sigma, shape=G), pm.Normal("v", 0, sigma, shape=5))
    return model


def poisson(rate, y=counts):
    return pm.Poisson("y", rate, observed=y)


@pytest.mark.parametrize(
    "observe",
    [
        lambda mu, u, v: poisson(pt.exp(mu) * pt.exp(u)[g] / pt.exp(-v[h])),
        lambda mu, u, v: poisson(pt.exp(mu + u[:, None] + v)[g, h]),
        lambda mu, u, v: poisson(pt.exp(mu + u[g] + v[h]).reshape((8, -1)), counts.reshape(8, -1)),
        lambda mu, u, v: poisson(pt.exp(mu + pt.where(x > 0, u[g], u[g]) + pt.take(v, h - 5))),
        lambda mu, u, v: poisson(pt.exp(mu + pt.stack([u[g], v[h]]).sum(axis=0))),
        lambda mu, u, v: poisson(pt.exp(mu + pt.zeros(G + 1)[1:].set(u)[g + 1] + v[h])),
    ],
)
def test_other_ways_to_write_a_predictor(observe):
    with pm.Model() as declared:
        mu, sigma = patterns.usual()
        effects = {"u": pml.Grouped(g, sigma), "v": pml.Grouped(h, sigma)}
        pml.GLMM("y", pml.Poisson(), mu, effects, "laplace", observed=counts)
    assert_same_likelihood(pml.marginalize(two_factors(observe), method="laplace"), declared)


def test_a_link_before_the_lookup_and_imputed_responses():
    y = np.ma.masked_where(x > 1, patterns.binary)
    with pm.Model() as plain, pytest.warns(pm.exceptions.ImputationWarning):
        p = pm.Deterministic("p", pm.math.invlogit(pm.Normal("u", *patterns.usual(), shape=G)))
        pm.Bernoulli("y", p[g], observed=y)
    with pm.Model() as declared:
        mu, sigma = patterns.usual()
        pml.GLMM("y", pml.Bernoulli(), mu, {"u": pml.Grouped(g, sigma)}, "laplace", observed=y)
    assert_same_likelihood(pml.marginalize(plain, method="laplace"), declared)


@pytest.mark.parametrize("shape", [(N,), (8, -1)])
def test_missing_responses_stay_rows(shape):
    y = np.ma.masked_where(x > 1, counts)
    with pm.Model() as plain, pytest.warns(pm.exceptions.ImputationWarning):
        rate = pt.exp(pm.Normal("u", *patterns.usual(), shape=G)[g.reshape(shape)])
        dist = partial(pm.ZeroInflatedPoisson, psi=0.8) if len(shape) == 1 else pm.Poisson
        dist("y", mu=rate, observed=y.reshape(shape))
    with pm.Model() as declared:
        (mu, sigma), family = patterns.usual(), pml.Poisson()
        family = pml.ZeroInflated(family, np.log(4)) if len(shape) == 1 else family
        pml.GLMM("y", family, mu, {"u": pml.Grouped(g, sigma)}, "laplace", observed=y)
    assert_same_likelihood(found := pml.marginalize(plain, method="laplace"), declared)
    assert ModelGraph(found).marginals[0].layout.rows == N and "y" in found.named_vars


def test_several_likelihoods_of_which_one_uses_the_responses_of_another():
    def model(explicit):
        with pm.Model(coords=COORDS) as own:
            (mu, sigma), slope = patterns.usual(), pm.Normal("slope")
            pm.Normal("apart", mu, 1, observed=[0.3, 1.0])
            if explicit:
                first = pm.Normal("first", pm.Normal("u", mu, sigma, shape=G)[g], observed=numbers)
                scale = pt.exp(slope * first + sigma * pm.Normal("v", shape=5)[h])
                pm.Weibull("second", 1.5, scale, observed=patterns.amounts, dims="row")
                return own
            pml.GLMM("first", pml.Normal(1), mu, {"u": pml.Grouped(g, sigma)}, observed=numbers)
            family = pml.Custom(lambda f: pm.Weibull.dist(1.5, pt.exp(f)))
            effects = {"v": pml.Grouped(h, sigma)}
            pml.GLMM(
                "second", family, slope * numbers, effects, "laplace", observed=patterns.amounts
            )
        return own

    assert_same_likelihood(pml.marginalize(model(True), method="laplace"), model(False))


def test_a_limit_that_binds_only_far_from_the_start_is_kept():
    def model(explicit):
        with pm.Model() as own:
            mu, sigma = patterns.usual()
            nu = pt.minimum(pm.Gamma("nu", 10, 1), 50)
            if explicit:
                p = pm.math.invlogit(pm.Normal("u", mu, sigma, shape=G)[g])
                pm.Beta("y", mu=p, nu=nu, observed=patterns.shares)
            else:
                effects = {"u": pml.Grouped(g, sigma)}
                pml.GLMM("y", pml.Beta(nu), mu, effects, "laplace", observed=patterns.shares)
        return own

    at, found = {"mu": 0.0, "sigma": 1.0, "nu": 80.0}, pml.marginalize(model(True), None, "laplace")
    assert pml.loglik(found, at) == pytest.approx(pml.loglik(model(False), at), abs=1e-8)


def test_a_hurdle_with_effects_in_its_zero_part_alone():
    with pm.Model() as plain:
        mu, sigma = patterns.usual()
        psi = pm.math.invlogit(sigma * pm.Normal("z", shape=G)[g])
        pm.HurdleNegativeBinomial("y", psi, exposure * pt.exp(mu), 3, observed=counts)
    with pm.Model() as declared:
        mu, sigma = patterns.usual()
        family = pml.Hurdle(pml.NegativeBinomial(3), 0, {"u": pml.Grouped(g, sigma)})
        pml.GLMM("y", family, mu + np.log(exposure), {}, "laplace", observed=counts)
    assert_same_likelihood(pml.marginalize(plain, method="laplace"), declared)


def test_a_variable_that_enters_through_two_matrices_stays_one_effect():
    with pm.Model() as model:
        chol = pt.stack([[patterns.sd("a"), 0], [pm.Normal("b"), 1]])
        z = pm.Normal("z", shape=(G, 2))
        pm.Normal("y", (z @ chol.T)[g, 1] + z[h, 0], 1, observed=numbers)
    A = np.zeros((N, G, 2))
    A[range(N), g], A[range(N), h, 0] = [0.7, 1], 1 + 0.7 * (g == h)
    K = A.reshape(N, -1) @ A.reshape(N, -1).T + np.eye(N)
    found = pml.loglik(pml.marginalize(model), {"a": 1.0, "b": 0.7})
    assert found == pytest.approx(stats.multivariate_normal(cov=K).logpdf(numbers), abs=1e-8)


def test_the_variables_that_are_named_are_those_that_go():
    with pm.Model() as model:
        sigma, fixed = patterns.sd(), pm.Normal("fixed", 0, 0.5, shape=5)
        u = pm.Deterministic("u", sigma * pm.Normal("z", shape=G))
        poisson(pt.exp(fixed[h] + u[g]))
    left = {None: "fixed", "u": "fixed", fixed: "z", ("z", "fixed"): None}
    for variables, other in left.items():
        names = [rv.name for rv in pml.marginalize(model, variables).free_RVs]
        assert names == ["sigma", *filter(None, [other])]


TERMS = [name for name in EFFECTS if name not in ("latent", "hsgp", "hsgp_centred")]
NEAR_MISSES = {
    "nonlinear function": lambda: pt.tanh(pm.Normal("bad", 0, patterns.sd("s"), shape=G)[g]),
    "product of effects": lambda: (u := pm.Normal("bad", 0, patterns.sd("s"), shape=G))[g] * u[h],
    "StudentT": lambda: patterns.sd("s") * pm.StudentT("bad", 4, shape=G)[g],
    "sets the scale": lambda: pm.Normal(
        "u2", 0, pt.exp(pm.Normal("bad", 0, patterns.sd("s"), shape=G))
    )[g],
}


def composed(terms, name, explicit, near_miss=None):
    with pm.Model(coords=COORDS) as model:
        observe, family, y, *offset = LIKELIHOODS[name]()
        eta, effects = pm.Normal("beta") * x, {}
        for k, term in enumerate(terms):
            with pm.Model(f"term{k}"):
                plain, declared = EFFECTS[term]()
                mean, own = (plain(), []) if explicit else declared()
            eta, effects = eta + mean, effects | {f"e{k}{j}": e for j, e in enumerate(own)}
        if explicit:
            observe(eta + NEAR_MISSES[near_miss]() if near_miss else eta)
        else:
            pml.GLMM("y", family, sum(offset, eta), effects, "laplace", observed=y)
    return model


@pytest.mark.filterwarnings("ignore::pymc_laplace.LaplaceWarning")  # far from any maximum
@settings(max_examples=10)
@given(st.lists(st.sampled_from(TERMS), min_size=2, max_size=3), st.sampled_from(list(LIKELIHOODS)))
def test_random_sums_of_patterns(terms, name):
    found = pml.marginalize(composed(terms, name, True), method="laplace")
    assert_same_likelihood(found, composed(terms, name, False))


@settings(max_examples=20)
@given(
    st.lists(st.sampled_from(TERMS), max_size=2),
    st.sampled_from(list(LIKELIHOODS)),
    st.sampled_from(list(NEAR_MISSES)),
)
def test_random_near_misses_are_refused(terms, name, reason):
    with pytest.raises(ValueError, match=f"'bad'.* cannot be integrated out.*{reason}"):
        pml.marginalize(composed(terms, name, True, reason))
