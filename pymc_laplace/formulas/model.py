"""The model of a formula, which remembers how a frame becomes its inputs."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effects.base import ANYWHERE
from pymc_laplace.declaring.variable import GLMMRV
from pymc_laplace.formulas import frames
from pymc_laplace.formulas.effects.base import FormulaEffect
from pymc_laplace.formulas.predictors import LinearPredictor
from pymc_laplace.tables.frames import to_pandas


@dataclass(frozen=True, eq=False)
class Coding:
    """`frame` has the fitted rows of the columns that the formula uses."""

    title: str
    notes: list[str]
    priors: dict[str, str]
    remarks: list[str]  # on several of the priors
    parts: list[LinearPredictor]
    trials: dict[str, Any]  # the `Numbers` behind that pm.Data, if there is one
    frame: pd.DataFrame
    foreign: list[str]  # the effects in the user's own family
    names: frozenset[str]  # of the variables and dimensions that it declared
    defaults: frozenset[str]  # those among them without a prior of the user's
    call: Any  # the arguments of `from_formula`

    def _read(self, frame: Any, names: list[str]) -> pd.DataFrame:
        frames.check_columns(frame, names, "the new frame")
        found = to_pandas(frame, names).reset_index(drop=True)
        if not len(found):
            raise ValueError("The new frame has no rows.")
        for name, column in found.items():
            problem = f"The new frame's {name!r} has missing values"
            refuse_rows(column.isna().to_numpy(), column.to_numpy(), problem, "Drop those rows.")
        return pd.DataFrame({n: frames.like(found[n], self.frame[n]) for n in found}, found.index)

    @property
    def effects(self) -> dict[str, FormulaEffect]:
        return {name: own for part in self.parts for name, own in part.effects.items()}

    def at(self, frame: Any, without: Collection[str], over: Collection[str]) -> dict[str, Any]:
        """Each effect's entry. One that is left out needs no columns, nor its place if averaged."""
        if unplaced := [name for name in self.foreign if name not in {*without, *over}]:
            raise ValueError(
                f"The effect {unplaced[0]!r} belongs to your own family, so the formula does not "
                "know its columns. Give `family` by name and that effect in `zero`, as in "
                "zero='~ (1 | site)', or leave it out with `without`."
            )
        found: dict[str, Any] = dict.fromkeys(over, ANYWHERE) | dict.fromkeys(without)
        for name, own in self.effects.items():
            if name in without:
                continue
            if name in over and not (own.by_place and set(own.placing) <= set(frame.columns)):
                found[name] = own.anywhere(self._read(frame, own.covariates))
            else:
                found[name] = own.at(self._read(frame, own.columns))
        return found

    def parts_for(self, scale: str, part: str | None) -> list[LinearPredictor]:
        """Those that a prediction needs."""
        if part == "psi":
            return self.parts[1:]
        return self.parts if scale != "link" and not part else self.parts[:1]

    def data(self, frame: Any, parts: list[LinearPredictor]) -> dict[str, Array]:
        each = (own.data(self._read(frame, own.fixed_columns)) for own in parts)
        return {name: values for own in each for name, values in own.items()}

    def counts(self, frame: Any) -> dict[str, Array]:
        """The trials, if the frame has them."""
        return {
            name: own(self._read(frame, own.columns))
            for name, own in self.trials.items()
            if set(own.columns) <= set(frame.columns)
        }


def coding_of(model: pm.Model) -> Coding | None:
    """That of the formula behind a model, or behind the model that it is a copy of."""
    glmms = (rv.owner.op for rv in model.observed_RVs if isinstance(rv.owner.op, GLMMRV))
    return next((op.declaration.coding for op in glmms if op.declaration.coding), None)


class FormulaModel(pm.Model):
    """An ordinary model, which prints its formula and its priors."""

    def __repr__(self) -> str:
        if (own := coding_of(self)) is None:
            return super().__repr__()
        width = max(map(len, own.priors), default=0)
        effects = ", ".join(name for part in own.parts for name in part.effects) or "none"
        lines = [
            own.title,
            *own.notes,
            f"effects: {effects}",
            "",
            "priors, which an ML fit ignores:",
        ]
        lines += [f"  {name:{width}} {line}" for name, line in own.priors.items()]
        return "\n".join([*lines, *own.remarks])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(repr(self))
