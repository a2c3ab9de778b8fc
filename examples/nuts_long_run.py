"""Long runs of the marginal model beside NUTS on the explicit effects, for three data sets.

    python examples/nuts_long_run.py [rongelap] [rhizoctonia] [salamander] [--draws 1000]

It prints each comparison, and saves its table and its figure. It fails if a run has not
converged, or if the second order is more than 0.15 posterior standard deviations from NUTS.
"""

import argparse
import sys
from pathlib import Path

import numpy as np
import pymc as pm

import pymc_laplace as pml
from paper_models import mating_design

AGREEMENT = 0.15


def rongelap(data):
    with pm.Model() as model:
        eta = pm.Normal("intercept", 0, 5) + np.log(data["time"].to_numpy())
        cov = pm.gp.cov.Matern12(2, pm.LogNormal("ls", np.log(100), 1))
        field = pml.Field(data[["x", "y"]], cov, pm.HalfNormal("sigma", 1))
        pml.GLMM("count", pml.Poisson(), eta, {"field": field}, "laplace", observed=data["count"])
    return model


def rhizoctonia(data):
    with pm.Model() as model:
        eta, family = pm.Normal("intercept", 0, 5), pml.Binomial(data["total"])
        cov = pml.Spherical(2, pm.LogNormal("range", np.log(150), 0.5))
        sigma, nugget = pm.HalfNormal("sigma", 1), pm.HalfNormal("nugget", 1)
        field = pml.Field(data[["x", "y"]], cov, sigma, nugget)
        pml.GLMM("infected", family, eta, {"field": field}, "laplace", observed=data["infected"])
    return model


def salamander(data):
    with pm.Model(coords={"term": ["intercept", "female W", "male W", "both W"]}) as model:
        eta = mating_design(data) @ pm.Normal("beta", 0, 5, dims="term")
        effects = {
            sex: pml.Grouped(data[sex], pm.HalfNormal(f"sigma_{sex}", 2))
            for sex in ("female", "male")
        }
        pml.GLMM("mate", pml.Bernoulli(), eta, effects, "laplace", observed=data["mate"])
    return model


# name: (the model, its methods, and the reference's draws as a multiple of theirs)
RUNS = {
    "rongelap": (rongelap, ["laplace2"], 1),
    "rhizoctonia": (rhizoctonia, ["laplace2"], 1),
    "salamander": (salamander, ["laplace", "laplace2"], 10),
}


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", help=f"of {', '.join(RUNS)}; all by default")
    parser.add_argument("--draws", type=int, default=1000, help="in each chain")
    parser.add_argument("--chains", type=int, default=2)
    parser.add_argument("--cores", type=int)
    parser.add_argument("--sampler", default="nutpie", choices=["nutpie", "pymc"])
    parser.add_argument("--output", type=Path, default=Path("output"))
    options = parser.parse_args(arguments)
    if unknown := set(options.names) - set(RUNS):
        parser.error(f"unknown data sets: {', '.join(sorted(unknown))}")
    options.output.mkdir(parents=True, exist_ok=True)
    failed = []
    for name in options.names or RUNS:
        declare, methods, multiple = RUNS[name]
        comparison = pml.compare_with_nuts(
            declare(pml.datasets.load(name)),
            methods,
            draws=options.draws,
            tune=300,
            chains=options.chains,
            cores=options.cores,
            nuts_sampler=options.sampler,
            random_seed=1,
            progressbar=sys.stdout.isatty(),
            reference_kwargs={"draws": multiple * options.draws},
        )
        print(f"\n{name}, with centered={comparison.centered}\n{comparison}", flush=True)
        table = comparison.summary()
        table.to_csv(options.output / f"nuts_{name}.csv")
        comparison.plot().savefig(options.output / f"nuts_{name}.png", dpi=120)
        if "note" in table or table["gap"].xs("laplace2", level="method").abs().max() > AGREEMENT:
            failed.append(name)
    return f"No agreement was shown for {', '.join(failed)}." if failed else 0


if __name__ == "__main__":
    sys.exit(main())
