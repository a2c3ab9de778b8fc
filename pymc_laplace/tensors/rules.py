"""The nodes that a `Tape` takes: those that move entries, and a few with a value and an adjoint."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import Alloc, Join, MakeVector
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.math import Dot, Sum
from pytensor.tensor.shape import Reshape
from pytensor.tensor.subtensor import IncSubtensor, Subtensor
from scipy import sparse, special

from pymc_laplace.compat import LOOKUPS, SCATTERS
from pymc_laplace.core.columns import sparse_if_thin
from pymc_laplace.core.types import Array
from pymc_laplace.tensors.graphs import is_copy, op_of


@dataclass(frozen=True)
class Rule:
    """`adjoint(k, bar, result, *inputs)` is that of input k. `bar` and `result` are flat."""

    value: Callable[..., Array]
    adjoint: Callable[..., Array]


def _joined_adjoint(k: int, bar: Array, result: Array, *inputs: Array) -> Array:
    return bar[(first := sum(map(np.size, inputs[:k]))) : first + inputs[k].size]


JOINED = Rule(lambda *x: np.concatenate([np.ravel(part) for part in x]), _joined_adjoint)

# The value, and its slope in input k given the result y
_ELEMENTWISE: dict[Any, tuple[Callable[..., Array], Callable[..., Any]]] = {
    scalar.Add: (lambda *x: reduce(np.add, x), lambda k, y, *x: 1.0),
    scalar.Sub: (np.subtract, lambda k, y, *x: 1.0 - 2 * k),
    scalar.Neg: (np.negative, lambda k, y, x: -1.0),
    scalar.Mul: (
        lambda *x: reduce(np.multiply, x),
        lambda k, y, *x: reduce(np.multiply, x[:k] + x[k + 1 :], 1.0),
    ),
    scalar.TrueDiv: (np.divide, lambda k, y, a, b: -y / b if k else 1 / b),
    scalar.Pow: (np.power, lambda k, y, x, power: power * x ** (power - 1.0)),
    scalar.Sqr: (np.square, lambda k, y, x: 2 * x),
    scalar.Sqrt: (np.sqrt, lambda k, y, x: 0.5 / y),
    scalar.Exp: (np.exp, lambda k, y, x: y),
    scalar.Log: (np.log, lambda k, y, x: 1 / x),
    scalar.Sigmoid: (special.expit, lambda k, y, x: y * special.expit(-x)),
}


def moved_inputs(node: Apply) -> Sequence[int] | None:
    """If each entry of its result is an entry of some inputs, the positions of those."""
    op: Any = node.op
    if is_copy(node.outputs[0]) or isinstance(
        op, (DimShuffle, Reshape, Alloc, Subtensor, *LOOKUPS)
    ):
        return [0]
    if isinstance(op, (IncSubtensor, *SCATTERS)) and node.op.set_instead_of_inc:
        return [0, 1]
    if isinstance(op, Join | MakeVector):  # the axis of a join may be an input
        return [k for k, v in enumerate(node.inputs) if v.ndim or isinstance(op, MakeVector)]
    return None


def covers(node: Apply) -> bool:
    if len(node.outputs) > 1 or getattr(node.outputs[0], "dtype", None) != "float64":
        return False
    if isinstance(node.op, Elemwise) and type(node.op.scalar_op) in _ELEMENTWISE:
        return True
    if isinstance(op := op_of(node.outputs[0]), Dot):
        return all(v.ndim == 2 for v in node.inputs)
    sums = isinstance(op, Sum) or (isinstance(node.op, CumOp) and op.mode == "add")
    return sums or moved_inputs(node) is not None


def rule_of(node: Apply, values: Sequence[Array], varies: Sequence[bool]) -> Rule | None:
    """Of a node that it `covers`, for inputs with the shapes of these values."""
    op = op_of(node.outputs[0])
    if isinstance(op, Dot):
        return _product(values[0], varies[0])
    if isinstance(op, Sum):
        shape = np.sum(values[0], op.axis, keepdims=True).shape
        return Rule(
            lambda x: np.sum(x, op.axis),
            lambda k, bar, y, x: np.broadcast_to(bar.reshape(shape), x.shape),
        )
    if isinstance(op, CumOp):
        shape, axis = np.cumsum(values[0], op.axis).shape, op.axis or 0
        return Rule(
            lambda x: np.cumsum(x, op.axis),
            lambda k, bar, y, x: np.flip(np.flip(bar.reshape(shape), axis).cumsum(axis), axis),
        )
    if isinstance(op, scalar.Pow) and (varies[1] or not np.all(values[1])):
        return None  # the slope of x^0 is 0 / 0 at zero
    return _elementwise(node, values, *_ELEMENTWISE[type(op)])


def _product(A: Array, varies: bool) -> Rule:
    thin = None if varies else sparse_if_thin(A)
    if isinstance(thin, sparse.sparray):
        turned = thin.T
        return Rule(lambda A, B: thin @ B, lambda k, bar, y, A, B: turned @ bar.reshape(len(A), -1))

    def adjoint(k: int, bar: Array, y: Array, A: Array, B: Array) -> Array:
        bar = bar.reshape(len(A), B.shape[1])
        return A.T @ bar if k else bar @ B.T

    return Rule(np.matmul, adjoint)


def _elementwise(
    node: Apply, values: Sequence[Array], value: Callable[..., Array], slope: Callable[..., Any]
) -> Rule:
    shapes = [np.shape(x) for x in values]
    shape = np.broadcast_shapes(*shapes)
    spread = [tuple(a for a, n in enumerate(own) if n != shape[a]) for own in shapes]
    for v, axes in zip(node.inputs, spread, strict=True):
        if not all(v.type.broadcastable[axis] for axis in axes):
            raise ValueError("PyTensor broadcasts only along an axis whose length is declared")

    def adjoint(k: int, bar: Array, y: Array, *x: Array) -> Array:
        whole = bar.reshape(shape) * slope(k, y.reshape(shape), *x)
        return whole.sum(spread[k]) if spread[k] else whole

    return Rule(value, adjoint)
