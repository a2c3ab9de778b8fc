"""The reverse of the sparse solver: from the adjoint of C to those of Z, T and Q."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.solvers.base import Adjoint, Covariances
from pymc_laplace.core.types import Array, Arrays

if TYPE_CHECKING:
    from pymc_laplace.core.solvers.sparse import SparsePosterior


class SparseAdjoint(Adjoint):
    def __init__(self, posterior: SparsePosterior) -> None:
        self.posterior, self.prior = posterior, posterior.prior
        self.solver, self.factor = self.prior.solver, posterior.factor
        self.P_bar: Array | float = 0.0  # apart from the log-determinant's
        self.value_bar = np.zeros(self.prior.value.shape, order="F")
        self.T_bar = {e: np.zeros(root.T.shape) for e, root in self.prior.roots.items()}
        self._root: tuple | None = None

    def _add_predictor(self, g_bar: Array, x: Array) -> None:
        """The term sum(g_bar * Z T x) at fixed x, with a column of each for every term."""
        u = self.prior.colour(x)
        for e in self.solver.sparse:
            for a in range(self.solver.columns[e].start, self.solver.columns[e].stop):
                self.value_bar[:, a] += np.einsum("ij,ij->i", g_bar, u[self.solver.index[:, a]])
        if self.T_bar:
            u_bar = self.prior.At @ g_bar
            for e, T_bar in self.T_bar.items():
                own = self.solver.variables[e]
                T_bar += matmul(u_bar[own], x[own].T)

    def _add_trace(self, w: Array, gram: Array, S: Array) -> None:
        """The term trace(S T' Z' diag(w) Z T) at fixed S, where gram = Z' diag(w) Z."""
        prior, pattern = self.prior, self.solver.pattern
        if self.solver.sparse:
            self.value_bar += (
                2 * w[:, None] * self.solver.rows.times(prior.value, prior.congruent(S))
            )
        if self.T_bar:
            G, TS = pattern.tail(gram), prior.colour(pattern.tail(S))
            for e, T_bar in self.T_bar.items():
                own = self.solver.variables[e]
                columns = slice(own.start - pattern.sparse, own.stop - pattern.sparse)
                T_bar += 2 * matmul(G[:, columns].T, TS[:, columns])

    def add_variance(self, c_bar: Array) -> None:
        gram = self.prior.gram(c_bar)
        self.P_bar = self.P_bar - self.factor.sandwich(self.prior.congruent(gram, transpose=True))
        self._add_trace(c_bar, gram, self.factor.inverse)

    def add_quadratic(self, weight: float, r: Array, response: Array) -> None:
        x = response[:, None]
        self.P_bar = self.P_bar - weight * self.factor.outer(x, x)
        self._add_predictor(2 * weight * r[:, None], x)

    def add_covariances(self, piece: Covariances, C_bar: Array) -> None:
        assert piece.solved is not None
        self.P_bar = self.P_bar - self.factor.outer(self.posterior.response(C_bar), piece.solved)
        self._add_predictor(C_bar, 2 * piece.solved)

    def add_draws(self, z: Array, x: Array, delta_bar: Array) -> None:
        """The draws delta = predictor(x), with x = factor.root(z), at fixed z."""
        self._root = self._root or self.factor.root_adjoint()
        self._root[0](z, x, self.prior.gather(delta_bar))
        self._add_predictor(delta_bar, x)

    def curvature(self) -> Array:
        if self._root:
            self.P_bar = self.P_bar + self._root[1]()
        self.P_bar = self.P_bar - self.factor.inverse / 2
        return self.prior.quadratic(np.asarray(self.P_bar))

    def finish(self, x: Array, d1: Array, g_bar: Array, response: Array) -> tuple[Arrays, ...]:
        prior, solver, W = self.prior, self.solver, self.posterior.W
        P_bar = np.asarray(self.P_bar)
        self._add_trace(W, self.posterior.gram, P_bar)
        # The mode solves T' Z' d1(Z T x) = Q x, and `response` is the multiplier of that equation.
        along_mode = d1 + g_bar - W * prior.predictor(response)
        self._add_predictor(np.column_stack([along_mode, d1]), np.column_stack([x, response]))
        Q_bar = P_bar - self.factor.outer(x[:, None], (x / 2 + response)[:, None])
        out = {e: prior.covariances[e].pullback(self._K_bar(e)) for e in solver.dense}
        for e, structure in solver.sparse.items():
            by_cell = self.value_bar[:, solver.columns[e]].T
            loading_bar = [np.bincount(solver.layout.units[e], v, structure.units) for v in by_cell]
            pullback = prior.precisions[e].pullback
            out[e] = pullback(np.column_stack(loading_bar), Q_bar[solver.positions[e]], 0.5)
        return tuple(out[e] for e in sorted(out))

    def _K_bar(self, e: int) -> Array:
        return np.asfortranarray(self.prior.roots[e].pullback(self.T_bar[e]))
