"""PyTensor's stabilising rewrites, for the graphs that need them.

PyMC compiles log(1 + exp(x)) as softplus(x), and log(sum(exp(x))) with the largest term taken out.
As they are written, such expressions overflow or lose their digits. Rewriting takes longer than a
small fit, so it is kept for graphs that have a logarithm or a quotient of a saturating function.
"""

from collections.abc import Sequence
from typing import Any

from pytensor import scalar
from pytensor.graph.basic import Apply, Variable
from pytensor.graph.replace import clone_replace, graph_replace
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.special import Softmax

_SATURATING = (scalar.Sigmoid, scalar.Erf, scalar.Erfc, scalar.Expm1, scalar.Ive, Softmax)


def _kind(node: Apply) -> Any:
    return getattr(node.op, "scalar_op", node.op)  # that of a Sum is Add


def is_fragile(outputs: Sequence[Variable], leaves: Sequence[Variable]) -> bool:
    exponential: set[Variable] = set()  # what depends on an exp
    saturating: set[Variable] = set()  # what depends on a sum with an exp, or the like
    for node in toposort(outputs, leaves):
        kind = _kind(node)
        grows, saturates = (not s.isdisjoint(node.inputs) for s in (exponential, saturating))
        if isinstance(kind, scalar.Log) and saturates:
            return True
        if isinstance(kind, scalar.Log1p) and (grows or saturates):
            return True
        if isinstance(kind, scalar.TrueDiv) and node.inputs[1] in saturating:
            return True
        if isinstance(kind, scalar.Sqrt):  # as of a sum of squares, which no rewrite helps
            continue
        if grows or isinstance(kind, scalar.Exp):
            exponential.update(node.outputs)
        summed = grows and isinstance(kind, scalar.Add | scalar.Sub)
        if saturates or summed or isinstance(kind, _SATURATING):
            saturating.update(node.outputs)
    return False


def stabilised(outputs: Sequence[Variable], leaves: Sequence[Variable]) -> list[Variable]:
    """Equal expressions in the same `leaves`, which may be any variables of the graph."""
    if not is_fragile(outputs, leaves):
        return list(outputs)
    stand_ins = {v: v.type() for v in set(leaves).intersection(ancestors(outputs, leaves))}
    copies = clone_replace(list(outputs), stand_ins)
    rewritten = rewrite_graph(copies, include=("canonicalize", "stabilize"))
    return graph_replace(rewritten, {new: old for old, new in stand_ins.items()}, strict=False)
