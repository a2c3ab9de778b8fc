"""The precision form: g = Z T x, where x has a sparse precision Q.

The state x holds the sparse effects, then the dense ones, then the flat coefficients. Z is the
design. T is the identity, except that it holds a square root of each dense covariance, so those
variables have Q = I. The Gaussian approximation has precision P = Q + T' Z' W Z T.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse

from pymc_laplace.core import linalg
from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.designs import DesignProduct
from pymc_laplace.core.factors.constrained import ConstrainedRootAdjoint
from pymc_laplace.core.indexing import RowMatrix, components, sorted_unique
from pymc_laplace.core.linalg import matmul
from pymc_laplace.core.priors.base import Covariance, DensePrior, Precision, SparsePrior
from pymc_laplace.core.roots import Root, square_root
from pymc_laplace.core.solvers.base import (
    CG_TOLERANCE,
    Adjoint,
    Covariances,
    Hessian,
    Moves,
    Penalty,
)
from pymc_laplace.core.solvers.pattern import Pattern, entry_keys
from pymc_laplace.core.solvers.rows import Couplings, Rows
from pymc_laplace.core.types import Array, Arrays

PIECE = 500_000  # entries of C at a time


class SparseSolver:
    def __init__(self, layout: CellLayout) -> None:
        self.layout = layout
        priors = dict(enumerate(layout.priors))
        self.sparse = {e: p for e, p in priors.items() if isinstance(p, SparsePrior)}
        self.dense = {e: p for e, p in priors.items() if isinstance(p, DensePrior)}
        self.products = {
            e: DesignProduct(layout.designs[e], p.index) for e, p in self.sparse.items()
        }
        self.variables: dict[int, slice] = {}  # of each effect, in the state
        self.columns: dict[int, slice] = {}  # of each effect, in `index`
        index, size, width = [np.zeros((layout.cells, 0), np.intp)], 0, 0
        for e in [*self.sparse, *self.dense]:
            used = (self.products[e] if e in self.sparse else layout.designs[e]).index
            index.append(size + used)
            self.variables[e] = slice(size, size := size + priors[e].variables)
            self.columns[e] = slice(width, width := width + used.shape[1])
        self.index, self.effects_size = np.hstack(index), size
        couplings = Couplings(index[1:], layout.cells)
        self.pattern = self._pattern(size + layout.X.shape[1], couplings)
        self.rows = Rows(self.pattern, couplings, layout.X)
        self.positions = {e: self.pattern.position(*self._entries(e)) for e in self.sparse}

    def _entries(self, e: int) -> tuple[Array, Array]:
        rows, cols = self.sparse[e].entries
        return rows + self.variables[e].start, cols + self.variables[e].start

    def _pattern(self, size: int, couplings: Couplings) -> Pattern:
        q = sum(s.variables for s in self.sparse.values())
        keys = [*(entry_keys(*self._entries(e), q) for e in self.sparse), *couplings.keys(q)]
        constraints = [
            constraint.shifted(self.variables[e].start)
            for e, prior in self.sparse.items()
            for constraint in prior.constraints
        ]
        # Independent groups have no fill. Beside dense effects, they keep their order too.
        one_factor = [bool(s.group_size) for s in self.sparse.values()] == [True]
        return Pattern(
            q, size - q, sorted_unique(keys), constraints, not one_factor, self._coordinates(q)
        )

    def _coordinates(self, size: int) -> Array | None:
        """Those of the largest effect that evolves over time, if it has any."""
        timed = [e for e, prior in self.sparse.items() if prior.evolves]
        for e in sorted(timed, key=lambda e: -self.sparse[e].variables):
            if (known := self.sparse[e].coordinates) is not None:
                coordinates = np.full((size, known.shape[1]), np.nan)
                coordinates[self.variables[e]] = known
                return coordinates
        return None

    @cached_property
    def coupled(self) -> sparse.csr_array | None:
        """The place of each entry of Q, in both triangles, unless Q is diagonal."""
        factors = self.pattern.factors
        entries = np.concatenate([np.zeros(0, np.intp), *self.positions.values()])
        if not len(off := entries[factors.rows[entries] != factors.cols[entries]]):
            return None
        entries = np.append(factors.diagonal, off)
        where = (
            np.append(factors.rows[entries], factors.cols[off]),
            np.append(factors.cols[entries], factors.rows[off]),
        )
        return sparse.csr_array((np.append(entries, off), where))

    @cached_property
    def budget(self) -> int:
        """How many steps of conjugate gradients cost as much as a factorisation."""
        analysis, entries = self.pattern.factors.analysis, self.index.size
        # In operations at the speed of memory, with a constant for the calls themselves
        to_factor = analysis.flops / 10 + 10 * analysis.nonzeros + 10 * entries
        return int(to_factor / (2 * analysis.nonzeros + 3 * entries + 1e5))

    @cached_property
    def blocks(self) -> tuple[Array, Array]:
        """The independent block of each variable, and of each cell."""
        factors = self.pattern.factors
        block = components(factors.size, factors.rows, factors.cols)
        return block, block[self.index[:, 0]]

    @cached_property
    def colours(self) -> tuple[Array, Array]:
        """The cells sorted by block, and each cell's rank in it. The first ranks are a sample."""
        block = self.layout.block
        order = np.lexsort((np.random.default_rng(0).random(len(block)), block))
        rank = np.empty_like(block)
        rank[order] = np.arange(len(block)) - np.searchsorted(block[order], block[order])
        return order, rank

    def prior(self, params: tuple[Arrays, ...], *, smooth: bool = False) -> SparseJointPrior:
        """With `smooth`, draws are smooth in the parameters, at a cost for dense effects."""
        return SparseJointPrior(self, params, smooth)


