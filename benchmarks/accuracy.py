"""Each method's error against a near-exact answer, and its cost, on typical kinds of data.

The near-exact answer is quadrature with many nodes where that applies. Elsewhere it is ELA with
many draws and two seeds, and half the gap between them is shown as its own error.
"""

import argparse
import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
from scipy import linalg, special
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

import pymc_laplace as pml
from pymc_laplace.estimating.problem import Objective

DRAWS = 100_000
# label: (method, algorithm)
WAYS = {
    "laplace": ("laplace", "quasi-newton"),
    "laplace2": ("laplace2", "quasi-newton"),
    "diagonal": (pml.Laplace2("diagonal"), "quasi-newton"),
    "ela": ("ela", "quasi-newton"),
    "quadrature": ("quadrature", "quasi-newton"),
    "Separable(1)": (pml.Separable(1), "quasi-newton"),
    "Separable(2)": (pml.Separable(2), "quasi-newton"),
    "h-likelihood": ("laplace2", "h-likelihood"),
    "aemg": ("laplace", "aemg"),
    "mcemg": ("laplace", "mcemg"),
}


def declare(effects, g, intercept, trials, rng):
    """Binomial responses, or Poisson without `trials`, on an intercept and one covariate."""
    X = np.column_stack([np.ones(len(g)), rng.standard_normal(len(g))])
    f = X @ [intercept, 0.5] + g
    y = rng.binomial(trials, special.expit(f)) if trials else rng.poisson(np.exp(f))
    family = pml.Binomial(trials) if trials else pml.Poisson()
    pml.GLMM("y", family, X @ pm.Flat("beta", shape=2), effects, observed=y)


def clusters(rng, groups, size, sigma, intercept, trials=None):
    group = np.repeat(np.arange(groups), size)
    effects = {"group": pml.Grouped(group, pm.HalfFlat("sigma"))}
    declare(effects, rng.normal(0, sigma, groups)[group], intercept, trials, rng)


def crossed(rng, levels, size, sigma):
    a = np.repeat(np.arange(levels), size)
    b = rng.permutation(a)
    effects = {"a": pml.Grouped(a, pm.HalfFlat("sigma")), "b": pml.Grouped(b, pm.HalfFlat("tau"))}
    declare(effects, sum(rng.normal(0, sigma, levels)[k] for k in (a, b)), 0.0, 1, rng)


def field(rng, sites, sigma, intercept, trials=None):
    xy = rng.random((sites, 2))
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / 0.15))
    effects = {
        "field": pml.Field(xy, pm.gp.cov.Matern12(2, pm.HalfFlat("ls")), pm.HalfFlat("sigma"))
    }
    declare(effects, sigma * root @ rng.standard_normal(sites), intercept, trials, rng)


def disease_map(rng, side, sigma, intercept):
    path, areas = np.eye(side, k=1) + np.eye(side, k=-1), np.arange(side**2)
    W = np.kron(path, np.eye(side)) + np.kron(np.eye(side), path)
    K = linalg.pinvh(np.diag(W.sum(axis=1)) - W)
    K = 0.6 * K / np.exp(np.log(K.diagonal()).mean()) + 0.4 * np.eye(len(K))
    effects = {"map": pml.BYM2(areas, W, pm.HalfFlat("sigma"), pm.Uniform("rho"))}
    declare(
        effects, sigma * np.linalg.cholesky(K) @ rng.standard_normal(len(K)), intercept, None, rng
    )


KINDS = {
    "binary pairs": lambda rng: clusters(rng, 300, 2, 2.0, 0.0, trials=1),
    "binary clusters": lambda rng: clusters(rng, 60, 10, 1.0, -0.5, trials=1),
    "clustered counts": lambda rng: clusters(rng, 200, 2, 1.0, -1.0),
    "crossed binary": lambda rng: crossed(rng, 60, 6, 1.2),
    "binary field": lambda rng: field(rng, 200, 1.5, 0.0, trials=1),
    "prevalence field": lambda rng: field(rng, 120, 1.0, -1.0, trials=20),
    "small-count field": lambda rng: field(rng, 150, 1.0, 0.0),
    "large-count field": lambda rng: field(rng, 120, 0.6, 4.0),
    "disease map": lambda rng: disease_map(rng, 12, 0.7, 0.7),
}
MCEMG = ("binary clusters", "prevalence field", "small-count field")  # it is too slow for all


@dataclass(frozen=True)
class Run:
    fit: pml.Fit
    seconds: float
    warned: bool


