"""The observed information, and standard errors and Wald intervals from it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.special import ndtri

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.coordinates import Coordinates, whitened_basis
from pymc_laplace.fitting.estimation import Estimate, Estimator
from pymc_laplace.fitting.problem import Objective, Problem

STEP = 1e-3
ELA_FACTOR = 4  # second derivatives need more draws than the estimate does


def normal_quantile(prob: float) -> float:
    """For a central interval that holds `prob`."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.95, not {prob!r}.")
    return float(ndtri((1 + prob) / 2))


class Uncertainty:
    """The estimate's normal approximation, in the coordinates w of the search.

    The information is the central difference of the analytic gradient. For ELA that derivative,
    at fixed standardised draws, is the I_B of Han and Lee, and under REML their J_B.
    """

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self.estimate, self.graph = estimator, estimate, estimator.problem.graph
        starts, problem, z = estimator.starts, estimator.problem, estimate.z
        mean = problem.predictor.mean
        groups = [mean & ~estimator.restricted, estimator.restricted]
        bases = [whitened_basis(starts, problem, z, which) for which in groups]
        self.coordinates = Coordinates(starts, z, estimator.free, np.hstack(bases))
        self.w = self.coordinates.to_w(z)
        self.integrated = np.arange(len(self.w)) >= len(self.w) - bases[1].shape[1]
        self.boundary = np.zeros(len(self.w), bool)
        self.boundary[: self.coordinates.count] = estimate.boundary[self.coordinates.single]
        directions = starts.glm.directions(mean)
        lost = np.hstack([directions.collinear, directions.separated])
        self.undetermined = lost if self.graph.extra is None else lost[:, :0]

    def scorer(self, problem: Problem) -> Callable[[Array, Array], Array]:
        """The gradient in w of the functions that the marked coordinates maximise."""
        coordinates, z = self.coordinates, self.estimate.z
        functions = [self.estimator.function(problem, z), Objective(problem)]

        def score(w: Array, which: Array) -> Array:
            out = np.zeros(len(w))
            for function, own in zip(functions, [~self.integrated, self.integrated], strict=True):
                if (own & which).any():
                    out[own] = (function(coordinates.to_z(w))[1] @ coordinates.jacobian(w))[own]
            return out

        return score

    @cached_property
    def information(self) -> Array:
        estimator, size = self.estimator, len(self.w)
        if self.estimate.covariance is not None:
            J = np.linalg.pinv(self.coordinates.jacobian(self.w))
            return np.linalg.pinv(J @ self.estimate.covariance @ J.T)
        h_likelihood = estimator.settings.algorithm == "h-likelihood"
        problem = (
            estimator.first_order if h_likelihood else estimator.problem.each_method(_more_draws)
        )
        score, rows = self.scorer(problem), []
        for step in STEP * np.eye(size):
            try:
                rows.append(score(self.w - step, step > 0) - score(self.w + step, step > 0))
            except NumericalError:  # it is next to a place where the likelihood does not exist
                rows.append(np.zeros(size))
        information = np.reshape(rows, (size, size)) / (2 * STEP)
        if h_likelihood:
            information += np.diag(score(self.w, np.ones(size, bool)) * self._bend())
        return (information + information.T) / 2

    def _bend(self) -> Array:
        """h'' / h' for each dispersion variable h(w).

        The first order is not stationary at an h-likelihood estimate, so its Hessian depends on
        the scale. This term puts it on the variable's own, as the paper does.
        """
        bend = np.zeros(len(self.w))
        for k in np.flatnonzero(self.coordinates.is_single & ~self.boundary):
            steps = np.outer([-STEP, 0, STEP], np.eye(len(bend))[k])
            a, b, c = (self.graph.natural_flat(self.coordinates.to_z(self.w + s)) for s in steps)
            i = np.flatnonzero(a != c)[0]
            bend[k] = 2 * (a - 2 * b + c)[i] / (STEP * (c - a)[i])
        return bend

    @cached_property
    def _spectrum(self) -> tuple[Array, Array, Array]:
        """Eigenvalues and vectors, and which of them are zero within the error of differencing."""
        values, vectors = np.linalg.eigh(self.information)
        flat = values < 2e-3 + 2e-5 * np.abs(self.information.diagonal()) @ vectors**2
        return values, vectors, flat

    @property
    def is_maximum(self) -> bool:
        values = self._spectrum[0]
        return not len(values) or values[0] > -0.05 - 1e-4 * values[-1]

    @cached_property
    def root(self) -> Array:
        """The covariance of w is root @ root.T. Flat directions are left out."""
        values, vectors, flat = self._spectrum
        return vectors[:, ~flat] / np.sqrt(values[~flat])

    @cached_property
    def _curved(self) -> Array:
        """The coordinates so near a boundary that an interval for z would span many decades."""
        spread = np.linalg.norm(self.root, axis=1)
        return self.boundary | (np.abs(self.coordinates.gap(self.w)) < spread / 4)

    def shifted(self, dw: Array) -> Array:
        """z after a move: straight in z, as Wald's intervals are, but in w near a boundary."""
        straight = self.coordinates.jacobian(self.w) @ np.where(self._curved, 0, dw)
        share = np.pad(self.coordinates.share, (0, len(self.w) - self.coordinates.count))
        reach = np.where(share, np.pi / 2, 50.0)  # a share stops at its other bound
        curved = np.where(self._curved, np.clip(dw, -reach, reach), 0)
        return self.coordinates.to_z(self.w + curved) + straight

    @cached_property
    def slopes(self) -> Array:
        """Of every reported value in w. Off a boundary, it is the secant over one standard error."""
        natural, size = self.graph.natural_flat, len(self.w)
        centre, columns = natural(self.estimate.z), []
        spread = np.linalg.norm(self.root, axis=1)
        for k, unit in enumerate(np.eye(size)):
            if self.boundary[k]:
                h = spread[k] if spread[k] > 1e-3 else 0.1
                columns.append((natural(self.shifted(h * unit)) - centre) / h)
            else:
                ahead, behind = (natural(self.shifted(h * unit)) for h in (1e-5, -1e-5))
                columns.append((ahead - behind) / 2e-5)
        slopes = np.reshape(columns, (size, len(centre))).T
        # Rounding error in a constant, such as the diagonal of a correlation matrix
        return np.where(np.abs(slopes) > 1e-10 * np.abs(centre)[:, None], slopes, 0.0)

    def along(self, directions: Array) -> Array:
        """Which reported values change along these columns in z."""
        centre = self.graph.natural_flat(self.estimate.z)
        changed = np.zeros(len(centre), bool)
        X = self.estimator.problem.predictor.jacobian(self.estimate.z, directions.any(axis=1))
        for direction in directions.T:
            # A coefficient's part in a direction is what its column does to `eta`.
            weight = np.zeros(len(direction))
            weight[directions.any(axis=1)] = np.linalg.norm(X, axis=0)
            part = np.abs(direction) * np.where(weight > 0, weight, 1)
            step = np.where(part > 1e-6 * part.max(), direction, 0)
            changed |= self.graph.natural_flat(self.estimate.z + step) != centre
        return changed

    @cached_property
    def flat(self) -> Array:
        """Which reported values the likelihood is flat in, apart from `undetermined`."""
        _, vectors, flat = self._spectrum
        leak = np.linalg.norm(self.slopes @ vectors[:, flat], axis=1)
        return leak > 0.05 * np.linalg.norm(self.slopes, axis=1)

    @cached_property
    def unidentified(self) -> Array:
        return self.flat | self.along(self.undetermined)

    @cached_property
    def on_boundary(self) -> Array:
        """Which reported values are set by a boundary."""
        return np.linalg.norm(self.slopes[:, self.boundary], axis=1) > 100 * np.linalg.norm(
            self.slopes[:, ~self.boundary], axis=1
        )

    @cached_property
    def se(self) -> Array:
        return np.where(self.unidentified, np.inf, np.linalg.norm(self.slopes @ self.root, axis=1))

    def wald(self, quantile: float) -> Array:
        """Each value at the two ends of the line in which it changes fastest for its likelihood.

        For a variable, that is the usual interval on its unconstrained scale, transformed back.
        """
        natural = self.graph.natural_flat
        centre, ends = natural(self.estimate.z), np.zeros((len(self.se), 2))
        for i, slope in enumerate(self.slopes):
            if self.unidentified[i]:
                ends[i] = self._support(i)
                continue
            dw = self.root @ (slope @ self.root) / (self.se[i] or 1.0)
            with np.errstate(all="ignore"):
                crossings = -self.coordinates.gap(self.w)[self._curved] / dw[self._curved]
            stops = [-quantile, quantile, *crossings[np.abs(crossings) < quantile]]
            values = [centre[i], *(natural(self.shifted(t * dw))[i] for t in stops)]
            ends[i] = np.nanmin(values), np.nanmax(values)
        return ends

    def _support(self, i: int) -> tuple[float, float]:
        """The least and the most that a value reaches when one variable goes to infinity."""
        z, values = self.estimate.z, []
        for j in range(len(z)):
            for end in (-np.inf, np.inf):
                values.append(self.graph.natural_flat(np.where(np.arange(len(z)) == j, end, z))[i])
        if np.isnan(values).all():
            return -np.inf, np.inf
        return float(np.nanmin(values)), float(np.nanmax(values))


def _more_draws(method: Method) -> Method:
    return replace(method, draws=ELA_FACTOR * method.draws) if isinstance(method, ELA) else method
