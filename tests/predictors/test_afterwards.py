"""What follows a fit or a posterior with several predictors, against importance sampling."""

from functools import cache

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace.bayes.left_out import cavities_of, rows_left_out
from pymc_laplace.core.methods.quadrature import gauss_hermite
from pymc_laplace.model.graph import ModelGraph
from tests.predictors.cases import CASES, G, N, fitted, model, plain, point

pytestmark = [
    pytest.mark.pymc,
    pytest.mark.filterwarnings("ignore:The first-order approximation"),
    pytest.mark.filterwarnings("ignore:The estimate lies on the boundary"),
]

# The mean of the response, and of each part, from the predictors of the plain account
MEANS = {
    "zero_inflated": {
        None: lambda f, odds: special.expit(odds) * np.exp(f),
        "psi": lambda f, odds: special.expit(odds),
        "family": lambda f, odds: np.exp(f),
    },
    "shared_with_zeros": {None: lambda f, odds: special.expit(odds) * np.exp(f)},
    "normal_scale": {None: lambda f, scale: f, "sigma": lambda f, scale: np.exp(scale)},
    "student_scale_alone": {"dispersion": lambda f, scale: np.exp(scale)},
    "three_predictors": {
        None: lambda f, shape, odds: special.expit(odds) * np.exp(f),
        "alpha": lambda f, shape, odds: np.exp(shape),
    },
    "poisson_link": {
        None: lambda weight, n: np.exp(weight + n),
        "psi": lambda weight, n: -np.expm1(-np.exp(n)),
        "family": lambda weight, n: np.exp(weight + n) / -np.expm1(-np.exp(n)),
        "numbers": lambda weight, n: np.exp(n),
        "weight": lambda weight, n: np.exp(weight),
    },
    "lognormal_poisson_link": {None: lambda weight, n: np.exp(weight + n)},
    "shared_in_a_hurdle": {None: lambda f, odds: special.expit(odds) * np.exp(f)},
    "custom": {None: lambda f, scale: f, "scale": lambda f, scale: np.exp(scale)},
    "two_responses": {None: lambda f, scale: np.exp(f)},
    "home_and_away": {None: np.exp},
}
PARTS = [(name, part) for name, parts in MEANS.items() for part in parts]


def predictors(account, z):
    return [f + z @ A.T for f, A in zip(account.fixed, account.matrices, strict=True)]


@cache
def given_the_data(name):
    """The account at the estimates, and equally likely draws of its effects."""
    account = plain(name, {key: float(value) for key, value in fitted(name).params.items()})
    z, log_weights = account.sample()
    return account, np.random.default_rng(0).choice(z, 8000, p=special.softmax(log_weights))


@cache
def normal_draws(name):
    """With the mean of those, and the covariance of Laplace's approximation."""
    account, z = given_the_data(name)
    covariance = np.linalg.inv(account.mode()[1])
    return stats.qmc.MultivariateNormalQMC(z.mean(axis=0), covariance, seed=0).random(2**13)


def truth(name, part, normal=False):
    account, z = given_the_data(name)
    z = normal_draws(name) if normal else z
    return MEANS[name][part](*predictors(account, z))[:, :N]


@pytest.mark.parametrize(("name", "part"), PARTS)
def test_predictions_of_each_part(name, part):
    true, normal = truth(name, part), truth(name, part, normal=True)
    table = fitted(name).predict(scale="response", plug_in=True, part=part, var_name="y")
    sd = true.std(axis=0) + 1e-9
    assert np.abs((table["mean"].values - true.mean(axis=0)) / sd).max() < 0.2
    assert_allclose(table["sd"], normal.std(axis=0), rtol=0.12, atol=1e-6)
    for end, level in (("lower", 0.025), ("upper", 0.975)):
        assert np.abs((table[end].values - np.quantile(normal, level, axis=0)) / sd).max() < 0.3


@pytest.mark.parametrize("name", [name for name in CASES if None in MEANS[name]])
def test_totals_and_joint_draws(name):
    fit, true = fitted(name), truth(name, None, normal=True).sum(axis=1)
    total = fit.predict_total(plug_in=True, var_name="y").iloc[0]
    assert total["mean"] == pytest.approx(true.mean(), abs=0.15 * true.std())
    assert total["sd"] == pytest.approx(true.std(), rel=0.12)
    draws = fit.predict_draws(scale="response", plug_in=True, var_name="y", random_seed=0)
    assert float(draws.sum("point").std()) == pytest.approx(true.std(), rel=0.15)
    assert fit.predict_total(var_name="y")["sd"].item() > 0.9 * total["sd"]


