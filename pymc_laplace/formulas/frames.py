"""Users' frames, of pandas, GeoPandas or polars, as the plain columns that formulaic reads."""

import re
from collections.abc import Iterable, Iterator, Mapping
from difflib import get_close_matches
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd

from pymc_laplace.tables.labels import label_values, shown

_NUMBER = re.compile(r"[-+−<>$€£]?\s*[.,]?\d[\d\s.,']*(e[-+]?\d+)?[%$€£]?")  # as 1,5 or 1 200
# Words such as "none" and "unknown" are left out, since they are often meant as levels.
_MISSING = re.compile(r"[-–—.?]+|na|n\.a\.|nan|<na>|null|#?n/a|#[a-z/0]+[!?]")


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


def misreadings(column: pd.Series, term: bool, group: bool) -> Iterator[str]:
    """Signs that the text of a complete column is not the factor that it is taken for.

    It may be a `term` by itself, or hold `group` labels. The levels of a Categorical are meant.
    """
    if column.dtype.kind not in "OU" or is_factor(column) or str(column.dtype) == "geometry":
        return
    labels = [own for own in pd.unique(column) if isinstance(own, str)]
    keys = {own: normalize("NFKC", own).strip().casefold() for own in labels}
    signs = "+" in keys.values()  # beside which "-" is a result
    missing = [own for own in labels if _MISSING.fullmatch(keys[own]) and not signs]
    numbers = [own for own in labels if _NUMBER.fullmatch(keys[own])]
    start, meant = f"The column {column.name!r} holds", "make it a pandas.Categorical"
    # Levels such as 0, 1, 2 and "3+" are a factor, and two numbers fit as a factor would.
    words = len(labels) - len(missing) - len(numbers)
    if term and len(numbers) > (max(words, 5) if words else 2):
        others = [own for own in labels if not _NUMBER.fullmatch(keys[own])]
        odd = f", beside {shown(others)}" if others else ""
        yield (
            f"{start} text such as {numbers[0]!r}{odd}, so it is a factor with {column.nunique()} "
            "levels. Convert it to numbers: pandas.read_csv takes `na_values`, `decimal` and "
            f"`thousands`. If you mean a factor, write C({column.name}), or {meant}."
        )
    elif missing:
        yield (
            f"{start} the text {missing[0]!r}, which counts as a level. If it stands for a missing "
            f"value, list it in the `na_values` of pandas.read_csv. If not, {meant}."
        )
    spellings: dict[str, Any] = {}
    for own in () if group else labels:  # an effect checks its own labels for this
        if (other := spellings.setdefault(keys[own], own)) is not own:
            yield (
                f"{start} both {other!a} and {own!a}, which look alike but are different levels. "
                f"If they are one, give it one case and strip its spaces. If not, {meant}."
            )
            return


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
