"""The methods of `Fit` for ArviZ."""

from __future__ import annotations

from pymc_laplace.fitting.solution import Solution


class ArviZMethods:
    _solution: Solution
