"""Linear operations, kernels and series, against the closed form for normal responses."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tensors.interpreter import Interpreter

_rng, SIZE = np.random.default_rng(2), 6
GROUP, X = np.arange(15) % SIZE, _rng.normal(size=15)
Y, SITES = _rng.normal(size=15), 2 * _rng.random((15, 2))
MATRIX, AT = np.eye(SIZE) + 0.2 * _rng.normal(size=(SIZE, SIZE)), {"sigma": 0.8, "a": 0.4}
cov = pm.gp.cov

# Each takes the effects and a parameter, and gives at least SIZE values.
OPERATIONS = {
    "slice": lambda u, a: u[::-1],
    "reshape": lambda u, a: u.reshape((2, 3)).T.ravel(),
    "repeat and tile": lambda u, a: pt.repeat(u[:3], 2) + pt.tile(u[3:], 2),
    "roll and difference": lambda u, a: pt.diff(pt.concatenate([[0], pt.roll(u, 2)])),
    "last is minus the sum": lambda u, a: pt.concatenate([u[:-1], [-u[:-1].sum()]]),
    "stack of entries": lambda u, a: pt.stack([u[0], 0.0, a * u[2], u[3], u[1] + u[4], u[5]]),
    "split": lambda u, a: pt.concatenate(pt.split(u, [2, 4], n_splits=2)[::-1]),
    "pad": lambda u, a: pt.pad(u, (1, 0)),
    "diagonal": lambda u, a: pt.diag(u[:, None] * MATRIX),
    "diagonal matrix": lambda u, a: (MATRIX @ pt.diag(u)).sum(axis=1) + pt.diag(u[1:], 1).sum(0),
    "set": lambda u, a: pt.zeros(SIZE)[np.array([4, 1, 2])].set(u[:3]),
    "add at repeated indices": lambda u, a: u[np.array([0, 0, 3])].inc(u[3:]),
    "where": lambda u, a: pt.where(X[:SIZE] > a, u, -2 * u[::-1]),
    "tensordot": lambda u, a: pt.tensordot(np.eye(3)[GROUP % 3], u.reshape((3, 2)), 1).sum(axis=1),
    "solve": lambda u, a: pt.linalg.solve(np.eye(SIZE) - a * MATRIX, u),
    "triangular solve": lambda u, a: pt.linalg.solve_triangular(MATRIX, u, lower=True),
    "two running sums": lambda u, a: u.cumsum().cumsum(),
    "less the mean of the rows": lambda u, a: u[GROUP] - u[GROUP].mean(),
}


def normal_loglik(K, mean=0.0):
    return stats.multivariate_normal(mean + np.zeros(15), K + 0.25 * np.eye(15)).logpdf(Y)


def marginal_of(predictor):
    with pm.Model() as model:
        pm.Normal(
            "y", predictor(pm.HalfNormal("sigma"), pm.Uniform("a", 0.1, 0.6)), 0.5, observed=Y
        )
    return pml.marginalize(model)


def loglik(marginal):
    used = ModelGraph(marginal).names
    return pml.loglik(marginal, {name: AT[name] for name in used})


@pytest.mark.parametrize("name", OPERATIONS)
def test_a_linear_operation(name):
    operation, u = OPERATIONS[name], pt.vector(shape=(SIZE,))
    function = Interpreter([u], [operation(u, AT["a"])[GROUP]])
    A = np.column_stack([function(column)[0] for column in np.eye(SIZE)])
    marginal = marginal_of(lambda s, a: operation(pm.Normal("u", 0.3, s, shape=SIZE), a)[GROUP])
    assert loglik(marginal) == pytest.approx(normal_loglik(0.64 * A @ A.T, 0.3 * A.sum(axis=1)))


def test_the_mean_over_the_rows_keeps_its_fitted_value_at_new_rows():
    def predictor(sigma, _):
        by_row = pm.Normal("u", 0, sigma, shape=SIZE)[pm.Data("group", GROUP)]
        return pm.Normal("mu") + by_row - by_row.mean()

    fit = pml.fit(marginal_of(predictor))
    new, fitted = fit.predict(data={"group": [5, 5, 1]}), fit.predict().isel(point=[5, 5, 1])
    assert_allclose([new["mean"], new["sd"]], [fitted["mean"], fitted["sd"]], atol=1e-8)


KERNELS = {
    "Exponential": lambda ls: cov.Exponential(2, ls),
    "Matern": lambda ls: pml.Matern(2, ls, nu=1.0),
    "Spherical": lambda ls: pml.Spherical(2, 3 * ls),
    "product": lambda ls: cov.Matern32(2, ls, active_dims=[0]) * cov.ExpQuad(2, 2 * ls),
    "product of a sum": lambda ls: (
        (cov.Matern12(2, ls) + cov.WhiteNoise(0.3)) * cov.RatQuad(2, 2, 1)
    ),
}


@pytest.mark.parametrize("name", KERNELS)
def test_a_kernel_becomes_a_field(name):
    def predictor(sigma, ls):
        return pm.gp.Latent(cov_func=sigma**2 * KERNELS[name](ls)).prior("u", SITES)

    marginal, (K,) = marginal_of(predictor), Interpreter([], [KERNELS[name](AT["a"])(SITES)])()
    assert ModelGraph(marginal).marginals[0].layout.priors[0].sites is not None
    assert loglik(marginal) == pytest.approx(normal_loglik(0.64 * K + 1e-6 * np.eye(15)), abs=1e-4)


def test_an_autoregression_of_a_higher_order():
    def predictor(sigma, a):
        return pm.AR("u", a * np.array([1, -0.5, 0.3]), sigma, init_dist=pm.Normal.dist(), shape=15)

    lags = sum(0.4 * rho * np.eye(15, k=-k) for k, rho in enumerate([1, -0.5, 0.3], 1))
    lags[:3] = 0
    root = np.linalg.inv(np.eye(15) - lags) * np.r_[np.ones(3), np.full(12, 0.8)]
    assert loglik(marginal_of(predictor)) == pytest.approx(normal_loglik(root @ root.T))


def test_the_original_process_predicts_from_the_recovered_draws(uncompiled):
    new, kernel = SITES[:4] + 0.1, cov.Matern52(2, 0.7)
    with pm.Model() as model:
        process = pm.gp.Latent(cov_func=pm.HalfNormal("sigma") ** 2 * kernel)
        values = process.prior("u", pm.Data("sites", SITES))
        pm.Normal("y", values, 0.5, observed=Y)
        pm.Normal("unobserved", values[0], 1)
    marginal = pml.marginalize(model)
    assert [rv.name for rv in marginal.free_RVs] == ["sigma"]
    asymptotic = pml.fit(marginal).to_arviz(draws=200, chains=1, random_seed=1)
    asymptotic["posterior"]["sigma"].values[:] = 1.0
    asymptotic["posterior"].attrs.clear()
    idata = pml.recover_effects(asymptotic, marginal, random_seed=1)
    with model:
        process.conditional("at_new", new)
        draws = pm.sample_posterior_predictive(
            idata,
            var_names=["at_new"],
            random_seed=1,
            progressbar=False,
            return_inferencedata=False,
        )
    K, cross = Interpreter([], [kernel(SITES), kernel(new, SITES)])()
    kriged = cross @ np.linalg.solve(K + 0.25 * np.eye(15), Y)
    assert_allclose(draws["at_new"][0].mean(axis=0), kriged, atol=0.12)
