"""The cost of one value and gradient at 1,000 sites. Run ``python -m benchmarks.limit``.

The unit is one LAPACK `potrf` plus one `potri`, which the log-determinant and its gradient need.
"""

from time import perf_counter

import numpy as np
from scipy.linalg import lapack

import pymc_laplace as pml
from benchmarks.cases import declare, spatial
from benchmarks.report import row, table
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.estimating.problem import Objective

SITES, REPEATS = 1000, 25


def median_seconds(call, arguments):
    times = []
    for argument in arguments:
        start = perf_counter()
        call(argument)
        times.append(perf_counter() - start)
    return np.median(times)


def factor_and_invert(A):
    lapack.dpotri(lapack.dpotrf(A, lower=1, clean=0, overwrite_a=1)[0], lower=1, overwrite_c=1)


def main():
    solution, rng = pml.fit(declare(spatial(SITES)))._solution, np.random.default_rng(0)
    first, second = solution.problem, solution.problem.with_method(pml.Laplace2())
    # Steps of 5% in each parameter, as an optimiser or a sampler takes them
    path = solution.z + 0.05 * rng.standard_normal((REPEATS, len(solution.z)))
    with blas_threads(large=True):
        matrices = (np.asfortranarray(np.eye(SITES) + 1) for _ in path)
        unit = median_seconds(factor_and_invert, matrices)
        warm, cold = (
            median_seconds(f, path) for f in (Objective(first), lambda z: Objective(first)(z))
        )
        higher = median_seconds(Objective(second), path)
    table("at 1,000 sites", "ms", "ratio", "target")
    row("`potrf` and `potri`", f"{1e3 * unit:.1f}", "", "")
    row("first order, from the last mode", f"{1e3 * warm:.1f}", f"{warm / unit:.2f} units", "2.5")
    row("first order, from no mode", f"{1e3 * cold:.1f}", f"{cold / unit:.2f} units", "")
    row("second order", f"{1e3 * higher:.1f}", f"{higher / warm:.2f} first-order ones", "4")


if __name__ == "__main__":
    main()
