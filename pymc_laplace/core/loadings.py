"""The effects at any rows, old or new, as linear functions of the sparse solver's state."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy.linalg import blas

from pymc_laplace.core.indexing import sparse_rows
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.laplace import Expansion, Laplace
from pymc_laplace.core.methods.trust import Faded
from pymc_laplace.core.mode import Mode, find_mode
from pymc_laplace.core.solvers.base import Posterior
from pymc_laplace.core.solvers.pattern import Pattern, entry_keys
from pymc_laplace.core.solvers.sparse import SparsePosterior, SparsePrior
from pymc_laplace.core.types import Array, Arrays, Parameters


@dataclass(frozen=True)
class Loadings:
    """Row i is sum(value[i] * x[index[i]]) + sum_e cross[e][i] @ inv(T_e') x_e + noise.

    `cross` holds covariances with each dense effect's units. `own` is the variance of the sparse
    effects' noise plus the whole prior variance of the dense effects.
    """

    prior: SparsePrior
    index: Array
    value: Array
    own: Array
    cross: dict[int, Array] = field(default_factory=dict)

    @classmethod
    def at(
        cls,
        prior: SparsePrior,
        rows: int,
        new: Iterable[tuple[int, Arrays]],
        nugget: bool = True,
        params: tuple[Arrays, ...] | None = None,
    ) -> Loadings:
        """The sum of some effects, each given by its position and its per-row data.

        With `params` other than the prior's, only `weighted` applies.
        """
        solver, own, cross = prior.solver, np.zeros(rows), {}
        params = prior.params if params is None else params
        index, value = [np.zeros((rows, 0), np.intp)], [np.zeros((rows, 0))]
        for e, data in new:
            if e in solver.dense:
                cross[e], variance = solver.dense[e].cross(params[e], data, nugget)
                own += variance
            else:
                extension = solver.sparse[e].extend(params[e], data, nugget)
                index.append(extension.index + solver.variables[e].start)
                value.append(extension.loading)
                own += extension.residual
        return cls(prior, np.hstack(index), np.hstack(value), own, cross)

    @classmethod
    def reported(cls, prior: SparsePrior, e: int) -> Loadings:
        """One effect at its own sites, areas, or levels and coefficients. It has no noise."""
        if e in prior.solver.sparse:
            data = prior.solver.sparse[e].reported
            return cls.at(prior, len(data[0]), [(e, data)])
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


def kriging_weights(prior: SparsePrior, x: Array) -> Array:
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


def skew_shift(mode: Mode) -> Array:
    """The posterior mean of the state less its mode, to second order: the response to d3 c / 2."""
    at = Expansion(mode, 4)
    c = at.posterior.variance
    return at.posterior.response(Faded(at.D[3], at.D[4], c).t3 * c / 2)


def row_moments(marginal: Marginal, params: Parameters) -> tuple[Array, Array]:
    """The mean and variance of each row's predictor given the data, missing rows included.

    The mean is corrected for skewness. The parameters count as known, apart from any
    coefficients that `Marginal.with_coefficients` has put among the effects.
    """
    with marginal.working():
        prior = marginal.solvers.of(Laplace()).prior(params.effects)
        mode, spread = find_mode(marginal.likelihood(params), prior), marginal.layout.spread
        assert isinstance(mode.curved, Posterior)
        mean = mode.g + prior.predictor(skew_shift(mode))
        return params.eta + spread(mean), spread(mode.curved.variance)