@pytest.mark.parametrize(("name", "part"), PARTS)
def test_averages_over_the_population(name, part):
    account, true = given_the_data(name)[0], []
    nodes, weights = gauss_hermite(25, len(account.fixed))
    for row in range(N):
        A, fixed = (np.array([x[row] for x in v]) for v in (account.matrices, account.fixed))
        values, vectors = np.linalg.eigh(A @ A.T)
        at = fixed + nodes * np.sqrt(values.clip(0)) @ vectors.T
        true.append(np.exp(weights) @ MEANS[name][part](*at.T))
    average = fitted(name).predict_average(part=part, var_name="y")
    assert_allclose(average["estimate"], true, rtol=0.005, atol=0.002)
    assert (average["lower"] < average["estimate"]).all()


@pytest.mark.parametrize(
    "name", ["zero_inflated", "normal_scale", "three_predictors", "poisson_link"]
)
def test_new_observations_agree_with_draws_and_simulations(name):
    fit = fitted(name)
    y = fit.predict_draws(scale="observation", draws=20_000, plug_in=True, random_seed=1).values
    table, sd = fit.predict(scale="observation", plug_in=True), y.std(axis=0)
    assert np.abs((y.mean(axis=0) - truth(name, None).mean(axis=0)) / sd).max() < 0.1
    assert np.abs((table["mean"].values - y.mean(axis=0)) / sd).max() < 0.05
    assert_allclose(table["sd"], sd, rtol=0.15)
    assert np.all(np.mean(y <= table["upper"].values, axis=0) > 0.965)
    assert np.all(np.mean(y < table["upper"].values, axis=0) < 0.985)
    simulated = fit.simulate(150, conditional=True, random_seed=0).values
    assert np.abs((simulated.mean(axis=0) - y.mean(axis=0)) / sd).max() < 4 / np.sqrt(150)


@pytest.mark.parametrize("name", [name for name in CASES if None in MEANS[name]])
def test_simulations_with_new_effects_have_the_average_mean(name):
    fit = fitted(name)
    y = fit.simulate(3000, var_name="y", random_seed=0).values
    gaps = y.mean(axis=0) - fit.predict_average(var_name="y")["estimate"]
    assert np.abs(gaps / y.std(axis=0)).max() < 0.08


@pytest.mark.parametrize("name", CASES)
def test_residuals_checks_and_saving(name, tmp_path):
    fit = pml.fit(model(name))
    for var_name in (rv.name for rv in model(name).observed_RVs):
        quantiles = fit.residuals("quantile", var_name=var_name, random_seed=0)
        assert abs(quantiles.mean()) < 0.5 and 0.5 < quantiles.std() < 2.5
        assert np.corrcoef(fit.residuals(var_name=var_name), quantiles)[0, 1] > 0.7
    assert "log-likelihood" in str(fit) and len(str(fit.check())) > 100
    fit.save(tmp_path / "fit.nc")
    again = pml.load_fit(tmp_path / "fit.nc", model(name))
    assert_allclose(again.summary(), fit.summary(), rtol=1e-4)
    assert again.effects().keys() == fit.effects().keys()


def test_pearson_residuals_use_each_rows_own_scale():
    account, _ = given_the_data("normal_scale")
    f, scale = predictors(account, account.mode()[0])
    expected = (model("normal_scale").rvs_to_values[model("normal_scale")["y"]].data - f) / np.exp(
        scale
    )
    assert_allclose(fitted("normal_scale").residuals(), expected, atol=1e-5)


@pytest.mark.parametrize("name", CASES)
def test_each_row_given_the_others(name):
    account = plain(name)
    z, log_weights = account.sample()
    total = special.logsumexp(log_weights)
    expected = total - special.logsumexp(log_weights[:, None] - account.rows(z), axis=0)
    graph = ModelGraph(model(name))
    (marginal,), (params,) = graph.marginals, graph.parameters(graph.to_z(point(name)))
    ours = rows_left_out(cavities_of(marginal, marginal.at_cells(params)), params).log_densities
    assert np.median(np.abs(ours - expected)) < 0.03
    assert ours.sum() == pytest.approx(expected.sum(), rel=0.02)


