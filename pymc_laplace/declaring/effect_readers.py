"""How the front ends find an effect: as a function in a formula, and as a variable of PyMC's."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Protocol

import numpy as np
import pandas as pd
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array, Value
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.priors import Priors

# What places a row: one column of numbers or dates, one of labels, or several of numbers or shapes.
# "covariates" are a line if there is one of them, and else coordinates. With "groups", the call
# holds a bar, as in diag(1 + x | group).
Places = Literal["line", "labels", "coordinates", "covariates", "groups"]
Trends = list[tuple[int, ...]]  # products of covariates, each by its position in the call
# From the entry of a variable that each row picks, and a factor on all the entries
MakeEffect = Callable[[TensorVariable, TensorVariable], DeclaredEffect]


@dataclass(frozen=True)
class Term:
    """A call in a formula, on the fitted rows. The formula applies `time`, `by` and `varying`."""

    name: str
    priors: Priors
    places: Any  # as the effect's first argument takes them
    computed: bool = False  # whether one of those is an expression, and no column
    time: pd.Series | None = None
    by: pd.Series | pd.DataFrame | None = None
    varying: Array | None = None
    walked: float = 1.0  # the standard deviation of any walk over `time`, in those of a step
    numeric_by: tuple[str, ...] = ()  # the columns of `by` that hold numbers, and have no C()
    # Of a term with a bar
    written: str = ""  # for messages
    factors: bool = False  # whether any stands before the bar
    levels: tuple[Any, ...] | None = None  # if its coefficients are those of one factor's levels
    skipped: tuple[Any, ...] = ()  # the categories between those levels that no row has

    def sd(
        self, reach: float = 1.0, name: str = "sd", labels: Sequence[Any] | None = None
    ) -> Value:
        """Of values that move the predictor by `reach`, before any `varying` or walk."""
        size = 1.0 if self.varying is None else spread(self.varying)
        return self.priors.sd(f"{self.name}_{name}", reach * size * self.walked, labels)

    def parameter(self, name: str, distribution: Any, *arguments: Any) -> Value:
        """With this default prior."""
        return self.priors.declare(f"{self.name}_{name}", distribution, *arguments)


@dataclass
class FormulaEffect:
    """Decorates a function of a `Term`, which every formula then knows by `name`.

    Its other arguments are its options, which for "groups" follow the design's frame. `usage`
    follows "Write" in a message. From the options and the number of covariates, `trends` gives
    the straight parts that the effect lacks, which then join the fixed terms.
    """

    name: str
    usage: str
    places: Places = "line"
    trends: Callable[[Mapping[str, Any], int], Trends] = lambda options, count: []

    def __call__(self, declare: Callable[..., DeclaredEffect]) -> Callable[..., DeclaredEffect]:
        known = STRUCTURES if self.places == "groups" else FORMULA_EFFECTS
        self.declare, known[self.name] = declare, self
        return declare


def spread(values: Array) -> Array:
    """The root mean square of each column, or one for a column of zeros."""
    return np.where(values.any(axis=0), np.sqrt(np.mean(values**2, axis=0)), 1.0)


class ModelPoint(Protocol):
    """Values for all the variables of a model."""

    def __call__(self, v: TensorVariable) -> Array: ...

    def freeze(self, v: TensorVariable) -> Any:
        """Its value, for use as a constant."""

    def shape(self, v: TensorVariable) -> tuple[int, ...]: ...


@dataclass(frozen=True)
class EffectReading:
    """A Gaussian variable is its `mean` plus an effect, whose covariance has these `parameters`."""

    mean: TensorVariable
    parameters: list[TensorVariable]
    effect: MakeEffect


class UnreadableError(Exception):
    """Why a variable cannot be integrated out, in words that follow its name."""


ReadEffect = Callable[[TensorVariable, ModelPoint], EffectReading]


def effect_pattern(distribution: type) -> Callable[[ReadEffect], ReadEffect]:
    """Decorates the function by which `marginalize` reads a variable of this PyMC distribution."""

    def register(read: ReadEffect) -> ReadEffect:
        EFFECT_PATTERNS[distribution] = read
        return read

    return register


FORMULA_EFFECTS: dict[str, FormulaEffect] = {}
STRUCTURES: dict[str, FormulaEffect] = {}  # those that hold a bar, since `ar1` is of both kinds
EFFECT_PATTERNS: dict[type, ReadEffect] = {}
