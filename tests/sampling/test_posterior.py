"""`pml.sample` gives the right posterior and evidence."""

from functools import cache

import arviz as az
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_laplace as pml
from tests.sampling import exact

GROUP = np.arange(24) % 6
Y = np.random.default_rng(0).normal(0.5 * GROUP, 1)


def sample(model, draws=600, **options):
    return pml.sample(model, draws, random_seed=1, progressbar=False, cores=1, **options)


def columns(idata, names):
    parts = [idata["posterior"][name].to_numpy() for name in names]
    return np.concatenate([p.reshape(*p.shape[:2], -1) for p in parts], axis=2)


def assert_moments(values, mean, sd):
    """Within four Monte Carlo errors, of the first and of the second moment."""
    for own, centre, spread in zip(np.moveaxis(values, 2, 0), mean, sd, strict=True):
        for x, expected in ((own, centre), ((own - centre) ** 2, spread**2)):
            assert x.mean() == pytest.approx(expected, abs=4 * np.asarray(az.mcse(x)).item())
        assert np.asarray(az.ess(own)).item() > own.size / 8


@cache
def by_quadrature(name):
    return (case := exact.CASES[name]()), case.posterior()


@pytest.mark.parametrize("algorithm", ["integration", "independence"])
@pytest.mark.parametrize("name", exact.CASES)
def test_moments_and_evidence_match_quadrature(name, algorithm):
    case, (evidence, mean, sd) = by_quadrature(name)
    idata = sample(case.model, 5000 if algorithm == "integration" else 700, algorithm=algorithm)
    assert_moments(columns(idata, [rv.name for rv in case.model.free_RVs]), mean, sd)
    attrs = idata["posterior"].attrs
    assert attrs["sampler"].startswith(algorithm)
    assert attrs["log_evidence"] == pytest.approx(evidence, abs=4 * attrs["log_evidence_se"])
    assert attrs["log_evidence_se"] < 0.03


def test_without_information_it_gives_priors_of_every_shape():
    with pm.Model() as model:
        chol = pm.LKJCholeskyCov("chol", n=3, eta=2, sd_dist=pm.Gamma.dist(4, 2))[0]
        pm.Dirichlet("shares", [2.0, 3, 5])
        low = pm.Uniform("low", 0, 1)
        pm.Uniform("high", low, 1)
        effects = {"u": pml.Grouped(GROUP, design=np.vander(Y, 3), chol=chol)}
        pml.GLMM("y", pml.Normal(1e4), 0.0, effects, observed=Y)
    idata = sample(model)
    assert_moments(columns(idata, ["chol_stds"]), [2] * 3, [1] * 3)
    assert_moments(columns(idata, ["chol_corr"])[..., [1, 2, 5]], [0] * 3, [6**-0.5] * 3)
    shares = stats.dirichlet([2, 3, 5])
    assert_moments(columns(idata, ["shares"]), shares.mean(), shares.var() ** 0.5)
    assert_moments(columns(idata, ["low", "high"]), [0.5, 0.75], np.sqrt([1 / 12, 7 / 144]))
    attrs, expected = idata["posterior"].attrs, stats.norm.logpdf(Y, 0, 1e4).sum()
    assert attrs["log_evidence"] == pytest.approx(expected, abs=4 * attrs["log_evidence_se"])


TRANSFORMS = pm.distributions.transforms
ORDERED = {"shape": 2, "transform": TRANSFORMS.ordered, "initval": [0, 1]}


def beside_a_likelihood(prior):
    with pm.Model() as model:
        prior()
        pml.GLMM("y", pml.Normal(1.0), 0.0, {}, observed=Y)
    return sample(model)


def test_an_ordered_pair_has_the_moments_of_sorted_normals():
    pair = columns(beside_a_likelihood(lambda: pm.Normal("pair", **ORDERED)), ["pair"])
    assert_moments(pair, np.pi**-0.5 * np.r_[-1, 1], [(1 - 1 / np.pi) ** 0.5] * 2)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: pm.Normal("x", [0, 1], **ORDERED),
        lambda: pm.Normal("x", pm.Normal("top"), **ORDERED),
        lambda: pm.Normal("x", 0.2, default_transform=TRANSFORMS.log),
        lambda: pm.Gamma("x", 2, 1, default_transform=TRANSFORMS.Interval(0, 2), initval=1),
        lambda: pm.LKJCholeskyCov("x", n=2, eta=2, sd_dist=pm.Normal.dist()),
        lambda: pm.LKJCorr("x", n=3, eta=2),
    ],
)
def test_a_prior_whose_density_lacks_its_constant_does_not_change_the_evidence(prior):
    attrs = beside_a_likelihood(prior)["posterior"].attrs
    assert attrs["log_evidence"] == pytest.approx(stats.norm.logpdf(Y).sum(), abs=0.03)


