"""Each method's error against the exact ML fit, and its cost, on typical kinds of data.

The exact fit comes from quadrature with many nodes where that applies, and elsewhere from annealed
importance sampling. The part `methods` tries every method on one sample of each kind, and the part
`auto` tries method="auto" on several.
"""

import time
import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_laplace as pml
from benchmarks import report
from benchmarks.annealing import anneal
from benchmarks.kinds import KINDS
from pymc_laplace.estimating.problem import Objective

# label: (method, algorithm)
WAYS = {
    "laplace": ("laplace", "quasi-newton"),
    "laplace2": ("laplace2", "quasi-newton"),
    "diagonal": (pml.Laplace2("diagonal"), "quasi-newton"),
    "ep": ("ep", "quasi-newton"),
    "corrected": (pml.EP(corrected=True), "quasi-newton"),
    "ela": ("ela", "quasi-newton"),
    "ela from ep": (pml.ELA(proposal="ep"), "quasi-newton"),
    "quadrature": ("quadrature", "quasi-newton"),
    "Separable(1)": (pml.Separable(1), "quasi-newton"),
    "Separable(2)": (pml.Separable(2), "quasi-newton"),
    "h-likelihood": ("laplace2", "h-likelihood"),
    "aemg": ("laplace", "aemg"),
    "mcemg": ("laplace", "mcemg"),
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


@dataclass(frozen=True)
class Truth:
    """The exact estimates, and the exact log-likelihood at the fit that they were found from."""

    estimates: np.ndarray
    error: float  # of the estimates, in standard errors
    loglik: float
    loglik_error: float


def annealed(sample, graph, z, stages, draws):
    """The log-likelihood and its error, and the gradient and each chain's part of its error."""

    def moments(z):
        return sample.moments(**graph.natural(z))

    slopes, rng = [], np.random.default_rng(0)
    for h in 1e-5 * np.eye(len(z)):
        d_eta, dK = ((a - b) / 2e-5 for a, b in zip(moments(z + h), moments(z - h), strict=True))
        slopes.append((d_eta, dK if dK.any() else None))
    found = anneal(sample.y, sample.trials, *moments(z), slopes, rng, stages, draws)
    gradient = found.gradients.mean(axis=0)
    errors = (found.gradients - gradient) / len(found.gradients)
    return found.loglik, found.loglik_error, gradient, errors


def truth(sample, fit, stages=60, draws=100):
    """One Newton step from a fit that is near it. The fit's Hessian only scales that step."""
    at, z = fit._solution.uncertainty, fit._solution.z
    if pml.Quadrature().unsupported_reason(fit._solution.problem.marginals[0].layout):
        loglik, loglik_error, gradient, errors = annealed(sample, at.graph, z, stages, draws)
    else:
        rough, (loglik, gradient) = (objective(fit, pml.Quadrature(n))(z) for n in (60, 100))
        loglik_error, errors = abs(rough[0] - loglik), (rough[1] - gradient)[None]
    newton = at.coordinates.jacobian(at.w) @ at.root @ at.root.T
    estimates = flat(at.graph.natural(at.coordinates.to_z(at.w + gradient @ newton)))
    error = np.linalg.norm(errors @ newton @ at.slopes.T, axis=0) / standard_errors(fit)
    if error.max() > 0.02 and draws < 2500:
        return truth(sample, fit, stages, 5 * draws)
    return Truth(estimates, error.max(), loglik, loglik_error)


def standard_errors(fit):
    se = flat(fit.se)
    return np.where(se > 0, se, np.inf)  # an estimate on a boundary has none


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
    sample = KINDS[kind](np.random.default_rng(0))
    model = sample.model()
    run(model, *WAYS["laplace"])  # pays for the imports
    ways = {label: way for label, way in WAYS.items() if label != "mcemg" or kind in MCEMG}
    runs = {label: found for label, way in ways.items() if (found := run(model, *way))}
    near = runs["corrected"].fit
    true, se = truth(sample, near, stages=300), standard_errors(near)
    exact = true.estimates
    sigma = near._solution.graph.labels.index("sigma")
    estimates, scale, loglik, fits, evaluations = {}, {}, {}, {}, {}
    for label, found in runs.items():
        own = flat(found.fit.params)
        estimates[label] = f"{np.abs((own - exact) / se).max():.2f}" + "*" * found.warned
        scale[label] = f"{100 * (own[sigma] / exact[sigma] - 1):+z.1f}"
        fits[label] = f"{found.seconds / runs['laplace'].seconds:.1f}"
        if WAYS[label][1] == "quasi-newton":
            method = found.fit._solution.problem.marginals[0].spec.method
            error = objective(near, method).value(near._solution.z) - true.loglik
            loglik[label] = f"{error:+z.3f}"
            evaluations[label] = evaluation_seconds(near, method)
    evaluations = {label: f"{t / evaluations['laplace']:.1f}" for label, t in evaluations.items()}
    estimates["reference"], loglik["reference"] = f"{true.error:.3f}", f"{true.loglik_error:.3f}"
    seconds = ", ".join(f"{label} {found.seconds:.2f}" for label, found in runs.items())
    print(f"{kind}, CPU seconds of a fit: {seconds}", flush=True)
    for label in ("ela", "ela from ep"):
        loglik[f"k of {label}"] = f"{runs[label].fit.pareto_k:.2f}"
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


def methods(kinds, seeds):
    results = {kind: measure(kind) for kind in kinds}
    for title in next(iter(results.values())):
        print(f"\n{title}\n\n{markdown({kind: rows[title] for kind, rows in results.items()})}")


def auto(kinds, seeds):
    """The largest error in standard errors, for each seed (* the fit warned)."""
    report.table("data", "errors", "reference", "methods taken", "time, over the first order's")
    for kind in kinds:
        errors, own, taken, times = [], [], [], []
        for seed in range(seeds):
            sample = KINDS[kind](np.random.default_rng(seed))
            first, found = (run(sample.model(), m, "quasi-newton") for m in ("laplace", "auto"))
            fit, true = found.fit, truth(sample, found.fit)
            error = np.abs(flat(fit.params) - true.estimates) / standard_errors(fit)
            errors.append(f"{error.max():.2f}" + "*" * found.warned)
            own.append(true.error)
            taken.append(fit.method)
            times.append(found.seconds / first.seconds)
        cells = ", ".join(errors), f"{max(own):.3f}", ", ".join(taken), f"{np.median(times):.1f}"
        report.row(kind, *cells)


def main():
    parts = {part.__name__: part for part in (methods, auto)}
    args = report.arguments(
        __doc__, parts, kind=("", "only the kinds with this word"), seeds=(5, "for `auto`")
    )
    with threadpool_limits(1):
        for name in args.parts:
            parts[name]([kind for kind in KINDS if args.kind in kind], args.seeds)


if __name__ == "__main__":
    main()
