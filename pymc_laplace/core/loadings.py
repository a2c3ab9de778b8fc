"""Values of the effects at any rows, old or new, as linear functions of the sparse solver's state."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np

from pymc_laplace.core.indexing import sparse_rows
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.methods.laplace import Expansion
from pymc_laplace.core.methods.trust import Faded
from pymc_laplace.core.mode import Mode
from pymc_laplace.core.solvers.pattern import Rows
from pymc_laplace.core.solvers.sparse import SparsePosterior, SparsePrior
from pymc_laplace.core.types import Array, Arrays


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
        cls, prior: SparsePrior, rows: int, new: Iterable[tuple[int, Arrays]], nugget: bool = True
    ) -> Loadings:
        """The sum of some effects, each given by its position and its per-row data."""
        solver, own, cross = prior.solver, np.zeros(rows), {}
        index, value = [np.zeros((rows, 0), np.intp)], [np.zeros((rows, 0))]
        for e, data in new:
            if e in solver.dense:
                cross[e], variance = solver.dense[e].cross(prior.params[e], data, nugget)
                own += variance
            else:
                extension = solver.sparse[e].extend(prior.params[e], data, nugget)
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
        total = sparse_rows(self.index, self.value, self.prior.size) @ x
        for e, cross in self.cross.items():
            own = x[self.prior.solver.variables[e]]
            a = self.prior.roots[e].solve(own.reshape(len(own), -1), transpose=True)
            total += matmul(cross, a).reshape(total.shape)
        return total

    def variance(self, posterior: SparsePosterior) -> Array:
        """Under the Gaussian approximation, with the noise."""
        narrow = self.prior.solver.pattern
        pattern = narrow.widened(self.index)
        factor = posterior.factor
        if pattern is not narrow:  # the selected inverse must cover the new pairs
            factor = pattern.factors.factor(pattern.embed(posterior.P, narrow))
        S = factor.inverse
        rows = Rows(pattern, self.index, np.zeros((len(self.index), 0)))
        total = self.own + np.einsum("ij,ij->i", self.value, rows.times(self.value, S))
        if not self.cross:
            return total
        variables = self.prior.solver.variables
        used = np.concatenate([np.arange(pattern.size)[variables[e]] for e in self.cross])
        parts = [self.prior.roots[e].solve(cross.T) for e, cross in self.cross.items()]
        B, used = parts[0] if len(parts) == 1 else np.vstack(parts), used - pattern.sparse
        spread = matmul(pattern.corner(S)[np.ix_(used, used)] - np.eye(len(used)), B)
        if self.index.shape[1]:
            A = sparse_rows(self.index, self.value, pattern.sparse)
            spread += 2 * (A @ pattern.border(S)[:, used]).T
        return np.maximum(total + np.einsum("ij,ij->j", B, spread), 0)


def skew_shift(mode: Mode) -> Array:
    """The posterior mean of the state less its mode, to second order: the response to d3 c / 2."""
    at = Expansion(mode, 4)
    c = at.posterior.variance
    return at.posterior.response(Faded(at.D[3], at.D[4], c).t3 * c / 2)
