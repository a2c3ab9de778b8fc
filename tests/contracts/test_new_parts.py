"""An effect and a family written from the contracts alone, beside their built-in equals."""

from functools import cache
from pathlib import Path

import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import pymc_laplace as pml
from pymc_laplace.compat import get_group, new_idata
from tests.contracts.power_gamma import PowerGamma
from tests.contracts.trend import Trend

rng = np.random.default_rng(0)
ROWS, KNOTS, NEW = 90, 9, np.array([0.0, 2.5, 7.25])
TIME, SIZE = rng.uniform(0, KNOTS - 1, ROWS), rng.uniform(1, 8, ROWS)
Y = rng.gamma(3 * SIZE**0.5, np.exp(0.5 + np.sin(0.6 * TIME)) / (3 * SIZE**0.5))
# Each old and new row's weights on the knots
A = np.maximum(1 - np.abs(np.append(TIME, NEW)[:, None] - np.arange(KNOTS)), 0)
LAG = np.abs(np.subtract.outer(np.arange(KNOTS), np.arange(KNOTS)))
QUIET = {"progressbar": False}


@cache
def model(new):
    with pm.Model() as declared:
        sigma, rho = pm.HalfNormal("sigma"), pm.Uniform("rho")
        size, alpha, power = pm.Data("size", SIZE), pm.HalfNormal("alpha", 5), pm.Normal("power")
        family = PowerGamma(size, alpha, power) if new else pml.Gamma(alpha * size**power)
        effect = pml.Correlated(np.arange(ROWS), A @ rho**LAG @ A.T, sigma)
        effects = {"u": Trend(TIME, KNOTS, sigma, rho) if new else effect}
        pml.GLMM("y", family, pm.Normal("mu"), effects, "laplace2", observed=Y)
    return declared


@cache
def fits():
    return [pml.fit(model(new)) for new in (True, False)]


@pytest.mark.parametrize("file", ["trend.py", "inverse_gaussian.py"])
def test_each_is_short_and_stands_in_the_manual(file):
    source = Path(__file__).with_name(file).read_text(encoding="utf-8")
    assert len(source.splitlines()) < 80
    assert source in (Path(__file__).parents[2] / "docs/extending.md").read_text("utf-8")


@pytest.mark.parametrize("options", [{}, {"reml": True}, {"method": "laplace"}])
def test_fit(options):
    new, old = (pml.fit(model(own), **options) for own in (True, False))
    assert new.loglik == pytest.approx(old.loglik, abs=1e-6)
    assert new.aic == pytest.approx(old.aic, abs=1e-5)
    assert_allclose(new.summary(), old.summary(), rtol=2e-3, atol=1e-4)
    assert "PowerGamma GLMM" in str(new)


def test_ela_and_the_compiled_op_take_them():
    point = fits()[0].params
    expected = pml.loglik(model(False), point)
    assert pml.loglik(model(True), point, "ela") == pytest.approx(expected, abs=0.02)
    slopes = [model(new).compile_dlogp(mode="FAST_COMPILE") for new in (True, False)]
    assert_allclose(*(slope(model(True).initial_point()) for slope in slopes), rtol=1e-6)


@pytest.mark.parametrize("scale", ["link", "response", "observation"])
def test_predict(scale):
    (new, old), data = fits(), {"size": [1.0, 2.0, 6.0]}
    places = (new, NEW), (old, ROWS + np.arange(3))
    known = (fit.predict({"u": at}, data, scale, plug_in=True) for fit, at in places)
    assert_allclose(*(own.to_dataarray() for own in known), rtol=1e-4)
    found, expected = (fit.predict({"u": at}, data, scale) for fit, at in places)
    assert_allclose(found["sd"], expected["sd"], rtol=1e-3)
    assert_allclose(found["u_time"], NEW)
    draws = new.predict_draws({"u": NEW}, data, scale, draws=20_000, random_seed=0)
    assert_allclose(draws.std("draw"), expected["sd"], rtol=0.05)


@pytest.mark.parametrize("conditional", [False, True])
def test_simulate(conditional):
    new, old = (
        np.log(f.simulate(300, conditional=conditional, random_seed=k))
        for k, f in enumerate(fits())
    )
    for statistic in (np.mean, np.std):
        assert stats.ks_2samp(statistic(new, axis=1), statistic(old, axis=1)).pvalue > 0.01


def test_residuals():
    for kind in ("pearson", "deviance"):
        assert_allclose(*(fit.residuals(kind) for fit in fits()), atol=1e-3)
    new, old = (
        np.mean([f.residuals("quantile", random_seed=k) for k in range(150)], 0) for f in fits()
    )
    assert_allclose(new, old, atol=0.3)


def test_cross_validate():
    new, old = (pml.cross_validate(fit, 3, random_seed=0, **QUIET).pointwise for fit in fits())
    assert_allclose(new, old, rtol=1e-3, atol=1e-3)


def test_recover_effects_and_leave_one_out():
    one = get_group(fits()[0].to_arviz(1, chains=1), "posterior").drop_attrs()
    point = one * 0 + {name: float(value) for name, value in fits()[0].params.items()}
    many = point.isel(draw=[0] * 400).assign_coords(draw=range(400))
    new, old = (
        get_group(
            pml.recover_effects(new_idata(posterior=many), model(own), random_seed=0), "posterior"
        )["u"][0]
        for own in (True, False)
    )
    assert new.dims == ("draw", "u_knot")
    assert_allclose(A @ new.mean("draw").values, old.mean("draw"), atol=0.06)
    assert_allclose((new.values @ A.T).std(axis=0), old.std("draw"), rtol=0.2)
    both = (
        pml.compute_log_likelihood(new_idata(posterior=point), model(own)) for own in (True, False)
    )
    assert_allclose(*(get_group(own, "log_likelihood")["y"] for own in both), atol=1e-3)


@pytest.mark.parametrize("centered", [False, True])
def test_latent_model(centered):
    latent = pml.latent_model(model(True), centered=centered)
    point = latent.initial_point() | {
        "u_raw": np.sin(np.arange(KNOTS)),
        "mu": np.array(0.3),
        "power": np.array(0.4),
    }
    outputs = [
        latent.logp(latent["y"]),
        *latent.replace_rvs_by_values([latent["u"], latent["alpha"]]),
    ]
    logp, u, alpha = latent.compile_fn(
        outputs, inputs=latent.value_vars, on_unused_input="ignore", mode="FAST_COMPILE"
    )(point)
    shape = alpha * SIZE**0.4
    assert logp == pytest.approx(
        stats.gamma(shape, scale=np.exp(0.3 + A[:ROWS] @ u) / shape).logpdf(Y).sum()
    )


def test_bad_input_is_refused_by_the_contract():
    with (
        pytest.raises(ValueError, match="outside the support of the PowerGamma family: row 1"),
        pm.Model(),
    ):
        pml.GLMM("y", PowerGamma(1, 2, 0), 0, {}, observed=[1, -1])
    with (
        pytest.raises(ValueError, match=r"`rho` is 2.0, but it must lie between 0 and 1"),
        pm.Model(),
    ):
        pml.GLMM("y", pml.Poisson(), 0, {"u": Trend([0, 1], 2, 1, 2)}, "laplace", observed=[1, 1])
