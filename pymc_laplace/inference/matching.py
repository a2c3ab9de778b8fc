"""The parameters at which a model comes closest to a given vector, by Levenberg and Marquardt."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.inference.implied import Implied, Part, without

MAX_STEPS = 150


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

    A boundary lies at an infinite z, and each step comes closer to it by about a factor of e.
    """
    units, radius, stalls = model.generic[1], 4.0, 0

    def at(z: Array) -> tuple[Array, Array, float]:
        value = model(z, part)
        gap = model.reduce(target - value) + shift
        return value, gap, float(np.nan_to_num(np.linalg.norm(gap), nan=np.inf, posinf=np.inf))

    value, gap, distance = at(z)
    path = [(distance, z)]
    for _ in range(MAX_STEPS):
        if not goal < distance < np.inf or stalls == 3 or not len(units):
            return Match(path, gap, True)
        J = without(model.design[0], model.jacobian(z, units, part, value))
        U, s, Vt = np.linalg.svd(J, full_matrices=False)
        while True:
            step = _step(U.T @ gap, s, Vt, radius)
            trial = model.stepped(z, units * step)
            found, size = at(trial), np.abs(step).max()
            if found[2] < distance:
                break
            radius = size / 4
            if radius < 1e-10:
                return Match(path, gap, True)
        promised = distance - np.linalg.norm(gap - J @ step)
        if distance - found[2] > promised / 2:
            radius = max(radius, 2 * size)
        stalls = stalls + 1 if found[2] > (1 - 1e-3) * distance else 0
        z, (value, gap, distance) = trial, found
        path.append((distance, z))
    return Match(path, gap, False)


def _step(gap: Array, s: Array, Vt: Array, radius: float) -> Array:
    """The least damped step with no entry above the radius."""
    damping = (1e-9 * s[0]) ** 2 + 1e-100
    while np.abs(step := Vt.T @ (s * gap / (s * s + damping))).max() > radius:
        damping *= 3
    return step
