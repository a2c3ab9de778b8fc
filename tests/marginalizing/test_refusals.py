"""What `marginalize` cannot integrate, it names."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy.linalg import block_diag

import pymc_laplace as pml
from pymc_laplace.marginalizing import effects, families
from pymc_laplace.parts.effects import areal
from tests.marginalizing.patterns import G, W, binary, build, counts, g, h, numbers, sd, usual

pytestmark = pytest.mark.filterwarnings("ignore:Scan return signature")  # PyMC 5's own Truncated


def u(name="u"):
    return pm.Normal(name, 0, sd(f"{name}_sd"), shape=G)


def poisson(f, name="y"):
    return pm.Poisson(name, pt.exp(pm.Normal(f"{name}_mu") + f), observed=counts)


def twice(make):
    return lambda: make(u())


ORDERED = {"transform": pm.distributions.transforms.ordered, "initval": np.arange(G)}
CASES = {
    "'u' .*is StudentT": lambda: poisson(pm.StudentT("u", 4, sigma=sd(), shape=G)[g]),
    "'u' .*is Gamma": lambda: poisson(pt.log(pm.Gamma("u", sd(), 1, shape=G))[g]),
    "'u' .*ordered": lambda: poisson(pm.Normal("u", 0, sd(), shape=G, **ORDERED)[g]),
    "'u' .*through pow": lambda: poisson(u()[g] ** 3),
    "'u' .*through tanh": lambda: poisson(sd() * pt.tanh(pm.Normal("u", shape=G))[g]),
    "'u' .*exp and then add": lambda: pm.Normal("y", sd() + pt.exp(u()[g]), observed=numbers),
    "'u' .*log of one scale": lambda: pm.Normal("y", 0, pt.softplus(u()[g]), observed=numbers),
    "'u' and 'v' .*one scale or shape": lambda: pm.StudentT(
        "y", pt.exp(u()[g]), sigma=pt.exp(u("v")[g]), observed=numbers
    ),
    "'y' .*not smooth enough": lambda: pm.Bernoulli(
        "y", pt.clip(pm.math.invlogit(u()[g]), 1e-6, 1 - 1e-6), observed=binary
    ),
    "'u' .*Potential 'soft'": twice(
        lambda v: [poisson(v[g]), pm.Potential("soft", -(v.sum() ** 2))]
    ),
    "'u' .*prior of 'next'": lambda: poisson(pm.Normal("next", u().sum())),
    "'u' .*mean of 'v' is not linear": lambda: poisson(pm.Normal("v", abs(u()), 1)[g]),
    "'u' .*independent": lambda: pm.MvNormal("y", u(), np.eye(G), observed=numbers[:G]),
    "'u' .*normalising factor": lambda: poisson(pm.ICAR("u", W, sd())[g]),
    "'u' .*2 separate parts": lambda: poisson(pm.ICAR("u", block_diag(W, W))[g]),
    r"'u' .*\[12\] have no neighbours": lambda: poisson(pm.ICAR("u", block_diag(W, 0))[g]),
    "'u' .*zero_sum_stdev": lambda: poisson(pm.ICAR("u", W, zero_sum_stdev=0.1)[g]),
    "'u' .*`init_dist` is Laplace": lambda: poisson(
        pm.GaussianRandomWalk("u", init_dist=pm.Laplace.dist(0, 1), shape=G)[g]
    ),
    "'y' cannot become a GLMM.*kink": lambda: pm.Laplace("y", u()[g], 1, observed=numbers),
    "'a' and 'b' multiply each other": lambda: poisson(
        pm.Normal("a", shape=G)[g] * pm.Normal("b", shape=5)[h]
    ),
    r"no random effects.*\['a'\]": lambda: poisson(pm.Normal("a", 0, 10, shape=G)[g]),
    "no observed variable": u,
    "'y' is a GLMM already": lambda: pml.GLMM("y", pml.Poisson(), u()[g], {}, observed=counts),
}


@pytest.mark.parametrize("message", CASES)
def test_the_variable_and_the_reason_are_named(message):
    with pm.Model() as model:
        CASES[message]()
    with pytest.raises(ValueError, match=message):
        pml.marginalize(model)


def test_the_others_can_still_be_integrated():
    with pm.Model() as model:
        poisson(u()[g] + pm.StudentT("heavy", 4, sigma=sd(), shape=5)[h])
    assert "heavy" in pml.marginalize(model, ["u"]).named_vars


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"variables": ["v"]}, ValueError, "names 'v', which is no free variable"),
        ({"variables": "y"}, ValueError, "names 'y', which is no free variable"),
        ({"variables": "sigma"}, ValueError, "'sigma' .*is HalfNormal"),
        ({"variables": []}, ValueError, "is empty"),
        ({"method": "exact"}, ValueError, "exact"),
        ({"model": "y ~ x"}, TypeError, "PyMC or a Bambi model, not str"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        pml.marginalize(**{"model": build("centred"), **arguments})


def test_the_check_catches_a_prior_that_is_read_wrongly(monkeypatch):
    real = areal._fixed_map
    monkeypatch.setattr(areal, "_fixed_map", lambda *given: 1.001 * real(*given))
    with pytest.raises(ValueError, match=r"'u' .*does not reproduce its prior"):
        pml.marginalize(build("icar"))


def test_the_check_catches_a_weight_that_is_lost(monkeypatch):
    monkeypatch.setattr(effects, "Varying", lambda effect, x: effect)
    with pytest.raises(ValueError, match="does not reproduce the predictor of 'y'"):
        pml.marginalize(build("separate_slopes"))


def test_the_check_catches_a_wrong_family(monkeypatch):
    monkeypatch.setattr(families, "_gives", lambda *given: True)
    with pytest.raises(ValueError, match="does not reproduce the density of 'y'"):
        pml.marginalize(build("probit"))


def test_a_covariate_such_as_a_year_does_not_upset_the_check():
    with pm.Model() as model:
        f = pm.Normal("slope") * (2000 + h) + pm.Normal("u", *usual(), shape=G)[g]
        pm.Bernoulli("y", pm.math.invprobit(f), observed=binary)
    assert "u" not in pml.marginalize(model).named_vars
