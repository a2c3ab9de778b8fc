"""The exact evaluations. At each value of the outer parameters, the coefficients are integrated.

All is in the whitened coordinates w of the posterior's peak: the `outer` entries first, and then
the linear coefficients b. Their prior enters as a quadratic, for which weights make up later.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_laplace.bayes.integration.skewness import Skewness
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak
from pymc_laplace.bayes.sampling.proposal import Whitening
from pymc_laplace.bayes.sampling.target import LogPosterior, Sloped
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.types import Array

STEP = 0.1  # in standard deviations, for the curvature of the prior and of the likelihood
NEWTON = 6  # steps towards the coefficients' mode
NEAR = 0.2  # standard deviations from it, where one more step needs no evaluation
SLIGHT = 0.02  # a relative error of the working information that is not followed from node to node


@dataclass(frozen=True)
class Node:
    """`value` is the maximum over b. The slopes were taken a little way from that `mode`."""

    outer: Array
    value: float
    outer_slopes: Array
    inner_slopes: Array
    mode: Array
    precision: Array


class Evaluator:
    """Its `target` starts each search for the effects from their mode at the peak."""

    def __init__(self, target: LogPosterior, peak: PosteriorPeak) -> None:
        inner = target.linear.copy()
        inner[0] &= not inner.all()  # something must be outer
        self.target, self.whitening = target, Whitening.at(peak, inner)
        self.size = size = self.whitening.others
        self.X = self.whitening.basis[target.linear, size:].T @ target.columns
        self.prior_slope, bend = self._prior()
        values, vectors = np.linalg.eigh(bend)
        self.prior_precision = vectors * np.maximum(values, 0) @ vectors.T

        working, residuals, d3 = self._working(self.exact(np.zeros(target.size)).results)
        self.exact_precision = np.eye(len(bend)) - bend + self.prior_precision
        # The exact precision has these ratios to the working one, along these axes.
        inverse = np.linalg.inv(np.linalg.cholesky(working))
        self.ratios, self.axes = np.linalg.eigh(inverse @ self.exact_precision @ inverse.T)
        self._rows = residuals, d3

    def skewness(self, root: Array) -> Skewness:
        """At the peak, for coefficients that are `root` times standard ones."""
        residuals, d3 = self._rows
        return Skewness(residuals.T @ root, d3)

    def _prior(self) -> tuple[Array, Array]:
        """The slope in b of all but the GLMMs, and minus its Hessian."""
        steps = STEP * self.whitening.basis[:, self.size :].T

        def rest(moves: Array) -> Array:
            return self.target.rest(self.whitening.centre + moves)

        here, bend = rest(np.zeros((1, self.target.size))), np.zeros((len(steps),) * 2)
        if not len(steps):
            return np.zeros(0), bend
        ahead, behind = rest(steps), rest(-steps)
        for j, step in enumerate(steps):
            bend[j, j:] = bend[j:, j] = ahead[j] + ahead[j:] - rest(step + steps[j:]) - here
        np.fill_diagonal(bend, 2 * here - ahead - behind)
        if not np.isfinite(bend).all():
            raise NumericalError("the density of a coefficient's prior ends beside the peak")
        return (ahead - behind) / (2 * STEP), bend / STEP**2

    def quadratic_prior(self, b: Array) -> Array:
        return np.sum(b * (self.prior_slope - b @ self.prior_precision / 2), axis=-1)

    def exact(self, w: Array, basis: Array | None = None) -> Sloped:
        """The GLMMs' log-likelihood, with its slopes along these columns in w."""
        whitening = self.whitening
        basis = whitening.basis if basis is None else whitening.basis @ basis
        return self.target.likelihood(whitening.points(w), basis)

    def _working(self, results: Sequence[Result]) -> tuple[Array, Array, Array]:
        """The precision of b, if the rows' curvatures were constant: X' inv(inv(W) + K) X.

        Also what the effects leave of each column of X, and each row's third derivative.
        """
        precision, residuals, d3 = self.prior_precision.copy(), self.X.copy(), []
        for t, result in enumerate(results):
            gaussian, marginal = result.gaussian, self.target.marginals[t]
            X, layout = residuals[:, self.target.problem.predictor.rows(t)], marginal.layout
            with marginal.working():
                pulls = gaussian.row_curvature * X
                for column, pull in zip(X, layout.pool(pulls), strict=True):
                    column -= layout.spread(
                        gaussian.factor.prior.predictor(gaussian.factor.solve(pull))
                    )
                precision += pulls @ X.T
                d3.append(gaussian.likelihood.rows(gaussian.g, 3)[3])
        if not np.linalg.eigvalsh(precision).min(initial=1) > 0:
            raise NumericalError("the coefficients have no information")
        return (precision + precision.T) / 2, residuals, np.concatenate(d3)

    def _slopes(self, outer: Array, b: Array) -> tuple[Sloped, Array]:
        """And the slopes in b, with the quadratic prior."""
        at = self.exact(np.append(outer, b))
        return at, at.slopes[self.size :] + self.prior_slope - self.prior_precision @ b

    def node(self, w: Array) -> Node:
        """At the outer entries of w. Its coefficients are the start for their mode."""
        outer, b = w[: self.size], w[self.size :]
        for _ in range(NEWTON):
            at, slopes = self._slopes(outer, b)
            root = np.linalg.cholesky(self._working(at.results)[0]) @ self.axes
            ratios, white = self.ratios, np.linalg.solve(root, slopes)
            if np.sum(white**2 / ratios) < NEAR**2 * (1 + len(b) / 10):
                break
            b = b + np.linalg.solve(root.T, np.clip(white / ratios, -4, 4))
        else:
            raise NumericalError("the mode of the coefficients was not found")
        if np.abs(ratios - 1).sum() > SLIGHT * np.sqrt(len(b)):
            # The ratios change too. One difference along all the axes at once measures them.
            step = STEP / max(len(b), 10)
            moved = self._slopes(outer, b + np.linalg.solve(root.T, np.full(len(b), step)))[1]
            ratios = np.linalg.solve(root, slopes - moved) / step
            if ratios.min() <= 0:
                raise NumericalError("the coefficients have no mode")
        value = at.value + self.quadratic_prior(b) + np.sum(white**2 / ratios) / 2
        mode = b + np.linalg.solve(root.T, white / ratios)
        return Node(outer, value, at.slopes[: self.size], slopes, mode, root * ratios @ root.T)
