"""The grid of marginal means: every combination of the factors' levels, with numbers held."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.prediction.effect_curves import FEW, shown_values
from pymc_laplace.prediction.holding import is_number
from pymc_laplace.prediction.points import Points
from pymc_laplace.prediction.slices import Slice
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target

MOST_ROWS, MOST_MEANS = 200_000, 2000


@dataclass(frozen=True)
class MeanGrid:
    """`averaging` gives a row for each entry of `index` from the points."""

    points: Points
    index: pd.MultiIndex
    averaging: sparse.csr_array
    notes: list[str]

    @property
    def cells(self) -> Points:
        """One point for each mean."""
        return self.points.take(self.averaging.indices[self.averaging.indptr[:-1]])


def names_of(given: str | Sequence[str] | None) -> list[str]:
    return [] if given is None else list(given) if pd.api.types.is_list_like(given) else [given]  # type: ignore[list-item]


def mean_grid(
    source: ParameterSource,
    target: Target,
    varied: list[str],
    at: Mapping[str, Any] | None,
    average: Any,
) -> MeanGrid:
    if not isinstance(at, Mapping | None):
        raise TypeError("`at` must be a dict from the names of covariates to their values.")
    if not varied or len(set(varied)) < len(varied):
        raise ValueError(f"Name at least one factor, and each only once, not {varied}.")
    at = dict(at or {})
    part = Slice.of(source, target, varied, at, average)
    values = {
        name: _values(part.frame[name], at, name in varied, name in part.stepped)
        for name in [*varied, *part.frame]
    }
    others = [name for name in values if name not in varied and len(values[name]) > 1]
    held = {name: x[0] for name, x in values.items() if name not in varied + others}
    means, rows = (prod(len(values[name]) for name in names) for names in (varied, varied + others))
    if means > MOST_MEANS or rows > MOST_ROWS:
        raise ValueError(
            f"That would be {means:,} means over {rows:,} combinations of {varied + others}, and "
            f"the most are {MOST_MEANS:,} and {MOST_ROWS:,}. Choose some levels in `at`."
        )
    index, whole = (
        pd.MultiIndex.from_product([values[name] for name in names], names=names)
        for names in (varied, varied + others)
    )
    where = np.arange(rows) // (rows // means), np.arange(rows)
    averaging = sparse.csr_array((np.full(rows, means / rows), where))
    notes = [f"averaged with equal weights over: {', '.join(map(str, others))}"] * bool(others)
    return MeanGrid(
        source.points(part.at(whole, held)), index, averaging, notes + part.notes(held, at)
    )


def _values(column: pd.Series, at: dict[str, Any], varied: bool, stepped: bool) -> pd.Index:
    if column.name not in at and str(column.dtype) == "geometry":
        raise ValueError(f"Give {column.name!r} a value in `at`.")
    if column.name in at or not (is_number(column) or column.dtype.kind in "mM"):
        return shown_values(column, at, None)
    if not varied:
        mean = column.mean()
        return pd.Index([column.iloc[(column - mean).abs().argmin()] if stepped else mean])
    if column.nunique() > FEW:
        raise ValueError(
            f"{column.name!r} is a number with {column.nunique():,} values, and no factor. Choose "
            f"some, as in at={{{column.name!r}: [...]}}, or use `curve`."
        )
    return shown_values(column, at, None)
