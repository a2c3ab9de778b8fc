"""The model of a formula, which remembers how a frame becomes its inputs."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.formulas import frames
from pymc_laplace.formulas.predictors import LinearPredictor


@dataclass(frozen=True)
class Coding:
    """`empty` has the fitted columns and their types, without rows."""

    title: str
    notes: list[str]
    priors: dict[str, str]
    parts: list[LinearPredictor]
    trials: dict[str, Any]  # the `Numbers` behind that pm.Data, if there is one
    empty: pd.DataFrame
    foreign: list[str]  # the effects in the user's own family

    def _read(self, frame: Any, names: list[str]) -> pd.DataFrame:
        found = frames.select(frame, dict.fromkeys(names), "the new frame")
        if not len(found):
            raise ValueError("The new frame has no rows.")
        for name, column in found.items():
            problem = f"The new frame's {name!r} has missing values"
            refuse_rows(column.isna().to_numpy(), column.to_numpy(), problem, "Drop those rows.")
        return pd.DataFrame({n: frames.like(found[n], self.empty[n]) for n in found}, found.index)

    def at(self, frame: Any, without: Collection[str]) -> dict[str, Any]:
        """Each effect's entry. One that is left out needs no columns."""
        effects = {name: own for part in self.parts for name, own in part.effects.items()}
        if unplaced := [name for name in self.foreign if name not in without]:
            raise ValueError(
                f"The effect {unplaced[0]!r} belongs to your own family, so the formula does not "
                "know its columns. Give `family` by name and that effect in `zero`, as in "
                "zero='~ (1 | site)', or leave it out with `without`."
            )
        return dict.fromkeys(without) | {
            name: own.at(self._read(frame, own.columns))
            for name, own in effects.items()
            if name not in without
        }

    def data(self, frame: Any, part: int) -> dict[str, Array]:
        own = self.parts[part]
        return own.data(self._read(frame, own.fixed_columns))

    def counts(self, frame: Any) -> dict[str, Array]:
        """The trials, if the frame has them."""
        return {
            name: own(self._read(frame, own.columns))
            for name, own in self.trials.items()
            if set(own.columns) <= set(frame.columns)
        }


class FormulaModel(pm.Model):
    """An ordinary model, which prints its formula and its priors."""

    coding: Coding

    def __repr__(self) -> str:
        if not hasattr(self, "coding"):
            return super().__repr__()
        own, width = self.coding, max(map(len, self.coding.priors), default=0)
        effects = ", ".join(name for part in own.parts for name in part.effects) or "none"
        lines = [
            own.title,
            *own.notes,
            f"effects: {effects}",
            "",
            "priors, which an ML fit ignores:",
        ]
        return "\n".join(
            [*lines, *(f"  {name:{width}} {line}" for name, line in own.priors.items())]
        )

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
