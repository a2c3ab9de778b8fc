"""The E steps of Hosseini's EM gradient algorithms (2016): the effects, given the responses.

Her complete data are the responses and x = eta + g at each site. Here x takes the mean of `eta`
over each cell, so a covariate that varies within a site stays with the responses.
"""

import copy
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core import linalg
from pymc_laplace.core.families.base import Density, Family
from pymc_laplace.core.indexing import summing
from pymc_laplace.core.likelihood import Response
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.importance import BATCH, log_sum
from pymc_laplace.core.methods.laplace import Expansion, Laplace
from pymc_laplace.core.methods.separable import invert
from pymc_laplace.core.mode import find_mode
from pymc_laplace.core.roots import square_root
from pymc_laplace.core.solvers.dense import DenseJointPrior
from pymc_laplace.core.types import Array, Parameters

CHAINS = 100


class _Quadratic(Density):
    """A log-density, replaced by its expansion to second order around `centre`."""

    def __init__(self, exact: Density, centre: Array) -> None:
        self.exact, self.centre, self.constant = exact, centre, exact.constant

    def _expand(self, d: list[Array], f: Array, order: int) -> list[Array]:
        r = f - self.centre
        out = [d[0] + r * (d[1] + r * d[2] / 2), d[1] + r * d[2], d[2] + 0 * r]
        return [*out, *[0 * r] * 3][: order + 1]

    def derivatives(self, f: Array, order: int) -> list[Array]:
        return self._expand(self.exact.derivatives(self.centre, 2), f, order)

    def slopes(self, f: Array, order: int) -> list[list[Array]]:
        return [self._expand(d, f, order) for d in self.exact.slopes(self.centre, 2)]


class _QuadraticResponse(Response):
    def __init__(self, exact: Response, centre: Array) -> None:
        vars(self).update(vars(exact))
        self.centre = centre

    def density(self, family: Family) -> Density:
        return _Quadratic(super().density(family), self.centre)


@dataclass(frozen=True)
class CompleteData:
    """Equally weighted points g, one to a row, that stand for the effects at the given `eta`."""

    marginal: Marginal
    eta: Array
    g: Array

    def evaluate(
        self, params: Parameters, base: Array | None = None
    ) -> tuple[Array, float, Parameters]:
        """Each point's complete log-likelihood, up to a constant; an average; and its gradient.

        Without `base` the average is the mean, which is EM's function Q. With `base`, the points'
        values where they were drawn, it is the log of the mean likelihood ratio to that place.
        """
        marginal, layout = self.marginal, self.marginal.layout
        with marginal.working():
            lik, prior = marginal.likelihood(params), DenseJointPrior(layout, params.effects)
            P, logdet = invert(prior, lik.informed)
            share = lik.weights / layout.spread(np.where(lik.informed, layout.pool(lik.weights), 1))
            g = self.g - layout.pool(share * (lik.eta - self.eta))  # x stays where it is
            Pg = linalg.matmul(g, P)
            parts = np.array_split(np.arange(len(g)), 1 + len(g) * layout.rows // BATCH)
            if layout.cells == layout.rows and not lik.family.roles:
                parts = []  # given x, the responses do not depend on the parameters
            joint = lik.constant - (np.einsum("ij,ij->i", g, Pg) + logdet) / 2
            for k in parts:
                joint[k] += lik.rows(g[k], 0)[0].sum(axis=1)
            if base is None:
                value, w = joint.mean(), np.full(len(g), 1 / len(g))
            else:
                total = log_sum(joint - base)
                value, w = total - np.log(len(g)), np.exp(joint - base - total)
            d1 = sum((w[k] @ lik.rows(g[k], 1)[1] for k in parts), np.zeros(layout.rows))
            eta_bar = d1 + share * layout.spread(w @ Pg - layout.pool(d1))
            family_bar = np.zeros((len(lik.family.roles), layout.rows))
            for k in parts:
                for bar, (slope,) in zip(family_bar, lik.slopes(g[k], 0), strict=True):
                    bar += w[k] @ slope
            K_bar = (linalg.matmul(Pg.T * w, Pg) - P) / 2
            effects = prior.pullback(np.asfortranarray(K_bar))
        return joint, float(value), Parameters(eta_bar, tuple(family_bar), effects)


class EStep:
    """The Gaussian approximation at the mode, which is her equation 3."""

    def __init__(self, marginal: Marginal, params: Parameters) -> None:
        self.marginal = marginal
        with marginal.working():
            prior = DenseJointPrior(marginal.layout, params.effects)
            self.at = at = Expansion(find_mode(marginal.likelihood(params), prior), 3)
        self.likelihood, self.mode = at.likelihood, at.mode.g

    def _root(self) -> Array:
        return square_root(self.at.hessian.C, smooth=False).T

    def working_model(self) -> Marginal:
        """The linear model in which this Gaussian is the exact posterior.

        By Fisher's identity, its score is the expected complete score of her equation 9.
        """
        model = copy.copy(self.marginal.with_method(Laplace()))
        model.response = _QuadraticResponse(model.response, self.likelihood.predictor(self.mode))
        return model

    def points(self) -> CompleteData:
        """Two points on each axis. They have this mean and covariance, so Q is her equation 12."""
        with self.marginal.working():
            axes = np.sqrt(len(self.mode)) * self._root().T
        g = self.mode + np.vstack([axes, -axes])
        return CompleteData(self.working_model(), self.likelihood.eta, g)

    def metropolis(self, draws: int, rng: np.random.Generator) -> CompleteData:
        """Draws from the exact posterior by Metropolis-Hastings, chain after chain.

        The proposal is Crank and Nicolson's: it leaves this Gaussian, moved by its skewness,
        invariant, so only what the Gaussian misses decides. Blocks are accepted separately.
        """
        at, layout = self.at, self.marginal.layout
        by_block = summing(layout.block, len(layout.block_sizes))

        def missed(noise: Array) -> Array:
            delta = shift + noise
            r = self.likelihood.cells(self.mode + delta, 0)[0]
            r -= delta * (at.D[1] + tilt + at.D[2] / 2 * delta)
            return (by_block @ r.T).T

        def fresh() -> Array:
            return linalg.matmul(rng.standard_normal((CHAINS, len(T))), T.T)

        def move(size: float) -> float:
            proposal = np.sqrt(1 - size**2) * noise + size * fresh()
            new = missed(proposal)
            accept = new - current > -rng.standard_exponential(new.shape)
            np.copyto(current, new, where=accept)
            np.copyto(noise, proposal, where=accept[:, layout.block])
            return float(accept.mean())

        with self.marginal.working():
            T, tilt = self._root(), at.D[3] * at.hessian.variance / 2
            shift, noise, size, rate = T @ (tilt @ T), fresh(), 1.0, 1.0
            current = missed(noise)
            for _ in range(50):
                rate = move(size)
                size = min(1.0, size * np.exp(rate - 0.4))
            thin = int(np.clip(1 / (size**2 * max(rate, 0.1)), 1, 50))
            g = np.empty((CHAINS, draws // CHAINS, len(T)))
            for k in range(-20, g.shape[1]):
                for _ in range(thin):
                    move(size)
                g[:, max(k, 0)] = self.mode + shift + noise
        return CompleteData(self.marginal, self.likelihood.eta, g.reshape(-1, len(T)))
