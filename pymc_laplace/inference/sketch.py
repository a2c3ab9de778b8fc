"""A few linear functions of the covariance K of the rows, which stand for the whole matrix.

They are products K V with random vectors, in which every entry of K has a part. A large field has
no cheap product, so beside one they are entries of K, at pairs of rows that are close or random.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from pymc_laplace.core.factors.constrained import ConstrainedFactor
from pymc_laplace.core.indexing import distinct, sparse_rows, summing
from pymc_laplace.core.kernels.pairs import Listed
from pymc_laplace.core.linalg import mirror
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.structures.base import DenseStructure, Effect, SparseStructure, Structure
from pymc_laplace.core.structures.densified import densify
from pymc_laplace.core.structures.field import Field
from pymc_laplace.core.types import Array, Arrays

SMALL = 300  # up to this many units, a matrix of units by units takes about a millisecond


def _sites(effect: Effect, structure: Structure) -> Array | None:
    """Of a field whose kernel takes any pairs. Its approximation stands for the exact field."""
    if isinstance(effect, Field) and all(leaf.stationary for leaf in effect.kernel.leaves()):
        return structure.sites  # type: ignore[attr-defined]
    return None


class Sketch:
    """The same functions for several models of one response. It takes one row of each cell."""

    def __init__(self, marginals: Sequence[Marginal], active: Array, parameters: int) -> None:
        rng = np.random.default_rng(0)
        effects = [
            pair
            for m in marginals
            for pair in zip(m.spec.effects, m.layout.structures, strict=True)
        ]
        first = distinct([s.unit[active] for _, s in effects], len(active))[1]
        self.first, self.rows, cells = first, active[first], len(first)
        # A block of b units has b (b + 1) / 2 entries, and it takes b vectors to see them all.
        self.V = rng.normal(size=(cells, 1 + int(np.sqrt(2 * parameters))))
        self.pairs: Array | None = None
        if any(_sites(e, s) is not None and s.units > SMALL for e, s in effects):
            chains = [self._chain(e, s) for e, s in effects] + [rng.permutation(cells)]
            links = [np.array([chain, np.roll(chain, 1)]) for chain in chains]
            self.pairs = np.hstack([np.tile(np.arange(cells), (2, 1)), *links])
        self.size = self.V.size if self.pairs is None else self.pairs.shape[1]

    def _chain(self, effect: Effect, structure: Structure) -> Array:
        """The cells in an order in which each is close to the next, as this effect sees them."""
        unit = structure.unit[self.rows]
        if (sites := _sites(effect, structure)) is not None:
            from scipy.spatial import KDTree

            return np.argsort(np.argsort(KDTree(sites, leafsize=1).indices)[unit], kind="stable")
        return np.lexsort([unit, structure.block[unit]])

    def diagonal(self, variances: Array) -> Array:
        """The sketch of a diagonal matrix, given for the active rows."""
        own = variances[self.first]
        if self.pairs is None:
            return (own[:, None] * self.V).ravel()
        return np.where(self.pairs[0] == self.pairs[1], own[self.pairs[0]], 0.0)


class EffectSketch:
    """One effect's part of a sketch, as a function of its parameters."""

    def __init__(self, sketch: Sketch, effect: Effect, structure: Structure) -> None:
        self.sketch, self.effect, self.structure = sketch, effect, structure
        self.unit = structure.unit[sketch.rows]
        self.V = summing(self.unit, structure.units) @ sketch.V
        self.pairs = None if sketch.pairs is None else self.unit[sketch.pairs]
        self.listed = None
        if (sites := _sites(effect, structure)) is not None:
            pairs = np.indices((len(sites),) * 2) if self.pairs is None else self.pairs
            self.listed = Listed(sites, *pairs)
        self._last: tuple[Arrays, Array] | None = None
        self._factored: tuple[Array, ConstrainedFactor] | None = None

    def __call__(self, params: Arrays) -> Array:
        # A step in one variable leaves most effects as they were.
        if self._last is None or not all(map(np.array_equal, params, self._last[0])):
            self._last = params, self._evaluate(params)
        return self._last[1]

    def _evaluate(self, params: Arrays) -> Array:
        structure = self.structure
        if self.listed is not None:
            assert isinstance(self.effect, Field)
            K = params[0] ** 2 * self.effect.kernel.evaluate(self.listed, params[2:])[0]
            K.flat[self.listed.identical()] += params[1] ** 2
            return K if self.pairs is not None else (K @ self.V)[self.unit].ravel()
        if isinstance(structure, DenseStructure):
            return self._of_matrix(mirror(structure.at(params).K))
        assert isinstance(structure, SparseStructure)
        precision = structure.at(params)
        A = sparse_rows(structure.index, precision.loading, structure.size)
        if len(precision.Q) == structure.size and not structure.constraints:  # Q is diagonal
            variances = np.empty(structure.size)
            variances[structure.entries[0]] = 1 / precision.Q
            if self.pairs is not None:
                return A[self.pairs[0]].multiply(A[self.pairs[1]]) @ variances
            return (A @ (variances[:, None] * (A.T @ self.V)))[self.unit].ravel()
        if self.pairs is not None and structure.units <= SMALL:
            return self._of_matrix(densify(structure, params).K)
        if self._factored is None or not np.array_equal(precision.Q, self._factored[0]):
            self._factored = precision.Q, structure.pattern.factor(precision.Q)
        products = (A @ self._factored[1].solve(A.T @ self.V))[self.unit].ravel()
        # A large map has no cheap entries, so it keeps its products, and matches only a map.
        return np.resize(products, self.sketch.size)

    def _of_matrix(self, K: Array) -> Array:
        return (K @ self.V)[self.unit].ravel() if self.pairs is None else K[tuple(self.pairs)]
