"""The observed GLMMs of a model, each with its record on the model's tensors."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.declaring.coding import Coding
from pymc_laplace.declaring.record import Record
from pymc_laplace.declaring.submodels import Member, Submodel, members_of, submodels_from
from pymc_laplace.declaring.variable import is_glmm, record_of
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import trial_values


@dataclass(frozen=True, eq=False)
class Place:
    """That of a member of a GLMM: the k-th of the submodel at position t."""

    t: int
    k: int
    submodel: Submodel

    @property
    def member(self) -> Member:
        return self.submodel.members[self.k]

    def rows(self, marginals: Sequence[Marginal]) -> slice:
        """Among those of its submodel."""
        marginal = marginals[self.t]
        return slice(*marginal.response.family.member(self.k)[0].indices(marginal.layout.rows)[:2])

    def given(self, marginal: Marginal, params: Parameters, effects: Array) -> tuple[Family, Array]:
        """Its family and that one's argument, with these effects in its submodel's predictors."""
        joined, f = marginal.given(params, effects)
        rows, family = joined.member(self.k)
        return family, f[..., rows]

    def structures(self, marginals: Sequence[Marginal]) -> dict[str, Structure]:
        """Of its effects, by their names in its record, on its rows of their predictors."""
        layout, rows, structures = marginals[self.t].layout, self.rows(marginals), {}
        for e, usage, _ in self.submodel.uses(self.k):
            first = layout.rows * (self.submodel.position(self.k, usage.predictor) or 0)
            design = layout.structures[e].design.take(first + np.arange(rows.start, rows.stop))
            structures[usage.name] = Structure(layout.priors[e], design)
        return structures


@dataclass(frozen=True, eq=False)
class ObservedGLMM:
    """`places` has those of its members, by the predictor that each takes."""

    name: str
    rv: TensorVariable
    y: TensorVariable
    record: Record
    places: Mapping[str, Place] = field(default_factory=dict)

    @property
    def positions(self) -> list[int]:
        """Of its submodels."""
        return [place.t for place in self.places.values()]

    def place_of(self, predictor: str) -> Place:
        """That of the member whose family takes this one, as its argument or as a parameter."""
        return self.places.get(predictor, self.places["eta"])

    def responses(self, marginals: Sequence[Marginal]) -> Array:
        place = self.places["eta"]
        return marginals[place.t].data.y[place.rows(marginals)]

    def whole(self, families: Mapping[str, Family], predictors: Mapping[str, Array]) -> Family:
        """As a function of "eta", from the family and the argument of each member."""
        return (
            self.record.form.joined(families, predictors) if len(families) > 1 else families["eta"]
        )

    def by_member(self, marginals: Sequence[Marginal], values: Any) -> list[Array]:
        """From values by the position of a submodel, with its rows along their last axis."""
        return [values[p.t][..., p.rows(marginals)] for p in self.places.values()]

    def weights(self, marginals: Sequence[Marginal], params: Sequence[Parameters]) -> Array:
        """Of the whole response, from the lists for all submodels. Rows of weight 0 do not count.

        A member gives no weight to the rows that it does not see.
        """
        weights = {t: marginals[t].likelihood(params[t]).weights for t in self.positions}
        return np.max(self.by_member(marginals, weights), axis=0)


def observed_glmms(model: pm.Model) -> list[ObservedGLMM]:
    if not isinstance(model, pm.Model):
        raise TypeError(f"Expected a pm.Model, not {type(model).__name__}.")
    if not (rvs := list(filter(is_glmm, model.observed_RVs))):
        raise ValueError("The model has no pml.GLMM with `observed` responses.")
    return placed([ObservedGLMM(rv.name, rv, model.rvs_to_values[rv], record_of(rv)) for rv in rvs])


def placed(glmms: Sequence[ObservedGLMM]) -> list[ObservedGLMM]:
    """With the places that their records give them."""
    members = [member for g in glmms for member in members_of(g.record, g.y, g.name)]
    places = {
        member: Place(t, k, submodel)
        for t, submodel in enumerate(submodels_from(members))
        for k, member in enumerate(submodel.members)
    }
    return [
        replace(g, places={m.predictor: places[m] for m in members if m.name == g.name})
        for g in glmms
    ]


def submodels_in(glmms: Sequence[ObservedGLMM]) -> list[Submodel]:
    by_position = {place.t: place.submodel for glmm in glmms for place in glmm.places.values()}
    return [by_position[t] for t in sorted(by_position)]


def submodels_of(model: pm.Model) -> list[Submodel]:
    return submodels_in(observed_glmms(model))


def coding_of(model: pm.Model) -> Coding | None:
    """That of the formula behind a model, or behind the model that it is a copy of."""
    ops = (rv.owner.op for rv in model.observed_RVs if is_glmm(rv))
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
