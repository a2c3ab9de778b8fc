"""A user's distribution, apart from the model: its graph, its inputs and its formulas."""

import hashlib
import threading
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import SymbolicRandomVariable, support_point
from pymc.distributions.moments import mean
from pymc.exceptions import UndefinedMomentException
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.basic import Constant
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.basic import Alloc
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.tensors.formulas import Formulas
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import drawn_sources, trial_values
from pymc_laplace.tensors.rowwise import Entries, NotRowwiseError, RowReader
from pymc_laplace.tensors.stability import stabilised

F, Y, INPUTS = 0, 1, 2  # the positions of a formula's inputs; the family's own follow from the last
Function = Callable[..., list[Array]]


class Leaf(NamedTuple):
    """A tensor that the distribution takes from outside. Each of its columns is an input."""

    stand_in: TensorVariable
    shape: tuple[int, ...]
    by_row: bool
    free: bool  # whether it depends on the model's variables

    @property
    def columns(self) -> tuple[int, ...]:
        return self.shape[self.by_row :]

    def split(self, tensor: TensorVariable) -> list[Any]:
        rows = (slice(None),) * self.by_row
        return [tensor[(*rows, *k)] if k else tensor for k in np.ndindex(self.columns)]

    def joined(self, columns: Sequence[TensorVariable]) -> TensorVariable:
        rows = (-1,) * self.by_row
        whole = pt.stack(columns, -1).reshape(rows + self.columns) if self.columns else columns[0]
        return self.stand_in.type.filter_variable(pt.cast(whole, self.stand_in.dtype))


def _near(tensors: Sequence[TensorVariable], size: float) -> dict[Any, Array]:
    """Values of their variables near `size`, with each vector of them increasing."""
    given = trial_values(tensors, lambda shape: size * (1 + np.indices(shape).sum(axis=0) / 7))
    if given is None:
        raise ValueError("The shape of a parameter of Custom is not known. Give it a `shape`.")
    return given


def _trial(tensor: TensorVariable) -> Array:
    return Interpreter([], [tensor], _near([tensor], 0.5))()[0]


def trials(tensors: Sequence[TensorVariable], size: float) -> list[Array]:
    """Their values with each variable near `size`, or at its prior's centre if that excludes it."""
    given = _near(tensors, size)
    for rv, value in given.items():
        if drawn_sources([rv]) and not drawn_sources(rv.owner.inputs):
            try:
                logp = Interpreter([], [pm.logp(rv, value)], rewrite=False)()[0]
            except ParameterValueError:
                logp = np.array(-np.inf)
            if np.isneginf(logp).any():
                (given[rv],) = Interpreter([], [support_point(rv)], given, rewrite=False)()
    return Interpreter([], tensors, given)()


def _outer_tensors(
    rv: TensorVariable, predictors: Sequence[TensorVariable], rows: int
) -> tuple[list[Any], dict[Any, Any]]:
    """The largest parts of the graph that need no predictor, and constants for its fixed shapes."""
    named = [v for v in ancestors([rv]) if v.name and drawn_sources([v]) == [v] and v is not rv]
    inner, shapes = set(predictors), set()
    for node in toposort([rv], named):
        sized = node
        if isinstance(node.op, pm.Truncated):
            sized = node.op.base_rv_op.make_node(*node.inputs[:-2])
        if getattr(sized.op, "extended_signature", None) or isinstance(sized.op, RandomVariable):
            # Its size may be the length of a dimension.
            shapes.add(sized.op.size_param(sized))
        drawn = isinstance(node.op, SymbolicRandomVariable)  # a point mass takes no generator
        if drawn or any(v in inner or isinstance(v.type, RandomType) for v in node.inputs):
            inner.update(node.outputs)
        elif isinstance(node.op, Shape | Shape_i) or all(
            v in shapes or (isinstance(v, Constant) and np.size(v.data) < 2) for v in node.inputs
        ):
            shapes.update(node.outputs)
    outer, fixed = dict[Any, None](), {}
    for v in (v for node in toposort([rv], named) if node.outputs[0] in inner for v in node.inputs):
        if v in inner or not isinstance(v, TensorVariable):
            continue
        while v not in shapes and v.owner and _only_carries(v.owner.op):
            for size in v.owner.inputs[1:]:
                fixed[size] = pt.constant(_trial(size), dtype=size.dtype)
            v = v.owner.inputs[0]
        value = _trial(v)
        own_rows = value.shape[:1] == (rows,) and (v.dtype != "int64" or rows > 1)
        constant = all(isinstance(a, Constant) for a in ancestors([v]) if a.owner is None)
        if v in shapes or (constant and not own_rows):
            fixed[v] = v.type.filter_variable(pt.constant(value, dtype=v.dtype))
        else:
            outer[v] = None
    return list(outer), fixed


def _only_carries(op: Any) -> bool:
    cast = isinstance(getattr(op, "scalar_op", None), ps.Cast)
    return cast or isinstance(op, DimShuffle | Alloc | SpecifyShape)


