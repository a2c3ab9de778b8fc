"""The columns that a formula needs, in the plain types that formulaic reads."""

from collections.abc import Iterable
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.tables.dates import is_dates
from pymc_laplace.tables.frames import to_pandas
from pymc_laplace.tables.labels import label_values, shown


def missing_column(name: str, columns: Iterable[Any], what: str) -> ValueError:
    spellings = {str(column).strip().casefold(): column for column in columns}
    close = get_close_matches(name.casefold(), spellings, 1)
    hint = f"Is it {spellings[close[0]]!r}?" if close else f"It has {shown(spellings.values(), 8)}."
    return ValueError(f"The formula needs the column {name!r}, which {what} does not have. {hint}")


def check_columns(frame: Any, names: Iterable[str], what: str) -> None:
    columns = list(frame.columns)
    for name in names:
        if name not in columns:
            raise missing_column(name, columns, what)
        if columns.count(name) > 1:
            raise ValueError(f"The column {name!r} occurs twice in {what}. Rename one.")


def read_frame(frame: Any, names: list[str], fitted: pd.DataFrame) -> pd.DataFrame:
    """These columns of new rows, with the types of the fitted ones."""
    check_columns(frame, names, "the new frame")
    table = to_pandas(frame, names).reset_index(drop=True)
    if not len(table):
        raise ValueError("The new frame has no rows.")
    for name, column in table.items():
        problem = f"The new frame's {name!r} has missing values"
        refuse_rows(column.isna().to_numpy(), column.to_numpy(), problem, "Drop those rows.")
    return pd.DataFrame({name: like(table[name], fitted[name]) for name in table}, table.index)


def plain(frame: pd.DataFrame, dates: bool = True) -> pd.DataFrame:
    """Complete columns as NumPy's numbers, dates or shapes, or else as the categories in use.

    Without `dates`, Python's own are labels like any other.
    """
    return pd.DataFrame({name: _plain(frame[name], dates) for name in frame}, frame.index)


def _plain(column: pd.Series, dates: bool) -> pd.Series:
    if is_factor(column):
        return column.cat.remove_unused_categories()
    if column.dtype in (np.float64, np.int64) or str(column.dtype) == "geometry":
        return column
    kind = pd.api.types.infer_dtype(column)
    if kind == "boolean":
        return column.astype(bool)
    if kind == "integer":  # a narrow type would overflow in a formula's arithmetic
        return column.astype(np.int64)
    if kind in ("floating", "mixed-integer-float", "decimal"):
        return column.astype(float)
    if kind in ("datetime64", "timedelta64"):
        return column
    if dates and kind in ("date", "datetime", "timedelta"):
        return (pd.to_timedelta if kind == "timedelta" else pd.to_datetime)(column)
    codes, levels = label_values(column.astype(object), str(column.name)).factorize(sort=True)
    return pd.Series(pd.Categorical.from_codes(codes, levels), column.index, name=column.name)


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def raw(column: pd.Series) -> pd.Series:
    """A factor's labels, as if it were none."""
    return column.astype(column.cat.categories.dtype) if is_factor(column) else column


def like(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """A new column with the type of the fitted one, whose levels come first."""
    column = raw(_plain(column, dates=fitted.dtype.kind in "mM"))
    if is_factor(fitted):
        levels = fitted.cat.categories
        levels = levels.append(pd.Index(column[~column.isin(levels)].unique()))
        return column.astype(pd.CategoricalDtype(levels, fitted.cat.ordered))
    if fitted.dtype.kind == "M":
        return _as_dates(column, fitted)
    if _kind(fitted) != _kind(column):
        raise _other_kind(column, fitted)
    return column


def _as_dates(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """In the fitted time zone. Text must be in ISO's order, which has one reading."""
    if not (is_dates(column) or pd.api.types.is_string_dtype(column)):
        raise _other_kind(column, fitted)
    if (dates := pd.to_datetime(column, format="ISO8601", errors="coerce")).isna().any():
        raise _other_kind(column[dates.isna()], fitted)
    if dates.dt.tz is None or fitted.dt.tz is None:
        return dates.dt.tz_localize(fitted.dt.tz)
    return dates.dt.tz_convert(fitted.dt.tz)


def _kind(column: pd.Series) -> str:
    if pd.api.types.is_numeric_dtype(column):
        return "numbers"
    return {"M": "dates", "m": "durations"}.get(column.dtype.kind, "shapes")


def _other_kind(column: pd.Series, fitted: pd.Series) -> ValueError:
    return ValueError(
        f"The column {column.name!r} held {_kind(fitted)} in the fitted data, but the new frame "
        f"has {column.iloc[0]!r}."
    )
