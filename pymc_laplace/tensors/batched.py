"""Evaluate a graph at many points in one pass, which spreads the interpreter's cost over them."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.utils import CheckParameterValue, ParameterValueError
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.tensor.shape import Shape

from pymc_laplace.core.types import Array
from pymc_laplace.tensors.interpreter import MISMATCHES, Interpreter


class Batched:
    """Each input and each output has the points along a new first axis.

    At a point where the graph cannot be evaluated, as for a parameter outside its range, the
    outputs are NaN. `example` is a point at which it can.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        given: Mapping[Variable, Any],
        example: Sequence[Array],
    ) -> None:
        self.single = Interpreter(inputs, outputs, given)
        self.like = self.single(*example)
        self.entries = sum(value.size for value in self.like)  # of the outputs at one point
        self.many: Interpreter | None = None
        # PyTensor cannot vectorise every node. The loop gives the same values, only later.
        with suppress(NotImplementedError, TypeError, *MISMATCHES):
            many = _vectorised(self.single, given)
            twice = self._stacked(many, [np.stack([v, v]) for v in example])
            pairs = zip(twice, self.like, strict=True)
            if all(np.allclose(a, b, equal_nan=True) for a, b in pairs):
                self.many = many

    def _stacked(self, many: Interpreter, inputs: Sequence[Array]) -> list[Array]:
        pairs = zip(many(*inputs), self.like, strict=True)
        return [np.broadcast_to(value, (len(inputs[0]), *like.shape)) for value, like in pairs]

    def __call__(self, *inputs: Array) -> list[Array]:
        if self.many is not None:
            with suppress(ParameterValueError, *MISMATCHES):
                return self._stacked(self.many, inputs)
        outputs = [np.full((len(inputs[0]), *like.shape), np.nan) for like in self.like]
        for i in range(len(inputs[0])):
            with suppress(ParameterValueError, *MISMATCHES):
                for out, value in zip(outputs, self.single(*(v[i, ...] for v in inputs))):  # noqa: B905
                    out[i] = value
        return outputs


def _vectorised(single: Interpreter, given: Mapping[Variable, Any]) -> Interpreter:
    stacked = {v: pt.tensor(dtype=v.dtype, shape=(None, *v.type.shape)) for v in single.inputs}
    outputs = vectorize_graph(
        _inlined(single.outputs, {v: v for v in [*single.inputs, *given]}), stacked
    )
    if any(isinstance(getattr(n.op, "core_op", None), HasInnerGraph) for n in toposort(outputs)):
        raise NotImplementedError("a loop over an inner graph would call a compiler")
    return Interpreter(list(stacked.values()), outputs, given, rewrite=False)


def _inlined(outputs: Sequence[Variable], new: dict[Variable, Variable]) -> list[Variable]:
    """With the inner graph in place of each Op that is made from one, as `pt.diag` is.

    It is a copy, which ends at the variables that `new` replaces. Known shapes become constants,
    or they would be batched too.
    """
    for node in toposort(outputs, list(new)):
        inputs = [new.get(v, v) for v in node.inputs]
        if isinstance(node.op, OpFromGraph):
            given = dict(zip(node.op.inner_inputs, inputs, strict=True))
            for v, inner in zip(node.outputs, _inlined(node.op.inner_outputs, given), strict=True):
                new[v] = v.type.filter_variable(inner)  # which keeps what is known of its shape
        elif isinstance(node.op, Shape) and None not in inputs[0].type.shape:
            new[node.outputs[0]] = pt.constant(np.array(inputs[0].type.shape, np.int64))
        else:
            copy = Apply(node.op, inputs, [v.type() for v in node.outputs])
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return [new.get(v, v) for v in outputs]


def without_checks(logp: Variable) -> Variable:
    """Minus infinity in place of an error for a parameter outside its range, as PyMC compiles."""
    new: dict[Variable, Variable] = {}
    for node in toposort([logp]):
        inputs = [new.get(v, v) for v in node.inputs]
        if isinstance(node.op, CheckParameterValue) and node.op.can_be_replaced_by_ninf:
            valid = pt.all(inputs[1:]) if len(inputs) > 2 else inputs[1]
            new[node.outputs[0]] = pt.switch(valid, inputs[0], -np.inf).astype(inputs[0].dtype)
        elif not new.keys().isdisjoint(node.inputs):
            copy = node.clone_with_new_inputs(inputs, strict=False)
            new.update(zip(node.outputs, copy.outputs, strict=True))
    return new.get(logp, logp)
