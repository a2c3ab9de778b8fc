"""The sizes of the effects' and the family's parameters, as functions of z.

A parameter may be any expression in the variables. So starts are chosen for the sizes, such as
a standard deviation or a range, and z is then solved for.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph


@dataclass(frozen=True)
class Size:
    """One positive number: a standard deviation, a range, or a parameter of the family."""

    submodel: int
    effect: int | None  # None for the family
    role: Role
    position: int  # of the role, among those of its family or effect
    entry: int  # the row of a `chol`, or the column of an anisotropic range

    @property
    def is_range(self) -> bool:
        return self.role.kind == "range"


class Scales:
    def __init__(self, graph: ModelGraph) -> None:
        self.graph = graph
        tensors = graph.expressions
        self.slots: list[tuple[int, int | None, Role]] = []
        outputs, positions = [], []
        for t, (submodel, params) in enumerate(zip(graph.submodels, tensors, strict=True)):
            parts = zip(submodel.spec.parts, (params.family, *params.effects), strict=True)
            for e, (part, values) in enumerate(parts, start=-1):
                for k, (role, tensor) in enumerate(zip(part.roles, values, strict=True)):
                    sized = role.is_size and (e < 0 or role.kind not in ("shape", "fraction"))
                    sized &= e >= 0 or k not in submodel.links  # that is among the `Locations`
                    if sized and graph.reaching([tensor]).any():
                        self.slots.append((t, None if e < 0 else e, role))
                        outputs.append(tensor)
                        positions.append(k)
        self.moved = graph.reaching(outputs)  # the entries of z that set a size
        self.bounded = graph.sides == 2
        self._outputs, self.raw = outputs, graph.of_z(outputs)
        self.sizes = [
            Size(*slot, k, entry)
            for slot, k, value in zip(self.slots, positions, self.raw(graph.initial), strict=True)
            for entry in range(len(slot[2].sizes(value)))
        ]

    def reaching(self, slot: int) -> Array:
        """The entries of z that set one parameter."""
        return self.graph.reaching([self._outputs[slot]])

    def log_sizes(self, z: Array) -> Array:
        parts = [slot[2].sizes(v) for slot, v in zip(self.slots, self.raw(z), strict=True)]
        with np.errstate(all="ignore"):
            return np.log(np.concatenate([np.zeros(0), *parts]))

    def entries(self, z: Array) -> tuple[Array, Array]:
        """Every entry that acts as a standard deviation or a range, and the size that it is in."""
        values, owners, first = [np.zeros(0)], [np.zeros(0, int)], 0
        for (_, _, role), value in zip(self.slots, self.raw(z), strict=True):
            sizes = role.sizes(value)
            entries = value.ravel() if role.kind == "chol" else sizes
            values.append(entries)
            owners.append(first + np.repeat(np.arange(len(sizes)), len(entries) // len(sizes)))
            first += len(sizes)
        return np.concatenate(values), np.concatenate(owners)

    def structure(self, size: Size) -> Structure:
        assert size.effect is not None
        return self.graph.marginals[size.submodel].layout.structures[size.effect]

    def loaded(self, submodel: int, effect: int) -> tuple[Array, Array]:
        """An effect's weights at generic parameters, and the rows in which those move them."""
        design = self.graph.marginals[submodel].layout.structures[effect].design
        if not design.factors:
            return design.weights, np.zeros(len(design.index), bool)
        first, second = (
            design.given(self.graph.parameters(z)[submodel].effects[effect]).weights
            for z in self.graph.initial + np.linspace(0.7, 1.0, self.graph.size) * [[1], [1.1]]
        )
        return first, np.abs(first - second).sum(axis=1) > 0

    def reached(self, size: Size) -> Array:
        """The rows that show this size of an effect: if there are any, those without a loading."""
        assert size.effect is not None
        weight, moving = self.loaded(size.submodel, size.effect)
        rows = np.abs(weight).sum(axis=1) > 0
        return rows & ~moving if (rows & ~moving).any() else rows

    def design_scale(self, size: Size) -> float:
        """What a unit of this standard deviation does to the predictor."""
        if size.effect is None:
            return 1.0
        weights, prior = self.loaded(size.submodel, size.effect)[0], self.structure(size).prior
        if not len(weights := weights[self.reached(size)]):
            return 1.0
        if size.role.kind not in ("chol", "sds"):
            return float(np.sqrt(np.mean(np.abs(weights).sum(axis=1) ** 2))) * prior.spread
        k = (*prior.base.shape, 1)[1]
        # A row may list only its entries that are not zero.
        taken = self.structure(size).design.index[self.reached(size)] % k == size.entry
        return float(np.sqrt(k * np.sum(weights[taken] ** 2) / len(weights))) * prior.spread or 1.0

    @cached_property
    def spans(self) -> dict[int, tuple[float, float]]:
        """For each range, from the distance between close neighbours to the width of the map."""
        return {i: self._span(size) for i, size in enumerate(self.sizes) if size.is_range}

    def is_anisotropic(self, size: Size) -> bool:
        return sum(other.role is size.role for other in self.sizes) > 1

    def _span(self, size: Size) -> tuple[float, float]:
        sites = (prior := self.structure(size).prior.base).sites
        assert sites is not None, "a prior with a range has `sites`"
        several = self.is_anisotropic(size)
        columns = list(size.role.columns)
        points = np.unique(sites[:, columns], axis=0)
        extents = np.ptp(points, axis=0)
        if not extents.any():
            return 1.0, 1.0
        if several:  # each column has its own unit
            points = points / np.where(extents > 0, extents, 1)
        sample = points[:: max(len(points) // 40, 1)]
        squares = sum((sample[:, [c]] - points[:, c]) ** 2 for c in range(len(columns)))
        width = float(np.linalg.norm(np.ptp(points, axis=0)))
        nearest = np.sqrt(np.where(squares > (1e-6 * width) ** 2, squares, np.inf).min(axis=1))
        unit = (extents[size.entry] or 1.0) if several else 1.0
        least = max(unit * float(np.quantile(nearest, 0.2)), prior.resolution)
        return min(least, unit * width / 4), unit * width

    def range_out_of_bounds(self, z: Array) -> bool:
        """Whether a range lies so far outside its span that the likelihood may be flat in it."""
        logs = self.log_sizes(z)
        return any(not np.log(a / 3) < logs[i] < np.log(10 * b) for i, (a, b) in self.spans.items())

    def grid(self, i: int, ratio: float) -> Array:
        """Log-ranges across the span, spaced by about this ratio."""
        low, high = np.log(self.spans[i])
        return np.linspace(low, high, max(int(np.ceil((high - low) / np.log(ratio))) + 1, 2))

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
