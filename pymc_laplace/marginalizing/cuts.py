"""The linear predictor of a distribution: a vector through which all its effects pass."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Value
from pymc_laplace.marginalizing.affine import Affine
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.tensors.graphs import (
    MOVING,
    applied,
    behind,
    is_copy,
    op_of,
    substituted,
    unspread,
)


@dataclass(frozen=True, eq=False)
class Cut:
    """The predictor is `shift` plus `factor` times the `node`, or its log if `exponential`."""

    node: TensorVariable
    traced: Affine
    factor: float = 1
    shift: TensorVariable | None = None

    @property
    def affine(self) -> Affine:
        scaled = self.traced if self.factor == 1 else self.traced.times(self.factor)
        return replace(scaled, exponential=0).plus(Affine(self.shift, ()))

    @property
    def fixed(self) -> Value:
        """The predictor without its effects."""
        offset = self.affine.offset
        return 0.0 if offset is None else offset

    @property
    def effects(self) -> TensorVariable:
        """Their sum in the predictor, from the model's own variables."""
        sign, offset = self.traced.exponential, self.traced.offset
        whole = pt.log(sign * self.node) if sign else self.node
        rest = whole if offset is None else pt.where(pt.isinf(offset), 0.0, whole - offset)
        return self.factor * rest

    def on(self, tensors: Sequence[TensorVariable], f: TensorVariable) -> list[TensorVariable]:
        """These, as functions of another predictor. The cut has no shift, and only a sign."""
        f = f if self.factor > 0 else -f
        if sign := self.traced.exponential:
            f = pt.exp(f) if sign > 0 else -pt.exp(f)
        new = pt.cast(f, self.node.dtype)
        return substituted(tensors, {self.node: new})


def linear_vectors(tensors: Sequence[TensorVariable], rows: int, tracer: Tracer) -> Iterator[Cut]:
    """Those behind the tensors that may be a predictor, from the last to the first."""
    trial, live = tracer.trial, [v for v in tensors if tracer.depends(v)]
    nodes = [v for node in toposort(live, trial.values) for v in node.outputs]
    for v in [*nodes[::-1], *(rv for rv in tracer.effects if rv in behind(live, trial.values))]:
        if (affine := tracer.values.get(v)) is None or v.ndim != 1 or trial.shape(v) != (rows,):
            continue
        # The logarithm of a factor with both signs is no offset.
        if affine.offset is None or not (
            affine.exponential and np.isnan(trial(affine.offset)).any()
        ):
            yield Cut(v, affine)


def cuts(tensors: Sequence[TensorVariable], rows: int, tracer: Tracer) -> Iterator[Cut]:
    """Those of them through which all the effects pass."""
    live = [v for v in tensors if tracer.depends(v)]
    for cut in linear_vectors(tensors, rows, tracer):
        passed = {u for u in behind(live, {cut.node, *tracer.trial.values}) if u is not cut.node}
        if passed.isdisjoint(tracer.effects):
            yield cut


def links_last(rv: TensorVariable, tracer: Tracer) -> TensorVariable:
    """With each lookup moved before any function that it follows, as in invlogit(a)[group]."""

    def lifted(v: TensorVariable, node: Apply, like: TensorVariable) -> TensorVariable:
        inner = v.owner if tracer.depends(v) and tracer(v) is None else None
        if inner and is_copy(v):
            return lifted(inner.inputs[0], node, like)
        if inner and isinstance(inner.op, Elemwise):
            return inner.op(*(lifted(u, node, like) for u in inner.inputs))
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

    def lift(node: Apply) -> Any:
        v = node.inputs[0]
        inner = v
        while is_copy(inner):
            inner = inner.owner.inputs[0]
        if not tracer.depends(v) or tracer(v) is not None or inner.owner is None:
            return None
        if isinstance(inner.owner.op, MOVING) and (moved := lift(inner.owner)) is not None:
            return lifted(moved, node, v)
        return lifted(v, node, v) if isinstance(inner.owner.op, Elemwise) else None

    nodes = [u for u in toposort(rv.owner.inputs, tracer.trial.values) if isinstance(u.op, MOVING)]
    moves = {}
    for node in nodes:
        (out,) = node.outputs
        if (
            out.ndim == 1
            and not isinstance(op_of(out), DimShuffle)
            and (new := lift(node)) is not None
        ):
            moves[out] = new
    return substituted([rv], moves)[0]
