"""What the allowance for estimated variances costs. Run ``python -m benchmarks.allowance``.

Times are CPU seconds, so give it one BLAS thread.
"""

import resource
import warnings
from functools import partial
from statistics import median
from time import process_time

import numpy as np
import pandas as pd

import pymc_laplace as pml
from benchmarks import coverage
from benchmarks.report import arguments, row, table


def seconds(call):
    start = process_time()
    return call(), process_time() - start


def survey(sites, field="field(east, north)"):
    """Counts on the unit square."""
    rng = np.random.default_rng(0)
    xy, x = rng.random((sites, 2)), rng.normal(size=sites)
    signal = np.cos(xy @ rng.normal(0, 10, (2, 200)) + rng.uniform(0, 7, 200)).sum(axis=1) / 14
    frame = pd.DataFrame({"east": xy[:, 0], "north": xy[:, 1], "x": x})
    return coverage.replicate(rng, field, frame, signal, "poisson", {})


def declare(case):
    return pml.from_formula(case.formula, case.frame, case.family)


def with_errors(case, small_sample):
    return pml.fit(declare(case), small_sample=small_sample).summary()


def fits():
    """From the declaration to the summary, in turn without and with the allowance."""
    rng = np.random.default_rng(0)
    cases = {
        f"200 rows in 10 groups, {family}": (coverage.groups([20] * 10, family, 0.7, rng), 9)
        for family in ("normal", "poisson", "bernoulli", "negative_binomial")
    }
    cases["200 sites, exact"] = survey(200), 5
    vecchia = "field(east, north, approx=Vecchia(20))"
    cases["20,000 sites, Vecchia"] = survey(20_000, vecchia), 1
    with_errors(survey(1000, vecchia), True)  # loads the modules and the sparse Cholesky
    table("fit", "asymptotic, s", "default, s", "added")
    for name, (case, rounds) in cases.items():
        times = [
            [seconds(partial(with_errors, case, allow))[1] for allow in (False, True)]
            for _ in range(rounds)
        ]
        plain, default = map(median, zip(*times, strict=True))
        row(name, f"{plain:.2g}", f"{default:.2g}", f"{default / plain - 1:.0%}")


def cells(side, districts):
    """A square grid, in a square number of districts."""
    east, north = (np.indices((side, side)).reshape(2, -1) + 0.5) / side
    across = round(districts**0.5)
    district = (across * east).astype(int) * across + (across * north).astype(int)
    return pd.DataFrame({"east": east, "north": north, "x": 0.0, "district": district})


def totals():
    """From 300 exact sites. The memory is the peak of the process so far."""
    model = declare(survey(300))
    fit, plain = pml.fit(model), pml.fit(model, small_sample=False)
    idata = pml.sample(model, cores=1, random_seed=0, progressbar=False)
    posterior = pml.Posterior(idata, model, cores=1)
    table("from", "cells", "districts", "s", "peak MB")
    for name, source, side, districts in [
        ("a fit", fit, 114, 1),
        ("a posterior", posterior, 57, 1),
        ("a fit, asymptotic", plain, 1000, 100),
        ("a fit", fit, 1000, 100),
        ("a posterior", posterior, 1000, 100),
    ]:
        options = {"by": "district", "normalize": True, "threshold": 2, "progressbar": False}
        time = seconds(partial(source.predict_total, cells(side, districts), **options))[1]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        row(name, f"{side**2:,}", districts, f"{time:.2g}", f"{peak:.0f}")


if __name__ == "__main__":
    warnings.simplefilter("ignore", pml.LaplaceWarning)
    parts = {"totals": totals, "fits": fits}
    for part in arguments(__doc__, parts).parts:
        parts[part]()
