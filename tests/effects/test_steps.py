"""Series whose step is longer than the unit of their times."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from pymc_laplace.estimating.problem import Objective
from pymc_laplace.estimating.solve import prepare

TIME, NEW = 3 + 4 * np.array([0, 1, 2, 4, 5, 8]), np.array([-3, 3, 4, 6, 13, 15, 36, 41])
EVERY, Y = np.append(TIME, NEW), np.array([0.3, -1.0, 0.5, 1.2, -0.4, 0.8])


def series(rho):
    steps = (EVERY - 3) / 4
    turns = np.abs(np.subtract.outer(np.floor(steps), np.floor(steps)))
    return np.sign(rho) ** turns * abs(rho) ** np.abs(np.subtract.outer(steps, steps))


def walk():
    """Brownian motion, less its mean over the nine steps."""
    times = np.append((EVERY - 3) / 4, np.arange(9)) + 5
    centred = np.hstack([np.eye(len(EVERY)), np.full((len(EVERY), 9), -1 / 9)])
    return centred @ np.minimum.outer(times, times) @ centred.T


def at_one_site(rho):
    field = pml.Field(np.zeros(6), pm.gp.cov.Matern32(1, 1.0))
    return pml.SpaceTime(field, TIME, rho, step=4)


@pytest.mark.parametrize(
    ("effect", "K", "at"),
    [
        (pml.AR1(TIME, 0.6, step=4), series(0.6), NEW),
        (pml.AR1(TIME, -0.6, step=4), series(-0.6), NEW),
        (at_one_site(-0.6), series(-0.6), (np.zeros(8), NEW)),
        (pml.RandomWalk(TIME, 1.0, step=4), walk(), NEW),
    ],
)
def test_predictions_are_those_of_the_covariance(effect, K, at):
    with pm.Model():
        pml.GLMM("y", pml.Normal(0.5), 0.0, {"u": effect}, observed=Y)
        fit = pml.fit()
    weights = np.linalg.solve(K[:6, :6] + 0.25 * np.eye(6), K[:6, 6:]).T
    covariance, found = K[6:, 6:] - weights @ K[:6, 6:], fit.predict({"u": at})
    assert_allclose(
        [found["mean"], found["sd"] ** 2], [weights @ Y, covariance.diagonal()], atol=1e-9
    )
    draws = fit.predict_draws({"u": at}, draws=20_000, random_seed=0)
    assert_allclose(np.cov(draws.T), covariance, atol=0.05)


@pytest.mark.parametrize("rho", [-0.5, 0.3])
@pytest.mark.parametrize("dense", [False, True])
def test_the_gradient_between_steps(rho, dense):
    with pm.Model() as model:
        time, variable = TIME + np.array([0, 1, 0, 3, 2, 0]), pm.Uniform("rho", -1, 1)
        field = pml.Field(np.arange(6) % 2, pm.gp.cov.Matern32(1, 1.0))
        effect = (
            pml.SpaceTime(field, time, variable, step=4)
            if dense
            else pml.AR1(time, variable, step=4)
        )
        pml.GLMM("y", pml.Normal(0.5), 0.0, {"u": effect}, observed=Y)
    problem = prepare(model, None, False)
    objective, z = Objective(problem), problem.graph.to_z({"rho": rho})
    difference = (objective.value(z + 1e-6) - objective.value(z - 1e-6)) / 2e-6
    assert objective(z)[1][0] == pytest.approx(difference, abs=1e-7)


@pytest.mark.parametrize("term", ["ar1(day)", "rw(day)", "s(day, k=4)"])
def test_dates_label_the_results(term):
    data = pd.DataFrame({"day": pd.to_datetime(19_000 + TIME, unit="D"), "y": Y})
    priors = {"sigma": 0.5, "u_sd": 1.0} | ({"u_rho": 0.5} if "ar1" in term else {})
    dated, counted = (
        pml.fit(pml.from_formula(f"y ~ {term[:-1]}, name='u')", own, priors=priors))
        for own in (data, data.assign(day=19_000 + TIME))
    )
    assert dated.loglik == pytest.approx(counted.loglik)
    assert dated.effects()["u"].index[0] == data["day"][0]
    found = dated.predict(pd.DataFrame({"day": ["2022-01-20"]}))
    assert next(found[name] for name in found.coords if name.startswith("u_")) == np.datetime64(
        "2022-01-20"
    )
    assert_allclose(found["mean"], counted.predict(pd.DataFrame({"day": [19_012]}))["mean"])


def test_a_rho_for_one_second_is_found():
    y, found = np.sin(np.arange(40) / 3) + 0.3 * np.cos(np.arange(40) ** 2), []
    for week in (1, 604_801):
        with pm.Model():
            series = pml.AR1(week * np.arange(40), pm.Uniform("rho", -1, 1), pm.HalfFlat("sd"))
            pml.GLMM("y", pml.Normal(0.3), 0.0, {"u": series}, observed=y)
            found.append(((fit := pml.fit()).loglik, fit.params["rho"] ** week))
    assert_allclose(*found, 1e-4)
