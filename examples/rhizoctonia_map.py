"""The rhizoctonia map (Figure 4) and cross-validation (section 7) of Evangelou, Zhu and Smith."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.spatial import Delaunay

import pymc_laplace as pml
from paper_models import rhizoctonia


def hull_grid(sites, spacing):
    x, y = np.meshgrid(*(np.arange(own.min(), own.max(), spacing) for own in sites.T))
    grid = np.column_stack([x.ravel(), y.ravel()])
    return grid[Delaunay(sites).find_simplex(grid) >= 0]


def root_scores(p, infected):
    """The paper scores single roots: here their mean at a site, where this share is infected."""
    p, share = np.array([1 - p, p]), np.array([1 - infected, infected])
    scores = {
        "Brier": 2 * (1 - p) ** 2,
        "spherical": -p / np.linalg.norm(p, axis=0),
        "logarithmic": -np.log(p),
    }
    return pd.DataFrame({name: (share * score).sum(axis=0) for name, score in scores.items()})


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the figure")
    parser.add_argument("--folds", type=int, default=100, help="100 leaves one site out at a time")
    parser.add_argument("--n-jobs", type=int, default=1)
    options = parser.parse_args(argv)
    options.output.mkdir(parents=True, exist_ok=True)

    data = pml.datasets.load("rhizoctonia")
    sites = data[["x", "y"]].to_numpy()
    fit = pml.fit(rhizoctonia(data), method=pml.Laplace2(cubic="diagonal"), small_sample=False)
    print(fit)

    at = {"field": hull_grid(sites, spacing=10.0)}
    field = fit.predict(at, method="evangelou", plug_in=True, effects_only=True)
    low, high = field["mean"].min(), field["mean"].max()
    print(f"\nAt {field.sizes['point']:,} points, the effect runs from {low:.2f} to {high:.2f}.")
    print("The paper's colour scale is labelled from -0.4 to 0.2.\n")
    validation = pml.cross_validate(fit, options.folds, random_seed=0, n_jobs=options.n_jobs)
    scores = root_scores(*(validation.pointwise[c] / data["total"] for c in ("mean", "observed")))
    print(validation, "", "The paper's scores, of one root", scores.mean().to_string(), sep="\n")

    figure = plt.figure(figsize=(11, 6), layout="constrained")
    above, below = figure.subfigures(2, height_ratios=[3, 2])
    pml.plots.maps(field, label="effect on the log odds", sites=sites, axes=above.subplots(1, 2))
    for ax, score in zip(below.subplots(1, 3), scores, strict=True):
        ax.hist(scores[score], bins=15)
        ax.set(xlabel=f"{score} score", ylabel="sites")
    figure.savefig(options.output / "rhizoctonia_map.png", dpi=110)
    plt.close(figure)
    print(f"\nSaved {options.output / 'rhizoctonia_map.png'}")
    return field, scores


if __name__ == "__main__":
    main()
