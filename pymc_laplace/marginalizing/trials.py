"""A point of a model, at which its graph shows shapes, indices and equalities."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.model.copying import Named
from pymc_laplace.model.supports import initial_value
from pymc_laplace.tensors.graphs import containers
from pymc_laplace.tensors.interpreter import Interpreter


class TrialPoint:
    """Each free variable lies near its start, at no special value. Call it on any expression."""

    def __init__(self, variables: Sequence[Named], seed: int, spread: float = 0.3) -> None:
        self.values: dict[Any, Array] = {}
        self.frozen: set[Any] = set()  # the data whose present values a translation has taken
        self._seen: dict[Any, Any] = {}
        rng = np.random.default_rng(seed)
        for named in variables:
            if named.kind == "observed":
                self.values[named.variable] = self(named.value)
            elif named.kind == "free":
                self.values[named.variable] = self._near_start(named, rng, spread)

    def _near_start(self, named: Named, rng: np.random.Generator, spread: float) -> Array:
        rv, transform = named.variable, named.transform
        try:
            start = initial_value(rv, named.value, self.values)
        except NotImplementedError:
            raise ValueError(
                f"{named.name!r} has no support point, so it cannot be read."
            ) from None
        if "float" not in rv.dtype:
            return start
        if transform is None:
            step = rng.uniform(-spread, spread, start.shape)
            return np.where(start == 0, step, start * np.exp(step)).astype(rv.dtype)
        z = self(transform.forward(pt.constant(start, dtype=rv.dtype), *rv.owner.inputs))
        z = np.where(np.isfinite(z), z, 0.0) + rng.uniform(-spread, spread, z.shape)
        moved = self(transform.backward(pt.constant(z, dtype=rv.dtype), *rv.owner.inputs))
        return moved.astype(rv.dtype)

    def __call__(self, v: TensorVariable) -> Any:
        if v not in self._seen:
            known = self._seen | self.values
            (self._seen[v],) = Interpreter([], [v], known, rewrite=False).values()
        return self._seen[v]

    def freeze(self, v: TensorVariable) -> Any:
        """Its value, for use as a constant."""
        self.frozen |= containers([v])
        return self(v)

    def shape(self, v: TensorVariable) -> tuple[int, ...]:
        return v.type.shape if None not in v.type.shape else self(v).shape