class SparseJointPrior(Penalty["SparseHessian"]):
    def __init__(self, solver: SparseSolver, params: tuple[Arrays, ...], smooth: bool) -> None:
        layout, pattern = solver.layout, solver.pattern
        self.solver, self.params, self.X, self.size = solver, params, layout.X, pattern.size
        designs, params = layout.given(params)
        self.precisions: dict[int, Precision] = {}
        self.products = {e: product.given(designs[e]) for e, product in solver.products.items()}
        self.loadings = {e: prior.loading(params[e]) for e, prior in solver.sparse.items()}
        self.covariances: dict[int, Covariance] = {}
        self.roots: dict[int, Root] = {}
        self.value, self.Q = np.ones(solver.index.shape), np.zeros(pattern.length)
        for e, prior in solver.sparse.items():
            self.precisions[e] = precision = prior.precision(params[e])
            self.value[:, solver.columns[e]] = self.products[e].values(self.loadings[e])
            self.Q[solver.positions[e]] = precision.Q
        for e, dense in solver.dense.items():
            self.value[:, solver.columns[e]] = designs[e].weights
            self.covariances[e] = dense.covariance(params[e])
            self.roots[e] = square_root(self.covariances[e].K, smooth=smooth)
            self.Q[pattern.factors.diagonal[solver.variables[e]]] = 1
        self.A = RowMatrix(solver.index, self.value, solver.effects_size)
        self.value = np.asfortranarray(self.value)
        self.logdet = sum(p.logdet for p in self.precisions.values())
        self.logdet += self.X.shape[1] * np.log(2 * np.pi)

    def colour(self, x: Array, transpose: bool = False) -> Array:
        """T x, or T' x."""
        if not self.roots:
            return x
        x = x.copy()
        for e, root in self.roots.items():
            span = self.solver.variables[e]
            x[span] = matmul(root.T.T if transpose else root.T, x[span])
        return x

    def congruent(self, S: Array, transpose: bool = False) -> Array:
        """T S T', or T' S T, on the pattern."""
        if not self.roots:
            return S
        pattern = self.solver.pattern
        tail = self.colour(pattern.tail(S), transpose)
        for e, root in self.roots.items():
            span = self.solver.variables[e]
            columns = slice(span.start - pattern.sparse, span.stop - pattern.sparse)
            tail[:, columns] = matmul(tail[:, columns], root.T if transpose else root.T.T)
        return pattern.with_tail(S, tail)

    def predictor(self, x: Array) -> Array:
        u, q = self.colour(x), self.solver.effects_size
        return self.A.times(u[:q]) + self.X @ u[q:] if self.size > q else self.A.times(u)

    def values(self, x: Array) -> Arrays:
        """Those of each effect, flattened, for a state or for one in each column."""
        solver, u = self.solver, self.colour(x)
        values = {e: u[span] for e, span in solver.variables.items()}
        for e, loading in self.loadings.items():
            index = solver.sparse[e].index
            values[e] = RowMatrix(
                index, np.broadcast_to(loading, index.shape), len(values[e])
            ).times(values[e])
        return tuple(values[e] for e in sorted(values))

    def gather(self, r: Array) -> Array:
        """T' Z' r."""
        u = self.A.transposed_times(r)
        return self.colour(np.concatenate([u, self.X.T @ r]) if self.X.shape[1] else u, True)

    def gram(self, w: Array) -> Array:
        """Z' diag(w) Z on the pattern."""
        return self.solver.rows.gram(self.value, self.A, w)

    def quadratic(self, S: Array) -> tuple[Array, Array]:
        """The diagonal of Z T S T' Z', and Z T S T' at the entries of Z."""
        return self.solver.rows.quadratic(self.value, self.A, self.congruent(S))

    @cached_property
    def _Q(self) -> Array | sparse.csr_array:
        """Its diagonal, if that is all."""
        if (coupled := self.solver.coupled) is None:
            return self.Q[self.solver.pattern.factors.diagonal]
        return sparse.csr_array(
            (self.Q[coupled.data], coupled.indices, coupled.indptr), coupled.shape
        )

    def times(self, x: Array) -> Array:
        """Q x, for a vector."""
        return self._Q * x if self._Q.ndim == 1 else self._Q @ x

    def penalty(self, x: Array, g: Array) -> float:
        return x.dot(self.times(x)) / 2

    def factor(self, W: Array) -> SparseHessian:
        return SparseHessian(self, W)

    def iterate(self, x: Array, d1: Array, W: Array, earlier: SparseHessian) -> Array | None:
        if self.solver.budget < 6 or W.min() < 0:
            return None
        # The constraints' multipliers would swamp a small residual, and lead the steps off them.
        project = self.solver.pattern.factors.project
        return linalg.conjugate_gradients(
            lambda v: project(self.times(v) + self.gather(W * self.predictor(v))),
            lambda r: project(earlier.factor.solve(r)),
            project(self.gather(d1) - self.times(x)),
            CG_TOLERANCE,
            self.solver.budget,
        )


