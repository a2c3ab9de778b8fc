"""The methods of `Fit` for prediction."""

from __future__ import annotations

from pymc_laplace.fitting.solution import Solution


class PredictionMethods:
    _solution: Solution
