"""Signs that a column of text holds something else than the labels of a factor."""

import re
from collections.abc import Iterator
from typing import Any
from unicodedata import normalize

import pandas as pd

from pymc_laplace.tables.labels import shown

_NUMBER = re.compile(r"[-+−<>$€£]?\s*[.,]?\d[\d\s.,']*(e[-+]?\d+)?[%$€£]?")  # as 1,5 or 1 200
_DATE = re.compile(r"\d{1,4}([-/. ])(\d\d?|[a-z]{3})\1\d{1,4}([ t]\d\d?:.*)?|\d{4}-(0\d|1[012])")
# Words such as "none" and "unknown" are left out, since they are often meant as levels.
_MISSING = re.compile(r"[-–—.?]+|na|n\.a\.|nan|<na>|null|#?n/a|#[a-z/0]+[!?]")


def misreadings(column: pd.Series, term: bool, group: bool) -> Iterator[str]:
    """Signs that the text of a complete column is not the factor that it is taken for.

    It may be a `term` by itself, or hold `group` labels.
    """
    labels = [label for label in column.unique() if isinstance(label, str)]
    keys = {label: normalize("NFKC", label).strip().casefold() for label in labels}
    signs = "+" in keys.values()  # beside which "-" is a result
    missing = [label for label in labels if _MISSING.fullmatch(keys[label]) and not signs]
    numbers = [label for label in labels if _NUMBER.fullmatch(keys[label])]
    dates = [label for label in labels if _DATE.fullmatch(keys[label])]
    numbers = [label for label in numbers if label not in dates]  # as 01.02.2024
    start, meant = f"The column {column.name!r} holds", "make it a pandas.Categorical"
    # Levels such as 0, 1, 2 and "3+" are a factor, and two numbers fit as a factor would.
    words = len(labels) - len(missing) - len(numbers)
    if term and len(numbers) > (max(words, 5) if words else 2):
        others = [label for label in labels if not _NUMBER.fullmatch(keys[label])]
        odd = f", beside {shown(others)}" if others else ""
        yield (
            f"{start} text such as {numbers[0]!r}{odd}, so it is a factor with {column.nunique()} "
            "levels. Convert it to numbers: pandas.read_csv takes `na_values`, `decimal` and "
            f"`thousands`. If you mean a factor, write C({column.name}), or {meant}."
        )
    elif term and len(dates) > max(words - len(dates), 2):
        yield (
            f"{start} dates as text, such as {dates[0]!r}, so it is a factor with "
            f"{column.nunique()} levels. For a trend, convert it with pandas.to_datetime. If you "
            f"mean a factor, write C({column.name}), or {meant}."
        )
    elif missing:
        yield (
            f"{start} the text {missing[0]!r}, which counts as a level. If it stands for a missing "
            f"value, list it in the `na_values` of pandas.read_csv. If not, {meant}."
        )
    spellings: dict[str, Any] = {}
    for label in () if group else labels:  # an effect checks its own labels for this
        if (other := spellings.setdefault(keys[label], label)) is not label:
            yield (
                f"{start} both {other!a} and {label!a}, which look alike but are different levels. "
                f"If they are one, give it one case and strip its spaces. If not, {meant}."
            )
            return