def test_there_is_none_if_that_constant_depends_on_another_variable():
    idata = beside_a_likelihood(lambda: pm.Normal("x", pm.Normal("gap") * np.r_[0, 1], **ORDERED))
    assert np.isnan(idata["posterior"].attrs["log_evidence"])


def test_potentials_other_likelihoods_and_hyperpriors_count():
    with pm.Model() as model:
        mu = pm.Normal("mu", pm.Normal("top", 1, 1), 1)
        pml.GLMM("y", pml.Normal(1.0), mu, {"u": pml.Grouped(GROUP, 0.5)}, observed=Y)
        pm.Normal("other", mu, 0.5, observed=[3.0])
        pm.Potential("pull", -(mu**2))
    K = np.eye(24) + 0.25 * (GROUP[:, None] == GROUP)
    precision = np.array([[2, -1], [-1, 1 + np.linalg.inv(K).sum() + 4 + 2]])
    covariance = np.linalg.inv(precision)
    mean = covariance @ [1, np.linalg.solve(K, Y).sum() + 12]
    assert_moments(columns(sample(model), ["top", "mu"]), mean, covariance.diagonal() ** 0.5)


def test_the_units_of_a_covariate_do_not_matter():
    X = np.column_stack([np.ones(24), 2000 + GROUP, 1e7 * np.cos(np.arange(24))])
    with pm.Model() as model:
        eta = X @ pm.Flat("beta", shape=3)
        pml.GLMM("y", pml.Normal(1.0), eta, {"u": pml.Grouped(GROUP, 0.5)}, observed=Y)
    K = np.eye(24) + 0.25 * (GROUP[:, None] == GROUP)
    Q, R = np.linalg.qr(np.linalg.solve(L := np.linalg.cholesky(K), X))
    mean, sd = (
        np.linalg.solve(R, Q.T @ np.linalg.solve(L, Y)),
        np.linalg.norm(np.linalg.inv(R), axis=1),
    )
    idata = sample(model)
    assert_moments(columns(idata, ["beta"]), mean, sd)
    assert np.isnan(idata["posterior"].attrs["log_evidence"])  # a flat prior has none


def test_it_finds_both_signs_of_a_loading():
    x = np.random.default_rng(3).normal(size=24)
    with pm.Model() as model:
        eta = pt.sqr(pm.Normal("a", 0.1, 1)) * x
        pml.GLMM("y", pml.Normal(0.3), eta, {"u": pml.Grouped(GROUP, 0.1)}, observed=4 * x)
    positive = float((sample(model)["posterior"]["a"] > 0).mean())
    assert positive == pytest.approx(1 / (1 + np.exp(-0.4)), abs=0.05)


@pytest.mark.parametrize(
    "method", ["laplace", "laplace2", "quadrature", pml.ELA(50), pml.Separable()]
)
@pytest.mark.parametrize("algorithm", ["integration", "independence"])
def test_it_takes_every_method(method, algorithm):
    y = np.random.default_rng(4).poisson(np.exp(2 + Y / 3))
    with pm.Model() as model:
        effects = {"u": pml.Grouped(GROUP, pm.Gamma("sigma", 8, 16))}
        pml.GLMM("y", pml.Poisson(), 2.3, effects, "laplace", observed=y)
    idata = sample(model, 5, chains=1, method=method, algorithm=algorithm)
    sigma, lp = (
        float(idata[g][v][0, 0]) for g, v in [("posterior", "sigma"), ("sample_stats", "lp")]
    )
    expected = stats.gamma.logpdf(sigma, 8, scale=1 / 16) + np.log(sigma)
    assert lp == pytest.approx(expected + pml.loglik(model, {"sigma": sigma}, method), abs=2e-3)
    pml.recover_effects(idata, model)  # which takes it for this model's


def test_the_higher_of_two_ranges_is_found():
    model, top, evidence = exact.two_scales()
    assert pml.fit(model).loglik >= top
    for seed in range(3):
        idata = pml.sample(model, 50, random_seed=seed, progressbar=False, cores=1)
        assert idata["posterior"].attrs["log_evidence"] == pytest.approx(evidence, abs=0.1)
