"""Users' frames, of pandas, GeoPandas or polars, as the plain columns that formulaic reads."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.tables.labels import label_values, shown


def is_frame(value: Any) -> bool:
    return hasattr(value, "columns") and not isinstance(value, Mapping)


def missing_column(name: str, columns: Iterable[Any], what: str) -> ValueError:
    spellings = {str(own).strip().casefold(): own for own in columns}
    close = get_close_matches(name.casefold(), spellings, 1)
    hint = f"Is it {spellings[close[0]]!r}?" if close else f"It has {shown(spellings.values(), 8)}."
    return ValueError(f"The formula needs the column {name!r}, which {what} does not have. {hint}")


def select(frame: Any, names: Iterable[str], what: str) -> pd.DataFrame:
    """These columns, with pandas's missing values, and with the rows numbered from 0."""
    columns, found = list(frame.columns), {}
    for name in names:
        if name not in columns:
            raise missing_column(name, columns, what)
        if columns.count(name) > 1:
            raise ValueError(f"The column {name!r} occurs twice in {what}. Rename one.")
        own = frame[name]
        if isinstance(own, pd.Series):
            found[name] = own.reset_index(drop=True)
        elif type(own.dtype).__name__ == "Enum":  # of polars, which orders its levels
            found[name] = pd.Categorical(own.to_list(), list(own.dtype.categories), ordered=True)
        else:
            found[name] = pd.Series(own.to_list())
    return pd.DataFrame(found, pd.RangeIndex(len(frame)))


def plain(column: pd.Series) -> pd.Series:
    """A complete column as NumPy's numbers, dates or shapes, or else as the categories in use."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if str(column.dtype) == "geometry":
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
    codes, levels = label_values(column.astype(object), str(column.name)).factorize(sort=True)
    return pd.Series(pd.Categorical.from_codes(codes, levels), column.index, name=column.name)


def is_factor(column: pd.Series) -> bool:
    return isinstance(column.dtype, pd.CategoricalDtype)


def raw(column: pd.Series) -> pd.Series:
    """A factor's labels, as if it were none."""
    return column.astype(column.cat.categories.dtype) if is_factor(column) else column


def like(column: pd.Series, fitted: pd.Series) -> pd.Series:
    """A new column with the type of the fitted one, whose levels come first."""
    column = raw(plain(column))
    if is_factor(fitted):
        levels = fitted.cat.categories
        levels = levels.append(pd.Index(column[~column.isin(levels)].unique()))
        return column.astype(pd.CategoricalDtype(levels, fitted.cat.ordered))
    if pd.api.types.is_numeric_dtype(fitted) and not pd.api.types.is_numeric_dtype(column):
        raise ValueError(
            f"The column {column.name!r} held numbers in the fitted data, but the new frame has "
            f"{column.iloc[0]!r}."
        )
    return column
