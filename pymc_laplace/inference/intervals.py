"""Confidence intervals, by any of three methods."""

from collections.abc import Sequence

import pandas as pd

from pymc_laplace.core.types import Seed
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.inference import resampling
from pymc_laplace.inference.named_slopes import wald_intervals
from pymc_laplace.inference.profiles.curves import profile_intervals, rows_named

INTERVALS = ("wald", "profile", "bootstrap")


def confint(
    solution: Solution,
    method: str,
    prob: float,
    names: str | Sequence[str] | None,
    replicates: int | None,
    random_seed: Seed,
    n_jobs: int | None,
    progressbar: bool,
) -> pd.DataFrame:
    if method not in INTERVALS:
        hint = f" For a level, pass prob={method}." if isinstance(method, float) else ""
        raise ValueError(f"Unknown method {method!r}. Choose one of {list(INTERVALS)}.{hint}")
    if method != "bootstrap" and not (replicates is None and random_seed is None):
        raise ValueError("Only method='bootstrap' takes `replicates` and `random_seed`.")
    normal_quantile(prob)
    rows = rows_named(solution, names)
    if method == "wald":
        ends = wald_intervals(solution, prob, rows)
    elif method == "profile":
        ends = profile_intervals(solution, rows, prob, n_jobs, progressbar)
    else:
        count = resampling.REPLICATES if replicates is None else replicates
        result = resampling.resample(solution, count, random_seed, n_jobs, progressbar)
        ends = result.confint(prob).to_numpy()[rows]
    return pd.DataFrame(ends, [solution.graph.labels[i] for i in rows], ["lower", "upper"])
