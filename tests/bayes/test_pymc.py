"""PyMC's own functions on a `GLMM`, and the Op's behaviour under a sampler."""

import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import optimize, stats
from threadpoolctl import threadpool_info, threadpool_limits

import pymc_laplace as pml
from pymc_laplace.core.methods.laplace import Laplace
from tests.bayes.models import (
    COUNTS,
    SHORT,
    assert_exact_posterior,
    fixed,
    herd_loglik,
    herds,
    twins,
)
from tests.core.models import EFFECTS, ROWS

pytestmark = pytest.mark.usefixtures("uncompiled")
ONE_CHAIN = SHORT | {"chains": 1, "nuts_sampler": "pymc", "random_seed": 1}


@pytest.mark.parametrize("method", ["quadrature", pml.ELA(20), pml.Separable(2)], ids=repr)
def test_nuts_finds_the_posterior(method):
    assert_exact_posterior(pm.sample(model=herds(method), **ONE_CHAIN))


@pytest.mark.parametrize(
    ("effect", "method"),
    [
        ("car", "laplace2"),
        ("icar", pml.ELA(20)),
        ("bym2", pml.Laplace2("diagonal")),
        ("groups+vecchia", "laplace"),
        ("field-traced", "laplace2"),
    ],
)
def test_the_gradient_that_nuts_gets_is_that_of_the_density(effect, method):
    function = twins(effect, "negative_binomial", method=method)[0].logp_dlogp_function(
        ravel_inputs=True
    )
    function.set_extra_values({})
    z, direction = np.random.default_rng(0).normal(0, 0.5, (2, 7))
    difference = (function(z + 1e-4 * direction)[0] - function(z - 1e-4 * direction)[0]) / 2e-4
    assert function(z)[1] @ direction == pytest.approx(difference, rel=1e-5)


def test_a_seed_gives_the_same_draws_after_other_evaluations():
    options = ONE_CHAIN | {"draws": 5, "tune": 5}
    first, again = (pm.sample(model=herds(), **options)["posterior"]["sigma"] for _ in range(2))
    np.testing.assert_array_equal(first, again)


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_find_map():
    found = pm.find_MAP(model=herds("quadrature"), progressbar=False)

    def log_posterior(x):
        prior = stats.norm.logpdf(x[0], 1, 0.5) + stats.lognorm.logpdf(x[1], 0.4, 0, np.exp(-0.3))
        return prior + herd_loglik(COUNTS, *x)

    exact = optimize.minimize(lambda x: -log_posterior(x), [1.0, 0.6], method="Nelder-Mead").x
    np.testing.assert_allclose([found["mu"], found["sigma"]], exact, atol=1e-3)


def test_predictive_draws_have_new_effects():
    model = herds()
    prior = pm.sample_prior_predictive(400, model, random_seed=1)["prior_predictive"]["y"]
    idata = fixed(400, mu=1.0, sigma=0.7)
    new = pm.sample_posterior_predictive(idata, model, random_seed=1, progressbar=False)
    new = new["posterior_predictive"]["y"]
    assert prior.dims == new.dims == ("chain", "draw", "cow")
    mean = np.exp(1 + 0.7**2 / 2)
    np.testing.assert_allclose(new.mean(("chain", "draw")), mean, rtol=0.2)  # whatever its count
    for draws in (prior, new):
        correlation = stats.spearmanr(draws[0]).statistic
        assert correlation[0, 1] > correlation[0, 3] + 0.15  # the same herd, and another
    assert prior.std() > new.std()


def test_a_pickled_model_has_the_same_density():
    model = twins("field-traced", "poisson", method="laplace2")[0]
    point, copy = model.initial_point(), cloudpickle.loads(cloudpickle.dumps(model))
    assert copy.compile_logp()(point) == model.compile_logp()(point)


