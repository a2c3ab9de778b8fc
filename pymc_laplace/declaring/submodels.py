"""How the likelihood of some GLMMs falls into integrals over effects.

The family of a GLMM divides its density into *members*: two for a hurdle, and otherwise one. A
*submodel* is one integral. It has one member, or one of each GLMM that shared effects tie together.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from functools import cached_property
from itertools import accumulate
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_laplace.core.coupled.family import Coupled
from pymc_laplace.core.effects import EffectSpec
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.families.mixed import JoinedFamily
from pymc_laplace.core.layers import INPUTS
from pymc_laplace.core.marginal import Spec
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.parameter_links import ParameterLink
from pymc_laplace.core.roles import Role
from pymc_laplace.core.stacking import Stacked, Use
from pymc_laplace.core.types import Data, Parameters, Value, distinct_names
from pymc_laplace.declaring.coding import Linear
from pymc_laplace.declaring.effect import Effect, Layer
from pymc_laplace.declaring.record import Record, RecordedPredictor


@dataclass(frozen=True, eq=False)
class Member:
    """Of the GLMM `name`. The argument of its `family` is the record's `predictor`."""

    name: str
    predictor: str
    family: Family
    y: Value
    record: Record

    @cached_property
    def slots(self) -> dict[str, int]:
        """The position among the family's parameters of each that is a predictor."""
        keys = distinct_names(self.family.input_names)[len(self.family.data_names) :]
        return {key: k for k, key in enumerate(keys) if key in self.record.predictors}

    @property
    def predictors(self) -> dict[str, RecordedPredictor]:
        return {key: self.record.predictors[key] for key in (self.predictor, *self.slots)}

    @property
    def eta(self) -> Value:
        return self.record.predictors[self.predictor].fixed

    @property
    def effects(self) -> dict[str, Effect]:
        return {
            name: self.record.effects[name] for p in self.predictors.values() for name in p.effects
        }

    @property
    def tokens(self) -> set[str]:
        return {effect.shared.token for effect in self.effects.values() if effect.shared}


def members_of(record: Record, y: Value = None, name: str = "") -> list[Member]:
    members, families = [], (whole := record.family).submodels()
    shared = {
        k for k, p in record.predictors.items() if any(record.effects[n].shared for n in p.effects)
    }
    if "logit_psi" in shared and len(shared) > 1:
        families = {"eta": whole}  # the two parts of a hurdle are not independent
    for key, family in families.items():
        if isinstance(record.weights, Variable):  # the core adds any constants as arrays
            family = family.given(list(map(pt.as_tensor_variable, family.inputs)))
        members.append(Member(name, key, family, y, record))
    return members


def submodels_from(members: Sequence[Member]) -> list[Submodel]:
    """In the order of their first members."""
    groups: list[list[Member]] = []
    for member in members:
        tied = [g for g in groups if any(member.tokens & other.tokens for other in g)]
        if not tied:
            groups.append([member])
            continue
        groups = [g for g in groups if all(g is not later for later in tied[1:])]
        tied[0][:] = sorted([*(m for g in tied for m in g), member], key=members.index)
    return [Submodel(tuple(group)) for group in groups]


@dataclass(frozen=True)
class Usage:
    """Where the effect `name` of a member's record enters a submodel."""

    member: int
    predictor: str
    name: str
    effect: Effect


@dataclass(frozen=True)
class StackedEffect(Effect):
    """Its own `layers` make its values. The `outer` ones are those of its `uses`, in turn."""

    outer: tuple[Layer, ...] = ()
    uses: tuple[Use, ...] = ()
    predictors: int = 1

    @cached_property
    def spec(self) -> EffectSpec:
        return Stacked(self._plain.spec, self.uses, self.predictors, bool(self.shared))

    @property
    def _plain(self) -> Effect:
        return Effect(**{field.name: getattr(self, field.name) for field in fields(Effect)})

    @property
    def roles(self) -> dict[str, Role]:
        loadings = (layer.parameter for layer in self.outer if layer.parameter)
        return dict(zip([*self._plain.roles, *loadings], self.spec.roles, strict=True))

    def inputs_of(self, use: int) -> list[str]:
        """The names here of that use's inputs, in its own order."""
        first = sum(len(earlier.layers) for earlier in self.uses[:use])
        layers = [*self.layers, *self.outer[first : first + len(self.uses[use].layers)]]
        return [*self.form.data_names, *(name for layer in layers for name in layer.inputs)]


