"""Does the default fit find the maximum? Run ``python -m benchmarks.sweep``.

Each random model is fitted by `pml.fit` with no hints. It is then climbed, with none of the default
starts, from the true values and from random ones. Maxima at which the method doubts itself do not
count as better, nor do poles of the likelihood.
"""

import argparse
import logging
import sys
import traceback
import warnings
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

import pymc_laplace as pml
from benchmarks.predictor_models import random_predictors
from benchmarks.random_models import FIELD_SEEDS, SERIES_SEEDS, random_model
from benchmarks.report import row, table
from benchmarks.structure_models import random_structure
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.estimating.problem import Objective
from pymc_laplace.estimating.search.false_maxima import is_diffuse
from pymc_laplace.estimating.search.multistart import UNBOUNDED

RANDOM_STARTS, TOLERANCE = 4, 0.01
KINDS = {
    "classic": random_model,
    "field": lambda seed: random_model(FIELD_SEEDS + seed),
    "series": lambda seed: random_model(SERIES_SEEDS + seed),
    "structures": random_structure,
    "predictors": random_predictors,
}


@dataclass(frozen=True)
class Outcome:
    seed: int
    description: str
    gap: float  # to the best log-likelihood found; NaN after a crash
    warnings: tuple[str, ...]


def _best(fit, truth, rng):
    solution, best = fit._solution, fit.loglik
    function = Objective(solution.problem)
    true = solution.graph.to_z(truth)
    dispersion = ~solution.problem.predictor.mean
    # A coefficient of the zero part has its covariate's unit, so it keeps its true value.
    dispersion &= ~(solution.problem.locations.moved & (solution.graph.sides == 0))
    noise = rng.normal(0, 1.2, (RANDOM_STARTS, len(true))) * dispersion
    for start in [true, *(true + noise)]:
        try:
            other = solution.refit(solution.problem, start).estimate
            doubted = solution.problem.accuracy_warnings(other.error_estimates) or is_diffuse(
                function, other.z
            )
        except NumericalError:
            continue
        if not doubted and other.failure != UNBOUNDED:
            best = max(best, other.value)
    return best


def run(seed, kind="classic"):
    logging.disable(logging.INFO)  # the notes on a formula
    case = KINDS[kind](seed)
    logging.disable(logging.NOTSET)
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = pml.fit(case.model, **case.options)
            values = [*fit.params.values(), *fit.se.values()]
        if any(np.isnan(v).any() for v in values):
            raise FloatingPointError("an estimate or a standard error is NaN")
        gap = _best(fit, case.truth, np.random.default_rng(seed)) - fit.loglik
    except Exception:
        return Outcome(seed, case.description, np.nan, (traceback.format_exc(),))
    return Outcome(seed, case.description, gap, tuple(str(w.message) for w in caught))


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", type=int, default=300, help="for each set of families")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--n-jobs", type=int, default=-1)
    parser.add_argument("--families", choices=list(KINDS), nargs="+", default=list(KINDS))
    args = parser.parse_args(argv)
    seeds = range(args.first, args.first + args.models)
    jobs = (delayed(run)(seed, kind) for kind in args.families for seed in seeds)
    outcomes = []
    for o in Parallel(args.n_jobs, return_as="generator")(jobs):
        outcomes.append(o)
        if not o.gap <= TOLERANCE:
            print(f"seed {o.seed}: {o.gap:.3f} short; {o.description}; {o.warnings}", flush=True)
    crashed = sum(np.isnan(o.gap) for o in outcomes)
    short = [o for o in outcomes if o.gap > TOLERANCE]
    silent = sum(not o.warnings for o in short)
    reached = len(outcomes) - crashed - len(short)
    table("models", "crash or NaN", f"within {TOLERANCE}", "short, with a warning", "short, silent")
    row(len(outcomes), crashed, reached, len(short) - silent, silent)
    return int(crashed or silent or reached < 0.99 * len(outcomes))


if __name__ == "__main__":
    sys.exit(main())
