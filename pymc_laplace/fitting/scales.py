"""The sizes of the effects' and the family's parameters, as functions of z.

A parameter may be any expression in the variables. So starts are chosen for the sizes, such as
a standard deviation or a range, and z is then solved for.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.binding.graph import ModelGraph
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.families.normal import Normal
from pymc_laplace.core.kernels.tree import Radial
from pymc_laplace.core.structures.base import Structure
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.types import Array, Role


@dataclass(frozen=True)
class Size:
    """One positive number: a standard deviation, a range, or the family's dispersion."""

    term: int
    effect: int | None  # None for the family
    role: Role
    entry: int  # the row of a `chol`, or the column of an anisotropic range

    @property
    def is_range(self) -> bool:
        return self.role.kind == "range"


class Scales:
    def __init__(self, graph: ModelGraph) -> None:
        self.graph = graph
        tensors = graph.by_term(graph.tensors)
        self.slots: list[tuple[int, int | None, Role]] = []
        outputs = []
        for t, (term, params) in enumerate(zip(graph.terms, tensors, strict=True)):
            for e, role, tensor in _slots(term.spec, params):
                is_size = e is None or role.kind not in ("other", "shape", "fraction")
                if is_size and graph.reaching([tensor]).any():
                    self.slots.append((t, e, role))
                    outputs.append(tensor)
        self.moved = graph.reaching(outputs)  # the entries of z that set a size
        self.bounded = graph.sides == 2
        self._values = graph.function(outputs)
        self.sizes = [
            Size(*slot, entry)
            for slot, value in zip(self.slots, self.raw(graph.initial), strict=True)
            for entry in range(len(_sizes(slot[2], value)))
        ]
        self.ranges = [i for i, size in enumerate(self.sizes) if size.is_range]

    def raw(self, z: Array) -> list[Array]:
        return self._values(*self.graph.split(z))

    def log_sizes(self, z: Array) -> Array:
        parts = [_sizes(slot[2], v) for slot, v in zip(self.slots, self.raw(z), strict=True)]
        with np.errstate(all="ignore"):
            return np.log(np.concatenate([np.zeros(0), *parts]))

    def entries(self, z: Array) -> tuple[Array, Array]:
        """Every entry that acts as a standard deviation or a range, and the size that it is in."""
        values, owners, first = [np.zeros(0)], [np.zeros(0, int)], 0
        for (_, _, role), value in zip(self.slots, self.raw(z), strict=True):
            sizes = _sizes(role, value)
            own = value.ravel() if role.kind == "chol" else sizes
            values.append(own)
            owners.append(first + np.repeat(np.arange(len(sizes)), len(own) // len(sizes)))
            first += len(sizes)
        return np.concatenate(values), np.concatenate(owners)

    def structure(self, size: Size) -> Structure:
        assert size.effect is not None
        return self.graph.marginals[size.term].layout.structures[size.effect]

    def rugged(self, i: int) -> bool:
        """Whether the likelihood in this range has many peaks, as for a spherical kernel."""
        size = self.sizes[i]
        assert size.effect is not None
        kernel = self.graph.terms[size.term].spec.effects[size.effect].kernel  # type: ignore[attr-defined]
        profiles = {leaf.profile for leaf in kernel.leaves() if isinstance(leaf, Radial)}
        return not profiles.isdisjoint({"spherical", "cosine"})

    def design_scale(self, size: Size) -> float:
        """What a unit of this standard deviation does to the predictor."""
        if size.effect is None or not isinstance(groups := self.structure(size), Groups):
            return 1.0
        return float(np.sqrt(groups.k * np.mean(groups.design[:, size.entry] ** 2))) or 1.0

    def solve(self, z: Array, log_targets: Array, free: Array) -> Array:
        """The z nearby whose sizes come closest to the targets, by damped Gauss-Newton steps."""
        which, z = np.flatnonzero(self.moved & free), z.copy()
        if not len(which):
            return z
        if not np.isfinite(self.log_sizes(z)).all():  # an unconstrained scale starts at zero
            z[which] += np.linspace(0.1, 0.2, len(which))
        residual = log_targets - self.log_sizes(z)
        if not np.isfinite(residual).all():
            raise NumericalError("a scale or a range is not positive; constrain its variable")
        for _ in range(60):
            J = np.zeros((len(residual), len(which)))
            for k, j in enumerate(which):
                moved = z.copy()
                moved[j] += (h := 1e-6 * (abs(z[j]) + 1e-3))
                J[:, k] = (log_targets - self.log_sizes(moved) - residual) / -h
            step = np.linalg.lstsq(J := np.nan_to_num(J), residual, rcond=1e-6)[0]
            # A target beyond a bound must not push the variable onto it.
            with np.errstate(divide="ignore"):
                floor = z[which] + np.minimum(np.log(0.05 / np.abs(J).max(axis=0)), 0)
            low = np.select([self.bounded[which], self.stopped[which]], [-12, floor], -np.inf)
            high = np.where(self.bounded[which], 4, np.inf)
            for t in 0.5 ** np.arange(30):
                trial = z.copy()
                trial[which] = np.clip(z[which] + t * step, low, high)
                new = log_targets - self.log_sizes(trial)
                if new @ new < residual @ residual:
                    break
            else:
                break
            gain, z, residual = residual @ residual - new @ new, trial, new
            if gain < 1e-6 or residual @ residual < 1e-8:
                break
        return z

    @cached_property
    def stopped(self) -> Array:
        """The entries of z with one bound, at which no size becomes zero or infinite."""
        stopped = (self.graph.sides == 1) & self.moved
        for j in np.flatnonzero(stopped).tolist():
            stopped[j] = np.isfinite(self.at_end(j, -np.inf)).all()
        return stopped

    def at_end(self, j: int, end: float) -> Array:
        """How far the log-sizes move as entry j goes to this end, from a generic place."""
        z = self.graph.initial + np.linspace(0.1, 0.2, self.graph.size)
        before, z[j] = self.log_sizes(z), end
        return np.where(np.isfinite(before), self.log_sizes(z) - np.nan_to_num(before), 0)


def _slots(spec, params) -> Iterator[tuple[int | None, Role, object]]:  # type: ignore[no-untyped-def]
    if name := spec.family.dispersion:
        yield (
            None,
            Role(name, "sd" if isinstance(spec.family, Normal) else "shape"),
            params.dispersion,
        )
    for e, (effect, own) in enumerate(zip(spec.effects, params.effects, strict=True)):
        for role, tensor in zip(effect.roles, own, strict=True):
            yield e, role, tensor


def _sizes(role: Role, value: Array) -> Array:
    """A family's shape or precision counts as the standard deviation 1 / sqrt(value)."""
    with np.errstate(all="ignore"):
        if role.kind == "chol":
            return np.linalg.norm(value, axis=1)
        if role.kind == "range":
            return np.ravel(value)
        if role.kind == "matrix":
            return np.sqrt([value.diagonal().mean()])
        if role.kind == "variance":
            return np.sqrt(np.ravel(value))
        typical = np.exp([np.log(np.abs(value) if role.kind == "sd" else value).mean()])
        return typical if role.kind == "sd" else typical**-0.5
