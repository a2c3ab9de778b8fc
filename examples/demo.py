"""Fit a spatial Poisson model to the North Carolina SIDS counts, map it, and compare with NUTS."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
import shapely

import pymc_laplace as pml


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
    axes = pml.plots.maps(rates)
    titles = "Sudden infant deaths per 1,000 births, 1974 to 1978", "Standard deviation"
    for ax, title in zip(axes, titles, strict=True):
        counties.boundary.plot(ax=ax, color="0.25", linewidth=0.3)
        ax.set_title(title)
        ax.set_axis_off()
    return axes[0].figure


def save(figure, path):
    figure.savefig(path, dpi=110)
    plt.close(figure)
    print(f"\nSaved {path}\n", flush=True)


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the figures")
    parser.add_argument("--draws", type=int, default=1000, help="of each chain; 0 skips NUTS")
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)

    counties = pml.datasets.load("sids")
    model = declare(counties)
    fit = pml.fit(model)
    print(fit)
    save(map_rates(fit, counties), options.output / "sids_map.png")
    if not options.draws:
        return fit, None

    print("Sampling the three parameters, and then the model with all 100 effects.", flush=True)
    reference = {
        "draws": 3 * options.draws // 2,  # its draws are more correlated
        "tune": options.draws // 2,
        "nuts_sampler": "pymc",
        "compile_kwargs": {"mode": "NUMBA"},  # PyMC 6's default, and quicker than PyMC 5's
    }
    comparison = pml.compare_with_nuts(
        model,
        sampler="independence",  # pml.sample
        centered=True,  # the quicker reference for these data
        reference_kwargs=reference,
        draws=options.draws,
        chains=2,
        cores=2,
        random_seed=1,
    )
    print(f"\n{comparison}")
    save(comparison.plot(), options.output / "sids_nuts.png")
    return fit, comparison


if __name__ == "__main__":
    main()
