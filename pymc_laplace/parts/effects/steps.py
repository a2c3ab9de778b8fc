"""The step of a series, taken from its own times, so that their unit changes nothing."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.layers import whole_times
from pymc_laplace.core.repeated.dynamics import Dynamics
from pymc_laplace.core.repeated.series import Series
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.priors import Priors
from pymc_laplace.tables.dates import counted, is_dates, whole_unit
from pymc_laplace.tables.labels import label_values

CLOSE = 3  # steps of a grid. If few gaps are shorter, the data hardly show the sign of rho.


def gaps(time: pd.Series, by: Any = None) -> Array:
    """Between the successive times of each series."""
    times = whole_times(counted(time, whole_unit(time)) if is_dates(time) else time.to_numpy())
    series = np.zeros(len(times), int) if by is None else label_values(by, "by").factorize()[0]
    between = Series.of(np.column_stack([series, times]))[0].gap
    return between if len(between) else np.ones(1, int)


def common_step(time: pd.Series) -> int:
    return int(np.gcd.reduce(gaps(time)))


def walk_spread(time: pd.Series, order: int, center: bool) -> float:
    """About the standard deviation of a walk over these times, in those of a `common_step`."""
    dynamics = Dynamics(common_step(time), order, center)
    return dynamics.series(np.append(0, gaps(time).cumsum())[:, None]).spread


def declare_rho(name: str, time: pd.Series, by: Any, priors: Priors) -> tuple[Any, int]:
    """The correlation over a step, and that step. `{name}_rho` is always that over one unit."""
    between = gaps(time, by)
    step, lowest = int(np.gcd.reduce(between)), -1
    if np.quantile(between, 0.25, method="lower") > CLOSE * step:  # the times are irregular
        step, lowest = int(np.quantile(between, 0.5, method="lower")), 0
    if step == 1 or priors.legacy or f"{name}_rho" in priors.given:
        return priors.declare(f"{name}_rho", pm.Uniform, -1, 1), 1
    rho = priors.declare(f"{name}_step_rho", pm.Uniform, lowest, 1)
    pm.Deterministic(priors.name(f"{name}_rho"), pt.sign(rho) * pt.abs(rho) ** (1 / step))
    unit = whole_unit(time) if is_dates(time) else "units"
    priors.notes.append(f"{name}_step_rho is the correlation over {step:,} {unit} of {time.name}")
    return rho, step
