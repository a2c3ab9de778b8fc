"""The values that travel between the layers."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from numpy.typing import NDArray

Array = NDArray[Any]
Arrays = tuple[Array, ...]


@dataclass(frozen=True)
class Data:
    """What is fixed in a GLMM. A missing response is NaN."""

    y: Array
    weights: Array
    trials: Array
    effects: tuple[Arrays, ...]


@dataclass(frozen=True)
class Parameters:
    """What the likelihood is a function of. A gradient has the same form."""

    eta: Array
    dispersion: Array
    effects: tuple[Arrays, ...]

    def flat(self) -> list[Array]:
        return [self.eta, self.dispersion, *(p for effect in self.effects for p in effect)]


@dataclass(frozen=True)
class Role:
    """What a parameter does, which is how a fit finds its starts and its boundaries."""

    name: str
    kind: Literal["sd", "variance", "chol", "matrix", "range", "fraction", "shape", "other"]
    columns: tuple[int, ...] = ()  # of the coordinates, for a range


def regroup(flat: Iterable[Any], counts: Iterable[int]) -> tuple[tuple[Any, ...], ...]:
    """Cut a flat sequence into consecutive tuples of the given lengths."""
    items = iter(flat)
    return tuple(tuple(next(items) for _ in range(count)) for count in counts)
