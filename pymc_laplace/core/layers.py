"""An effect under layers that repeat it, multiply it and average it.

Whatever their order, a row is a weighted sum of entries, each of which is a value of the base
effect in one copy. So all the layers come down to one design, and one prior over the copies.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import zip_longest
from typing import Literal

import numpy as np
from scipy import sparse

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import EffectSpec, Structure
from pymc_laplace.core.errors import check_finite, refuse_rows
from pymc_laplace.core.indexing import distinct_rows
from pymc_laplace.core.limits import require_memory
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.repeated.choice import repeat
from pymc_laplace.core.repeated.dynamics import Dynamics
from pymc_laplace.core.roles import FINITE, STATIONARY, Role
from pymc_laplace.core.types import Array, Arrays, Columns, distinct_names, regroup

LayerKind = Literal["by", "time", "x", "loading", "weights"]
# A loading's values are a parameter, and its data are ones.
INPUTS: dict[LayerKind, tuple[str, ...]] = {
    "by": ("by",),
    "time": ("time",),
    "x": ("x",),
    "loading": ("x",),
    "weights": ("weights", "picked", "columns"),
}
PARAMETERS: dict[LayerKind, Role] = {
    "time": Role("rho", "correlation", STATIONARY),
    "loading": Role("x", "loading", FINITE),
}


def whole_times(time: Array) -> Array:
    check_finite(time, "time")
    refuse_rows(
        (time % 1 != 0) | (np.abs(time) > 2**52),
        time,
        "`time` must hold whole numbers",
        "Count it in a unit that makes it so. For continuous time, use a Field with "
        "pm.gp.cov.Matern12.",
    )
    return time.astype(np.int64)


def padded(matrix: sparse.csr_array) -> dict[str, Array]:
    """Each row's `weights`, the columns that those have `picked`, and the number of `columns`."""
    counts, (rows, columns) = np.diff(matrix.indptr), matrix.shape
    width = max(int(counts.max(initial=0)), 1)
    what = f"A matrix of {rows:,} rows, with up to {width:,} weights in each,"
    require_memory(100 * rows * width, what, "Use a coarser grid")
    real = np.arange(width) < counts[:, None]
    index, value = np.zeros(real.shape, np.int64), np.zeros(real.shape)
    index[real], value[real] = matrix.indices, matrix.data
    picked = np.where(real, index, index[:, :1])
    return {"weights": value, "picked": picked, "columns": np.array(columns)}


