"""The distribution from which the sampler proposes, and how weighted points improve it.

A warp takes the skewness out of the scales and ranges. The coefficients are nearly normal given
those, but their centre and spread follow them: an intercept is the less certain, the larger a
field's variance and range. A regression takes that out. A mixture then follows what is left of the
entries that need it, and one Student t the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_laplace.bayes.sampling.mixture import Student, StudentMixture, fit_mixture, moments
from pymc_laplace.bayes.sampling.peaks import PosteriorPeak
from pymc_laplace.bayes.sampling.straightening import Regression, Warp
from pymc_laplace.core.types import Array

SHOULDER = 0.25  # the share of the first round that is spread as the priors are, or along arms
MIXED = 8  # entries in the mixture, unless more are no coefficients
# Guards are wider copies with heavy tails, as a share and a width: of each component, which keeps
# the weights bounded, and of the whole, a Cauchy, which finds mass far from the peak.
NEAR, FAR, NU_GUARD = (0.1, 1.4), (0.015, 2.0), 3.0


@dataclass(frozen=True)
class Whitening:
    """A point is `centre + basis @ w`. In w, the coefficients come after the `others`."""

    centre: Array
    basis: Array
    others: int

    @classmethod
    def at(cls, peak: PosteriorPeak, coefficients: Array) -> Whitening:
        order = np.argsort(coefficients, kind="stable")
        triangle = np.linalg.qr(peak.basis[order].T).R.T
        return cls(peak.centre, triangle[np.argsort(order)], int((~coefficients).sum()))

    def points(self, w: Array) -> Array:
        return self.centre + w @ self.basis.T

    def student(self, peak: PosteriorPeak, nu: float) -> Student:
        local = np.linalg.solve(
            self.basis, np.column_stack([peak.centre - self.centre, peak.basis])
        )
        root = np.linalg.qr(local[:, 1:].T).R.T
        return Student(local[:, 0], 1.1 * root * np.sign(root.diagonal()), nu)


def first_proposal(
    whitening: Whitening, peaks: Sequence[PosteriorPeak], shoulder: PosteriorPeak, arms: Array
) -> StudentMixture:
    """In w. Each peak gets an equal share, since its mass is known only roughly."""
    parts = [whitening.student(peak, max(4, len(whitening.centre) / 3)) for peak in peaks]
    far = [whitening.student(replace(peaks[0], centre=point), 4) for point in arms]
    shares = np.r_[
        np.full(len(parts), (1 - SHOULDER) / len(parts)),
        np.full(len(far), SHOULDER / max(len(far), 1)),
        SHOULDER,
    ]
    mixture = StudentMixture(shares / shares.sum(), (*parts, *far, whitening.student(shoulder, 2)))
    return _guarded(mixture, parts[0])


def _guarded(mixture: StudentMixture, whole: Student) -> StudentMixture:
    near = [Student(part.centre, NEAR[1] * part.root, NU_GUARD) for part in mixture.parts]
    far = Student(whole.centre, FAR[1] * whole.root, 1.0)
    shares = np.r_[mixture.shares * (1 - NEAR[0] - FAR[0]), mixture.shares * NEAR[0], FAR[0]]
    return StudentMixture(shares, (*mixture.parts, *near, far))


class Proposal:
    """In w, fitted to points whose weights sum to one."""

    def __init__(self, w: Array, weights: Array, others: int, rng: np.random.Generator) -> None:
        self.others, size = others, 1 / (weights @ weights)
        self.warp = Warp(w[:, :others], weights)
        self.regression = Regression(self.warp.forward(w[:, :others])[0], w[:, others:], weights)
        r = self._standardised(w)[0]
        skewness = np.abs(weights @ np.clip(r, -5, 5) ** 3)
        skewness[:others] = np.inf
        self.mixed = np.zeros(w.shape[1], bool)
        self.mixed[np.argsort(-skewness, kind="stable")[:MIXED]] = True
        if w.shape[1] > MIXED:  # the mixture is dear, and is kept for those that need it
            self.mixed &= skewness >= min(4 * np.sqrt(15 / size), skewness.max())
        self.mixed[:others] = True
        mean, covariance = moments(r[:, self.mixed], weights)
        whole = Student(mean, np.linalg.cholesky(covariance + 0.01 * np.eye(len(mean))), NU_GUARD)
        self.mixture = _guarded(fit_mixture(r[:, self.mixed], weights, rng), whole)
        self.rest = _nearly_normal(r[:, ~self.mixed], weights)

    def _standardised(self, w: Array) -> tuple[Array, Array]:
        """And the logarithm of the volume that a unit of those values has in w."""
        (others, log_jacobian), coefficients = (
            self.warp.forward(w[:, : self.others]),
            w[:, self.others :],
        )
        centre, log_scale = self.regression(others)
        r = np.hstack([others, (coefficients - centre) * np.exp(-log_scale)])
        return r, log_scale.sum(axis=1) - log_jacobian

    def logpdf(self, w: Array) -> Array:
        r, log_volume = self._standardised(w)
        return (
            self.mixture.logpdf(r[:, self.mixed]) + self.rest.logpdf(r[:, ~self.mixed]) - log_volume
        )

    def draw(self, rng: np.random.Generator, count: int) -> Array:
        r = np.empty((count, len(self.mixed)))
        r[:, self.mixed], r[:, ~self.mixed] = (
            self.mixture.draw(rng, count),
            self.rest.draw(rng, count),
        )
        centre, log_scale = self.regression(r[:, : self.others])
        r[:, self.others :] = centre + np.exp(log_scale) * r[:, self.others :]
        r[:, : self.others] = self.warp.backward(r[:, : self.others])
        return r


def _nearly_normal(r: Array, weights: Array) -> Student:
    """The covariance is shrunk to the identity by as much of their difference as is noise."""
    (mean, covariance), d = moments(r, weights), r.shape[1]
    gap = covariance - np.eye(d)
    kept = max(1 - 1.2 * d * (d + 1) * (weights @ weights) / max((gap**2).sum(), 1e-300), 0)
    return Student(mean, np.linalg.cholesky(np.eye(d) + min(kept, 0.99) * gap), 10.0 + 2 * d)
