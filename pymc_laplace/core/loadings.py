"""The effects at any rows, old or new, as linear functions of the sparse solver's state."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.linalg import blas
from scipy.sparse import csr_array

from pymc_laplace.core.designs import Design
from pymc_laplace.core.indexing import distinct_rows, sparse_rows
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.priors.base import Extension
from pymc_laplace.core.solvers.pattern import Pattern
from pymc_laplace.core.solvers.rows import Couplings, Rows
from pymc_laplace.core.solvers.sparse import SparseHessian, SparseJointPrior
from pymc_laplace.core.types import Array, Arrays


@dataclass(frozen=True)
class Loadings:
    """Row i is sum(value[i] * x[index[i]]) + sum_e cross[e][i] @ inv(T_e') x_e + noise.

    `cross` holds covariances with each dense effect's values. `extensions` has each sparse
    effect's part, on the variables of the state.
    """

    prior: SparseJointPrior
    extensions: list[Extension]
    cross: dict[int, Array]
    dense_variance: Array

    @classmethod
    def at(
        cls,
        prior: SparseJointPrior,
        rows: int,
        new: Mapping[int, Design],
        params: tuple[Arrays, ...],
    ) -> Loadings:
        """The sum of some effects, each given by its position and its design.

        At other parameters than the prior's, only `weighted` applies.
        """
        solver, variance, cross, extensions = prior.solver, np.zeros(rows), {}, []
        for e, design in new.items():
            prior_params = solver.layout.designs[e].of_prior(params[e])
            if e in solver.dense:
                cross[e], more = solver.dense[e].cross(prior_params, design)
                variance += more
            else:
                added = solver.sparse[e].extend(prior_params, design)
                extensions.append(replace(added, index=added.index + solver.variables[e].start))
        return cls(prior, extensions, cross, variance)

    @classmethod
    def reported(cls, prior: SparseJointPrior, e: int) -> Loadings:
        """One effect at its own sites, areas, or levels and coefficients. It has no noise."""
        if e in prior.solver.sparse:
            index = prior.solver.sparse[e].index + prior.solver.variables[e].start
            return cls(prior, [Extension(index, prior.loadings[e])], {}, np.zeros(len(index)))
        T = prior.roots[e].T
        K = matmul(T, T.T)
        return cls(prior, [], {e: K}, K.diagonal())

    @cached_property
    def index(self) -> Array:
        none = np.zeros((len(self.dense_variance), 0), np.intp)
        return np.hstack([none, *(rows.index for rows in self.extensions)])

    @cached_property
    def value(self) -> Array:
        none = np.zeros((len(self.dense_variance), 0))
        return np.hstack([none, *(rows.loading for rows in self.extensions)])

    @cached_property
    def couplings(self) -> Couplings:
        return Couplings([rows.index for rows in self.extensions], len(self.dense_variance))

    @cached_property
    def own(self) -> Array:
        """The variance of the sparse effects' noise, plus all that of the dense effects."""
        return sum((rows.residual() for rows in self.extensions), self.dense_variance)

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
        return parts[0] if len(parts) == 1 else np.vstack([np.zeros((0, len(self.index))), *parts])

    def variance(self, hessian: SparseHessian) -> Array:
        """Under the Gaussian approximation, with the noise."""
        pattern = self.prior.solver.pattern
        pattern = pattern.widened(self.couplings.keys(pattern.sparse))
        return np.add(*StateCovariance(hessian, pattern, self.cross).parts(self))

    def summed(self, sums: csr_array) -> tuple[Array, Array]:
        """The loadings of a few sums of the rows on the state, as columns, and each row's noise."""
        B = (sums @ sparse_rows(self.index, self.value, self.prior.size)).toarray().T
        noise = self.own
        for e, cross in self.cross.items():
            whitened = self.prior.roots[e].solve(cross.T)
            B[self.prior.solver.variables[e]] += whitened @ sums.T
            noise = noise - np.sum(whitened**2, axis=0)
        return B, np.maximum(noise, 0)

    def covariance(self, hessian: SparseHessian, sums: csr_array) -> Array:
        """Of those sums. Rows with the same loadings share their noise, and no others do."""
        if not (self.extensions or self.cross):
            return np.zeros((sums.shape[0],) * 2)
        B, noise = self.summed(sums)
        place, _ = distinct_rows(np.hstack([self.index, self.value, *self.cross.values()]))
        roots = sums @ csr_array((np.sqrt(noise), (np.arange(len(place)), place)))
        return B.T @ hessian.factor.solve(B) + (roots @ roots.T).toarray()


def kriging_weights(prior: SparseJointPrior, x: Array) -> Array:
    """The state, with inv(K) u = inv(T') x in place of each dense effect's variables."""
    weights = x.copy()
    for e, root in prior.roots.items():
        x_e = weights[prior.solver.variables[e]]
        x_e[...] = root.solve(x_e.reshape(len(x_e), -1), transpose=True).reshape(x_e.shape)
    return weights


class StateCovariance:
    """The state's covariance on a pattern that covers the new rows, and on some dense effects."""

    def __init__(self, hessian: SparseHessian, pattern: Pattern, dense: Iterable[int]) -> None:
        solver, factor = hessian.prior.solver, hessian.factor
        if pattern is not solver.pattern:
            factor = pattern.factors.factor(pattern.embed(hessian.P, solver.pattern))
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
        rows = Rows(self.pattern, loadings.couplings, np.zeros((len(index), 0)))
        q = np.einsum("ij,ij->i", value, rows.times(value, self.S))
        if loadings.cross:
            B = loadings.whitened()
            spread = blas.dtrmm(2.0, self.half, B, lower=1)
            if index.shape[1]:
                spread += 2 * (sparse_rows(index, value, self.pattern.sparse) @ self.border).T
            t, q = t - np.einsum("ij,ij->j", B, B), q + np.einsum("ij,ij->j", B, spread)
        return np.maximum(t, 0), np.maximum(q, 0)
