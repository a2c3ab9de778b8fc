"""Knorr-Held's type IV on a large map. Run ``python -m benchmarks.interactions [method ...]``."""

import resource
import sys
from time import process_time

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.spatial import Delaunay
from threadpoolctl import threadpool_limits

import pymc_laplace as pml
from benchmarks.report import row, table
from pymc_laplace.core.priors.areal import Intrinsic

FORMULA = """cases ~ offset(log(expected)) + bym2(area, W) + rw(year)
    + icar(area, W, time=year, walk=1, center=True)"""


def simulated(areas=3000, years=20):
    """The counts, and the adjacency of random points, without the long edges around them."""
    rng = np.random.default_rng(0)
    points = rng.random((areas, 2))
    edges = Delaunay(points).simplices[:, [[0, 1], [1, 2], [0, 2]]].reshape(-1, 2)
    edges = edges[
        np.linalg.norm(points[edges[:, 0]] - points[edges[:, 1]], axis=1) < 5 / areas**0.5
    ]
    W = sparse.csr_array((np.ones(len(edges)), edges.T), (areas, areas))
    W = (W + W.T > 0).astype(float)
    lower = sparse.coo_array(sparse.tril(W))
    prior = Intrinsic(np.array([lower.row, lower.col], int), lower.data, areas)
    maps = prior.draw((np.ones(()),), rng, years + 1)
    walk = 0.1 * maps[:, 1:].cumsum(axis=1)
    f = walk - walk.mean(axis=1, keepdims=True) + 0.3 * maps[:, :1]
    f += 0.1 * rng.normal(size=(areas, 1)) + 0.05 * rng.normal(size=years).cumsum()
    expected = rng.lognormal(2, 0.5, areas).repeat(years)
    data = pd.DataFrame(np.argwhere(np.ones(f.shape)), columns=["area", "year"])
    return data.assign(expected=expected, cases=rng.poisson(expected * np.exp(f.ravel()))), W


if __name__ == "__main__":
    data, W = simulated()
    table("method", "the fit", "with its printed errors", "memory so far")
    for method in sys.argv[1:] or ("laplace", "auto"):
        with threadpool_limits(1):
            start = process_time()
            fit = pml.fit(
                pml.from_formula(FORMULA, data, "poisson", None, method, context={"W": W})
            )
            fitted = process_time()
            str(fit)
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6  # in kB, on Linux
        row(
            method, f"{fitted - start:.0f} s", f"{process_time() - start:.0f} s", f"{memory:.1f} GB"
        )
