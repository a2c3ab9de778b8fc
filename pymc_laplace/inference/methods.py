"""The methods of `Fit` for intervals, simulation and residuals."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.fitting.solution import Solution
from pymc_laplace.fitting.uncertainty import normal_quantile
from pymc_laplace.inference import profile, resampling, residuals, simulation
from pymc_laplace.inference.parallel import Seed

if TYPE_CHECKING:
    import xarray as xr

    from pymc_laplace.inference.residuals import ScaledDeviance

INTERVALS = ("wald", "profile", "bootstrap")


class InferenceMethods:
    _solution: Solution

    def confint(
        self,
        method: str = "wald",
        prob: float = 0.95,
        *,
        names: str | Sequence[str] | None = None,
        replicates: int | None = None,
        random_seed: Seed = None,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """Confidence intervals, as the columns `lower` and `upper`.

        Parameters
        ----------
        method
            `"wald"` works on each variable's unconstrained scale, so it respects the support.
            `"profile"` ends where the deviance of `profile` meets the chi-square cut-off, or at
            the edge of the support if it never does. `"bootstrap"` gives the bias-corrected
            percentile intervals of `pml.bootstrap`.
        prob
            The coverage.
        names
            The variables, or rows of `summary`, to give intervals for. The default is all.
        replicates, random_seed
            For the bootstrap, which takes 1,000 replicates by default.
        n_jobs
            The number of joblib workers, for profiles and the bootstrap.
        progressbar
            Whether a long run shows its progress.
        """
        if method not in INTERVALS:
            hint = f" For a level, pass prob={method}." if isinstance(method, float) else ""
            raise ValueError(f"Unknown method {method!r}. Choose one of {list(INTERVALS)}.{hint}")
        if method != "bootstrap" and not (replicates is None and random_seed is None):
            raise ValueError("Only method='bootstrap' takes `replicates` and `random_seed`.")
        solution, quantile = self._solution, normal_quantile(prob)
        rows = profile.rows_named(solution, names)
        if method == "wald":
            ends = solution.uncertainty.wald(quantile)[rows]
        elif method == "profile":
            ends = profile.profile_intervals(solution, rows, prob, n_jobs, progressbar)
        else:
            count = resampling.REPLICATES if replicates is None else replicates
            result = resampling.resample(solution, count, random_seed, n_jobs, progressbar)
            ends = result.confint(prob).to_numpy()[rows]
        return pd.DataFrame(ends, [solution.graph.labels[i] for i in rows], ["lower", "upper"])

    def profile(
        self,
        name: str,
        *,
        prob: float = 0.99,
        points: int = 10,
        n_jobs: int | None = None,
        progressbar: bool = True,
    ) -> pd.DataFrame:
        """The highest log-likelihood at each value of one parameter.

        Under REML it is the restricted likelihood, and with `priors=True` it includes the priors.
        If a higher maximum shows up, a warning gives it, and the curve is measured from there.

        Parameters
        ----------
        name
            A row of `summary`, such as `"sigma"`, `"beta[1]"` or a Deterministic.
        prob
            The curve covers the interval of this level.
        points
            About how many points lie on each side of the estimate.
        n_jobs
            The number of joblib workers. The two sides can run at once.
        progressbar
            Whether a long run shows its progress.

        Returns
        -------
        pandas.DataFrame
            Sorted by `value`, with `loglik`, the `deviance` from the maximum, and its
            `signed_root`, which is a straight line where Wald's interval is right.
        """
        return profile.profile(self._solution, name, prob, points, n_jobs, progressbar)

    def simulate(
        self,
        draws: int = 1,
        *,
        conditional: bool = False,
        var_name: str | None = None,
        random_seed: Seed = None,
    ) -> xr.DataArray:
        """New responses at the estimated parameters, as draws by rows.

        Parameters
        ----------
        draws
            How many data sets to draw. Rows with a missing response are drawn too.
        conditional
            Draw the effects given the data, for the same groups and the same field. The default
            draws new effects.
        var_name
            Which GLMM, if the model has several.
        random_seed
            A seed or a generator.
        """
        solution = self._solution
        return simulation.simulate(
            solution, solution.term(var_name), draws, conditional, random_seed
        )

    def residuals(
        self, kind: str = "pearson", *, var_name: str | None = None, random_seed: Seed = None
    ) -> Array:
        """A residual for each row, or NaN where it is missing or has no weight.

        Parameters
        ----------
        kind
            `"pearson"` and `"deviance"` are taken at the mode of the effects. `"quantile"` gives
            randomised quantile residuals at one draw of the effects given the data. Only these
            are independent and standard normal when the model is right.
        var_name
            Which GLMM, if the model has several.
        random_seed
            For the quantile residuals.
        """
        solution = self._solution
        return residuals.residuals(solution, solution.term(var_name), kind, random_seed)

    def scaled_deviance(self, *, var_name: str | None = None) -> ScaledDeviance:
        """The test of fit of Han and Lee: the `deviance`, its effective `df`, and a `pvalue`.

        A deviance far above its degrees of freedom shows variation that the model lacks.
        """
        return residuals.scaled_deviance(self._solution, self._solution.term(var_name))
