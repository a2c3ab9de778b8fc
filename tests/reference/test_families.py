"""First-order ML fits, against glmmTMB 1.1.14 and, for the ranks, ordinal 2022.11.16."""

import pytest

import pymc_laplace as pml
from benchmarks.field_data import STUDIES, declare
from tests.reference.agreement import agrees

# `gamma` is minus glmmTMB's zero part.
EXPECTED = {
    "zero-inflated Poisson": (
        -949.2348,
        {"beta": [1.2298, -1.1419], "sd": 0.28, "gamma": [0.5968, -1.7361]},
    ),
    "zero-inflated negative binomial": (
        -1685.4275,
        {"beta": [0.7789, -0.2203], "sd": 0.2458, "alpha": 2.2829, "gamma": [2.1146, -1.5688]},
    ),
    "hurdle Poisson": (
        -1026.4625,
        {"beta": [0.9677, 0.7526, -0.9111, -2.0092], "sd": 0.8318, "gamma": [0.9389, -2.6439]},
    ),
    "hurdle negative binomial": (
        -858.1650,
        {"beta": [0.9786, -1.13], "alpha": 1.0279, "gamma": [0.5173, -2.3512], "zero_sd": 0.6351},
    ),
    "hurdle gamma": (
        -1216.2653,
        {
            "beta": [3.4686, 1.5558, -0.3692],
            "sd": 0.9478,
            "alpha": 2.0044,
            "gamma": [-0.3223, 0.2825],
        },
    ),
    "negative binomial 1": (
        -636.7469,
        {"beta": [1.8562, 0.9771, -0.2887, -0.1257], "sd": 0.4635, "phi": 1.1793},
    ),
    "Tweedie": (
        -1198.5476,
        {"beta": [2.1927, 1.945, -0.1909], "sd": 1.1598, "phi": 3.9729, "p": 1.4264},
    ),
    "beta-binomial": (-1089.77, {"beta": [-0.6614, 3.4372], "sd": 2.0985, "nu": 1.0633}),
    "Student t": (
        -208.7508,
        {"beta": [22.6547, 0.5901, 2.2941], "sd": 1.8205, "sigma": 0.8929, "nu": 3.4983},
    ),
    "lognormal": (-883.5884, {"beta": [5.5301, 0.0337], "sd": 0.1243, "sigma": 0.0968}),
    "ordinal": (
        -81.5654,
        {"cutpoints": [-1.6237, 1.5134, 4.2285, 6.0888], "beta": [3.063, 1.8349], "sd": 1.1311},
    ),
}
EXPORTED = ["zero-inflated Poisson", "zero-inflated negative binomial", "hurdle negative binomial"]


@pytest.mark.parametrize("name", STUDIES)
def test_first_order(name, csv_dataset):
    if name in EXPORTED:
        csv_dataset("owls")  # skips without the data folder
    loglik, estimates = EXPECTED[name]
    agrees(pml.fit(declare(STUDIES[name]())), loglik, **estimates)


@pytest.mark.parametrize("method", ["quadrature", "ep"])
def test_ranks_by_the_exact_integral(method):
    agrees(pml.fit(declare(STUDIES["ordinal"]()), method), -81.5325, sd=1.1348)
