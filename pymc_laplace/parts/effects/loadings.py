"""The loadings of a covariance of low rank, as one PyMC variable.

Loadings L and L Q give the same covariance for any orthogonal Q. So d of the k rows are *anchors*:
they form a lower triangle with a positive diagonal, which fixes the rotation and the signs.

The prior is that of independent normal loadings, rotated to this form. The entries on that diagonal
then follow chi distributions with d, d - 1, ..., 1 degrees of freedom, and the covariance has the
same prior whichever rows are the anchors (Leung and Drton 2016).
"""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.distribution import Continuous, SymbolicRandomVariable
from pymc.logprob.transforms import Transform
from pytensor.tensor.random.utils import normalize_size_param
from scipy.special import gammaln

from pymc_laplace.compat import shared_rng
from pymc_laplace.core.types import Array


class Anchored(Transform):
    """The loadings are `basis @ W`, and the anchors are rows of W.

    The unconstrained vector has the logarithms of their diagonal, and then W's other free entries.
    """

    name = "anchored"

    def __init__(self, basis: Array, anchors: Array) -> None:
        self.basis, self.inverse, self.anchors = basis, np.linalg.inv(basis), anchors
        self.rank = d = len(anchors)
        free = np.ones((len(basis), d), bool)
        free[anchors] = np.tri(d, k=-1, dtype=bool)
        self.entries = np.append(anchors * d + np.arange(d), np.flatnonzero(free))  # of W
        self.size = len(self.entries)

    def forward(self, value: Any, *inputs: Any) -> Any:
        entries = pt.dot(self.inverse, value).flatten()[self.entries]
        return pt.concatenate([pt.log(entries[: self.rank]), entries[self.rank :]])

    def backward(self, value: Any, *inputs: Any) -> Any:
        place = np.full(len(self.basis) * self.rank, self.size)
        place[self.entries] = np.arange(self.size)
        entries = pt.concatenate([pt.exp(value[: self.rank]), value[self.rank :], np.zeros(1)])
        W = entries[place.reshape(-1, self.rank)]
        if not np.triu(self.basis, 1).any():  # an infinite entry must leave the other rows alone
            return self.basis.diagonal()[:, None] * W
        return pt.dot(self.basis, W)

    def log_jac_det(self, value: Any, *inputs: Any) -> Any:
        return value[: self.rank].sum()

    def matrix(self, z: Array) -> Array:
        """W, from the unconstrained vector."""
        W = np.zeros((len(self.basis), self.rank))
        W.flat[self.entries] = np.append(np.exp(z[: self.rank]), z[self.rank :])
        return W

    def rotation(self, W: Array) -> Array:
        """The Q for which any `W @ Q` has the anchors' form."""
        Q, R = np.linalg.qr(W[self.anchors].T)
        return Q * np.where(R.diagonal() < 0, -1, 1)

    def vector(self, W: Array) -> Array:
        """The unconstrained vector with the covariance of any W."""
        entries = (W @ self.rotation(W)).flat[self.entries]
        return np.append(np.log(entries[: self.rank].clip(1e-100)), entries[self.rank :])


class RotatedNormalRV(SymbolicRandomVariable):
    name = "rotated_normal"
    extended_signature = "[rng],[size],(k,k),(k,k),(k,d)->[rng],(k,d)"
    _print_name = ("RotatedNormal", "\\operatorname{RotatedNormal}")

    @classmethod
    def rv_op(
        cls, basis: Any, inverse: Any, picks: Any, *, size: Any = None, rng: Any = None
    ) -> Any:
        """`picks` has a one in each column, in the row of that anchor."""
        rng, size = shared_rng() if rng is None else rng, normalize_size_param(size)
        given = [rng, size, basis, inverse, picks]
        basis, inverse, picks = (x.type() for x in given[2:])
        next_rng, W = pt.random.normal.make_node(rng, picks.type.shape, 0.0, 1.0).outputs
        top = picks.T @ W
        rotated = pt.linalg.solve_triangular(pt.linalg.cholesky(top @ top.T), top @ W.T, lower=True)
        draw = basis @ (rotated.T * (1 - picks @ np.tri(picks.type.shape[1], k=-1).T))
        return cls(inputs=[rng, size, basis, inverse, picks], outputs=[next_rng, draw])(*given)


class RotatedNormal(Continuous):
    """Its density is that of the free entries of W."""

    rv_type = RotatedNormalRV
    rv_op = RotatedNormalRV.rv_op

    @classmethod
    def dist(cls, form: Anchored) -> Any:  # type: ignore[override]
        picks = np.eye(len(form.basis))[:, form.anchors]
        return super().dist([pt.constant(x) for x in (form.basis, form.inverse, picks)])

    def support_point(rv: Any, size: Any, basis: Any, inverse: Any, picks: Any) -> Any:
        d = picks.type.shape[1]
        return pt.dot(basis, (1 - pt.dot(picks, np.tri(d, k=-1).T)) / 2)

    def logp(value: Any, basis: Any, inverse: Any, picks: Any) -> Any:
        (k, d), W = picks.type.shape, pt.dot(inverse, value)
        diagonal, df = (W * picks).sum(axis=0), np.arange(d, 0, -1)
        constant = (k * d - df.sum()) * np.log(2 * np.pi) / 2
        constant += np.sum((df / 2 - 1) * np.log(2) + gammaln(df / 2))
        logp = (pt.log(diagonal[:-1]) * (df[:-1] - 1)).sum() - (W**2).sum() / 2 - constant
        above = (W * pt.dot(picks, np.tri(d, k=-1).T)) ** 2
        return pt.where(pt.all(diagonal >= 0) & (above.sum() < 1e-12), logp, -np.inf)
