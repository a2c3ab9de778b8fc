"""The models of Han and Lee, sections 5.1 and 5.2, whose Table 2 has the correlated one."""

import pytest

import pymc_laplace as pml
from paper_models import salamander, salamander_pooled
from tests.reference.agreement import agrees, agrees_by_monte_carlo

ELA = pml.ELA(4000)


def compare(method):
    return agrees_by_monte_carlo if isinstance(method, pml.ELA) else agrees


@pytest.fixture(scope="module")
def data(dataset):
    return dataset("salamander")


@pytest.mark.parametrize(
    ("reml", "method", "beta", "female", "male", "loglik"),
    [
        (False, "laplace", [1.3353, -2.9404, -0.4221, 3.1812], 1.2549, 0.2685, -66.4409),
        (False, "laplace2", [1.3732, -3.0224, -0.4439, 3.2760], 1.3276, 0.4452, -66.1308),
        (False, ELA, [1.37, -3.01, -0.44, 3.26], 1.32, 0.43, -66.15),
        (True, "laplace", [1.4440, -3.1843, -0.4657, 3.4529], 1.4919, 0.4447, -64.9132),
        (True, "laplace2", [1.5491, -3.4102, -0.5269, 3.7167], 1.6522, 0.7540, -63.9466),
        # With 4,000 draws the male's sd varies by 0.015 from seed to seed, half the tolerance.
        (True, pml.ELA(16_000), [1.53, -3.37, -0.52, 3.67], 1.62, 0.72, -64.06),
    ],
)
def test_summer(data, reml, method, beta, female, male, loglik):
    fit = pml.fit(salamander(data[data["season"] == "summer"]), method, reml)
    compare(method)(fit, loglik, beta=beta, sigma_female=female, sigma_male=male)


@pytest.mark.parametrize(
    ("method", "beta", "female", "male", "loglik"),
    [
        ("laplace", [1.0082, -2.9042, -0.7020, 3.5884], 1.0837, 1.0203, -209.2766),
        ("laplace2", [1.0166, -2.9667, -0.6917, 3.6372], 1.1870, 1.1231, -207.4608),
        ("ep", [1.0168, -2.9555, -0.6975, 3.6318], 1.1715, 1.1089, -207.6359),
        (ELA, [1.02, -2.95, -0.70, 3.63], 1.17, 1.11, -207.60),
    ],
)
def test_all_experiments_as_separate_animals(data, method, beta, female, male, loglik):
    fit = pml.fit(salamander(data), method)
    compare(method)(fit, loglik, beta=beta, sigma_female=female, sigma_male=male)


@pytest.mark.parametrize(
    ("method", "beta", "female", "male", "loglik"),
    [
        (
            "laplace",
            [1.504, -0.613, -3.130, -0.788, 3.893],
            [1.365, 1.077, -0.104],
            [0.958, 1.348, 1],  # the paper's first-order correlation is 0.72
            -204.120,
        ),
        (
            "laplace2",
            [1.546, -0.639, -3.248, -0.791, 4.005],
            [1.512, 1.239, -0.080],
            [1.025, 1.489, 1],
            -201.315,
        ),
    ],
)
def test_correlated_seasons_by_reml(data, method, beta, female, male, loglik):
    with pytest.warns(pml.LaplaceWarning, match="boundary.*rho_male"):
        fit = pml.fit(salamander_pooled(data), method, reml=True)
    scales = {"sigma_female": female[:2], "sigma_male": male[:2]}
    agrees(fit, loglik, beta=beta, rho_female=female[2], rho_male=male[2], **scales)
    near_the_paper(fit)


@pytest.mark.filterwarnings("ignore:.*boundary.*rho_male")  # the draws may put it just inside
def test_correlated_seasons_by_ela(data):
    fit = pml.fit(salamander_pooled(data), "ela", reml=True)
    assert fit.converged
    assert fit.params["rho_male"] > 0.999
    assert fit.loglik == pytest.approx(-201.67, abs=0.1)
    near_the_paper(fit)

    # With 4,000 draws rho_female still varies by 0.03 from seed to seed. More draws cost less in
    # the submodel with rho_male = 1, which has the same maximum.
    fit = pml.fit(salamander_pooled(data, shared=True), pml.ELA(16_000), reml=True)
    scales = {"sigma_female": [1.48, 1.21], "rho_female": -0.09, "sigma_male": [1.01, 1.47]}
    agrees_by_monte_carlo(fit, -201.67, beta=[1.54, -0.63, -3.22, -0.79, 3.98], **scales)


def near_the_paper(fit):
    """Its ELA row, from 50 draws."""
    printed = {
        "beta": [1.50, -0.63, -3.16, -0.76, 3.90],
        "sigma_female": [1.46, 1.12],
        "rho_female": -0.13,
        "sigma_male": [0.95, 1.40],
    }
    for name, values in printed.items():
        assert (abs(fit.params[name] - values) < 0.4 * fit.se[name]).all(), name
