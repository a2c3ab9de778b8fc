"""The mean response along one covariate, with the others held."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import check_count
from pymc_laplace.formulas.frames import is_factor, raw
from pymc_laplace.prediction.averages import estimates, is_sample
from pymc_laplace.prediction.covariates import Covariates, covariates_of
from pymc_laplace.prediction.holding import held_values, is_number
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target, effect_names
from pymc_laplace.tables.labels import shown

FEW = 12  # a column with no more distinct numbers is shown at those
LISTED = 12  # held values in the notes


def effect_curve(
    source: ParameterSource,
    target: Target,
    covariate: str,
    by: str | None,
    at: Mapping[str, Any] | None,
    average: Any,
    points: int,
    prob: float,
) -> pd.DataFrame:
    check_count("points", points, 2)
    if not isinstance(at, Mapping | None):
        raise TypeError("`at` must be a dict from the names of covariates to their values.")
    if target.scale == "observation" or (target.scale == "link" and average is not False):
        raise ValueError("`scale` must be 'response', or 'link' for a curve without `average`.")
    if by == covariate:
        raise ValueError(f"`by` must name another covariate than {covariate!r}.")
    columns, samples, at = (
        covariates_of(source, target.var_name),
        is_sample(source, target.var_name),
        dict(at or {}),
    )
    varied = [covariate] if by is None else [by, covariate]
    named = list(dict.fromkeys([*varied, *at]))
    over = [] if isinstance(average, bool) else effect_names(average, list(samples), "average")
    kept = [
        name
        for name, placing in columns.placing.items()
        if name not in over and (not samples[name] or set(placing) <= set(named))
    ]
    if unplaced := [name for name in samples if not samples[name] and name not in kept + over]:
        raise ValueError(
            f"The effect {unplaced[0]!r} is a function that the model holds as a plain array, so a "
            "curve cannot follow it. Compute it from a pm.Data, or name it in `average`."
        )
    if average is True and not (over := [name for name in samples if name not in kept]):
        raise ValueError(f"There is no effect left to average over, among {list(samples)}.")
    target = replace(target, over=over, without=[n for n in samples if n not in kept + over])
    needed = columns.needed(target, kept)
    spare = [name for name in at if target.part and name in columns.frame and name not in varied]
    if unknown := [name for name in named if name not in needed + spare]:
        raise ValueError(_unknown(unknown[0], needed, columns, over))
    frame = columns.frame[needed]
    held = held_values(frame, varied, at)
    values = [_values(frame[name], at, points if name == covariate else None) for name in varied]
    index = pd.MultiIndex.from_product(values, names=varied)
    grid = index.to_frame(index=False).assign(**{n: [v] * len(index) for n, v in held.items()})
    table = estimates(source, columns.at(grid, target, kept), prob)
    if (ranks := len(table) // len(index)) > 1:
        categories = table.index.get_level_values("category")[:ranks]
        index = pd.MultiIndex.from_product([*values, categories], names=[*varied, "category"])
    table.index = index if index.nlevels > 1 else index.get_level_values(0)
    varying = {name: v for name, v in held.items() if name in at or frame[name].nunique() > 1}
    table.attrs["factor"] = is_factor(frame[covariate])
    table.attrs |= {"covariate": covariate, "notes": _listed(varying) + table.attrs["notes"]}
    return table


def _unknown(name: str, needed: list[Any], columns: Covariates, over: list[str]) -> str:
    for effect, placing in columns.placing.items():
        if name in placing and effect in over:
            return f"{name!r} places the effect {effect!r}, which is averaged over."
        if name in placing and len(placing) > 1:
            return f"{name!r} places the effect {effect!r} with others. Give all of {placing}."
    known = shown(needed, 20) if needed else "none"
    return f"This curve does not depend on {name!r}. Its covariates are {known}.{columns.advice}"


def _values(column: pd.Series, at: dict[str, Any], points: int | None) -> pd.Index:
    """Along the curve, or without `points` those that get a curve each."""
    if column.name in at:
        given = at[column.name]
        values = pd.Index(list(given) if pd.api.types.is_list_like(given) else [given])
        if values.empty or values.hasnans or not values.is_unique:
            raise ValueError(f"at[{column.name!r}] needs distinct values, with none missing.")
        return values
    seen = pd.Index(raw(column.dropna().drop_duplicates().sort_values()))
    if not is_number(column) or len(seen) <= FEW:
        return seen
    if points is None:
        return pd.Index(column.quantile([0.25, 0.5, 0.75], interpolation="lower").unique())
    if (seen % 1 != 0).any():
        return pd.Index(np.linspace(seen[0], seen[-1], points))
    return seen[np.unique(np.linspace(0, len(seen) - 1, points).round().astype(int))]


def _listed(held: dict[Any, Any]) -> list[str]:
    words = [
        f"{name} = {v:.6g}" if isinstance(v, float) else f"{name} = {v}" for name, v in held.items()
    ]
    more = [f"and {len(words) - LISTED} more"] * (len(words) > LISTED)
    return [f"held at: {', '.join(words[:LISTED] + more)}"] if words else []
