"""Profile likelihoods and their intervals (Bonat and Ribeiro)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import NumericalError, check_count, warn
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.small_sample.freedom import t_quantile
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.uncertainty.wald import holding, normal_quantile
from pymc_laplace.inference.profiles.branch import BetterOptimum, ProfileBranch
from pymc_laplace.inference.profiles.paths import make_path
from pymc_laplace.inference.profiles.surface import Peak
from pymc_laplace.parallel import Workers

MAX_RESTARTS = 8


@dataclass(frozen=True)
class _Task:
    row: int
    side: int
    height: float  # the root of the deviance at the cut-off
    points: int | None = None  # for a curve; otherwise only its end is wanted


@dataclass(frozen=True)
class _Outcome:
    values: Sequence[float] = ()
    logliks: Sequence[float] = ()
    trouble: str | None = None
    better: Peak | None = None


def rows_named(solution: Solution, names: str | Sequence[str] | None) -> list[int]:
    """Rows of the summary. A variable's name stands for all its entries."""
    labels = solution.graph.labels
    if names is None:
        return list(range(len(labels)))
    rows = []
    for name in [names] if isinstance(names, str) else names:
        named = [i for i, label in enumerate(labels) if name in (label, label.partition("[")[0])]
        if not named:
            raise ValueError(f"The fit has no parameter {name!r}. Choose from {labels}.")
        rows += named
    return list(dict.fromkeys(rows))


def profile(
    solution: Solution, name: str, prob: float, points: int, n_jobs: int | None, progressbar: bool
) -> pd.DataFrame:
    check_count("points", points, 1)
    labels, (row, *others) = solution.graph.labels, rows_named(solution, [name])
    if others:
        raise ValueError(f"{name!r} has several entries. Profile one, such as {labels[row]!r}.")
    tasks = [_Task(row, side, normal_quantile(prob), points) for side in (-1, 1)]
    solution, (down, up) = _run(solution, tasks, n_jobs, progressbar)
    value = np.array([*down.values[::-1], *up.values[1:]])
    loglik = np.array([*down.logliks[::-1], *up.logliks[1:]])
    deviance = 2 * np.maximum(solution.estimate.value - loglik, 0)
    signed_root = np.sign(value - down.values[0]) * np.sqrt(deviance)
    columns = {"value": value, "loglik": loglik, "deviance": deviance, "signed_root": signed_root}
    table = pd.DataFrame(columns).drop_duplicates("value").sort_values("value", ignore_index=True)
    table.attrs.update(name=labels[row], estimate=down.values[0])
    return table


def profile_intervals(
    solution: Solution, rows: Sequence[int], prob: float, n_jobs: int | None, progressbar: bool
) -> Array:
    """With the allowance, they are those of the restricted likelihood.

    The deviance of a normal coefficient is then df log(1 + t^2 / df), which sets the cut-off.
    """
    df, chosen = solution.reported.df()[list(rows)], np.array(rows, int)
    heights, finite = t_quantile(prob, df), np.isfinite(df)
    if (restricted := solution.restricted) is None:
        return _ends(solution, chosen, heights, n_jobs, progressbar)
    heights[finite] = np.sqrt(df[finite] * np.log1p(heights[finite] ** 2 / df[finite]))
    # The bend would cut a variance's profile short. Without it, an intercept's may have no end.
    ends = np.empty((len(df), 2))
    for which in filter(np.any, (finite, ~finite)):
        profiled = restricted if which is finite else restricted.unbent()
        ends[which] = _ends(profiled, chosen[which], heights[which], n_jobs, progressbar)
    return holding(ends, solution.uncertainty.centre[chosen])


def _ends(
    profiled: Solution, rows: Array, heights: Array, n_jobs: int | None, progressbar: bool
) -> Array:
    pairs = zip(rows.tolist(), heights, strict=True)
    tasks = [_Task(row, side, height) for row, height in pairs for side in (-1, 1)]
    profiled, outcomes = _run(profiled, tasks, n_jobs, progressbar)
    ends = np.reshape([outcome.values[0] for outcome in outcomes], (-1, 2))
    # A value may fall along its path, and one end may be unknown.
    estimates = profiled.graph.natural_flat(profiled.z)[rows]
    falling = np.where(
        np.isnan(ends).any(axis=1),
        (ends[:, 0] > estimates) | (ends[:, 1] < estimates),
        ends[:, 0] > ends[:, 1],
    )
    return np.where(falling[:, None], ends[:, ::-1], ends)


