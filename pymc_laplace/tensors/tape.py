"""Simple expressions in one flat vector z, as a few calls of NumPy, with their gradient.

Most predictors are a product with a design, and most scales an exponential. PyTensor takes longer
to differentiate those than a small fit takes. Here every value is a flat array in a *slot*. Nodes
that only move entries, such as joins and indexing, become indices into a slot and cost nothing.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.elemwise import Elemwise

from pymc_laplace.core.types import Array
from pymc_laplace.tensors import rules
from pymc_laplace.tensors.interpreter import MISMATCHES, Interpreter, performed
from pymc_laplace.tensors.probe import value_parents
from pymc_laplace.tensors.stability import is_fragile


class _View:
    """The entries of a slot of this `size` that a variable holds."""

    def __init__(self, slot: int, size: int, index: Array) -> None:
        self.slot, self.size, self.index = slot, size, index
        flat, first = index.ravel(), int(index.flat[0]) if index.size else 0
        is_run = np.array_equal(flat, np.arange(first, first + flat.size))
        self.pick = slice(first, first + flat.size) if is_run else flat

    def read(self, slots: Mapping[int, Array]) -> Array:
        return slots[self.slot][self.pick].reshape(self.index.shape)

    def add(self, bars: dict[int, Array], bar: Array) -> None:
        if not isinstance(self.pick, slice):
            bar = np.bincount(self.pick, bar.ravel(), self.size)
        elif bar.size < self.size:
            bar, part = np.zeros(self.size), bar
            bar[self.pick] = part.ravel()
        bars[self.slot] = bars[self.slot] + bar.ravel() if self.slot in bars else bar.ravel()


@dataclass(frozen=True)
class _Step:
    slot: int
    rule: rules.Rule
    inputs: Sequence[_View | Array]


class Tape:
    """`inputs` has the positions in z of each variable's entries. `z` is a valid example."""

    def __init__(
        self,
        inputs: Mapping[Variable, Array],
        outputs: Sequence[Variable],
        given: Mapping[Variable, Any],
        z: Array,
    ) -> None:
        self.steps: list[_Step] = []
        self.held: dict[Variable, _View | Array] = {}
        if any(v.dtype != "float64" for v in inputs) or is_fragile(outputs, list(inputs)):
            return
        varying, nodes = set(inputs), []
        for node in toposort(outputs, inputs):
            if not varying.isdisjoint(value_parents(node.outputs[0])):
                varying.update(node.outputs)
                nodes += [node] if rules.covers(node) else []
        needed = [*outputs, *(v for node in nodes for v in node.inputs)]
        constants = [v for v in dict.fromkeys(needed) if v not in varying]
        held: dict[Variable, Any] = {v: _View(0, len(z), index) for v, index in inputs.items()}
        slots = {0: z}
        try:
            examples = (z[index] for index in inputs.values())
            values = Interpreter(list(inputs), constants, given).values(*examples)
            held.update(zip(constants, values, strict=True))
            with np.errstate(all="ignore"):
                for node in nodes:
                    if any(v not in held for v in node.inputs):
                        continue
                    if view := self._record(node, [held[v] for v in node.inputs], slots):
                        held[node.outputs[0]] = view
        except (*MISMATCHES, ParameterValueError):  # the interpreter reports it, if it is reached
            return
        self.held = {v: held[v] for v in outputs if v in held}

    def _step(self, rule: rules.Rule, inputs: Sequence[Any], slots: dict[int, Array]) -> _View:
        result = np.asarray(rule.value(*_read(inputs, slots)))
        slots[slot := len(slots)] = result.ravel()
        self.steps.append(_Step(slot, rule, inputs))
        return _View(slot, result.size, np.arange(result.size).reshape(result.shape))

    def _record(self, node: Apply, inputs: list[Any], slots: dict[int, Array]) -> _View | None:
        varies = [isinstance(x, _View) for x in inputs]
        if (moved := rules.moved_inputs(node)) is None:
            inputs = [x if isinstance(x, _View) else np.asarray(x, float) for x in inputs]
            values = _read(inputs, slots)
            if (rule := rules.rule_of(node, values, varies)) is None:
                return None
            return self._step(rule, inputs, slots)
        if sum(varies) > sum(varies[k] for k in moved):
            return None
        sources = [inputs[k] for k in moved]
        if all(isinstance(x, _View) and x.slot == sources[0].slot for x in sources):
            base, indices = sources[0], [x.index for x in sources]
        else:
            base = self._step(rules.JOINED, sources, slots)
            shapes = [np.shape(x) for x in _read(sources, slots)]
            parts = np.split(base.index, np.cumsum([np.prod(s, dtype=int) for s in shapes[:-1]]))
            indices = [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]
        for k, index in zip(moved, indices, strict=True):
            inputs[k] = index.astype(float)
        index = inputs[0] if isinstance(node.op, Elemwise) else performed(node, inputs)
        return _View(base.slot, base.size, index.astype(np.intp))

    def select(self, outputs: Sequence[Variable]) -> Taped | None:
        """Some of its outputs, unless one of them needs a node that it has no rule for."""
        if any(v not in self.held for v in outputs):
            return None
        results = [x if isinstance(x := self.held[v], _View) else np.asarray(x) for v in outputs]
        needed, steps = {x.slot for x in results if isinstance(x, _View)}, list[_Step]()
        for step in reversed(self.steps):
            if step.slot in needed:
                needed.update(x.slot for x in step.inputs if isinstance(x, _View))
                steps.insert(0, step)
        return Taped(steps, results)


def _read(inputs: Sequence[_View | Array], slots: Mapping[int, Array]) -> list[Array]:
    return [x.read(slots) if type(x) is _View else x for x in inputs]  # type: ignore[misc]


@dataclass(frozen=True)
class Taped:
    """It holds no state, so threads may share it."""

    steps: Sequence[_Step]
    outputs: Sequence[_View | Array]

    def _slots(self, z: Array) -> dict[int, Array]:
        slots = {0: z.astype(float)}
        for step in self.steps:
            slots[step.slot] = step.rule.value(*_read(step.inputs, slots)).ravel()
        return slots

    def __call__(self, z: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            return _read(self.outputs, self._slots(z))

    def pullback(self, z: Array, adjoints: Sequence[Array]) -> Array:
        """The gradient in z, from those in the outputs."""
        bars = {0: np.zeros(len(z))}
        for output, bar in zip(self.outputs, adjoints, strict=True):
            if isinstance(output, _View):
                output.add(bars, np.asarray(bar))
        with np.errstate(all="ignore"):
            slots = self._slots(z)
            for step in reversed(self.steps):
                values, result = _read(step.inputs, slots), slots[step.slot]
                for k, x in enumerate(step.inputs):
                    if isinstance(x, _View):
                        x.add(bars, step.rule.adjoint(k, bars[step.slot], result, *values))
        return bars[0]
