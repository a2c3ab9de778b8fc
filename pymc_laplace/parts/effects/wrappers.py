"""`Replicated`, `SpaceTime`, `Varying` and `Averaged`, which take any effect and each other."""

from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_laplace.core.errors import check_count
from pymc_laplace.core.layers import LayerKind, padded
from pymc_laplace.core.repeated.dynamics import Dynamics
from pymc_laplace.core.types import Columns, Value
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import Labels, line_and_labels
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import check_row_order, column_names, encode, name_of, row_labels
from pymc_laplace.tables.weights import row_names, weight_matrix
from pymc_laplace.tensors.probe import free_inputs


class Wrapper(DeclaredEffect):
    def __init__(
        self,
        effect: DeclaredEffect,
        kind: LayerKind,
        data: Columns,
        labels: Labels,
        parameter: Value = None,
        dynamics: Dynamics | None = None,
        **column: Any,
    ) -> None:
        if effect._effect.shared and kind in ("by", "time"):
            raise ValueError(
                "Copies of a Shared effect would be other values. Put Shared around the Replicated "
                "or the SpaceTime."
            )
        self._seed = effect._seed
        self._effect = effect._effect.wrapped(kind, data, parameter, labels, dynamics)
        self._row_labels, self._places = row_labels(**column), effect._places
        if kind == "weights":
            check_row_order(effect._row_labels)
            self._places = column.get("weights")
        else:
            inner = {f"the inner {name}": index for name, index in effect._row_labels.items()}
            self._row_labels = inner | self._row_labels


def checked_effect(effect: Any, wrapper: str) -> DeclaredEffect:
    if not isinstance(effect, DeclaredEffect):
        raise TypeError(
            f"The first argument of {wrapper} must be an effect, such as pml.Field(...), not "
            f"{type(effect).__name__}."
        )
    return effect


def _named(column: Any) -> Labels:
    name = name_of(column)
    return Labels(columns=column_names(column) if name is None else (name,))


class Replicated(Wrapper):
    """An independent copy of an effect for each label. The copies share their parameters.

    Parameters
    ----------
    effect
        Any effect, with its own data for every row.
    by
        A label of any type for each row, several columns of labels, or an integer `pm.Data`.

    Examples
    --------
    Each lake has its own series, and the two share `sigma`:

    >>> lake, year = ["north"] * 3 + ["south"] * 3, [1, 2, 3] * 2
    >>> with pm.Model() as model:
    ...     series = pml.Replicated(pml.AR1(year, 0.7, pm.HalfNormal("sigma")), by=lake)
    ...     y = pml.GLMM("y", pml.Poisson(), 2, {"s": series}, observed=[2, 3, 6, 20, 14, 9])
    >>> pml.fit(model).effects()["s"].loc["south", "mean"].round(1).tolist()
    [0.9, 0.6, 0.2]
    """

    def __init__(self, effect: DeclaredEffect, by: Any) -> None:
        codes, levels = (by, None) if isinstance(by, Variable) else encode(by, "by")
        data, labels = {"by": inputs.index_tensor(codes, "by")}, replace(_named(by), levels=levels)
        super().__init__(checked_effect(effect, "Replicated"), "by", data, labels, by=by)


class SpaceTime(Wrapper):
    """A copy of an effect for each time, in an autoregression or a random walk.

    With `rho`, the copies have the correlation `rho**lag`, and each has the effect's own
    covariance. With `walk`, that covariance is the one of a step.

    Parameters
    ----------
    effect
        Any effect, with its own data for every row.
    time
        A whole number for each row, such as its year, or a date. There may be gaps.
    rho
        The correlation at a lag of `step`, strictly between -1 and 1.
    walk
        In place of `rho`: 1 adds an independent copy at each step, beginning with one at the first
        time, as in sdmTMB. 2 adds one to the change between steps, and needs `center`.
    center
        Whether the walk of each place sums to zero from the first time to the last, as a
        `RandomWalk` does. Of order 2 it then has no linear trend either. Around an `ICAR`, this is
        Knorr-Held's interaction of type IV.
    step
        A whole number of units of `time`: for dates days, and with times of day seconds.

    References
    ----------
    Knorr-Held, L. (2000). Bayesian modelling of inseparable space-time variation in disease risk.
    *Statistics in Medicine* 19, 2555–2567.

    Examples
    --------
    A field at three sites in two years, and its forecast at the last site for two more:

    >>> xy, year = np.tile([[0, 0], [1, 0], [3, 2]], (2, 1)), [1, 1, 1, 2, 2, 2]
    >>> with pm.Model() as model:
    ...     field = pml.Field(xy, pm.gp.cov.Matern32(2, ls=2.0), pm.HalfNormal("sigma"))
    ...     effects = {"field": pml.SpaceTime(field, year, rho=0.5)}
    ...     y = pml.GLMM("y", pml.Poisson(), 1.5, effects, observed=[1, 2, 12, 2, 4, 15])
    >>> at = {"field": (xy[[2, 2]], [3, 4])}
    >>> pml.fit(model).predict(at, effects_only=True)["mean"].values.round(2).tolist()
    [0.54, 0.27]
    """

    def __init__(
        self,
        effect: DeclaredEffect,
        time: Any,
        rho: Any = None,
        walk: int | None = None,
        center: bool = False,
        *,
        step: int = 1,
    ) -> None:
        check_count("step", step, 1)
        check_walk(walk, center)
        if (rho is None) == (walk is None):
            raise ValueError(
                "SpaceTime needs either `rho`, for an autoregression, or `walk`, for a random "
                "walk, but not both."
            )
        times, labels = line_and_labels(time, "time")
        labels = replace(labels, columns=_named(time).columns)
        rho = None if rho is None else inputs.scalar_tensor(rho, "rho")
        effect, dynamics = (
            checked_effect(effect, "SpaceTime"),
            Dynamics(int(step), int(walk or 0), bool(center)),
        )
        super().__init__(effect, "time", {"time": times}, labels, rho, dynamics, time=time)