@dataclass(frozen=True, eq=False)
class Submodel:
    """The likelihood of a model is the product of its submodels'.

    The rows of its members follow each other. It takes its `name` from the first.
    """

    members: tuple[Member, ...]

    @property
    def name(self) -> str:
        return self.members[0].name

    @property
    def predictor(self) -> str:
        return self.members[0].predictor

    @property
    def method(self) -> Method:
        return self.members[0].record.method

    @property
    def linear(self) -> Linear | None:
        first, *others = self.members
        return None if others else first.record.predictors[first.predictor].linear

    def _joined(self, values: Sequence[Value]) -> Value:
        """From one value for each member, or for each of its rows."""
        if len(values) == 1:
            return values[0]
        pairs = zip(values, self.members, strict=True)
        return pt.concatenate([_cycled(v, pt.arange(m.y.shape[0])) for v, m in pairs])

    @cached_property
    def y(self) -> Value:
        return self._joined([member.y for member in self.members])

    @cached_property
    def weights(self) -> Value:
        return self._joined([member.record.weights for member in self.members])

    @cached_property
    def eta(self) -> Value:
        return self._joined([member.eta for member in self.members])

    @cached_property
    def _which(self) -> Value:
        """The member of each row."""
        numbers: list[Any] = list(np.arange(len(self.members), dtype=float))
        is_graph = isinstance(self.members[0].record.weights, Variable)
        return self._joined([pt.constant(k, dtype="float64") if is_graph else k for k in numbers])

    @cached_property
    def _slots(self) -> dict[tuple[int, str], int]:
        """Among its family's parameters, of each member's predictors but the first."""
        starts = accumulate((len(member.family.roles) for member in self.members), initial=0)
        return {
            (k, key): start + slot
            for k, (member, start) in enumerate(zip(self.members, starts, strict=False))
            for key, slot in member.slots.items()
        }

    @property
    def links(self) -> dict[int, ParameterLink]:
        """Of its family's parameters that are predictors, by their positions."""
        return {s: self.members[k].predictors[key].link for (k, key), s in self._slots.items()}

    @cached_property
    def _coupled(self) -> list[tuple[int, str]]:
        return [(k, key) for k, key in self._slots if self.members[k].predictors[key].effects]

    def position(self, member: int, predictor: str) -> int | None:
        """Among the predictors that have effects, of which the members' own are all the first."""
        if (member, predictor) in self._coupled:
            return 1 + self._coupled.index((member, predictor))
        return 0 if predictor == self.members[member].predictor else None

    @cached_property
    def family(self) -> Family:
        family = self.members[0].family
        if len(self.members) > 1:
            # An input by rows is repeated in those of the others, where it plays no part.
            rows, parts = pt.arange(self.y.shape[0]), []
            for member in self.members:
                inputs = [_cycled(v, rows) if v.ndim else v for v in member.family.inputs]
                parts.append(member.family.given(inputs))
                rows = rows - member.y.shape[0]
            family = JoinedFamily(tuple(parts), self._which)
        slots = tuple(self._slots[key] for key in self._coupled)
        return Coupled(family, slots, tuple(self.links[s] for s in slots)) if slots else family

    @cached_property
    def usages(self) -> dict[str, list[Usage]]:
        """Of each of its effects, under the name of the first."""
        by_values: dict[Any, list[Usage]] = {}
        for k, member in enumerate(self.members):
            for key, predictor in member.predictors.items():
                for name in predictor.effects:
                    effect = member.record.effects[name]
                    values = effect.shared.token if effect.shared else (k, name)
                    by_values.setdefault(values, []).append(Usage(k, key, name, effect))
        return {usages[0].name: usages for usages in by_values.values()}

    @cached_property
    def effects(self) -> Mapping[str, Effect]:
        plain = len(self.members) == 1 and not self._coupled
        return {
            name: first.effect if plain and not first.effect.shared else self._stacked(first, *rest)
            for name, (first, *rest) in self.usages.items()
        }

    def _stacked(self, *usages: Usage) -> StackedEffect:
        whole = inner = usages[0].effect.inner
        uses = []
        for usage in usages:
            effect, outer = usage.effect, usage.effect.layers[len(inner.layers) :]
            for layer in outer:
                values = (effect.inputs[name] for name in layer.inputs)
                inputs = dict(zip(INPUTS[layer.kind], values, strict=True))
                loading = effect.parameters[layer.parameter] if layer.parameter else None
                whole = whole.wrapped(layer.kind, inputs, loading, layer.labels)
            predictor = self.position(usage.member, usage.predictor) or 0
            uses.append(Use(usage.member, predictor, tuple(layer.kind for layer in outer)))
        return StackedEffect(
            whole.form,
            whole.labels,
            {**whole.inputs, "member": self._which},
            whole.parameters,
            inner.layers,
            whole.shared,
            whole.layers[len(inner.layers) :],
            tuple(uses),
            1 + len(self._coupled),
        )

    def uses(self, member: int) -> Iterator[tuple[int, Usage, list[str]]]:
        """By one member: the position of the effect, and the names that its inputs have there."""
        for e, (usages, effect) in enumerate(
            zip(self.usages.values(), self.effects.values(), strict=True)
        ):
            for u, usage in enumerate(usages):
                if usage.member == member:
                    stacked = isinstance(effect, StackedEffect)
                    yield e, usage, effect.inputs_of(u) if stacked else list(effect.inputs)  # type: ignore[attr-defined]

    @cached_property
    def spec(self) -> Spec:
        bare = self.family.given([None] * len(self.family.inputs))
        effects = tuple(effect.spec for effect in self.effects.values())
        return Spec(bare, tuple(self.effects), effects, self.method)

    @property
    def data(self) -> Data:
        effects = (tuple(effect.inputs.values()) for effect in self.effects.values())
        return Data(self.y, self.weights, self.family.data, tuple(effects))

    @property
    def parameters(self) -> Parameters:
        effects = (effect.ordered_parameters for effect in self.effects.values())
        return Parameters(self.eta, self.family.params, tuple(effects))


def _cycled(values: Any, rows: Any) -> Any:
    """At these rows, as floats. One value serves them all."""
    values = pt.atleast_1d(pt.cast(values, "float64"))
    return values[rows % values.shape[0]]
