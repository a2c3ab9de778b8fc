"""The methods of `Fit` for intervals, simulation and residuals."""

from __future__ import annotations

import pandas as pd

from pymc_laplace.fitting.solution import Solution
from pymc_laplace.fitting.uncertainty import normal_quantile


class InferenceMethods:
    _solution: Solution

    def confint(self, method: str = "wald", prob: float = 0.95) -> pd.DataFrame:
        """Confidence intervals, as the columns `lower` and `upper`.

        Parameters
        ----------
        method
            `"wald"` works on each variable's unconstrained scale, so it respects the support.
        prob
            The coverage.
        """
        if method != "wald":
            raise ValueError(f"Unknown method {method!r}. Choose 'wald'.")
        ends = self._solution.uncertainty.wald(normal_quantile(prob))
        return pd.DataFrame(ends, self._solution.graph.labels, ["lower", "upper"])