@dataclass(frozen=True)
class Composition:
    """A design on the base effect's values, with the group and the times of each entry."""

    design: Design
    keys: Arrays = ()
    times: Arrays = ()

    def under(self, layer: LayerKind, data: Arrays) -> Composition:
        design = self.design
        if layer == "weights":
            return self._averaged(*data)
        column, rows = data[0], len(design.index)
        if len(column := np.atleast_1d(column)) not in (rows, layer in ("x", "loading")):
            raise ValueError(
                f"`{INPUTS[layer][0]}` has {len(column)} rows, but the effect that it applies to "
                f"has {rows}."
            )

        def spread(values: Array) -> Array:
            return np.broadcast_to(values[:, None], design.index.shape)

        if layer == "by":
            return replace(self, keys=(*self.keys, spread(column)))
        if layer == "time":
            return replace(self, times=(*self.times, spread(whole_times(column))))
        if layer == "loading":
            factors = (*design.factors, spread(np.arange(rows)))
            return replace(self, design=replace(design, factors=factors))
        check_finite(column, "x")
        return replace(self, design=replace(design, weight=design.weights * spread(column)))

    def _averaged(self, value: Array, index: Array, columns: Array) -> Composition:
        design = self.design
        if columns != len(design.index):
            raise ValueError(
                f"`weights` has {columns} columns, but the effect that it averages has "
                f"{len(design.index)} rows. Give it a column for each."
            )
        last = index.max(axis=1)
        refuse_rows(
            last >= columns, last, "`weights` point beyond the effect", "Check the new data."
        )
        bad = ~np.isfinite(total := value.sum(axis=1))
        problem = "`weights` has missing or infinite values"
        refuse_rows(bad, total, problem, "Write 0 for no weight.")

        def picked(values: Array) -> Array:
            return values[index].reshape(len(index), -1)

        weight = picked(design.weights) * value.repeat(design.index.shape[1], axis=1)
        factors = tuple(map(picked, design.factors))
        design = replace(design, index=picked(design.index), weight=weight, factors=factors)
        return Composition(design, tuple(map(picked, self.keys)), tuple(map(picked, self.times)))

    @classmethod
    def of(cls, design: Design, layers: Sequence[tuple[LayerKind, Arrays]]) -> Composition:
        """From the base effect's design, and the layers from the inside out."""
        entries = cls(design)
        for layer, data in layers:
            entries = entries.under(layer, data)
        return entries

    def _labels(self, keys: Arrays) -> list[Array]:
        """Of each entry, for each series from the inside out. The last one holds the groups."""
        *inner, last = self.times or [np.zeros(self.design.index.shape, np.int64)]
        tables = [*([time] for time in inner), [*keys, *self.keys, last]]
        return [np.column_stack([own.ravel() for own in table]) for table in tables]

    def structure(self, form: EffectSpec, base: Prior, dynamics: Sequence[Dynamics]) -> Structure:
        """`dynamics` has one for each layer of times."""
        if not (self.keys or self.times):
            return Structure(base, self.design)
        prior, value, keys = form.unfolded(base, self.design.index.ravel())
        for labels, in_time in zip_longest(self._labels(keys), dynamics):
            prior, value = repeat(prior, value, labels, in_time, base)
        index = value.reshape(self.design.index.shape)
        return Structure(prior, replace(self.design, index=index, size=prior.size))

    def new_design(self, form: EffectSpec, base: Prior) -> Design:
        """For new rows, on the distinct places that they use."""
        design, repeated = self.design, bool(self.keys or self.times)
        if design.places is None and not repeated:
            return design
        _, value, keys = form.unfolded(base, design.index.ravel())
        own = value[:, None] if design.places is None else design.places[value]
        labels = self._labels(keys) if repeated else []
        index, places = distinct_rows(np.hstack([own, *labels], dtype=float))
        return Design(index.reshape(design.index.shape), len(places), design.weight, places)


@dataclass(frozen=True)
class Layered(EffectSpec):
    """`layers` run from the inside out, and `dynamics` has one for each layer of times.

    Its data are the base effect's and then each layer's. Its parameters are the base effect's,
    then each rho, and then each loading, which `Design` takes from the end.
    """

    base: EffectSpec
    layers: tuple[LayerKind, ...]
    dynamics: tuple[Dynamics, ...]

    @property
    def data_names(self) -> tuple[str, ...]:  # type: ignore[override]
        added = (name for layer in self.layers for name in INPUTS[layer])
        return distinct_names([*self.base.data_names, *added])

    @property
    def row_names(self) -> tuple[str, ...]:
        return ()  # `build` checks the rows

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        roles = list(self.base.roles)
        if "time" in self.layers:
            roles = [replace(role, independent=False) for role in roles]
        roles += [PARAMETERS["time"] for in_time in self.dynamics if not in_time.walk]
        return (*roles, *[PARAMETERS["loading"]] * self.layers.count("loading"))

    def count_rows(self, data: Columns) -> int:
        names = self.data_names[len(self.base.data_names) :]
        by_layer = regroup(names, (len(INPUTS[layer]) for layer in self.layers))
        averages = [own for k, own in zip(self.layers, by_layer, strict=True) if k == "weights"]
        return len(data[averages[-1][0]]) if averages else self.base.count_rows(data)

    def build(self, data: Columns, active: Array) -> Structure:
        added = (data[name] for name in self.data_names[len(self.base.data_names) :])
        by_layer = regroup(added, (len(INPUTS[layer]) for layer in self.layers))
        averaged = "weights" in self.layers
        inner = np.ones(len(data[self.base.placing]), bool) if averaged else active
        self.base.check_rows(data, len(inner))
        base = self.base.build({name: data[name] for name in self.base.data_names}, inner)
        entries = Composition.of(base.design, list(zip(self.layers, by_layer, strict=True)))
        if (rows := len(entries.design.index)) != len(active):
            raise ValueError(f"`weights` has {rows} rows, but the response has {len(active)}.")
        return entries.structure(self.base, base.prior, self.dynamics)
