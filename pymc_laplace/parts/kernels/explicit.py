"""A field's kernel as a PyTensor expression, by PyMC's own formulas."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.graph.replace import graph_replace

from pymc_laplace.core.kernels import tree
from pymc_laplace.core.types import Array
from pymc_laplace.parts.kernels.radial import Matern, stretching
from pymc_laplace.parts.kernels.tracing import Traced
from pymc_laplace.parts.kernels.translation import RADIAL


@dataclass(frozen=True)
class PointPairs:
    """The pairs (points[first], points[second]). The two index arrays broadcast."""

    points: Array
    first: Array
    second: Array
    complete: bool = False  # whether they form the matrix of all points by all points

    @classmethod
    def all(cls, points: Array) -> PointPairs:
        index = np.arange(len(points))
        return cls(points, index[:, None], index[None, :], complete=True)

    @property
    def same(self) -> Array:
        return self.first == self.second

    @property
    def lags(self) -> Array:
        return self.points[self.first] - self.points[self.second]


def covariance(kernel: tree.Kernel, params: Sequence[Any], pairs: PointPairs) -> Any:
    """The kernel at each pair."""
    if isinstance(kernel, tree.Combination):
        parts = (covariance(part, values, pairs) for part, values in kernel.split(tuple(params)))
        return reduce(mul if kernel.product else add, parts)
    if isinstance(kernel, tree.Power):
        return covariance(kernel.base, params[:-1], pairs) ** params[-1]
    if isinstance(kernel, tree.Constant):
        return params[0] * pt.ones(pairs.same.shape)
    if isinstance(kernel, tree.WhiteNoise):
        return params[0] ** 2 * pairs.same
    if isinstance(kernel, tree.Radial):
        return _radial(kernel, params, pairs.lags[..., list(kernel.columns)])
    assert isinstance(kernel, Traced)
    return _traced(kernel, params, pairs)


def _radial(kernel: tree.Radial, params: Sequence[Any], lags: Array) -> Any:
    ls, distance = params[0], np.linalg.norm(lags, axis=-1)
    if kernel.rotated:
        turned = pt.dot(lags.reshape(-1, 2), stretching(-params[1] / 2))
        squares = (turned**2).sum(axis=1).reshape(distance.shape) / ls.sum() ** 2
        r = pt.sqrt(squares + (distance == 0)) * (distance > 0)
    elif ls.type.shape in ((), (1,)):
        r = distance / ls.sum()  # the distances are constant, as a careful user would have them
    else:
        ls = ls[np.arange(lags.shape[-1]) % ls.shape[0]]  # its length may turn out to be one
        # The root has no derivative at zero.
        r = pt.sqrt(((lags / ls) ** 2).sum(axis=-1) + (distance == 0)) * (distance > 0)
    if kernel.profile == "matern":
        return Matern(1, 1.0, kernel.nu or params[-1]).full_from_distance(r)
    if kernel.profile == "rational_quadratic":
        return gp.RatQuad(1, params[1], 1.0).full_from_distance(r)
    kind = next(kind for kind, (profile, _) in RADIAL.items() if profile == kernel.profile)
    return kind(1, 1.0).full_from_distance(r)


def _traced(kernel: Traced, params: Sequence[Any], pairs: PointPairs) -> Any:
    """The graph that the user's kernel built, on these points."""
    graph = kernel.graph
    if pairs.complete:
        form, points = "full", [pairs.points - kernel.stationary * pairs.points.mean(axis=0)]
    else:
        form, points = "lags", [pairs.lags.reshape(pairs.same.size, -1), pairs.same.ravel()]
    given = zip([*graph.points[form], *graph.params], [*points, *params], strict=True)
    replacements = {old: old.type.filter_variable(pt.as_tensor(new)) for old, new in given}
    return graph_replace(graph.outputs[form], replacements, strict=False).reshape(pairs.same.shape)
