"""What a formula leaves in the record: its linear fixed parts, and how a frame gives each input."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, Protocol

import pandas as pd
import pymc as pm

from pymc_laplace.core.types import Array
from pymc_laplace.tables.frame_axes import FrameAxes


@dataclass(frozen=True)
class FixedTerm:
    """The variable `name` has the coefficients of these columns of the design.

    Without `labels` it is one plain number. If the user has `fixed` it, it is no variable. A
    term stays a `vector` if all its columns but one were dropped.
    """

    name: str
    columns: tuple[int, ...]
    labels: tuple[str, ...] | None
    vector: bool = False
    fixed: bool = False


@dataclass(frozen=True, eq=False)
class Hypothesis:
    """That these `rows` times the coefficients are zero.

    Unless it `is_whole`, the data leave a part of its term open. The term may interact with
    numbers, which are then `at_zero`.
    """

    rows: Array
    is_whole: bool
    at_zero: tuple[str, ...]


@dataclass(frozen=True)
class Linear:
    """`sign * (design @ coefficients + offset)`, with the names of those two pm.Data."""

    design: str | None
    offset: str | None
    terms: tuple[FixedTerm, ...]
    sign: int
    hypotheses: Callable[[], Mapping[str, Hypothesis]]  # of Type III, by the terms' names

    @property
    def containers(self) -> list[str]:
        return [name for name in (self.design, self.offset) if name]


class Input(NamedTuple):
    """Names a column of a GLMM's rows, such as the "coords" of the effect "field"."""

    kind: Literal["predictor", "family", "effect"]
    owner: str
    name: str


@dataclass(frozen=True, eq=False)
class Reader:
    """One input, from these columns of a frame."""

    columns: Sequence[str]
    read: Callable[[pd.DataFrame], Any]
    label: str = ""  # as the formula writes it


class FormulaCall(Protocol):
    def declare(self, legacy: bool) -> pm.Model: ...


@dataclass(frozen=True, eq=False)
class Coding:
    """`frame` has the fitted rows of the columns that the formula uses."""

    title: str
    notes: Sequence[str]
    priors: Mapping[str, str]
    remarks: Sequence[str]  # on several of the priors
    readers: Mapping[Input, Reader]
    containers: Mapping[Input, str]  # the pm.Data that hold those which are no effect's
    frame: pd.DataFrame
    axes: FrameAxes
    factors: frozenset[str]  # the columns that it takes as labels, whatever their type
    uncoded: frozenset[str]  # and those that a fixed term or a slope takes by their type
    names: frozenset[str]  # of the variables and dimensions that it declared
    defaults: frozenset[str]  # those among them without a prior of the user's
    call: FormulaCall

    def inputs(self, kind: str, *owners: str) -> list[Input]:
        """That it can read, of these predictors or effects, or of the family."""
        return [key for key in self.readers if key.kind == kind and key.owner in (owners or [""])]

    def columns(self, inputs: Sequence[Input]) -> list[str]:
        return list(dict.fromkeys(name for key in inputs for name in self.readers[key].columns))
