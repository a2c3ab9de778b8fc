"""Frames and columns of any library that Narwhals reads, as those of pandas."""

from collections.abc import Iterable, Mapping
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
import pandas as pd


def as_frame(value: Any) -> Any:
    """With `columns`, a length and a column for each name, or None if it is no frame."""
    if isinstance(value, pd.DataFrame):  # whose names need not be text, or distinct
        return value
    frame = nw.from_native(value, pass_through=True)
    if isinstance(frame, nw.LazyFrame):
        return frame.collect()
    return frame if isinstance(frame, nw.DataFrame) else None


def from_dict(columns: Mapping[Any, Any]) -> pd.DataFrame:
    """pandas would turn whole numbers beside None into floats, and so merge long ids."""
    gappy = {k for k, v in columns.items() if isinstance(v, list) and any(x is None for x in v)}
    return pd.DataFrame({k: np.array(v, object) if k in gappy else v for k, v in columns.items()})


def to_pandas(frame: Any, names: Iterable[Any]) -> pd.DataFrame:
    """These columns of a result of `as_frame`, under its index if it has one."""
    table = pd.DataFrame({n: _plain_or_read(frame[n]) for n in names}, pd.RangeIndex(len(frame)))
    return table.set_axis(frame.index) if isinstance(frame, pd.DataFrame) else table


def as_pandas(value: Any) -> Any:
    """Another library's frame or column, or a column of Arrow's, as pandas's. Others stay."""
    if isinstance(value, pd.Series | pd.DataFrame):
        arrow = isinstance(value, pd.Series) and isinstance(value.dtype, pd.ArrowDtype)
        return to_pandas(value.to_frame("x"), "x")["x"].rename(value.name) if arrow else value
    if isinstance(series := nw.from_native(value, series_only=True, pass_through=True), nw.Series):
        return _column(series).rename(series.name or None)
    return value if (frame := as_frame(value)) is None else to_pandas(frame, frame.columns)


def is_categorical(column: Any) -> bool:
    """Whether its type lists its levels. A polars Categorical only notes labels as they come."""
    series = nw.from_native(column, series_only=True)
    listed = series.dtype == nw.Categorical and not series.implementation.is_polars()
    return listed or series.dtype == nw.Enum


def _plain_or_read(column: Any) -> Any:
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "if":
        return column.to_numpy()
    return _column(nw.from_native(column, series_only=True))


def _column(series: nw.Series) -> pd.Series:
    """Without Arrow's types, whose categories and missing values pandas treats as others."""
    dtype = series.dtype
    if is_categorical(series):
        if isinstance(getattr(series.to_native(), "dtype", None), pd.ArrowDtype):
            return series.to_arrow().to_pandas()
        levels, ordered = series.cat.get_categories().to_list(), nw.is_ordered_categorical(series)
        return pd.Series(pd.Categorical(series.to_list(), levels, ordered))
    if dtype in (nw.Object, nw.Unknown):  # such as shapes, periods and intervals
        return pd.Series(series.to_native()).reset_index(drop=True)
    if dtype == nw.Datetime or dtype == nw.Duration:
        times = pd.Series(series.to_numpy())
        zone = getattr(dtype, "time_zone", None)
        return times.dt.tz_localize("UTC").dt.tz_convert(zone) if zone else times
    if dtype.is_float() or (dtype.is_integer() and not series.null_count()):
        return pd.Series(series.to_numpy())
    return pd.Series(series.to_list(), dtype=object)