class SparseHessian(Hessian):
    prior: SparseJointPrior

    def __init__(self, prior: SparseJointPrior, W: Array) -> None:
        self.prior, self.W = prior, W
        self.gram = prior.gram(W)
        self.P = prior.Q + prior.congruent(self.gram, transpose=True)
        self.factor = prior.solver.pattern.factors.factor(self.P)
        self.logdet = self.factor.logdet - prior.logdet

    def step(self, x: Array, d1: Array) -> Array:
        return self.factor.solve(self.prior.gather(d1) - self.prior.times(x))

    def solve(self, r: Array) -> Array:
        return self.factor.solve(self.prior.gather(r))

    def times(self, rows: Array) -> Array:
        return self.prior.predictor(self.solve(rows.T)).T

    @cached_property
    def variance(self) -> Array:
        return self.prior.quadratic(self.factor.inverse)[0]

    def products(self, x: Array, g: Array) -> Array:
        return x @ np.transpose([self.prior.times(state) for state in x])

    def squared(self, r: Array) -> Array:
        prior = self.prior
        return prior.quadratic(self.factor.sandwich(prior.congruent(prior.gram(r), True)))[0]

    def covariances(self, partners: int | None = None) -> Iterator[Covariances]:
        # Blocks are independent, so one solve gives a column of C in each of them.
        layout, (order, rank) = self.prior.solver.layout, self.prior.solver.colours
        largest, width = layout.block_sizes.max(), max(PIECE // layout.cells, 32)
        largest, starts = min(largest, partners or largest), np.zeros(1, np.intp)
        weight = np.maximum(layout.block_sizes / largest, 1)[layout.block, None]
        if len(layout.block_sizes) > 1:
            starts = (np.cumsum(layout.block_sizes) - layout.block_sizes)[layout.block]
        for first in range(0, largest, width):
            ranks = np.arange(first, min(first + width, largest))
            solved = self.solve((rank[:, None] == ranks).astype(float))
            partner = order[np.minimum(starts[:, None] + ranks, layout.cells - 1)]
            yield Covariances(partner, self.prior.predictor(solved), solved, weight)

    def adjoint(self, logdet: bool = True) -> SparseAdjoint:
        return SparseAdjoint(self, logdet)

    def moves(self) -> SparseMoves:
        return SparseMoves(self)


class SparseMoves(Moves):
    """A step is a change of the state."""

    def __init__(self, hessian: SparseHessian) -> None:
        self.hessian, self.prior = hessian, hessian.prior
        self.block, self.cell_block = self.prior.solver.blocks

    def noise(self, rng: np.random.Generator, count: int) -> Array:
        factor = self.hessian.factor
        return factor.root(rng.standard_normal((factor.dimension, count))).T

    def kick(self, r: Array) -> tuple[Array, Array]:
        return (step := self.hessian.solve(r.T)).T, self.prior.predictor(step).T

    def predictor(self, step: Array) -> Array:
        return self.prior.predictor(step.T).T

    def values(self, x: Array, step: Array) -> Arrays:
        return tuple(values.T for values in self.prior.values((x + step).T))


class SparseAdjoint(Adjoint):
    """From the adjoint of C to those of Z, T and Q."""

    def __init__(self, hessian: SparseHessian, logdet: bool) -> None:
        self.hessian, self.prior = hessian, hessian.prior
        self.solver, self.factor = self.prior.solver, hessian.factor
        self.P_bar = self.factor.inverse / -2 if logdet else np.zeros(hessian.P.shape)
        self.logdet_bar = 0.5 if logdet else 0.0  # of that of Q
        self.W_bar: Array | float = 0.0
        self._traced: Array | float = 0.0  # the part of P_bar that `curvature` has passed on
        self.value_bar = np.zeros(self.prior.value.shape, order="F")
        self.T_bar = {e: np.zeros(root.T.shape) for e, root in self.prior.roots.items()}
        self._draws: ConstrainedRootAdjoint | None = None
        designs = enumerate(self.solver.layout.designs)
        self._varied = [e for e, A in designs if A.factors or e in self.solver.sparse]

    def _add_predictor(self, g_bar: Array, x: Array) -> None:
        """The term sum(g_bar * Z T x) at fixed x, with a column of each for every term."""
        u = self.prior.colour(x)
        for e in self._varied:
            for a in range(self.solver.columns[e].start, self.solver.columns[e].stop):
                self.value_bar[:, a] += np.einsum("ij,ij->i", g_bar, u[self.solver.index[:, a]])
        if self.T_bar:
            u_bar = self.prior.A.transposed_times(g_bar)
            for e, T_bar in self.T_bar.items():
                span = self.solver.variables[e]
                T_bar += matmul(u_bar[span], x[span].T)

    def _add_trace(self, w: Array, gram: Array, S: Array) -> Array:
        """The term trace(S T' Z' diag(w) Z T) at fixed S, where gram = Z' diag(w) Z.

        Gives the adjoint of w.
        """
        prior, pattern = self.prior, self.solver.pattern
        w_bar, product = prior.quadratic(S)
        self.value_bar += 2 * w[:, None] * product
        if self.T_bar:
            G, TS = pattern.tail(gram), prior.colour(pattern.tail(S))
            for e, T_bar in self.T_bar.items():
                span = self.solver.variables[e]
                columns = slice(span.start - pattern.sparse, span.stop - pattern.sparse)
                T_bar += 2 * matmul(G[:, columns].T, TS[:, columns])
        return w_bar

    def add_variance(self, c_bar: Array) -> None:
        gram = self.prior.gram(c_bar)
        self.P_bar = self.P_bar - self.factor.sandwich(self.prior.congruent(gram, transpose=True))
        self._add_trace(c_bar, gram, self.factor.inverse)

    def add_quadratic(self, weight: float, r: Array, solved: Array) -> None:
        x = solved[:, None]
        self.P_bar = self.P_bar - weight * self.factor.outer(x, x)
        self._add_predictor(2 * weight * r[:, None], x)

    def add_covariances(self, piece: Covariances, C_bar: Array) -> None:
        assert piece.solved is not None
        solved = self.hessian.solve(C_bar)
        self.P_bar = self.P_bar - self.factor.outer(solved, piece.solved)
        self._add_predictor(C_bar, piece.solved)
        self._add_predictor(1.0 * (piece.partner == np.arange(len(C_bar))[:, None]), solved)

    def add_draws(self, z: Array, x: Array, delta_bar: Array) -> None:
        self._draws = self._draws or ConstrainedRootAdjoint(self.factor)
        self._draws.add(z, x, self.prior.gather(delta_bar))
        self._add_predictor(delta_bar, x)

    def curvature(self) -> Array:
        if self._draws:
            self.P_bar, self._draws = self.P_bar + self._draws.result(), None
        new, self._traced = self.P_bar - self._traced, self.P_bar
        self.W_bar = self._add_trace(self.hessian.W, self.hessian.gram, new) + self.W_bar
        return self.W_bar

    def finish(self, x: Array, d1: Array, g_bar: Array, solved: Array) -> tuple[Arrays, ...]:
        prior, solver, W = self.prior, self.solver, self.hessian.W
        # The mode solves T' Z' d1(Z T x) = Q x, and `solved` is the multiplier of that equation.
        along_mode = d1 + g_bar - W * prior.predictor(solved)
        self._add_predictor(np.column_stack([along_mode, d1]), np.column_stack([x, solved]))
        Q_bar = self.P_bar - self.factor.outer(x[:, None], (x / 2 + solved)[:, None])
        out = {e: prior.covariances[e].pullback(self._K_bar(e)) for e in solver.dense}
        for e, product in prior.products.items():
            loading_bar = product.adjoint(self.value_bar[:, solver.columns[e]])
            out[e] = prior.precisions[e].pullback(
                loading_bar, Q_bar[solver.positions[e]], self.logdet_bar
            )
        for e, design in enumerate(solver.layout.designs):
            if design.factors:
                bar = self.value_bar[:, solver.columns[e]]
                if e in prior.products:
                    bar = prior.products[e].weight_adjoint(bar, prior.loadings[e])
                out[e] += design.pullback(prior.params[e], bar)
        return tuple(out[e] for e in sorted(out))

    def _K_bar(self, e: int) -> Array:
        return np.asfortranarray(self.prior.roots[e].pullback(self.T_bar[e]))
