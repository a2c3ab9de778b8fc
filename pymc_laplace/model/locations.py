"""The parameters of families that are no sizes: cutpoints, log odds of zeros, and a user's own."""

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph


class Locations:
    """`slots` has the GLMM and the position of each that varies. Their values are stacked."""

    def __init__(self, graph: ModelGraph) -> None:
        self.graph, params = graph, graph.expressions
        self.free = [[bool(graph.reaching([v]).any()) for v in p.family] for p in params]
        self.slots = [
            (t, k)
            for t, submodel in enumerate(graph.submodels)
            for k, role in enumerate(submodel.family.roles)
            if self.free[t][k] and not role.is_size
        ]
        tensors = [params[t].family[k] for t, k in self.slots]
        others = graph.reaching([v for p in params for v in p.flat() if v not in tensors])
        self.moved = graph.reaching(tensors) & ~others  # the entries of z that set only these
        self.values = graph.of_z(tensors)

    def stacked(self, values: list[Array]) -> Array:
        return np.concatenate([np.zeros(0), *map(np.ravel, values)])

    def jacobian(self, z: Array, which: Array) -> Array:
        """It only shapes the search."""
        here, columns = self.stacked(self.values(z)), []
        for j in np.flatnonzero(which):
            step = 1e-6 * max(abs(z[j]), 1.0) * (np.arange(len(z)) == j)
            columns.append((self.stacked(self.values(z + step)) - here) / step[j])
        return np.nan_to_num(np.reshape(columns, (-1, len(here))).T, posinf=0, neginf=0)
