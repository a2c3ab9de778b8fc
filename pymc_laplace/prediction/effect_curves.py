"""The mean response along one covariate, with the others held."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import check_count
from pymc_laplace.formulas.frames import is_factor, raw
from pymc_laplace.prediction.averages import estimates
from pymc_laplace.prediction.holding import held_values, is_number
from pymc_laplace.prediction.slices import Slice
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target

FEW = 12  # a column with no more distinct numbers is shown at those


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
    if by == covariate:
        raise ValueError(f"`by` must name another covariate than {covariate!r}.")
    varied, at = [covariate] if by is None else [by, covariate], dict(at or {})
    part = Slice.of(source, target, varied, at, average, covariate)
    frame, held = part.frame, held_values(part.frame, varied, at)
    values = [
        shown_values(frame[name], at, points if name == covariate else None) for name in varied
    ]
    index = pd.MultiIndex.from_product(values, names=varied)
    table = estimates(source, part.at(index, held), prob)
    if (ranks := len(table) // len(index)) > 1:
        categories = table.index.get_level_values("category")[:ranks]
        index = pd.MultiIndex.from_product([*values, categories], names=[*varied, "category"])
    table.index = index if index.nlevels > 1 else index.get_level_values(0)
    table.attrs["factor"] = is_factor(frame[covariate])
    table.attrs |= {"covariate": covariate, "notes": part.notes(held, at) + table.attrs["notes"]}
    return table


def shown_values(column: pd.Series, at: dict[str, Any], points: int | None) -> pd.Index:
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
