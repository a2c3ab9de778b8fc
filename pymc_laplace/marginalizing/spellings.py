"""Linear operations that the tracer does not follow, written in those that it does."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.tensor.basic import AllocDiag, MakeVector, Split
from pytensor.tensor.variable import TensorVariable
from scipy import sparse

from pymc_laplace.compat import SCATTERS
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.tensors.graphs import op_of
from pymc_laplace.tensors.probe import drawn_sources


def respelt(node: Apply, trial: TrialPoint) -> list[Any] | None:
    """Tensors that equal its outputs, or None if there is no other way to write them."""
    op, inputs = op_of(node.outputs[0]), node.inputs
    if isinstance(op, MakeVector):
        return [pt.concatenate([pt.cast(v, node.outputs[0].dtype)[None] for v in inputs])]
    if isinstance(op, AllocDiag) and inputs[0].ndim == 1:
        places = np.diag(np.arange(1, trial.shape(inputs[0])[0] + 1), op.offset)
        return [inputs[0][(places - 1).clip(0)] * (places > 0)]
    if isinstance(op, Split):
        axis = int(op.axis if len(inputs) == 2 else trial(inputs[1])) % inputs[0].ndim
        ends = np.cumsum([0, *trial.freeze(inputs[-1])]).tolist()
        return [inputs[0][(slice(None),) * axis + (part,)] for part in map(slice, ends, ends[1:])]
    if isinstance(op, SCATTERS) and not op.set_instead_of_inc:
        by_arrays = not any(isinstance(entry, slice) for entry in getattr(op, "idx_list", ()))
        if by_arrays and not drawn_sources(inputs[2:]):
            return [inputs[0] + _scattered(node, trial)]
    if type(op).__name__ in ("Solve", "SolveTriangular") and inputs[0].ndim == 2:
        identity = np.eye(trial.shape(inputs[0])[0])
        if type(op).__name__ == "Solve":
            return [pt.linalg.inv(inputs[0]) @ inputs[1]]
        options = {"lower": op.lower, "unit_diagonal": op.unit_diagonal}
        return [pt.linalg.solve_triangular(inputs[0], identity, **options) @ inputs[1]]
    return None


def _scattered(node: Apply, trial: TrialPoint) -> TensorVariable:
    """What `x[index].inc(y)` adds to x, as a sparse matrix times y. An index may repeat."""
    from pytensor.sparse import structured_dot  # slow to import

    x, y, *indices = node.inputs
    shape, size = trial.shape(x), trial(x).size
    places = np.arange(size).reshape(shape)[tuple(map(trial.freeze, indices))]
    entries = places.ravel(), np.arange(places.size)
    matrix = sparse.csr_matrix((np.ones(places.size), entries), (size, places.size))
    return structured_dot(matrix, pt.broadcast_to(y, places.shape).reshape((-1, 1))).reshape(shape)
