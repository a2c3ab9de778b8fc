"""The order of a GLMM's tensors, and the way from them to the core's values."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_laplace.core.marginal import Spec
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.types import Array, Data, Parameters, regroup
from pymc_laplace.declaring.effects.base import Labels

Frozen = tuple[tuple[tuple[int, ...], Any, bytes], ...]


@dataclass(frozen=True, repr=False)
class Declaration:
    """What a GLMM holds besides tensors. Those of a hurdle's `presence` follow its own."""

    spec: Spec
    labels: tuple[Labels, ...]
    presence: "Declaration | None" = None
    coding: Any = field(default=None, compare=False)  # a formula's, which so survives a copy

    @property
    def parts(self) -> tuple["Declaration", ...]:
        return (self,) if self.presence is None else (self, self.presence)

    @property
    def names(self) -> tuple[str, ...]:
        """Of the effects of all its parts."""
        return tuple(name for part in self.parts for name in part.spec.names)

    def by_part(self, values: Iterable[Any]) -> Iterator[tuple["Declaration", tuple[Any, ...]]]:
        """Each part with its own tensors, or their values."""
        specs = (part.spec for part in self.parts)
        counts = [len(data_names(s)) + 1 + sum(len(p.roles) for p in s.parts) for s in specs]
        return zip(self.parts, regroup(values, counts), strict=True)

    def with_method(self, method: Method) -> "Declaration":
        presence = self.presence and self.presence.with_method(method)
        return replace(self, spec=replace(self.spec, method=method), presence=presence)

    @cached_property
    def digest(self) -> int:
        text = repr([(part.spec, part.labels) for part in self.parts]).encode()
        return int.from_bytes(hashlib.sha256(text).digest()[:7], "big")

    def __hash__(self) -> int:
        return self.digest

    def __repr__(self) -> str:
        return ", ".join([self.spec.family.name, *self.names])


def data_names(spec: Spec) -> list[str]:
    """The tensors are these data, and then eta and the family's and the effects' parameters."""
    return ["weights", *(name for part in spec.parts for name in part.data_names)]


def as_data(spec: Spec, y: Any, values: Sequence[Any]) -> Data:
    own = regroup(values[1:], (len(part.data_names) for part in spec.parts))
    return Data(y, values[0], own[0], own[1:])


def as_parameters(spec: Spec, values: Sequence[Any]) -> Parameters:
    own = regroup(values[1:], (len(part.roles) for part in spec.parts))
    return Parameters(values[0], own[0], own[1:])


def freeze(arrays: Iterable[Array]) -> Frozen:
    """As the key of a cache, which then cannot outlive `pm.set_data`."""
    return tuple((a.shape, a.dtype, a.tobytes()) for a in arrays)


def thaw(frozen: Frozen) -> list[Array]:
    return [np.frombuffer(content, dtype).reshape(shape).copy() for shape, dtype, content in frozen]
