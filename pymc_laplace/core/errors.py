"""Refusals, numerical failures and warnings."""

from __future__ import annotations

import os
import sys
import warnings
from types import FrameType

import numpy as np

from pymc_laplace.core.types import Array

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
# What may stand between the user's line and this package, as under pm.sample
_CALLERS = {"contextlib", "functools", "joblib", "numba", "nutpie", "pymc", "pytensor", "scipy"}


class LaplaceWarning(UserWarning):
    """A result was returned, but something about it needs attention."""


class NumericalError(ArithmeticError):
    """The likelihood cannot be evaluated at these parameters. A sampler sees minus infinity."""


def warn(message: str) -> None:
    """Issue a `LaplaceWarning` at the user's own line."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").partition(".")[0] in _CALLERS
    ):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, LaplaceWarning, stacklevel=level)


def refuse_rows(bad: Array, values: Array, problem: str, remedy: str) -> None:
    """Raise a ValueError that names the first rows where `bad` holds, if there are any."""
    if not np.any(bad):
        return
    bad = np.atleast_1d(bad)
    rows = np.flatnonzero(bad.reshape(len(bad), -1).any(axis=1))
    if np.ndim(values) == 0:
        raise ValueError(f"{problem}: it is {values}. {remedy}")
    shown = np.asarray(values)
    listed = ", ".join(f"row {i} ({shown[i]})" for i in rows[:3])
    more = f" and {len(rows) - 3} more" if len(rows) > 3 else ""
    raise ValueError(f"{problem}: {listed}{more}. {remedy}")
