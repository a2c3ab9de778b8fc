"""ML, REML and ELA for the crossed binary salamander data (Han and Lee).

summer  Table 1: simulations on the design of the summer experiment.
shared  Table 3: simulations on all three experiments, where a male's fall effect is a multiple of
        his summer one.
test    the likelihood ratio test of that submodel on the real data.
"""

import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy.special import expit

import pymc_laplace as pml
from paper_models import mating_design, pooled_design, salamander, salamander_pooled
from replication import fit_each, options, replicate, report, show

SUMMER = {
    **{f"beta[{i}]": value for i, value in enumerate([1.06, -3.05, -0.72, 3.77])},
    "sigma_female": 1.22,
    "sigma_male": 1.22,
}
SHARED = {
    **{f"beta[{i}]": value for i, value in enumerate([1.5, -0.65, -3.2, -0.75, 3.9])},
    "sigma_female[0]": 1.45,
    "sigma_female[1]": 1.1,
    "rho_female": -0.15,
    "sigma_male[0]": 1.0,
    "gamma": 1.5,
}


def ela(draws, rng):
    """Each replicate has its own draws, so that their error averages out."""
    return {"method": pml.ELA(draws, seed=int(rng.integers(2**31))), "reml": True}


def simulate_summer(data, rng):
    *beta, sigma_female, sigma_male = SUMMER.values()
    # A cross with one outcome throughout has no finite estimate, so such data are drawn again.
    while True:
        female, male = rng.normal(0, [[sigma_female], [sigma_male]], (2, 20))
        eta = mating_design(data) @ beta + female[data["female"] - 1] + male[data["male"] - 1]
        data = data.assign(mate=rng.binomial(1, expit(eta)))
        if data.groupby(["female_type", "male_type"])["mate"].nunique().min() == 2:
            break
    methods = {
        "ML, first order": {"method": "laplace"},
        "ML, second order": {"method": "laplace2"},
        "REML, first order": {"method": "laplace", "reml": True},
        "REML, second order": {"method": "laplace2", "reml": True},
        **{f"REML, ELA {draws}": ela(draws, rng) for draws in (2, 10, 50, 1000)},
    }
    return fit_each(salamander(data), methods, SUMMER)


def simulate_shared(data, rng):
    *beta, summer, fall, rho, sigma_male, gamma = SHARED.values()
    covariance = [[summer**2, rho * summer * fall], [rho * summer * fall, fall**2]]
    female = rng.multivariate_normal([0, 0], covariance, 60, method="cholesky")
    male = np.outer(rng.normal(0, sigma_male, 60), [1, gamma])
    season = (data["season"] == "fall").to_numpy(int)
    eta = pooled_design(data) @ beta + female[data["female_animal"] - 1, season]
    eta += male[data["male_animal"] - 1, season]
    model = salamander_pooled(data.assign(mate=rng.binomial(1, expit(eta))), shared=True)
    methods = {"REML, first order": {"reml": True}, "REML, ELA 50": ela(50, rng)}
    return fit_each(model, methods, SHARED)


def shared_effect_test(data):
    """Is the correlation of a male's two effects one?"""
    rows = {}
    for label, method in {"first": "laplace", "second": "laplace2", "ELA": pml.ELA(50)}.items():
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*boundary", pml.LaplaceWarning)
            shared, free = (
                pml.fit(salamander_pooled(data, shared), method, reml=True)
                for shared in (True, False)
            )
            test = pml.lrt(shared, free)
        rows[label] = {
            "gamma": float(shared.params["gamma"]),
            "se": float(shared.se["gamma"]),
            "shared": shared.loglik,
            "free": free.loglik,
            "rho_male": float(free.params["rho_male"]),
            "statistic": test.statistic,
            "p": test.pvalue,
        }
    return pd.DataFrame(rows).T


def main(argv=None):
    args, tables = options(__doc__, argv, 300, ["summer", "shared", "test"]), {}
    data = pml.datasets.load("salamander")
    if "summer" in args.parts:
        simulate = partial(simulate_summer, data[data["season"] == "summer"])
        results = replicate("han_lee_summer", simulate, args)
        tables["summer"] = report("Table 1", results, SUMMER, "REML, ELA 1000")
    if "shared" in args.parts:
        results = replicate("han_lee_shared", partial(simulate_shared, data), args)
        tables["shared"] = report("Table 3", results, SHARED, "REML, ELA 50")
    if "test" in args.parts:
        tables["test"] = shared_effect_test(data)
        show("The shared-effect submodel against the correlated model, by REML", tables["test"])
    return tables


if __name__ == "__main__":
    main()
