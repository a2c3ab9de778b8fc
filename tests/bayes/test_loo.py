"""Leave-one-out densities against really leaving each row out, and their use in ArviZ."""

from dataclasses import replace

import arviz as az
import numpy as np
import pymc as pm
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats

import pymc_laplace as pml
from tests import naive
from tests.bayes.models import (
    COUNTS,
    FAMILIES,
    PHI,
    TRUTH,
    fixed,
    herd_loglik,
    herd_posterior,
    herds,
    posterior,
    twins,
)
from tests.core.models import ROWS, THETA


def densities(model, **values):
    idata = pml.compute_log_likelihood(fixed(1, **values), model)
    return idata["log_likelihood"]["y"][0, 0]


def without(y, i):
    return np.where(np.arange(len(y)) == i, np.nan, y)


@pytest.mark.parametrize(
    "effect", ["none", "field-nugget", "vecchia-sum", "two-slopes", "icar", "two-fields+bym2"]
)
def test_normal_responses_give_the_closed_form(effect):
    model, twin = twins(effect, "normal")
    P = np.linalg.inv(twin.K + PHI**2 * np.eye(ROWS))
    exact = stats.norm.logpdf(P @ (twin.y - twin.eta) / P.diagonal(), 0, P.diagonal() ** -0.5)
    np.testing.assert_allclose(densities(model, **TRUTH), exact, atol=1e-6)


@pytest.mark.parametrize(
    ("effect", "family"),
    [*(("field-nugget", f) for f in FAMILIES), ("bym2", "logit"), ("crossed", "logit")],
)
def test_it_equals_the_ratio_of_integrals_with_and_without_the_row(effect, family):
    theta = THETA * [2, 1, 1, 1, 1, 1]
    model, twin = twins(effect, family, phi=4.0, theta=theta)
    mode, _, H = twin.mode
    proposal = stats.multivariate_t(mode, 1.3 * np.linalg.inv(H), 12, seed=2)
    u = proposal.rvs(20_000)
    log_weights, rows = twin.joint(u) - proposal.logpdf(u), twin.rows(u @ twin.design[0].T)
    left_out = log_weights[:, None] - rows
    exact = special.logsumexp(log_weights) - special.logsumexp(left_out, axis=0)
    difference = special.softmax(left_out, axis=0) - special.softmax(log_weights)[:, None]
    error = np.linalg.norm(difference, axis=0)
    assert np.median(error) < 0.015
    assert (abs(densities(model, **TRUTH | {"t": theta}) - exact) < 0.005 + 4 * error).all()


def test_a_weight_is_a_power_of_the_density():
    weights = np.arange(ROWS) % 3 / 2 * 2
    model, twin = twins("field-matern12", "normal", weights=weights)
    exact = [
        twin.laplace() - replace(twin, weights=weights * (np.arange(ROWS) != i)).laplace()
        for i in np.flatnonzero(weights)
    ]
    found = densities(model, **TRUTH)
    np.testing.assert_array_equal(found["y_dim_0"], np.flatnonzero(weights))
    np.testing.assert_allclose(found, exact, atol=1e-6)


@settings(max_examples=15)
@given(
    y=st.lists(st.sampled_from([0, 0, 1, 2, 5, 30, 400]), min_size=1, max_size=4),
    mu=st.floats(-2, 3),
    sigma=st.floats(0.05, 3),
)
def test_one_group_is_exact_even_with_outliers(y, mu, sigma):
    with pm.Model() as model:
        effects = {"u": pml.Grouped(np.zeros(len(y), int), sigma)}
        pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, "laplace", observed=y)
    g = np.linspace(-25, 20, 9001)
    rows = naive.log_density("poisson", np.array(y)[:, None], mu + g)
    joint = stats.norm.logpdf(g, 0, sigma)
    others = [special.logsumexp(joint + np.delete(rows, i, 0).sum(0)) for i in range(len(y))]
    exact = special.logsumexp(joint + rows.sum(0)) - np.array(others)
    np.testing.assert_allclose(densities(model, mu=mu), exact, atol=0.01)


def test_missing_rows_are_dropped_and_the_others_keep_their_labels():
    y = without(COUNTS, 4)
    found = densities(herds(y=y), mu=1.0, sigma=0.8)
    assert "cow4" not in found["cow"]
    exact = herd_loglik(y, 1.0, 0.8) - herd_loglik(without(y, 5), 1.0, 0.8)
    assert found.sel(cow="cow5") == pytest.approx(exact, abs=1e-4)


@pytest.mark.filterwarnings("ignore:The inplace keyword")  # of pandas, in ArviZ 0.23
def test_arviz_agrees_with_refitting_without_each_row_and_ranks_models():
    grid, log_joint = herd_posterior(COUNTS)
    exact = []
    for herd in COUNTS.reshape(8, 3):  # the other herds' terms stay as they are
        others = log_joint - herd_loglik(herd, **grid)
        refits = [others + herd_loglik(without(herd, i), **grid) for i in range(3)]
        exact += list(special.logsumexp(log_joint) - special.logsumexp(refits, axis=1))
    rng = np.random.default_rng(0)
    picks = rng.choice(len(log_joint), 1000, p=special.softmax(log_joint))
    draws = {name: values[picks] + rng.normal(0, 1e-3, 1000) for name, values in grid.items()}
    mixed = pml.compute_log_likelihood(posterior(2, **draws), herds(), progressbar=False)
    loo = az.loo(mixed, pointwise=True)
    pointwise = loo.elpd_i if hasattr(loo, "elpd_i") else loo.loo_i
    np.testing.assert_allclose(pointwise, exact, atol=0.05)
    assert loo.pareto_k.max() < 0.6

    with pm.Model(coords=herds().coords) as pooled:
        pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), {}, observed=COUNTS, dims="cow")
    plain = posterior(2, mu=np.log(rng.gamma(COUNTS.sum(), 1 / 24, 1000)))
    table = az.compare({"pooled": pml.compute_log_likelihood(plain, pooled), "mixed": mixed})
    assert list(table.index) == ["mixed", "pooled"]