def _run(
    fitted: Solution, tasks: list[_Task], n_jobs: int | None, progressbar: bool
) -> tuple[Solution, list[_Outcome]]:
    """Every task, begun again from any higher maximum that one of them finds."""
    # A file of format 1 may hold another constant in the restricted likelihood of such a design.
    redundant = fitted.settings.reml and fitted.problem.glm.unheld.open.size
    solution = first = fitted.maximised(fitted.z if redundant else None)
    for _ in range(MAX_RESTARTS):
        solution.uncertainty.se  # noqa: B018  (computed once, before the workers get their copies)
        with Workers(partial(_follow, solution), n_jobs, progressbar) as workers:
            outcomes = list(workers.map(tasks, "Profiling"))
        if not (peaks := [outcome.better for outcome in outcomes if outcome.better]):
            break
        solution = solution.maximised(max(peaks, key=lambda peak: peak.loglik).z)
    else:
        raise ValueError(
            "The likelihood has no maximum to profile from: it keeps rising, lately at "
            f"{_as_start(solution)}. Simplify the model, or use priors=True."
        )
    if solution is not first:
        gain = solution.estimate.value - first.estimate.value
        warn(
            f"The profile found a better optimum, {gain:.3g} higher in log-likelihood, and is "
            f"measured from there. Fit again with start={_as_start(solution)}."
        )
    elif solution is not fitted:
        _compare_with_maximum(fitted, solution)
    for trouble in dict.fromkeys(filter(None, (outcome.trouble for outcome in outcomes))):
        warn(trouble)
    return solution, outcomes


def _compare_with_maximum(fitted: Solution, top: Solution) -> None:
    gap = top.graph.natural_flat(top.z) - top.graph.natural_flat(fitted.z)
    shifts = np.abs(gap) / np.where(top.uncertainty.se > 0, top.uncertainty.se, np.inf)
    if shifts.max(initial=0) > 0.5:
        warn(
            f"A profile is measured from the maximum of the likelihood, and the estimate of "
            f"{top.graph.labels[shifts.argmax()]} by algorithm={fitted.settings.algorithm!r} lies "
            f"{shifts.max():.2g} standard errors from it. For that estimator, use "
            "confint('bootstrap')."
        )


def _as_start(solution: Solution) -> dict[str, object]:
    natural = solution.graph.natural(solution.z)
    rounded = np.vectorize(lambda x: float(f"{x:.12g}"))  # enough to stay inside a bound
    return {u.name: rounded(natural[u.name]).tolist() for u in solution.graph.unknowns}


def _follow(solution: Solution, task: _Task) -> _Outcome:
    label = solution.graph.labels[task.row]
    if (path := make_path(solution, task.row)) is None:
        constant = solution.graph.natural_flat(solution.z)[task.row]
        return _Outcome([constant], [solution.estimate.value])
    branch, trouble, end = ProfileBranch(path, task.side), None, np.nan
    try:
        if task.points is None:
            end, outermost = branch.end(task.height)
        else:
            branch.points = branch.curve(task.height, task.points)
            outermost = branch.points[-1]
        if finding := branch.accuracy_warning(outermost):
            trouble = f"The profile of {label} is in doubt at its end. {finding}"
    except BetterOptimum as better:
        return _Outcome(better=better.peak)
    except NumericalError as error:
        trouble = (
            f"The profile of {label} could not be followed beyond "
            f"{path.value(branch.points[-1].t):.4g}, because {error}. That end is unknown; try "
            "confint('bootstrap'), or priors=True."
        )
    if task.points is None:
        return _Outcome([end], trouble=trouble)
    values = [path.value(point.t) for point in branch.points]
    for k, point in enumerate(branch.points):
        for side in (-1, 1):
            on_bound = point.last if side == task.side else point.t == path.bounds[side > 0]
            if on_bound and np.isfinite(limit := path.limit(point, side)):
                values[k] = limit
    return _Outcome(values, [point.peak.loglik for point in branch.points], trouble)
