"""The values that travel between the layers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]
Arrays = tuple[Array, ...]
Value = Any  # a tensor, or the array that it stands for
Columns = Mapping[str, Value]
Frozen = tuple[tuple[tuple[int, ...], np.dtype[Any], bytes], ...]
Seed = int | np.random.Generator | None


@dataclass(frozen=True)
class Data:
    """What is fixed in a GLMM. A missing response is NaN."""

    y: Array
    weights: Array
    family: Arrays
    effects: tuple[Arrays, ...]

    def flat(self) -> list[Array]:
        return [self.y, self.weights, *self.family, *(v for effect in self.effects for v in effect)]


@dataclass(frozen=True)
class Parameters:
    """What the likelihood is a function of. A gradient has the same form."""

    eta: Array
    family: Arrays
    effects: tuple[Arrays, ...]

    def flat(self) -> list[Array]:
        return [self.eta, *self.family, *(p for effect in self.effects for p in effect)]


def distinct_names(names: Iterable[str]) -> tuple[str, ...]:
    """A name that occurs again gets a number, as in `ls`, `ls_2`."""
    taken: dict[str, None] = {}
    for name in names:
        free, count = name, 1
        while free in taken:
            count += 1
            free = f"{name}_{count}"
        taken[free] = None
    return tuple(taken)


def freeze(arrays: Iterable[Array]) -> Frozen:
    """As the key of a cache, which then cannot outlive `pm.set_data`."""
    return tuple((a.shape, a.dtype, a.tobytes()) for a in arrays)


def thaw(frozen: Frozen) -> list[Array]:
    return [np.frombuffer(content, dtype).reshape(shape).copy() for shape, dtype, content in frozen]


def regroup(flat: Iterable[Any], counts: Iterable[int]) -> tuple[tuple[Any, ...], ...]:
    """Cut a flat sequence into consecutive tuples of the given lengths."""
    items = iter(flat)
    return tuple(tuple(next(items) for _ in range(count)) for count in counts)
