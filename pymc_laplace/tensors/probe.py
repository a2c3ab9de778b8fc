"""A trial value of an expression, so that a declaration can be checked before anything runs."""

from collections.abc import Callable, Iterable

import numpy as np
from pymc.distributions.distribution import SymbolicRandomVariable
from pytensor.graph.basic import Variable
from pytensor.graph.rewriting.utils import rewrite_graph
from pytensor.graph.traversal import walk
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape as ShapeOp
from pytensor.tensor.shape import Shape_i

from pymc_laplace.core.types import Array
from pymc_laplace.tensors.interpreter import Interpreter

Shape = tuple[int, ...]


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


def symbolic_shape(rv: Variable) -> Variable:
    """Its shape, from the shapes of its parameters. This takes a rewrite, which is slow."""
    return rewrite_graph(rv.shape, include=("ShapeOpt", "canonicalize"), clone=True)


def _evident_shape(rv: Variable) -> Shape | None:
    if None not in rv.type.shape:
        return rv.type.shape
    op = rv.owner.op if rv.owner else None
    if isinstance(op, RandomVariable) and op.ndim_supp == 0:
        size = op.size_param(rv.owner)
        if hasattr(size, "ndim") and (value := probe(size)) is not None:
            return tuple(value)
    return None


def _filled(rv: Variable, values: Array) -> Array:
    """A whole number may be an index, and only zero is sure to be a valid one."""
    return np.asarray(values if "float" in rv.dtype else 0 * values).astype(rv.dtype)


def trial_values(
    expressions: Iterable[Variable], fill: Callable[[Shape], Array]
) -> dict[Variable, Array] | None:
    """`fill(shape)` for each random variable behind them, or None if a shape is unknown."""
    given = {}
    for rv in free_inputs(expressions):
        if (shape := _evident_shape(rv)) is None:
            if rv.owner is None or (lengths := probe(symbolic_shape(rv))) is None:
                return None
            shape = tuple(lengths)
        given[rv] = _filled(rv, fill(shape))
    return given


def probe(expression: Variable, fill: float = 0.5) -> Array | None:
    """Its value with every random variable set to `fill`, or None if a shape is not evident."""
    given = {}
    for rv in free_inputs([expression]):
        if (shape := _evident_shape(rv)) is None:
            return None
        given[rv] = _filled(rv, np.full(shape, fill))
    return Interpreter([], [expression], given)()[0]


def value_parents(v: Variable) -> list[Variable]:
    """The inputs whose values, and not just their shapes, make it."""
    return [] if v.owner is None or isinstance(v.owner.op, ShapeOp | Shape_i) else v.owner.inputs


def value_ancestors(outputs: Iterable[Variable]) -> set[Variable]:
    """All that the expressions depend on, other than for its shape."""
    return set(walk(outputs, value_parents))


def drawn_sources(outputs: Iterable[Variable]) -> list[Variable]:
    """The random variables whose values, and not just their shapes, reach the outputs."""
    reached = walk(outputs, lambda v: [] if _is_random(v) else value_parents(v))
    return [v for v in reached if _is_random(v)]
