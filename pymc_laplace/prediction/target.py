"""What is to be predicted, and what that needs of a GLMM."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.families.base import Family, Part
from pymc_laplace.core.types import distinct_names
from pymc_laplace.declaring.record import Record
from pymc_laplace.prediction.parts import parts

SCALES = ("link", "response", "observation")


@dataclass(frozen=True, kw_only=True)
class Target:
    """The arguments that every kind of prediction shares."""

    var_name: str | None = None
    at: Any = None
    data: Mapping[str, Any] | None = None
    scale: str = "response"
    nugget: bool = True
    trials: Any = None
    effects_only: bool = False
    part: str | None = None
    which: Any = None
    without: str | Sequence[str] = ()
    over: Sequence[str] = ()  # the effects that are averaged over their distribution
    by: Any = None  # these three make totals
    weights: Any = None
    normalize: bool = False

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise ValueError(f"Unknown scale {self.scale!r}. Choose one of {list(SCALES)}.")
        if self.effects_only and self.scale == "observation":
            raise ValueError("An observation needs `eta`. Leave out `effects_only`.")
        if not isinstance(self.data, Mapping | None):
            raise TypeError("`data` must be a dict from the names of pm.Data to new values.")

    def part_of(self, record: Record) -> Part:
        if self.part not in (known := parts(record)):
            others = [name for name in known if name]
            raise ValueError(
                f"Unknown part {self.part!r}. Choose one of {others}, or None."
                if others
                else "`part` applies to a Hurdle, a ZeroInflated, or a family with a Predictor."
            )
        if self.scale == "observation" and not known[self.part].of_response and self.part != "psi":
            raise ValueError(f"{self.part!r} is not observed. Use scale='response' or 'link'.")
        return known[self.part]

    def predictors(self, record: Record) -> list[str]:
        """Those that it needs. The first is the argument of its `family`."""
        others = (key for key in self._needed(record) if key in record.predictors)
        return [self.part_of(record).predictor, *others]

    def effects(self, record: Record) -> list[str]:
        """Of those predictors."""
        return [name for key in self.predictors(record) for name in record.predictors[key].effects]

    def family(self, record: Record) -> Family:
        """That which turns the predictors into what is asked for."""
        return self.part_of(record).family

    def family_inputs(self, record: Record) -> dict[str, str]:
        """Those that it needs and that are no predictors."""
        return {key: name for key, name in self._needed(record).items() if key in record.inputs}

    def _needed(self, record: Record) -> dict[str, str]:
        """The keys in the record of the family's inputs, each with the family's name for it."""
        if not self.part_of(record).of_response or self.scale == "link":
            return {}
        family = self.family(record)
        needed = np.array(family.mean_inputs, bool) | (self.scale == "observation")
        if self.which is not None:
            needed &= family.given([record.form.positions(self.which)]).used_inputs
        names = zip(distinct_names(family.input_names), family.input_names, needed, strict=True)
        return {key: name for key, name, counts in names if counts}


def effect_names(given: Any, names: Sequence[str], argument: str) -> list[str]:
    """One name or several, as a list."""
    chosen = list(given) if pd.api.types.is_list_like(given) else [given]
    if unknown := [name for name in chosen if name not in names]:
        raise ValueError(f"`{argument}` names {unknown[0]!r}, but the effects are {list(names)}.")
    return chosen
