"""Follows Gaussian variables through a graph, for as long as it stays linear in them."""

from collections.abc import Collection, Sequence
from dataclasses import replace
from functools import reduce
from math import prod
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import toposort
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Join
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Sum
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.compat import SCATTERS
from pymc_laplace.marginalizing.affine import Affine, Piece, offset
from pymc_laplace.marginalizing.factors import times
from pymc_laplace.marginalizing.gaussians import Normality, read
from pymc_laplace.marginalizing.products import Products
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.spellings import respelt
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.tensors.graphs import (
    MOVING,
    applied,
    behind,
    is_copy,
    op_of,
    unspread,
    value_parents,
)
from pymc_laplace.tensors.probe import drawn_sources

_LINEAR = (ps.Add, ps.Sub, ps.Neg, ps.Mul, ps.TrueDiv, ps.Switch, ps.Second)


class Tracer:
    """`values` has each tensor that depends on the effects: as `Affine`, or None if it is not.

    The variables that are `kept` stay their own sources, whatever matrix multiplies them.
    """

    def __init__(
        self,
        effects: Sequence[TensorVariable],
        trial: TrialPoint,
        kept: Collection[TensorVariable] = (),
    ) -> None:
        self.trial, self.products = trial, Products(trial, kept)
        self.effects, self.readings = list(effects), dict[Any, Normality]()
        self.values: dict[Any, Affine | None] = {}
        self._seen = set(trial.values)  # the named variables, behind which nothing is followed
        for rv in effects:
            self.values[rv] = self._variable(rv)

    def __call__(self, v: TensorVariable) -> Affine | None:
        return self.values[v] if self.depends(v) else offset(v)

    def _follow(self, v: TensorVariable) -> None:
        for node in toposort([v], self._seen):
            if any(parent in self.values for parent in value_parents(node.outputs[0])):
                if spelt := respelt(node, self.trial):
                    self.values.update(zip(node.outputs, map(self, spelt), strict=True))
                else:
                    affine = self._node(node) if len(node.outputs) == 1 else None
                    self.values.update(dict.fromkeys(node.outputs, affine))
            self._seen.update(node.outputs)

    def depends(self, v: TensorVariable) -> bool:
        self._follow(v)
        return v in self.values

    def roots(self, *tensors: Any) -> list[TensorVariable]:
        """The effects behind them."""
        reached = set(behind(tensors, self.trial.values))
        return [rv for rv in self.effects if rv in reached]

    def _variable(self, rv: TensorVariable) -> Affine:
        reading = self.readings[rv] = read(rv, self.trial)
        for v in filter(self.depends, reading.fixed):
            raise refusal(self.roots(v), f"it sets the scale or the correlation of {rv.name!r}.")
        if (mean := self(reading.mean)) is None or mean.exponential:
            raise refusal(self.roots(reading.mean), f"the mean of {rv.name!r} is not linear in it.")
        shape = reading.shape
        noise = reading.source.whole().moved(
            lambda v: pt.constant(v.data.reshape(shape), dtype=v.dtype)
        )
        if reading.spread is not None:
            noise = times(noise, reading.spread, self.trial, scale=True)
        if mean.pieces:
            mean = mean.moved(lambda v: pt.broadcast_to(v, shape))
        return mean.plus(noise)

    def _node(self, node: Apply) -> Affine | None:
        (out,), op = node.outputs, op_of(node.outputs[0])
        live = [k for k, v in enumerate(node.inputs) if v in self.values]
        x = [self.values.get(v) for v in node.inputs]
        if any(x[k] is None for k in live):
            return None
        first: Any = x[live[0]]
        if is_copy(out):
            return first
        if isinstance(node.op, Elemwise):
            return self._elementwise(node, live)
        if isinstance(op, DimShuffle):
            return first.shuffled(op.new_order)
        if isinstance(op, MOVING):
            by_data = live == [0] and not drawn_sources(node.inputs[1:])
            return first.moved(lambda v: applied(node, {0: v})) if by_data else None
        if any(x[k].exponential for k in live):  # type: ignore[union-attr]
            return None
        if isinstance(op, Sum):
            total = first.summed(range(node.inputs[0].ndim) if op.axis is None else op.axis)
            return total if out.ndim else self.products.gathered(total)
        if isinstance(op, CumOp) and op.mode == "add":
            return self.products.running_sum(first, op.axis or 0)
        if type(op).__name__ in ("Dot", "StructuredDot") and len(live) == 1:  # dense or sparse
            return self.products.product(first, node.inputs[1 - live[0]], left=live == [1])
        if isinstance(op, Join):
            return self._selected(node, [k for k, v in enumerate(node.inputs) if v.ndim])
        placed = isinstance(op, SCATTERS) and op.set_instead_of_inc
        if placed or isinstance(op, subtensor.IncSubtensor):
            return self._selected(node, [0, 1])
        return None

    def _operands(self, node: Apply, positions: Sequence[int]) -> list[Affine]:
        """Each with pieces of the result's shape."""
        operands, lengths = [], {}
        for axis, single in enumerate(node.outputs[0].type.broadcastable):
            if not single:
                long = [v for v in node.inputs if not v.type.broadcastable[axis]]
                lengths[axis] = self._length(min(long, key=lambda v: len(drawn_sources([v]))), axis)
        for v in (node.inputs[k] for k in positions):
            affine: Any = self(v)
            short = {k: n for k, n in lengths.items() if v.type.broadcastable[k]}
            operands.append(
                replace(affine, pieces=tuple(piece.spread(short) for piece in affine.pieces))
            )
        return operands

    def _length(self, v: TensorVariable, axis: int) -> Any:
        if affine := self.values.get(v):
            return affine.pieces[0].index.shape[axis]
        return self.trial.shape(v)[axis] if drawn_sources([v]) else v.shape[axis]

    def _elementwise(self, node: Apply, live: list[int]) -> Affine | None:
        op, inputs = node.op.scalar_op, node.inputs
        if not isinstance(op, (*_LINEAR, ps.Exp, ps.Reciprocal)):
            return None
        x = self._operands(node, range(len(inputs)))
        kinds = {x[k].exponential for k in live}
        if isinstance(op, ps.Second):
            return x[1]
        if 0 not in kinds and isinstance(op, ps.Mul | ps.TrueDiv | ps.Reciprocal | ps.Neg):
            logs = [x[k] if k in live else self._logarithm(v) for k, v in enumerate(inputs)]
            if isinstance(op, ps.TrueDiv | ps.Reciprocal):
                logs[-1] = logs[-1].negated()
            sign = prod(part.exponential for part in logs) * (-1 if isinstance(op, ps.Neg) else 1)
            return replace(reduce(Affine.plus, logs), exponential=sign)
        if kinds != {0} or isinstance(op, ps.Reciprocal):
            return None
        if isinstance(op, ps.Exp):
            return replace(x[0], exponential=1)
        if isinstance(op, ps.Neg | ps.Sub):
            return self.products.demeaned(reduce(Affine.plus, [*x[:-1], x[-1].negated()]))
        if isinstance(op, ps.Add):
            return reduce(Affine.plus, x)
        if isinstance(op, ps.Switch):
            if 0 in live:
                return None
            first, second = (
                times(x[k], 1.0 * part, self.trial)
                for k, part in [(1, pt.neq(inputs[0], 0)), (2, pt.eq(inputs[0], 0))]
            )
            branches = [0.0 if part.offset is None else part.offset for part in x[1:]]
            return Affine(pt.where(inputs[0], *branches), first.pieces + second.pieces)
        if len(live) > 1 or (isinstance(op, ps.TrueDiv) and live != [0]):
            return None
        scaled = x[live[0]]
        for v in (v for k, v in enumerate(inputs) if k not in live):
            factor = v if isinstance(op, ps.Mul) else 1 / pt.cast(unspread(v), "float64")
            scaled = times(scaled, factor, self.trial)
        return scaled

    def _logarithm(self, v: TensorVariable) -> Affine:
        factor = pt.cast(unspread(v), "float64")
        if isinstance(op_of(factor), ps.Exp):
            return replace(offset(factor.owner.inputs[0]), exponential=1)
        sign = -1 if (self.trial(factor) <= 0).all() and self.trial(factor).any() else 1
        return replace(offset(pt.log(factor if sign > 0 else -factor)), exponential=sign)

    def _selected(self, node: Apply, positions: list[int]) -> Affine | None:
        """For an Op that puts each entry of these inputs in a place of its own."""
        if drawn_sources([v for k, v in enumerate(node.inputs) if k not in positions]):
            return None
        parts: dict[int, Any] = {k: self(node.inputs[k]) for k in positions}
        likes = {
            k: part.pieces[0].like if part.pieces else np.zeros(self.trial.shape(node.inputs[k]))
            for k, part in parts.items()
        }

        def alone(k: int, v: TensorVariable) -> Any:
            blanks = {j: pt.zeros_like(like, v.dtype) for j, like in likes.items()}
            return applied(node, blanks | {k: v})

        pieces: list[Piece] = []
        for k, part in parts.items():
            there = alone(k, pt.ones_like(likes[k], "float64"))
            pieces += [
                p.moved(lambda v, k=k: alone(k, v)).times("weight", there) for p in part.pieces
            ]
        if all(part.offset is None for part in parts.values()):
            return Affine(None, tuple(pieces))
        offsets = {
            k: pt.second(likes[k], pt.cast(0.0 if part.offset is None else part.offset, "float64"))
            for k, part in parts.items()
        }
        return Affine(applied(node, offsets), tuple(pieces))
