"""Awkward data through PyMC's own machinery. One model holds them all, so little is compiled."""

from concurrent.futures import ThreadPoolExecutor
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml
from tests.robustness.survey import PARAMS, ROWS, approx, survey

MISSING, EMPTY = np.arange(ROWS) % 13 == 5, np.arange(ROWS) % 17 == 2
NAMES = ["a", "b", "sigma", "ls", "tau"]


def clean():
    """The rows that count. One observer saw nothing, and one count is ten million."""
    data, huge = survey(), np.arange(ROWS) == 0
    y = np.where(huge, 10**7, data.y * (data.observer != 1))
    return data.but(y=y, offset=data.offset + 14 * huge)


def columns(data):
    frame = pd.DataFrame({"year": 2005 + 10 * data.x, "offset": data.offset}).astype("float32")
    return {"metres": 1000 * data.coords + [5e5, 6.2e6], **frame}


@cache
def model():
    """Two copies of the responses, one for each solver, share a vector of parameters."""
    data = clean().but(offset=np.where(EMPTY, -np.inf, clean().offset))
    y = pd.Series(data.y * ~EMPTY, index=np.arange(ROWS)[::-1], dtype="Int64").mask(MISSING)
    with pm.Model() as model:
        metres, year, offset = (pm.Data(name, v) for name, v in columns(data).items())
        theta = pm.Normal("theta", 0, 1, shape=5)
        sigma, ls, tau = (pm.math.exp(theta[i]) for i in (2, 3, 4))
        eta = theta[0] + theta[1] * (year - 2005) / 10 + offset
        for path in ("dense", "sparse"):
            field = pml.Field(metres, pm.gp.cov.Matern32(2, 1000 * ls), sigma, approx=approx(path))
            observer = pml.Grouped(np.array(list("uvwxyz"))[data.observer], tau)
            effects = {f"{path} field": field, f"{path} observer": observer}
            pml.GLMM(path, pml.Poisson(), eta, effects, "laplace", observed=y)
    return model


@cache
def compiled():
    return model().compile_logp(mode="FAST_COMPILE"), model().compile_dlogp(mode="FAST_COMPILE")


def exact(theta, data=None):
    """From the rows that count alone, in plain units, and without the Op."""
    params = dict(zip(NAMES, [*theta[:2], *np.exp(theta[2:])], strict=True))
    kept = (data or clean()).rows(~MISSING & ~EMPTY)
    return 2 * pml.loglik(kept.model(), params) + stats.norm.logpdf(theta).sum()


THETA = np.array([PARAMS["a"], PARAMS["b"], *np.log([PARAMS[n] for n in NAMES[2:]])])


def test_the_log_probability_and_its_gradient():
    logp, dlogp = compiled()
    assert logp({"theta": THETA}) == pytest.approx(exact(THETA), abs=1e-5)
    differences = [exact(THETA + h) - exact(THETA - h) for h in 2e-3 * np.eye(5)]
    assert_allclose(dlogp({"theta": THETA}), np.divide(differences, 4e-3), atol=5e-4)


@pytest.mark.parametrize("entry", range(5))
@pytest.mark.parametrize("value", [-800, -100, 100, 800])
def test_wild_parameters_raise_nothing_and_leave_no_trace(entry, value):
    logp, dlogp = compiled()
    before, wild = dlogp({"theta": THETA}), np.where(np.arange(5) == entry, value, THETA)
    with np.errstate(all="ignore"):
        assert -np.inf <= logp({"theta": wild}) < -(value**2) / 2
    assert_allclose(dlogp({"theta": THETA}), before, rtol=0, atol=1e-8)


def test_another_thread():
    logp, _ = compiled()
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(logp, {"theta": THETA}).result() == logp({"theta": THETA})


def test_a_compiled_function_follows_set_data():
    logp, _ = compiled()
    moved = clean().but(coords=survey(seed=4).coords)
    try:
        pm.set_data({"metres": columns(moved)["metres"]}, model=model())
        assert logp({"theta": THETA}) == pytest.approx(exact(THETA, moved), abs=1e-5)
    finally:
        pm.set_data({"metres": columns(clean())["metres"]}, model=model())
    assert logp({"theta": THETA}) == pytest.approx(exact(THETA), abs=1e-5)


def test_nuts_agrees_with_the_mode():
    fit = pml.fit(model(), priors=True)
    top, se = fit.params["theta"], fit.se["theta"]
    idata = pm.sample(
        40,
        tune=15,
        chains=1,
        step=pm.NUTS(
            scaling=se**2, is_cov=True, model=model(), compile_kwargs={"mode": "FAST_COMPILE"}
        ),
        initvals={"theta": top},
        model=model(),
        random_seed=0,
        progressbar=False,
        compute_convergence_checks=False,
        compile_kwargs={"mode": "FAST_COMPILE"},
    )
    draws = idata["posterior"]["theta"].to_numpy()[0]
    assert list(idata["posterior"].data_vars) == ["theta"]
    assert not idata["sample_stats"]["diverging"].any()
    assert (abs(draws.mean(axis=0) - top) < se).all()
    assert_allclose(np.log(draws.std(axis=0) / se), 0, atol=0.5)
