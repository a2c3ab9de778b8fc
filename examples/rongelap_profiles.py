"""Profile likelihoods for the radiation counts on Rongelap (Bonat and Ribeiro, Figures 2 and 3).

Both models have a Matérn field of smoothness 2.5. The Poisson one also has a nugget, whose place
the negative binomial's own dispersion takes. The scales and the range are drawn as logarithms.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import paper_models
import pymc_laplace as pml

LABELS = {
    "beta": "intercept",
    "sill": "partial sill",
    "phi": "range (m)",
    "nugget": "nugget variance",
    "alpha": "dispersion",
}
MODELS = {
    "Poisson": {"nugget": True},
    "negative binomial": {"negative_binomial": True},
}


def draw(fit, names, axes, points, n_jobs):
    """Wald's interval is right where a curve is a parabola."""
    for name, ax in zip(names, axes, strict=True):
        curve = fit.profile(name, points=points, n_jobs=n_jobs)
        logged = name != "beta"
        pml.plots.profile(curve.assign(value=np.log(curve["value"])) if logged else curve, ax=ax)
        ax.set(xlabel="log " * logged + LABELS[name], ylim=(0, 7))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--models", nargs="+", choices=MODELS, default=list(MODELS))
    add("--points", type=int, default=8, help="on each side of an estimate")
    add("--n-jobs", type=int, default=1, help="processes; the results do not depend on it")
    add("--output", type=Path, default=Path("output"), help="folder for the figure")
    args = parser.parse_args(argv)

    data, tables = pml.datasets.load("rongelap"), {}
    figure = plt.figure(figsize=(12, 3.2 * len(args.models)), layout="constrained")
    rows = figure.subfigures(len(args.models), squeeze=False)[:, 0]
    for label, row in zip(args.models, rows, strict=True):
        fit = pml.fit(paper_models.rongelap(data, 2.5, **MODELS[label]), small_sample=False)
        names = [name for name in LABELS if name in fit.params]
        row.suptitle(f"{label}, log-likelihood {fit.loglik:.2f}")
        draw(fit, names, row.subplots(1, len(names)), args.points, args.n_jobs)
        intervals = {
            "Wald": fit.confint(names=names),
            "profile": fit.confint("profile", names=names, n_jobs=args.n_jobs),
        }
        table = pd.concat({"": fit.summary().loc[names, ["estimate"]], **intervals}, axis=1)
        print(f"\n{label}: 95% intervals\n{table.map('{:.4g}'.format)}")
        tables[label] = table

    args.output.mkdir(parents=True, exist_ok=True)
    figure.savefig(args.output / "rongelap_profiles.png", dpi=110)
    plt.close(figure)
    print("\nSaved", args.output / "rongelap_profiles.png")
    return tables


if __name__ == "__main__":
    main()
