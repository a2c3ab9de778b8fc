"""The exact evaluations. At each value of the outer parameters, the coefficients are integrated.

All is in the whitened coordinates w of the posterior's peak: the `outer` entries first, and then
the linear coefficients b. Their prior enters as a quadratic, for which weights make up later.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_laplace.bayes.sampling.integration.skewness import Skewness
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak
from pymc_laplace.bayes.sampling.proposal import Whitening
from pymc_laplace.bayes.sampling.target import LogPosterior, Sloped
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.types import Array

PROBE = 0.01  # in standard deviations, for the curvature of the likelihood
FLAT = 1e-9  # a precision of the prior, beside the posterior's, that is rounding error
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
    evaluations: int


class Evaluator:
    """Its `target` starts each search for the effects from their mode at the peak."""

    def __init__(self, target: LogPosterior, peak: PosteriorPeak) -> None:
        inner = target.linear.copy()
        inner[0] &= not inner.all()  # something must be outer
        self.target, self.whitening = target, Whitening.at(peak, inner)
        self.size = size = self.whitening.others
        self.X = self.whitening.basis[target.linear, size:].T @ target.columns
        self.prior_slope, self.prior_precision, self._own = self._quadratic()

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

    def _quadratic(self) -> tuple[Array, Array, Array]:
        """For all but the GLMMs, over one standard deviation: their slope and precision in b.

        Their centre in b follows the outer entries, and the last matrix takes that out of w.
        """
        size, units = self.size, np.eye(self.target.size)
        slope, cross = np.zeros(len(units) - size), np.zeros((len(units) - size, len(units)))
        with np.errstate(invalid="ignore"):
            for j, unit in enumerate(units[size:]):
                others = units[: size + j + 1]
                corners = np.vstack([unit - others, unit + others]) / 2
                ahead, behind = self.prior(np.vstack([corners, -corners])).reshape(2, -1)
                slope[j] = (ahead[-1] - behind[-1]) / 2
                cross[j, : len(others)] = np.subtract(*(ahead + behind).reshape(2, -1))
        # Any quadratic will do, so one that ends nearby or is convex counts as flat.
        slope, cross = (np.nan_to_num(x, posinf=0, neginf=0) for x in (slope, cross))
        values, vectors = np.linalg.eigh(cross[:, size:])
        values, vectors = values[values > FLAT], vectors[:, values > FLAT]
        following = vectors / values @ vectors.T @ cross[:, :size]
        return slope, vectors * values @ vectors.T, np.hstack([following, units[size:, size:]])

    def prior(self, w: Array) -> Array:
        """The exact log-density of all but the GLMMs."""
        return self.target.rest(self.whitening.points(w))

    def quadratic_prior(self, w: Array) -> Array:
        c = w @ self._own.T
        return np.sum(c * (self.prior_slope - c @ self.prior_precision / 2), axis=-1)

    def exact(self, w: Array, basis: Array | None = None) -> Sloped:
        """The GLMMs' log-likelihood, with its slopes along these columns in w."""
        whitening = self.whitening
        basis = whitening.basis if basis is None else whitening.basis @ basis
        return self.target.likelihood(whitening.points(w), basis)

    def _working(self, results: Sequence[Result]) -> tuple[Array, Array]:
        """The precision of b, if the rows' curvatures were constant: X' inv(inv(W) + K) X.

        Also what the effects leave of each column of X.
        """
        precision, residuals = self.prior_precision.copy(), []
        for t, result in enumerate(results):
            gaussian, marginal = result.gaussian, self.target.marginals[t]
            own, layout = self.X[:, self.target.problem.predictor.rows(t)], marginal.layout
            residuals.append(X := layout.lifted(own.copy()))
            with marginal.working():
                pulls = gaussian.row_curvature * X
                for column, pull in zip(X, layout.pool(pulls), strict=True):
                    column -= layout.spread(
                        gaussian.factor.prior.predictor(gaussian.factor.solve(pull))
                    )
                precision += pulls @ X.T
        if not np.linalg.eigvalsh(precision).min(initial=1) > 0:
            raise NumericalError("the coefficients have no information")
        return (precision + precision.T) / 2, np.hstack(residuals)

    def _slopes(self, outer: Array, b: Array) -> tuple[Sloped, Array]:
        """With the quadratic prior. Also those in b alone."""
        at = self.exact(w := np.append(outer, b))
        slopes = at.slopes + (self.prior_slope - self.prior_precision @ self._own @ w) @ self._own
        return Sloped(at.value + float(self.quadratic_prior(w)), slopes, at.results), slopes[
            self.size :
        ]

    def node(self, w: Array) -> Node:
        """At the outer entries of w. Its coefficients are the start for their mode."""
        outer, b = w[: self.size], w[self.size :]
        for count in range(1, NEWTON + 1):  # noqa: B007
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
            ratios, count = np.linalg.solve(root, slopes - moved) / step, count + 1
            if ratios.min() <= 0:
                raise NumericalError("the coefficients have no mode")
        value = at.value + np.sum(white**2 / ratios) / 2
        mode = b + np.linalg.solve(root.T, white / ratios)
        return Node(
            outer, value, at.slopes[: self.size], slopes, mode, root * ratios @ root.T, count
        )
