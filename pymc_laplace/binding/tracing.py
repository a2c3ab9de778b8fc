"""Kernels that only PyMC can evaluate, kept as PyTensor expressions that the core calls back."""

from __future__ import annotations

import copy
import uuid
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.binding.interpreter import Interpreter, pullback_graph
from pymc_laplace.binding.probe import probe
from pymc_laplace.core import linalg
from pymc_laplace.core.kernels import tree
from pymc_laplace.core.kernels.pairs import Columns, Cross, Diagonal, Pairs, Triangle
from pymc_laplace.core.types import Array, Arrays, Role


def terms_of(cov: Any) -> list[Any]:
    """Of a sum or a product. PyMC has no accessor; they are the one sequence of kernels in it."""
    (terms,) = (
        value
        for value in vars(cov).values()
        if isinstance(value, list | tuple) and any(isinstance(v, gp.BaseCovariance) for v in value)
    )
    return list(terms)


def _is_stationary(cov: Any) -> bool:
    if isinstance(cov, gp.Add | gp.Prod):
        return all(map(_is_stationary, terms_of(cov)))
    stationary = gp.Stationary | gp.WrappedPeriodic | gp.Circular | gp.Constant | gp.WhiteNoise
    return isinstance(cov, stationary) or not isinstance(cov, gp.BaseCovariance)


def _warped(cov: gp.WarpedInput, points: Array) -> TensorVariable:
    return pt.as_tensor_variable(cov.w(pt.constant(points[:, cov.active_dims]), cov.args))


def _centred(cov: gp.BaseCovariance, points: Array) -> gp.BaseCovariance:
    """PyMC expands the square in a distance, which loses digits far from the origin."""
    if type(cov) is not gp.WarpedInput or not _is_stationary(cov.cov_func):
        return cov
    other, centre = copy.copy(cov), _warped(cov, points).mean(axis=0)
    other.w = lambda X, args: cov.w(X, args) - centre
    return other


def _ranges(cov: Any, points: Array, columns: Array) -> Iterator[tuple[Variable, Columns, float]]:
    """Each `ls` that is a distance, the columns that it spans, and its unit in theirs."""
    if isinstance(cov, gp.Add | gp.Prod):
        for term in terms_of(cov):
            yield from _ranges(term, points, columns)
    elif isinstance(cov, gp.Stationary) and not isinstance(cov, gp.Periodic):
        yield cov.ls, tuple(columns[cov.active_dims].tolist()), 1.0
    elif isinstance(cov, gp.ScaledCov):
        yield from _ranges(cov.cov_func, points[:, cov.active_dims], columns[cov.active_dims])
    elif isinstance(cov, gp.WarpedInput):
        before, after = points[:, cov.active_dims], probe(_warped(cov, points), 1.0)
        if after is None or after.shape != before.shape or not np.ptp(before, axis=0).any():
            return
        ratio = np.linalg.norm(np.ptp(after, axis=0)) / np.linalg.norm(np.ptp(before, axis=0))
        if 0 < ratio < np.inf:
            for ls, own, unit in _ranges(cov.cov_func, after, columns[cov.active_dims]):
                yield ls, own, float(unit * ratio)


def _is_parameter(v: Variable) -> bool:
    return (
        isinstance(v, TensorVariable)
        and v.dtype.startswith("float")
        and not all(isinstance(root, Constant) for root in graph_inputs([v]))
    )


def trace(
    cov: gp.BaseCovariance, coords: Array, columns: Columns
) -> tuple[tree.Kernel, list[TensorVariable]]:
    """A kernel of these columns, and its parameters.

    They are its ranges, which a fit starts from the distances in the data, and then the largest
    other parts of its graph that do not depend on the coordinates.
    """
    name, chosen, width = type(cov).__name__, list(columns), coords.shape[1]
    X, Xs = (pt.tensor(label, dtype="float64", shape=(None, width)) for label in ("X", "Xs"))
    A, B, k = X[:, chosen], Xs[:, chosen], _centred(cov, coords[:, chosen])
    outputs = [pt.cast(out, "float64") for out in (k(A), k(A, B), k(A, diag=True))]
    found = {
        ls: (Role("ls", "range", own), unit)
        for ls, own, unit in _ranges(cov, coords[:, chosen], np.array(columns))
        if _is_parameter(ls)
    }
    varying: set[Variable] = {X, Xs, *found}
    for node in toposort(outputs, blockers=list(found)):
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
            for i in node.inputs:
                if i not in varying and i not in found and _is_parameter(i):
                    found[i] = Role(f"a parameter of {name}", "other"), 1.0
    params = [pt.tensor(dtype="float64", shape=old.type.shape) for old in found]
    units = [np.float64(unit) for _, unit in found.values()]
    triples = list(zip(found, params, units, strict=True))
    inner = clone_replace(outputs, {old: pt.cast(new * u, old.dtype) for old, new, u in triples})
    graph = KernelGraph(X, Xs, params, tuple(role for role, _ in found.values()), inner)
    kernel = Traced(name, _is_stationary(cov), uuid.uuid4().hex, graph)
    return kernel, [pt.cast(old, "float64") / unit for old, _, unit in triples]


class KernelGraph:
    def __init__(
        self, X: Any, Xs: Any, params: list[Any], roles: tuple[Role, ...], outputs: list[Any]
    ) -> None:
        self.X, self.Xs, self.params, self.roles = X, Xs, params, roles
        self.outputs = dict(zip(("full", "cross", "diagonal"), outputs, strict=True))

    @cached_property
    def forward(self) -> dict[str, Interpreter]:
        inputs = [self.X, self.Xs, *self.params]
        return {form: Interpreter(inputs, [k]) for form, k in self.outputs.items()}

    @cached_property
    def backward(self) -> dict[str, Interpreter]:
        graphs = {form: pullback_graph([k], self.params) for form, k in self.outputs.items()}
        inputs = [self.X, self.Xs, *self.params]
        return {form: Interpreter(inputs + bars, out) for form, (bars, out) in graphs.items()}


@dataclass(frozen=True)
class Traced(tree.Kernel):
    """A kernel that only PyMC can evaluate. `token` stands for the graph in comparisons."""

    name: str
    stationary: bool = field()
    token: str = ""
    graph: KernelGraph = field(default=None, compare=False, repr=False)  # type: ignore[assignment]

    @property
    def roles(self) -> tuple[Role, ...]:
        return self.graph.roles

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, tree.Pullback]:
        centre = pairs.points.mean(axis=0) if self.stationary else 0.0  # as in `_centred`
        X = Xs = pairs.points - centre
        if isinstance(pairs, Triangle):
            form = "full"
        elif isinstance(pairs, Cross):
            form, Xs = "cross", pairs.others - centre
        elif isinstance(pairs, Diagonal):
            form = "diagonal"
        else:  # a stationary kernel of the lags
            form, Xs = "cross", np.zeros((1, X.shape[1]))
            X = np.column_stack([pairs.lag(c).ravel() for c in range(X.shape[1])])
        (k,) = self.graph.forward[form](X, Xs, *params)

        def pullback(k_bar: Array) -> Arrays:
            bar = linalg.unpack(k_bar, len(X)) if form == "full" else k_bar.reshape(k.shape)
            return tuple(self.graph.backward[form](X, Xs, *params, bar))

        return linalg.pack(k) if form == "full" else k.reshape(pairs.shape).copy(), pullback
