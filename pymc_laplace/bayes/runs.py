"""One timed run of a sampler, and its diagnostics."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from time import perf_counter
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_laplace.compat import get_group
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph

# The thresholds at which pm.sample complains
R_HAT = 1.01
ESS_PER_CHAIN = 100


def nuts(**kwargs: Any) -> Any:
    # Forked chains inherit BLAS's threads, and on explicit effects would fight over the cores.
    with blas_threads(large=kwargs.get("cores") == 1):
        return pm.sample(**{"compute_convergence_checks": False, **kwargs})


@dataclass(frozen=True, eq=False)
class Run:
    """`seconds` covers tuning and drawing. `setup` is the rest of the call, mostly compiling."""

    model: pm.Model
    idata: Any
    names: list[str]
    labels: list[str]
    seconds: float
    setup: float

    @classmethod
    def sample(
        cls, sampler: Callable[..., Any], model: pm.Model, graph: ModelGraph, **kwargs: Any
    ) -> Run:
        """It reports the variables of `graph`."""
        started = perf_counter()
        idata = sampler(model=model, **kwargs)
        elapsed, seconds = perf_counter() - started, idata["posterior"].attrs["sampling_time"]
        return cls(model, idata, graph.names, graph.labels, float(seconds), elapsed - seconds)

    @cached_property
    def posterior(self) -> xr.Dataset:
        posterior = get_group(self.idata, "posterior")
        assert posterior is not None
        return posterior.transpose("chain", "draw", ...)

    @cached_property
    def values(self) -> Array:
        """Chains by draws by parameters."""
        parts = [self.posterior[name].to_numpy() for name in self.names]
        return np.concatenate([p.reshape(*p.shape[:2], -1) for p in parts], axis=2, dtype=float)

    @property
    def divergences(self) -> int:
        stats = get_group(self.idata, "sample_stats")
        return int(stats["diverging"].sum()) if stats is not None and "diverging" in stats else 0

    @property
    def integration_error(self) -> float:
        """NaN for Markov chains."""
        return float(self.posterior.attrs.get("integration_error", np.nan))

    @property
    def description(self) -> str:
        sampler, error = self.posterior.attrs.get("sampler", "NUTS"), self.integration_error
        words = f"{sampler} took {self.seconds + self.setup:.1f} s in all"
        return words if np.isnan(error) else f"{words}, and is off by about {error:.1g} sd at most"

    @cached_property
    def table(self) -> pd.DataFrame:
        """A constant, such as the diagonal of a correlation matrix, has no diagnostics."""
        import arviz as az  # which takes seconds

        values, chains = self.values, len(self.values)
        mean, sd = values.mean(axis=(0, 1)), values.std(axis=(0, 1), ddof=1)
        table = pd.DataFrame({"mean": mean, "sd": sd}, self.labels)
        varies = sd > 1e-12 * np.abs(mean)
        data = xr.Dataset({"x": (("chain", "draw", "parameter"), values[..., varies])})
        diagnostics = {
            "mcse": lambda: az.mcse(data, method="mean"),
            "r_hat": lambda: (
                az.rhat(data) if chains > 1 and np.isnan(self.integration_error) else {"x": np.nan}
            ),
            "ess_bulk": lambda: az.ess(data, method="bulk"),
            "ess_tail": lambda: az.ess(data, method="tail", prob=(0.05, 0.95)),
        }
        for column, compute in diagnostics.items():
            table[column] = np.nan
            if varies.any():
                with np.errstate(all="ignore"):
                    table.loc[varies, column] = np.asarray(compute()["x"])
        return table

    @cached_property
    def problems(self) -> list[str]:
        """Why the run has not converged. It has, if there is no reason."""
        table, chains, reasons = self.table, len(self.values), list[str]()
        if not np.isnan(self.integration_error):  # its draws are independent, and it warns itself
            return reasons
        if chains < 2:
            reasons.append("one chain cannot show it")
        if table["ess_bulk"].isna().all():
            return [*reasons, "its chains are stuck or too short"]
        if table["r_hat"].max() > R_HAT:
            reasons.append(f"R-hat is {table['r_hat'].max():.3f} for {table['r_hat'].idxmax()}")
        if (ess := table["ess_bulk"]).min() < ESS_PER_CHAIN * chains:
            reasons.append(f"the ESS is only {ess.min():.0f} for {ess.idxmin()}")
        if self.divergences:
            reasons.append(f"{self.divergences} of its transitions diverged")
        return reasons
