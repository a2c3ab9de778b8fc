"""Evangelou, Zhu and Smith (2011), Table 5; Bonat and Ribeiro (2016), Table 1."""

import numpy as np
import pymc as pm
import pytest

import pymc_laplace as pml
from paper_models import rhizoctonia
from tests.reference.agreement import agrees


@pytest.fixture(scope="module")
def model(dataset):
    return rhizoctonia(dataset("rhizoctonia"))


@pytest.mark.parametrize(
    ("method", "beta", "nugget", "sill", "phi", "loglik"),
    [
        ("laplace", -1.7183, 0.4668, 0.1057, 148.66, -400.2695),
        ("laplace2", -1.7185, 0.4681, 0.1065, 148.80, -399.9671),
        (pml.Laplace2(cubic="diagonal"), -1.7185, 0.4681, 0.1065, 148.80, -399.9671),
        (pml.Separable(1), -1.7248, 0.4901, 0.0818, 149.11, -400.3815),
        (pml.Separable(2), -1.7188, 0.4723, 0.1021, 148.61, -399.9946),
    ],
    ids=["laplace", "laplace2", "LA2b", "LA1", "LA2a"],
)
def test_estimates(model, method, beta, nugget, sill, phi, loglik):
    agrees(pml.fit(model, method), loglik, beta=beta, nugget=nugget, sill=sill, phi=phi)


@pytest.mark.parametrize(
    ("method", "expected"),
    [
        ("laplace", [0.0974, 0.1272, 0.1166, 45.79]),
        (pml.Laplace2(cubic="diagonal"), [0.0977, 0.1275, 0.1169, 45.49]),
        (pml.Separable(1), [0.0945, 0.1204, 0.1019, 53.63]),
        (pml.Separable(2), [0.0970, 0.1266, 0.1146, 47.02]),
    ],
    ids=["laplace", "LA2b", "LA1", "LA2a"],
)
def test_standard_errors(model, method, expected):
    se = pml.fit(model, method, small_sample=False).se
    found = [se[name] for name in ("beta", "nugget", "sill", "phi")]
    np.testing.assert_allclose(found, expected, rtol=0.01)


def test_aemg(model):
    """In no paper. Hosseini's algorithm has its own fixed point, which is not Laplace's maximum."""
    fit = pml.fit(model, algorithm="aemg")
    agrees(fit, None, beta=-1.6966, nugget=0.4467, sill=0.1024, phi=148.51)


def test_without_effects(dataset, model):
    """Bonat and Ribeiro, section 3.1."""
    data = dataset("rhizoctonia")
    with pm.Model() as plain:
        pml.GLMM("y", pml.Binomial(data["total"]), pm.Flat("beta"), {}, observed=data["infected"])
    fit = pml.fit(plain)
    assert fit.loglik == pytest.approx(-726.89, abs=0.01)
    assert fit.aic == pytest.approx(1455.79, abs=0.01)
    assert pml.fit(model).aic == pytest.approx(808.53, abs=0.01)