def detach(
    rv: TensorVariable, f: TensorVariable, rows: int, modelled: Sequence[TensorVariable] = ()
) -> tuple["TracedDistribution", list[Any]]:
    """The distribution on stand-ins, and the tensors for its inputs: data first.

    The `modelled` parameters have stand-ins already. They come last, and get no tensors.
    """
    tensors, fixed = _outer_tensors(rv, [f, *modelled], rows)
    tensors.sort(key=lambda v: bool(drawn_sources([v])))
    leaves = []
    for v in tensors:
        shape, free = _trial(v).shape, bool(drawn_sources([v]))
        by_row = shape[:1] == (rows,)
        if not by_row and np.prod(shape) > 30:
            raise ValueError(
                f"{v.name or 'An input'!r} of Custom has the shape {shape}, but there are {rows} "
                "rows. Give it one value, or one for each row."
            )
        named = (a.name for a in (v, *(drawn_sources([v]) if free else ancestors([v]))) if a.name)
        leaves.append(Leaf(v.type(name=next(named, "input")), shape, by_row, free))
    stand_ins = {v: leaf.stand_in for v, leaf in zip(tensors, leaves, strict=True)}
    columns = [c for v, leaf in zip(tensors, leaves, strict=True) for c in leaf.split(v)]
    leaves += [Leaf(v, (rows,), True, True) for v in modelled]
    return TracedDistribution(clone_replace(rv, fixed | stand_ins), f, leaves, rows), columns


class TracedDistribution:
    """Two are equal if their densities have the same formula."""

    def __init__(
        self, rv: TensorVariable, f: TensorVariable, leaves: list[Leaf], rows: int
    ) -> None:
        self.rv, self.f, self.leaves, self.rows = rv, f, leaves, rows
        self.whole = not rv.dtype.startswith("float")
        self.owners = [leaf for leaf in leaves for _ in np.ndindex(leaf.columns)]  # of each input
        self.data = sum(not leaf.free for leaf in self.owners)
        self.formulas, self._y = Formulas(), pt.vector("y", dtype=rv.dtype)
        self._lock, self._functions = threading.Lock(), dict[Any, Function]()

    def __reduce__(self) -> tuple[Any, ...]:
        return TracedDistribution, (self.rv, self.f, self.leaves, self.rows)

    def __repr__(self) -> str:
        return self._digest

    def __eq__(self, other: object) -> bool:
        return isinstance(other, TracedDistribution) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    @cached_property
    def _digest(self) -> str:
        names = [(leaf.stand_in.name, leaf.free) for leaf in self.owners]
        with self._lock:
            text = repr((self.formulas.text(self._log_density), names, self.whole))
        return hashlib.sha256(text.encode()).hexdigest()

    def on(self, f: TensorVariable, inputs: Sequence[TensorVariable]) -> TensorVariable:
        """The distribution on other tensors."""
        pairs = zip(inputs, self.owners, strict=True)
        columns = (v + pt.zeros_like(f) if leaf.by_row and not v.ndim else v for v, leaf in pairs)
        new = {
            leaf.stand_in: leaf.joined([next(columns) for _ in np.ndindex(leaf.columns)])
            for leaf in self.leaves
        }
        return clone_replace(self.rv, new | {self.f: self.f.type.filter_variable(f)})

    def _entries(self) -> Iterator[tuple[Any, Entries]]:
        for k, v in ((F, self.f), (Y, self._y)):
            yield v, Entries(np.broadcast_to(self.formulas.input(k), self.rows))
        positions = iter(range(INPUTS, INPUTS + len(self.owners)))
        for leaf in self.leaves:
            formulas = [self.formulas.input(next(positions)) for _ in np.ndindex(leaf.columns)]
            yield (
                leaf.stand_in,
                Entries(np.broadcast_to(np.reshape(formulas, leaf.columns), leaf.shape)),
            )

    def _read(self, graph: TensorVariable) -> int:
        entries = dict(self._entries())
        return RowReader(self.formulas).formula(stabilised([graph], list(entries))[0], entries)

    @cached_property
    def _log_density(self) -> int:
        return self._read(pm.logp(self.rv, self._y))

    def _function(self, key: Any, formulas: Callable[[], list[int]]) -> Function:
        with self._lock:
            if key not in self._functions:
                self._functions[key] = self.formulas.function(formulas())
        return self._functions[key]

    def _in_predictor(self, order: int) -> list[int]:
        derivatives = [self._log_density]
        for _ in range(order):
            derivatives.append(self.formulas.derivative(derivatives[-1], F))
        return derivatives

    def derivatives(self, order: int) -> Function:
        """Like the functions below, it takes f, y and the inputs."""
        return self._function(order, lambda: self._in_predictor(order))

    def slopes(self, order: int) -> Function:
        """It gives those of one parameter after those of another."""
        params = range(INPUTS + self.data, INPUTS + len(self.owners))
        return self._function(
            ("slopes", order),
            lambda: [
                self.formulas.derivative(d, k) for k in params for d in self._in_predictor(order)
            ],
        )

    def branches(self) -> Function:
        return self._function("branches", lambda: self.formulas.branches(self._log_density, F))

    def _optional(self, name: str, graph: Callable[[], Sequence[Any]]) -> Function:
        """It gives nothing if PyMC does not have this graph."""

        def formulas() -> list[int]:
            try:
                return list(map(self._read, graph()))
            except (NotImplementedError, TypeError, UndefinedMomentException, NotRowwiseError):
                return []

        return self._function(name, formulas)

    def log_cdf(self) -> Function:
        return self._optional("cdf", lambda: [pm.logcdf(self.rv, self._y)])

    def mean(self) -> Function:
        return self._optional("mean", lambda: [mean(self.rv)])

    def own_parameters(self) -> Function:
        """Those from which a plain distribution draws."""
        op = self.rv.owner.op
        plain = isinstance(op, RandomVariable) and not any(op.ndims_params)
        return self._optional("draws", lambda: op.dist_params(self.rv.owner) if plain else [])
