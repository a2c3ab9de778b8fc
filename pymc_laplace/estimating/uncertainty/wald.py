"""Standard errors and Wald intervals of the values that a fit reports."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy.special import ndtri

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.uncertainty.curvature import STEP
from pymc_laplace.estimating.uncertainty.degenerate import singular_factors
from pymc_laplace.estimating.uncertainty.identifiability import Identifiability
from pymc_laplace.model.graph import ModelGraph


def normal_quantile(prob: float) -> float:
    """For a central interval that holds `prob`."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.95, not {prob!r}.")
    return float(ndtri((1 + prob) / 2))


def holding(ends: Array, values: Array) -> Array:
    """Each interval, extended to its value if it lacks that."""
    return np.column_stack([np.minimum(ends[:, 0], values), np.maximum(ends[:, 1], values)])


class Uncertainty:
    """Of the values that `graph` reports, by the delta method, as for a large sample.

    Its intervals are around the estimate plus `offset`.
    """

    def __init__(
        self, identifiability: Identifiability, graph: ModelGraph, offset: Array | float = 0.0
    ) -> None:
        self.identifiability, self.information = identifiability, identifiability.information
        self.graph, self.problem = graph, identifiability.estimator.problem
        self.estimate, self.offset = identifiability.estimate, offset

    def of(self, graph: ModelGraph) -> Uncertainty:
        """Of the values that this variation of the graph reports, by the same information."""
        return Uncertainty(self.identifiability, graph, self.offset)

    def natural(self, z: Array) -> Array:
        return self.graph.natural_flat(z + self.offset)

    @cached_property
    def centre(self) -> Array:
        """The values whose errors these are."""
        return self.natural(self.estimate.z)

    @cached_property
    def slopes(self) -> Array:
        """Of every reported value in w. From a boundary, the secant over one standard error."""
        information = self.information
        natural, size, centre = self.natural, len(information.w), self.centre
        (entries, transformed), J = self.graph.copied, information.jacobian
        slopes = np.where(entries[:, None] < 0, 0.0, J[entries])
        spread = np.linalg.norm(information.root, axis=1)
        step = 1e-5 if all(v.dtype == "float64" for v in self.graph.values) else 1e-2
        for k in np.flatnonzero(J[transformed].any(axis=0) | information.coordinates.is_single):
            unit = 1.0 * (np.arange(size) == k)
            if information.boundary[k]:
                # A flat coordinate has no spread, apart from what leaks from the others.
                h = spread[k] if spread[k] ** 2 * information.observed.matrix[k, k] > 0.5 else 0.1
                slopes[:, k] = (natural(information.shifted(h * unit)) - centre) / h
            else:
                ahead, behind = (natural(information.shifted(h * unit)) for h in (step, -step))
                slopes[:, k] = (ahead - behind) / (2 * step)
        # Rounding error in a constant, such as the diagonal of a correlation matrix
        return np.where(np.abs(slopes) > 1e-10 * np.abs(centre)[:, None], slopes, 0.0)

    def moves(self, directions: Array) -> Array:
        """How the reported values change along each of these columns in z, as rows."""
        centre, changes = self.graph.natural_flat(self.estimate.z), []
        if not directions.size:
            return np.zeros((0, len(centre)))
        moved = np.abs(directions).sum(axis=1) > 0
        X = self.problem.predictor.jacobian(self.estimate.z, moved)
        for direction in directions.T:
            # A coefficient's share in a direction is what its column does to `eta`.
            weight = np.zeros(len(direction))
            weight[moved] = np.linalg.norm(X, axis=0)
            share = np.abs(direction) * np.where(weight > 0, weight, 1)
            step = np.where(share > 1e-6 * share.max(), direction, 0)
            there = self.graph.natural_flat(self.estimate.z + step)
            with np.errstate(invalid="ignore"):
                changes.append(np.where(there != centre, there - centre, 0.0))
        return np.array(changes)

    def along(self, directions: Array) -> Array:
        """Which reported values change along these columns in z."""
        return np.count_nonzero(self.moves(directions), axis=0) > 0

    @cached_property
    def flat(self) -> Array:
        """Which reported values the likelihood is flat in, by its Hessian."""
        return self.identifiability.is_flat(self.slopes)

    @cached_property
    def confounded(self) -> Array:
        """Which reported values change along the open directions."""
        return self.along(self.identifiability.open_directions)

    def undetermined(self, weights: Array) -> Array:
        """Which of these sums of the reported values, a row for each, the data leave open.

        Collinear coefficients, and those on a ridge, may have a sum that the data determine.
        """
        used = weights.any(axis=0)
        # A variable with bounds follows a direction only over a short step.
        directions = self.identifiability.open_directions
        longest = np.abs(directions[self.graph.sides > 0]).max(axis=0, initial=STEP)
        ahead, behind = (self.moves(h * directions / longest) for h in (STEP, -STEP))
        weights, moves = weights[:, used], (ahead[:, used] - behind[:, used]).T
        moving = np.abs(weights @ moves) > 1e-6 * np.abs(weights) @ np.abs(moves)
        return moving.any(axis=1) | self.identifiability.is_flat(weights @ self.slopes[used])

    @cached_property
    def singular(self) -> Array:
        """Which reported values depend on a singular covariance of correlated coefficients."""
        entries = singular_factors(self.problem, self.estimate)
        depends = np.zeros(len(self.graph.labels), bool)
        if entries.any():
            generic = self.problem.starts.generic
            here = self.graph.natural_flat(generic)
            for step in 0.1 * np.diag(self.problem.starts.units)[entries]:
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
        if not (boundary := self.information.boundary).any():
            return np.zeros(len(self.slopes), bool)
        by_boundary = np.linalg.norm(self.slopes[:, boundary], axis=1)
        by_others = np.linalg.norm(self.slopes[:, ~boundary], axis=1)
        # Coefficients that only make up for one on its bound are not on it themselves.
        inside = np.where(self.estimate.boundary, self.information.shifted(0.1 * boundary), z)
        set_by_it = (by_boundary > 100 * by_others) & (natural(inside) != natural(z))
        return set_by_it | self.graph.tied(self.information.on_bounds)

    @cached_property
    def _support(self) -> Array:
        """The least and the most that each value reaches as entries of z go to infinity."""
        z, natural = self.estimate.z, self.graph.natural_flat
        ends = [np.where(unit, end, z) for unit in np.eye(len(z)) for end in (-np.inf, np.inf)]
        # A share is greatest where those before it are zero.
        shares = np.where(self.graph.sides == 2, -np.inf, z)
        ends += [shares, *(np.where(unit, np.inf, shares) for unit in np.eye(len(z)))]
        if self.singular.any():
            # A correlation has no value at an infinite entry, and a row's length needs all at zero.
            coordinates = self.information.coordinates
            vanished = np.where(self.graph.sides > 0, -np.inf, 0.0)
            scale = coordinates.scale
            vanished[coordinates.single[scale]] = -np.inf * coordinates.power[scale]
            units = np.diag(self.problem.starts.units)
            ends += [far * unit for unit in units for far in (-1e30, 1e30)]
            ends.append(vanished)
        values = np.array([natural(point) for point in [z, *ends]])
        return np.column_stack([np.fmin.reduce(values), np.fmax.reduce(values)])

    @cached_property
    def _limit(self) -> Array:
        return self.graph.natural_flat(self.information.on_bounds)

    @cached_property
    def root(self) -> Array:
        """The covariance of the values is root @ root.T, apart from what is not identified."""
        return self.slopes @ self.information.root

    def df(self, weights: Array | None = None) -> Array:
        """The degrees of freedom of each value, or of these sums of them."""
        return np.full(len(self.slopes if weights is None else weights), np.inf)

    @cached_property
    def se(self) -> Array:
        infinite = self.unidentified | (self.on_boundary & np.isinf(self._limit))
        return np.where(infinite, np.inf, np.linalg.norm(self.root, axis=1))

    @property
    def reported_se(self) -> Array:
        """Where a covariance is singular, `se` is a unit for small moves, but no standard error."""
        return np.where(self.singular, np.inf, self.se)

    def intervals(self, prob: float) -> Array:
        return self.wald(normal_quantile(prob))

    def draws(self, rng: np.random.Generator, count: int) -> Array:
        """Rows of z, whose quantiles are the ends of the intervals."""
        information = self.information
        moves = rng.standard_normal((count, information.root.shape[1])) @ information.root.T
        return np.array([information.shifted(move) for move in moves]) + self.offset

    def log_rise(self, rise: Array, se: Array) -> Array:
        """To the end of a standard deviation's interval, from Wald's, for this error of its log."""
        return rise

    def wald(self, quantiles: Array | float) -> Array:
        """Each value's range along the line in which it changes fastest for its likelihood.

        For a variable, that is the usual interval on its unconstrained scale, transformed back.
        """
        boundary, quantiles = self.information.boundary, np.broadcast_to(quantiles, len(self.root))
        reach = quantiles * np.linalg.norm(self.root, axis=1)
        ends = self.centre[:, None] + np.outer(reach, [-1, 1])
        straight = ~self.slopes[:, self.information.coordinates.is_single].any(axis=1)
        straight &= (self.graph.copied[0] >= 0) & ~(self.unidentified | self.singular)
        for i in np.flatnonzero(~straight).tolist():
            slope, quantile = self.slopes[i], quantiles[i]
            if self.unidentified[i] or self.singular[i]:
                ends[i] = self._support[i]
                continue
            values = self._on_line(i, slope, quantile)
            if slope[boundary].any():  # it may reach further while those stay where they are
                values += [*self._on_line(i, slope * ~boundary, quantile), self._limit[i]]
            ends[i] = np.nanmin(values), np.nanmax(values)
        return ends

    def _on_line(self, i: int, slope: Array, quantile: float) -> list[float]:
        information, near = self.information, self.information.near_boundary
        direction = slope @ information.root
        dw = information.root @ direction / (np.linalg.norm(direction) or 1.0)

        def at(stops: Array) -> list[float]:
            return [self.natural(information.shifted(t * dw))[i] for t in stops]

        values = at(quantile * np.array([-1, -0.99, 0, 0.99, 1]))
        with np.errstate(all="ignore"):
            crossings = -information.coordinates.gap(information.w)[near] / dw[near]
            turns = (np.diff(values) > 0).any() and (np.diff(values) < 0).any()
        if turns:
            values += at(quantile * np.linspace(-1, 1, 101))
        return values + at(crossings[np.abs(crossings) < quantile])
