"""The order of a GLMM's tensors, and the way from them to the core's values."""

from __future__ import annotations

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_laplace.binding.effects import Labels
from pymc_laplace.core.marginal import Spec
from pymc_laplace.core.types import Data, Parameters, regroup


@dataclass(frozen=True, repr=False)
class Declaration:
    """What a GLMM holds besides tensors."""

    spec: Spec
    labels: tuple[Labels, ...]

    @cached_property
    def digest(self) -> int:
        text = repr((self.spec, self.labels)).encode()
        return int.from_bytes(hashlib.sha256(text).digest()[:7], "big")

    def __hash__(self) -> int:
        return self.digest

    def __repr__(self) -> str:
        return ", ".join([type(self.spec.family).__name__, *self.spec.names])


def data_count(spec: Spec) -> int:
    """The tensors are weights, trials and the effects' data, then the parameters."""
    return 2 + sum(len(effect.data_names) for effect in spec.effects)


def as_data(spec: Spec, y: Any, values: Sequence[Any]) -> Data:
    effects = regroup(values[2:], (len(effect.data_names) for effect in spec.effects))
    return Data(np.asarray(y, float), values[0], values[1], effects)


def as_parameters(spec: Spec, values: Sequence[Any]) -> Parameters:
    """From eta, the dispersion and the effects' parameters."""
    return Parameters(
        values[0], values[1], regroup(values[2:], (len(e.roles) for e in spec.effects))
    )
