"""From a `pm.gp.cov` object to a core kernel and the tensors that are its parameters.

Radial kernels, their sums, products and powers are computed in the core, so no matrix enters the
model's graph. Any other kernel stays a PyTensor expression, which the core calls back.
"""

from __future__ import annotations

import uuid
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.binding.inputs import scalar_tensor, tensor
from pymc_laplace.binding.interpreter import Interpreter, pullback_graph
from pymc_laplace.binding.kernels import Matern, Spherical
from pymc_laplace.core import linalg
from pymc_laplace.core.kernels import tree
from pymc_laplace.core.kernels.pairs import Cross, Diagonal, Pairs, Triangle
from pymc_laplace.core.types import Array, Arrays, Role

RADIAL: dict[type, tuple[str, float]] = {
    gp.Matern12: ("matern", 0.5),
    gp.Matern32: ("matern", 1.5),
    gp.Matern52: ("matern", 2.5),
    gp.ExpQuad: ("squared_exponential", 0.0),
    gp.Exponential: ("exponential", 0.0),
    gp.Cosine: ("cosine", 0.0),
    gp.RatQuad: ("rational_quadratic", 0.0),
    Spherical: ("spherical", 0.0),
    Matern: ("matern", 0.0),
}


def translate(cov: Any, width: int) -> tuple[tree.Kernel, list[TensorVariable]]:
    """`width` is the number of columns of the coordinates."""
    kind = type(cov)
    if not isinstance(cov, gp.BaseCovariance):
        return tree.Constant(), [scalar_tensor(cov, "a factor of the kernel")]
    if kind is gp.Constant:
        return translate(cov.c, width)
    if kind is gp.WhiteNoise:
        return tree.WhiteNoise(), [scalar_tensor(cov.sigma, "sigma")]
    if kind is gp.Exponentiated:
        base, params = translate(cov.kernel, width)
        return tree.Power(base), [*params, scalar_tensor(cov.power, "power")]
    if kind in (gp.Add, gp.Prod):
        # PyMC has no accessor for the terms; they are the one list that the object holds.
        (terms,) = (value for value in vars(cov).values() if isinstance(value, list))
        parts = [translate(term, width) for term in terms]
        combination = tree.Combination(kind is gp.Prod, tuple(kernel for kernel, _ in parts))
        return combination, [p for _, params in parts for p in params]
    if kind not in RADIAL:
        return _trace(cov, width)
    profile, nu = RADIAL[kind]
    ls = tensor(cov.ls, "ls")
    if ls.ndim > 1 or (ls.ndim and ls.type.shape[0] not in (None, 1, cov.n_dims)):
        raise ValueError(f"`ls` must be one number, or one for each of {cov.n_dims} dimensions.")
    radial = tree.Radial(profile, tuple(cov.active_dims.tolist()), getattr(cov, "nu", nu))
    return radial, [ls, scalar_tensor(cov.alpha, "alpha")] if kind is gp.RatQuad else [ls]


def _trace(cov: gp.BaseCovariance, width: int) -> tuple[tree.Kernel, list[TensorVariable]]:
    """The parameters are the largest parts of the graph that do not depend on the coordinates."""
    X, Xs = (pt.tensor(name, dtype="float64", shape=(None, width)) for name in ("X", "Xs"))
    outputs = [pt.cast(k, "float64") for k in (cov(X), cov(X, Xs), cov(X, diag=True))]
    varying: set[Variable] = {X, Xs}
    params: dict[Variable, Variable] = {}
    for node in toposort(outputs):
        if not varying.isdisjoint(node.inputs):
            varying.update(node.outputs)
            for i in node.inputs:
                if i not in varying and not isinstance(i, Constant) and i not in params:
                    is_float = getattr(i, "dtype", "").startswith("float")
                    if is_float and isinstance(i, TensorVariable):
                        params[i] = pt.tensor(dtype="float64", shape=i.type.shape)
    inner = clone_replace(outputs, {old: pt.cast(new, old.dtype) for old, new in params.items()})
    stationary = isinstance(cov, gp.Stationary | gp.WrappedPeriodic | gp.Circular)
    graph = KernelGraph(X, Xs, list(params.values()), *inner)
    kernel = Traced(type(cov).__name__, stationary, uuid.uuid4().hex, graph)
    return kernel, [pt.cast(p, "float64") for p in params]


class KernelGraph:
    def __init__(
        self, X: Any, Xs: Any, params: list[Any], full: Any, cross: Any, diagonal: Any
    ) -> None:
        self.X, self.Xs, self.params = X, Xs, params
        self.outputs = {"full": full, "cross": cross, "diagonal": diagonal}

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
        return (Role(f"a parameter of {self.name}", "other"),) * len(self.graph.params)

    def evaluate(self, pairs: Pairs, params: Arrays) -> tuple[Array, tree.Pullback]:
        # PyMC expands the square in a distance, which loses digits far from the origin.
        centre = pairs.points.mean(axis=0) if self.stationary else 0.0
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
