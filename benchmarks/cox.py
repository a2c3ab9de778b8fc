"""Do the intervals of a log-Gaussian Cox process cover? Run ``python -m benchmarks.cox``.

The field is simulated on a grid far finer than the nodes, and each fit takes every default.
"""

import argparse
import warnings

import numpy as np
from scipy import special

import pymc_laplace as pml
from benchmarks.report import row, table

CELLS = 256  # along a side of the unit square


def simulated(rng, count=600, sd=1.0, ls=0.08, slope=1.0):
    """The points and the true values. The Matérn field comes from a circulant embedding."""
    lags = np.minimum(k := np.arange(4 * CELLS), 4 * CELLS - k) / CELLS
    r = np.maximum(np.sqrt(2) * np.hypot(lags, lags[:, None]) / ls, 1e-12)
    spectrum = np.fft.fft2(r * special.k1(r)).real.clip(0)
    field = np.fft.ifft2(np.sqrt(spectrum) * np.fft.fft2(rng.normal(size=r.shape))).real
    level = np.log(count * slope / np.expm1(slope)) - sd**2 / 2
    east = (np.arange(CELLS)[:, None] + 0.5) / CELLS
    counts = rng.poisson(np.exp(level + slope * east + sd * field[:CELLS, :CELLS]) / CELLS**2)
    corners = np.repeat(np.argwhere(counts), counts[counts > 0], axis=0)
    truth = {"Intercept": level, "x": slope, "field_sd": sd, "field_ls": ls}
    return (corners + rng.random(corners.shape)) / CELLS, truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--ls", type=float, default=0.08)
    args = parser.parse_args()
    warnings.simplefilter("ignore", pml.LaplaceWarning)
    summaries = []
    for seed in range(args.replicates):
        xy, truth = simulated(np.random.default_rng(seed), ls=args.ls)
        nodes = pml.point_pattern(xy, (0, 0, 1, 1))
        model = pml.from_formula("count ~ x + field(x, y)", nodes, "point_process")
        summaries.append(pml.fit(model).summary())
    table("parameter", "true", "median estimate", "coverage of 95% intervals")
    for name, true in truth.items():
        estimate, lower, upper = np.transpose(
            [s.loc[name, ["estimate", "lower", "upper"]] for s in summaries]
        )
        covered = np.mean((lower < true) & (true < upper))
        row(name, f"{true:.3g}", f"{np.median(estimate):.3g}", f"{covered:.2f}")


if __name__ == "__main__":
    main()
