"""Frames as pandas reads them from untidy files. Any other warning fails a test."""

import numpy as np
import pandas as pd
import pytest

import pymc_laplace as pml

FORMULA, r = "y ~ age + sex + (1 | site)", np.arange(24)
DATA = pd.DataFrame({"y": r % 4, "age": 5 * (r % 5), "sex": ["f", "m"] * 12, "site": [*"abc"] * 8})


@pytest.mark.parametrize(
    ("name", "entry", "message"),
    [
        ("age", "15", "text such as '0', so it is a factor with 5 levels"),
        ("age", "1,5", "text such as"),
        ("age", "-", r"beside \['-'\]"),
        ("sex", "n/a", "the text 'n/a', which counts as a level"),
        ("sex", "M ", "both 'm' and 'M '"),
        ("site", "#N/A", "counts as a level"),
        ("site", "A", "look alike"),
    ],
)
def test_a_stray_entry_gives_one_warning(name, entry, message):
    data = DATA.astype({name: str})
    data.loc[3, name] = entry
    with pytest.warns(pml.LaplaceWarning, match=message) as caught:
        pml.from_formula(FORMULA, data, "poisson")
    assert len(caught) == 1


@pytest.mark.parametrize(
    "columns",
    [
        {"sex": ["+", "-"] * 12, "site": ["01", "02", "03"] * 8},
        {"sex": ["1", "2"] * 12, "age": np.repeat(["0", "1", "2", "3+"], 6)},
        {"sex": pd.Categorical(["NA", "EU"] * 12), "age": pd.Categorical(["1", "2", "3"] * 8)},
    ],
)
def test_levels_that_are_meant_give_none(columns):
    pml.from_formula(FORMULA, DATA.assign(**columns), "poisson")


@pytest.mark.parametrize(
    "style", ["%Y-%m-%d", "%d/%m/%Y", "%d.%m.%Y", "%d-%b-%Y", "%Y-%m-%d %H:%M"]
)
def test_dates_as_text_are_named(style):
    dates = pd.to_datetime(DATA["age"], unit="D").dt.strftime(style)
    with pytest.warns(pml.LaplaceWarning, match="dates as text.*pandas.to_datetime"):
        pml.from_formula(FORMULA, DATA.assign(age=dates), "poisson")
