"""The contract of a family as users declare it: its form in PyMC, and its inputs as tensors."""

import copy
from abc import abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from types import MappingProxyType
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import row_labels


@dataclass(frozen=True)
class FamilyForm(Family):
    """A family that PyMC can write out. These methods find tensors as its inputs."""

    standard: ClassVar[bool] = True  # whether `dist` takes all its responses, and gives their logp

    @property
    def integer(self) -> bool:
        """Whether every response that it takes is whole."""
        return self.whole

    @abstractmethod
    def dist(self, f: Any) -> Any:
        """y given f, as a PyMC `.dist()`."""

    def logp(self, y: Any, f: Any) -> Any:
        return pm.logp(self.dist(f), y)

    def weighted_logp(self, y: Any, f: Any, weights: Any) -> Any:
        """Zero for a row that is missing, has no weight, or has neither exposure nor a count."""
        counts = (
            ~pt.isnan(y) & (weights > 0) & ~(pt.isneginf(f) & pt.eq(y, 0) & np.array(self.vanishes))
        )
        y, f = pt.where(counts, y, self.placeholder), pt.where(counts, f, 0.0)
        return pt.where(counts, weights * self.logp(y, f), 0.0)

    def positions(self, which: Any) -> Array:
        """The data `which`, from the keys of its families."""
        raise ValueError("`which` applies to the ByRow family alone.")

    def support_point(self, f: Any) -> Any:
        return pt.full_like(f, self.placeholder)


class DeclaredFamily:
    # The effects of each input that is a predictor
    _predictors: Mapping[str, Mapping[str, DeclaredEffect]] = MappingProxyType({})

    def __init__(self, form: FamilyForm, *values: Any) -> None:
        """`values` are those of the form's data, and then of its parameters."""
        pairs = list(zip(form.input_names, values, strict=True))
        self._form, self._row_labels = form, row_labels(**dict(pairs))
        self._inputs = [inputs.column_tensor(value, name) for name, value in pairs]

    @property
    def _effects(self) -> dict[str, DeclaredEffect]:
        return {name: e for effects in self._predictors.values() for name, e in effects.items()}

    def _tensors(self) -> list[Any]:
        """Behind which are all its data and variables."""
        effects = (effect._effect for effect in self._effects.values())
        return [*self._inputs, *(v for effect in effects for v in effect.parameters.values())]

    def _mapped(self, change: Callable[[Any], Any]) -> "DeclaredFamily":
        """A copy on other rows, whose inputs have been through this function."""
        other = copy.copy(self)
        other._inputs, other._row_labels = list(map(change, self._inputs)), {}
        return other

    def _coded(self, observed: Any) -> Any:
        """The responses as numbers, if it has its own way to read them."""
        return observed

    def _for(self, y: Array | None) -> "DeclaredFamily":
        """Itself, unless its form depends on the rows. `y` is NaN where it is not known."""
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def check_family(family: Any) -> None:
    if not isinstance(family, DeclaredFamily):
        raise TypeError(f"`family` must be an instance such as pml.Poisson(), not {family!r}.")
