"""The linear predictor of a distribution: a vector through which all its effects pass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from pymc_laplace.marginalizing.affine import Affine
from pymc_laplace.marginalizing.graphs import (
    MOVING,
    applied,
    behind,
    is_copy,
    op_of,
    substituted,
    unspread,
)
from pymc_laplace.marginalizing.tracing import Tracer


@dataclass(frozen=True, eq=False)
class Cut:
    """The predictor is `sign` times the `node`, or times its logarithm if that is `exponential`."""

    node: Any
    traced: Affine
    sign: int = 1

    @property
    def affine(self) -> Affine:
        return replace(self.traced if self.sign > 0 else self.traced.negated(), exponential=0)

    @property
    def predictor(self) -> Any:
        """In the model's own variables."""
        own = self.traced.exponential
        return self.sign * (pt.log(own * self.node) if own else self.node)

    def on(self, tensors: Sequence[Any], f: Any) -> list[Any]:
        """These, as functions of another predictor."""
        f = f if self.sign > 0 else -f
        if own := self.traced.exponential:
            f = pt.exp(f) if own > 0 else -pt.exp(f)
        new = pt.cast(f, self.node.dtype)
        return substituted(tensors, {self.node: new})


def cuts(tensors: Sequence[Any], rows: int, tracer: Tracer) -> Iterator[Cut]:
    """From the last to the first."""
    trial, live = tracer.trial, [v for v in tensors if tracer.depends(v)]
    nodes = [v for node in toposort(live, trial.values) for v in node.outputs]
    for v in [*nodes[::-1], *(rv for rv in tracer.effects if rv in behind(live, trial.values))]:
        if (own := tracer.values.get(v)) is None or v.ndim != 1 or trial.shape(v) != (rows,):
            continue
        passed = [u for u in behind(live, {v, *trial.values}) if u is not v]
        # The logarithm of a factor with both signs is no offset.
        real = own.offset is None or not (own.exponential and np.isnan(trial(own.offset)).any())
        if real and set(passed).isdisjoint(tracer.effects):
            yield Cut(v, own)


def links_last(rv: Any, tracer: Tracer) -> Any:
    """With each lookup moved before any function that it follows, as in invlogit(a)[group]."""

    def lifted(v: Any, node: Any, like: Any) -> Any:
        inner = v.owner if tracer.depends(v) and tracer(v) is None else None
        if inner and is_copy(v):
            return lifted(inner.inputs[0], node, like)
        if inner and isinstance(inner.op, Elemwise):
            return inner.op(*(lifted(own, node, like) for own in inner.inputs))
        if inner and isinstance(inner.op, MOVING) and (moved := lift(inner)) is not None:
            return lifted(moved, node, like)
        if not tracer.depends(v) and not (single := unspread(v)).ndim:
            return single
        spread = (
            v
            if v.type.broadcastable == like.type.broadcastable
            else pt.broadcast_to(v, tracer.trial.shape(like))
        )
        return applied(node, {0: spread})

    def lift(node: Any) -> Any:
        v = node.inputs[0]
        inner = v
        while is_copy(inner):
            inner = inner.owner.inputs[0]
        if not tracer.depends(v) or tracer(v) is not None or inner.owner is None:
            return None
        if isinstance(inner.owner.op, MOVING) and (moved := lift(inner.owner)) is not None:
            return lifted(moved, node, v)
        return lifted(v, node, v) if isinstance(inner.owner.op, Elemwise) else None

    nodes = [
        own for own in toposort(rv.owner.inputs, tracer.trial.values) if isinstance(own.op, MOVING)
    ]
    found = {}
    for node in nodes:
        (out,) = node.outputs
        if (
            out.ndim == 1
            and not isinstance(op_of(out), DimShuffle)
            and (new := lift(node)) is not None
        ):
            found[out] = new
    return substituted([rv], found)[0]
