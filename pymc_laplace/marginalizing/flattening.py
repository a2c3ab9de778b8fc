"""A distribution of an array of responses, as one of a vector that runs through it row by row."""

from math import prod

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.traversal import toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.tensors.graphs import (
    is_distribution,
    parameters,
    substituted,
    unspread,
    untruncated,
)

Shape = tuple[int, ...]


def flattened(
    rv: TensorVariable, shape: Shape, tracer: Tracer, components: int = 0
) -> TensorVariable:
    """It keeps that many last axes for the `components` of a mixture."""
    op = rv.owner.op
    size = (prod(shape), *(tracer.trial.shape(rv)[-components:] if components else ()))
    if isinstance(op, pm.Truncated):
        limits = (_by_row(v, shape, components, tracer) for v in rv.owner.inputs[-2:])
        base = flattened(untruncated(rv), shape, tracer, components)
        return op.rv_op(base, *limits, op.max_n_steps, size=size)
    if not (isinstance(op, RandomVariable) or (hasattr(op, "rv_op") and op.ndims_params)):
        raise NotImplementedError
    params = [
        flattened(v, shape, tracer, components + ndim)
        if is_distribution(v) and v not in tracer.trial.values
        else _by_row(v, shape, components + ndim, tracer)
        for v, ndim in zip(parameters(rv), op.ndims_params, strict=True)
    ]
    if isinstance(op, RandomVariable):
        rng = next(v for v in rv.owner.inputs if isinstance(v.type, RandomType))
        return op.make_node(rng, size, *params).default_output()
    return op.rv_op(*params, size=size)


def _by_row(v: TensorVariable, shape: Shape, core: int, tracer: Tracer) -> TensorVariable:
    """A parameter with one axis for the rows, or none if all share it, and then `core` more."""
    if not tracer.depends(v) and unspread(v).ndim == core == 0:
        return unspread(v)
    last = tracer.trial.shape(v)[-core:] if core else ()
    if core and not tracer.depends(v) and tracer.trial(v).size == prod(last):
        return v.reshape(last)
    if core:
        v = _through_a_vector(v, shape, tracer)
    whole = v if tracer.trial.shape(v) == shape + last else pt.broadcast_to(v, shape + last)
    if len(shape) == 1:
        return whole
    return whole.reshape((prod(shape), *last)) if core else whole.ravel()


def _through_a_vector(v: TensorVariable, shape: Shape, tracer: Tracer) -> TensorVariable:
    """With its last linear array flattened and folded again, so that a predictor can be found."""
    for node in reversed(list(toposort([v], tracer.trial.values))):
        array = node.outputs[0]
        if tracer.values.get(array) and tracer.trial.shape(array) == shape:
            return substituted([v], {array: array.ravel().reshape(shape)})[0]
    return v
