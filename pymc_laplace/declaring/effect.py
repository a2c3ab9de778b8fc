"""An effect as the record holds it: a form, named inputs and parameters, labels, and layers."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import EffectSpec, Structure
from pymc_laplace.core.layers import INPUTS, PARAMETERS, Composition, Layered, LayerKind
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.repeated.base import Repeated
from pymc_laplace.core.repeated.dynamics import Dynamics
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array, Columns, Value, distinct_names
from pymc_laplace.declaring.effect_form import EffectForm, Labels
from pymc_laplace.declaring.explicit import Colouring, Declarer, EffectAxes
from pymc_laplace.tables.axes import coordinate, label_array, storable, unused
from pymc_laplace.tables.labels import Names, as_index, name_of, row_labels


@dataclass(frozen=True)
class Layer:
    """One wrapper. It names those of the effect's inputs and parameters that are its own."""

    kind: LayerKind
    inputs: tuple[str, ...]
    parameter: str | None
    labels: Labels
    dynamics: Dynamics | None = None  # of times

    @property
    def input(self) -> str:
        """That which holds its labels, times, values or weights."""
        return self.inputs[0]

    @property
    def multiplies(self) -> bool:
        return self.kind in ("x", "loading")


@dataclass(frozen=True)
class Sharing:
    """Effects with one `token` have the same values, which their first so many `layers` make.

    `name` is the user's for this use. The record needs another if the GLMM has it twice.
    """

    token: str
    layers: int
    name: str = ""


