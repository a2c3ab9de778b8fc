"""A trial value of an expression, so that a declaration can be checked before anything runs."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import walk
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from pymc_laplace.binding.interpreter import Interpreter
from pymc_laplace.core.types import Array


def _is_random(v: Variable) -> bool:
    """Whether it is drawn: a distribution takes a generator, and so does a pm.Minibatch."""
    return v.owner is not None and (
        isinstance(v.owner.op, RandomVariable | SymbolicRandomVariable)
        or any(isinstance(i.type, RandomType) for i in v.owner.inputs)
    )


def _is_free(v: Variable) -> bool:
    return _is_random(v) or (
        v.owner is None and not hasattr(v, "data") and not hasattr(v, "container")
    )


def free_inputs(outputs: Iterable[Variable]) -> list[Variable]:
    """The nearest random variables, or symbolic inputs, behind the outputs."""
    nearest = walk(outputs, lambda v: v.owner.inputs if v.owner and not _is_random(v) else None)
    return [v for v in nearest if _is_free(v)]


def _shape(rv: Variable) -> tuple[int, ...] | None:
    if None not in rv.type.shape:
        return rv.type.shape
    op = rv.owner.op if rv.owner else None
    if isinstance(op, RandomVariable) and op.ndim_supp == 0:
        size = op.size_param(rv.owner)
        if hasattr(size, "ndim") and (value := probe(size)) is not None:
            return tuple(value)
    return None


def probe(expression: Variable, fill: float = 0.5) -> Array | None:
    """Its value with every random variable set to `fill`, or None if their shapes are unknown."""
    given = {}
    for rv in free_inputs([expression]):
        if (shape := _shape(rv)) is None:
            return None
        given[rv] = np.full(shape, fill, rv.dtype)
    return Interpreter([], [expression], given)()[0]
