"""Each method's error against the exact ML fit, and its cost, on typical kinds of data.

The exact fit comes from quadrature with many nodes where that applies, and elsewhere from annealed
importance sampling. The part `methods` tries every method on several data sets of each kind, and
the part `auto` tries method="auto" on the same ones. The part `cost` times the first of each kind.
"""

import sys
import time
import warnings
from collections import Counter
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

import pymc_laplace as pml
from benchmarks import report
from benchmarks.annealing import anneal
from benchmarks.kinds import KINDS
from pymc_laplace.estimating.problem import Objective

SETTLED = 0.25  # standard errors, by which an exact fit may be uncertain
# label: (method, algorithm)
WAYS = {
    "auto": ("auto", "quasi-newton"),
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


def run(model, method, algorithm, least_seconds=0.0):
    """None if it does not apply. The clock ticks coarsely, so a short fit can be repeated."""
    count, start = 0, time.process_time()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        while (seconds := time.process_time() - start) < least_seconds or not count:
            try:
                fit, count = (
                    pml.fit(model, method, algorithm=algorithm, small_sample=False),
                    count + 1,
                )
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
    at, graph, z = fit._solution.information, fit._solution.graph, fit._solution.z
    if pml.Quadrature().unsupported_reason(fit._solution.problem.marginals[0].layout):
        loglik, loglik_error, gradient, errors = annealed(sample, graph, z, stages, draws)
    else:
        rough, (loglik, gradient) = (objective(fit, pml.Quadrature(n))(z) for n in (60, 100))
        loglik_error, errors = abs(rough[0] - loglik), (rough[1] - gradient)[None]
    newton = at.coordinates.jacobian(at.w) @ at.root @ at.root.T
    estimates = flat(graph.natural(at.coordinates.to_z(at.w + gradient @ newton)))
    slopes = fit._solution.uncertainty.slopes
    error = np.linalg.norm(errors @ newton @ slopes.T, axis=0) / standard_errors(fit)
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


def run_all(kind, model, least_seconds=0.0):
    """Each way that applies, by its label."""
    ways = {label: way for label, way in WAYS.items() if label != "mcemg" or kind in MCEMG}
    runs = {label: run(model, *way, least_seconds) for label, way in ways.items()}
    return {label: found for label, found in runs.items() if found}


def method_of(fit):
    return fit._solution.problem.marginals[0].spec.method


def has_own_likelihood(label):
    return label != "auto" and WAYS[label][1] == "quasi-newton"


@dataclass(frozen=True)
class Errors:
    """Of one fit, against the exact fit of the same data."""

    estimates: float  # the largest, in standard errors
    sigma: float  # in per cent
    loglik: float | None  # at the corrected EP fit, which is near the exact maximum
    warned: bool
    method: str
    pareto_k: float | None


@dataclass(frozen=True)
class Comparison:
    """All fits of one data set."""

    truth: Truth
    errors: dict[str, Errors]


@cache
def compare(kind, seed):
    sample = KINDS[kind](np.random.default_rng(seed))
    runs = run_all(kind, sample.model())
    near = runs["corrected"].fit
    true, se = truth(sample, near, stages=300), standard_errors(near)
    sigma = near._solution.graph.labels.index("sigma")
    errors = {}
    for label, found in runs.items():
        fit, own, loglik = found.fit, flat(found.fit.params), None
        if has_own_likelihood(label):
            loglik = objective(near, method_of(fit)).value(near._solution.z) - true.loglik
        errors[label] = Errors(
            estimates=np.abs((own - true.estimates) / se).max(),
            sigma=100 * (own[sigma] / true.estimates[sigma] - 1),
            loglik=loglik,
            warned=found.warned,
            method=fit.method,
            pareto_k=fit.pareto_k,
        )
    print(f"{kind}, seed {seed}: the exact sigma is {true.estimates[sigma]:.3g}", file=sys.stderr)
    return Comparison(true, errors)


def judged(kind, seeds):
    """The data sets that have an exact fit. One that does not bound sigma has none."""
    found = {seed: compare(kind, seed) for seed in range(seeds)}
    for seed in [seed for seed, one in found.items() if not one.truth.error < SETTLED]:
        warned = [label for label, own in found.pop(seed).errors.items() if own.warned]
        print(f"{kind}, seed {seed} has no exact fit, and is left out. These warned: {warned}")
    return list(found.values())


def print_table(title, rows):
    table = pd.DataFrame.from_dict(rows, orient="index").reindex(list(rows)).fillna("")
    print(f"\n{title}")
    table = table[[label for label in WAYS if label in table]]
    report.table("data", *table)
    for cells in table.itertuples():
        report.row(*cells)


def summary(fits, name, spec):
    """The median and the worst of one of the `Errors`, with a dagger and the count of warnings."""
    text = report.median_and_worst([getattr(fit, name) for fit in fits], spec)
    warned = sum(fit.warned for fit in fits)
    return f"{text} †{warned}" if warned and name == "estimates" else text


def methods(kinds, seeds):
    found = {kind: judged(kind, seeds) for kind in kinds}
    print(f"\nThe median (and the worst) of {seeds} data sets. After † is how many fits warned.")
    for title, name, spec in (
        ("The largest error of an estimate, in standard errors", "estimates", ".2f"),
        ("The error of sigma, in per cent", "sigma", "+z.1f"),
        ("The error of the log-likelihood, near the exact maximum", "loglik", "+z.2f"),
        ("The Pareto k of ELA's weights", "pareto_k", ".2f"),
    ):
        rows = {kind: {} for kind in kinds}
        for kind, each in found.items():
            for label, first in each[0].errors.items():
                if label != "auto" and getattr(first, name) is not None:
                    rows[kind][label] = summary([one.errors[label] for one in each], name, spec)
        print_table(title, rows)
    report.table("the reference's own error", "estimates, in standard errors", "log-likelihood")
    for kind, each in found.items():
        errors = zip(*((one.truth.error, one.truth.loglik_error) for one in each), strict=True)
        report.row(kind, *(report.median_and_worst(own, ".3f") for own in errors))


def auto(kinds, seeds):
    found = {kind: [one.errors["auto"] for one in judged(kind, seeds)] for kind in kinds}
    report.table("data", "largest error in standard errors: median (worst)", "methods taken")
    for kind, fits in found.items():
        taken = Counter(fit.method for fit in fits).most_common()
        counts = "; ".join(f"{method}: {count}" for method, count in taken)
        report.row(kind, summary(fits, "estimates", ".2f"), counts)


def cost(kinds, seeds):
    def relative(seconds):
        return {label: f"{own / seconds['laplace']:.1f}" for label, own in seconds.items()}

    fits, evaluations = {}, {}
    for kind in kinds:
        model = KINDS[kind](np.random.default_rng(0)).model()
        run(model, *WAYS["laplace"])  # pays for the imports
        runs = run_all(kind, model, least_seconds=0.15)
        fits[kind] = relative({label: found.seconds for label, found in runs.items()})
        evaluations[kind] = relative(
            {
                label: evaluation_seconds(runs["corrected"].fit, method_of(found.fit))
                for label, found in runs.items()
                if has_own_likelihood(label)
            }
        )
    print_table("CPU time of a fit, relative to the first order", fits)
    print_table("CPU time of a value and gradient, relative to the first order", evaluations)


def main():
    parts = {part.__name__: part for part in (methods, auto, cost)}
    args = report.arguments(
        __doc__,
        parts,
        kind=("", "only the kinds with this word"),
        seeds=(5, "the data sets of each kind, for `methods` and `auto`"),
    )
    with threadpool_limits(1):
        for name in args.parts:
            parts[name]([kind for kind in KINDS if args.kind in kind], args.seeds)


if __name__ == "__main__":
    main()
