"""The form of an effect under `Replicated`, `SpaceTime`, `Varying` and `Averaged`."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.layers import DATA, Composition, Layer
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.repeated.base import Repeated
from pymc_laplace.core.roles import FINITE, Role, Support
from pymc_laplace.core.types import Array, Arrays, regroup
from pymc_laplace.declaring.effects.base import EffectForm, Labels
from pymc_laplace.declaring.effects.explicit import Colouring, Declarer
from pymc_laplace.tables.labels import Names, as_index

STATIONARY = Support(-1, 1, False, "lie strictly between -1 and 1")


@dataclass(frozen=True)
class LayeredLabels(Labels):
    """The base effect's, with those of each layer, and the name of the base effect's column."""

    layers: tuple[Labels, ...] = ()
    column: Any = None


@dataclass(frozen=True)
class Layered(EffectForm):
    """`stack` runs from the inside out. Its data run the other way, so that rows come first.

    Its parameters are the base effect's, then each rho, and then each loading.
    """

    inner: EffectForm
    stack: tuple[Layer, ...]
    steps: tuple[int, ...] = ()  # over which each rho holds
    row_data = 0  # `build` checks the rows

    @property
    def base(self) -> EffectForm:
        return self.inner

    @property
    def layers(self) -> tuple[Layer, ...]:
        return self.stack

    @property
    def data_names(self) -> tuple[str, ...]:  # type: ignore[override]
        return (
            *(name for layer in self.stack[::-1] for name in DATA[layer]),
            *self.base.data_names,
        )

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        rhos = (Role("rho", "correlation", STATIONARY) for own in self.stack if own == "time")
        loadings = (Role("x", "loading", FINITE) for own in self.stack if own == "loading")
        base = self.base.roles
        if "time" in self.stack:
            base = tuple(replace(role, independent=False) for role in base)
        return (*base, *rhos, *loadings)

    @property
    def depth(self) -> int:
        """How many series of copies its prior has."""
        return self.stack.count("time") or int("by" in self.stack)

    def split(self, data: Sequence[Any]) -> tuple[Any, ...]:
        counts = [*(len(DATA[layer]) for layer in self.stack[::-1]), len(self.base.data_names)]
        return regroup(data, counts)[::-1]

    def build(self, data: Arrays, active: Array) -> Structure:
        own, *others = self.split(data)
        rows = len(own[0] if self.base.row_data else others[0][0])
        averaged = "weights" in self.stack
        self.base.check_rows(own, rows if averaged else len(active))
        base = self.base.build(own, np.ones(rows, bool) if averaged else active)
        entries = Composition.of(base.design, list(zip(self.stack, others, strict=True)))
        if (rows := len(entries.design.index)) != len(active):
            raise ValueError(f"`weights` has {rows} rows, but the response has {len(active)}.")
        return entries.structure(self.base, base.prior, self.steps)

    def new_design(self, prior: Prior, rows: Arrays, layers: Sequence[Any]) -> Design:
        entries = Composition.of(self.base.design(prior.base, rows), layers)
        return entries.new_design(self.base, prior.base)

    def explicit(self, prior: Any, params: Sequence[Any], declare: Declarer) -> Any:
        params = params[: len(params) - self.stack.count("loading")]
        if not self.depth:
            return self.base.explicit(prior, params, declare)
        return declare.coloured(self.whitened(prior, params), self.roles[0], params[0])

    def whitened(self, prior: Any, params: Sequence[Any]) -> Colouring:
        count = len(self.base.roles)
        colouring = self.base.whitened(prior.base, params[:count])
        for own, rho in zip(self._series(prior), params[count:] or [0.0], strict=True):
            colouring = _in_copies(own, rho, colouring)
        return colouring

    def _series(self, prior: Any) -> list[Repeated]:
        """From the inside out."""
        found = [prior]
        while len(found) < self.depth:
            found.insert(0, found[0].inner)
        return found

    def axes(self, prior: Any, labels: Any) -> list[pd.Index]:
        """The copies, and then the base effect's axes. A field has one, for its pairs of both."""
        axes = self.base.axes(prior.base, labels)
        if not self.depth:
            return axes
        dimensions = self.base.dimensions(prior.base)
        axes = [a.to_flat_index().rename(name) for a, name in zip(axes, dimensions, strict=False)]
        groups, axes = axes[: self.base.grouping], axes[self.base.grouping :]
        given = list(zip(self.stack, labels.layers, strict=True))
        times = [own for layer, own in given if layer == "time"]
        for k, own in enumerate(self._series(prior)):
            table, columns = own.series.labels.T, []
            if own is prior:
                keys = iter(table)
                columns = [levels[next(keys)] for levels in groups]
                columns += [_keyed(next(keys), by) for layer, by in given if layer == "by"]
            copies = _joined(
                columns + [t.on_line(table[-1]).rename(_name(t, "time")) for t in times[k : k + 1]]
            )
            axes = (
                [copies, *axes] if own.gridded else [_joined([copies[own.copy], axes[0][own.own]])]
            )
            axes = axes[: len(own.shape)]
        return axes

    def dimensions(self, prior: Any) -> tuple[str, ...]:
        own = self.base.dimensions(prior.base)
        if not self.depth or not prior.gridded:
            return own
        names = ["copy" if "by" in self.stack or self.base.grouping else "time"]
        names += [*["time"] * (self.depth - 1), *own[self.base.grouping :]]
        return tuple(name + "_inner" * names[:k].count(name) for k, name in enumerate(names))

    def index(self, prior: Any, labels: Labels) -> pd.Index:
        if not self.depth:
            return self.base.index(prior, labels)
        places = np.indices(prior.shape).reshape(len(prior.shape), -1)
        return _joined([a[k] for a, k in zip(self.axes(prior, labels), places, strict=True)])


def _in_copies(prior: Repeated, rho: Any, inner: Colouring) -> Colouring:
    count = prior.series.count

    def colour(z: Any) -> Any:
        x = prior.series.colour(rho, z.reshape((count, -1))).reshape((count, inner.size, -1))
        values = inner.colour(x.swapaxes(0, 1).reshape((inner.size, -1)))
        return values.reshape((prior.inner.size * count, -1))[prior.own * count + prior.copy]

    return Colouring(count * inner.size, colour)


def _name(labels: Labels, default: str) -> Any:
    names: Names = labels.columns[0] or ()
    return names[0] if len(names) == 1 else default


def _keyed(keys: Array, labels: Labels) -> pd.Index:
    found = pd.Index(keys) if labels.levels is None else as_index(labels.levels)[keys]
    return found.rename(_name(labels, "by"))


def _joined(indexes: list[pd.Index]) -> pd.Index:
    """Side by side, as one index with a distinct name for each level."""
    levels = [own.get_level_values(k) for own in indexes for k in range(own.nlevels)]
    names: list[Any] = []
    for level in levels:
        name = level.name
        while name in names:
            name = f"{name}_"
        names.append(name)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels, names=names)
