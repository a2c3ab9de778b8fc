"""Dates as numbers: they count in days since 1970, as in R, by the clock of their own time zone."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.types import Array

EPOCH, DAY = pd.Timestamp(0).as_unit("s"), pd.Timedelta(days=1)
DATES = ("date", "datetime", "datetime64")  # as pandas infers them
PER_DAY = {"days": 1, "seconds": 86_400}


def is_dates(value: Any) -> bool:
    """Whether it is one date or a column of them, with or without times of day."""
    if isinstance(value, datetime.date | np.datetime64):
        return True
    if not pd.api.types.is_list_like(value) or getattr(value, "ndim", 1) != 1:
        return False
    column = value if isinstance(value, pd.Series | pd.Index | list | tuple) else np.asarray(value)
    return pd.api.types.infer_dtype(column) in DATES


def days(dates: Any) -> Array:
    index = pd.DatetimeIndex(dates if pd.api.types.is_list_like(dates) else [dates])
    return ((index.tz_localize(None) - EPOCH) / DAY).to_numpy(float)


def counted(dates: Any, unit: str) -> Array:
    """In "days", or in "seconds" to the millisecond."""
    return days(dates) if unit == "days" else (days(dates) * PER_DAY[unit]).round(3)


def whole_unit(dates: Any) -> str:
    """In which a series counts them: seconds, if any has a time of day."""
    return "seconds" if (days(dates) % 1 > 0).any() else "days"


def as_dates(values: Array, unit: str) -> pd.DatetimeIndex:
    """To the millisecond."""
    milliseconds = np.asarray(values) * (86_400_000.0 / PER_DAY[unit])
    return pd.DatetimeIndex(milliseconds.round().astype("datetime64[ms]"))
