"""No answer depends on what came before it: other parameters, threads, old data or a Ctrl-C."""

import copy
import pickle
import signal
from concurrent.futures import ThreadPoolExecutor

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_laplace as pml
from pymc_laplace.core.likelihood import Likelihood
from tests.robustness.survey import (
    NEW,
    NEW_DATA,
    PARAMS,
    approx,
    assert_same_fit,
    assert_same_prediction,
    both_paths,
    clean_fit,
    survey,
)

COLUMNS = ("coords", "observer", "x", "offset", "y")


def swappable(data, path):
    with pm.Model() as model:
        coords, observer, x, offset, y = (pm.Data(f"{c}_", getattr(data, c)) for c in COLUMNS)
        a, b, sigma, ls, tau = pm.Flat("a"), pm.Flat("b"), *map(pm.HalfFlat, ["sigma", "ls", "tau"])
        field = pml.Field(coords, pm.gp.cov.Matern32(2, ls), sigma, approx=approx(path))
        effects = {"field": field, "observer": pml.Grouped(observer, tau)}
        pml.GLMM("y", pml.Poisson(), a + b * x + offset, effects, "laplace", observed=y)
    return model


def swap(model, data):
    pm.set_data({f"{c}_": getattr(data, c) for c in COLUMNS}, model=model)


@both_paths
def test_threads_and_earlier_parameters_change_nothing(path):
    model = survey().model(path)
    wild = [{"a": 9, "sigma": 20}, {"ls": 1e-4}, {"a": -20, "tau": 1e-9}, {}]
    points = [{**PARAMS, **change} for change in 2 * wild]
    with ThreadPoolExecutor(4) as pool:
        threaded = list(pool.map(lambda p: pml.loglik(model, p), points))
        fits = list(pool.map(pml.fit, [model, model]))
    assert_allclose(threaded, [pml.loglik(model, p) for p in points], rtol=0, atol=1e-8)
    assert threaded[-1] == pytest.approx(survey().naive(PARAMS).laplace(), abs=1e-8)
    assert fits[0].loglik == fits[1].loglik == pytest.approx(clean_fit().loglik, abs=1e-7)


@both_paths
def test_set_data_gives_the_fit_of_the_new_data(path):
    data, other = survey(), survey(seed=4)
    model = swappable(data, path)
    before = pml.fit(model)
    for new in (data.but(y=other.y), data.but(coords=other.coords), other.rows(slice(40)), data):
        swap(model, new)
        assert pml.loglik(model, PARAMS) == pytest.approx(new.naive(PARAMS).laplace(), abs=1e-7)

    shorter = data.rows(slice(58))
    swap(model, shorter)
    assert_same_fit(pml.fit(model), pml.fit(shorter.model()))
    assert_same_fit(before, clean_fit())  # its standard errors were not computed until now
    assert_same_prediction(before.predict(), clean_fit().predict())


@both_paths
@pytest.mark.parametrize(
    ("column", "change", "message"),
    [
        ("y", lambda v: -v, "negative counts"),
        ("y", lambda v: v + 0.5, "fractional counts"),
        ("y", lambda v: v[:50], "64 rows, but .* has 50"),
        ("x", lambda v: v[:50], "lengths"),
        ("x", lambda v: np.where(v > 1, np.nan, v), "`eta` is missing"),
        ("coords", lambda v: v[:50], "`coords` has 50 rows"),
        ("coords", lambda v: v[:, [0, 1, 0]], "must keep its 2 columns"),
    ],
)
def test_swapped_data_are_checked_again(path, column, change, message):
    data = survey().but(y=1.0 * survey().y)
    model = swappable(data, path)
    pm.set_data({f"{column}_": change(getattr(data, column))}, model=model)
    with pytest.raises(ValueError, match=message):
        pml.fit(model)
    swap(model, data)
    assert pml.loglik(model, PARAMS) == pytest.approx(data.naive(PARAMS).laplace(), abs=1e-7)


def test_a_map_cannot_be_swapped():
    with pm.Model(), pytest.raises(TypeError, match="`W` cannot be swapped"):
        pml.ICAR([0, 1], pm.Data("W", 1 - np.eye(2)), 1)


def test_arrays_changed_after_the_declaration_change_nothing():
    data = copy.deepcopy(survey())
    model = data.model()
    data.coords[:], data.y[:], data.observer[:] = 0, 0, 0
    assert pml.loglik(model, PARAMS) == pytest.approx(survey().naive(PARAMS).laplace())


@both_paths
def test_a_pickled_or_copied_model_and_a_pickled_fit(path):
    model = survey().model(path)
    for other in (pickle.loads(cloudpickle.dumps(model)), model.copy()):
        fit = pml.fit(other)
        assert_same_fit(fit, clean_fit())
    restored = pickle.loads(pickle.dumps(fit))
    assert repr(restored) == repr(fit)
    assert_same_prediction(restored.predict(NEW, NEW_DATA), fit.predict(NEW, NEW_DATA))


@pytest.mark.parametrize(
    ("path", "during"),
    [
        *(("dense", during) for during in ("fit", "profile", "bootstrap")),
        *(("sparse", during) for during in ("fit", "check", "predict")),
    ],
)
def test_ctrl_c_stops_at_once_and_leaves_everything_usable(path, during, monkeypatch):
    model = survey().model(path)
    fit = None if during == "fit" else pml.fit(model)
    call = {
        "fit": lambda: pml.fit(model),
        "profile": lambda: fit.confint("profile"),
        "check": lambda: fit.check(),
        "predict": lambda: fit.predict(NEW, NEW_DATA),
        "bootstrap": lambda: pml.bootstrap(fit, 20, random_seed=0),
    }[during]
    calls, rows, last = [], Likelihood.rows, 60 if during in ("fit", "bootstrap") else 3

    def interrupted(*args):
        calls.append(None)
        if len(calls) == last:
            signal.raise_signal(signal.SIGINT)
        return rows(*args)

    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a runner may ignore it
    try:
        with threadpool_limits(2), monkeypatch.context() as patch:
            before = threadpool_info(), np.geterr()
            patch.setattr(Likelihood, "rows", interrupted)
            with pytest.raises(KeyboardInterrupt):
                call()
            assert (threadpool_info(), np.geterr()) == before
    finally:
        signal.signal(signal.SIGINT, handler)
    assert len(calls) == last

    fit = fit or pml.fit(model)
    assert_same_fit(fit, clean_fit())
    assert_same_prediction(fit.predict(NEW, NEW_DATA), clean_fit().predict(NEW, NEW_DATA))
