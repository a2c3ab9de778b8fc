"""The search also starts from the centres of informative priors, and of no others."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from scipy import optimize

import pymc_laplace as pml

ORIGIN = "the priors' centres"


def origins(fit):
    return [run.origin for run in fit._solution.estimator.log]


def test_a_frequency_that_its_prior_knows():
    rng, time = np.random.default_rng(0), np.linspace(0, 30, 120)
    cycle = np.cos(2.03 * time + 1) + 0.3 * rng.normal(size=120)
    lags = time[:, None] - time

    def loss(frequency):
        covariance = np.cos(frequency * lags) + 0.09 * np.eye(120)
        return cycle @ np.linalg.solve(covariance, cycle) + np.linalg.slogdet(covariance)[1]

    with pm.Model():
        frequency = pm.LogNormal("frequency", np.log(2), 0.05)
        waves = pm.math.stack([pm.math.cos(frequency * time), pm.math.sin(frequency * time)]).T
        covariance = waves @ waves.T + 1e-9 * np.eye(120)
        effects = {"cycle": pml.Correlated(np.arange(120), covariance)}
        pml.GLMM("y", pml.Normal(0.3), 0.0, effects, observed=cycle)
        fit = pml.fit()
    expected = optimize.minimize_scalar(loss, bounds=(1.95, 2.1)).x
    assert fit.params["frequency"] == pytest.approx(expected, abs=1e-4)
    assert ORIGIN in origins(fit)


@pytest.mark.parametrize(
    ("prior", "tried"),
    [
        (None, False),
        (pm.HalfNormal.dist(0.1), False),
        (pm.Gamma.dist(2, 1), False),
        (pm.Uniform.dist(0, 10), False),
        (pm.LogNormal.dist(0, 0.3), True),
        (pm.Uniform.dist(0.3, 2), True),
    ],
)
def test_only_an_informative_prior_costs_a_run(prior, tried):
    rng, group = np.random.default_rng(0), np.arange(100) % 10
    y = rng.normal(size=10)[group] + rng.standard_t(3, 100)
    priors = {} if prior is None else {"g_sd": prior}
    model = pml.from_formula("y ~ (1 | g)", pd.DataFrame({"y": y, "g": group}), priors=priors)
    assert (ORIGIN in origins(pml.fit(model))) == tried
