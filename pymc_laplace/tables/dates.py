"""Dates as numbers: they count in days since 1970, as in R, by the clock of their own time zone."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.types import Array

EPOCH, DAY = pd.Timestamp(0).as_unit("s"), pd.Timedelta(days=1)


def is_dates(value: Any) -> bool:
    """Whether it is one date or a column of them, with or without times of day."""
    if isinstance(value, datetime.date | np.datetime64):
        return True
    if not pd.api.types.is_list_like(value) or getattr(value, "ndim", 1) != 1:
        return False
    column = value if isinstance(value, pd.Series | pd.Index | list | tuple) else np.asarray(value)
    return pd.api.types.infer_dtype(column) in ("date", "datetime", "datetime64")


def days(dates: Any) -> Array:
    index = pd.DatetimeIndex(dates if pd.api.types.is_list_like(dates) else [dates])
    return ((index.tz_localize(None) - EPOCH) / DAY).to_numpy(float)


def as_dates(values: Array) -> pd.DatetimeIndex:
    """From days, to the millisecond."""
    return pd.DatetimeIndex(np.round(np.asarray(values) * 86_400_000.0).astype("datetime64[ms]"))
