"""Formulas in scalars, with derivatives of any order, that NumPy evaluates on whole arrays.

PyTensor gives the partial derivatives of each operation, and they are chained forwards here. Its
own reverse mode, taken five times over, needs a long compilation, and it lets NaN through from the
branch of a switch that is not taken. Equal formulas are one, which keeps their number low.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial, reduce
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
import pytensor
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.gradient import NullTypeGradError
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.graph.utils import MethodNotDefined
from pytensor.tensor.elemwise import Elemwise
from scipy import special

from pymc_laplace.core.types import Array

ZERO, ONE = 0, 1  # a formula is its position in the list


class NotDifferentiableError(ValueError):
    pass


class _Node(NamedTuple):
    op: Any  # a scalar Op, a NumPy function, "input" or "constant"
    arguments: tuple[Any, ...]


def _log1mexp(x: Array) -> Array:
    return np.where(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


_FUNCTIONS: dict[Any, Callable[..., Array]] = {
    ps.Add: partial(np.add, dtype=float),
    ps.Sub: partial(np.subtract, dtype=float),
    ps.Mul: np.multiply,
    ps.Reciprocal: partial(np.true_divide, 1.0),
    ps.AND: np.logical_and,
    ps.OR: np.logical_or,
    ps.Invert: np.logical_not,
    ps.Switch: np.where,
    ps.Clip: np.clip,
    ps.Softplus: partial(np.logaddexp, 0.0),
    ps.Log1mexp: _log1mexp,
    ps.TriGamma: partial(special.polygamma, 1),
    ps.PolyGamma: lambda k, x: special.polygamma(np.asarray(k, int), x),
}


def _compiled(inputs: list[Any], output: Any) -> Callable[..., Array]:
    """For an operation that NumPy and SciPy lack."""
    function = pytensor.function(inputs, output)

    def call(*values: Array) -> Array:
        arrays = np.broadcast_arrays(*values)
        return function(*(1.0 * a.ravel() for a in arrays)).reshape(arrays[0].shape)

    return call


def _shape_slope(function: Callable[..., Array], k: int, *x: Array) -> Array:
    """Of an incomplete gamma or beta function, by differences that are good to about 1e-11.

    PyTensor has it only as a loop, which must be compiled and can be off by 1%.
    """
    h = 1e-3 * np.minimum(x[k], np.sqrt(x[k]))
    a, b, c, d = (function(*x[:k], x[k] + step * h, *x[k + 1 :]) for step in (-2, -1, 1, 2))
    return (8 * (c - b) - (d - a)) / (12 * h)


def _vectors(op: Any, count: int) -> list[Any]:
    whole = isinstance(op, ps.PolyGamma)  # its first argument is an order
    return [pt.lvector() if whole and not k else pt.dvector() for k in range(count)]


@cache
def _function(op: Any, count: int) -> Callable[..., Array]:
    if not isinstance(op, ps.ScalarOp):
        return op
    if type(op) in _FUNCTIONS:
        return _FUNCTIONS[type(op)]
    if spec := getattr(op, "nfunc_spec", None):
        module, _, name = spec[0].rpartition(".")
        return getattr(import_module(module or "numpy"), name)
    return _compiled(inputs := _vectors(op, count), Elemwise(op)(*inputs))


@cache
def _partial(op: Any, count: int, k: int) -> tuple[list[Any], Any]:
    """Inputs and the derivative in the k-th of them, or no inputs and a function that gives it."""
    if not isinstance(op, ps.ScalarOp):
        raise NotDifferentiableError("an incomplete gamma or beta function twice in its shape")
    if isinstance(op, ps.GammaInc | ps.GammaIncC | ps.BetaInc) and k < count - 1:
        return [], partial(_shape_slope, _function(op, count), k)
    inputs = _vectors(op, count)
    output = Elemwise(op)(*inputs)
    if not output.dtype.startswith("float"):
        return inputs, pt.constant(0.0)
    try:
        known = {output: pt.ones_like(output)}
        slope = pt.grad(None, inputs[k], known_grads=known, disconnected_inputs="ignore")
    except (NullTypeGradError, MethodNotDefined, NotImplementedError):
        raise NotDifferentiableError(f"{op} in its argument {k + 1}") from None
    if any(isinstance(getattr(n.op, "scalar_op", None), HasInnerGraph) for n in toposort([slope])):
        raise NotDifferentiableError(f"{op} in its argument {k + 1} without a loop")
    return inputs, slope


class Formulas:
    def __init__(self) -> None:
        self.nodes: list[_Node] = []
        self.inputs_of: list[frozenset[int]] = []
        self._positions: dict[_Node, int] = {}
        self._slopes: dict[tuple[int, int], int] = {}
        self.constant(0.0)
        self.constant(1.0)

    def _intern(self, node: _Node, inputs: frozenset[int]) -> int:
        if node not in self._positions:
            self._positions[node] = len(self.nodes)
            self.nodes.append(node)
            self.inputs_of.append(inputs)
        return self._positions[node]

    def constant(self, value: float) -> int:
        return self._intern(_Node("constant", (repr(float(value) + 0.0),)), frozenset())

    def input(self, k: int) -> int:
        return self._intern(_Node("input", (k,)), frozenset([k]))

    def _value(self, formula: int) -> Array:
        return np.asarray(float(self.nodes[formula].arguments[0]))

    def apply(self, op: Any, *x: int) -> int:
        if (simple := self._simplified(op, x)) is not None:
            return simple
        if inputs := frozenset().union(*(self.inputs_of[k] for k in x)):
            ordered = sorted(x) if isinstance(op, ps.Add | ps.Mul) else x
            return self._intern(_Node(op, tuple(ordered)), inputs)
        with np.errstate(all="ignore"):
            return self.constant(float(_function(op, len(x))(*map(self._value, x))))

    def _simplified(self, op: Any, x: tuple[int, ...]) -> int | None:
        match op, x:
            case ps.Add() | ps.Mul(), (_,) | (_, _, _, *_):
                return reduce(partial(self.apply, op), x)
            case (ps.Add(), (a, 0) | (0, a)) | (ps.Sub(), (a, 0)) | (ps.Mul(), (a, 1) | (1, a)):
                return a
            case ps.Mul(), (0, _) | (_, 0):
                return ZERO
            case ps.Add() | ps.Sub() | ps.Mul(), (a, b) if any(map(self._is_infinite, x)):
                return self._with_infinity(op, a, b)
            case (ps.Identity(), (a,)) | (ps.Second(), (_, a)) | (ps.Pow(), (a, 1)):
                return a
            case ps.Cast(), (a,):
                if op.o_type.dtype == "bool":
                    return self.apply(ps.neq, a, ZERO)
                return a if "float" in op.o_type.dtype else self.apply(ps.trunc, self._float(a))
            case ps.Neg(), (a,):
                return self.apply(ps.sub, ZERO, a)
            case ps.TrueDiv(), (a, b):
                return self.apply(ps.mul, a, self.apply(ps.reciprocal, b))
            case ps.Log(), (a,) if self.nodes[a].op == ps.exp:
                return self.nodes[a].arguments[0]
            case ps.Log1mexp(), (a,) if self.nodes[a].op == op:  # the log of a survival function
                return self.nodes[a].arguments[0]
            case ps.Log1mexp(), (a,) if self.nodes[a].op == ps.log:
                rest = self._complement(self.nodes[a].arguments[0])
                return None if rest is None else self.apply(ps.log, rest)
            case ps.Log() | ps.Log1mexp(), (a,) if self.nodes[a].op == ps.switch:
                condition, *branches = self.nodes[a].arguments
                return self.apply(ps.switch, condition, *(self.apply(op, b) for b in branches))
            case ps.Switch(), (condition, a, b) if a == b or not self.inputs_of[condition]:
                return a if a == b or self._value(condition) else b
        return None

    def _is_infinite(self, formula: int) -> bool:
        return self.nodes[formula].op == "constant" and bool(np.isinf(self._value(formula)))

    def _with_infinity(self, op: Any, a: int, b: int) -> int | None:
        """In a form whose derivative is zero. At an absent limit, it would be 0 times infinity."""
        infinite, other = (a, b) if self._is_infinite(a) else (b, a)
        if not self.inputs_of[other] or self.nodes[other].op == ps.sign:
            return None
        if isinstance(op, ps.Mul):
            return self.apply(op, infinite, self.apply(ps.sign, other))
        return self.apply(ps.neg, b) if isinstance(op, ps.Sub) and infinite == b else infinite

    def _complement(self, formula: int) -> int | None:
        """One less a probability, in a form that keeps the digits of a small result."""
        match self.nodes[formula]:
            case ps.GammaIncC(), x:
                return self.apply(ps.gammainc, *x)
            case ps.GammaInc(), x:
                return self.apply(ps.gammaincc, *x)
            case ps.Sigmoid(), (x,):
                return self.apply(ps.sigmoid, self.apply(ps.neg, x))
            case ps.BetaInc(), (a, b, x):
                rest = self._complement(x)
                return self.apply(ps.betainc, b, a, rest or self.apply(ps.sub, ONE, x))
        return None

    def _float(self, formula: int) -> int:
        return self._intern(_Node(ps.add, (ZERO, formula)), self.inputs_of[formula])

    def derivative(self, formula: int, k: int) -> int:
        """In the k-th input."""

        def is_needed(f: int) -> bool:
            return k in self.inputs_of[f] and (f, k) not in self._slopes

        for step in self.behind([formula], is_needed):
            op, x = self.nodes[step]
            slopes = [] if op == "input" else [self._slopes.get((a, k), ZERO) for a in x]
            self._slopes[step, k] = self._chained(step, slopes)
        return self._slopes.get((formula, k), ZERO)

    def _chained(self, formula: int, slopes: list[int]) -> int:
        op, x = self.nodes[formula]
        if op == "input":
            return ONE
        if isinstance(op, ps.Switch):
            return self.apply(op, x[0], *slopes[1:])
        if isinstance(op, ps.Add | ps.Sub):
            return self.apply(op, *slopes)
        if isinstance(op, ps.Reciprocal):  # PyTensor's squares the denominator, which overflows
            return self.apply(ps.neg, self.apply(ps.mul, *slopes, formula, formula))
        terms = (
            self.apply(ps.mul, self._partial(op, x, k), slope)
            for k, slope in enumerate(slopes)
            if slope != ZERO
        )
        return self.apply(ps.add, ZERO, *terms)

    def _partial(self, op: Any, x: tuple[int, ...], k: int) -> int:
        inputs, slope = _partial(op, len(x), k)
        if not inputs:
            return self.apply(slope, *x)
        known = dict(zip(inputs, x, strict=True))

        def formula(v: Any) -> int:
            if v not in known:
                if v.owner is None:
                    known[v] = self.constant(v.data.item())
                elif isinstance(v.owner.op, Elemwise):
                    known[v] = self.apply(v.owner.op.scalar_op, *map(formula, v.owner.inputs))
                else:  # it only broadcasts
                    known[v] = formula(v.owner.inputs[0])
            return known[v]

        return formula(slope)

    def behind(
        self, formulas: Iterable[int], wanted: Callable[[int], bool] = lambda _: True
    ) -> list[int]:
        """These and their wanted parts, each after its own parts."""
        reached, stack = set(), list(formulas)
        while stack:
            if (formula := stack.pop()) not in reached and wanted(formula):
                reached.add(formula)
                if not isinstance(self.nodes[formula].op, str):
                    stack += self.nodes[formula].arguments
        return sorted(reached)

    def branches(self, formula: int, k: int) -> list[int]:
        """Formulas that change in value only where this one changes its form along input k."""
        conditions = []
        for step in self.behind([formula], lambda f: k in self.inputs_of[f]):
            op, x = self.nodes[step]
            if isinstance(op, ps.LogicalComparison | ps.Sign | ps.Floor | ps.Ceil | ps.Trunc):
                conditions.append(step)
            elif isinstance(op, ps.Abs | ps.Clip) or op in (ps.maximum, ps.minimum):
                conditions += [self.apply(ps.gt, x[0], other) for other in x[1:] or [ZERO]]
        return conditions

    def text(self, formula: int) -> str:
        """It tells different formulas apart, in any process."""
        return repr([(k, str(self.nodes[k].op), self.nodes[k][1]) for k in self.behind([formula])])

    def function(self, formulas: Sequence[int]) -> Callable[..., list[Array]]:
        """Of all the inputs, which broadcast. It frees each array after its last use."""
        used = {k: self.nodes[k] for k in self.behind(formulas)}
        constants = {k: self._value(k) for k, node in used.items() if node.op == "constant"}
        inputs = {k: node.arguments[0] for k, node in used.items() if node.op == "input"}
        steps, later = [], set(formulas)
        for k, (op, x) in reversed(used.items()):
            if not isinstance(op, str):
                steps.append((k, _function(op, len(x)), x, set(x) - later))
                later.update(x)
        steps.reverse()

        def evaluate(*arrays: Any) -> list[Array]:
            values = constants | {k: arrays[position] for k, position in inputs.items()}
            with np.errstate(all="ignore"):
                for k, function, x, spent in steps:
                    values[k] = function(*[values[a] for a in x])
                    for a in spent:
                        del values[a]
            return [values[k] for k in formulas]

        return evaluate
