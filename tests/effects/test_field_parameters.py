"""Rotated axes, an estimated nu and shared ranges, from the kernel to a fit."""

from functools import cache

import mpmath
import numpy as np
import pandas as pd
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import pymc_laplace as pml
from pymc_laplace.core.kernels import profiles
from pymc_laplace.core.kernels.stretch import ellipse
from tests import naive
from tests.effects.geometry import prior_covariance, rotation

_rng = np.random.default_rng(4)
XY = _rng.random((70, 2))
_K = naive.matern(naive.distances(XY @ rotation(1.4), np.array([0.4, 0.1])), 1)
DATA = pd.DataFrame(XY, columns=["x", "y"]).assign(
    z=np.linalg.cholesky(_K + 0.01 * np.eye(70)) @ _rng.normal(size=70), g=np.arange(70) % 2
)


def declare(terms, data=DATA, **priors):
    return pml.from_formula(f"z ~ 0 + {terms}", data, priors={"sigma": 0.1, **priors})


@cache
def by_scipy(free_nu):
    """The maximum of the normal density, over the logs of sd, a, b and nu, and the angle."""

    def loss(p):
        sd, a, b, nu = np.exp(p[:4])
        r = naive.distances(XY @ rotation(p[4]), np.array([a, b]))
        K = sd**2 * naive.matern(r, nu if free_nu else 1) + 0.01 * np.eye(70)
        return -stats.multivariate_normal.logpdf(
            DATA["z"], None, stats.Covariance.from_cholesky(np.linalg.cholesky(K))
        )

    top = optimize.minimize(loss, [0, -1, -2, 0, 1.4], tol=1e-4)
    return -top.fun, [*np.exp(top.x[:4]), top.x[4]]


@pytest.mark.parametrize(("unit", "nu"), [(1e-3, 1), (1e5, "'estimate'")])
def test_a_formula_finds_the_axes_and_nu_in_any_unit(unit, nu):
    data = DATA.assign(x=unit * DATA["x"], y=unit * DATA["y"])
    fit = pml.fit(declare(f"field(x, y, anisotropy=True, nu={nu})", data))
    loglik, expected = by_scipy(nu != 1)
    assert fit.loglik == pytest.approx(loglik, abs=1e-4)
    found = [fit.params.get(f"field_{k}", 1) for k in ("sd", "ls_major", "ls_minor", "nu", "angle")]
    assert_allclose(np.divide(found, [1, unit, unit, 1, 1]), expected, rtol=5e-3)


@pytest.mark.parametrize("bounds", [(0, np.pi), (-np.pi / 4, np.pi / 4), (1.45, 1.45 + np.pi / 2)])
def test_the_bounds_of_an_angle_hide_no_maximum(bounds):
    with pm.Model() as model:
        cov = pml.Matern(2, pm.HalfFlat("ls", shape=2), 1, angle=pm.Uniform("angle", *bounds))
        effects = {"u": pml.Field(XY, cov, pm.HalfFlat("sd"))}
        pml.GLMM("z", pml.Normal(0.1), 0.0, effects, observed=DATA["z"])
    assert pml.fit(model).loglik == pytest.approx(by_scipy(False)[0], abs=1e-4)


def test_a_rotation_is_tested_against_none_and_plotted_along_its_axes():
    plain, turned = (pml.fit(declare(f"field(x, y, anisotropy={a})")) for a in (False, True))
    test = pml.lrt(plain, turned)
    assert test.df == 2
    for line, axis in zip(pml.plots.correlation(turned).lines, ("major", "minor"), strict=True):
        distance, curve = line.get_data()
        assert_allclose(curve, naive.matern(distance / turned.params[f"field_ls_{axis}"], 1))


def test_a_fine_rotated_mesh_approaches_the_exact_field():
    cov = pml.Matern(2, [0.4, 0.15], 1, angle=-0.7)
    exact = naive.matern(naive.distances(XY @ rotation(-0.7), np.array([0.4, 0.15])), 1)
    assert_allclose(prior_covariance(pml.Field(XY, cov, approx=pml.SPDE(0.012))), exact, atol=0.02)


def test_vecchia_takes_its_neighbours_along_the_rotated_axes():
    """It is then as good as on the sites that are turned and scaled by hand."""
    sites, ls = np.random.default_rng(0).random((200, 2)), np.array([1.6, 0.1])
    plain = sites @ rotation(0.8) / ls
    exact, errors = naive.matern(naive.distances(plain), 1), []
    for coords, cov in ((sites, pml.Matern(2, ls, 1, angle=0.8)), (plain, pml.Matern(2, 1, 1))):
        K = prior_covariance(pml.Field(coords, cov, approx=pml.Vecchia(10)))
        errors.append(np.linalg.slogdet(K)[1] - np.linalg.slogdet(exact)[1])
    assert 0 < errors[0] < 1.5 * errors[1]


