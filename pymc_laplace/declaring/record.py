"""The record of a GLMM: all that was declared, by name.

The Op holds it without its tensors, which are the Op's inputs. So it survives whatever copies or
changes a model, and `filled` gives it whichever tensors or arrays stand there now.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Container, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.parameter_links import IDENTITY, ParameterLink
from pymc_laplace.core.types import Value, distinct_names
from pymc_laplace.declaring.coding import Coding, Linear
from pymc_laplace.declaring.effect import Effect
from pymc_laplace.declaring.family import FamilyForm


@dataclass(frozen=True)
class RecordedPredictor:
    """A fixed part plus the named effects. A formula says how its fixed part is `linear`."""

    fixed: Value
    effects: tuple[str, ...] = ()
    link: ParameterLink = IDENTITY  # to the family's parameter, if it stands for one
    linear: Linear | None = field(default=None, compare=False, repr=False)

    @property
    def value(self) -> Value:
        """Of that parameter, without the effects."""
        if isinstance(self.fixed, Variable):
            return self.link.inverse(self.fixed, pt.exp, pt.sigmoid)
        return self.link.inverse(self.fixed)


@dataclass(frozen=True)
class Earlier:
    """A GLMM that was declared before another, with which shared effects tie it."""

    record: Record
    y: Value


@dataclass(frozen=True, repr=False)
class Record:
    """Every GLMM has the predictor "eta". Any other stands for the family's input of its name,
    and the rest of those are in `inputs`.

    Its density in PyMC is that given the `earlier` GLMMs, and it draws each shared effect from the
    one of the `seeds` that its token names.
    """

    form: FamilyForm
    inputs: Mapping[str, Value]
    weights: Value
    predictors: Mapping[str, RecordedPredictor]
    effects: Mapping[str, Effect]
    method: Method
    coding: Coding | None = field(default=None, compare=False)
    seeds: Mapping[str, Value] = field(default_factory=dict)
    earlier: tuple[Earlier, ...] = ()

    def mapped(self, function: Callable[[Value], Value]) -> Record:
        """With each value put through the function, always in the same order."""
        weights = function(self.weights)
        inputs = {name: function(value) for name, value in self.inputs.items()}
        predictors = {
            name: replace(predictor, fixed=function(predictor.fixed))
            for name, predictor in self.predictors.items()
        }
        effects = {name: effect.mapped(function) for name, effect in self.effects.items()}
        return replace(
            self,
            weights=weights,
            inputs=inputs,
            predictors=predictors,
            effects=effects,
            seeds={token: function(seed) for token, seed in self.seeds.items()},
            earlier=tuple(Earlier(e.record.mapped(function), function(e.y)) for e in self.earlier),
        )

    def values(self) -> list[Value]:
        values: list[Value] = []
        self.mapped(values.append)
        return values

    def parameters(self) -> list[Value]:
        """Those of its values that may depend on the model's variables."""
        keys = distinct_names(self.form.input_names)[len(self.form.data_names) :]
        return [
            *(predictor.fixed for predictor in self.predictors.values()),
            *(self.inputs[key] for key in keys if key in self.inputs),
            *(value for effect in self.effects.values() for value in effect.parameters.values()),
        ]

    def named(self, names: Container[str]) -> list[str]:
        """Its effects with these names, and any other uses that the user has called so."""
        pairs = self.effects.items()
        return [key for key, e in pairs if key in names or (e.shared and e.shared.name in names)]

    def filled(self, values: Iterable[Value]) -> Record:
        """With these in place of its `values`."""
        rest = iter(values)
        return self.mapped(lambda _: next(rest))

    @property
    def family(self) -> FamilyForm:
        """Of the whole response, with its inputs. A predictor among them lacks its effects."""
        values = {name: p.value for name, p in self.predictors.items()} | dict(self.inputs)
        return self.form.given([values[name] for name in distinct_names(self.form.input_names)])

    @cached_property
    def digest(self) -> int:
        """Of all but its values."""
        bare = self.mapped(lambda _: None)
        text = repr((bare.form, bare.predictors, bare.effects, bare.method))
        text += "".join(str(earlier.record.digest) for earlier in self.earlier)
        return int.from_bytes(hashlib.sha256(text.encode()).digest()[:7], "big")

    def __hash__(self) -> int:
        return self.digest

    def __repr__(self) -> str:
        return ", ".join([self.form.name, *self.effects])
