"""What is to be predicted, and what that needs of a GLMM."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.binomial import BinomialFamily
from pymc_laplace.core.types import distinct_names
from pymc_laplace.declaring.record import Record

BERNOULLI = BinomialFamily("logit", np.ones(()))
SCALES = ("link", "response", "observation")
PARTS = {None: "eta", "family": "eta", "psi": "logit_psi"}  # with the predictor that leads each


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
    weights: Any = 1
    normalize: bool = False

    def __post_init__(self) -> None:
        if self.scale not in SCALES:
            raise ValueError(f"Unknown scale {self.scale!r}. Choose one of {list(SCALES)}.")
        if self.part not in PARTS:
            raise ValueError(f"Unknown part {self.part!r}. Choose 'psi', 'family' or None.")
        if self.effects_only and self.scale == "observation":
            raise ValueError("An observation needs `eta`. Leave out `effects_only`.")
        if not isinstance(self.data, Mapping | None):
            raise TypeError("`data` must be a dict from the names of pm.Data to new values.")

    def predictors(self, record: Record) -> list[str]:
        """Those that it needs. The first is the argument of its `family`."""
        if self.part and PARTS["psi"] not in record.predictors:
            raise ValueError("`part` applies to the Hurdle and ZeroInflated families alone.")
        return [PARTS[self.part]] if self.part or self.scale == "link" else list(record.predictors)

    def effects(self, record: Record) -> list[str]:
        """Of those predictors."""
        return [name for key in self.predictors(record) for name in record.predictors[key].effects]

    def family(self, record: Record) -> Family:
        """That which turns the predictors into what is asked for."""
        if self.part == "psi":
            return BERNOULLI
        return record.form.plain if self.part else record.form

    def family_inputs(self, record: Record) -> dict[str, str]:
        """The keys in the record of those that it needs, each with the family's name for it."""
        if self.part == "psi" or self.scale == "link":
            return {}
        family = self.family(record)
        needed = np.array(family.mean_inputs, bool) | (self.scale == "observation")
        if self.which is not None:
            needed &= family.given([record.form.positions(self.which)]).used_inputs
        names = zip(distinct_names(family.input_names), family.input_names, needed, strict=True)
        return {key: name for key, name, counts in names if counts and key in record.inputs}


def effect_names(given: Any, names: Sequence[str], argument: str) -> list[str]:
    """One name or several, as a list."""
    chosen = list(given) if pd.api.types.is_list_like(given) else [given]
    if unknown := [name for name in chosen if name not in names]:
        raise ValueError(f"`{argument}` names {unknown[0]!r}, but the effects are {list(names)}.")
    return chosen
