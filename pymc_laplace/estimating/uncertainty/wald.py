"""The observed information, and standard errors and Wald intervals from it."""

from __future__ import annotations

import copy
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial

import numpy as np
from scipy.special import ndtri

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.estimate import Estimate
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.problem import Function, Objective, Problem
from pymc_laplace.estimating.search.bfgs import bfgs
from pymc_laplace.estimating.search.coordinates import Coordinates, whitened_basis
from pymc_laplace.estimating.search.multistart import UNBOUNDED
from pymc_laplace.estimating.uncertainty.confounding import confounded_variances
from pymc_laplace.estimating.uncertainty.curvature import STEP, boundary_curvature, curvature
from pymc_laplace.estimating.uncertainty.degenerate import hidden_signs, singular_factors
from pymc_laplace.estimating.uncertainty.unbounded import Unbounded, unbounded_scales
from pymc_laplace.model.graph import ModelGraph

FLAT = 2e-3  # a curvature that leaves a standard error of over 20 units of w

# What `Uncertainty` keeps for each reported value
_BY_VALUE = (
    "slopes",
    "flat",
    "confounded",
    "unidentified",
    "on_boundary",
    "singular",
    "_support",
    "_limit",
    "se",
)


def normal_quantile(prob: float) -> float:
    """For a central interval that holds `prob`."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.95, not {prob!r}.")
    return float(ndtri((1 + prob) / 2))


class Score:
    """The gradient in w of the functions that the marked coordinates maximise."""

    def __init__(self, at: Uncertainty, problem: Problem) -> None:
        self.at = at
        self.functions = [at.estimator.function(problem, at.estimate.z), Objective(problem)]

    def __call__(self, w: Array, which: Array) -> Array:
        coordinates, integrated, out = self.at.coordinates, self.at.integrated, np.zeros(len(w))
        for function, own in zip(self.functions, [~integrated, integrated], strict=True):
            if (own & which).any():
                function.centre(coordinates.to_z(w))  # any nodes follow the dispersion
                out[own] = coordinates.pulled(function)(w)[1][own]
        return out


class Uncertainty:
    """The estimate's normal approximation, in the coordinates w of the search.

    The information is a difference of the analytic gradient.
    """

    def __init__(self, estimator: Estimator, estimate: Estimate) -> None:
        self.estimator, self.estimate, self.graph = estimator, estimate, estimator.problem.graph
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

    def of(self, graph: ModelGraph) -> Uncertainty:
        """Of the values that this variation of the graph reports, by the same information."""
        root, other = self.root, copy.copy(self)
        other.graph, other.root = graph, root
        for name in _BY_VALUE:
            vars(other).pop(name, None)
        return other

    @cached_property
    def _information(self) -> tuple[Array, Array]:
        """The observed information, and the error of each coordinate's curvature."""
        estimator = self.estimator
        if self.estimate.covariance is not None:
            J = np.linalg.pinv(self.coordinates.jacobian(self.w))
            information = np.linalg.pinv(J @ self.estimate.covariance @ J.T)
            return information, 2e-5 * np.abs(information.diagonal())
        h_likelihood = estimator.settings.algorithm == "h-likelihood"
        problem = estimator.first_order if h_likelihood else estimator.smoothed(self.estimate.z)
        score = Score(self, problem)
        # With many rows the likelihood is near quadratic in the coefficients, which are whitened.
        quadratic = self._last_coefficients & (not problem.small)
        # Without noise in the responses, the gradient is a rounding error over a variance of zero.
        at = self.w + np.where(self.boundary, self.coordinates.clearance, 0)
        information, error = curvature(
            score, at, self.coordinates.gap(at), self.boundary, quadratic
        )
        if h_likelihood:
            information += np.diag(score(self.w, np.ones(len(self.w), bool)) * self._bend())
        for k in np.flatnonzero(self.boundary).tolist():
            fall = partial(self._fall, score.functions[0], k)
            reach = np.pi / 2 - 0.01 if self.coordinates.share[k] else 10.0
            if information[k, k] > -0.05:  # or else it is no maximum, which must show
                information[k, k] = boundary_curvature(fall, information[k, k], reach)
        return information, error

    @cached_property
    def _following(self) -> Array:
        """The move of w for each move of its own part.

        Under REML the coefficients follow whatever else moves the mean, such as a cutpoint, and
        so share its error.
        """
        problem, coordinates, out = self.estimator.problem, self.coordinates, np.eye(len(self.w))
        moving = problem.locations.moved | np.any(problem.predictor.reach, axis=0)
        own = np.append(moving[coordinates.single], ~self.integrated[coordinates.count :])
        if not (last := self.integrated).any() or not own.any():
            return out
        smooth = coordinates.pulled(Objective(self.estimator.smoothed(self.estimate.z)))
        inverse = np.linalg.pinv(self._information[0][np.ix_(last, last)])
        # Beside a far origin, a unit of w moves the cutpoints by thousands.
        steps = STEP / np.abs(coordinates.jacobian(self.w)).max(axis=0, initial=1)
        for k in np.flatnonzero(own & ~self.boundary):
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
            top, there = value(self.estimate.z), value(coordinates.to_z(w))
            if profiled:
                smooth = coordinates.pulled(function)
                there = bfgs(smooth, w, coordinates.is_single, tuning.HIGHER, free=free).value
        except NumericalError:
            return np.inf
        return top - there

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
        information, error = self._information
        values, vectors = np.linalg.eigh(information)
        return values, vectors, values < FLAT + error @ vectors**2

    @property
    def is_maximum(self) -> bool:
        values = self._spectrum[0]
        return not len(values) or values[0] > -0.05 - 1e-4 * values[-1]

    @cached_property
    def own_root(self) -> Array:
        """A root of the inverse of the information. Flat directions are left out."""
        values, vectors, flat = self._spectrum
        return vectors[:, ~flat] / np.sqrt(values[~flat])

    @cached_property
    def root(self) -> Array:
        """The covariance of w is root @ root.T."""
        return self._following @ self.own_root

    @cached_property
    def _curved(self) -> Array:
        """The coordinates so near a boundary that an interval for z would span many decades."""
        spread = np.linalg.norm(self.root, axis=1)
        return self.boundary | (np.abs(self.coordinates.gap(self.w)) < spread / 4)

    def shifted(self, dw: Array) -> Array:
        """z after a move: straight in z, as for Wald, but near a boundary in the scale."""
        straight = self.coordinates.jacobian(self.w) @ np.where(self._curved, 0, dw)
        share = np.pad(self.coordinates.share, (0, len(self.w) - self.coordinates.count))
        reach = np.where(share, np.pi / 2, 50.0)  # a share stops at its other bound
        curved = np.where(self._curved, np.clip(dw, -reach, reach), 0)
        w, scale = self.w + curved, self._curved & self.coordinates.edged & ~share
        w[scale] = np.arcsinh(np.sinh(self.w[scale]) + np.cosh(self.w[scale]) * curved[scale])
        return self.coordinates.to_z(w) + straight

    @cached_property
    def slopes(self) -> Array:
        """Of every reported value in w. From a boundary, the secant over one standard error."""
        natural, size = self.graph.natural_flat, len(self.w)
        centre, columns = natural(self.estimate.z), []
        spread = np.linalg.norm(self.root, axis=1)
        step = 1e-5 if all(v.dtype == "float64" for v in self.graph.values) else 1e-2
        for k, unit in enumerate(np.eye(size)):
            if self.boundary[k]:
                # A flat coordinate has no spread, apart from what leaks from the others.
                h = spread[k] if spread[k] ** 2 * self._information[0][k, k] > 0.5 else 0.1
                columns.append((natural(self.shifted(h * unit)) - centre) / h)
            else:
                ahead, behind = (natural(self.shifted(h * unit)) for h in (step, -step))
                columns.append((ahead - behind) / (2 * step))
        slopes = np.reshape(columns, (size, len(centre))).T
        # Rounding error in a constant, such as the diagonal of a correlation matrix
        return np.where(np.abs(slopes) > 1e-10 * np.abs(centre)[:, None], slopes, 0.0)

    def moves(self, directions: Array) -> Array:
        """How the reported values change along each of these columns in z, as rows."""
        centre, found = self.graph.natural_flat(self.estimate.z), []
        if not directions.size:
            return np.zeros((0, len(centre)))
        moved = np.abs(directions).sum(axis=1) > 0
        X = self.estimator.problem.predictor.jacobian(self.estimate.z, moved)
        for direction in directions.T:
            # A coefficient's part in a direction is what its column does to `eta`.
            weight = np.zeros(len(direction))
            weight[moved] = np.linalg.norm(X, axis=0)
            part = np.abs(direction) * np.where(weight > 0, weight, 1)
            step = np.where(part > 1e-6 * part.max(), direction, 0)
            there = self.graph.natural_flat(self.estimate.z + step)
            with np.errstate(invalid="ignore"):
                found.append(np.where(there != centre, there - centre, 0.0))
        return np.array(found)

    def along(self, directions: Array) -> Array:
        """Which reported values change along these columns in z."""
        return np.count_nonzero(self.moves(directions), axis=0) > 0

    @cached_property
    def flat_root(self) -> Array:
        """As `root`, for the flat directions, with the most curvature that each could hide."""
        values, vectors, flat = self._spectrum
        most = np.abs(values) + self._information[1] @ vectors**2
        return self._following @ vectors[:, flat] / np.sqrt(most[flat].clip(1e-5, FLAT))

    def _is_flat(self, slopes: Array) -> Array:
        """For rows of slopes in w, whether the flat directions would dominate their error."""
        size = np.linalg.norm(slopes @ self._following, axis=1)
        se = np.linalg.norm(slopes @ self.root, axis=1)
        flat = np.linalg.norm(slopes @ self.flat_root, axis=1) > np.minimum(se, size)
        own = slopes[:, self.integrated]
        for change in self._covariance_changes:
            flat |= np.abs(np.sum(own @ change * own, axis=1)) > tuning.ARBITRARY_ERROR * se**2
        return flat

    @cached_property
    def _covariance_changes(self) -> list[Array]:
        """The slope of the integrated coefficients' covariance along each flat direction.

        REML says nothing of a variance whose effect the coefficients absorb. Their error still
        depends on it.
        """
        last, (_, vectors, flat) = self.integrated, self._spectrum
        if not last.any() or not flat.any():
            return []
        smooth = self.coordinates.pulled(Objective(self.estimator.first_order))

        def covariance(w: Array) -> Array:
            here = smooth(w)[1][last]
            rows = [here - smooth(w + 0.01 * unit)[1][last] for unit in np.eye(len(w))[last]]
            return np.linalg.pinv(np.array(rows) / 0.01)

        changes = []
        for v in vectors.T[flat & (np.linalg.norm(vectors[last], axis=0) < 0.1)]:
            with suppress(NumericalError):
                ahead, behind = (covariance(self.w + h * v) for h in (0.05, -0.05))
                changes.append((ahead - behind) / 0.1)
        return changes

    @cached_property
    def flat(self) -> Array:
        """Which reported values the likelihood is flat in, by its Hessian."""
        return self._is_flat(self.slopes)

    @cached_property
    def unbounded(self) -> list[Unbounded]:
        return unbounded_scales(self.estimator, self.estimate)

    @cached_property
    def hidden_signs(self) -> Array:
        return hidden_signs(self.estimator, self.estimate)

    @cached_property
    def open_directions(self) -> Array:
        """The columns in z along which the likelihood has no peak, whatever its Hessian shows."""
        glm = (problem := self.estimator.problem).glm
        rays = [scale.direction[:, None] for scale in self.unbounded]
        pairs = confounded_variances(problem)
        if self.estimate.failure == UNBOUNDED and not self.graph.priors:
            # The model fits some responses exactly, so nothing measures their error.
            return 0.1 * np.eye(self.graph.size)
        return np.hstack([glm.unheld.open, glm.intercepts, *pairs, *rays, self.hidden_signs])

    @property
    def has_open_directions(self) -> bool:
        """Of either kind."""
        return bool(self.open_directions.size or self.flat_root.size)

    @cached_property
    def confounded(self) -> Array:
        """Which reported values change along those."""
        return self.along(self.open_directions)

    def undetermined(self, weights: Array) -> Array:
        """Which of these sums of the reported values are, a row for each.

        Collinear coefficients, and those on a ridge, may have a sum that the data determine.
        """
        used = weights.any(axis=0)
        # A variable with bounds follows a direction only over a short step.
        directions = self.open_directions
        longest = np.abs(directions[self.graph.sides > 0]).max(axis=0, initial=STEP)
        ahead, behind = (self.moves(h * directions / longest) for h in (STEP, -STEP))
        weights, moves = weights[:, used], (ahead[:, used] - behind[:, used]).T
        moving = np.abs(weights @ moves) > 1e-6 * np.abs(weights) @ np.abs(moves)
        return moving.any(axis=1) | self._is_flat(weights @ self.slopes[used])

    def changes(self, function: Callable[[Array], Array]) -> Array:
        """The same for each entry of a function of z, on the scale of a predictor."""
        z, predictor = self.estimate.z, self.estimator.problem.predictor
        here = function(z)
        moving = np.zeros(here.shape, bool)
        for direction in self.open_directions.T:
            entries = (direction != 0) & predictor.mean
            size = np.abs(predictor.jacobian(z, entries) * direction[entries]).max(initial=0)
            change = function(z + direction) - here
            moving |= np.isfinite(change) & (np.abs(change) > 1e-6 * (size or 1.0))

        def squared_slope(dw: Array) -> Array:
            h = STEP / max(float(np.linalg.norm(dw)), 1.0)
            ahead, behind = (function(self.shifted(side * h * dw)) for side in (1, -1))
            return np.nan_to_num((ahead - behind) / (2 * h), posinf=0, neginf=0) ** 2

        if self.flat_root.size:
            flat, variance = (sum(map(squared_slope, m.T)) for m in (self.flat_root, self.root))
            moving |= flat > variance + 1e-12 * np.nan_to_num(here, neginf=0) ** 2
        return moving

    @cached_property
    def singular(self) -> Array:
        """Which reported values depend on a singular covariance of correlated coefficients."""
        problem = self.estimator.problem
        entries = singular_factors(problem, self.estimate)
        depends = np.zeros(len(self.graph.labels), bool)
        if entries.any():
            generic = problem.starts.generic
            here = self.graph.natural_flat(generic)
            for step in 0.1 * np.eye(len(entries))[entries]:
                depends |= ~np.isclose(
                    self.graph.natural_flat(generic + step), here, 1e-10, 0, True
                )
        return depends

    @cached_property
    def unidentified(self) -> Array:
        return self.flat | self.confounded

    @cached_property
    def on_boundary(self) -> Array:
        """Which reported values are set by a boundary, or tied on one."""
        z, natural = self.estimate.z, self.graph.natural_flat
        if not self.boundary.any():
            return np.zeros(len(self.slopes), bool)
        own, others = (
            np.linalg.norm(self.slopes[:, k], axis=1) for k in (self.boundary, ~self.boundary)
        )
        # Coefficients that only make up for one on its bound are not on it themselves.
        moved = natural(np.where(self.estimate.boundary, self.shifted(0.1 * self.boundary), z))
        return ((own > 100 * others) & (moved != natural(z))) | self.graph.tied(self._on_bounds)

    @cached_property
    def _support(self) -> Array:
        """The least and the most that each value reaches as entries of z go to infinity."""
        z, natural = self.estimate.z, self.graph.natural_flat
        ends = [np.where(own, end, z) for own in np.eye(len(z)) for end in (-np.inf, np.inf)]
        # A share is greatest where those before it are zero.
        shares = np.where(self.graph.sides == 2, -np.inf, z)
        ends += [shares, *(np.where(own, np.inf, shares) for own in np.eye(len(z)))]
        if self.singular.any():
            # A correlation has no value at an infinite entry, and a row's length needs all at zero.
            scale = self.coordinates.scale
            entries, powers = self.coordinates.single[scale], self.coordinates.power[scale]
            vanished = np.where(self.graph.sides > 0, -np.inf, 0.0)
            vanished[entries] = -np.inf * powers
            ends += [far * unit for unit in np.eye(len(z)) for far in (-1e30, 1e30)]
            ends.append(vanished)
        values = np.array([natural(point) for point in [z, *ends]])
        return np.column_stack([np.fmin.reduce(values), np.fmax.reduce(values)])

    @cached_property
    def _on_bounds(self) -> Array:
        """The estimate exactly on its boundaries, which z only comes close to."""
        z = self.estimate.z
        if not self.boundary.any():
            return z
        inward = self.shifted(0.1 * self.boundary) - z
        return np.where(self.estimate.boundary, np.copysign(np.inf, -inward), z)

    @cached_property
    def _limit(self) -> Array:
        return self.graph.natural_flat(self._on_bounds)

    @cached_property
    def se(self) -> Array:
        infinite = self.unidentified | (self.on_boundary & np.isinf(self._limit))
        return np.where(infinite, np.inf, np.linalg.norm(self.slopes @ self.root, axis=1))

    @property
    def reported_se(self) -> Array:
        """Where a covariance is singular, `se` is a unit for small moves, but no standard error."""
        return np.where(self.singular, np.inf, self.se)

    def wald(self, quantile: float) -> Array:
        """Each value's range along the line in which it changes fastest for its likelihood.

        For a variable, that is the usual interval on its unconstrained scale, transformed back.
        """
        ends = np.zeros((len(self.slopes), 2))
        for i, slope in enumerate(self.slopes):
            if self.unidentified[i] or self.singular[i]:
                ends[i] = self._support[i]
                continue
            values = self._on_line(i, slope, quantile)
            if slope[self.boundary].any():  # it may reach further while those stay where they are
                values += [*self._on_line(i, slope * ~self.boundary, quantile), self._limit[i]]
            ends[i] = np.nanmin(values), np.nanmax(values)
        return ends

    def _on_line(self, i: int, slope: Array, quantile: float) -> list[float]:
        direction = slope @ self.root
        dw = self.root @ direction / (np.linalg.norm(direction) or 1.0)

        def at(stops: Array) -> list[float]:
            return [self.graph.natural_flat(self.shifted(t * dw))[i] for t in stops]

        values = at(quantile * np.array([-1, -0.99, 0, 0.99, 1]))
        with np.errstate(all="ignore"):
            crossings = -self.coordinates.gap(self.w)[self._curved] / dw[self._curved]
            turns = (np.diff(values) > 0).any() and (np.diff(values) < 0).any()
        if turns:
            values += at(quantile * np.linspace(-1, 1, 101))
        return values + at(crossings[np.abs(crossings) < quantile])
