"""Aspects that share variables, as one function of those, whose rank counts the parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from pymc.logprob.utils import ParameterValueError
from scipy.sparse.csgraph import connected_components

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.inference.implied.aspects import Aspect, Reading, Yardstick

STEP = 1e-4  # of a difference, in units
BLURRED = 1e-6  # a singular value that central differences cannot tell from zero
WEAK = 1e-2  # a slope below this share of its usual size may have vanished
FAINT = 1e-4  # a slope that may be rounding, as a share of the values


@dataclass(frozen=True, eq=False)
class Tangent:
    """The `slopes` at z are for a step of one of the `units` in each entry.

    `basis` is an orthonormal one of their span.
    """

    z: Array
    units: Array
    slopes: Array
    basis: Array


class Block:
    """Its vector holds each aspect's root mean square as a length, and NaN where z is not valid."""

    def __init__(self, reading: Reading, aspects: Sequence[Aspect]) -> None:
        self.reading, self.aspects = reading, aspects
        self.entries = np.flatnonzero(np.any([a.reach for a in aspects], axis=0) & ~reading.linear)

    @cached_property
    def weights(self) -> Array:
        with np.errstate(all="ignore"):
            lengths = [len(aspect.values(self.reading.reference)) for aspect in self.aspects]
        return np.repeat(lengths, lengths) ** -0.5

    def __call__(self, z: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                values = np.concatenate([aspect.values(z) for aspect in self.aspects])
        except (NumericalError, ParameterValueError, np.linalg.LinAlgError):
            return np.nan * self.weights
        return np.where(np.abs(values) < 1e50, values, np.nan) * self.weights

    def stepped(self, z: Array, step: Array) -> Array:
        z = z.copy()
        z[self.entries] += step
        return z

    def slopes(self, z: Array, units: Array) -> Array:
        J = np.zeros((len(self.weights), len(units)))
        for j, step in enumerate(STEP * np.diag(units)):
            J[:, j] = (self(self.stepped(z, step)) - self(self.stepped(z, -step))) / (2 * STEP)
        return np.nan_to_num(J)

    def _units(self, z: Array) -> Array:
        """For each entry, a step that changes no value by more than the size of the values."""
        base = self(z)
        size = np.abs(base / self.weights).max(initial=1.0)

        def unit(axis: Array) -> float:
            def slope(h: float) -> float:
                change = (self(self.stepped(z, h * axis)) - base) / self.weights
                return float(np.abs(change).max(initial=0.0) / (h * size))

            h = STEP
            while not (s := slope(h)) * h < 0.1 and h > 1e-20:
                h /= 1e3
            # A small slope comes from small units, if it lasts, and otherwise from a plateau.
            return 1 / s if s > 1 or (0 < s < 1e-3 and abs(slope(0.01 / s) / s - 1) < 0.1) else 1.0

        return np.array([unit(axis) for axis in np.eye(len(self.entries))])

    def tangent(self, z: Array, units: Array) -> Tangent:
        J = self.slopes(z, units)
        # Rounding, as of cutpoints beside the square of a year, must not pass for a direction.
        # One difference may be free of it by chance, and several give only its order of magnitude.
        here, rounding = self(z), 0.0
        for h in (0.7e-8, 1.1e-8, 1.9e-8):
            behind, ahead = (self(self.stepped(z, t * units)) for t in (-h, 2 * h))
            rounding = np.fmax(rounding, np.linalg.norm(2 * behind - 3 * here + ahead) / STEP)
        floor = np.fmax(FAINT * np.fmax(np.linalg.norm(here), 1), 10 * rounding / BLURRED)
        norms = np.fmax(np.linalg.norm(J, axis=0), floor)
        U, s, _ = np.linalg.svd(J / norms, full_matrices=False)
        return Tangent(z, units, J, U[:, s > BLURRED])

    @cached_property
    def generic(self) -> Tangent:
        """At a point of no special value. A rank can only be too low, so it has the highest."""

        def is_far_off(z: Array) -> bool:  # as is the start of a product of scales
            return not 0.01 < np.linalg.norm(self(z)) < 100

        reading, tangents = self.reading, []
        fitted = sorted([reading.reference, reading.estimate], key=is_far_off)
        for centre in (*fitted, *reading.centres):
            units = self._units(centre)
            step = units * np.random.default_rng(0).uniform(0.1, 0.5, len(units))
            tangents.append(self.tangent(self.stepped(centre, step), units))
            if tangents[-1].basis.shape[1] == len(self.entries):
                break
        return max(tangents, key=lambda tangent: tangent.basis.shape[1])

    @property
    def rank(self) -> int:
        return self.generic.basis.shape[1] if len(self.entries) else 0

    def idle(self, slopes: Array, share: float) -> Array:
        """The entries of z whose slope is below this share of its usual size."""
        usual = np.linalg.norm(self.generic.slopes, axis=0)
        return self.entries[(np.linalg.norm(slopes, axis=0) < share * usual) & (usual > BLURRED)]

    def ordinary(self, z: Array) -> Array:
        """With ordinary values for a variance of zero, and for all that it hides."""
        idle = self.idle(self.slopes(z, self.generic.units), WEAK)
        return np.where(np.isin(range(len(z)), idle), self.generic.z, z)

    @cached_property
    def logarithmic(self) -> Array:
        """Which of its entries are the logarithm of a variable's value."""
        graph, z = self.reading.graph, self.reading.centres[-1]
        values, marks = graph.natural(z), np.zeros(graph.size, bool)
        for u in (u for u in graph.unknowns if values[u.name].shape == u.shape):
            with np.errstate(all="ignore"):
                marks[u.span] = np.isclose(np.log(values[u.name]).ravel(), z[u.span])
        return (marks & (z != 0))[self.entries]


def linked(aspects: Sequence[Aspect]) -> list[Array]:
    """The positions of each set of aspects that share variables."""
    reach = np.array([aspect.reach for aspect in aspects])
    count, block = connected_components(reach @ reach.T)
    return [np.flatnonzero(block == k) for k in range(count)]


def parameter_count(solution: Solution) -> int:
    """How many parameters the likelihood can tell apart, at a point of no special value."""
    with blas_threads(large=False):
        yardsticks = {t: Yardstick([(solution, t)]) for t in range(len(solution.graph.submodels))}
        reading = Reading(solution, yardsticks, penalties=False)
        aspects = reading.aspects(reading.columns)
        blocks = [Block(reading, [aspects[k] for k in positions]) for positions in linked(aspects)]
        return reading.columns.shape[1] + sum(block.rank for block in blocks)
