"""Evaluate a PyTensor graph by its nodes' own Python thunks, so that nothing waits for a compiler.

`pytensor.function` with the Python linker runs the same thunks. It takes longer to build than a
small fit takes, and it loops in Python over the elements of the few nodes in `_VECTORISED`.
"""

from __future__ import annotations

import threading
from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from functools import reduce
from typing import Any

import numpy as np
import pytensor
from pytensor import scalar
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.mode import Mode
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Join, MakeVector
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.math import Dot
from pytensor.tensor.shape import Shape
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.tensors.blockwise import at_once
from pymc_laplace.tensors.stability import stabilised

MISMATCHES = (ValueError, IndexError, AssertionError, ArithmeticError)  # how nodes refuse values

Cell = list[Any]  # PyTensor's storage for one value, or for whether it is computed
Thunk = Callable[[], Any]  # a lazy one returns the positions of the inputs that it still needs

# Each is its scalar Op's definition, for arguments that have the dtype of the result.
_VECTORISED: dict[Any, Any] = {
    scalar.Add: lambda *x: reduce(np.add, x),
    scalar.Mul: lambda *x: reduce(np.multiply, x),
    scalar.Sub: np.subtract,
    scalar.TrueDiv: np.divide,
    scalar.Neg: np.negative,
    scalar.Exp: np.exp,
    scalar.Second: lambda like, x: np.broadcast_arrays(like, x)[1].copy(),
    scalar.Cast: lambda x: x,
    scalar.Identity: lambda x: x,
    scalar.Clip: lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    scalar.Softplus: lambda x: np.logaddexp(0, x),
}
_PLAIN = (DimShuffle, Dot, Join, MakeVector, Shape)  # they need no thunk, which is slow to make


def performed(node: Apply, inputs: Sequence[Any]) -> Array:
    """The one result of a node that needs no preparation."""
    node.op.perform(node, list(inputs), storage := [[None]])
    return np.asarray(storage[0][0])


def _vectorised(node: Apply) -> Callable[..., Sequence[Any]]:
    function, dtype = _VECTORISED[type(node.op.scalar_op)], np.dtype(node.outputs[0].dtype)
    # PyTensor broadcasts only along an axis whose length is declared to be one.
    rigid = [
        (i, axis)
        for i, v in enumerate(node.inputs)
        for axis, broadcasts in enumerate(v.type.broadcastable)
        if not broadcasts
    ]

    def apply(*values: Any) -> list[Array]:
        result = np.asarray(function(*[np.asarray(x, dtype) for x in values]))
        for i, axis in rigid:
            if values[i].shape[axis] != result.shape[axis]:
                raise ValueError(f"the shapes {[x.shape for x in values]} do not broadcast")
        return [result]

    return apply


def _function(node: Apply) -> Callable[..., Sequence[Any]] | None:
    """For a node whose own thunk would be slow, or would call a compiler."""
    op = node.op
    if isinstance(op, Elemwise) and type(op.scalar_op) in _VECTORISED:
        return _vectorised(node)
    if isinstance(op, _PLAIN):
        return lambda *inputs: [performed(node, inputs)]
    if isinstance(op, CAReduce) and not node.inputs[0].ndim:  # pm.CAR sums an axis of a scalar
        return lambda x: [np.asarray(x, node.outputs[0].dtype)]
    if isinstance(op, OpFromGraph):
        # A rewrite could turn the inner graph of a log-sum-exp back into that Op.
        return Interpreter(op.inner_inputs, op.inner_outputs, rewrite=False).values
    if isinstance(op, HasInnerGraph):
        inputs = [i.type() for i in node.inputs]
        outputs = node.clone_with_new_inputs(inputs).outputs
        mode = Mode(linker="py", optimizer="fast_compile")
        return pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    return at_once(node)