def check_walk(walk: Any, center: Any) -> None:
    if walk is not None and (isinstance(walk, bool | np.bool_) or walk not in (1, 2)):
        raise ValueError(f"`walk` must be 1 or 2, not {walk!r}.")
    if not isinstance(center, bool | np.bool_):
        raise TypeError(f"`center` must be True or False, not {center!r}.")
    if center and walk is None:
        raise ValueError("`center` applies to a random walk. Give walk=1 or walk=2 too.")
    if walk == 2 and not center:
        raise ValueError("walk=2 needs center=True, since it has no first slope to start from.")


class Varying(Wrapper):
    """An effect times a value for each row: a coefficient that varies, or a loading.

    The effect has a mean of zero, so the mean of a varying coefficient belongs in `eta`.

    Parameters
    ----------
    effect
        Any effect, with its own data for every row.
    x
        A covariate, or an expression in the model's variables.

    Examples
    --------
    A slope for each plot, as a departure from the mean slope:

    >>> plot, dose = list("aabbcc"), np.array([1.0, 2.0] * 3)
    >>> growth = [1.1, 1.9, 2.0, 4.1, 2.9, 6.1]
    >>> with pm.Model() as model:
    ...     effects = {"plot": pml.Varying(pml.Grouped(plot, pm.HalfNormal("sigma")), dose)}
    ...     y = pml.GLMM("y", pml.Normal(0.1), pm.Flat("b") * dose, effects, observed=growth)
    >>> pml.fit(model).effects()["plot"]["mean"].round(2).to_dict()
    {'a': -1.03, 'b': 0.03, 'c': 1.0}
    """

    def __init__(self, effect: DeclaredEffect, x: Any) -> None:
        effect, values = checked_effect(effect, "Varying"), inputs.column_tensor(x, "x")
        if free_inputs([values]):
            ones = pt.ones(values.shape if values.ndim else (), dtype="float64")
            super().__init__(effect, "loading", {"x": ones}, Labels(), values, x=x)
        else:
            super().__init__(effect, "x", {"x": values}, Labels(), x=x)


class Averaged(Wrapper):
    """Weighted sums of an effect: areas over a field, or membership of several groups.

    Row `i` gets `weights[i] @ effect`. The sum is on the link scale, and the weights are taken
    as they are, so a mean needs rows that add up to one.

    Parameters
    ----------
    effect
        Any effect. Its rows are what is averaged, such as the points of a grid or the groups.
    weights
        A dense or sparse matrix, with a row for each observation and a column for each row of
        `effect`. The columns of a DataFrame are matched by the labels of those rows.

    Examples
    --------
    The second of three pupils spent half the time in each of two schools:

    >>> shares = np.array([[1.0, 0.0], [0.5, 0.5], [0.0, 1.0]])
    >>> with pm.Model() as model:
    ...     effects = {"school": pml.Averaged(pml.Grouped(["east", "west"], 2.0), shares)}
    ...     y = pml.GLMM("y", pml.Normal(1.0), pm.Flat("mu"), effects, observed=[4, 6, 9])
    >>> pml.fit(model).effects()["school"]["mean"].round(1).to_dict()
    {'east': -2.0, 'west': 2.0}
    """

    def __init__(self, effect: DeclaredEffect, weights: Any) -> None:
        names = row_names(checked_effect(effect, "Averaged")._places, effect._effect.labels.ids)
        matrix, columns = weight_matrix(weights, names)
        if isinstance(matrix, Variable):
            index = pt.broadcast_to(pt.arange(matrix.shape[1]), matrix.shape)
            data = {"weights": matrix, "picked": index, "columns": matrix.shape[1]}
        else:
            data = {name: pt.constant(v, dtype=str(v.dtype)) for name, v in padded(matrix).items()}
        super().__init__(effect, "weights", data, Labels(columns=columns), weights=weights)
