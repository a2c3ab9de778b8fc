"""The parameters of families that are searched as coefficients are.

They are cutpoints, log odds of zeros, a user's own, and any that is a predictor.
"""

from collections.abc import Callable, Sequence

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
        self.beside_effects = self._entries(lambda t: graph.submodels[t].family.further)
        self.of_dispersions = self._entries(self.dispersions)

    def _entries(self, chosen: Callable[[int], Sequence[int]]) -> Array:
        """Those of z that set these parameters of each submodel, and only locations."""
        tensors = [self.graph.expressions[t].family[k] for t, k in self.slots if k in chosen(t)]
        return self.graph.reaching(tensors) & self.moved

    def dispersions(self, t: int) -> list[int]:
        """The sizes among the parameters of submodel t that are predictors."""
        submodel = self.graph.submodels[t]
        return [k for k in submodel.links if submodel.family.roles[k].is_size]

    def slopes(self, z: Array, directions: Array, t: int, params: Sequence[int]) -> Array:
        """Of the predictors of these parameters of submodel t, by columns in z, by its rows."""
        rows, here = self.graph.marginals[t].layout.rows, self.values(z)
        slopes = np.zeros((len(params), directions.shape[1], rows))
        for j in np.flatnonzero(directions[self.moved].any(axis=0)):
            # A covariate may have any unit, and a logarithm must not overflow.
            step = 1e-4
            for _ in range(3):
                moves = np.abs(
                    self.stacked(self.values(z + step * directions[:, j])) - self.stacked(here)
                )
                step *= 1e-4 / np.clip(np.nan_to_num(moves, posinf=1e8).max(), 1e-12, 1e8)
            changes = zip(self.slots, self.values(z + step * directions[:, j]), here, strict=True)
            for (owner, k), moved, value in changes:
                if owner == t and k in params:
                    slopes[params.index(k), j] = (moved - value) / step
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