@pytest.mark.parametrize("name", ["zero_inflated", "poisson_link", "two_responses"])
def test_cross_validation_scores_near_the_rows_left_out_singly(name):
    account, z = given_the_data(name)
    singly = np.log(np.exp(-account.rows(z)).mean(axis=0))[:N]
    scores = pml.cross_validate(
        fitted(name), 18, refit=False, var_name="y", random_seed=0
    ).pointwise
    assert np.median(np.abs(scores["logarithmic"] - singly)) < 0.03
    refitted = pml.cross_validate(fitted(name), 3, var_name="y", random_seed=0)
    assert not refitted.failed and 0 < refitted.scores["logarithmic"] - singly.mean() < 0.4


@pytest.mark.parametrize("name", CASES)
def test_the_latent_model_has_the_plain_density(name, uncompiled):
    latent, at = pml.latent_model(model(name), centered=False), point(name)
    values = latent.initial_point()
    values |= {
        latent.rvs_to_values[latent[k]].name: np.log(v) if k in "stk" else v for k, v in at.items()
    }
    observed = latent.compile_logp(latent.observed_RVs)
    account = plain(name)
    assert observed(values) == pytest.approx(account.rows(0 * account.mode()[0]).sum())
    if name in ("normal_scale", "three_predictors", "two_responses"):
        z, _ = account.mode()
        values["u_raw"], values["v_raw"] = z[:G], z[G:]
        assert observed(values) == pytest.approx(account.rows(z).sum())


@pytest.mark.parametrize("name", ["shared_in_a_hurdle", "poisson_link", "home_and_away"])
def test_a_posterior(name):
    own = model(name)
    idata = pml.sample(own, draws=80, chains=1, random_seed=0, cores=1, progressbar=False)
    pml.sample_conditional_predictive(idata, own, random_seed=0, progressbar=False, cores=1)
    pml.compute_log_likelihood(idata, own, progressbar=False, cores=1)
    table = pml.Posterior(idata, own).predict(scale="response", var_name="y")
    y, true = idata["conditional_predictive"]["y"].values[0], truth(name, None)
    assert np.abs((table["mean"] - true.mean(axis=0)) / table["sd"]).max() < 0.6
    assert np.abs((y.mean(axis=0) - table["mean"].values) / y.std(axis=0)).max() < 4 / np.sqrt(80)
    account, z = given_the_data(name)
    singly = -np.log(np.exp(-account.rows(z)).mean(axis=0))[:N]
    ours = idata["log_likelihood"]["y"].mean(("chain", "draw"))
    assert float(ours.mean()) == pytest.approx(singly.mean(), abs=0.06)


def test_smooths_in_two_predictors_count_their_own_degrees_of_freedom():
    rng = np.random.default_rng(0)
    frame = {"x": rng.uniform(0, 6, 400), "z": rng.uniform(0, 6, 400)}
    frame["y"] = rng.normal(np.sin(frame["x"]), np.exp(0.6 * np.cos(1.5 * frame["z"]) - 1))
    fit = pml.fit(pml.from_formula("y ~ s(x)", frame, dispersion="~ s(z)", method="laplace"))
    assert_allclose(fit.edf()["edf"], [7.584, 6.046], atol=0.05)  # mgcv's, with gaulss(b=0)
    assert (fit.edf()["most"] == 9).all()


def test_a_walk_is_averaged_at_the_time_of_each_row():
    rng, (group, year) = np.random.default_rng(0), np.indices((30, 6)).reshape(2, -1)
    walks = rng.normal(0, 0.4, (30, 6)).cumsum(axis=1).ravel()
    frame = {"g": group, "year": year, "y": rng.poisson(np.exp(1 + walks))}
    fit = pml.fit(pml.from_formula("y ~ homdiag(1 | g, time=year, walk=1)", frame, "poisson"))
    level, sd = fit.params.values()
    expected = np.exp(level + np.array([1, 6, 9]) * sd**2 / 2)
    assert_allclose(fit.predict_average({"year": [0, 5, 8]})["estimate"], expected, rtol=1e-6)
