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

PROBE = 0.01  # in standard deviations, for the curvature of the likelihood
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
        self.prior_slope, self.prior_precision = self._prior()

        outer, units = np.zeros(size), np.eye(target.size - size)
        peak_at, slopes = self._slopes(outer, np.zeros(len(units)))
        falls = [slopes - self._slopes(outer, PROBE * unit)[1] for unit in units]
        exact = np.reshape(falls, units.shape) / PROBE
        working, self._residuals = self._working(peak_at.results)
        # The exact precision has these ratios to the working one, along these axes.
        inverse = np.linalg.inv(np.linalg.cholesky(working))
        self.ratios, self.axes = np.linalg.eigh(inverse @ (exact + exact.T) @ inverse.T / 2)
        if not self.ratios.min(initial=1) > 0:
            raise NumericalError("the coefficients have no mode")
        with np.errstate(all="ignore"):
            gaussians = (result.gaussian for result in peak_at.results)
            self._higher = np.hstack([g.likelihood.rows(g.g, 4)[3:] for g in gaussians])

    def skewness(self, root: Array) -> Skewness:
        """At the peak, for coefficients that are `root` times standard ones."""
        return Skewness(self._residuals.T @ root, *self._higher)

    def _prior(self) -> tuple[Array, Array]:
        """The slope in b of all but the GLMMs, and its precision, over one standard deviation."""
        steps = self.whitening.basis[:, self.size :].T

        def rest(moves: Array) -> Array:
            return self.target.rest(self.whitening.centre + moves)

        precision = np.zeros((len(steps),) * 2)
        if not len(steps):
            return np.zeros(0), precision
        with np.errstate(invalid="ignore"):
            slope = (rest(steps) - rest(-steps)) / 2
            for j, step in enumerate(steps):
                corners = np.vstack([step - steps[j:], step + steps[j:]]) / 2
                apart, together = (rest(corners) + rest(-corners)).reshape(2, -1)
                precision[j, j:] = precision[j:, j] = apart - together
        # Any quadratic will do, so one that ends nearby or is convex counts as flat.
        values, vectors = np.linalg.eigh(np.nan_to_num(precision, posinf=0, neginf=0))
        return np.nan_to_num(slope, posinf=0, neginf=0), vectors * values.clip(0) @ vectors.T

    def quadratic_prior(self, b: Array) -> Array:
        return np.sum(b * (self.prior_slope - b @ self.prior_precision / 2), axis=-1)

    def exact(self, w: Array, basis: Array | None = None) -> Sloped:
        """The GLMMs' log-likelihood, with its slopes along these columns in w."""
        whitening = self.whitening
        basis = whitening.basis if basis is None else whitening.basis @ basis
        return self.target.likelihood(whitening.points(w), basis)

    def _working(self, results: Sequence[Result]) -> tuple[Array, Array]:
        """The precision of b, if the rows' curvatures were constant: X' inv(inv(W) + K) X.

        Also what the effects leave of each column of X.
        """
        precision, residuals = self.prior_precision.copy(), self.X.copy()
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
        if not np.linalg.eigvalsh(precision).min(initial=1) > 0:
            raise NumericalError("the coefficients have no information")
        return (precision + precision.T) / 2, residuals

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
            step = PROBE / np.sqrt(len(b))
            moved = self._slopes(outer, b + np.linalg.solve(root.T, np.full(len(b), step)))[1]
            ratios = np.linalg.solve(root, slopes - moved) / step
            if ratios.min() <= 0:
                raise NumericalError("the coefficients have no mode")
        value = at.value + self.quadratic_prior(b) + np.sum(white**2 / ratios) / 2
        mode = b + np.linalg.solve(root.T, white / ratios)
        return Node(outer, value, at.slopes[: self.size], slopes, mode, root * ratios @ root.T)
