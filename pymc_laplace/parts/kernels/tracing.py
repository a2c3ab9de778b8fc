"""Kernels that only PyMC can evaluate, kept as PyTensor expressions that the core calls back."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.gradient import disconnected_grad
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort, walk
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core import linalg
from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.kernels import tree
from pymc_laplace.core.kernels.pairs import Axes, Cross, Diagonal, Pairs, Triangle
from pymc_laplace.core.roles import FINITE, POSITIVE, Role
from pymc_laplace.core.types import Array, Arrays
from pymc_laplace.parts.kernels.graph import KernelGraph, sample
from pymc_laplace.tensors.interpreter import MISMATCHES, Interpreter
from pymc_laplace.tensors.probe import probe, trial_values


def terms_of(cov: Any) -> list[Any]:
    """Of a sum or a product. PyMC has no accessor; they are the one sequence of kernels in it."""
    (terms,) = (
        value
        for value in vars(cov).values()
        if isinstance(value, list | tuple) and any(isinstance(v, gp.BaseCovariance) for v in value)
    )
    return list(terms)


def _warped(cov: gp.WarpedInput, points: Array) -> TensorVariable:
    return pt.as_tensor_variable(cov.w(pt.constant(points[:, cov.active_dims]), cov.args))


def _centred(cov: gp.BaseCovariance, points: Array) -> gp.BaseCovariance:
    """PyMC expands the square in a distance, which loses digits far from the origin."""
    if type(cov) is not gp.WarpedInput:
        return cov
    warped = _warped(cov, sample(points))
    values = probe(warped)
    if values is None or values.ndim != 2 or not np.isfinite(values).all():
        return cov
    if not trace(cov.cov_func, values, tuple(range(values.shape[1])))[0].stationary:
        return cov
    other, centre = copy.copy(cov), warped.mean(axis=0)
    other.w = lambda X, args: cov.w(X, args) - centre
    return other


def _ranges(cov: Any, points: Array, columns: Array) -> Iterator[tuple[Variable, Axes, float]]:
    """Each `ls` that is a distance, the columns that it spans, and its unit in theirs."""
    if isinstance(cov, gp.Add | gp.Prod):
        for term in terms_of(cov):
            yield from _ranges(term, points, columns)
    elif isinstance(cov, gp.Stationary) and not isinstance(cov, gp.Periodic):
        if isinstance(ls := getattr(cov, "ls", None), TensorVariable):
            yield ls, tuple(columns[cov.active_dims].tolist()), 1.0
    elif isinstance(cov, gp.ScaledCov):
        yield from _ranges(cov.cov_func, points[:, cov.active_dims], columns[cov.active_dims])
    elif isinstance(cov, gp.WarpedInput):
        before, after = points[:, cov.active_dims], probe(_warped(cov, points), 1.0)
        if after is None or after.shape != before.shape or not np.ptp(before, axis=0).any():
            return
        ratio = np.linalg.norm(np.ptp(after, axis=0)) / np.linalg.norm(np.ptp(before, axis=0))
        if 0 < ratio < np.inf:
            for ls, spanned, unit in _ranges(cov.cov_func, after, columns[cov.active_dims]):
                yield ls, spanned, float(unit * ratio)


def _own_unit(K: Any, X: Any, sites: Array, ls: Variable, columns: Axes, unit: float) -> float:
    """The unit, corrected by a power of ten if the kernel's distance is not that of the points.

    Where `ls` is the typical distance, the typical correlation is near 0.4. A kernel that takes
    degrees and measures kilometres has that at a hundred times the distance.
    """
    if (given := trial_values([K], np.ones)) is None or (value := probe(ls)) is None:
        return unit
    points = sample(sites)
    pairs = np.triu_indices(len(points), 1)
    distances = np.linalg.norm((points[pairs[0]] - points[pairs[1]])[:, list(columns)], axis=1)
    if not distances.any():
        return unit
    matrix = Interpreter([X, ls], [K], {v: x for v, x in given.items() if v is not ls})

    def miss(factor: float) -> float:
        trial = np.full(value.shape, factor * unit * np.median(distances[distances > 0]), ls.dtype)
        try:
            (C,) = matrix(points, trial)
        except MISMATCHES:
            return np.inf
        with np.errstate(all="ignore"):
            correlation = C / np.sqrt(np.outer(C.diagonal(), C.diagonal()))
        return abs(np.nan_to_num(correlation[pairs].mean(), nan=np.inf) - 0.4)

    factors = sorted(10.0 ** np.arange(-7, 8), key=lambda factor: abs(np.log(factor)))
    return unit * next((factor for factor in factors if miss(factor) < 0.35), 1.0)


def _is_live(v: Variable) -> bool:
    return not all(isinstance(root, Constant) for root in graph_inputs([v]))


def _inputs(outputs: list[Any], points: list[Any], ranges: list[Any]) -> list[TensorVariable]:
    """The largest parts of the graph that depend on neither the points nor the ranges."""
    inner = {*points, *ranges}
    for node in toposort(outputs, blockers=ranges):
        if not inner.isdisjoint(node.inputs):
            inner.update(node.outputs)

    def parents(v: Variable) -> list[Variable] | None:
        passed = v in inner or not isinstance(v, TensorVariable)  # such as the bound of a slice
        return v.owner.inputs if v.owner and passed and v not in ranges else None

    reached = (v for v in walk(outputs, parents) if v not in inner)
    return [v for v in reached if isinstance(v, TensorVariable) and _is_live(v)]


def _trials(params: list[Any], roles: list[Role], sites: Array) -> list[list[Array]]:
    """Parameters of no special value: near one, and at the scales of the map."""
    rng, extent = np.random.default_rng(0), np.ptp(sample(sites), axis=0).max() or 1.0
    trials = []
    for scale in (1.0, extent / 3, extent / 100):
        given = trial_values(params, lambda shape, s=scale: s * rng.uniform(0.5, 1, shape))  # type: ignore[misc]
        if given is None:
            return []
        try:
            values = Interpreter([], params, given)()
        except MISMATCHES:
            continue
        trials.append(values)
        at_scale = zip(values, roles, strict=True)  # a range that is data may be swapped
        trials.append([np.full_like(v, scale) if r.kind == "range" else v for v, r in at_scale])
    return trials


def trace(
    cov: gp.BaseCovariance, coords: Array, columns: Axes
) -> tuple[Traced, list[TensorVariable]]:
    """A kernel of these columns, and its parameters.

    They are its ranges, which a fit starts from the distances in the data, and then every other
    input that is not constant. Whole numbers travel as floats, and have no gradient.
    """
    check_finite(coords, "coords")
    name, chosen, width = type(cov).__name__, list(columns), coords.shape[1]
    X, Xs = (pt.tensor(label, dtype="float64", shape=(None, width)) for label in ("X", "Xs"))
    k = _centred(cov, coords[:, chosen])
    try:
        outputs = [pt.cast(K, "float64") for K in (k(X[:, chosen]), k(X[:, chosen], Xs[:, chosen]))]
    except NotImplementedError as error:
        raise TypeError(f"The kernel {name} needs a method `full(X, Xs=None)`. {error}") from None
    declared = {
        ls: (
            Role("ls", "range", POSITIVE, spanned),
            _own_unit(outputs[0], X, coords, ls, spanned, unit),
        )
        for ls, spanned, unit in _ranges(cov, coords[:, chosen], np.array(columns))
        if "float" in ls.dtype and _is_live(ls)
    }
    for v in _inputs(outputs, [X, Xs], list(declared)):
        declared[v] = Role(f"a parameter of {name}", "other", FINITE), 1.0
    inner = {old: pt.tensor(dtype="float64", shape=old.type.shape) for old in declared}
    units, roles = (
        {v: np.float64(unit) for v, (_, unit) in declared.items()},
        [r for r, _ in declared.values()],
    )
    replacements = {
        old: pt.cast(
            new * units[old] if "float" in old.dtype else disconnected_grad(new), old.dtype
        )
        for old, new in inner.items()
    }
    graph = KernelGraph(X, Xs, list(inner.values()), *clone_replace(outputs, replacements))
    params = [pt.cast(old, "float64") / unit for old, unit in units.items()]
    trials = _trials(params, roles, coords)
    stationary = type(cov) in (gp.Periodic, gp.Circular) or graph.is_stationary(coords, trials)
    pairwise = stationary or graph.is_pairwise(coords, trials)
    return Traced(name, stationary, pairwise, tuple(roles), uuid.uuid4().hex, graph), params


@dataclass(frozen=True)
class Traced(tree.Kernel):
    """A kernel that only PyMC can evaluate. `token` stands for the graph in comparisons."""

    name: str
    stationary: bool = field()
    pairwise: bool = field()
    own_roles: tuple[Role, ...] = field()
    token: str = field()
    graph: KernelGraph = field(compare=False, repr=False)

    @property
    def roles(self) -> tuple[Role, ...]:
        return self.own_roles

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, tree.Pullback]:
        centre = pairs.points.mean(axis=0) if self.stationary else 0.0  # as in `_centred`
        graph, X = self.graph, pairs.points - centre
        if isinstance(pairs, Triangle):
            (K,) = graph.forward["full"](X, *params)
            return linalg.pack(K), lambda bar: tuple(
                graph.backward["full"](X, *params, linalg.unpack(bar, len(X)))
            )
        if not self.pairwise:
            raise ValueError(
                f"The kernel {self.name} has no covariance between new points and the data: its "
                "value for two points depends on the other points, or its `full` ignores `Xs`. "
                "Centre and scale the coordinates by fixed numbers, and not inside the kernel."
            )
        if isinstance(pairs, Cross):
            return graph.forward["cross"](X, pairs.others - centre, *params)[0].copy(), _no_gradient
        if isinstance(pairs, Diagonal):
            return graph.diagonal(X, params), _no_gradient
        lags = np.column_stack([pairs.lag(c).ravel() for c in range(X.shape[1])])
        same = np.zeros(len(lags), bool)
        same[pairs.identical()] = True
        k = graph.forward["lags"](lags, same, *params)[0].reshape(pairs.shape).copy()
        return k, lambda bar: tuple(graph.backward["lags"](lags, same, *params, bar.ravel()))


def _no_gradient(k_bar: Array) -> Arrays:
    raise NotImplementedError("A covariance at new points has no gradient.")
