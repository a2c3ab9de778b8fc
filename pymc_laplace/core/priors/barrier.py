"""A field whose correlation goes around a barrier.

Its correlation is that of Bakka and others (2019) as the range within the barrier goes to zero, so
that nothing crosses a barrier however thin. That model's variance doubles along a straight coast,
and grows without limit in inlets and pools. So the field is divided, at each place, by its own
standard deviation there.
"""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.factors.constrained import ConstrainedFactor
from pymc_laplace.core.meshes.cut import CutMesh
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.priors.base import Extension, Precision
from pymc_laplace.core.priors.spde import MeshField
from pymc_laplace.core.types import Array, Arrays

_FIRST, _SECOND = np.tril_indices(3)  # the pairs of a triangle's corners
_TIMES = 2 - (_FIRST == _SECOND)


class BarrierField(MeshField):
    _factored: tuple[Array, ConstrainedFactor] | None = None

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.stationary = False

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "_factored"}

    def mesh_around(self, sides: Array) -> Mesh:
        return CutMesh(super().mesh_around(sides), self.mesh.barrier)

    def _factor(self, params: Arrays) -> ConstrainedFactor:
        """Of Q, which both the loading and its adjoint need."""
        key = np.hstack(params[2 : 2 + len(self.kernel.roles)])
        if (last := self._factored) is None or not np.array_equal(last[0], key):
            Q = self._entries_of_precision(self._weights(params))
            self._factored = last = key, self.pattern.factor(Q)
        return last[1]

    @cached_property
    def _positions(self) -> Array:
        """Among the entries of Q, of each triangle's pairs of corners."""
        i, j = self.mesh.triangles[:, _FIRST], self.mesh.triangles[:, _SECOND]
        keys = np.ravel_multi_index(self.entries, (self.variables,) * 2)
        order, wanted = np.argsort(keys), np.maximum(i, j) * self.variables + np.minimum(i, j)
        return order[np.searchsorted(keys[order], wanted)]

    def _sds(self, params: Arrays, triangle: Array, weights: Array) -> Array:
        among = self._factor(params).inverse[self._positions[triangle]]
        variances = (among * weights[:, _FIRST] * weights[:, _SECOND]) @ _TIMES
        if not np.all(variances > 0):
            raise NumericalError("the range of a field with a barrier is too long for its mesh")
        return np.sqrt(variances)[:, None]

    def loading(self, params: Arrays) -> Array:
        loading = super().loading(params)
        loading[:, :3] /= self._sds(params, *self.located)
        return loading

    def precision(self, params: Arrays) -> Precision:
        plain, factor = super().precision(params), self._factor(params)
        (triangle, weights), sds = self.located, self._sds(params, *self.located)

        def pullback(loading_bar: Array, Q_bar: Array, logdet_bar: float) -> Arrays:
            unscaled = np.hstack([loading_bar[:, :3] / sds, loading_bar[:, 3:]])
            variance_bar = -params[0] / 2 * (unscaled[:, :3] * weights).sum(1)[:, None] / sds**2
            shares = variance_bar * weights[:, _FIRST] * weights[:, _SECOND]
            inverse_bar = np.bincount(self._positions[triangle].ravel(), shares.ravel(), len(Q_bar))
            return plain.pullback(unscaled, Q_bar - factor.sandwich(inverse_bar), logdet_bar)

        return replace(plain, pullback=pullback)

    def smooth(self, params: Arrays, places: Array) -> Extension:
        triangle, weights, _ = self._placed(places)
        loading = params[0] * weights / self._sds(params, triangle, weights)
        return Extension(self.mesh.triangles[triangle], loading)
