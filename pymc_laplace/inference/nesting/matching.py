"""The parameters at which a block comes closest to a given vector, by Levenberg and Marquardt."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.inference.implied.blocks import Block

MAX_STEPS = 150
BENDS = 12
NEAR = 1e-3  # a distance that is still clear of a boundary


@dataclass(frozen=True, eq=False)
class Match:
    z: Array
    inside: Array  # the first point on the way that was NEAR
    gap: Array  # the target less the block at z
    distance: float
    settled: bool  # whether more steps would not help


def closest(
    block: Block, target: Array, starts: Iterable[Array], goal: float, enough: float
) -> Match:
    """A search stops at the distance `goal`. After one within `enough`, no other is tried."""
    matches = []
    for z in starts:
        matches.append(_search(block, target, z, goal))
        if matches[-1].distance < enough or not len(block.entries):
            break
    return min(matches, key=lambda match: match.distance)


def _search(block: Block, target: Array, z: Array, goal: float) -> Match:
    """A boundary lies at an infinite z, and each step comes closer to it by a constant factor."""
    units, radius, stalls, inside = block.generic.units, 4.0, 0, z

    def at(z: Array) -> tuple[Array, float]:
        gap = target - block(z)
        return gap, float(np.nan_to_num(np.linalg.norm(gap), nan=np.inf, posinf=np.inf))

    def moved(z: Array, step: Array) -> Array:
        """Straight in the variables' own values, in which the valleys of a `chol` are straight."""
        step = units * step
        return block.stepped(z, np.where(block.logarithmic, np.log1p(step.clip(-0.9)), step))

    gap, distance = at(z)
    for _ in range(MAX_STEPS):
        if not goal < distance < np.inf or stalls == 3 or not len(units):
            return Match(z, inside, gap, distance, True)
        J = block.slopes(z, units)
        U, s, Vt = np.linalg.svd(J, full_matrices=False)
        while True:
            gain = _gain(U.T @ gap, s, Vt, radius)
            step = Vt.T @ (gain * (U.T @ gap))
            size, promised = np.abs(step).max(), gap - J @ step
            left, reached = at(trial := moved(z, step))
            # Bend the step back into a curved valley, such as an uncentred slope makes.
            for _ in range(BENDS):
                if not np.linalg.norm(promised) + distance < 2 * reached < np.inf:
                    break
                error = U.T @ (left - promised)
                bent = moved(trial, Vt.T @ (gain * error * (np.abs(error) > distance / 4)))
                if not (better := at(bent))[1] < reached:
                    break
                trial, (left, reached) = bent, better
            if reached < distance:
                break
            radius = size / 4
            if radius < 1e-10:
                return Match(z, inside, gap, distance, True)
        if 2 * reached < distance + np.linalg.norm(promised):
            radius = max(radius, 3 * size)
        stalls = stalls + 1 if reached > (1 - 1e-3) * distance else 0
        inside = trial if distance >= NEAR else inside
        z, gap, distance = trial, left, reached
    return Match(z, inside, gap, distance, False)


def _gain(gap: Array, s: Array, Vt: Array, radius: float) -> Array:
    """1 / s, damped just so much that no entry of the step is above the radius."""
    damping = (1e-11 * s[0]) ** 2 + 1e-100
    while np.abs(Vt.T @ (gap * (gain := s / (s * s + damping)))).max() > radius:
        damping *= 3
    return gain
