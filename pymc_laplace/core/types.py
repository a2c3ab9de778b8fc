"""The values that travel between the layers."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Arrays = tuple[Array, ...]
Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Data:
    """What is fixed in a GLMM. A missing response is NaN."""

    y: Array
    weights: Array
    family: Arrays
    effects: tuple[Arrays, ...]


@dataclass(frozen=True)
class Parameters:
    """What the likelihood is a function of. A gradient has the same form."""

    eta: Array
    family: Arrays
    effects: tuple[Arrays, ...]

    def flat(self) -> list[Array]:
        return [self.eta, *self.family, *(p for effect in self.effects for p in effect)]


def regroup(flat: Iterable[Any], counts: Iterable[int]) -> tuple[tuple[Any, ...], ...]:
    """Cut a flat sequence into consecutive tuples of the given lengths."""
    items = iter(flat)
    return tuple(tuple(next(items) for _ in range(count)) for count in counts)
