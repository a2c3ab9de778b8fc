"""`AR1` and `RandomWalk`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_count, refuse_rows
from pymc_laplace.core.layers import whole_times
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.priors.copies import Scalar
from pymc_laplace.core.priors.walk import Walk
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import SIGMA, EffectForm, Labels, OnLine, line_and_labels
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term
from pymc_laplace.declaring.explicit import Colouring
from pymc_laplace.parts.effects.steps import declare_rho, gaps
from pymc_laplace.parts.effects.wrappers import SpaceTime
from pymc_laplace.tables import inputs


@dataclass(frozen=True)
class _Constant(EffectForm):
    """One value for all rows. Its data are those of the layer above, and only count the rows."""

    data_names, roles, placed = ("time",), (SIGMA,), False

    def build(self, data: Columns, active: Array) -> Structure:
        return Structure(prior := Scalar(), self.design(prior, data))

    def design(self, prior: Prior, rows: Columns) -> Design:
        return Design.lookup(np.zeros(len(rows["time"]), np.intp), 1)

    def whitened(self, prior: Any, params: Columns) -> Colouring:
        return Colouring(1, lambda z: params["sigma"] * z)

    def dimensions(self, prior: Any) -> tuple[str, ...]:
        return ()


class AR1(SpaceTime):
    """A stationary autoregression, with covariance `sigma**2 * rho**lag`.

    Parameters
    ----------
    time
        A whole number or a date for each row. There may be gaps, and rows with the same time share
        a value.
    rho
        The correlation at a lag of `step`, strictly between -1 and 1.
    sigma
        The marginal standard deviation.
    step
        A whole number of units of `time`: for dates days, and with times of day seconds.

    Examples
    --------
    Yearly counts, with no survey in 2023:

    >>> year, counts = [2020, 2021, 2022, 2024, 2025], [2, 3, 8, 20, 14]
    >>> with pm.Model() as model:
    ...     effects = {"year": pml.AR1(year, rho=0.7, sigma=pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), effects, observed=counts)
    >>> pml.fit(model).predict({"year": [2023, 2026]})["mean"].values.round(1).tolist()
    [2.4, 2.4]
    """

    def __init__(self, time: Any, rho: Any, sigma: Any = 1, *, step: int = 1) -> None:
        times, _ = line_and_labels(time, "time")
        data, params = {"time": times}, {"sigma": inputs.scalar_tensor(sigma, "sigma")}
        constant = DeclaredEffect(_Constant(), data, params, Labels(), time=time)
        super().__init__(constant, time, rho, step=step)


@dataclass(frozen=True)
class _RandomWalk(OnLine):
    order: int
    step: int
    data_names, dimension, roles = ("time",), "time", (SIGMA,)

    def build(self, data: Columns, active: Array) -> Structure:
        time = whole_times(data["time"])
        position, rest = np.divmod(time - time.min(), self.step)
        problem = f"`time` must lie a multiple of `step`, {self.step}, after the first"
        refuse_rows(rest > 0, time, problem, "Use a shorter step.")
        if (count := int(position.max()) + 1) <= self.order:
            raise ValueError(
                f"A RandomWalk of order {self.order} must span {self.order + 1} times, and `time` "
                f"spans {count}."
            )
        return self.lookup(Walk(int(time.min()), count, self.order, self.step), position)

    def checked(self, values: Array) -> Array:
        return whole_times(values)

    def axes(self, prior: Walk, labels: Labels) -> list[pd.Index]:
        return [
            labels.on_line(prior.start + self.step * np.arange(prior.size)).rename(self.dimension)
        ]

    def whitened(self, prior: Walk, params: Columns) -> Colouring:
        lines = np.linalg.qr(np.vander(np.linspace(-1, 1, prior.size), self.order))[0]

        def colour(z: Any) -> Any:
            for _ in range(self.order):
                z = pt.concatenate([pt.zeros_like(z[:1]), z]).cumsum(axis=0)
            return params["sigma"] * (z - pt.dot(lines, pt.dot(lines.T, z)))

        return Colouring(prior.size - self.order, colour)


class RandomWalk(DeclaredEffect):
    """A random walk in even steps from the first time to the last, summing to zero.

    Parameters
    ----------
    time
        A whole number or a date for each row. There may be gaps.
    sigma
        The standard deviation of a step, or for order 2 of the change between two steps.
    order
        1 or 2. The second is smooth, and has no linear trend: put `time` in `eta` for that.
    step
        A whole number of units of `time`: for dates days, and with times of day seconds.

    Examples
    --------
    The walk has a value for 2023 too, although that year has no count:

    >>> year, counts = [2020, 2021, 2022, 2024], [2, 3, 8, 20]
    >>> with pm.Model() as model:
    ...     effects = {"year": pml.RandomWalk(year, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Flat("mu"), effects, observed=counts)
    >>> pml.fit(model).effects()["year"]["mean"].round(1).to_dict()
    {2020: -1.0, 2021: -0.6, 2022: 0.1, 2023: 0.5, 2024: 1.0}
    """

    def __init__(self, time: Any, sigma: Any, order: int = 1, *, step: int = 1) -> None:
        if isinstance(order, bool) or order not in (1, 2):
            raise ValueError(f"`order` must be 1 or 2, not {order!r}.")
        check_count("step", step, 1)
        times, labels = line_and_labels(time, "time")
        data, params = {"time": times}, {"sigma": inputs.scalar_tensor(sigma, "sigma")}
        super().__init__(_RandomWalk(int(order), int(step)), data, params, labels, time=time)


@FormulaEffect("ar1", "ar1(time), or ar1(time, by=subject)")
def _ar1_term(term: Term) -> AR1:
    sigma = term.sd()
    rho, step = declare_rho(term.name, term.places, term.by, term.priors)
    return AR1(term.places, rho, sigma, step=step)


@FormulaEffect(
    "rw", "rw(time), or rw(time, order=2)", has_slope=lambda options: options["order"] == 2
)
def _walk_term(term: Term, *, order: int = 1) -> RandomWalk:
    """It takes the steps of its times, and its `sd` is that of one unit."""
    between = gaps(term.places)
    step = 1 if term.priors.legacy else int(np.gcd.reduce(between))
    sd = term.sd(max(between.sum() / 6, step) ** (order - 0.5))
    sigma = sd if step == 1 else sd * step ** (order - 0.5)
    return RandomWalk(term.places, sigma, order, step=step)
