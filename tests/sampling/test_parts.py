"""The proposal, the weights and the batched graph, each against a plain calculation."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml
from pymc_laplace.bayes.sampling.proposal import Proposal
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.bayes.sampling.weights import Weights
from pymc_laplace.estimating.solve import prepare
from pymc_laplace.tensors.batched import Batched


@settings(max_examples=8)
@given(others=st.integers(0, 3), coefficients=st.sampled_from([1, 2, 12]), seed=st.integers(0, 99))
def test_a_proposal_draws_from_its_own_density(others, coefficients, seed):
    """Then its draws, weighted to a normalised density, have a mean weight of one."""
    rng = np.random.default_rng(seed)
    scales = np.log(rng.gamma(3, size=(1500, others)))
    spread = np.exp(scales.sum(axis=1, keepdims=True) / 3)
    points = np.hstack([scales, spread * rng.normal(size=(1500, coefficients))])
    proposal = Proposal(points, np.full(1500, 1 / 1500), others, rng)
    w = proposal.draw(rng, 20_000)
    spread = np.exp(w[:, :others].sum(axis=1, keepdims=True) / 3)
    with np.errstate(all="ignore"):
        logp = np.hstack(
            [stats.loggamma.logpdf(w[:, :others], 3), stats.norm.logpdf(w[:, others:], 0, spread)]
        )
    weights = Weights(
        np.nan_to_num(logp.sum(axis=1), nan=-np.inf, neginf=-np.inf) - proposal.logpdf(w)
    )
    assert weights.log_mean == pytest.approx(0, abs=4 * weights.error)
    assert weights.autocorrelation_time(w) < 4


def test_the_weights_foretell_the_chain():
    rng, count = np.random.default_rng(1), 200_000
    x = rng.normal(0, 4, count)
    logs, state, chain = stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, 4), 0, []
    for i, threshold in enumerate(logs + rng.standard_exponential(count)):
        chain.append(state := i if threshold > logs[state] else state)
    stays = np.bincount(chain)
    time = Weights(logs).autocorrelation_time(x[:, None])
    assert time == pytest.approx(stays @ stays / count, rel=0.03)


@pytest.mark.parametrize(("sd", "heavy"), [(0.1, True), (1.5, False)])
def test_a_narrow_proposal_has_heavy_weights(sd, heavy):
    x = np.random.default_rng(2).normal(0, sd, 4000)
    assert Weights(stats.norm.logpdf(x) - stats.norm.logpdf(x, 0, sd)).heavy == heavy


EXPRESSIONS = {
    "indexed": lambda x: x[[2, 0, 0]] * x[1],
    "set": lambda x: pt.set_subtensor(pt.zeros((2, 3))[[0, 1], [2, 1]], x[:2]),
    "sorted": lambda x: pt.cumsum(pt.sort(x)),
    "lazy": lambda x: pytensor.ifelse(x[0] > 0, x, -x),
    "constant": lambda x: pt.ones(2),
    "logsumexp": lambda x: pt.logsumexp(x),
    "solved": lambda x: pt.linalg.solve(pt.diag(pt.exp(x)) + 0.1, x),
}


@pytest.mark.parametrize("name", EXPRESSIONS)
def test_a_batch_equals_its_points(name):
    x, points = pt.dvector(), np.random.default_rng(3).normal(size=(5, 3))
    batched = Batched([x], [EXPRESSIONS[name](x)], {}, [points[0]])
    assert_allclose(batched(points)[0], [batched.single(point)[0] for point in points])


def test_a_point_that_fails_spoils_no_other():
    x = pt.dscalar()
    batched = Batched([x], [pm.logp(pm.Normal.dist(0, x), 1.0)], {}, [np.array(1.0)])
    assert_allclose(batched(np.array([2.0, -1.0]))[0], [stats.norm.logpdf(1, 0, 2), np.nan])


def test_the_target_is_pymcs_log_probability_and_has_its_slopes():
    rng, group = np.random.default_rng(4), np.arange(20) % 5
    with pm.Model() as model:
        beta = pm.ZeroSumNormal("beta", pm.HalfNormal("tau"), shape=5)
        eta = beta[group] + pm.TruncatedNormal("mu", 1, 1, lower=0)
        family = pml.NegativeBinomial(pm.Gamma("alpha", 3, 1))
        effects = {"u": pml.Grouped(np.arange(20) // 5, pm.Uniform("sigma", 0, 2))}
        pml.GLMM("y", family, eta, effects, "laplace", observed=rng.poisson(3, 20))
    target = LogPosterior(prepare(model, None, False, every=True))
    logp, points = model.compile_logp(mode="FAST_COMPILE"), rng.normal(size=(4, target.size))
    for point, value in zip(points, target(points).logp, strict=True):
        pairs = zip(model.value_vars, target.spans, strict=True)
        given = {v.name: point[span] if v.ndim else point[span][0] for v, span in pairs}
        assert value == pytest.approx(logp(given), abs=1e-3)
        assert target.slopes(point, np.eye(target.size))[0] == pytest.approx(logp(given), abs=1e-8)
    step = rng.normal(size=(target.size, 1))
    ahead, behind = (target.slopes(point + h * step[:, 0], step)[0] for h in (1e-5, -1e-5))
    assert target.slopes(point, step)[1][0] == pytest.approx((ahead - behind) / 2e-5, rel=1e-6)
