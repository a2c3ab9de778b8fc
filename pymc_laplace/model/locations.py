"""The parameters of families that are searched as coefficients are.

They are cutpoints, log odds of zeros, a user's own, and any that is a predictor.
"""

import numpy as np

from pymc_laplace.core.parameter_links import IDENTITY
from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph


class Locations:
    """`slots` has the GLMM and the position of each that varies. Their values are stacked.

    Those are on the scale of their `links`.
    """

    def __init__(self, graph: ModelGraph) -> None:
        self.graph, params = graph, graph.expressions
        self.free = [[bool(graph.reaching([v]).any()) for v in p.family] for p in params]
        self.slots = [
            (t, k)
            for t, submodel in enumerate(graph.submodels)
            for k, role in enumerate(submodel.family.roles)
            if self.free[t][k] and (not role.is_size or k in submodel.links)
        ]
        self.links = [graph.submodels[t].links.get(k, IDENTITY) for t, k in self.slots]
        tensors = [params[t].family[k] for t, k in self.slots]
        others = graph.reaching([v for p in params for v in p.flat() if v not in tensors])
        self.moved = graph.reaching(tensors) & ~others  # the entries of z that set only these
        self._values = graph.of_z(tensors)
        coupled = (
            v for (t, k), v in zip(self.slots, tensors, strict=True) if k in self._coupled(t)
        )
        self.beside_effects = graph.reaching(list(coupled)) & self.moved

    def _coupled(self, t: int) -> tuple[int, ...]:
        return self.graph.submodels[t].family.further

    def slopes(self, z: Array, directions: Array, t: int) -> Array:
        """Of the further predictors of submodel t, by these columns in z, by its rows."""
        rows, here = self.graph.marginals[t].layout.rows, self.values(z)
        slopes = np.zeros((len(self._coupled(t)), directions.shape[1], rows))
        for j in np.flatnonzero(directions[self.beside_effects].any(axis=0)):
            changes = zip(self.slots, self.values(z + 1e-4 * directions[:, j]), here, strict=True)
            for (owner, k), moved, value in changes:
                if owner == t and k in self._coupled(t):
                    slopes[self._coupled(t).index(k), j] = (moved - value) / 1e-4
        return np.nan_to_num(slopes, posinf=0, neginf=0)

    def values(self, z: Array) -> list[Array]:
        with np.errstate(all="ignore"):
            return [link(value) for link, value in zip(self.links, self._values(z), strict=True)]

    def stacked(self, values: list[Array]) -> Array:
        return np.concatenate([np.zeros(0), *map(np.ravel, values)])

    def jacobian(self, z: Array, which: Array) -> Array:
        """It only shapes the search."""
        here, columns = self.stacked(self.values(z)), []
        for j in np.flatnonzero(which):
            step = 1e-6 * max(abs(z[j]), 1.0) * (np.arange(len(z)) == j)
            columns.append((self.stacked(self.values(z + step)) - here) / step[j])
        return np.nan_to_num(np.reshape(columns, (-1, len(here))).T, posinf=0, neginf=0)
