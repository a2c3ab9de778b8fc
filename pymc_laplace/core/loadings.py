"""The effects at any rows, old or new, as linear functions of the sparse solver's state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas

from pymc_laplace.core.designs import Design
from pymc_laplace.core.indexing import sparse_rows
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.solvers.pattern import Pattern, entry_keys
from pymc_laplace.core.solvers.sparse import SparseJointPrior, SparsePosterior
from pymc_laplace.core.types import Array, Arrays


@dataclass(frozen=True)
class Loadings:
    """Row i is sum(value[i] * x[index[i]]) + sum_e cross[e][i] @ inv(T_e') x_e + noise.

    `cross` holds covariances with each dense effect's values. `own` is the variance of the sparse
    effects' noise plus the whole prior variance of the dense effects.
    """

    prior: SparseJointPrior
    index: Array
    value: Array
    own: Array
    cross: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def at(
        cls,
        prior: SparseJointPrior,
        rows: int,
        new: Mapping[int, Design],
        params: tuple[Arrays, ...],
    ) -> Loadings:
        """The sum of some effects, each given by its position and its design.

        With other covariances than the prior's, apart from a nugget, only `weighted` applies.
        """
        solver, own, cross = prior.solver, np.zeros(rows), {}
        index, value = [np.zeros((rows, 0), np.intp)], [np.zeros((rows, 0))]
        for e, design in new.items():
            if e in solver.dense:
                cross[e], variance = solver.dense[e].cross(params[e], design)
                own += variance
            else:
                extension = solver.sparse[e].extend(params[e], design)
                index.append(extension.index + solver.variables[e].start)
                value.append(extension.loading)
                own += extension.residual
        return cls(prior, np.hstack(index), np.hstack(value), own, cross)

    @classmethod
    def reported(cls, prior: SparseJointPrior, e: int) -> Loadings:
        """One effect at its own sites, areas, or levels and coefficients. It has no noise."""
        if e in prior.solver.sparse:
            index = prior.solver.sparse[e].index + prior.solver.variables[e].start
            return cls(prior, index, prior.loadings[e], np.zeros(len(index)))
        T = prior.roots[e].T
        K, none = matmul(T, T.T), np.zeros((len(T), 0), np.intp)
        return cls(prior, none, none.astype(float), K.diagonal(), {e: K})

    def mean(self, x: Array) -> Array:
        """Given the state, or a state in each column."""
        return self.weighted(kriging_weights(self.prior, x))

    def weighted(self, weights: Array) -> Array:
        """Given the `kriging_weights` of a state."""
        total = sparse_rows(self.index, self.value, self.prior.size) @ weights
        for e, cross in self.cross.items():
            total += matmul(cross, weights[self.prior.solver.variables[e]])
        return total

    def whitened(self) -> Array:
        """The loadings on the dense effects' variables, with a column for each row."""
        parts = [self.prior.roots[e].solve(cross.T) for e, cross in self.cross.items()]
        return parts[0] if len(parts) == 1 else np.vstack([np.zeros((0, len(self.own))), *parts])

    def variance(self, posterior: SparsePosterior) -> Array:
        """Under the Gaussian approximation, with the noise."""
        pattern = self.prior.solver.pattern.widened(self.index)
        return np.add(*StateCovariance(posterior, pattern, self.cross).parts(self))


def kriging_weights(prior: SparseJointPrior, x: Array) -> Array:
    """The state, with inv(K) u = inv(T') x in place of each dense effect's variables."""
    weights = x.copy()
    for e, root in prior.roots.items():
        own = weights[prior.solver.variables[e]]
        own[...] = root.solve(own.reshape(len(own), -1), transpose=True).reshape(own.shape)
    return weights


class StateCovariance:
    """The state's covariance on a pattern that covers the new rows, and on some dense effects."""

    def __init__(self, posterior: SparsePosterior, pattern: Pattern, dense: Iterable[int]) -> None:
        solver, factor = posterior.prior.solver, posterior.factor
        if pattern is not solver.pattern:
            factor = pattern.factors.factor(pattern.embed(posterior.P, solver.pattern))
        self.pattern, self.S = pattern, factor.inverse
        spans = [np.arange(pattern.size)[solver.variables[e]] for e in dense]
        used = np.concatenate([np.zeros(0, np.intp), *spans]) - pattern.sparse
        self.border = pattern.border(self.S)[:, used]
        # b' S b = 2 b' half b, and a triangular product takes half the work of a full one.
        self.half = pattern.corner(self.S)[np.ix_(used, used)].T
        np.fill_diagonal(self.half, self.half.diagonal() / 2)

    def parts(self, loadings: Loadings) -> tuple[Array, Array]:
        """The variance t of each row given the state, and the variance q that the state adds."""
        index, value, t = loadings.index, loadings.value, loadings.own
        i, j = np.tril_indices(index.shape[1])
        keys = entry_keys(index[:, i], index[:, j], self.pattern.sparse)
        entries = self.S[np.searchsorted(self.pattern.keys, keys)]
        q = (value[:, i] * entries * value[:, j]) @ (2.0 - (i == j))
        if loadings.cross:
            B = loadings.whitened()
            spread = blas.dtrmm(2.0, self.half, B, lower=1)
            if index.shape[1]:
                spread += 2 * (sparse_rows(index, value, self.pattern.sparse) @ self.border).T
            t, q = t - np.einsum("ij,ij->j", B, B), q + np.einsum("ij,ij->j", B, spread)
        return np.maximum(t, 0), np.maximum(q, 0)
