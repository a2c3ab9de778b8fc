"""The levels of the factor in `(0 + f | group)`, and the mistakes that would pass in silence."""

import calendar
import re
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import warn
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect_readers import Term
from pymc_laplace.tables.labels import shown

_CALENDARS = calendar.month_name[1:], calendar.day_name[:]


def require_several(term: Term, design: pd.DataFrame) -> None:
    if design.shape[1] == 1:
        raise ValueError(
            f"{term.written} has one coefficient, and so no correlation. If its column holds the "
            "numbers of levels, write 0 + factor(column). Otherwise leave out the structure."
        )


def require_rows(term: Term, design: pd.DataFrame) -> None:
    """For a structure in which each coefficient has a variance of its own."""
    if len(empty := design.columns[~design.to_numpy().any(axis=0)]):
        raise ValueError(
            f"In {term.written} no row has {shown(empty)}, so the data say nothing of its "
            "variance. Leave it out."
        )


def warn_of_contrasts(term: Term, design: pd.DataFrame) -> None:
    """For a structure that treats all coefficients alike."""
    if term.factors and design.columns[0] == "Intercept":
        warn(
            f"{term.written} has an intercept, so the structure applies to the first level and to "
            "the others' differences from it. To apply it to the levels, start with `0 +`."
        )


def note_order(term: Term) -> None:
    """For a structure that takes the levels as equal steps in time."""
    if (levels := term.levels) is None:
        raise ValueError(
            f"{term.written} needs one factor and no intercept, as in (0 + factor(time) | group). "
            "For a series over whole numbers or dates, write ar1(time, by=group)."
        )
    order = ", ".join(map(str, levels if len(levels) <= 8 else [*levels[:6], "...", levels[-1]]))
    term.priors.notes.append(f"{term.name}: the levels are equal steps, in the order {order}")
    gaps, series = _gaps(levels), "ar1(time, by=group) takes the distances between times"
    if term.skipped:
        warn(
            f"In {term.written} no row has the levels {shown(term.skipped)}. They are dropped, as "
            f"in glmmTMB, so those on either side count as one step apart. {series}."
        )
    elif gaps is None:
        return
    elif (gaps < 0).any() and (gaps > 0).any():
        warn(
            f"{term.written} takes the levels in the order {order}, which does not look like that "
            "of time. Give their order in a pandas.Categorical."
        )
    elif np.abs(gaps).max() > 1.5 * np.abs(gaps).min() > 0:  # months differ by less
        warn(
            f"{term.written} takes the levels {order} as equal steps, as glmmTMB does, although "
            f"they are not evenly spaced. {series}."
        )


def _gaps(levels: tuple[Any, ...]) -> Array | None:
    """Between levels that are numbers or dates, or text that names such, as "week 10" does."""
    index = pd.Index(levels)
    if index.dtype.kind in "iufmM":
        return np.diff(index.astype("int64") if index.dtype.kind in "mM" else index).astype(float)
    texts = [str(level).strip().casefold() for level in levels]
    for names in _CALENDARS:
        place = {name.casefold()[:end]: k for k, name in enumerate(names) for end in (3, None)}
        if set(texts) <= set(place):
            gaps = np.diff([place[text] for text in texts])
            # An order that the user chose may go round the end of the year or the week.
            return gaps if texts == sorted(texts) else gaps % len(names)
    if all(re.fullmatch(r"\d{4}-\d\d(-\d\d)?", text) for text in texts):
        dates = pd.to_datetime(texts, format="ISO8601", errors="coerce")
        return None if dates.hasnans else _gaps(tuple(dates))
    parts = [re.fullmatch(r"(\D*?)((?:^-)?\d+(?:\.\d+)?)(\D*)", text) for text in texts]
    matches = list(filter(None, parts))
    if len(matches) == len(texts) and len({match.group(1, 3) for match in matches}) == 1:
        return np.diff([float(match[2]) for match in matches])
    return None
