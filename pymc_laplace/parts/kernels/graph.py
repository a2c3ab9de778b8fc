"""A kernel's PyTensor graph as a function of the points, and what evaluating it shows.

A kernel's class proves nothing: a subclass of `Stationary` may have a distance of its own, and a
`diag` that disagrees with `full`. So only `full` is used, and its properties are tested.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.replace import graph_replace
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.tensors.interpreter import MISMATCHES, Interpreter, pullback_graph

SAMPLE = 48  # sites at which a property is tested
BLOCK = 64  # points whose variances come from one matrix


class KernelGraph:
    """Its forms are `full(X)`, `cross(X, Xs)`, and `lags(X, same)` for a stationary kernel.

    `same` marks the lags between a point and itself, where a kernel may add white noise.
    """

    def __init__(
        self,
        X: TensorVariable,
        Xs: TensorVariable,
        params: list[Any],
        full: TensorVariable,
        cross: TensorVariable,
    ) -> None:
        self.X, self.Xs, self.params, self.same = X, Xs, params, pt.vector(dtype="bool")
        origin = X.type.filter_variable(pt.zeros((1, X.type.shape[1]), "float64"))
        at_origin = graph_replace(full, {X: origin}, strict=False)
        apart = graph_replace(cross, {Xs: origin}, strict=False)
        lags = pt.where(self.same, at_origin[0, 0], apart[:, 0])
        self.outputs = {"full": full, "cross": cross, "lags": lags}
        self.points = {"full": [X], "cross": [X, Xs], "lags": [X, self.same]}

    @cached_property
    def forward(self) -> dict[str, Interpreter]:
        return {
            form: Interpreter([*self.points[form], *self.params], [k])
            for form, k in self.outputs.items()
        }

    @cached_property
    def backward(self) -> dict[str, Interpreter]:
        """Of the two forms that a likelihood uses."""
        graphs = {f: pullback_graph([self.outputs[f]], self.params) for f in ("full", "lags")}
        return {
            form: Interpreter([*self.points[form], *self.params, *bars], gradient)
            for form, (bars, gradient) in graphs.items()
        }

    def diagonal(self, points: Array, params: Sequence[Array]) -> Array:
        blocks = np.array_split(points, len(points) // BLOCK + 1)
        return np.concatenate([self.forward["full"](X, *params)[0].diagonal() for X in blocks])

    def is_stationary(self, sites: Array, trials: Sequence[Sequence[Array]]) -> bool:
        """Whether k(x, y) = k(x - y, 0) around these sites, at each of these parameters."""
        points, full, evaluated = _neighbourhood(sites), self.forward["full"], False
        lags = (points[:, None] - points).reshape(-1, points.shape[1])
        same = np.eye(len(points), dtype=bool).ravel()
        for params in trials:
            try:
                forms = [_with_error(full, X, params) for X in (points, points - points.mean(0))]
            except MISMATCHES:
                continue
            try:
                (by_lag,) = self.forward["lags"](lags, same, *params)
            except MISMATCHES:
                return False
            if not all(_agree(by_lag, K.ravel(), error) for K, error in forms):
                return False
            evaluated = evaluated or bool(np.isfinite(by_lag).all())
        return evaluated

    def is_pairwise(self, sites: Array, trials: Sequence[Sequence[Array]]) -> bool:
        """Whether the covariance of two points is the same whatever points stand beside them."""
        points, full = sample(sites), self.forward["full"]
        some, rest = slice(len(points) // 3), slice(len(points) // 3, None)
        for params in trials if len(points) > 2 else ():
            try:
                K, error = _with_error(full, points, params)
            except MISMATCHES:
                continue
            try:
                (part,) = full(points[some], *params)
                (cross,) = self.forward["cross"](points[some], points[rest], *params)
            except MISMATCHES:
                return False
            if not (_agree(part, K[some, some], error) and _agree(cross, K[some, rest], error)):
                return False
        return True


def sample(sites: Array) -> Array:
    """Distinct sites from all over the map."""
    sites = np.unique(sites[np.isfinite(sites).all(axis=1)], axis=0)
    return sites[np.random.default_rng(0).permutation(len(sites))[:SAMPLE]]


def _neighbourhood(sites: Array) -> Array:
    """Sites, and points at every distance from the first, so that any range has some in reach."""
    sites, steps = sample(sites), np.geomspace(1e-5, 0.5, 16)[:, None]
    others = sites[np.arange(1, len(steps) + 1) % len(sites)]
    return np.unique(np.vstack([sites, sites[0] + steps * (others - sites[0])]), axis=0)


def _with_error(full: Interpreter, points: Array, params: Sequence[Array]) -> tuple[Array, float]:
    """The matrix, and a bound on its rounding error, which grows far from the origin."""
    K, *others = (full(points * (1 + n * np.finfo(float).eps), *params)[0] for n in (0, 8, 21))
    scale = np.abs(K[np.isfinite(K)]).max(initial=0.0)
    noise = np.abs(np.nan_to_num(np.subtract(others, K))).max()
    return K, float(1e-9 * scale + 10 * noise)


def _agree(a: Array, b: Array, error: float) -> bool:
    return a.shape == b.shape and bool(np.allclose(a, b, rtol=0, atol=error, equal_nan=True))
