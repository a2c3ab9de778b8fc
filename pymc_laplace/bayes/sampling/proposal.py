"""The distribution from which the sampler proposes, and how weighted points improve it.

The coefficients are nearly normal given the other parameters, but their centre and spread follow
those: an intercept is the less certain, the larger a field's variance and range. A regression takes
that out. A mixture then follows what is left of the skewed entries, and one Student t the others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymc_laplace.bayes.sampling.mixture import Student, StudentMixture, fit_mixture, moments
from pymc_laplace.bayes.sampling.peaks import Peak
from pymc_laplace.core.types import Array

MIXED = 8  # entries in the mixture, unless more are no coefficients
# The shares and widths of two components with 3 degrees of freedom. The first keeps the weights
# bounded in the tails, and the second finds mass far from the peak.
GUARDS = (0.04, 1.3), (0.01, 5.0)
SIGNIFICANT = 3.0  # times its sampling variance, below which a squared slope counts as zero


@dataclass(frozen=True)
class _Regression:
    """The centres and log-scales of the coefficients, as functions of the other entries."""

    mean: Array
    sd: Array
    rotation: Array  # makes the features orthonormal
    centre: Array
    log_scale: Array

    def features(self, others: Array) -> Array:
        x = 4 * np.tanh((others - self.mean) / (4 * self.sd))  # no trend goes on for ever
        return np.column_stack([np.ones(len(x)), x, x * x]) @ self.rotation

    def __call__(self, others: Array) -> tuple[Array, Array]:
        F = self.features(others)
        return F @ self.centre, F @ self.log_scale

    @classmethod
    def fit(cls, others: Array, coefficients: Array, weights: Array) -> _Regression:
        (mean, covariance), variance = moments(others, weights), float(weights @ weights)
        eye = np.eye(1 + 2 * len(mean))
        bare = cls(mean, np.sqrt(covariance.diagonal() + 1e-6), eye, eye, eye)
        F = bare.features(others)
        rotation = np.linalg.inv(np.linalg.cholesky(F.T * weights @ F + 1e-6 * eye)).T
        F = F @ rotation
        centre = F.T * weights @ coefficients
        centre = _shrunk(centre, variance * weights @ (coefficients - F @ centre) ** 2)
        squares = (coefficients - F @ centre) ** 2 + 1e-6
        log_scale = eye[:, :1] * np.log(weights @ squares) / 2
        for _ in range(8):  # Fisher scoring, in which a far point counts only so much
            excess = np.minimum(squares * np.exp(-2 * F @ log_scale), 25) - 1
            log_scale = log_scale + F.T * weights @ excess / 3
        return replace(
            bare, rotation=rotation, centre=centre, log_scale=_shrunk(log_scale, variance)
        )


def _shrunk(slopes: Array, variance: Array | float) -> Array:
    """All but the constant in the first row."""
    factor = np.maximum(1 - SIGNIFICANT * variance / np.maximum(slopes**2, 1e-300), 0)
    factor[0] = 1
    return slopes * factor


@dataclass(frozen=True)
class Frame:
    """A point is `centre + basis @ w`. In w, the coefficients come after the `others`."""

    centre: Array
    basis: Array
    others: int

    @classmethod
    def at(cls, peak: Peak, coefficients: Array) -> Frame:
        order = np.argsort(coefficients, kind="stable")
        triangle = np.linalg.qr(peak.basis[order].T, mode="r").T
        return cls(peak.centre, triangle[np.argsort(order)], int((~coefficients).sum()))

    def points(self, w: Array) -> Array:
        return self.centre + w @ self.basis.T

    def student(self, peak: Peak, nu: float) -> Student:
        own = np.linalg.solve(self.basis, np.column_stack([peak.centre - self.centre, peak.basis]))
        return Student(own[:, 0], 1.1 * np.linalg.cholesky(own[:, 1:] @ own[:, 1:].T), nu)


def first_proposal(frame: Frame, peaks: Sequence[Peak]) -> StudentMixture:
    """In w. Each peak gets an equal share, since its mass is known only roughly."""
    parts = tuple(frame.student(peak, max(4, len(frame.centre) / 3)) for peak in peaks)
    return _guarded(StudentMixture(np.full(len(parts), 1 / len(parts)), parts), parts[0])


def _guarded(mixture: StudentMixture, whole: Student) -> StudentMixture:
    shares = [share for share, _ in GUARDS]
    guards = (Student(whole.centre, width * whole.root, 3) for _, width in GUARDS)
    return StudentMixture(
        np.r_[mixture.shares * (1 - sum(shares)), shares], (*mixture.parts, *guards)
    )


class Proposal:
    """In w, fitted to points whose weights sum to one."""

    def __init__(self, w: Array, weights: Array, others: int, rng: np.random.Generator) -> None:
        self.others, size = others, 1 / (weights @ weights)
        self.regression = _Regression.fit(w[:, :others], w[:, others:], weights)
        r = self._standardised(w)[0]
        skewness = np.abs(weights @ np.clip(r, -5, 5) ** 3)
        skewness[:others] = np.inf
        self.mixed = np.zeros(w.shape[1], bool)
        self.mixed[np.argsort(-skewness, kind="stable")[:MIXED]] = True
        if w.shape[1] > MIXED:  # the mixture is dear, and is kept for those that need it
            self.mixed &= skewness >= min(4 * np.sqrt(15 / size), skewness.max())
        self.mixed[:others] = True
        mean, covariance = moments(r[:, self.mixed], weights)
        whole = Student(mean, np.linalg.cholesky(covariance + 0.01 * np.eye(len(mean))), 3)
        self.mixture = _guarded(fit_mixture(r[:, self.mixed], weights, rng), whole)
        self.rest = _nearly_normal(r[:, ~self.mixed], weights)

    def _standardised(self, w: Array) -> tuple[Array, Array]:
        """And the logarithm of the volume that a unit of those values has in w."""
        others, coefficients = np.hsplit(w, [self.others])
        centre, log_scale = self.regression(others)
        r = np.hstack([others, (coefficients - centre) * np.exp(-log_scale)])
        return r, log_scale.sum(axis=1)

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
        return r


def _nearly_normal(r: Array, weights: Array) -> Student:
    """The covariance is shrunk to the identity by as much of their difference as is noise."""
    (mean, covariance), d = moments(r, weights), r.shape[1]
    gap = covariance - np.eye(d)
    kept = max(1 - 1.2 * d * (d + 1) * (weights @ weights) / max((gap**2).sum(), 1e-300), 0)
    return Student(mean, np.linalg.cholesky(np.eye(d) + min(kept, 0.99) * gap), 10.0 + 2 * d)
