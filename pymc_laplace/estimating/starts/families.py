"""Starts for the families' parameters, at which the fit without effects holds them."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import starmap
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.parameter_links import IDENTITY, ParameterLink
from pymc_laplace.core.types import Array, Arrays
from pymc_laplace.estimating import tuning
from pymc_laplace.model.locations import Locations


@dataclass(frozen=True)
class Responses:
    """The rows of one GLMM that count and share a family. `slots` are its parameters' positions."""

    submodel: int
    rows: Array
    slots: range
    family: Family
    y: Array
    free: list[bool]

    def start(self, variance: float) -> Arrays:
        return self.family.start(self.y, variance, self.free)

    @cached_property
    def spread(self) -> float:
        """The variance on the link scale that noise could have at most."""
        if not (self.family.has_scale and any(role.is_size for role in self.family.roles)):
            return 1.0
        return float(np.var(self.family.initial(self.y)) or 1.0)


class FamilyStarts:
    """`z` has the `locations` at their starts. The sizes get theirs later, with the effects'."""

    def __init__(self, locations: Locations, marginals: Sequence[Marginal], z: Array) -> None:
        self.locations, self.marginals = locations, marginals
        self.parts = list(self._parts(z))
        starts = [part.start(part.spread) for part in self.parts]
        self.held: list[Family] = []  # for each of the `parts`
        self.z = self._located(z, starts) if locations.moved.any() else z
        located = self._parts(self.z) if locations.moved.any() else self.parts
        for part, start in zip(located, starts, strict=True):
            triples = zip(part.family.roles, start, part.family.params, strict=True)
            self.held.append(part.family.at(a if role.is_size else b for role, a, b in triples))
            if violation := self.held[-1].violation():
                raise NumericalError(f"the family's {violation}")

    def _parts(self, z: Array) -> Iterator[Responses]:
        with_roles = any(marginal.spec.family.roles for marginal in self.marginals)
        params = self.locations.graph.parameters(z) if with_roles else None
        for t, response in enumerate(marginal.response for marginal in self.marginals):
            family, first = response.family.at(params[t].family if params else ()), 0
            for rows, part in family.split():
                slots = range(first, first := first + len(part.roles))
                if len(kept := np.flatnonzero(response.active[rows])):
                    positions, free = np.arange(len(response.y))[rows][kept], self.locations.free[t]
                    yield Responses(
                        t,
                        positions,
                        slots,
                        part[kept],
                        response.y[positions],
                        free[slots.start : slots.stop],
                    )

    def _by_slot(self, values: Sequence[Sequence[Array]], fill: list[Array]) -> Array:
        """From a value for each parameter of each part, stacked as the locations are."""
        by_slot = dict(
            zip(self.locations.slots, (np.array(v, float).ravel() for v in fill), strict=True)
        )
        for part, of_part in zip(self.parts, values, strict=True):
            for k, value in zip(part.slots, of_part, strict=True):
                if (place := by_slot.get((part.submodel, k))) is not None:
                    place[part.rows if place.size > 1 else 0] = (
                        value if place.size > 1 else np.mean(value)
                    )
        return self.locations.stacked(list(by_slot.values()))

    def _linked(
        self,
        values: Sequence[Sequence[Array]],
        change: Callable[[ParameterLink, Array, Array], Any],
    ) -> list[Arrays]:
        """Each of those through a function of its link, of itself, and of the held parameter."""
        changed = []
        for k, (part, own) in enumerate(zip(self.parts, values, strict=True)):
            links = self.locations.graph.submodels[part.submodel].links
            params = self.held[k].params if self.held else own
            triples = zip(
                (links.get(slot, IDENTITY) for slot in part.slots), own, params, strict=True
            )
            changed.append(tuple(starmap(change, triples)))
        return changed

    def sized(self, z: Array, variances: Sequence[float]) -> Array:
        """With any dispersion that is a predictor at its share of what each part leaves."""
        sources = (1 + len(self.marginals[part.submodel].spec.effects) for part in self.parts)
        triples = zip(self.parts, variances, sources, strict=True)
        return self._located(z, [part.start(variance / count) for part, variance, count in triples])

    def _located(self, z: Array, starts: list[Arrays]) -> Array:
        """The z whose locations come closest to their starts, by damped Gauss-Newton steps."""
        locations, sides = self.locations, self.locations.graph.sides
        now, which = locations.values(z), locations.moved
        starts = self._linked(starts, lambda link, value, _: link(value))
        targets = self._by_slot(starts, [np.full(v.shape, np.nan) for v in now])
        units = np.where(self._relative(now) & (targets != 0), np.abs(targets), 1.0)
        weights = np.where(np.isnan(targets), 0.0, self._shares(now) / units)

        def residual(z: Array) -> Array:
            return np.where(
                weights > 0, weights * (targets - locations.stacked(locations.values(z))), 0.0
            )

        left = residual(z)
        for _ in range(tuning.SIZE_STEPS):
            J = weights[:, None] * locations.jacobian(z, which)
            norms, step = np.linalg.norm(J, axis=0) + 1e-300, np.zeros(len(z))
            step[which] = np.linalg.lstsq(J / norms, np.nan_to_num(left), rcond=1e-7)[0] / norms
            step = np.where(sides > 0, step.clip(-2, 2), step)
            for t in 0.5 ** np.arange(tuning.HALVINGS):
                trial = np.where(which & (sides > 1), np.clip(z + t * step, -4, 4), z + t * step)
                if (new := residual(trial)) @ new < left @ left:
                    break
            else:
                break
            # A target beyond a bound must not push the variable onto it.
            sinking = (step[sides == 1] == -2).any() and new @ new > 0.99 * (left @ left)
            gain, z, left = left @ left - new @ new, trial, new
            if sinking or left @ left < 1e-6 or (gain < 1e-6 and np.abs(step).max() < 2):
                break
        return z

    @staticmethod
    def _shares(values: list[Array]) -> Array:
        """Factors under which one value counts as much as a column of them."""
        return np.concatenate([np.full(v.size, v.size**-0.5) for v in values])

    def _relative(self, values: list[Array]) -> Array:
        """Which of the stacked locations have a unit of their own."""
        roles = (self.marginals[t].spec.family.roles[k] for t, k in self.locations.slots)
        triples = zip(values, roles, self.locations.links, strict=True)
        return np.concatenate(
            [np.full(v.size, r.kind == "other" and link == IDENTITY) for v, r, link in triples]
        )

    def weighted(self, eta: Sequence[Array]) -> Array:
        """Columns for all of z, with norms of 1 for a step that a single row would notice."""
        locations, slopes = self.locations, list[Any]()
        with np.errstate(all="ignore"):
            for part, family in zip(self.parts, self.held, strict=True):
                by_row = family.density(part.y).slopes(eta[part.submodel][part.rows], 0)
                slopes.append([np.nan_to_num(d, posinf=0, neginf=0) for (d,) in by_row])
        slopes = self._linked(
            slopes, lambda link, d, at: np.sqrt(np.mean((d * link.slope(at)) ** 2))
        )
        now = locations.values(self.z)
        weights = 2 * self._shares(now) * self._by_slot(slopes, [np.zeros(v.shape) for v in now])
        X = np.zeros((len(weights), len(self.z)))
        X[:, locations.moved] = weights[:, None] * locations.jacobian(self.z, locations.moved)
        return X

    @cached_property
    def levels(self) -> list[tuple[Responses, Array]]:
        """For each ranked response, the step in z that adds one to all its cutpoints."""
        locations, levels = self.locations, []
        which = locations.moved & (locations.graph.sides == 0)
        for part in (part for part in self.parts if part.family.categories and all(part.free)):
            values = [[np.asarray(other is part, float)] * len(other.slots) for other in self.parts]
            ones = self._by_slot(values, [np.zeros(v.shape) for v in locations.values(self.z)])
            J, step = locations.jacobian(self.z, which), np.zeros(len(which))
            step[which] = np.linalg.lstsq(J, ones)[0]
            if np.allclose(J @ step[which], ones, atol=1e-4):
                levels.append((part, step))
        return levels
