"""Which rows are held out together."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_count, check_finite
from pymc_laplace.core.indexing import distinct
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.tables import inputs
from pymc_laplace.tables.dates import days, is_dates

Folds = int | str | ArrayLike


def assign_folds(
    structures: Mapping[str, Structure],
    active: Array,
    folds: Any,
    by: str | None,
    block_size: float | None,
    random_seed: Seed,
) -> Array:
    """The fold of each row, counted from 0, or -1 for a row that is not `active`."""
    by_number = np.ndim(folds) == 0 and not isinstance(folds, str)
    if not by_number and random_seed is not None:
        raise ValueError("`random_seed` applies only where `folds` is a number.")
    if np.ndim(folds):
        if by is not None or block_size is not None:
            raise ValueError("Give `folds` as labels, or `by` and `block_size`, but not both.")
        units = _labelled(folds, active)
    elif isinstance(folds, str) and folds != "loo":
        raise ValueError(
            f"`folds` must be a number, 'loo', or a label for each row, not {folds!r}."
        )
    else:
        units = _units(structures, len(active), by, block_size)
    unit = pd.factorize(units[active])[0]
    if by_number:
        check_count("folds", folds, 2)
    needed, count = folds if by_number else 2, unit.max() + 1
    if count < needed:
        raise ValueError(
            f"{needed} folds need as many rows, labels or blocks to hold out, and there are "
            f"{count}. Use fewer `folds`, or smaller blocks."
        )
    if by_number:
        unit = (np.random.default_rng(random_seed).permutation(count) % folds)[unit]
    fold = np.full(len(active), -1)
    fold[active] = unit
    return fold


def future_folds(time: Array, active: Array, folds: Any, horizon: int) -> tuple[Array, Array]:
    """Each of the last times is a fold. Gives each row's, or -1, and the first fold that sees it.

    Fold k sees the times up to `horizon` before its own.
    """
    if np.ndim(folds) or isinstance(folds, str):
        raise ValueError("With `time`, `folds` is the number of last times that are predicted.")
    check_count("folds", folds, 1)
    check_count("horizon", horizon, 1)
    times = np.unique(time[active])
    if len(times) < folds + horizon:
        raise ValueError(
            f"{folds} folds with a horizon of {horizon} need {folds + horizon} distinct times, and "
            f"there are {len(times)}. Use fewer `folds`."
        )
    position = np.searchsorted(times, time) - (len(times) - folds)
    return np.where(active & (position >= 0), position, -1), position + horizon


def row_times(time: Any, frame: pd.DataFrame | None, active: Array) -> Array:
    """As numbers in their order, from the name of a column of a formula's frame, or from values."""
    if isinstance(time, str):
        if frame is None or time not in frame:
            raise ValueError(
                f"`time` names {time!r}, which is no column of the model's formula. Pass the "
                "times themselves, with one for each row."
            )
        time = frame[time]
    elif isinstance(time, pd.Series) and frame is not None and not time.index.equals(frame.index):
        # The formula may have dropped rows.
        if not (time.index.is_unique and frame.index.isin(time.index).all()):
            raise ValueError("`time` must have the index of the formula's data, or be an array.")
        time = time.loc[frame.index]
    if np.shape(time) != active.shape:
        raise ValueError(f"`time` has shape {np.shape(time)}, but there are {len(active)} rows.")
    if getattr(getattr(time, "dtype", None), "ordered", False):
        codes = pd.Categorical(time).codes
        time = np.where(codes < 0, np.nan, codes)
    values = days(time) if is_dates(time) else inputs.column(np.asarray(time), "time")
    check_finite(np.where(active, values, 0), "time")
    return values


def _labelled(labels: ArrayLike, active: Array) -> Array:
    labels = np.asarray(labels)
    if labels.shape != active.shape:
        raise ValueError(f"`folds` has shape {labels.shape}, but there are {len(active)} rows.")
    codes = pd.factorize(labels)[0]
    if (missing := np.flatnonzero(active & (codes < 0))).size:
        raise ValueError(f"`folds` has no label in row {missing[0]}. Give each row its fold.")
    return codes


def _units(
    structures: Mapping[str, Structure], rows: int, by: str | None, block_size: float | None
) -> Array:
    if by is not None and by not in structures:
        raise ValueError(f"`by` must name one of the effects, {list(structures)}, not {by!r}.")
    if block_size is None:
        if by is None:
            return np.arange(rows)
        return structures[by].prior.fold(structures[by].level)
    if not 0 < block_size < np.inf:
        raise ValueError(f"`block_size` must be a positive distance, not {block_size!r}.")
    fields = [
        s for name, s in structures.items() if s.prior.sites is not None and by in (None, name)
    ]
    places = [np.asarray(s.prior.sites)[s.level] for s in fields]
    if not places or not all(np.array_equal(place, places[0]) for place in places):
        raise ValueError(
            "`block_size` needs the coordinates of one Field; name it with `by` if there are "
            "several. For areas or groups, pass each row's block as `folds`."
        )
    sites = np.asarray(fields[0].prior.sites)
    squares = np.floor((sites - sites.min(axis=0)) / block_size)
    return distinct(squares.T, len(sites))[0][fields[0].level]
