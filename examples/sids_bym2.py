"""Map the relative risk of SIDS in the counties of North Carolina with a BYM2 effect."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm

import pymc_laplace as pml


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--output", type=Path, default=Path("output"), help="for the figure")
    folder = parser.parse_args(argv).output
    folder.mkdir(parents=True, exist_ok=True)

    counties, W = pml.datasets.load("sids"), pml.datasets.adjacency("sids")
    deaths, births = counties["SID74"].to_numpy(), counties["BIR74"].to_numpy()
    expected, index = births * deaths.sum() / births.sum(), np.arange(len(counties))
    with pm.Model() as model:
        eta = pm.Flat("intercept") + pm.math.log(pm.Data("expected", expected))
        effect = pml.BYM2(index, W, pm.HalfFlat("sigma"), pm.Beta("rho", 2, 2))
        pml.GLMM("deaths", pml.Poisson(), eta, {"county": effect}, observed=deaths)
    # The counts say little about the spatial share, so a weak prior keeps it off its bound of 1.
    fit = pml.fit(model, priors=True)
    print(fit)

    # With one expected death, the rate is the risk relative to the state's.
    risk = fit.predict({"county": index}, {"expected": 1}, scale="response", threshold=1)
    table = risk.to_pandas().drop(columns="county_index").set_index(counties["NAME"])
    table.insert(0, "raw", deaths / expected)
    print("", "The highest relative risks", table.nlargest(5, "mean").round(2), sep="\n")

    panels = pml.plots.maps(risk, counties.geometry, ["mean", "sd", "exceedance"])
    panels[0].set_title("relative risk of SIDS, 1974 to 1978")
    for ax in panels:
        ax.set_axis_off()
    panels[0].figure.savefig(folder / "sids_bym2.png", dpi=110)
    plt.close(panels[0].figure)
    print(f"\nSaved {folder / 'sids_bym2.png'}")
    return table


if __name__ == "__main__":
    main()
