"""The Op's gradient in every parameter of every family and effect, as PyMC asks for it."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose

import pymc_laplace as pml
from tests.declaring.test_declaration import DESIGN, FAMILIES, KINSHIP, TRIALS, WEIGHTS, XY, A, B, X

W = np.eye(4, k=1) + np.eye(4, k=-1)
MODE = "FAST_COMPILE"  # tests/robustness/test_sampling.py has the default one


def parts(t):
    """Each parameter is an entry of t, which lies between 0 and 1."""
    cov = t[3] * pm.gp.cov.Matern32(2, t[4:6]) + pm.gp.cov.Periodic(2, period=3 * t[6], ls=t[7])
    chol = pt.stack([[t[2], 0], [-t[3], t[4]]])
    return {
        "negative_binomial": (
            pml.NegativeBinomial(9 * t[1]),
            [pml.Field(XY, cov, t[2], nugget=t[8])],
        ),
        "gamma": (pml.Gamma(9 * t[1] + X**2), [pml.Grouped(A, design=DESIGN, chol=chol)]),
        "beta": (pml.Beta(9 * t[1]), [pml.CAR(A, W, t[2], t[3]), pml.Grouped(B, t[4:6], DESIGN)]),
        "normal": (pml.Normal(4 * t[1]), [pml.Correlated(A, t[2] * KINSHIP ** (2 * t[3]))]),
        "cloglog": (pml.Binomial(TRIALS, "cloglog"), [pml.BYM2(A, W, t[2], t[3])]),
        "probit": (pml.Binomial(TRIALS, "probit"), [pml.ICAR(A, W, t[2]), pml.Grouped(B, t[3])]),
        "poisson": (
            pml.Poisson(),
            [pml.Field(XY, pml.Matern(2, t[3], nu=1.2), t[2], t[4], pml.Vecchia(3))],
        ),
    }


@pytest.mark.parametrize(
    ("name", "method"),
    [
        ("negative_binomial", "laplace"),
        ("gamma", "quadrature"),
        ("beta", "laplace"),
        ("normal", "laplace"),
        ("cloglog", "laplace2"),
        ("probit", pml.ELA(20)),
        ("poisson", "laplace2"),
    ],
)
def test_against_finite_differences(name, method):
    y = FAMILIES[name][1].rvs(random_state=1)
    with pm.Model() as model:
        t = pm.Flat("t", shape=9)
        family, effects = parts(t)[name]
        named = dict(zip("uv", effects, strict=False))
        pml.GLMM("y", family, pt.sin(t[0] * X), named, method, WEIGHTS, observed=y)
    logp, dlogp = model.compile_logp(mode=MODE), model.compile_dlogp(mode=MODE)
    at = np.linspace(0.3, 0.7, 9)
    assert logp({"t": at}) == pytest.approx(pml.loglik(model, {"t": at}), abs=1e-9)
    differences = [logp({"t": at + h}) - logp({"t": at - h}) for h in 1e-5 * np.eye(9)]
    assert np.count_nonzero(differences) >= 3
    assert_allclose(dlogp({"t": at}), np.divide(differences, 2e-5), rtol=1e-6, atol=1e-6)
