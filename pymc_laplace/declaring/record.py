"""The record of a GLMM: all that was declared, by name.

The Op holds it without its tensors, which are the Op's inputs. So it survives whatever copies or
changes a model, and `filled` gives it whichever tensors or arrays stand there now.
"""

from __future__ import annotations

import hashlib
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property

import pytensor.tensor as pt
from pytensor.graph.basic import Variable

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.marginal import Spec
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.types import Data, Parameters, Value, distinct_names
from pymc_laplace.declaring.coding import Coding, Linear
from pymc_laplace.declaring.effect import Effect
from pymc_laplace.declaring.family import FamilyForm


@dataclass(frozen=True)
class Predictor:
    """A fixed part plus the named effects. A formula says how its fixed part is `linear`."""

    fixed: Value
    effects: tuple[str, ...] = ()
    linear: Linear | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True, repr=False)
class Record:
    """Every GLMM has the predictor "eta". Any other stands for the family's input of its name,
    and the rest of those are in `inputs`.
    """

    form: FamilyForm
    inputs: Mapping[str, Value]
    weights: Value
    predictors: Mapping[str, Predictor]
    effects: Mapping[str, Effect]
    method: Method
    coding: Coding | None = field(default=None, compare=False)

    def mapped(self, function: Callable[[Value], Value]) -> Record:
        """With each value put through the function, always in the same order."""
        weights = function(self.weights)
        inputs = {name: function(value) for name, value in self.inputs.items()}
        predictors = {
            name: replace(predictor, fixed=function(predictor.fixed))
            for name, predictor in self.predictors.items()
        }
        effects = {name: effect.mapped(function) for name, effect in self.effects.items()}
        return replace(self, weights=weights, inputs=inputs, predictors=predictors, effects=effects)

    def values(self) -> list[Value]:
        values: list[Value] = []
        self.mapped(values.append)
        return values

    def filled(self, values: Iterable[Value]) -> Record:
        """With these in place of its `values`."""
        rest = iter(values)
        return self.mapped(lambda _: next(rest))

    @property
    def family(self) -> FamilyForm:
        """Of the whole response, with its inputs. A predictor among them lacks its effects."""
        values = {name: p.fixed for name, p in self.predictors.items()} | dict(self.inputs)
        return self.form.given([values[name] for name in distinct_names(self.form.input_names)])

    def submodels(self, y: Value = None, name: str = "") -> list[Submodel]:
        """As its family divides it."""
        submodels = []
        for key, family in self.family.submodels().items():
            if isinstance(self.weights, Variable):  # the core adds any constants as arrays
                family = family.given(list(map(pt.as_tensor_variable, family.inputs)))
            predictor = self.predictors[key]
            effects = {effect: self.effects[effect] for effect in predictor.effects}
            submodels.append(
                Submodel(
                    name,
                    key,
                    family,
                    y,
                    self.weights,
                    predictor.fixed,
                    predictor.linear,
                    effects,
                    self.method,
                )
            )
        return submodels

    @cached_property
    def digest(self) -> int:
        """Of all but its values."""
        bare = self.mapped(lambda _: None)
        text = repr((bare.form, bare.predictors, bare.effects, bare.method)).encode()
        return int.from_bytes(hashlib.sha256(text).digest()[:7], "big")

    def __hash__(self) -> int:
        return self.digest

    def __repr__(self) -> str:
        return ", ".join([self.form.name, *self.effects])


@dataclass(frozen=True, eq=False)
class Submodel:
    """One integral over effects: those of the `predictor` of the GLMM `name`.

    The likelihood of a GLMM is the product of its submodels', and so is a draw. Most have one.
    """

    name: str
    predictor: str
    family: Family
    y: Value
    weights: Value
    eta: Value
    linear: Linear | None
    effects: Mapping[str, Effect]
    method: Method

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
