"""Monthly data as dates and as periods."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import pymc_laplace as pml

MONTHS = pd.period_range("2020-01", periods=20, freq="M").repeat(3)
FRAME = pd.DataFrame({"month": MONTHS, "date": MONTHS.to_timestamp(), "n": np.arange(60) // 4})


def test_periods_are_refused_with_a_remedy_that_gives_equal_steps():
    with pytest.raises(TypeError, match=r"not Period.*astype\('int64'\)"):
        pml.from_formula("n ~ rw(month)", FRAME, "poisson")
    assert set(np.diff(FRAME["month"].astype("int64"))) == {0, 1}


def test_the_dates_under_a_curve_do_not_overlap():
    ax = pml.plots.curve(pml.fit(pml.from_formula("n ~ date", FRAME, "poisson")).curve("date"))
    ax.figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert len(boxes) > 2 and all(a.x1 < b.x0 for a, b in pairwise(boxes))