@pytest.mark.pymc
@pytest.mark.usefixtures("uncompiled")
def test_the_latent_model_has_a_gradient_in_nu_and_the_stretch():
    latent = pml.latent_model(declare("field(x, y, anisotropy=True, nu='estimate')", DATA[:8]))
    point, rng = latent.initial_point(), np.random.default_rng(0)
    step = {v.name: rng.normal(size=np.shape(point[v.name])) for v in latent.value_vars}
    logp = latent.compile_logp()
    slope = naive.difference(lambda h: logp({k: point[k] + h * step[k] for k in point}))
    found = latent.compile_dlogp()(point) @ np.hstack(list(step.values()))
    assert found == pytest.approx(slope, rel=1e-5)


@pytest.mark.pymc
def test_the_kernel_in_pymc_has_its_value_and_its_gradients():
    t, sites, weights = pt.vector(shape=(4,)), XY[:6], np.arange(36.0).reshape(6, 6)

    def expected(t):
        return np.sum(weights * naive.matern(naive.distances(sites @ rotation(t[2]), t[:2]), t[3]))

    total = (pml.Matern(2, t[:2], t[3], angle=t[2])(sites) * weights).sum()
    f = pytensor.function([t], [total, pt.grad(total, t)], mode=pytensor.compile.Mode("py", None))
    for at in np.array([[0.5, 0.2, 0.3, 0.8], [0.3, 0.3, 1, 2]]):
        slopes = [naive.difference(lambda h, e=e, at=at: expected(at + h * e)) for e in np.eye(4)]
        assert_allclose(np.hstack(f(at)), [expected(at), *slopes], rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1.0, 7.3, 50.01, 400.0])
def test_the_profile_and_its_slopes_against_mpmath(nu):
    def k(r, nu):
        x = mpmath.sqrt(2 * nu) * r
        return 2 * (x / 2) ** nu * mpmath.besselk(nu, x) / mpmath.gamma(nu)

    many = np.append([0.01, 0.7, 3.0], np.linspace(0, 4, 3000))  # which takes the table
    value, slope = profiles.matern(many.copy(), nu)
    with mpmath.workdps(40):
        v, h = mpmath.mpf(nu), mpmath.mpf("1e-12")
        for i, r in enumerate(map(mpmath.mpf, many[:3])):
            assert value[i] == pytest.approx(float(k(r, v)), rel=1e-12)
            assert slope()[i] == pytest.approx(float(r * (k(r - h, v) - k(r + h, v)) / 2 / h))
            in_nu = float((k(r, v + h) - k(r, v - h)) / 2 / h)
            for points in (many, many[:3]):
                assert profiles.matern_in_nu(points, nu)[i] == pytest.approx(in_nu, abs=1e-9)


@pytest.mark.parametrize("size", [0, 1e-4, 2])
def test_the_ellipse_is_smooth_at_a_circle(size):
    h = size * np.array([0.6, -0.8])
    for k, e in enumerate(np.eye(2)):
        slope = (ellipse(h + 1e-6 * e)[0] - ellipse(h - 1e-6 * e)[0]) / 2e-6
        assert_allclose(ellipse(h)[1][:, k], slope, atol=1e-8)


def test_fields_share_a_range():
    model = declare("field(x, y, range='r') + field(x, y, by=g, range='r', nu=0.5)")
    assert [v.name for v in model.free_RVs] == ["field_sd", "r_ls", "field_g_sd"]
    r, same = naive.distances(XY, 0.3), DATA["g"].to_numpy()[:, None] == DATA["g"].to_numpy()
    K = 0.81 * naive.matern(r, 1) + 0.16 * np.exp(-r) * same + 0.01 * np.eye(70)
    loglik = pml.loglik(model, {"field_sd": 0.9, "r_ls": 0.3, "field_g_sd": 0.4})
    assert loglik == pytest.approx(stats.multivariate_normal.logpdf(DATA["z"], None, K), abs=1e-8)
    amounts = DATA.assign(z=DATA["z"].clip(0))
    parts = pml.from_formula(
        "z ~ field(x, y)", amounts, "gamma", zero="~ field(x, y, range='field')"
    )
    assert [v.name for v in parts.free_RVs if v.name.endswith("ls")] == ["field_ls"]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pml.Matern(2, 1.0, 1, angle=0.3), r"ls=\[a, b\]"),
        (lambda: pml.Matern(2, [1, 2], 1, angle=45), "radians"),
        (lambda: pml.Matern(2, [1, -2], 1, angle=1), "must be positive"),
        (lambda: pml.Matern(2, [1, 2], 1, stretch=[0, 0]), "one number"),
        (lambda: pml.Matern(2, 1, 1, stretch=1), "two numbers"),
        (lambda: pml.Matern(2, [1, 2], 1, angle=1, stretch=[0, 0]), "not both"),
        (lambda: declare("field(x, anisotropy=True)"), "two columns"),
        (lambda: declare("field(x, y, anisotropy='no')"), "True or False"),
        (lambda: declare("field(x, y, range=0.3)"), "field_ls"),
        (lambda: declare("field(x, y, anisotropy=True) + field(x, y, by=g, range='field')"), "all"),
        (lambda: declare("field(x, y, nu='free')"), "'estimate'"),
        (lambda: declare("field(x, y, nu='estimate', approx='mesh')"), "Vecchia"),
    ],
)
def test_refusals(make, message):
    with pytest.raises(ValueError, match=message):
        make()
