"""The contract of a formula's effect, and the options that its functions share."""

import ast
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Reader
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.formulas.columns import Groups, Numbers, Times
from pymc_laplace.formulas.effects.steps import declare_rho
from pymc_laplace.formulas.priors import Priors
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code
from pymc_laplace.parts.effects.wrappers import Replicated, SpaceTime, Varying


@dataclass(frozen=True)
class Slope:
    """The fixed term for the straight part of a curve: its `covariate` times these `factors`."""

    covariate: str
    factors: list[str]

    def text(self, centred: bool) -> str:
        return ":".join([f"center({self.covariate})" if centred else self.covariate, *self.factors])

    @property
    def levels(self) -> str:
        """The formula of the columns by which another origin of the covariate would change it."""
        return f"0 + {':'.join(self.factors)}" if self.factors else "1"


class FormulaEffect(ABC):
    names: tuple[str, ...]  # that it may take, the best first
    columns: list[str]
    slope: Slope | None = None

    @abstractmethod
    def declare(self, name: str, frame: pd.DataFrame, priors: Priors) -> DeclaredEffect: ...

    @abstractmethod
    def readers(self) -> list[Reader]:
        """Once it is declared: of each of the effect's `row_inputs`."""


def spread(values: Array) -> Array:
    """The root mean square of each column, or one for a column of zeros."""
    return np.where(values.any(axis=0), np.sqrt(np.mean(values**2, axis=0)), 1.0)


@dataclass(frozen=True)
class Setting:
    """What a function needs to declare its effect. `layers` has `time`, `by` and `varying`."""

    name: str
    rows: Any
    layers: dict[str, Any]
    priors: Priors

    def sd(self, reach: float = 1.0, what: str = "sd") -> Any:
        """Of values that move the predictor by `reach`, before any `varying`."""
        size = spread(self.layers.get("varying", np.ones(1)))
        return self.priors.sd(f"{self.name}_{what}", reach * size)


class CallTerm(FormulaEffect):
    """A function of columns, with the options that all share: `by`, `time`, `varying`, `name`."""

    usage: str
    defaults: dict[str, Any]  # of its own options

    def __init__(self, call: Code, scope: Scope) -> None:
        (given, options), self.kind, self.legacy = call.arguments, str(call.function), scope.legacy
        self.layers: dict[str, Any] = {}
        readers: dict[str, Callable[[Code, Scope], Any]]
        readers = {"time": Times, "by": _copies, "varying": Numbers}
        for key in (key for key in readers if key in options):
            self.layers[key] = readers[key](options.pop(key), scope)
        if unknown := [key for key in options if key not in {*self.defaults, "name"}]:
            known = [*self.defaults, "by", "time", "varying", "name"]
            raise ValueError(f"{self.kind} has no option {unknown[0]!r}. It takes {known}.")
        self.options = self.defaults | {key: scope.value(code) for key, code in options.items()}
        try:
            self.inputs = self.read(scope, *given)
        except TypeError:
            raise ValueError(f"{call.label} cannot be read. Write {self.usage}.") from None
        self.columns = [name for reader in self.readers() for name in reader.columns]
        short = self.kind if self.kind == "field" else f"{self.kind}_{given[0].label}"
        copies = [own.columns[0] for own in self.layers.values() if own.columns]
        self.names = (self.options["name"],) if "name" in options else ("_".join([short, *copies]),)

    def with_slope(self, x: Code) -> None:
        """A slope for each copy, since the effect has none."""
        by = [f"C(`{name}`)" for name in getattr(self.layers.get("by"), "columns", [])]
        varying = [_as_number(self.layers["varying"].code)] if "varying" in self.layers else []
        self.slope = Slope(_as_number(x), [*varying, *by])

    @abstractmethod
    def read(self, scope: Scope, *given: Code) -> list[Any]:
        """From its positional arguments, the `Numbers` or `Groups` that place a row."""

    @abstractmethod
    def effect(self, setting: Setting) -> DeclaredEffect: ...

    def joined(self, columns: list[Any], index: pd.Index) -> Any:
        return columns[0]

    def declare(self, name: str, frame: pd.DataFrame, priors: Priors) -> DeclaredEffect:
        layers = {key: own.fit(frame) for key, own in self.layers.items()}
        rows = self.joined([own.fit(frame) for own in self.inputs], frame.index)
        effect = self.effect(Setting(name, rows, layers, priors))
        if "time" in layers:
            rho, step = declare_rho(name, layers["time"], layers.get("by"), priors, self.legacy)
            effect = SpaceTime(effect, layers["time"], rho, step=step)
        effect = Replicated(effect, layers["by"]) if "by" in layers else effect
        return Varying(effect, layers["varying"]) if "varying" in layers else effect

    def readers(self) -> list[Reader]:
        def places(frame: pd.DataFrame) -> Any:
            return self.joined([column(frame) for column in self.inputs], frame.index)

        columns = [name for column in self.inputs for name in column.columns]
        return [Reader(columns, places), *(Reader(c.columns, c) for c in self.layers.values())]


def _copies(code: Code, scope: Scope) -> Groups:
    parts = code.tree.elts if isinstance(code.tree, ast.List | ast.Tuple) else [code.tree]
    return Groups(list(map(code.part, parts)), scope)


def _as_number(code: Code) -> str:
    """As a part of a fixed term, in which a bare condition would be a factor."""
    code = Code(f"1 * ({code.text})") if code.is_condition else code
    return code.text if code.name or code.function else f"I({code.text})"
