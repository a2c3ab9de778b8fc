"""A private copy of the user's model, in which only the values of the effects have any bearing."""

from collections.abc import Sequence
from typing import Any

import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.traversal import toposort
from pytensor.tensor.einsum import Einsum
from pytensor.tensor.pad import Pad
from pytensor.tensor.shape import Shape, Shape_i
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import GraphCopy, Named
from pymc_laplace.tensors.graphs import behind, op_of
from pymc_laplace.tensors.probe import free_inputs


class JointCopy(GraphCopy):
    """The shape of what depends on the effects becomes a constant, since they will be gone.

    `folded` has each such constant, with the copy of the tensor whose shape it is.
    """

    def __init__(self, effects: Sequence[TensorVariable], trial: TrialPoint) -> None:
        super().__init__()
        self.effects, self.trial, self.folded = set(effects), trial, dict[Any, Any]()

    def named(self, named: Named) -> Named:
        """Whatever uses the responses of a GLMM gets the observed ones."""
        copy = named.copied(self)
        if named.kind == "observed" and self._is_gone(named.variable):
            self.known[named.variable] = named.variable.type.filter_variable(copy.value)
        return copy

    def _is_gone(self, v: TensorVariable) -> bool:
        named = all(rv in self.trial.values for rv in free_inputs([v]))  # no other needs a draw
        return named and not self.effects.isdisjoint(behind([v]))

    def outputs(self, node: Apply) -> list[Variable]:
        op, first = op_of(node.outputs[0]), next(iter(node.inputs), None)
        if isinstance(op, Einsum | Pad) and any(map(self._is_gone, node.inputs)):
            inlined = dict(zip(op.inner_inputs, node.inputs, strict=True))
            for inner in toposort(op.inner_outputs):
                new = inner.op.make_node(*(inlined.get(v, v) for v in inner.inputs))
                inlined.update(zip(inner.outputs, new.outputs, strict=True))
            return [self(inlined[v]) for v in op.inner_outputs]
        if not (isinstance(op, Shape | Shape_i | ps.Second) and self._is_gone(first)):
            return super().outputs(node)
        (out,) = node.outputs
        shape = self.trial.shape(out) if isinstance(op, ps.Second) else self.trial(out)
        constant = pt.constant(shape, dtype="int64")
        self.folded[constant] = self(first)
        if isinstance(op, ps.Second):
            return [out.type.filter_variable(pt.alloc(self(node.inputs[1]), *constant))]
        return [constant]