@dataclass(frozen=True)
class Effect:
    """`layers` run from the inside out. Its values are tensors, arrays, or None on the Op."""

    form: EffectForm
    labels: Labels
    inputs: Mapping[str, Value]
    parameters: Mapping[str, Value]
    layers: tuple[Layer, ...] = ()
    shared: Sharing | None = None

    @property
    def inner(self) -> Effect:
        """Without the layers that only one use of a shared effect has."""
        count = self.shared.layers if self.shared else len(self.layers)
        outer = self.layers[count:]
        inputs = {k: v for k, v in self.inputs.items() if all(k not in own.inputs for own in outer)}
        kept = {
            k: v for k, v in self.parameters.items() if all(k != own.parameter for own in outer)
        }
        return replace(self, inputs=inputs, parameters=kept, layers=self.layers[:count])

    @property
    def by_row(self) -> Value:
        """The input that has its rows, whatever is averaged within."""
        averages = self.layers_of("weights")
        return self.inputs[averages[-1].input if averages else self.form.placing]

    def mapped(self, function: Callable[[Value], Value]) -> Effect:
        inputs = {name: function(value) for name, value in self.inputs.items()}
        parameters = {name: function(value) for name, value in self.parameters.items()}
        return replace(self, inputs=inputs, parameters=parameters)

    def wrapped(
        self,
        kind: LayerKind,
        inputs: Columns,
        parameter: Value,
        labels: Labels,
        dynamics: Dynamics | None = None,
    ) -> Effect:
        """Under one more layer. A name that it has already gets a number."""
        names = distinct_names([*self.inputs, *INPUTS[kind]])[len(self.inputs) :]
        added = {new: inputs[name] for new, name in zip(names, INPUTS[kind], strict=True)}
        parameters, key = dict(self.parameters), None
        if parameter is not None:
            key = distinct_names([*parameters, PARAMETERS[kind].name])[-1]
            parameters[key] = parameter
        layers = (*self.layers, Layer(kind, names, key, labels, dynamics))
        return replace(self, inputs={**self.inputs, **added}, parameters=parameters, layers=layers)

    def layers_of(self, *kinds: LayerKind) -> list[Layer]:
        return [layer for layer in self.layers if layer.kind in kinds]

    @cached_property
    def spec(self) -> EffectSpec:
        """As the core knows it."""
        if not self.layers:
            return self.form
        dynamics = tuple(layer.dynamics for layer in self.layers if layer.dynamics)
        return Layered(self.form, tuple(layer.kind for layer in self.layers), dynamics)

    @property
    def roles(self) -> dict[str, Role]:
        """Of each parameter, in the order in which the core takes them."""
        layers = [*self.layers_of("time"), *self.layers_of("loading")]
        names = [
            *self.form.parameter_names,
            *(layer.parameter for layer in layers if layer.parameter),
        ]
        return dict(zip(names, self.spec.roles, strict=True))

    @property
    def ordered_parameters(self) -> tuple[Value, ...]:
        return tuple(self.parameters[name] for name in self.roles)

    @property
    def form_parameters(self) -> dict[str, Value]:
        return {name: self.parameters[name] for name in self.form.parameter_names}

    @property
    def prior_parameters(self) -> dict[str, Value]:
        """All but the loadings."""
        return {
            key: self.parameters[key] for key, role in self.roles.items() if role.kind != "loading"
        }

    @property
    def row_inputs(self) -> list[str]:
        """Those that new rows need, from the inside out."""
        inner = self.form.row_names if self.form.placed else ()
        return [*inner, *(layer.input for layer in self.layers)]

    @property
    def placing_inputs(self) -> list[str]:
        """Those of them that give a row its place, group, time or copy. The others multiply it."""
        inner = [self.form.placing] if self.form.placed else []
        return [*inner, *(layer.input for layer in self.layers_of("by", "time"))]

    def new_design(self, prior: Prior, rows: Columns) -> Design:
        """For new rows, from their inputs. A loading's holds its whole value there, and
        without weights they are the rows of the inner effect.
        """
        layers: list[tuple[LayerKind, tuple[Array, ...]]] = [
            ("x" if layer.multiplies else layer.kind, tuple(rows[name] for name in layer.inputs))
            for layer in self.layers
            if layer.input in rows
        ]
        if not self.layers:
            return self.form.design(prior, rows)
        entries = Composition.of(self.form.design(prior.base, rows), layers)
        return entries.new_design(self.form, prior.base)

    @property
    def depth(self) -> int:
        """How many series of copies its prior has."""
        return len(self.layers_of("time")) or int(bool(self.layers_of("by")))

    def _series(self, prior: Any) -> list[Repeated]:
        """From the inside out."""
        series = [prior]
        while len(series) < self.depth:
            series.insert(0, series[0].inner)
        return series

    def explicit(self, prior: Prior, declare: Declarer) -> Value:
        """Its values, as variables of the current model."""
        if not self.depth:
            return self.form.explicit(prior, self.form_parameters, declare)
        colouring = self.form.whitened(prior.base, self.form_parameters)
        names = [layer.parameter for layer in self.layers_of("time")]
        rhos = [self.parameters[name] if name else 0.0 for name in names]
        for copies, rho in zip(self._series(prior), rhos or [0.0], strict=True):
            colouring = _in_copies(copies, rho, colouring)
        return self.form.coloured(colouring, self.form_parameters, declare)

    def axes(self, prior: Prior) -> list[pd.Index]:
        """The labels of the copies, and then of the form's axes. A field has one for both."""
        axes = self.form.axes(prior.base, self.labels)
        if not self.depth:
            return axes
        dimensions = self.form.dimensions(prior.base)
        axes = [a.to_flat_index().rename(name) for a, name in zip(axes, dimensions, strict=False)]
        groups, axes = axes[: self.form.grouping], axes[self.form.grouping :]
        times = [layer.labels for layer in self.layers_of("time")]
        for k, copies in enumerate(self._series(prior)):
            *keys, time = copies.series.labels.T
            columns = []
            if copies is prior:
                key = iter(keys)
                columns = [levels[next(key)] for levels in groups]
                columns += [_keyed(next(key), by.labels) for by in self.layers_of("by")]
            if times:
                columns.append(times[k].on_line(time).rename(_name(times[k], "time")))
            labels = _joined(columns)
            if copies.gridded:
                axes = [labels, *axes][: len(copies.shape)]
            else:
                axes = [_joined([labels[copies.copy], axes[0][copies.own]])]
        return axes

    def dimensions(self, prior: Any) -> tuple[str, ...]:
        """What the names of its dimensions end in."""
        inner = self.form.dimensions(prior.base)
        if not self.depth or not prior.gridded:
            return inner
        names = ["copy" if self.layers_of("by") or self.form.grouping else "time"]
        names += [*["time"] * (self.depth - 1), *inner[self.form.grouping :]]
        return tuple(name + "_inner" * names[:k].count(name) for k, name in enumerate(names))

    def notes(self, prior: Prior) -> Iterator[str]:
        """What a printed model or fit says about it."""
        if note := self.form.note(prior.base, self.labels):
            yield note
        for layer in self.layers:
            if layer.dynamics and layer.dynamics.walk:
                yield _walk_note(layer.dynamics, layer.labels)

    def labelled(self, name: str, structure: Structure, model: pm.Model) -> EffectAxes:
        """Under names for its dimensions that the model does not use.

        A copy and a place are joined as text, as "2010:17", beside their own labels.
        """
        prior, coords, parts = structure.prior, {}, {}
        for ending, index in zip(self.dimensions(prior), self.axes(prior), strict=False):
            dim, joined = unused(f"{name}_{ending}", model), self.depth and index.nlevels > 1
            coords[dim] = storable(index) if joined else label_array(index)
            for k, level in enumerate(index.names if joined else ()):
                parts[f"{dim}_{level or k}"] = coordinate(
                    dim, label_array(index.get_level_values(k))
                )
        return EffectAxes(name, coords, structure, parts)

    def index(self, prior: Prior) -> pd.Index:
        """The labels of its values, one after the other."""
        axes = self.axes(prior)
        if self.depth:
            places = np.indices(prior.shape).reshape(len(prior.shape), -1)
            return _joined([axis[k] for axis, k in zip(axes, places, strict=True)])
        first, *others = axes
        return pd.MultiIndex.from_product([first.to_flat_index(), *others]) if others else first


