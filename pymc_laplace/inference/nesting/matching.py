"""The parameters at which a model comes closest to a given vector, by Levenberg and Marquardt."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.inference.nesting.implied import Implied, Part, without

MAX_STEPS = 150
BENDS = 12


@dataclass(frozen=True)
class Match:
    path: list[tuple[float, Array]]  # the distance and z, at each step
    gap: Array  # the target less the last value, reduced
    settled: bool  # whether more steps would not help

    @property
    def distance(self) -> float:
        return self.path[-1][0]

    @property
    def z(self) -> Array:
        return self.path[-1][1]


def match(
    model: Implied,
    target: Array,
    z: Array,
    goal: float,
    part: Part | None = None,
    shift: Array | float = 0.0,
) -> Match:
    """From z, until the distance is below `goal`. `shift` moves the reduced target.

    A boundary lies at an infinite z, and each step comes closer to it by a constant factor.
    """
    units, radius, stalls = model.generic.units, 4.0, 0

    def at(z: Array) -> tuple[Array, float]:
        gap = model.reduce(target - model(z, part)) + shift
        return gap, float(np.nan_to_num(np.linalg.norm(gap), nan=np.inf, posinf=np.inf))

    def moved(z: Array, step: Array) -> Array:
        """Straight in the variables' own values, in which the valleys of a `chol` are straight."""
        step = units * step
        return model.stepped(z, np.where(model.logarithmic, np.log1p(step.clip(-0.9)), step))

    gap, distance = at(z)
    path, J = [(distance, z)], np.zeros((len(gap), len(units)))
    for _ in range(MAX_STEPS):
        if not goal < distance < np.inf or stalls == 3 or not len(units):
            return Match(path, gap, True)
        new = ~model.straight | (len(path) == 1)
        J[:, new] = without(model.design[0], model.jacobian(z, units * new, part)[:, new])
        U, s, Vt = np.linalg.svd(J, full_matrices=False)
        while True:
            gain = _gain(U.T @ gap, s, Vt, radius)
            step = Vt.T @ (gain * (U.T @ gap))
            size, promised = np.abs(step).max(), gap - J @ step
            trial = moved(z, step)
            found = at(trial)
            # Bend the step back into a curved valley, such as an uncentred slope makes.
            for _ in range(BENDS):
                if not np.linalg.norm(promised) + distance < 2 * found[1] < np.inf:
                    break
                error = U.T @ (found[0] - promised)
                bent = moved(trial, Vt.T @ (gain * error * (np.abs(error) > distance / 4)))
                if not (better := at(bent))[1] < found[1]:
                    break
                trial, found = bent, better
            if found[1] < distance:
                break
            radius = size / 4
            if radius < 1e-10:
                return Match(path, gap, True)
        if 2 * found[1] < distance + np.linalg.norm(promised):
            radius = max(radius, 3 * size)
        stalls = stalls + 1 if found[1] > (1 - 1e-3) * distance else 0
        z, (gap, distance) = trial, found
        path.append((distance, z))
    return Match(path, gap, False)


def _gain(gap: Array, s: Array, Vt: Array, radius: float) -> Array:
    """1 / s, damped just so much that no entry of the step is above the radius."""
    damping = (1e-11 * s[0]) ** 2 + 1e-100
    while np.abs(Vt.T @ (gap * (gain := s / (s * s + damping)))).max() > radius:
        damping *= 3
    return gain
