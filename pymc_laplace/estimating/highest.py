"""The best evaluation of a fit so far, to which its search and its checks all return."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.types import Array

ROUNDING = 1e-14  # of z, on its way through the coordinates of the search and back


@dataclass(frozen=True)
class Evaluation:
    z: Array
    precision: float  # of its modes
    results: list[Result]

    @property
    def value(self) -> float:
        return sum(result.value for result in self.results)

    def is_at(self, z: Array) -> bool:
        return bool((np.abs(z - self.z) <= ROUNDING * np.abs(z)).all())

    def serves(self, z: Array, gradient: bool, precision: float) -> bool:
        has_enough = self.results[0].gradient is not None or not gradient
        return has_enough and self.precision <= precision and self.is_at(z)


class Highest:
    """Of the first order of these `marginals`. It holds their factors until it is closed."""

    def __init__(self, marginals: Sequence[Marginal]) -> None:
        self._parts = [(m.solvers, m.response) for m in marginals]
        self._best: Evaluation | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Highest, ((),)

    def _covers(self, marginals: Sequence[Marginal]) -> bool:
        parts = [(m.solvers, m.response) for m in marginals if m.spec.method.first_order]
        return parts == self._parts and len(parts) == len(marginals)

    def of(self, marginals: Sequence[Marginal]) -> Evaluation | None:
        return self._best if self._covers(marginals) else None

    def offer(self, marginals: Sequence[Marginal], new: Evaluation) -> None:
        best = self._best
        if self._covers(marginals) and (not best or new.value > best.value or best.is_at(new.z)):
            self._best = new

    def close(self) -> None:
        """Nothing that is asked of the fit later depends on what was asked before."""
        self._parts, self._best = [], None
