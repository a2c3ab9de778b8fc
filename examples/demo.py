"""Fit a spatial Poisson model to the North Carolina SIDS counts, map it, and sample it."""

import argparse
import warnings
from pathlib import Path

# Under PyMC 5, ArviZ announces its next version on import, and PyTensor misses a BLAS it won't use.
warnings.filterwarnings("ignore", r"\s*ArviZ is undergoing|PyTensor could not link to a BLAS")

import arviz as az  # noqa: E402
import matplotlib.pyplot as plt  # noqa: E402
import numpy as np  # noqa: E402
import pymc as pm  # noqa: E402
import shapely  # noqa: E402

import pymc_laplace as pml  # noqa: E402

LABELS = {
    "intercept": "log deaths per 1,000 births",
    "sigma": "standard deviation of the field",
    "ls": "range, km",
}


def declare(counties):
    """Deaths per 1,000 births from 1974 to 1978, with a field over the counties' centroids."""
    with pm.Model() as model:
        intercept = pm.Normal("intercept", 0, 2)
        sigma = pm.HalfNormal("sigma", 1)
        ls = pm.LogNormal("ls", np.log(50), 0.7)  # kilometres
        births = pm.Data("births", counties["BIR74"].to_numpy(float))
        pml.GLMM(
            "deaths",
            family=pml.Poisson(),
            eta=intercept + pm.math.log(births / 1000),
            effects={"field": pml.Field(counties[["x", "y"]], pm.gp.cov.Matern12(2, ls=ls), sigma)},
            method="auto",
            observed=counties["SID74"],
        )
    return model


def map_rates(fit, counties, spacing=4.0):
    """The rate on a grid over the state, with `spacing` kilometres between its points."""
    west, south, east, north = counties.total_bounds
    x, y = np.meshgrid(np.arange(west, east, spacing), np.arange(south, north, spacing))
    inside = shapely.contains_xy(counties.union_all(), x, y)
    grid = np.column_stack([x[inside], y[inside]])
    rates = fit.predict({"field": grid}, data={"births": 1000}, scale="response")
    axes = pml.plots.maps(rates, label="deaths per 1,000 births")
    axes[0].set_title("Sudden infant deaths in North Carolina, 1974 to 1978")
    for ax in axes:
        counties.boundary.plot(ax=ax, color="0.25", linewidth=0.3)
        ax.set_axis_off()
    return axes[0].figure


def plot_posterior(idata, fit):
    figure, axes = plt.subplots(1, 3, figsize=(10, 3), layout="constrained")
    for ax, (name, label) in zip(axes, LABELS.items(), strict=True):
        draws = idata["posterior"][name].to_numpy().ravel()
        bins = np.linspace(*np.quantile(draws, [0.001, 0.995]), 41)
        ax.hist(draws, bins, density=True, label="posterior")
        ax.axvline(fit.params[name], color="black", label="ML estimate")
        ax.set(xlabel=f"{name}: {label}", yticks=[])
    axes[0].set_ylabel("density")
    axes[-1].legend()
    return figure


def beside_nuts(model, draws):
    reference = {
        "tune": draws // 2,
        "draws": 3 * draws // 2,  # they are more correlated than ours
        "nuts_sampler": "pymc",
        "compile_kwargs": {"mode": "NUMBA"},  # PyMC 6's default, and quicker than PyMC 5's
    }
    return pml.compare_with_nuts(
        model,
        centered=True,  # the quicker reference for these data
        reference_kwargs=reference,
        draws=draws,
        chains=2,
        cores=2,
        random_seed=1,
    )


def save(figure, path):
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print(f"\nSaved {path}\n", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the figures")
    parser.add_argument("--draws", type=int, default=1000, help="of each chain; 0 skips sampling")
    parser.add_argument("--nuts", action="store_true", help="also compare with plain PyMC's NUTS")
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)

    counties = pml.datasets.load("sids")
    model = declare(counties)
    fit = pml.fit(model)
    print(fit)
    save(map_rates(fit, counties), options.output / "sids_map.png")
    if not options.draws:
        return fit, None

    idata = pml.sample(model, options.draws, random_seed=1, progressbar=False)
    run = idata["posterior"].attrs
    print(f"The posterior took {run['sampling_time']:.1f} s.")
    print(f"Its log evidence is {run['log_evidence']:.3f} ± {run['log_evidence_se']:.3f}.\n")
    print(az.summary(idata).to_string())
    save(plot_posterior(idata, fit), options.output / "sids_posterior.png")
    if options.nuts:
        print("Plain PyMC now compiles and samples the model with all 100 effects.", flush=True)
        print(f"\n{(comparison := beside_nuts(model, options.draws))}")
        save(comparison.plot(), options.output / "sids_nuts.png")
    else:
        print("To set it beside plain PyMC's NUTS, which takes minutes: make demo ARGS=--nuts")
    return fit, idata


if __name__ == "__main__":
    main()
