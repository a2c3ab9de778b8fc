"""What the error of the estimates adds to a prediction: the delta method.

With S = R R' the covariance of the estimates, a prediction m gains the variance |m' R|^2. The
root is triangular, so that its last columns move the coefficients alone. Along those, the mode
moves by -C W d(eta - cutpoint), with no new search. Along the others the slope is a secant to one
standard error on either side, which stays meaningful on a boundary and for a vague range.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.loadings import Loadings, kriging_weights
from pymc_laplace.core.types import Array, Arrays
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.prediction.moments import Conditional

STEP = 1e-3  # of a standard error, for the slope of `eta`
FALL = 2.0  # one standard error should lower the log-likelihood by 1/2, and may by this much


@dataclass(frozen=True)
class _Side:
    """The mode at other parameters, without its factorisation."""

    z: Array
    effects: tuple[Arrays, ...]
    weights: Array
    loglik: float


class EstimationError:
    def __init__(self, solution: Solution, centre: Conditional) -> None:
        self.centre, self.uncertainty, self.legacy = centre, solution.uncertainty, solution.legacy
        coordinates, w = self.uncertainty.coordinates, self.uncertainty.w
        columns = np.linalg.qr(self.uncertainty.root.T, mode="r") if len(w) else np.zeros((0, 0))
        self.sides = [side for dw in columns[: coordinates.count] for side in self._sides(dw)]
        self.steps = [STEP * coordinates.jacobian(w) @ dw for dw in columns[coordinates.count :]]
        self.responses = np.zeros((centre.prior.size, len(self.steps)))
        for j, dz in enumerate(self.steps):
            self.responses[:, j] = self._response(dz)

    @property
    def size(self) -> int:
        return len(self.sides) + len(self.steps)

    def _side(self, dw: Array) -> _Side:
        z = self.uncertainty.coordinates.to_z(self.uncertainty.w + dw)
        other = Conditional.at(self.centre.points, z, self.centre)
        return _Side(z, other.effects, other.weights, other.gaussian.loglik())

    def _sides(self, dw: Array) -> list[_Side]:
        """Where the likelihood is far from quadratic, the step shrinks until the data allow it."""
        coordinates = self.uncertainty.coordinates
        turn = np.abs(dw[: coordinates.count][coordinates.share]).max(initial=0.0)
        dw = dw / max(1.0, turn / (np.pi / 2))  # a share comes round again beyond that
        for halvings in range(40):
            try:
                sides = [self._side(sign * dw / 2**halvings) for sign in (1, -1)]
            except NumericalError:
                continue
            if self.centre.gaussian.loglik() - np.mean([side.loglik for side in sides]) <= FALL:
                return sides
        raise ValueError(
            "The likelihood cannot be evaluated near the estimate, so the uncertainty of the "
            "parameters is unknown. See fit.check(), or pass plug_in=True."
        )

    def _response(self, dz: Array) -> Array:
        centre, likelihood = self.centre, self.centre.gaussian.likelihood
        response, moved = centre.points.marginal.response, centre.points.parameters(centre.z + dz)
        after, before = (
            params.eta - (0 if self.legacy else response.given(params.family).origin(params.eta))
            for params in (moved, centre.params)
        )
        change = finite_or_zero(after - before)
        pull = -likelihood.layout.pool(centre.gaussian.row_curvature * change)
        return kriging_weights(centre.prior, centre.posterior.solve(pull))

    def shifts(self, chunk: slice, loadings: Loadings) -> Array:
        """Rows whose squares add up to the variance, and whose products to the covariance."""
        centre, points = self.centre, self.centre.points
        eta, effects = points.eta(centre.z, chunk), loadings.weighted(centre.weights)
        shifts = []
        for side in self.sides:
            moved = loadings
            if not all(_equal(side.effects[e], centre.effects[e]) for e in points.effects):
                designs = points.designs(side.z, chunk)
                moved = Loadings.at(centre.prior, len(eta), designs, side.effects)
            change = finite_or_zero(points.eta(side.z, chunk) - eta) + moved.weighted(side.weights)
            shifts.append((change - effects) / np.sqrt(2))
        for dz, response in zip(self.steps, loadings.weighted(self.responses).T, strict=True):
            shifts.append(
                (finite_or_zero(points.eta(centre.z + dz, chunk) - eta) + response) / STEP
            )
        return np.reshape(shifts, (self.size, len(eta)))

    def shifts_of(self, function: Callable[[Array], Any]) -> Array:
        """The same rows for any function of z."""
        z = self.centre.z
        moves = [(side.z, np.sqrt(2)) for side in self.sides]
        moves += [(z + dz, STEP) for dz in self.steps]
        here = function(z)
        shifts = [np.subtract(function(there), here) / unit for there, unit in moves]
        return np.reshape(shifts, (self.size, *np.shape(here)))

    def family_shifts(self, chunk: slice) -> list[Array]:
        """The same rows for each parameter of the family that the points need."""
        points = self.centre.points
        if not points.family_parameters(self.centre.z, chunk):
            return []
        return list(self.shifts_of(lambda z: points.family_parameters(z, chunk)).swapaxes(0, 1))


def finite_or_zero(change: Array) -> Array:
    """What cannot move, such as a row without exposure at minus infinity, has no change."""
    return np.where(np.isfinite(change), change, 0.0)


def _equal(first: Arrays, second: Arrays) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(first, second, strict=True))
