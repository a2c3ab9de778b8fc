"""Normal responses in groups, reduced once to cross-products, with the coefficients profiled out.

The responses have the covariance sigma^2 V, with V = I + Z L L' Z' and a root L / sigma for each
effect. The effect with the most values is taken out group by group, which leaves V1. The others,
the coefficients' columns X and the responses y then form one small matrix of cross-products under
inv(V1).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.types import Array

WIDEST, MOST = 150, 5_000_000  # columns of [Z X y], and its entries


@dataclass(frozen=True)
class Profile:
    """The log-likelihood at the `coefficients`, and its slopes in those, sigma and each root."""

    value: float
    coefficients: Array
    coefficient_slopes: Array
    sigma_slope: float
    root_slopes: list[Array]


def suits(structures: Sequence[Structure], coefficients: int) -> bool:
    """Whether each row takes one group of each effect, and the matrix is small."""
    for s in structures:
        if not s.prior.shares_root or s.design.factors or s.design.index.shape[1] != _width(s):
            return False
        if not np.all(s.design.index == s.design.index[:, :1] + np.arange(_width(s))):
            return False
    width = sum(sorted(s.prior.size for s in structures)[:-1]) + coefficients + 1
    return bool(structures) and width <= min(WIDEST, MOST / len(structures[0].design.index))


def _width(structure: Structure) -> int:
    return structure.prior.group_size or 0


class CrossProducts:
    """With `restricted`, the coefficients are integrated out under a flat prior."""

    def __init__(
        self, structures: Sequence[Structure], X: Array, y: Array, weights: Array, restricted: bool
    ) -> None:
        self.first, *self.others = np.argsort([-s.prior.size for s in structures], kind="stable")
        main, root = structures[self.first], np.sqrt(weights)[:, None]
        k, size, index = _width(main), main.prior.size, main.design.index
        rest = [structures[e] for e in self.others]
        W = root * np.column_stack([*(s.design.array for s in rest), X, y])
        Z = root * main.design.weights
        self.A, self.B = np.zeros((size, k)), np.zeros((size, W.shape[1]))
        for j, column in enumerate(Z.T):
            for sums, values in ((self.A, Z), (self.B, W)):
                places = index[:, [j]] * values.shape[1] + np.arange(values.shape[1])
                sums.ravel()[:] += np.bincount(
                    places.ravel(), (column * values.T).T.ravel(), sums.size
                )
        self.A, self.B, self.D = self.A.reshape(-1, k, k), self.B.reshape(-1, k, len(W.T)), W.T @ W
        # The positions of the other effects' values in the matrix, with a row for each group
        ends = np.cumsum([0, *(s.prior.size for s in rest)])
        pairs = zip(rest, ends, strict=False)
        self.groups = [(a + np.arange(s.prior.size)).reshape(-1, _width(s)) for s, a in pairs]
        self.effects = int(ends[-1])
        self.integrated = self.effects + restricted * X.shape[1]
        self.df = float(weights.sum()) - restricted * X.shape[1]

    def __call__(
        self, sigma: float, roots: Sequence[Array], coefficients: Array | None = None
    ) -> Profile:
        """At the best coefficients, unless they are given and it is not restricted.

        Raises LinAlgError where the cross-products have lost all their digits.
        """
        A, B, c, L = self.A, self.B, self.integrated, roots[self.first] / sigma
        AL = A @ L
        P = np.eye(len(L)) + L.T @ AL
        scalar = len(L) == 1
        taken = (L / P if scalar else L @ np.linalg.inv(P)) @ L.T
        logdet = np.log(P if scalar else np.linalg.det(P)).sum()
        U = taken @ B
        T = self.D - B.reshape(-1, len(self.D)).T @ U.reshape(-1, len(self.D))

        scales = np.eye(len(T))
        for e, at in zip(self.others, self.groups, strict=True):
            scales[at[:, :, None], at[:, None]] = roots[e] / sigma
        S = scales.T @ T @ scales
        S.flat[: self.effects * (len(S) + 1) : len(S) + 1] += 1
        R, failed = lapack.dpotrf(S)
        if failed:
            raise np.linalg.LinAlgError("the residuals have no variance")
        residual, J, q = R[:, -1].copy(), scales @ lapack.dtrtri(R)[0], self.effects
        residual[: -1 if coefficients is None else q] = 0
        if coefficients is not None:
            residual[q:] -= R[q:, q:-1] @ coefficients
        squares = residual @ residual
        logdet += 2 * np.log(R.diagonal()[:c]).sum()
        value = -(logdet + squares / sigma**2 + self.df * np.log(2 * np.pi * sigma**2)) / 2

        # The slope in a root L is (a a' / sigma^2 - Z' inv(V) Z) L over its groups, with
        # a = Z' inv(V) (y - X beta). The columns of H give a and what the others take of V1.
        best = J @ residual
        H = np.column_stack([J[:, :c], best / sigma])
        blocks = {self.first: (A - A @ taken @ A, (B - A @ U) @ H)}
        for e, at in zip(self.others, self.groups, strict=True):
            blocks[e] = T[at[:, :, None], at[:, None]], T[at] @ H
        slopes, sigma_slope = [], (squares / sigma**2 - self.df) / sigma
        for e, root in enumerate(roots):
            own, shared = blocks[e]
            total = np.einsum("gia,gja->ij", shared, shared) - own.sum(axis=0)
            slopes.append(total @ root / sigma**2)
            sigma_slope -= np.vdot(slopes[-1], root) / sigma
        pull = residual @ R[:, q:-1] / sigma**2
        return Profile(float(value), -best[q:-1], pull, float(sigma_slope), slopes)
