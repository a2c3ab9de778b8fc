"""The observed GLMMs of a model, each with its record on the model's tensors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.declaring.coding import Coding
from pymc_laplace.declaring.record import Record, Submodel
from pymc_laplace.declaring.variable import GLMMRV, record_of
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import trial_values


@dataclass(frozen=True, eq=False)
class ObservedGLMM:
    """`first` is the position of its first submodel among all those of the model."""

    name: str
    rv: TensorVariable
    y: TensorVariable
    record: Record
    first: int

    @cached_property
    def submodels(self) -> list[Submodel]:
        return self.record.submodels(self.y, self.name)

    @property
    def positions(self) -> Mapping[str, int]:
        """Of the submodel of each predictor that has one."""
        return {submodel.predictor: t for t, submodel in enumerate(self.submodels, self.first)}

    def weights(self, marginals: Sequence[Marginal], params: Sequence[Parameters]) -> Array:
        """Of the whole response, from the lists for all submodels. Rows of weight 0 do not count.

        A submodel gives no weight to the rows that it does not see.
        """
        positions = self.positions.values()
        return np.max([marginals[t].likelihood(params[t]).weights for t in positions], axis=0)


def observed_glmms(model: pm.Model) -> list[ObservedGLMM]:
    if not isinstance(model, pm.Model):
        raise TypeError(f"Expected a pm.Model, not {type(model).__name__}.")
    glmms, count = [], 0
    for rv in model.observed_RVs:
        if isinstance(rv.owner.op, GLMMRV):
            glmms.append(ObservedGLMM(rv.name, rv, model.rvs_to_values[rv], record_of(rv), count))
            count += len(glmms[-1].submodels)
    if not glmms:
        raise ValueError("The model has no pml.GLMM with `observed` responses.")
    return glmms


def submodels_of(model: pm.Model) -> list[Submodel]:
    return [submodel for glmm in observed_glmms(model) for submodel in glmm.submodels]


def coding_of(model: pm.Model) -> Coding | None:
    """That of the formula behind a model, or behind the model that it is a copy of."""
    ops = (rv.owner.op for rv in model.observed_RVs if isinstance(rv.owner.op, GLMMRV))
    return next((op.record.coding for op in ops if op.record.coding), None)


def marginal_of(submodel: Submodel) -> Marginal:
    """Its likelihood, on a copy of the data as they are now."""
    tensors = submodel.data.flat()  # which may take the shape of a variable, but no value
    y, *others = Interpreter([], tensors, trial_values(tensors, np.ones))()
    return Marginal(submodel.spec, submodel.spec.data([np.asarray(y, float), *others]))


def effect_notes(submodels: Sequence[Submodel], marginals: Sequence[Marginal]) -> Iterator[str]:
    """What each effect has to say about itself in a printed model or fit."""
    for submodel, marginal in zip(submodels, marginals, strict=True):
        effects = zip(submodel.effects.items(), marginal.layout.priors, strict=True)
        for (name, effect), prior in effects:
            yield from (f"{name}: {note}" for note in effect.notes(prior))
