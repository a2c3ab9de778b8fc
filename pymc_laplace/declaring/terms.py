"""The observed GLMMs of a model, read back from its graph."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pymc as pm

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.marginal import Marginal, Spec
from pymc_laplace.declaring.declaration import Declaration, as_data, as_parameters, data_names
from pymc_laplace.declaring.effects.base import EffectForm
from pymc_laplace.declaring.effects.explicit import EffectAxes
from pymc_laplace.declaring.families.base import FamilyForm
from pymc_laplace.declaring.refusals import check_parameters
from pymc_laplace.declaring.variable import GLMMRV
from pymc_laplace.tables.axes import coordinate, label_array, storable, unused
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import probe, trial_values


@dataclass(frozen=True)
class Term:
    """One observed GLMM, or one part of a hurdle. `params` are expressions in the variables."""

    name: str
    rv: Any
    declaration: Declaration
    y: Any
    data: list[Any]
    params: list[Any]

    @property
    def spec(self) -> Spec:
        return self.declaration.spec

    @property
    def family(self) -> FamilyForm:
        return cast(FamilyForm, self.spec.family)

    @property
    def effects(self) -> tuple[EffectForm, ...]:
        return cast(tuple[EffectForm, ...], self.spec.effects)

    @property
    def family_inputs(self) -> tuple[Any, ...]:
        data, params = as_data(self.spec, None, self.data), as_parameters(self.spec, self.params)
        return data.family + params.family

    def axes(self, model: pm.Model, e: int, structure: Structure) -> EffectAxes:
        name, form = self.spec.names[e], self.effects[e]
        labels = form.axes(structure.prior, self.declaration.labels[e])
        dims = (unused(f"{name}_{suffix}", model) for suffix in form.dimensions(structure.prior))
        coords, parts = {}, {}
        for dim, index in zip(dims, labels, strict=False):
            coords[dim] = label_array(index)
            if index.nlevels > 1 and not {"time", "by"}.isdisjoint(form.layers):
                # A copy and a place are joined as text, as "2010:17", beside their own labels.
                coords[dim] = storable(index)
                for k, level in enumerate(index.names):
                    key = f"{dim}_{level or k}"
                    parts[key] = coordinate(dim, label_array(index.get_level_values(k)))
        return EffectAxes(name, coords, structure, parts)

    def check(self) -> None:
        """Refuse what `pm.set_data` has made of the parameters since their declaration."""
        if (y := probe(self.y)) is not None:
            check_parameters(self.spec, [*self.data, *self.params], y)

    def marginal(self) -> Marginal:
        """Its likelihood on a copy of the data as they are now."""
        tensors = [self.y, *self.data]  # which may take the shape of a variable, but no value
        y, *data = Interpreter([], tensors, trial_values(tensors, np.ones))()
        return Marginal(self.spec, as_data(self.spec, np.asarray(y, float), data))


def effect_notes(terms: Sequence[Term], marginals: Sequence[Marginal]) -> Iterator[str]:
    """What each effect has to say about itself in a printed model or fit."""
    for term, marginal in zip(terms, marginals, strict=True):
        each = term.spec.names, term.effects, marginal.layout.priors, term.declaration.labels
        for name, form, prior, labels in zip(*each, strict=True):
            if note := form.base.note(prior.base, labels):
                yield f"{name}: {note}"


def glmm_terms(model: pm.Model) -> list[Term]:
    if not isinstance(model, pm.Model):
        raise TypeError(f"Expected a pm.Model, not {type(model).__name__}.")
    terms = []
    for rv in model.observed_RVs:
        if isinstance(op := rv.owner.op, GLMMRV):
            for part, own in op.declaration.by_part(op.dist_params(rv.owner)[1:]):
                y, count = model.rvs_to_values[rv], len(data_names(part.spec))
                terms.append(Term(rv.name, rv, part, y, list(own[:count]), list(own[count:])))
    if not terms:
        raise ValueError("The model has no pml.GLMM with `observed` responses.")
    return terms
