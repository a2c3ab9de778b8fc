"""A few linear functions of the covariance K of the rows, which stand for the whole matrix.

Effects of different forms can add up to the same K, as (1 | g) + (1 | g:f) does to one that
(0 + f | g) has. So they are compared by U' K V, the covariances of some random sums of the rows,
in which every entry of K has a part. A large field has no cheap product, so beside one they are
compared by entries of K, at pairs of rows that are close or random.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.indexing import distinct
from pymc_laplace.core.kernels.pairs import Listed
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.priors.base import SparsePrior
from pymc_laplace.core.types import Array, Arrays, distinct_names
from pymc_laplace.declaring.effect import Effect
from pymc_laplace.model.graph import ModelGraph

SMALL = 300  # up to this many units, a matrix of units by units takes about a millisecond


def _predictors(marginal: Marginal) -> list[str]:
    family = marginal.spec.family
    names = distinct_names(role.name for role in family.roles)
    return ["eta", *(names[slot] for slot in family.further)]


class Sums:
    """The same functions for several models of one response. It takes one row of each cell."""

    def __init__(
        self, marginals: Sequence[Marginal], active: Array, parameters: int, unit: float
    ) -> None:
        """`unit` is that of the first predictor. Those of parameters count as further rows."""
        rng, self.unit = np.random.default_rng(0), unit
        self.predictors = list(dict.fromkeys(name for m in marginals for name in _predictors(m)))
        effects = [structure for m in marginals for structure in self.structures(m)]
        starts = marginals[0].layout.rows * np.arange(len(self.predictors))
        active = np.add.outer(starts, active).ravel()
        first = distinct([s.design.unit[active] for s in effects], len(active))[1]
        self.first, self.rows, cells = first, active[first], len(first)
        count = 6 + int(np.sqrt(2 * parameters))
        self.U, self.V = rng.normal(size=(2, cells, count)) / cells**0.25
        self.pairs: Array | None = None
        if any(s.prior.stationary and s.prior.size > SMALL for s in effects):
            chains = [self._chain(s) for s in effects] + [rng.permutation(cells)]
            links = [np.array([chain, np.roll(chain, 1)]) for chain in chains]
            self.pairs = np.hstack([np.tile(np.arange(cells), (2, 1)), *links])
        self.size = count**2 if self.pairs is None else self.pairs.shape[1]

    def structures(self, marginal: Marginal) -> Sequence[Structure]:
        """Its effects, with rows for each predictor that any of the models has."""
        if len(self.predictors) == 1:
            return marginal.layout.structures
        own, rows = _predictors(marginal), marginal.layout.rows
        places = [own.index(name) if name in own else 0 for name in self.predictors]
        factors = [1.0, *(self.unit * (name in own) for name in self.predictors[1:])]
        taken = np.add.outer(rows * np.array(places), np.arange(rows)).ravel()
        designs = (s.design.take(taken) for s in marginal.layout.structures)
        scaled = (replace(A, weight=A.weights * np.repeat(factors, rows)[:, None]) for A in designs)
        return list(map(Structure, marginal.layout.priors, scaled))

    def _chain(self, structure: Structure) -> Array:
        """The cells in an order in which each is close to the next, as this effect sees them."""
        prior, unit = structure.prior, structure.design.index[self.rows, 0]
        if prior.stationary:
            from scipy.spatial import KDTree

            return np.argsort(
                np.argsort(KDTree(prior.sites, leafsize=1).indices)[unit], kind="stable"
            )
        return np.lexsort([unit, prior.block[unit]])

    def of_diagonal(self, variances: Array) -> Array:
        """Of a diagonal matrix, given for the active rows."""
        variances = np.pad(variances, (0, len(variances) * (len(self.predictors) - 1)))[self.first]
        if self.pairs is None:
            return (self.U.T * variances @ self.V).ravel()
        return np.where(self.pairs[0] == self.pairs[1], variances[self.pairs[0]], 0.0)


class EffectCovariance:
    """One effect's part of those, as a function of z."""

    def __init__(self, sums: Sums, structure: Structure, graph: ModelGraph, effect: Effect) -> None:
        self.graph, self._parameters = graph, graph.function(effect.ordered_parameters)
        self.sums, self.prior, self.design = sums, structure.prior, structure.design.take(sums.rows)
        self._weigh(self.design)
        # The pairs of values whose covariances it needs
        self.among = np.indices((self.prior.size,) * 2, sparse=True)
        if sums.pairs is not None:
            i, j = self.design.index[sums.pairs]
            self.among = i[:, :, None], j[:, None]
        if self.prior.stationary:  # its approximation stands for the exact field
            self.listed = Listed(np.asarray(self.prior.sites), *np.broadcast_arrays(*self.among))
        self._last: tuple[Arrays, Array] | None = None
        self._factored: tuple[Array, Callable[[Array], Array]] | None = None

    def _weigh(self, design: Design) -> None:
        self.A = design.matrix
        self.U, self.V = self.A.T @ self.sums.U, self.A.T @ self.sums.V
        if self.sums.pairs is not None:
            v, w = design.weights[self.sums.pairs]
            self.weights = v[:, :, None] * w[:, None]

    def __call__(self, z: Array) -> Array:
        params = tuple(self._parameters(*self.graph.split(z)))
        # A step in one variable leaves most effects as they were.
        if self._last is None or not all(map(np.array_equal, params, self._last[0])):
            if self.design.factors:
                self._weigh(self.design.given(params))
            self._last = params, self._evaluate(self.design.of_prior(params))
        return self._last[1]

    def _evaluate(self, params: Arrays) -> Array:
        prior, pairs = self.prior, self.sums.pairs
        if prior.stationary:
            return self._of_entries(prior.pairwise(params, self.listed))
        if not isinstance(prior, SparsePrior):
            return self._of_entries(prior.matrix(params)[self.among])
        Q, L = prior.precision(params).Q, prior.loading_matrix(params)
        if len(Q) == prior.variables and not prior.constraints:  # Q is diagonal
            variances = 1 / Q[np.argsort(prior.entries[0])]
            if pairs is None:
                return ((L.T @ self.U).T * variances @ (L.T @ self.V)).ravel()
            B = self.A @ L
            return B[pairs[0]].multiply(B[pairs[1]]) @ variances
        if pairs is not None and prior.size <= SMALL:
            return self._of_entries(prior.matrix(params)[self.among])
        if self._factored is None or not np.array_equal(Q, self._factored[0]):
            self._factored = Q, prior.solver(params)
        # A large map has no cheap entries, so it keeps its products, and matches only a map.
        return np.resize(self.U.T @ (L @ self._factored[1](L.T @ self.V)), self.sums.size)

    def _of_entries(self, K: Array) -> Array:
        if self.sums.pairs is None:
            return (self.U.T @ (K @ self.V)).ravel()
        return (self.weights * K).sum(axis=(1, 2))
