"""Nodes over one batch axis, for the common Ops that PyTensor would run in a loop."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import Alloc, AllocEmpty
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.subtensor import IncSubtensor

from pymc_laplace.compat import SCATTERS
from pymc_laplace.core.types import Array


def at_once(node: Apply) -> Callable[..., Sequence[Any]] | None:
    """The node's function, if it is one of those."""
    if not isinstance(node.op, Blockwise) or node.op.batch_ndim(node) != 1:
        return None
    op = node.op.core_op
    if isinstance(op, ViewOp):
        return lambda x: [x]
    if isinstance(op, AllocEmpty):
        return lambda *shape: [np.zeros(_shape(shape, shape), op.dtype)]
    if isinstance(op, Alloc):
        return _filled
    indices = node.inputs[2:]
    if isinstance(op, (IncSubtensor, SCATTERS)) and all(v.broadcastable[0] for v in indices):
        core = op.make_node(*(v[0] for v in node.inputs))

        def scattered(x: Array, y: Array, *places: Array) -> list[Array]:
            """The indices count from the first axis, so the batch can ride along as the last."""
            count, storage = max(len(x), len(y)), [[None]]
            x, y = (np.moveaxis(np.broadcast_to(v, (count, *v.shape[1:])), 0, -1) for v in (x, y))
            op.perform(core, [x.copy(), y, *(place[0] for place in places)], storage)
            return [np.moveaxis(np.asarray(storage[0][0]), -1, 0)]

        return scattered
    return None


def _shape(lengths: Sequence[Array], inputs: Sequence[Array]) -> tuple[int, ...]:
    return (max(map(len, inputs)), *(np.unique(length).item() for length in lengths))


def _filled(value: Array, *lengths: Array) -> list[Array]:
    shape = _shape(lengths, [value, *lengths])
    return [
        np.broadcast_to(
            np.expand_dims(value, tuple(range(1, len(shape) - value.ndim + 1))), shape
        ).copy()
    ]
