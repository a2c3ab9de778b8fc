"""The contract of a family as users declare it: its form in PyMC, and its inputs as tensors."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.families.base import Family
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import row_labels


@dataclass(frozen=True)
class FamilyForm(Family):
    """A family that PyMC can write out. These methods find tensors as its inputs."""

    standard: ClassVar[bool] = True  # whether `dist` takes all its responses, and gives their logp

    @abstractmethod
    def dist(self, f: Any) -> Any:
        """y given f, as a PyMC `.dist()`."""

    def logp(self, y: Any, f: Any) -> Any:
        return pm.logp(self.dist(f), y)

    def weighted_logp(self, y: Any, f: Any, weights: Any) -> Any:
        """Zero for a row that is missing, has no weight, or has neither exposure nor a count."""
        counts = (
            ~pt.isnan(y) & (weights > 0) & ~(pt.isneginf(f) & pt.eq(y, 0) & np.array(self.whole))
        )
        y, f = pt.where(counts, y, self.placeholder), pt.where(counts, f, 0.0)
        return pt.where(counts, weights * self.logp(y, f), 0.0)

    def support_point(self, f: Any) -> Any:
        return pt.full_like(f, self.placeholder)


class DeclaredFamily:
    def __init__(self, form: FamilyForm, *values: Any) -> None:
        """`values` are those of the form's data, and then of its parameters."""
        pairs = list(zip(form.input_names, values, strict=True))
        self._form, self._row_labels = form, row_labels(**dict(pairs))
        self._inputs = [inputs.column_tensor(value, name) for name, value in pairs]

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"
