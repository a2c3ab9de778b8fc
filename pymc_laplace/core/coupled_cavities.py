"""Each row's density given the other rows, where it has several predictors.

They are jointly normal under Laplace's Gaussian, with the covariance S = R R'. Without the row's
own quadratic, of slope d and curvature W, their covariance is R (I - R' W R)^-1 R'.
A Gauss-Hermite rule integrates the row's density over that cavity.
"""

import numpy as np
from scipy.special import logsumexp

from pymc_laplace.core.coupled.likelihood import CoupledLikelihood
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.joint_normal import JointNormal
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.importance import BATCH
from pymc_laplace.core.methods.quadrature import gauss_hermite
from pymc_laplace.core.simulate import draw_responses
from pymc_laplace.core.solvers.base import Hessian
from pymc_laplace.core.types import Array, Parameters


def _times(matrices: Array, vectors: Array) -> Array:
    return np.einsum("nij,...jn->...in", matrices, vectors)


class CoupledCavities:
    """Matrices lie by rows. Vectors lie by predictors, by rows, in the unit of their entries."""

    def __init__(self, marginal: Marginal, gaussian: Gaussian[Hessian]) -> None:
        self.marginal, self.gaussian, self.matched = marginal, gaussian, gaussian
        likelihood, hessian = gaussian.likelihood, gaussian.factor
        assert isinstance(likelihood, CoupledLikelihood)
        self.layout = layout = likelihood.layout
        with marginal.working():
            c, units = layout.spread(hessian.variance), np.outer(layout.units, layout.units)
            S = layout.covariances(c) * units[:, :, None]
            R = JointNormal(0 * S[0], S).root().T
            weights = gaussian.row_curvature.reshape(len(layout.sheets), -1)
            W = np.einsum("sn,si,sj->nij", weights, layout.sheets, layout.sheets)
            values, vectors = np.linalg.eigh(np.eye(layout.predictors) - R.mT @ W @ R)
            # The other rows may be convex here. Then they still leave a proper cavity.
            self.sds = np.sqrt(np.maximum(np.abs(values), 1e-12))
            self.root, self.inverse = R @ vectors, vectors.mT @ np.linalg.pinv(R)
            # The skewness of the other rows moves the mean.
            shift = self.own(layout.spread(hessian.prior.predictor(gaussian.shift)))
            tilt = self.own(likelihood.tilt(gaussian.g, c)) / 2
            self.drift = _times(self.inverse, shift) - _times(self.root.mT, tilt)
        self.moves = hessian.moves()

    def own(self, entries: Array) -> Array:
        return entries.reshape(len(self.layout.sheets), -1)[: self.layout.predictors]


class CoupledLeftOut:
    """As `LeftOut`. In the coordinates v of `root`, the Gaussian is standard, and the cavity has
    the precisions `sds` squared.
    """

    def __init__(
        self, cavities: CoupledCavities, params: Parameters, pull: Array | None = None
    ) -> None:
        self.cavities, self.params, marginal = cavities, params, cavities.marginal
        gaussian, layout, sds = cavities.gaussian, cavities.layout, cavities.sds.T
        with marginal.working():
            likelihood, g = marginal.likelihood(params), gaussian.g
            if pull is not None:
                g = g + gaussian.factor.prior.predictor(gaussian.factor.solve(pull))
            slopes = _times(cavities.root.mT, cavities.own(likelihood.rows(g, 1)[1]))
            self.g, self.mean = layout.spread(g), (cavities.drift - slopes) / sds**2
            nodes, log_weights = gauss_hermite(9 if layout.predictors == 2 else 5, len(sds))
            terms = []
            for batch in np.array_split(nodes, len(nodes) * layout.rows // BATCH + 1):
                v = batch[:, :, None] + cavities.drift
                f = likelihood.eta + self._entries(v)
                ratio = np.log(sds) + (batch[:, :, None] ** 2 - (sds * (v - self.mean)) ** 2) / 2
                terms.append(likelihood.at_predictor(f, 0)[0][:, : layout.rows] + ratio.sum(axis=1))
            values = logsumexp(np.fmax(np.vstack(terms), -np.inf) + log_weights[:, None], axis=0)
        self.log_densities = np.where(likelihood.active[: layout.rows], values, 0.0)

    def _entries(self, v: Array) -> Array:
        moves = self.cavities.layout.sheets @ _times(self.cavities.root, v)
        return self.g + moves.reshape(*v.shape[:-2], -1)

    def draw(self, rng: np.random.Generator) -> Array:
        cavities, layout = self.cavities, self.cavities.layout
        with cavities.marginal.working():
            step = layout.spread(cavities.moves.predictor(cavities.moves.noise(rng, 1)[0]))
            v = self.mean + _times(cavities.inverse, cavities.own(step)) / cavities.sds.T
            given = cavities.marginal.given(self.params, layout.by_predictor(self._entries(v)))
        return draw_responses(*given, rng)
