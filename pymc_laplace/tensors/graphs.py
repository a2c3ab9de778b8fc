"""Questions about PyTensor graphs, whose answers are the same under both of its versions."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors, toposort, walk
from pytensor.tensor import subtensor
from pytensor.tensor.basic import Alloc, ExtractDiag
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.extra_ops import Repeat
from pytensor.tensor.shape import Reshape, Shape, Shape_i, SpecifyShape

from pymc_laplace.compat import LOOKUPS

# Each entry of their result is one entry of their first input.
MOVING = (DimShuffle, Reshape, Alloc, Repeat, ExtractDiag, subtensor.Subtensor, *LOOKUPS)
SAME = (ViewOp, SpecifyShape)


def op_of(v: Any) -> Any:
    """The Op that makes it, without a wrapper for arrays of numbers or of matrices."""
    op = v.owner.op if v.owner else None
    return op.scalar_op if isinstance(op, Elemwise) else getattr(op, "core_op", op)


def is_copy(v: Any) -> bool:
    """Whether it has the values and the shape of its first input."""
    op = op_of(v)
    return isinstance(op, (*SAME, ps.Identity)) or (isinstance(op, ps.Cast) and "float" in v.dtype)


def value_parents(v: Any) -> list[Any]:
    """The inputs whose values, and not just their shapes, make it."""
    if v.owner is None or isinstance(op_of(v), Shape | Shape_i):
        return []
    return v.owner.inputs[isinstance(op_of(v), ps.Second) :]


def behind(tensors: Iterable[Any], stops: Collection[Any] = ()) -> list[Any]:
    """They and all whose values reach them, nearest first, but nothing beyond the `stops`."""
    return list(walk(list(tensors), lambda v: None if v in stops else value_parents(v)))


def containers(tensors: Iterable[Any]) -> set[Any]:
    """The pm.Data and the lengths of dimensions behind them."""
    shared = (v for v in ancestors(list(tensors)) if isinstance(v, SharedVariable))
    return {v for v in shared if not isinstance(v.type, pt.random.type.RandomType)}


def unspread(v: Any) -> Any:
    """The least tensor that broadcasts to it: a scalar, if its form shows equal entries."""
    if isinstance(v, Constant):
        values = np.asarray(v.data)
        level = v.ndim and values.size and (values == values.flat[0]).all()
        return pt.constant(values.flat[0], dtype=v.dtype) if level else v
    op = op_of(v)
    if is_copy(v) or isinstance(op, Alloc | ps.Second):
        return unspread(value_parents(v)[0])
    if isinstance(op, DimShuffle | Reshape):
        inner = unspread(v.owner.inputs[0])
        padded = isinstance(op, DimShuffle) and op.is_left_expand_dims
        if padded or not inner.ndim:
            return inner
    return v.reshape(()) if v.ndim and all(v.type.broadcastable) else v


def is_number(v: Any, number: float) -> bool:
    least = unspread(v)
    return isinstance(least, Constant) and not least.ndim and least.data == number


def applied(node: Any, replaced: dict[int, Any]) -> Any:
    """The node's result, with other inputs at these positions."""
    return node.op.make_node(*(replaced.get(k, v) for k, v in enumerate(node.inputs))).outputs[0]


def substituted(tensors: Sequence[Any], new: Mapping[Any, Any]) -> list[Any]:
    """With these variables in place of the others. Whatever needs none of them stays as it is."""
    found = {old: old.type.filter_variable(v) for old, v in new.items()}
    for node in toposort(tensors, new):
        if not found.keys().isdisjoint(node.inputs):
            copy = node.clone_with_new_inputs([found.get(v, v) for v in node.inputs])
            for old, output in zip(node.outputs, copy.outputs, strict=True):
                found.setdefault(old, output)
    return [found.get(v, v) for v in tensors]


def is_distribution(v: Any) -> bool:
    drawn = v.owner is not None and hasattr(v.owner.op, "dist_params")
    return drawn and isinstance(v.type, pt.TensorType)


def untruncated(dist: Any) -> Any:
    """The distribution that a `pm.Truncated` cuts."""
    return dist.owner.op.base_rv_op.make_node(*dist.owner.inputs[:-2]).default_output()


def distribution_name(rv: Any) -> str:
    return type(rv.owner.op).__name__.strip("_").removesuffix("RV")


def parameters(rv: Any) -> list[Any]:
    if isinstance(rv.owner.op, pm.Truncated):  # which does not declare them
        return [*parameters(untruncated(rv)), *rv.owner.inputs[-2:]]
    return list(rv.owner.op.dist_params(rv.owner))