class _Program:
    """The thunks and their storage, which one thread at a time may use."""

    def __init__(self, source: Interpreter) -> None:
        self.storage: dict[Variable, Cell] = defaultdict(lambda: [None])
        self.computed: dict[Variable, Cell] = defaultdict(lambda: [False])
        self.inputs, self.outputs = source.inputs, source.outputs
        self.leaves = {*source.known, *source.inputs}
        for v, value in source.known.items():
            self.storage[v][0], self.computed[v][0] = value, True
        nodes = list(toposort(source.outputs, self.leaves))
        self.thunks = {node: self._thunk(node) for node in nodes}
        self.lazy = {node for node, thunk in self.thunks.items() if getattr(thunk, "lazy", False)}
        self.repeated: list[Apply] | None = None  # the nodes of every call after the first
        varying, kept = set(source.inputs), {*source.known, *source.outputs}
        self.varying: set[Apply] = set()
        for node in nodes:
            if not varying.isdisjoint(node.inputs):
                self.varying.add(node)
                varying.update(node.outputs)
                kept.update(node.inputs)
        # Between calls, only the constants that the rest needs keep their values.
        self.transient = [
            (self.storage[v], self.computed[v])
            for v in list(self.storage)
            if v in varying or v not in kept
        ]

    def _thunk(self, node: Apply) -> Thunk:
        arguments = [self.storage[v] for v in node.inputs]
        results = [
            ([None], [False]) if v in self.leaves else (self.storage[v], self.computed[v])
            for v in node.outputs
        ]
        if (function := _function(node)) is None:
            twin = Apply(node.op, node.inputs, [v.type() for v in node.outputs])  # a thunk marks it
            cells = {v: (self.storage[v], self.computed[v]) for v in node.inputs}
            cells.update(zip(twin.outputs, results, strict=True))
            storage, computed = ({v: pair[k] for v, pair in cells.items()} for k in (0, 1))
            return twin.op.make_thunk(twin, storage, computed, [], impl="py")

        def thunk() -> None:
            values = function(*[cell[0] for cell in arguments])
            for (cell, flag), value in zip(results, values, strict=True):
                cell[0], flag[0] = value, True

        return thunk

    def _schedule(self, targets: Sequence[Variable]) -> list[Apply]:
        """The nodes that are still needed, without those that a lazy node may never ask for."""
        order, seen, stack = [], set(), [(v, False) for v in targets]
        while stack:
            v, ready = stack.pop()
            if ready:
                order.append(v.owner)
            elif not self.computed[v][0] and v.owner not in seen:
                seen.add(v.owner)
                stack.append((v, True))
                stack += [] if v.owner in self.lazy else [(i, False) for i in v.owner.inputs]
        return order

    def _run(self, nodes: Sequence[Apply]) -> None:
        for node in nodes:
            while (needed := self.thunks[node]()) and node in self.lazy:
                self._run(self._schedule([node.inputs[k] for k in needed]))

    def __call__(self, values: Sequence[Any]) -> list[Any]:
        try:
            for v, value in zip(self.inputs, values, strict=True):
                self.storage[v][0], self.computed[v][0] = value, True
            nodes = self._schedule(self.outputs) if self.repeated is None else self.repeated
            with np.errstate(all="ignore"):
                self._run(nodes)
            if self.repeated is None:
                self.repeated = [node for node in nodes if node in self.varying]
            return [self.storage[v][0] for v in self.outputs]
        finally:
            for cell, flag in self.transient:
                cell[0], flag[0] = None, False


def _current(v: SharedVariable, borrow: bool = False) -> Any:
    """`pm.set_data` stores missing values under a mask, which PyTensor's nodes do not expect."""
    value = v.get_value(borrow=borrow)
    return value.filled(np.nan) if isinstance(value, np.ma.MaskedArray) else value


def snapshot(outputs: Sequence[Variable]) -> dict[Variable, Array]:
    """The present value of every `pm.Data` and dimension length behind the outputs."""
    shared = (v for v in ancestors(outputs) if isinstance(v, SharedVariable))
    return {v: _current(v) for v in shared if isinstance(v, TensorVariable)}


class Interpreter:
    """Any variable of the graph may be an input. What needs no input is computed once.

    `given` fixes the values of other variables; any other shared variable is read now.
    """

    def __init__(
        self,
        inputs: Sequence[Variable],
        outputs: Sequence[Variable],
        given: Mapping[Variable, Any] | None = None,
        *,
        rewrite: bool = True,
    ) -> None:
        given, free = given or {}, set(inputs)
        leaves = [*inputs, *given]
        self.inputs = list(inputs)
        self.outputs = stabilised(outputs, leaves) if rewrite else list(outputs)
        self.known: dict[Variable, Any] = {}
        for v in ancestors(self.outputs, leaves):
            if v in free or (v.owner is not None and v not in given):
                continue
            if v in given:
                self.known[v] = given[v]
            elif isinstance(v, Constant | SharedVariable):
                self.known[v] = v.data if isinstance(v, Constant) else _current(v, borrow=True)
            else:
                raise ValueError(f"The expression needs a value for {v}.")
        self._local = threading.local()

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_local": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state, _local=threading.local())

    def values(self, *inputs: Any) -> list[Any]:
        """The outputs in PyTensor's own form, which need not be that of an array."""
        if all(v in self.known for v in self.outputs):
            return [self.known[v] for v in self.outputs]
        if not hasattr(self._local, "program"):
            self._local.program = _Program(self)
        return self._local.program(inputs)

    def __call__(self, *inputs: Any) -> list[Array]:
        return [np.asarray(value) for value in self.values(*inputs)]


def pullback_graph(
    outputs: Sequence[Variable], wrt: Sequence[Variable]
) -> tuple[list[Variable], list[Variable]]:
    """New inputs for the outputs' adjoints, and the adjoints of `wrt` in terms of them."""
    bars = [output.type() for output in outputs]
    if not outputs or not wrt:
        return bars, [pytensor.tensor.zeros_like(v) for v in wrt]
    # A copy of each output, since two outputs may be one variable.
    known = {out.copy(): bar for out, bar in zip(stabilised(outputs, wrt), bars, strict=True)}
    return bars, pytensor.grad(None, list(wrt), known_grads=known, disconnected_inputs="ignore")