def test_threads_share_one_op_and_hold_blas_to_one_thread(monkeypatch):
    model, seen, evaluate = twins("field-nugget", "poisson")[0], set(), Laplace.evaluate
    logp, points = model.logp(), np.random.default_rng(0).normal(size=(2, 8, 7))

    def blas():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def run(function, own):
        return [function({"mu": z[0], "t_interval__": z[1:]}) for z in own]

    functions = [model.compile_fn(logp) for _ in points]
    alone = list(map(run, functions, points))
    monkeypatch.setattr(Laplace, "evaluate", lambda *args: seen.update(blas()) or evaluate(*args))
    with threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = blas()
        assert list(pool.map(run, functions, points)) == alone
        assert blas() == before
    assert seen == {1}


@pytest.mark.parametrize("effect", ["field-matern52", "vecchia-matern32", "car", "intercepts"])
def test_absurd_parameters_give_minus_infinity_and_no_exception(effect):
    for method in ("laplace2", pml.ELA(10)):
        with pm.Model() as model:
            mu, t = pm.Flat("mu"), pm.Flat("t", shape=6, initval=np.full(6, 0.5))
            (u,) = EFFECTS[effect][0](t)
            pml.GLMM("y", pml.Poisson(), mu, {"u": u}, method, observed=np.arange(ROWS))
        function = model.logp_dlogp_function(ravel_inputs=True)
        function.set_extra_values({})
        for mu, t in [(np.inf, 0.5), (0, np.inf), (0, np.nan), (1e200, 0.5), (0, 1e200)]:
            assert function(np.array([mu, *[t] * 6]))[0] == -np.inf
        for mu, t in [(800, 0.5), (-800, 0.5), (0, 0.0), (0, 1e-300), (0, 1e9), (0, -1.0)]:
            assert function(np.array([mu, *[t] * 6]))[0] < 0


def binary_sites(sigma):
    """One binary response at each site says little about sigma, and the expansion explodes."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        field = pml.Field(rng.random((30, 2)), pm.gp.cov.Matern12(2, 0.1), sigma())
        pml.GLMM("y", pml.Bernoulli(), 0.0, {"u": field}, "laplace2", observed=rng.random(30) < 0.5)
    return model


def test_the_second_order_stays_a_probability_at_any_scale():
    logp = (model := binary_sites(lambda: pm.HalfFlat("sigma"))).compile_logp(model["y"])
    values = [logp({"sigma_log__": s}) for s in np.linspace(0, 12, 25)]
    assert max(values) < values[0] + 2 < 0


def test_every_run_that_stays_where_the_second_order_fails_is_told():
    model = binary_sites(lambda: pm.LogNormal("sigma", np.log(8), 0.1))
    for _ in range(2):
        with pytest.warns(pml.LaplaceWarning, match="second-order expansion cannot be") as caught:
            idata = pm.sample(model=model, **ONE_CHAIN | {"draws": 30, "tune": 30})
        assert len(caught) == 1
        assert idata["posterior"]["sigma"].max() < 12


def test_numpyro_calls_the_likelihood_back():
    """In a process of its own, since JAX starts threads, beside which no later test could fork."""
    code = """
import jax, numpy as np, pymc as pm, pytest
from pymc.sampling.jax import get_jaxified_logp
from tests.bayes.models import assert_exact_posterior, herds

model, point = herds("laplace2"), [np.array(0.3), np.array(-0.2)]
named = dict(zip((v.name for v in model.value_vars), point))
value, slopes = jax.value_and_grad(get_jaxified_logp(model))(point)
np.testing.assert_allclose(value, model.compile_logp(mode="FAST_COMPILE")(named))
np.testing.assert_allclose(slopes, model.compile_dlogp(mode="FAST_COMPILE")(named))
assert_exact_posterior(pm.sample(
    400, tune=200, chains=2, model=model, nuts_sampler="numpyro", random_seed=1, progressbar=False
))
with pytest.raises(NotImplementedError, match="cannot draw its responses under JAX"):
    pm.draw(model["y"], mode="JAX")
"""
    run = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[2],
        capture_output=True,
        text=True,
        check=False,
    )
    assert run.returncode == 0, run.stderr
