"""The contract of a kind of effect: its labels, its new rows, and its form in PyMC."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import EffectSpec, Structure
from pymc_laplace.core.errors import check_finite, refuse_rows
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.roles import NOT_NEGATIVE, Role
from pymc_laplace.core.types import Array, Columns, Value
from pymc_laplace.declaring.explicit import Colouring, Declarer
from pymc_laplace.tables import inputs
from pymc_laplace.tables.axes import label_array
from pymc_laplace.tables.coordinates import STEPS, warn_if_far
from pymc_laplace.tables.dates import as_dates, counted, is_dates, whole_unit
from pymc_laplace.tables.ids import locate, warn_of_two_readings
from pymc_laplace.tables.labels import Names, is_default
from pymc_laplace.tables.places import CoordinateSystem
from pymc_laplace.tensors.probe import probe

SIGMA = Role("sigma", "sd", NOT_NEGATIVE)


@dataclass(frozen=True)
class Labels:
    """Names for an effect's levels and coefficients, where its data alone do not give them."""

    levels: Names | None = None
    coefficients: Names | None = None
    columns: Names | None = None  # of the frame that gave its coordinates, labels or times
    column: Any = None  # the name of the one column that gave them
    design_columns: Names | None = None
    ids: Names | None = None  # of its areas or rows; they are the `levels` if `index` used them
    translated: bool = False  # whether it stands for variables that `marginalize` took out
    by_data: bool = False  # whether only the model's own pm.Data can place new rows in it
    dates: str | None = None  # the unit in which its times or its covariate count, if dates
    system: CoordinateSystem | None = None  # of its coordinates
    # Its form and inputs in the release that wrote format 1, if they were others
    legacy: "tuple[EffectForm, Columns] | None" = field(default=None, compare=False, repr=False)

    def on_line(self, values: Array) -> pd.Index:
        """Times, or values of a covariate, as the user gave them."""
        return as_dates(values, self.dates) if self.dates else pd.Index(values)

    def coordinates(self, sites: Array) -> Array:
        """Of a field's sites, as the user gave them."""
        return sites if self.system is None else self.system.coordinates(sites)

    def along(self, value: Any, name: str) -> Array:
        """New times, or new values of a covariate, as numbers."""
        return (
            counted(value, self.dates)
            if self.dates and is_dates(value)
            else np.atleast_1d(inputs.column(value, name))
        )


@dataclass(frozen=True)
class Location:
    """New rows: `values` in the form of the input that places them, and `coords` to label them."""

    values: Array
    coords: dict[str, Array]


@dataclass(frozen=True)
class EffectForm(EffectSpec):
    """By default an `index` places a row, and picks a value by its id or its position."""

    dimension: ClassVar[str] = "level"  # ends the name of its first dimension in a posterior
    source: ClassVar[str] = "the effect"  # what `index` points into, for messages
    placed: ClassVar[bool] = True  # whether new rows must say where they lie in it
    is_curve: ClassVar[bool] = False  # whether it is a fitted function, and no sample of units
    has_edf: ClassVar[bool] = False  # whether a fit gives its effective degrees of freedom
    varies_by_place: ClassVar[bool] = False  # whether its variance does
    grouping: ClassVar[int] = 0  # how many of its axes `unfolded` turns into keys

    def explicit(self, prior: Any, params: Columns, declare: Declarer) -> Value:
        """Its values, as variables of the current model. It must not call the prior's numerics."""
        return self.coloured(self.whitened(prior, params), params, declare)

    def whitened(self, prior: Any, params: Columns) -> Colouring:
        """The same as a linear function of noise, which its copies need. It is `unfolded`."""
        raise NotImplementedError(f"{type(self).__name__} has no explicit copies.")

    def coloured(self, colouring: Colouring, params: Columns, declare: Declarer) -> Value:
        scale, *_ = self.roles
        return declare.coloured(colouring, scale, params[scale.name])

    def dimensions(self, prior: Any) -> tuple[str, ...]:
        """What the names of its dimensions end in."""
        return (self.dimension, "coef")[: len(prior.shape)]

    def axes(self, prior: Any, labels: Labels) -> list[pd.Index]:
        """The labels along each axis of its values."""
        given = zip((labels.levels, labels.coefficients), prior.shape, strict=False)
        return [pd.Index(range(size) if names is None else list(names)) for names, size in given]

    def note(self, prior: Any, labels: Labels) -> str | None:
        """What a printed model or fit says about it."""
        return None

    def locate(self, name: str, value: Any, prior: Any, labels: Labels) -> Location:
        """From its entry of a prediction's `at`."""
        index = locate(value, labels.ids, self.source, by_id=labels.levels is not None)[0]
        check_index(index, prior.size, self.source)
        return self.located(name, index, prior, labels)

    def located(self, name: str, values: Array, prior: Any, labels: Labels) -> Location:
        """From values that have the form of its input already."""
        named = {} if labels.ids is None else {f"{name}_label": label_array(labels.ids)[values]}
        return Location(values, {f"{name}_index": values, **named})

    def lookup(self, prior: Prior, index: Array) -> Structure:
        check_index(index, prior.size, self.source)
        return Structure(prior, Design.lookup(index, prior.size))


@dataclass(frozen=True)
class OnLine(EffectForm):
    """A function of one number in each row."""

    is_curve = True

    @property
    def cyclic(self) -> bool:
        return False

    def checked(self, values: Array) -> Array:
        check_finite(values, self.placing)
        return values

    def design(self, prior: Prior, rows: Columns) -> Design:
        return Design.at(rows[self.placing][:, None].astype(float))

    def locate(self, name: str, value: Any, prior: Any, labels: Labels) -> Location:
        values = labels.along(value, what := self.placing)
        if not self.cyclic:
            warn_if_far(f"the {what} of {name!r}", values, prior.places, STEPS * (what == "time"))
        return self.located(name, values, prior, labels)

    def located(self, name: str, values: Array, prior: Any, labels: Labels) -> Location:
        values = self.checked(values)
        return Location(values, {f"{name}_{self.placing}": labels.on_line(values).to_numpy()})


def index_and_labels(index: Any, ids: Names | None, of: str) -> tuple[TensorVariable, Labels]:
    ids = None if ids is None or is_default(ids) else ids
    if not isinstance(index, Variable):
        positions, by_id = locate(index, ids, of)
        return inputs.index_tensor(positions), Labels(ids if by_id else None, ids=ids)
    positions = inputs.index_tensor(index)
    if ids is not None and (values := probe(positions)) is not None:
        warn_of_two_readings(np.atleast_1d(values), ids, of)
    return positions, Labels(ids=ids)


def line_and_labels(values: Any, name: str) -> tuple[TensorVariable, Labels]:
    """Of times or of a covariate, which may be dates. Times must come out as whole numbers."""
    if isinstance(values, Variable) or not is_dates(values):
        return inputs.vector_tensor(values, name), Labels()
    unit = whole_unit(values) if name == "time" else "days"
    return inputs.vector_tensor(counted(values, unit), name), Labels(dates=unit)


def check_index(index: Array, size: int, of: str) -> None:
    refuse_rows(
        (index < 0) | (index >= size),
        index,
        f"`index` points outside {of}, which has {size} rows",
        f"Indices count from 0, and {of} needs a row for each of them.",
    )
