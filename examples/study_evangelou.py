"""Orders of the Laplace approximation for a spatial binomial model (Evangelou, Zhu and Smith).

binomial  Table 1: estimates from 100 trials at each of 50 sites.
binary    Table 2: the same, from one trial.
coverage  Table 4: predictive quantiles of the field at new sites, with the parameters known.
"""

from functools import partial

import numpy as np
import pandas as pd
import pymc as pm
from scipy import stats
from scipy.spatial import Delaunay
from scipy.special import expit

import pymc_laplace as pml
from paper_models import spatial_binomial
from replication import exponential, fit_each, options, replicate, report, show

BETA, NUGGET, SILL, PHI = -1.5, 0.10, 0.25, 0.10
TRUTH = {"beta": BETA, "nugget": NUGGET, "sill": SILL, "log_phi": np.log(PHI)}
LEVELS = np.array([0.01, 0.025, 0.05, 0.1, 0.2, 0.5, 0.8, 0.9, 0.95, 0.975, 0.99])
SITES = np.random.default_rng(2011).random((50, 2))  # the paper gives its own only as a figure
COVARIANCE = exponential(SITES, SITES, SILL, PHI) + NUGGET * np.eye(len(SITES))


def draw(trials, rng):
    z = rng.multivariate_normal(np.zeros(len(SITES)), COVARIANCE, method="cholesky")
    return z, rng.binomial(trials, expit(BETA + z))


def simulate_estimates(trials, rng):
    model = spatial_binomial(SITES, draw(trials, rng)[1], trials)
    with model:
        pm.Deterministic("log_phi", pm.math.log(model["phi"]))
    methods = {
        "LA1": {"method": pml.Separable(1)},
        "LA2a": {"method": pml.Separable(2)},
        "LA2b": {"method": pml.Laplace2(cubic="diagonal")},
        "laplace": {"method": "laplace"},
        # In place of the paper's simulated maximum likelihood, which also kept 200 draws.
        "ELA": {"method": pml.ELA(200, seed=int(rng.integers(2**31)))},
    }
    return fit_each(model, methods, TRUTH)


def simulate_coverage(rng):
    axis = (np.arange(8) + 0.5) / 8
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = grid[Delaunay(SITES).find_simplex(grid) >= 0]
    z, y = draw(100, rng)
    cross = exponential(SITES, grid, SILL, PHI)
    weights = np.linalg.solve(COVARIANCE, cross)
    tau = np.sqrt(SILL + NUGGET - (weights * cross).sum(axis=0))

    with pm.Model() as model:
        field = pml.Field(SITES, pml.Matern(2, PHI, 0.5), np.sqrt(SILL), nugget=np.sqrt(NUGGET))
        pml.GLMM("y", pml.Binomial(100), BETA, {"field": field}, "laplace", observed=y)
    predict = partial(pml.fit(model).predict, {"field": grid}, plug_in=True)
    mode, corrected, default = predict(method="mode"), predict(method="evangelou"), predict()
    densities = {
        "LA1": (mode["mean"], tau),  # the paper's first order takes the mode for the field itself
        "LA2": (corrected["mean"], corrected["sd"]),
        "mode": (mode["mean"], mode["sd"]),
        "default": (default["mean"], default["sd"]),
    }
    # Given z, the field at a new site is normal, so its chance to fall below a quantile is known.
    # The paper draws one value instead, which has the same mean and more noise.
    actual = stats.norm(BETA + z @ weights, tau)
    coverage = {
        label: actual.cdf(stats.norm(*map(np.asarray, density)).ppf(LEVELS[:, None])).mean(axis=1)
        for label, density in densities.items()
    }
    return pd.DataFrame({"level": LEVELS, **coverage})


def main(argv=None):
    args, tables = options(__doc__, argv, 500, ["binomial", "binary", "coverage"]), {}
    for part, title, trials in (("binomial", "Table 1", 100), ("binary", "Table 2", 1)):
        if part in args.parts:
            results = replicate(f"evangelou_{part}", partial(simulate_estimates, trials), args)
            tables[part] = report(title, results, TRUTH, "ELA")
    if "coverage" in args.parts:
        results = replicate("evangelou_coverage", simulate_coverage, args)
        tables["coverage"] = results.drop(columns="replicate").groupby("level").agg(["mean", "sem"])
        show(f"Table 4: {args.replicates} replicates", tables["coverage"], digits=4)
    return tables


if __name__ == "__main__":
    main()
