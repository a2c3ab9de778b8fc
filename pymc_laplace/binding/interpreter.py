"""Evaluate a PyTensor graph with NumPy, node by node.

The graphs around the Op are small, and a fit should not wait for a compiler. PyTensor's own Python
linker loops over the elements of some nodes, such as the broadcasts in every gradient.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
from pytensor import scalar
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array

_ELEMENTWISE: dict[type, Callable[..., Any]] = {
    scalar.Add: lambda *x: reduce(np.add, x),
    scalar.Mul: lambda *x: reduce(np.multiply, x),
    scalar.Second: lambda like, x: np.broadcast_arrays(like, x)[1].copy(),
    scalar.Cast: lambda x: x,
    scalar.Identity: lambda x: x,
    scalar.Clip: np.clip,
    scalar.Softplus: lambda x: np.logaddexp(0, x),
}


def _step(node: Apply) -> Callable[..., Sequence[Any]]:
    op, dtype = node.op, getattr(node.outputs[0].type, "dtype", None)
    if isinstance(op, Elemwise) and (function := _ELEMENTWISE.get(type(op.scalar_op))):
        return lambda *x: [np.asarray(function(*x), dtype)]
    if isinstance(op, Sum):
        return lambda x: [np.asarray(np.sum(x, axis=op.axis), dtype)]
    if isinstance(op, HasInnerGraph):
        inputs = [i.type() for i in node.inputs]
        outputs = node.clone_with_new_inputs(inputs).outputs
        mode = Mode(linker="py", optimizer="fast_compile")
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")

    def perform(*x: Any) -> list[Any]:
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        op.perform(node, list(x), storage)
        return [cell[0] for cell in storage]

    return perform


def _current(v: SharedVariable) -> Any:
    """`pm.set_data` stores missing values under a mask, which PyTensor's nodes do not expect."""
    value = v.get_value()
    return value.filled(np.nan) if isinstance(value, np.ma.MaskedArray) else value


def snapshot(outputs: Sequence[Variable]) -> dict[Variable, Array]:
    """The present value of every `pm.Data` and dimension length behind the outputs."""
    shared = (v for v in ancestors(outputs) if isinstance(v, SharedVariable))
    return {v: _current(v) for v in shared if isinstance(v, TensorVariable)}


class Interpreter:
    """Any variable of the graph may be an input. What needs no input is computed once, here.

    `given` fixes the values of other variables; any other shared variable is read now.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        given: Mapping[Variable, Any] | None = None,
    ) -> None:
        self.inputs, self.outputs = list(inputs), list(outputs)
        known, varying = dict(given or {}), set(inputs)
        blockers = [*inputs, *known]
        for v in ancestors(outputs, blockers):
            if v.owner is None and v not in known and v not in varying:
                if not isinstance(v, Constant | SharedVariable):
                    raise ValueError(f"The expression needs a value for {v}.")
                known[v] = v.data if isinstance(v, Constant) else _current(v)
        self.nodes: list[Apply] = []
        for node in toposort(outputs, blockers):
            if varying.isdisjoint(node.inputs):
                with np.errstate(all="ignore"):
                    results = _step(node)(*(known[i] for i in node.inputs))
                known.update(zip(node.outputs, results, strict=True))
            else:
                self.nodes.append(node)
                varying.update(node.outputs)
        needed = {*outputs, *(i for node in self.nodes for i in node.inputs)}
        self.known = {v: value for v, value in known.items() if v in needed}
        self._steps: list[Callable[..., Sequence[Any]]] | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_steps": None}

    def __call__(self, *values: Any) -> list[Array]:
        if self._steps is None:
            self._steps = [_step(node) for node in self.nodes]
        held = self.known | dict(zip(self.inputs, values, strict=True))
        with np.errstate(all="ignore"):
            for node, step in zip(self.nodes, self._steps, strict=True):
                held.update(zip(node.outputs, step(*[held[i] for i in node.inputs]), strict=True))
        return [np.asarray(held[v]) for v in self.outputs]


def pullback_graph(
    outputs: Sequence[Variable], wrt: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """New inputs for the outputs' adjoints, and the adjoints of `wrt` in terms of them."""
    bars = [output.type() for output in outputs]
    if not outputs or not wrt:
        return bars, [pytensor.tensor.zeros_like(v) for v in wrt]
    # A copy of each output, since two outputs may be one variable.
    known = {output.copy(): bar for output, bar in zip(outputs, bars, strict=True)}
    return bars, pytensor.grad(None, list(wrt), known_grads=known, disconnected_inputs="ignore")
