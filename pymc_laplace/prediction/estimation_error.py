"""What the error of the estimates adds to a prediction: the delta method.

With S = R R' the covariance of the estimates, a prediction m gains the variance |m' R|^2. The
root is triangular, so that its last columns move the coefficients alone. Along those, the mode
moves by -C W d(eta - cutpoint), with no new search. Along the others the slope is a secant to one
standard error on either side, which stays meaningful on a boundary and for a vague range.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.loadings import Loadings, kriging_weights
from pymc_laplace.core.types import Array, Arrays, Parameters
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.prediction.points import Key, PlacedPredictor, Values
from pymc_laplace.prediction.state import State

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
    """Around the `centre` of the submodel at this position."""

    def __init__(self, solution: Solution, position: int, centre: State) -> None:
        self.graph, self.position = solution.graph, position
        self.centre, self.information, self.legacy = centre, solution.information, solution.legacy
        coordinates, w = self.information.coordinates, self.information.w
        columns = np.linalg.qr(self.information.root.T, mode="r") if len(w) else np.zeros((0, 0))
        self.sides = [side for dw in columns[: coordinates.count] for side in self._sides(dw)]
        self.steps = STEP * np.asarray(columns[coordinates.count :]) @ self.information.jacobian.T
        self.responses = np.zeros((centre.prior.size, len(self.steps)))
        if len(self.steps):
            pulls = np.transpose(self._pulls())
            self.responses = kriging_weights(centre.prior, centre.hessian.solve(pulls))

    @property
    def size(self) -> int:
        return len(self.sides) + len(self.steps)

    def _side(self, dw: Array) -> _Side:
        z = self.information.coordinates.to_z(self.information.w + dw)
        params = self.graph.parameters(z)[self.position]
        other = State.at(self.centre.marginal, z, params, self.centre)
        return _Side(z, params.effects, other.weights, other.gaussian.loglik())

    def _sides(self, dw: Array) -> list[_Side]:
        """Where the likelihood is far from quadratic, the step shrinks until the data allow it."""
        coordinates = self.information.coordinates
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

    def _pulls(self) -> list[Array]:
        """How each of the `steps` changes the slopes of the cells."""
        centre, response = self.centre, self.centre.marginal.response

        def level(params: Parameters) -> Array:
            eta = params.eta
            return eta - (0 if self.legacy else response.given(params.family).origin(eta))

        before, w = level(centre.params), centre.gaussian.row_curvature
        moved = (self.graph.parameters(centre.z + dz)[self.position] for dz in self.steps)
        layout = centre.gaussian.likelihood.layout
        return [-layout.pool(w * layout.lifted(finite_or_zero(level(p) - before))) for p in moved]

    def shifts(self, predictor: PlacedPredictor, chunk: slice, loadings: Loadings) -> Array:
        """Rows whose squares add up to the variance, and whose products to the covariance."""
        centre, shifts = self.centre, []
        fixed, effects = predictor.fixed(centre.z, chunk), loadings.weighted(centre.weights)
        for side in self.sides:
            moved = loadings
            if not all(
                _equal(side.effects[e], centre.params.effects[e]) for e in predictor.effects
            ):
                designs = predictor.designs(side.z, chunk)
                moved = Loadings.at(centre.prior, len(fixed), designs, side.effects)
            change = finite_or_zero(predictor.fixed(side.z, chunk) - fixed)
            shifts.append((change + moved.weighted(side.weights) - effects) / np.sqrt(2))
        for dz, response in zip(self.steps, loadings.weighted(self.responses).T, strict=True):
            change = finite_or_zero(predictor.fixed(centre.z + dz, chunk) - fixed)
            shifts.append((change + response) / STEP)
        return np.reshape(shifts, (self.size, len(fixed)))

    def shifts_of(self, function: Callable[[Array], Values]) -> dict[Key, Array]:
        """The same rows for any functions of z."""
        here = function(z := self.centre.z)
        moves = [(side.z, np.sqrt(2)) for side in self.sides]
        moves += [(z + dz, STEP) for dz in self.steps]
        shifts = {key: np.empty((self.size, *value.shape)) for key, value in here.items()}
        for row, (there, unit) in enumerate(moves if here else []):
            for key, value in function(there).items():
                shifts[key][row] = (value - here[key]) / unit
        return shifts


def finite_or_zero(change: Array) -> Array:
    """What cannot move, such as a row without exposure at minus infinity, has no change."""
    return np.where(np.isfinite(change), change, 0.0)


def _equal(first: Arrays, second: Arrays) -> bool:
    return all(np.array_equal(a, b) for a, b in zip(first, second, strict=True))