def run(model, method, algorithm):
    """None if it does not apply."""
    count, start = 0, time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while (seconds := time.process_time() - start) < 0.15:  # the clock ticks coarsely
            try:
                fit, count = pml.fit(model, method, algorithm=algorithm), count + 1
            except ValueError as error:
                if "does not apply" not in str(error):
                    raise
                return None
    return Run(fit, seconds / count, any(w.category is pml.LaplaceWarning for w in caught))


def flat(values):
    return np.hstack(list(values.values()))


def objective(fit, method):
    return Objective(fit._solution.problem.with_method(method))


def newton(fit, method):
    """By this method: the log-likelihood at the fit, and the maximum that Newton's steps reach."""
    at, function, values = fit._solution.uncertainty, objective(fit, method), []
    w = at.w
    for _ in range(6):
        value, gradient = function(at.coordinates.to_z(w))
        values.append(value)
        step = gradient @ at.coordinates.jacobian(w) @ at.root  # in standard errors
        w = w + at.root @ step
        if np.linalg.norm(step) < 0.15:
            return values[0], flat(at.graph.natural(at.coordinates.to_z(w)))
    raise RuntimeError(f"The maximum by {method} was not found.")


def evaluation_seconds(fit, method):
    """Of a value and gradient, from the mode at a point nearby, as in a fit or in NUTS."""
    function, count = objective(fit, method), 0
    function(fit._solution.z)
    start = time.process_time()
    while (seconds := time.process_time() - start) < 0.25:
        function(fit._solution.z + 0.02 * (-1) ** count)
        count += 1
    return seconds / count


def measure(kind):
    """A row for each table."""
    with pm.Model() as model:
        KINDS[kind](np.random.default_rng(0))
    run(model, *WAYS["laplace"])  # pays for the imports
    ways = {label: way for label, way in WAYS.items() if label != "mcemg" or kind in MCEMG}
    runs = {label: found for label, way in ways.items() if (found := run(model, *way))}
    best = next(
        runs[k] for k in ("quadrature", "laplace2", "ela") if k in runs and not runs[k].warned
    )
    near, methods = best.fit, [pml.ELA(DRAWS, seed) for seed in (1, 2)]
    if "quadrature" in runs:
        methods = [pml.Quadrature(60), pml.Quadrature(100)]
    values, points = map(np.array, zip(*(newton(near, m) for m in methods), strict=True))
    exact, se = points.mean(axis=0), flat(near.se)
    sigma = near._solution.graph.labels.index("sigma")
    estimates, scale, loglik, fits, evaluations = {}, {}, {}, {}, {}
    for label, found in runs.items():
        own = flat(found.fit.params)
        estimates[label] = f"{np.abs((own - exact) / se).max():.2f}" + "*" * found.warned
        scale[label] = f"{100 * (own[sigma] / exact[sigma] - 1):+z.1f}"
        fits[label] = f"{found.seconds / runs['laplace'].seconds:.1f}"
        if WAYS[label][1] == "quasi-newton":
            method = found.fit._solution.problem.marginals[0].spec.method
            error = objective(near, method).value(near._solution.z) - values.mean()
            loglik[label] = f"{error:+z.3f}"
            evaluations[label] = evaluation_seconds(near, method)
    evaluations = {label: f"{t / evaluations['laplace']:.1f}" for label, t in evaluations.items()}
    estimates["reference"] = f"{(np.ptp(points, axis=0) / se).max() / 2:.2f}"
    loglik["reference"] = f"{np.ptp(values) / 2:.3f}"
    ela = runs["ela"].fit
    seconds = ", ".join(f"{label} {found.seconds:.2f}" for label, found in runs.items())
    print(f"{kind}, CPU seconds of a fit: {seconds}", flush=True)
    loglik["ELA's mc_error, k"] = f"{ela.mc_error:.2f}, {ela.pareto_k:.2f}"
    return {
        "The largest error of an estimate, in standard errors (* the fit warned)": estimates,
        "The error of sigma, in per cent": scale,
        "The error of the log-likelihood, at the best estimate": loglik,
        "CPU time of a fit, relative to the first order": fits,
        "CPU time of a value and gradient, relative to the first order": evaluations,
    }


def markdown(rows):
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows)).fillna("")
    table = table[[label for label in WAYS if label in table] + [c for c in table if c not in WAYS]]
    lines = [["data", *table], ["---"] * (1 + table.shape[1]), *table.itertuples()]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("--kind", action="append", choices=KINDS, help="only this kind of data")
    with threadpool_limits(1):
        results = {kind: measure(kind) for kind in parser.parse_args().kind or KINDS}
    for title in next(iter(results.values())):
        print(f"\n{title}\n\n{markdown({kind: rows[title] for kind, rows in results.items()})}")


if __name__ == "__main__":
    main()
