"""What the model's expressions do with its variables and with its rows.

A formula says so in the record. A hand-written expression may be anything, so it is tried out, once
and only here.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.shape import Shape, Shape_i, SpecifyShape

from pymc_laplace.compat import LOOKUPS
from pymc_laplace.core.columns import Matrix, cross_product_root, sparse_if_thin
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Linear
from pymc_laplace.declaring.observed import Place
from pymc_laplace.model.graph import ModelGraph, Unknown
from pymc_laplace.tensors.interpreter import MISMATCHES, Interpreter
from pymc_laplace.tensors.rows import AtNewRows, is_index, sources

HUGE = 2.0**100  # a power of two beside which any offset is lost, which makes a column exact
FAR = 40.0  # in z, where a bounded coefficient has reached its bound


class FixedParts:
    """How the variables enter the `eta` of each submodel. The rows of those are stacked.

    `mean` marks the entries of z that enter an `eta` and no other parameter of a submodel. `linear`
    marks those of them that are unconstrained and enter jointly linearly.
    """

    def __init__(self, graph: ModelGraph) -> None:
        self.graph = graph
        self._etas = graph.of_z([submodel.eta for submodel in graph.submodels])
        self.unexposed = self._stacked(graph.initial) == -np.inf
        self.reach = [graph.reaching([submodel.eta]) for submodel in graph.submodels]
        others = [v for s in graph.submodels for v in s.parameters.flat() if v is not s.eta]
        self.mean = np.any(self.reach, axis=0) & ~graph.reaching(others)
        self.linear = np.zeros(graph.size, bool)
        self.rescaled: list[str] = []  # vectors whose coefficients are scaled by another variable
        self._columns: dict[int, Array] = {}
        for u in (u for u in graph.unknowns if u.is_free and self.mean[u.span].all()):
            if (columns := self._declared_columns(u)) is None:
                self._classify(u)
            else:
                self.linear[u.span] = True
                self._columns.update(enumerate(columns, u.span.start))
        for j in np.flatnonzero(self.linear).tolist():
            if j not in self._columns:
                self._columns[j] = self._exact_column(j)
        self._designs: dict[bytes, Matrix] = {}

    def _stacked(self, z: Array) -> Array:
        pairs = zip(self._etas(z), self.graph.marginals, strict=True)
        return np.concatenate([np.broadcast_to(e, m.layout.rows) for e, m in pairs])

    def eta(self, z: Array) -> Array:
        """With zero in place of the minus infinity of a row without exposure."""
        return np.where(self.unexposed, 0.0, self._stacked(z))

    def _declared_columns(self, u: Unknown) -> Iterable[Array] | None:
        """As rows, if it is a term of a formula and of no other `eta`."""
        graph = self.graph
        submodel, *others = (t for t, reach in enumerate(self.reach) if reach[u.span].any())
        linear = declared_linear(graph, graph.submodels[submodel].linear)
        if linear is None or others or u.transform is not None:
            return None
        (term,) = (term for term in linear.terms if term.name == u.name)
        design = graph.data[graph.model[linear.design]]
        if linear.sign > 0 and len(design) == len(self.unexposed) and not self.unexposed.any():
            return [design[:, k] for k in term.columns]
        columns = np.zeros((len(term.columns), len(self.unexposed)))
        columns[:, self.rows(submodel)] = linear.sign * design[:, term.columns].T
        columns[:, self.unexposed] = 0
        return columns

    def _classify(self, u: Unknown) -> None:
        rng, graph = np.random.default_rng(0), self.graph
        first, second = graph.initial + rng.uniform(0.1, 0.9, (2, graph.size))
        step = np.zeros(graph.size)
        step[u.span] = rng.uniform(0.5, 1.5, len(step[u.span]))
        with np.errstate(all="ignore"):
            base = self.eta(first)
            change = self.eta(first + step) - base
            tolerance = 1e-10 * (np.abs(change).max() + np.abs(base).max())
            if not np.abs(self.eta(first - 7 * step) - base + 7 * change).max() <= tolerance:
                return
            for far in (-HUGE, HUGE):  # a clip bends only far out
                if not np.abs(self.eta(first + far * step) / far - change).max() <= tolerance:
                    return
            if np.abs(self.eta(second + step) - self.eta(second) - change).max() <= tolerance:
                self.linear[u.span] = True
            elif len(step[u.span]) >= 3:
                self.rescaled.append(u.name)

    def _exact_column(self, j: int) -> Array:
        z = np.where(self.linear, 0.0, self.graph.initial)
        base = self.eta(z)
        z[j] = HUGE
        return (self.eta(z) - base) / HUGE

    def levels_off(self, sign: int) -> Array:
        """The entries of z in which `eta` ceases to change, far below zero or far above."""
        graph, marks = self.graph, np.zeros(self.graph.size, bool)
        base = graph.initial + np.random.default_rng(0).uniform(0.1, 0.9, graph.size)
        for j in np.flatnonzero(self.mean & ~self.linear):
            entry = np.arange(graph.size) == j
            with np.errstate(all="ignore"):
                a, b, c = (self.eta(np.where(entry, t * sign * FAR, base)) for t in (0, 1, 1.5))
                marks[j] = np.abs(c - b).max() < 1e-9 * np.abs(b - a).max() < np.inf
        return marks

    def jacobian(self, z: Array, which: Array) -> Array:
        """The derivative of `eta` in the marked entries. It only shapes the search."""
        columns = []
        for j in np.flatnonzero(which):
            if j in self._columns:
                columns.append(self._columns[int(j)])
                continue
            step = np.zeros(len(z))
            step[j] = 1e-6 * max(1.0, abs(z[j]))
            ahead, here, behind = (self.eta(z + t * step) for t in (1, 0, -1))
            # Beside a pole, as of dose**p at p = 0, one side of the difference must do.
            ahead, behind = (np.where(np.isfinite(v), v, here) for v in (ahead, behind))
            columns.append((ahead - behind) / (2 * step[j]))
        return np.array(columns).reshape(-1, len(self.unexposed)).T

    def design(self, z: Array, which: Array) -> Matrix:
        """The same, in sparse form if it is linear, mostly zero and far from collinear."""
        if not self.linear[which].all():
            return self.jacobian(z, which)
        if (key := which.tobytes()) not in self._designs:
            thin = sparse_if_thin(X := self.jacobian(z, which))
            self._designs[key] = None if cross_product_root(thin) is None else thin
            return X if self._designs[key] is None else thin
        return self.jacobian(z, which) if self._designs[key] is None else self._designs[key]

    def acting(self, submodel: int, which: Array) -> Array:
        """Those of the marked linear entries whose columns are not zero in this submodel."""
        acting, rows = which.copy(), self.rows(submodel)
        acting[which] = [self._columns[j][rows].any() for j in np.flatnonzero(which).tolist()]
        return acting

    def rows(self, submodel: int) -> slice:
        edges = np.cumsum([0, *(m.layout.rows for m in self.graph.marginals)])
        return slice(edges[submodel], edges[submodel + 1])


def declared_linear(graph: ModelGraph, linear: Linear | None) -> Linear | None:
    """A formula's description, unless `pm.do` or the like has replaced something that it names."""
    if linear is None:
        return None
    variables = {u.name for u in graph.unknowns}
    free = all(term.fixed or term.name in variables for term in linear.terms)
    data = all(graph.model.named_vars.get(name) in graph.data for name in linear.containers)
    return linear if free and data else None


