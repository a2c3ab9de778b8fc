"""`AR1` and `RandomWalk`."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_count
from pymc_laplace.core.layers import whole_times
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.priors.copies import Scalar
from pymc_laplace.core.priors.cycle import Cycle
from pymc_laplace.core.priors.walk import Walk, steps_after_first, walk_over
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import SIGMA, EffectForm, Labels, OnLine, line_and_labels
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term, Trends
from pymc_laplace.declaring.explicit import Colouring
from pymc_laplace.parts.effects.steps import common_step, declare_rho, gaps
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
    has_edf = True

    def build(self, data: Columns, active: Array) -> Structure:
        return self.lookup(*walk_over(whole_times(data["time"]), self.order, self.step))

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


@dataclass(frozen=True)
class _CyclicWalk(_RandomWalk):
    period: int | None

    @property
    def cyclic(self) -> bool:
        return True

    def build(self, data: Columns, active: Array) -> Structure:
        time = whole_times(data["time"])
        position = steps_after_first(time, self.step)
        count = self.period // self.step if self.period else int(position.max()) + 1
        return self.lookup(Cycle(int(time.min()), count, self.order, self.step), position % count)

    def note(self, prior: Walk, labels: Labels) -> str:
        return f"a cycle with a period of {prior.size * self.step:,} {labels.dates or ''}".strip()

    def whitened(self, prior: Walk, params: Columns) -> Colouring:
        def colour(z: Any) -> Any:
            for _ in range(self.order):  # steps that sum to zero close the circle
                z = (z - z.mean(axis=0)).cumsum(axis=0)
            return params["sigma"] * (z - z.mean(axis=0))

        return Colouring(prior.size, colour)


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
    cyclic
        Whether the first time follows the last, as for the weeks of a year. Such a walk repeats
        itself, and needs no trend in `eta`.
    period
        Of a cyclic walk, in units of `time`. The default ends one step after the last time.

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

    def __init__(
        self,
        time: Any,
        sigma: Any,
        order: int = 1,
        *,
        step: int = 1,
        cyclic: bool = False,
        period: int | None = None,
    ) -> None:
        if isinstance(order, bool) or order not in (1, 2):
            raise ValueError(f"`order` must be 1 or 2, not {order!r}.")
        check_count("step", step, 1)
        _check_cycle(cyclic, period)
        if period and period % step:
            raise ValueError(f"`period` must be a multiple of `step`, {step}, and it is {period}.")
        times, labels = line_and_labels(time, "time")
        data, params = {"time": times}, {"sigma": inputs.scalar_tensor(sigma, "sigma")}
        walk = int(order), int(step)
        form = _CyclicWalk(*walk, period) if cyclic else _RandomWalk(*walk)
        super().__init__(form, data, params, labels, time=time)


def _check_cycle(cyclic: Any, period: Any) -> None:
    if not isinstance(cyclic, bool | np.bool_):
        raise TypeError(f"`cyclic` must be True or False, not {cyclic!r}.")
    if period is not None:
        check_count("period", period, 3)
        if not cyclic:
            raise ValueError("`period` applies to a cyclic walk. Give cyclic=True too.")


@FormulaEffect("ar1", "ar1(time), or ar1(time, by=subject)")
def _ar1_term(term: Term) -> AR1:
    sigma = term.sd()
    rho, step = declare_rho(term.name, term.places, term.by, term.priors)
    return AR1(term.places, rho, sigma, step=step)


def _line(options: Any, count: int) -> Trends:
    return [(0,)] if options["order"] == 2 and not options["cyclic"] else []


@FormulaEffect("rw", "rw(time), rw(time, order=2), or rw(week, cyclic=True)", trends=_line)
def _walk_term(
    term: Term, *, order: int = 1, cyclic: bool = False, period: int | None = None
) -> RandomWalk:
    """It takes the steps of its times, and its `sd` is that of one unit."""
    _check_cycle(cyclic, period)
    step = 1 if term.priors.legacy else int(np.gcd(common_step(term.places), period or 0))
    sd = term.sd(max((period or gaps(term.places).sum()) / 6, step) ** (order - 0.5))
    sigma = sd if step == 1 else sd * step ** (order - 0.5)
    return RandomWalk(term.places, sigma, order, step=step, cyclic=cyclic, period=period)
