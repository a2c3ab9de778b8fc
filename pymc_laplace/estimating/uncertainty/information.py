"""The observed information, and the normal approximation of the estimate that it gives."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.estimate import Estimate
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.problem import Function, Objective, Problem
from pymc_laplace.estimating.search.bfgs import bfgs
from pymc_laplace.estimating.search.coordinates import Coordinates, whitened_basis
from pymc_laplace.estimating.uncertainty.curvature import (
    STEP,
    Curvature,
    KnownBlock,
    boundary_curvature,
    curvature,
)

FLAT = 2e-3  # a curvature that leaves a standard error of over 20 units of w


class Spectrum(NamedTuple):
    values: Array
    vectors: Array
    flat: Array  # whether each eigenvalue is zero, within the error of differencing


class Score:
    """The gradient in w of the functions that the marked coordinates maximise.

    Under REML the integrated coefficients maximise the `plain` likelihood.
    """

    def __init__(self, at: Information, problem: Problem) -> None:
        self.coordinates, self.integrated = at.coordinates, at.integrated
        self.maximised = at.estimator.function(problem, at.estimate.z)
        self.plain = Objective(problem)

    def __call__(self, w: Array, which: Array) -> Array:
        coordinates, gradient = self.coordinates, np.zeros(len(w))
        for function, group in (self.maximised, ~self.integrated), (self.plain, self.integrated):
            if (group & which).any():
                function.centre(coordinates.to_z(w))  # any nodes follow the dispersion
                gradient[group] = coordinates.pulled(function)(w)[1][group]
        return gradient


class Information:
    """In the coordinates w of the search. It is a difference of the analytic gradient."""

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self.estimate = estimator, estimate
        problem, z = estimator.problem, estimate.z
        mean = problem.predictor.mean
        groups = [mean & ~estimator.restricted, estimator.restricted]
        free = np.full(len(z), not estimator.restricted.any())
        bases = [whitened_basis(problem, z, which, free) for which in groups]
        self.coordinates = Coordinates(
            problem, z, np.ones(len(z), bool), np.hstack(bases), estimator.settings.reml
        )
        self.w = self.coordinates.to_w(z)
        self.integrated = np.arange(len(self.w)) >= len(self.w) - bases[1].shape[1]
        # Those of one function: the integrated ones under REML, and otherwise all coefficients
        self._last_coefficients = (
            self.integrated if self.integrated.any() else ~self.coordinates.is_single
        )
        self.boundary = np.zeros(len(self.w), bool)
        self.boundary[: self.coordinates.count] = estimate.boundary[self.coordinates.single]

    @cached_property
    def jacobian(self) -> Array:
        """dz / dw."""
        return self.coordinates.jacobian(self.w)

    @property
    def _by_forward_differences(self) -> Array:
        """With many rows the likelihood is near quadratic in the whitened coefficients."""
        return self._last_coefficients & (not self.estimator.problem.small)

    @cached_property
    def observed(self) -> Curvature:
        return self._curvature()

    def _curvature(self) -> Curvature:
        estimator = self.estimator
        if self.estimate.covariance is not None:
            J = np.linalg.pinv(self.coordinates.jacobian(self.w))
            information = np.linalg.pinv(J @ self.estimate.covariance @ J.T)
            return Curvature(information, 2e-5 * np.abs(information.diagonal()))
        h_likelihood = estimator.settings.algorithm == "h-likelihood"
        problem = estimator.first_order if h_likelihood else estimator.smoothed(self.estimate.z)
        score = Score(self, problem)
        # Without noise in the responses, the gradient is a rounding error over a variance of zero.
        at = self.w + np.where(self.boundary, self.coordinates.clearance, 0)
        gaps, known = self.coordinates.gap(at), self._of_coefficients(score, at)
        if self.estimate.shortcut and not self.coordinates.clearance[self.boundary].any():
            score.maximised = self.estimate.shortcut
        # Nodes and draws move fast with a Gaussian that lies near where two modes meet.
        moving = any(m.is_coupled and not m.spec.method.first_order for m in problem.marginals)
        information, error = curvature(
            score, at, gaps, self.boundary, self._by_forward_differences, known, moving
        )
        if h_likelihood:
            information += np.diag(score(self.w, np.ones(len(self.w), bool)) * self._bend())
        for k in np.flatnonzero(self.boundary).tolist():
            fall = partial(self._fall, score.maximised, k)
            reach = np.pi / 2 - 0.01 if self.coordinates.share[k] else 10.0
            # An sd beside a correlation falls from zero with a slope, and may then be convex.
            # Otherwise a convex one is no maximum, which must show.
            if information[k, k] > -0.05 or fall(10 * STEP, False) > tuning.FREE_FALL:
                information[k, k] = boundary_curvature(fall, max(information[k, k], 0.0), reach)
        return Curvature(information, error)

    def _of_coefficients(self, score: Score, w: Array) -> KnownBlock:
        coordinates, among = self.coordinates, self._last_coefficients
        function = score.plain if self.integrated.any() else score.maximised
        if among.any():
            steps = coordinates.basis[:, among[coordinates.count :]]
            with suppress(NumericalError):
                matrix = function.coefficient_information(coordinates.to_z(w), steps)
                if matrix is not None:
                    return KnownBlock(among, matrix)
        return KnownBlock(np.zeros_like(among), np.zeros((0, 0)))

    @cached_property
    def following(self) -> Array:
        """The whole move of w, as a column, for a move of each coordinate.

        Under REML the coefficients follow whatever else moves the mean, such as a cutpoint, and
        so share its error.
        """
        problem, coordinates, out = self.estimator.problem, self.coordinates, np.eye(len(self.w))
        moving = problem.locations.moved | np.any(problem.predictor.reach, axis=0)
        leading = np.append(moving[coordinates.single], ~self.integrated[coordinates.count :])
        if not (last := self.integrated).any() or not leading.any():
            return out
        smooth = coordinates.pulled(Objective(self.estimator.smoothed(self.estimate.z)))
        inverse = np.linalg.pinv(self.observed.matrix[np.ix_(last, last)])
        # Beside a far origin, a unit of w moves the cutpoints by thousands.
        steps = STEP / np.abs(coordinates.jacobian(self.w)).max(axis=0, initial=1)
        for k in np.flatnonzero(leading & ~self.boundary):
            with suppress(NumericalError):
                ahead, behind = (
                    smooth(self.w + h * steps[k] * out[:, k])[1][last] for h in (1, -1)
                )
                out[last, k] = inverse @ (ahead - behind) / (2 * steps[k])
        return out

    def _fall(self, function: Function, k: int, h: float, profiled: bool) -> float:
        """The loss when coordinate k leaves its boundary by h, as in `shifted`."""
        coordinates, w = self.coordinates, self.w.copy()
        free = ~self.boundary & ~self.integrated
        w[k] += h if coordinates.share[k] else np.arcsinh(h)

        def value(z: Array) -> float:
            function.centre(z)
            return function.value(z)

        try:
            top = value(self.estimate.z)
            if not profiled:
                return top - value(coordinates.to_z(w))
            function.centre(coordinates.to_z(w))
            smooth = coordinates.pulled(function)
            return top - bfgs(smooth, w, coordinates.is_single, tuning.HIGHER, free=free).value
        except NumericalError:
            return np.inf

    def _bend(self) -> Array:
        """h'' / h' for each dispersion variable h(w).

        The first order is not stationary at an h-likelihood estimate, so its Hessian depends on
        the scale. This term puts it on the variable's own, as the paper does.
        """
        bend, natural = np.zeros(len(self.w)), self.estimator.problem.graph.natural_flat
        for k in np.flatnonzero(self.coordinates.is_single & ~self.boundary):
            steps = np.outer([-STEP, 0, STEP], np.eye(len(bend))[k])
            a, b, c = (natural(self.coordinates.to_z(self.w + s)) for s in steps)
            i = np.flatnonzero(a != c)[0]
            bend[k] = 2 * (a - 2 * b + c)[i] / (STEP * (c - a)[i])
        return bend

    @cached_property
    def spectrum(self) -> Spectrum:
        information, error = self.observed
        values, vectors = np.linalg.eigh(information)
        return Spectrum(values, vectors, values < FLAT + error @ vectors**2)

    @property
    def is_maximum(self) -> bool:
        values = self.spectrum.values
        return not len(values) or values[0] > -0.05 - 1e-4 * values[-1]

    @cached_property
    def inverse_root(self) -> Array:
        """A root of the inverse of the information. Flat directions are left out."""
        values, vectors, flat = self.spectrum
        return vectors[:, ~flat] / np.sqrt(values[~flat])

    @cached_property
    def root(self) -> Array:
        """The covariance of w is root @ root.T."""
        return self.following @ self.inverse_root if self.integrated.any() else self.inverse_root

    @cached_property
    def flat_root(self) -> Array:
        """As `root`, for the flat directions, with the most curvature that each could hide."""
        values, vectors, flat = self.spectrum
        most = np.abs(values) + self.observed.error @ vectors**2
        return self.following @ vectors[:, flat] / np.sqrt(most[flat].clip(1e-5, FLAT))

    @cached_property
    def near_boundary(self) -> Array:
        """The coordinates so near a boundary that an interval for z would span many decades."""
        spread = np.linalg.norm(self.root, axis=1)
        return self.boundary | (np.abs(self.coordinates.gap(self.w)) < spread / 4)

    @cached_property
    def _centre(self) -> Array:
        return self.coordinates.to_z(self.w)

    def shifted(self, dw: Array) -> Array:
        """z after a move: straight in z, as for Wald, but near a boundary in the scale."""
        straight = self.jacobian @ np.where(self.near_boundary, 0, dw)
        if not self.near_boundary.any():
            return self._centre + straight
        share = np.pad(self.coordinates.share, (0, len(self.w) - self.coordinates.count))
        reach = np.where(share, np.pi / 2, 50.0)  # a share stops at its other bound
        curved = np.where(self.near_boundary, np.clip(dw, -reach, reach), 0)
        w, scale = self.w + curved, self.near_boundary & self.coordinates.edged & ~share
        w[scale] = np.arcsinh(np.sinh(self.w[scale]) + np.cosh(self.w[scale]) * curved[scale])
        return self.coordinates.to_z(w) + straight

    @cached_property
    def on_bounds(self) -> Array:
        """The estimate exactly on its boundaries, which z only comes close to."""
        z = self.estimate.z
        if not self.boundary.any():
            return z
        inward = self.shifted(0.1 * self.boundary) - z
        return np.where(self.estimate.boundary, np.copysign(np.inf, -inward), z)
