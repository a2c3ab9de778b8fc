"""A PyTensor graph in which each row follows its own inputs alone, as the formula of one row.

A variable stands for an array of its own shape that holds a formula in each entry. So an Op that
only moves entries about can move the formulas.
"""

from collections.abc import Mapping, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.basic import Alloc, Join, MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape
from pytensor.tensor.subtensor import AdvancedSubtensor, Subtensor

from pymc_laplace.core.types import Array
from pymc_laplace.tensors.formulas import Formulas
from pymc_laplace.tensors.interpreter import Interpreter

LONGEST = 200  # entries of a sum; a longer one runs over the rows
_SAME = (ViewOp, SpecifyShape, ScalarFromTensor, TensorFromScalar)
_MOVING = (DimShuffle, Alloc, Join, Reshape, Subtensor, AdvancedSubtensor)


class NotRowwiseError(ValueError):
    pass


class Entries(NamedTuple):
    formulas: Array


def _compact(array: Array) -> Array:
    """With one entry along each axis on which all are equal."""
    for axis in range(array.ndim):
        if array.size and (array == (first := array.take([0], axis))).all():
            array = first
    return array


def _run(node: Apply, values: Sequence[Any]) -> list[Any]:
    given = dict(zip(node.inputs, values, strict=True))
    return Interpreter([], node.outputs, given, rewrite=False).values()


class RowReader:
    def __init__(self, formulas: Formulas) -> None:
        self.formulas = formulas

    def formula(self, output: Any, inputs: Mapping[Any, Entries]) -> int:
        (value,) = self._values([output], inputs)
        if (distinct := _compact(self._entries(value))).size != 1:
            raise NotRowwiseError("its rows differ in form")
        return int(distinct.item())

    def _values(self, outputs: Sequence[Any], inputs: Mapping[Any, Any]) -> list[Any]:
        """`Entries` for what depends on the inputs' values, and otherwise the value itself."""
        known = dict(inputs)

        def value(v: Any) -> Any:
            if v in known:
                return known[v]
            return v.data if isinstance(v, Constant) else None  # a generator

        for node in toposort(outputs, list(inputs)):
            known.update(
                zip(node.outputs, self._node(node, list(map(value, node.inputs))), strict=True)
            )
        return list(map(value, outputs))

    def _entries(self, value: Any) -> Array:
        if isinstance(value, Entries):
            return value.formulas
        constants = np.vectorize(self.formulas.constant, [int])(_compact(np.asarray(value)))
        return np.broadcast_to(constants, np.shape(value))

    def _apply(self, op: Any, *arrays: Array) -> Array:
        apply = np.vectorize(lambda *x: self.formulas.apply(op, *map(int, x)), [int])
        shape = np.broadcast_shapes(*(a.shape for a in arrays))
        with np.errstate(all="ignore"):  # NumPy would report what the folded constants raised
            return np.broadcast_to(apply(*map(_compact, arrays)), shape)

    def _node(self, node: Apply, x: list[Any]) -> list[Any]:
        op = node.op
        if any(isinstance(v.type, RandomType) for v in node.inputs):  # PyMC 5 takes a draw's shape
            shapes = (value.formulas.shape for value in x if isinstance(value, Entries))
            draw = Entries(np.broadcast_to(self._entries(np.nan), np.broadcast_shapes(*shapes)))
            return [None if isinstance(v.type, RandomType) else draw for v in node.outputs]
        if not any(isinstance(value, Entries) for value in x):
            return _run(node, x)
        if isinstance(op, OpFromGraph):
            return self._values(op.inner_outputs, dict(zip(op.inner_inputs, x, strict=True)))
        if isinstance(op, Shape | Shape_i):
            return _run(node, [x[0].formulas])
        if isinstance(op, _SAME):
            return x[:1]
        if len(node.outputs) == 1:
            if isinstance(op, _MOVING):
                return [Entries(self._moved(node, x))]
            if (result := self._computed(op, list(map(self._entries, x)))) is not None:
                return [Entries(result)]
        raise NotRowwiseError(f"it uses {op}")

    def _computed(self, op: Any, x: list[Array]) -> Array | None:
        if isinstance(op, Elemwise):
            return self._apply(op.scalar_op, *x)
        if isinstance(op, MakeVector):
            return np.stack(x)
        if isinstance(op, CheckAndRaise):  # of the parameters, which now fails only its own row
            valid = reduce(partial(self._apply, ps.and_), x[1:])
            return self._apply(ps.switch, valid, x[0], self._entries(np.nan))
        if isinstance(op, CAReduce):
            return self._reduced(op, x[0])
        return None

    def _reduced(self, op: CAReduce, array: Array) -> Array:
        for axis in sorted(range(array.ndim) if op.axis is None else op.axis, reverse=True):
            terms = np.moveaxis(array, axis, 0)
            if not isinstance(op.scalar_op, ps.Add | ps.Mul) and len(_compact(terms)) == 1:
                terms = terms[:1]
            if len(terms) > LONGEST:
                raise NotRowwiseError("it sums over the rows")
            array = np.asarray(reduce(partial(self._apply, op.scalar_op), map(np.asarray, terms)))
        return array

    def _moved(self, node: Apply, x: list[Any]) -> Array:
        moved = [
            v.ndim > 0 if isinstance(node.op, Join) else not k for k, v in enumerate(node.inputs)
        ]
        for k, index in enumerate(x):
            if isinstance(index, Entries) and not moved[k]:
                return self._looked_up(node, x, k)
        pairs = list(zip(node.inputs, x, moved, strict=True))
        inputs = [pt.tensor(shape=v.type.shape) if moves else v for v, _, moves in pairs]
        values = [1.0 * self._entries(value) if moves else value for _, value, moves in pairs]
        return np.asarray(_run(node.op.make_node(*inputs), values)[0]).astype(int)

    def _looked_up(self, node: Apply, x: list[Any], k: int) -> Array:
        """By an index that varies, as a category does: a switch over its values."""
        if (
            not isinstance(node.op, AdvancedSubtensor)
            or (index := _compact(x[k].formulas)).size != 1
        ):
            raise NotRowwiseError(f"it uses {node.op} with an index that varies")
        result = self._entries(np.nan)
        for j in range(LONGEST):
            try:
                picked = self._moved(node, [*x[:k], np.full(x[k].formulas.shape, j), *x[k + 1 :]])
            except IndexError:
                return result
            here = self._apply(ps.eq, index.reshape(()), self._entries(j))
            result = self._apply(ps.switch, here, picked, result)
        raise NotRowwiseError("it looks up other rows")
