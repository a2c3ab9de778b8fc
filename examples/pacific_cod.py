"""From a trawl survey of Pacific cod to yearly maps and an index of abundance."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pymc as pm
from matplotlib.colors import LogNorm

import pymc_laplace as pml

CELL = 4  # km2, of the grid


def declare(trawls, years, mesh):
    """A level for each year, a curve in depth, a lasting field and a new field each year."""
    with pm.Model(coords={"year": years}) as model:
        depth, which = pm.Data("depth", trawls["depth_scaled"]), years.get_indexer(trawls["year"])
        eta = pm.Flat("level", dims="year")[pm.Data("which", which)]
        eta += pm.Flat("linear") * depth + pm.Flat("quadratic") * depth**2
        ls = pm.HalfFlat("ls")
        pm.Deterministic("range", 2 * ls)
        lasting, yearly = (
            pml.Field(trawls[["X", "Y"]], pml.Matern(2, ls, nu=1), pm.HalfFlat(sd), approx=mesh)
            for sd in ("sd_lasting", "sd_yearly")
        )
        effects = {"lasting": lasting, "yearly": pml.Replicated(yearly, trawls["year"])}
        family = pml.Tweedie(pm.HalfFlat("phi"), pm.Uniform("p", 1, 2))
        pml.GLMM("density", family, eta, effects, observed=trawls["density"])
    return model


def draw_maps(density, years):
    figure, axes = plt.subplots(
        3, 3, figsize=(10, 8), layout="constrained", sharex=True, sharey=True
    )
    norm = LogNorm(1, 1000, clip=True)
    for ax, year in zip(axes.flat, years, strict=True):
        own = density.isel(point=density["yearly_by"] == year)
        pml.plots.maps(own, columns="mean", axes=ax, norm=norm)
        ax.child_axes[0].remove()  # one bar serves all
        ax.set_title(year)
    bar = plt.cm.ScalarMappable(norm)
    figure.colorbar(bar, ax=axes, shrink=0.6, extend="both", label="expected density, kg per km²")
    figure.supxlabel("easting, km")
    figure.supylabel("northing, km")
    return figure


def draw_index(index):
    figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
    errors = np.abs(index[["lower", "upper"]].T - index["mean"])
    ax.errorbar(index.index, index["mean"], errors, fmt="o", label="mean, with its 95% interval")
    ax.plot(index["at_mode"], "x", color="0.4", label="at the mode of the fields")
    ax.set(
        xlabel="year",
        ylabel="biomass, tonnes",
        ylim=(0, None),
        xticks=index.index[index.index % 2 == 1],
    )
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the figures")
    parser.add_argument("--cutoff", type=float, default=6.0, help="of the mesh, in km")
    parser.add_argument("--draws", type=int, default=1000, help="behind the intervals")
    args = parser.parse_args(argv)
    args.output.mkdir(parents=True, exist_ok=True)

    trawls, cells = pml.datasets.load("pcod"), pml.datasets.load("qcs_grid")
    years = pd.Index(np.unique(trawls["year"]))
    mesh = pml.SPDE(args.cutoff).covering(pd.concat([trawls, cells])[["X", "Y"]])
    fit = pml.fit(declare(trawls, years, mesh))
    print(fit)

    grid = cells.merge(pd.DataFrame({"year": years}), how="cross")
    at = {"lasting": grid, "yearly": grid}
    data = {"depth": grid["depth_scaled"], "which": years.get_indexer(grid["year"])}
    index = fit.predict_total(at, data, weights=CELL / 1000, by=grid["year"], draws=args.draws)
    print("", "Biomass in tonnes", index.round(2), sep="\n")

    figures = {
        "cod_mesh": pml.plots.mesh(fit).figure,
        "cod_maps": draw_maps(fit.predict(at, data, scale="response"), years),
        "cod_index": draw_index(index),
    }
    for name, figure in figures.items():
        figure.savefig(args.output / f"{name}.png", dpi=90)
        plt.close(figure)
        print(f"Saved {args.output / name}.png")
    return index


if __name__ == "__main__":
    main()