def offset(graph: ModelGraph, place: Place) -> Array:
    """Of a member: a formula's own, or else the terms of its `eta` that no variable changes."""
    predictor = place.member.predictors[place.member.predictor]
    if linear := declared_linear(graph, predictor.linear):
        return linear.sign * np.asarray(
            graph.data[graph.model[linear.offset]] if linear.offset else 0
        )
    constant = [v for v in _terms(predictor.fixed) if not graph.reaching([v]).any()]
    return np.asarray(sum(graph.function(constant)(*graph.split(graph.initial))))


def _terms(v: Any) -> list[Any]:
    """Those that add up to it."""
    op, inputs = (v.owner.op, v.owner.inputs) if v.owner else (None, [])
    if op == pt.sub:
        return [*_terms(inputs[0]), *(-term for term in _terms(inputs[1]))]
    is_sum = op in (pt.add, pt.identity) or isinstance(op, TypeCastingOp | SpecifyShape)
    return (
        [term for x in inputs[: None if op == pt.add else 1] for term in _terms(x)]
        if is_sum
        else [v]
    )


@dataclass(frozen=True, eq=False)
class Rowwise:
    """An expression on `stand_ins` for its data. Its statistics, such as a mean, keep the data.

    `axes` has the inputs with a row for each observation, and the axis of those rows. If it is not
    `separable`, its rows depend on each other, and `axes` is a guess.
    """

    graph: ModelGraph
    tensor: Variable
    stand_ins: Mapping[Variable, Variable]
    axes: Mapping[Variable, int]
    separable: bool = True

    @cached_property
    def containers(self) -> list[Variable]:
        """The inputs whose values it uses."""
        reached = set(sources(self.tensor))
        return [v for v, stand_in in self.stand_ins.items() if stand_in in reached]

    @cached_property
    def coefficients(self) -> list[Unknown]:
        behind = set(ancestors([self.tensor]))
        return [u for u in self.graph.unknowns if u.value in behind]

    def function(self, rows: Sequence[Variable], given: Mapping[Variable, Array]) -> Interpreter:
        """Of the variables, and then of the inputs in `rows`. `given` replaces other inputs."""
        graph = self.graph
        fixed = {new: given.get(v, fitted_value(graph, v)) for v, new in self.stand_ins.items()}
        free = [self.stand_ins[v] for v in rows]
        return Interpreter([*graph.values, *free], [self.tensor], graph.data | fixed)

    def is_index(self, v: Variable) -> bool:
        return is_index(self.stand_ins[v], self.tensor)

    def stays_whole(self, v: Variable) -> bool:
        """Whether an integer container is an index, or enters integer arithmetic."""
        return _stays_whole(self.stand_ins[v], self.tensor)


