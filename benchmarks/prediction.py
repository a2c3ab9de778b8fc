"""The cost and the accuracy of prediction. Run ``python -m benchmarks.prediction [part ...]``."""

import json
import resource
import subprocess
import sys
import warnings
from time import perf_counter

import numpy as np
import pymc as pm
from scipy.spatial.distance import cdist
from scipy.special import expit

import pymc_laplace as pml
from benchmarks.report import arguments, median_and_worst, row, table

# Sites, Vecchia's neighbours, and the numbers of points
SIZES = {"exact": (500, 0, (100_000, 1_000_000)), "vecchia": (5_000, 20, (20_000, 200_000))}
CHAINS = 200


def timed(sites, neighbors, points, plug_in):
    """Seconds to map Poisson rates, and the peak megabytes of the whole process."""
    rng = np.random.default_rng(0)
    xy, grid = rng.random((sites, 2)), rng.random((points, 2))
    signal = np.cos(xy @ rng.normal(0, 10, (2, 200)) + rng.uniform(0, 7, 200)).sum(axis=1) / 14
    with pm.Model() as model:
        cov = pm.gp.cov.Matern32(2, ls=pm.HalfFlat("ls"))
        approx = pml.Vecchia(neighbors) if neighbors else None
        field = pml.Field(xy, cov, pm.HalfFlat("sigma"), approx=approx)
        y = rng.poisson(np.exp(1 + signal))
        pml.GLMM("y", pml.Poisson(), pm.Flat("beta"), {"field": field}, "laplace", observed=y)
    fit = pml.fit(model, small_sample=False)
    fit.predict({"field": grid[:10]}, progressbar=False)  # pays for the standard errors
    start = perf_counter()
    fit.predict({"field": grid}, scale="response", plug_in=plug_in, progressbar=False)
    seconds, peak = perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return seconds, peak / (1e6 if sys.platform == "darwin" else 1e3)


def cost(part):
    """Each row is measured in a process of its own, so that its peak memory is its own too."""
    sites, neighbors, counts = SIZES[part]
    table(f"{part}, {sites:,} sites", "points", "seconds", "µs a point", "peak MB")
    for plug_in in (False, True):
        for points in counts:
            call = f"timed({sites}, {neighbors}, {points}, {plug_in})"
            code = f"from benchmarks.prediction import timed; print(list({call}))"
            seconds, peak = json.loads(subprocess.check_output([sys.executable, "-c", code]))
            figures = (
                f"{points:,}",
                f"{seconds:.3g}",
                f"{1e6 * seconds / points:.3g}",
                f"{peak:.0f}",
            )
            row("`plug_in=True`" if plug_in else "default", *figures)


def hmc_means(K, eta, y, iterations, rng):
    """Each chain's posterior mean of inv(K) u for binary data, by HMC on the whitened field."""
    L = np.linalg.cholesky(K)
    # Half the largest curvature of a binary log-density sets the metric.
    root = np.linalg.inv(np.linalg.cholesky(np.eye(len(K)) + L.T @ L / 8)).T
    A, prior = L @ root, root.T @ root

    def energy(x):
        f, pull = eta + x @ A.T, x @ prior
        value = np.sum(np.logaddexp(0, f) - y * f + x * pull / 2, axis=1)
        return value, (expit(f) - y) @ A + pull

    x, total = rng.standard_normal((CHAINS, len(K))), 0.0
    value, slope = energy(x)
    for i in range(-30, iterations):
        p, h = rng.standard_normal(x.shape), rng.uniform(0.25, 0.45)
        before, moved, new_slope = value + (p * p).sum(axis=1) / 2, x, slope
        for _ in range(5):
            p = p - h / 2 * new_slope
            moved = moved + h * p
            new_value, new_slope = energy(moved)
            p = p - h / 2 * new_slope
        keep = before - new_value - (p * p).sum(axis=1) / 2 > -rng.standard_exponential(CHAINS)
        x[keep], value[keep], slope[keep] = moved[keep], new_value[keep], new_slope[keep]
        total += x * (i >= 0) / iterations
    return np.linalg.solve(L.T, root @ total.T).T


def gaps_to_mcmc(sites=200, iterations=1000, sigma=1.5, seed=0):
    """The RMS gap of each predictive mean to MCMC's, at 100 points, with a known covariance."""
    rng = np.random.default_rng(seed)
    xy, new = rng.random((sites, 2)), rng.random((100, 2))
    K, cross = (sigma**2 * np.exp(-cdist(a, xy) / 0.2) for a in (xy, new))
    y = rng.binomial(1, expit(np.linalg.cholesky(K) @ rng.standard_normal(sites) - 0.5))
    with pm.Model() as model:
        field = pml.Field(xy, pm.gp.cov.Matern12(2, ls=0.2), sigma)
        pml.GLMM("y", pml.Bernoulli(), pm.Flat("beta"), {"field": field}, "laplace", observed=y)
    fit = pml.fit(model, small_sample=False)
    means = fit.params["beta"] + hmc_means(K, fit.params["beta"], y, iterations, rng) @ cross.T
    gaps = {
        method: fit.predict({"field": new}, plug_in=True, method=method)["mean"] - means.mean(0)
        for method in ("mode", "corrected")
    }
    gaps["Monte Carlo error"] = means.std(axis=0) / np.sqrt(CHAINS)
    return {name: float(np.sqrt(np.mean(gap**2))) for name, gap in gaps.items()}


def accuracy(seeds):
    print(f"\nThe median (and the worst) of {seeds} data sets")
    names = "mode", "corrected", "Monte Carlo error"
    table("200 binary sites", *names, "fits that warned")
    for sigma in (1.0, 2.0, 3.0):
        gaps, warned = [], 0
        for seed in range(seeds):
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                gaps.append(gaps_to_mcmc(sigma=sigma, seed=seed))
            warned += any(w.category is pml.LaplaceWarning for w in caught)
        cells = (median_and_worst([own[name] for own in gaps], ".3f") for name in names)
        row(f"`sigma` {sigma:g}", *cells, warned)


def main():
    args = arguments(__doc__, [*SIZES, "accuracy"], seeds=(5, "the data sets, for `accuracy`"))
    for part in args.parts:
        if part in SIZES:
            cost(part)
        else:
            accuracy(args.seeds)


if __name__ == "__main__":
    main()
