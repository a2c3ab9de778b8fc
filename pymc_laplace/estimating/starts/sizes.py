"""Starts for the scales from the data's moments, and for the ranges from their distances."""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.roles import SHAPES
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.starts.axes import find_axes
from pymc_laplace.estimating.starts.glm import GLM
from pymc_laplace.estimating.starts.links import Links
from pymc_laplace.estimating.starts.slopes import placed, whitened
from pymc_laplace.estimating.starts.stretches import find_stretches
from pymc_laplace.estimating.starts.units import linear_entries, linear_units
from pymc_laplace.model.scales import Scales


class Starts:
    def __init__(self, scales: Scales, glm: GLM) -> None:
        self.scales, self.glm, self.everything = scales, glm, np.ones(scales.graph.size, bool)
        self.links = Links(scales, glm)
        self.log_targets = np.log([self._target(i) for i in range(len(scales.sizes))])
        self.axes = list(find_axes(scales, glm, self.log_targets))
        self.stretches = find_stretches(scales)
        self.linear = linear_entries(scales, scales.graph.initial)

    def _target(self, i: int) -> float:
        size = self.scales.sizes[i]
        if size.is_range:
            return float(np.sqrt(np.prod(self.scales.spans[i])))
        spec = self.scales.graph.submodels[size.submodel].spec
        sources = len(spec.effects) + (
            spec.family.has_scale or any(r.is_size for r in spec.family.roles)
        )
        if size.effect is None:
            for part, variance in zip(self.glm.families.parts, self.glm.unexplained, strict=True):
                if part.submodel == size.submodel and size.position in part.slots:
                    value = part.start(variance / sources)[part.slots.index(size.position)]
                    return size.role.sizes(value)[0]
            return 1.0  # no row has this family
        rows, pairs = (
            self.scales.reached(size),
            zip(self.glm.families.parts, self.glm.unexplained, strict=True),
        )
        variances = [
            v for part, v in pairs if part.submodel == size.submodel and rows[part.rows].any()
        ]
        share = min(variances, default=1.0) / sources
        return float(np.sqrt(share)) * size.role.share / self.scales.design_scale(size)

    @cached_property
    def reference(self) -> Array:
        """A start in the middle, whose sizes set the units of the search."""
        return self.at(0.5)

    @cached_property
    def units(self) -> Array:
        """Of each entry of z, at that start."""
        return linear_units(self.scales, self.reference, self.linear)

    @property
    def generic(self) -> Array:
        """A point near that at which no two entries are alike, and no correlation is zero."""
        return self.reference + self.units * np.linspace(0.1, 0.2, len(self.reference))

    def at(self, position: float, rise: Array | float = 0.0) -> Array:
        """A start with its ranges this far along their spans, and this `rise` in its log-sizes.

        Ranges of a sum are kept apart.
        """
        targets, sizes, spans = self.log_targets + rise, self.scales.sizes, self.scales.spans
        for i, span in spans.items():
            alike = list({id(sizes[j].role): j for j in spans if sizes[j].role == sizes[i].role})
            order = alike.index(id(sizes[i].role)) - (len(alike) - 1) / 2
            targets[i] = np.interp(position, [0, 1], np.log(span)) + tuning.APART * order
        z, left = placed(self.scales, self.glm.z, targets, self.linear)
        z = whitened(self.scales, self.solve(z, targets, left), targets, left)
        for axes in self.axes:
            z = axes.start(z)
        return self.links.start(z)

    def lopsided(self) -> Iterator[tuple[str, Array]]:
        """A field with fine detail, in bands along one axis, or in place of the dispersion.

        So may a smooth take the place of that, and copies in time may alternate.
        """
        if any(int(lag) % 2 for *_, lag in self.links.rhos):  # an even lag hides the sign
            yield "a negative correlation", self.links.start(self.reference, -1)
        for stretch in self.stretches:
            yield from (("a field in bands", z) for z in stretch.directions(self.reference))
        sizes = self.scales.sizes
        shapes = [j for j, size in enumerate(sizes) if size.role.kind in SHAPES]
        noise = {
            j: self.log_targets[j] - 2
            for j, size in enumerate(sizes)
            if size.effect is None and size.role.kind == "sd"
        }
        if noise and self.scales.spans:
            yield "little noise", self.moved(self.at(0.4), noise, self.everything)
        curves = {
            j: self.log_targets[j] + 2
            for j, size in enumerate(sizes)
            if size.effect is not None and self.scales.structure(size).prior.base.is_smooth
        }
        if curves and (noise or shapes):
            changes = curves | noise | {j: self.log_targets[j] - 2 for j in shapes}
            yield "a curve with many bends", self.moved(self.reference, changes, self.everything)
        for i, (low, high) in self.scales.spans.items():
            if self.scales.is_anisotropic(sizes[i]):
                yield (
                    "a field in bands",
                    self.moved(self.at(0.2), {i: np.log(tuning.BANDS * high)}, self.everything),
                )
            elif shapes:
                changes = {j: self.log_targets[j] - 2 for j in shapes} | {i: np.log(low / 2)}
                yield "a field as noise", self.moved(self.reference, changes, self.everything)

    def moved(self, z: Array, changes: dict[int, float], free: Array) -> Array:
        """z with some log-sizes changed, and the others kept."""
        targets = self.scales.log_sizes(z)
        targets[list(changes)] = list(changes.values())
        if not np.isfinite(targets).all():
            raise NumericalError("a scale is zero")
        return self.solve(z, targets, free)

    def solve(self, z: Array, log_targets: Array, free: Array) -> Array:
        """The z nearby whose sizes come closest to the targets, by damped Gauss-Newton steps."""
        scales = self.scales
        which, z = np.flatnonzero(scales.moved & free), z.copy()
        if not len(which):
            return z
        if not np.isfinite(scales.log_sizes(z)).all():  # an unconstrained scale starts at zero
            z[which] += np.linspace(0.1, 0.2, len(which))
        residual = log_targets - scales.log_sizes(z)
        if not np.isfinite(residual).all():
            raise NumericalError("a scale or a range is not positive; constrain its variable")
        for _ in range(tuning.SIZE_STEPS):
            J = np.zeros((len(residual), len(which)))
            units = linear_units(scales, z, self.linear & free)[which]
            for k, j in enumerate(which):
                moved = z.copy()
                moved[j] += (h := 1e-6 * (abs(z[j]) / units[k] + 1e-3)) * units[k]
                J[:, k] = (log_targets - scales.log_sizes(moved) - residual) / -h
            step = np.linalg.lstsq(J := np.nan_to_num(J), residual, rcond=1e-6)[0]
            if np.sum((J @ step) ** 2) < 1e-10:  # as where two sizes share a variable
                break
            # A target beyond a bound must not push the variable onto it.
            with np.errstate(divide="ignore"):
                floor = z[which] + np.minimum(np.log(tuning.STOP_SLOPE / np.abs(J).max(axis=0)), 0)
            low = np.select(
                [scales.bounded[which], scales.stopped[which]],
                [tuning.SHARE_LOGITS[0], floor],
                -np.inf,
            )
            high = np.where(scales.bounded[which], tuning.SHARE_LOGITS[1], np.inf)
            for t in 0.5 ** np.arange(tuning.HALVINGS):
                trial = z.copy()
                trial[which] = np.clip(z[which] + t * step * units, low, high)
                new = log_targets - scales.log_sizes(trial)
                if new @ new < residual @ residual:
                    break
            else:
                break
            gain, z, residual = residual @ residual - new @ new, trial, new
            if gain < 1e-6 or residual @ residual < 1e-8:
                break
        return z