def fitted_value(graph: ModelGraph, v: Variable) -> Array:
    return np.asarray(v.data if isinstance(v, Constant) else graph.data[v])


def containers(graph: ModelGraph, tensors: Sequence[Variable]) -> list[Variable]:
    """The pm.Data whose values these depend on."""
    behind = dict.fromkeys(v for tensor in tensors for v in sources(tensor))
    return [v for v in behind if v in graph.model.data_vars]


def indices(graph: ModelGraph, tensors: Sequence[Variable]) -> set[Variable]:
    """Those of them by which values are looked up."""
    return {v for v in containers(graph, tensors) if any(is_index(v, t) for t in tensors)}


def rowwise(
    graph: ModelGraph, tensor: Variable, rows: int, z: Array, linear: Linear | None = None
) -> Rowwise:
    """Of an expression with so many rows, which is valid near z."""
    if linear := declared_linear(graph, linear):
        data = [graph.model[name] for name in linear.containers]
        return Rowwise(graph, tensor, {v: v for v in data}, dict.fromkeys(data, 0))
    if (tensor, rows) not in graph.examined:
        graph.examined[tensor, rows] = _examine_rows(graph, tensor, rows, z)
    return graph.examined[tensor, rows]


def _examine_rows(graph: ModelGraph, tensor: Variable, rows: int, z: Array) -> Rowwise:
    """An axis as long as the rows may be another by chance, so each choice of axes is tried."""
    point = graph.split(z + 1e-3 * np.sin(1.0 + np.arange(len(z))))  # no coefficient is zero there
    with_tables = _long_axes(graph, sources(tensor), rows)
    for axes in (with_tables, _long_axes(graph, sources(tensor, tables=False), rows)):
        if confirmed := _resampled(graph, tensor, axes, rows, point):
            return confirmed
    data = {v: v for v in sources(tensor) if v in graph.data}
    return Rowwise(graph, tensor, data, with_tables, separable=False)


def _long_axes(graph: ModelGraph, inputs: list[Variable], rows: int) -> dict[Variable, int]:
    leaves = [v for v in inputs if isinstance(v, Constant) or v in graph.data]
    shapes = {v: fitted_value(graph, v).shape for v in leaves}
    return {v: shape.index(rows) for v, shape in shapes.items() if rows in shape}


def _resampled(
    graph: ModelGraph, tensor: Variable, axes: dict[Variable, int], rows: int, point: list[Array]
) -> Rowwise | None:
    """If resampling these axes of the inputs resamples the rows of the expression."""
    whole = np.atleast_1d(graph.function([tensor])(*point)[0])
    count = 105 if rows in (101, 103) else 103  # so that neither trial is as long as the data
    take = np.random.default_rng(0).integers(rows, size=count)
    trials = {v: (graph.data[v], graph.data[v]) for v in sources(tensor) if v in graph.data}
    for v, k in axes.items():
        trials[v] = fitted_value(graph, v).take(take, k), fitted_value(graph, v).take(take[2:], k)
    copy = AtNewRows(tensor, trials, graph.data | dict(zip(graph.values, point, strict=True)))
    shaping = set(ancestors([copy.tensor]))
    axes = {v: k for v, k in axes.items() if copy.stand_ins[v] in shaping}
    candidate = Rowwise(graph, copy.tensor, copy.stand_ins, axes)
    try:
        (sample,) = candidate.function(list(axes), {})(*point, *(trials[v][0] for v in axes))
    except MISMATCHES:
        return None
    if any(v in axes for v in candidate.containers):
        fits = len(whole) == rows and sample.shape == take.shape + whole.shape[1:]
        follows = fits and same(sample, whole[take])
    else:
        follows = same(whole, whole[:1]) and same(np.atleast_1d(sample)[:1], whole[:1])
    return candidate if follows else None


def _stays_whole(v: Variable, tensor: Variable) -> bool:
    nodes = [s.owner for s in sources(tensor) if s.owner and v in s.owner.inputs]
    for node in (node for node in nodes if not isinstance(node.op, Shape | Shape_i)):
        if isinstance(node.op, DimShuffle):
            if _stays_whole(node.outputs[0], tensor):
                return True
        elif isinstance(node.op, LOOKUPS) or not node.outputs[0].dtype.startswith("float"):
            return True
    return False


def same(a: Array, b: Array) -> bool:
    scale = np.abs(b[np.isfinite(b)].astype(float)).max(initial=0.0)
    return bool(np.allclose(a, b, rtol=0, atol=1e-9 * scale, equal_nan=True))
