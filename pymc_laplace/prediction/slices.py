"""Which effects a curve or a table of means keeps, averages over, or sets to zero."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import Any

import pandas as pd

from pymc_laplace.declaring.coding import Input
from pymc_laplace.prediction.averages import is_sample
from pymc_laplace.prediction.covariates import Covariates, covariates_of
from pymc_laplace.prediction.sources import ParameterSource
from pymc_laplace.prediction.target import Target, effect_names
from pymc_laplace.tables.labels import shown

LISTED = 12  # held values in the notes


@dataclass(frozen=True)
class Slice:
    """`frame` has the fitted rows of the covariates that it depends on."""

    covariates: Covariates
    target: Target
    kept: list[str]
    frame: pd.DataFrame

    @classmethod
    def of(
        cls,
        source: ParameterSource,
        target: Target,
        varied: list[str],
        held: Collection[str],
        average: Any,
        along: str | None = None,
    ) -> "Slice":
        """An effect is kept if it is a curve, or if the named covariates place it.

        The year in `year + (1 | year)` is a number, except beside a curve `along` another column.
        """
        if target.scale == "observation" or (target.scale == "link" and average is not False):
            raise ValueError("`scale` must be 'response', or 'link' without `average`.")
        columns, samples = (
            covariates_of(source, target.var_name),
            is_sample(source, target.var_name),
        )
        named = list(dict.fromkeys([*varied, *held]))
        numbers = {name: x for name, x in columns.numbers.items() if along in (None, name)}
        over = [] if isinstance(average, bool) else effect_names(average, list(samples), "average")
        kept = [
            name
            for name, placing in columns.placing.items()
            if name not in over and (not samples[name] or set(placing) <= set(named) - set(numbers))
        ]
        if unplaced := [name for name in samples if not samples[name] and name not in kept + over]:
            raise ValueError(
                f"The effect {unplaced[0]!r} is a function that the model holds as a plain array, "
                "so a curve cannot follow it. Compute it from a pm.Data, or name it in `average`."
            )
        if average is True and not (over := [name for name in samples if name not in kept]):
            raise ValueError(f"There is no effect left to average over, among {list(samples)}.")
        target = replace(target, over=over, without=[n for n in samples if n not in kept + over])
        needed = columns.needed(target, kept)
        spare = [
            name for name in held if target.part and name in columns.frame and name not in varied
        ]
        if unknown := [name for name in named if name not in needed + spare]:
            raise ValueError(_unknown(unknown[0], needed, columns, over))
        return cls(columns, target, kept, columns.frame.assign(**numbers)[needed])

    @property
    def stepped(self) -> set[Any]:
        """The columns that give a kept effect its time or index, with no values between."""
        behind = self.covariates.behind
        inputs = (Input("effect", name, key) for name in self.kept for key in ("time", "index"))
        return {column for key in inputs for column in behind.get(key, ())}

    def at(self, index: pd.MultiIndex, held: dict[Any, Any]) -> Target:
        grid = index.to_frame(index=False).assign(**{n: [v] * len(index) for n, v in held.items()})
        return self.covariates.at(grid, self.target, self.kept)

    def notes(self, held: dict[Any, Any], given: Collection[str]) -> list[str]:
        """What was held, unless it is constant anyway."""
        varying = {n: v for n, v in held.items() if n in given or self.frame[n].nunique() > 1}
        words = [
            f"{n} = {v:.6g}" if isinstance(v, float) else f"{n} = {v}" for n, v in varying.items()
        ]
        more = [f"and {len(words) - LISTED} more"] * (len(words) > LISTED)
        return [f"held at: {', '.join(words[:LISTED] + more)}"] if words else []


def _unknown(name: str, needed: list[Any], columns: Covariates, over: list[str]) -> str:
    for effect, placing in columns.placing.items():
        if name in placing and effect in over:
            return f"{name!r} places the effect {effect!r}, which is averaged over."
        if name in placing and len(placing) > 1:
            return f"{name!r} places the effect {effect!r} with others. Give all of {placing}."
    known = shown(needed, 20) if needed else "none"
    return f"The result does not depend on {name!r}. Its covariates are {known}.{columns.advice}"
