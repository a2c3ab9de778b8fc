"""Text where numbers are needed: what it seems to be, and the remedy for that."""

import re

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array

_MONTH = r"(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
_DATE = re.compile(
    r"(\d{1,4}[-/]\d{1,2}[-/]\d{1,4}|\d\d?\.\d\d?\.\d{4}|\d{4}-\d\d"
    rf"|(\d\d?[ -]?)?{_MONTH}[ -]?(\d\d?,? )?\d{{2,4}})([ t]\d\d?:.*)?"
)
_FORMATTED = re.compile(r"[-+−<>$€£]?\s*\d[\d\s.,']*%?")  # as 1,5 or 1 200 or 12%
_MISSING = {"", "-", ".", "?", "na", "n/a", "#n/a", "nan", "null", "none", "missing", "unknown"}
_YES = {"y", "yes", "t", "true", "present", "positive", "pos", "+", "infected", "success"}


def refuse_text(array: Array, name: str) -> None:
    """Refuse an array of objects if it holds text. The first such column decides the remedy."""
    text = np.vectorize(lambda v: isinstance(v, str | bytes), "?")(array)
    if not text.any():
        return
    shown = np.vectorize(lambda v: repr(str(v)) if isinstance(v, str) else str(v), "O")(array)
    parsed = pd.to_numeric(pd.Series(array.ravel().astype(str)), errors="coerce")
    unreadable = text & parsed.isna().to_numpy().reshape(array.shape)
    problem = f"`{name}` holds text, not numbers"
    if not unreadable.any():
        refuse_rows(text, shown, problem, "Convert them first, for example with pandas.to_numeric.")
    # The entries that no parser would take come first: one of them made the whole column text.
    columns, bad = (a.reshape(a.shape[0] if a.ndim else 1, -1).T for a in (array, unreadable))
    column = next(k for k, flags in enumerate(bad) if flags.any())
    refuse_rows(unreadable, shown, problem, _remedy(columns[column], bad[column], name))


def _remedy(column: Array, unreadable: Array, name: str) -> str:
    spelt = {str(v): str(v).strip().casefold() for v in pd.unique(column[unreadable])}
    words = {given: word for given, word in spelt.items() if word not in _MISSING}
    numbers = (~unreadable & pd.notna(column)).sum()
    if words and all(_DATE.fullmatch(word) for word in words.values()):
        return (
            "They look like dates. Parse them with pandas.to_datetime, and convert them to a unit "
            "of your choice, as in (dates - dates.min()) / pandas.Timedelta(days=1)."
        )
    if numbers > unreadable.sum() or all(_FORMATTED.fullmatch(word) for word in words.values()):
        return (
            "Recode those entries. If they were read from a file, pandas.read_csv takes "
            "`na_values`, `decimal` and `thousands`."
        )
    if name != "observed":
        return (
            "They look like the levels of a factor. Give each level a column of 0 and 1, as "
            "pandas.get_dummies(column, drop_first=True, dtype=float) does, or use them as the "
            "labels of a pml.Grouped effect."
        )
    if len(set(words.values())) > 2:
        return (
            "They look like categories. If they are ranked, give an ordered pandas.Categorical "
            "to the OrderedLogistic family. Or compare the column with one "
            "of them, as in column == 'a', for the Bernoulli family."
        )
    yes = next((given for given, word in words.items() if word in _YES), max(words))
    codes = {given: int(word == words[yes]) for given, word in words.items()}
    return f"For a Bernoulli response, recode them as 1 and 0, as in column.map({codes})."