class DeclaredEffect:
    """What users call. `columns` are its arguments that have a row for each row."""

    _seed: Value = None  # of a shared one: the random number from which all GLMMs draw its values

    def __init__(
        self,
        form: EffectForm,
        inputs: Columns,
        parameters: Columns,
        labels: Labels,
        /,
        **columns: Any,
    ) -> None:
        self._row_labels, self._places = row_labels(**columns), next(iter(columns.values()), None)
        self._effect = Effect(
            form,
            replace(labels, column=name_of(self._places)),
            {name: inputs[name] for name in form.data_names},
            {name: parameters[name] for name in form.parameter_names},
        )

    def _relabelled(self, **changes: Any) -> DeclaredEffect:
        self._effect = replace(self._effect, labels=replace(self._effect.labels, **changes))
        return self

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


def check_effects(effects: Any) -> None:
    if not isinstance(effects, Mapping) or not all(
        isinstance(name, str) and isinstance(e, DeclaredEffect) for name, e in effects.items()
    ):
        raise TypeError(
            "`effects` must be a dict from names to effects, such as "
            "{'site': pml.Grouped(labels, sigma)}, or {} for none."
        )


def _in_copies(prior: Repeated, rho: Value, inner: Colouring) -> Colouring:
    count, noise = prior.series.count, prior.series.noise

    def colour(z: Any) -> Any:
        x = prior.series.colour(rho, z.reshape((noise, -1))).reshape((count, inner.size, -1))
        values = inner.colour(x.swapaxes(0, 1).reshape((inner.size, -1)))
        return values.reshape((prior.inner.size * count, -1))[prior.own * count + prior.copy]

    return Colouring(noise * inner.size, colour)


def _walk_note(dynamics: Dynamics, labels: Labels) -> str:
    step = f"{dynamics.step:,} {labels.dates}" if labels.dates else f"{dynamics.step:,}"
    start = f"a walk of order {dynamics.walk} in steps of {step} along {_name(labels, 'time')}"
    if not dynamics.center:
        return f"{start}, which begins with one step"
    return f"{start}, with no {('mean', 'mean or linear trend')[dynamics.walk - 1]} at any place"


def _name(labels: Labels, default: str) -> Any:
    names: Names = labels.columns or ()
    return names[0] if len(names) == 1 else default


def _keyed(keys: Array, labels: Labels) -> pd.Index:
    levels = pd.Index(keys) if labels.levels is None else as_index(labels.levels)[keys]
    return levels.rename(_name(labels, "by"))


def _joined(indexes: list[pd.Index]) -> pd.Index:
    """Side by side, as one index with a distinct name for each level."""
    levels = [index.get_level_values(k) for index in indexes for k in range(index.nlevels)]
    names: list[Any] = []
    for level in levels:
        name = level.name
        while name in names:
            name = f"{name}_"
        names.append(name)
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels, names=names)
