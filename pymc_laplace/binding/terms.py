"""The observed GLMMs of a model, read back from its graph."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import pandas as pd
import pymc as pm

from pymc_laplace.binding.declaration import Declaration, as_data, data_count
from pymc_laplace.binding.effects import Labels
from pymc_laplace.binding.probe import probe
from pymc_laplace.binding.validation import check_parameters
from pymc_laplace.binding.variable import GLMMRV
from pymc_laplace.core.marginal import Marginal, Spec
from pymc_laplace.core.structures.base import Structure
from pymc_laplace.core.structures.grouped import Groups


@dataclass(frozen=True)
class Term:
    """One observed GLMM. `params` are expressions in the model's random variables."""

    name: str
    rv: Any
    declaration: Declaration
    y: Any
    data: list[Any]
    params: list[Any]

    @property
    def spec(self) -> Spec:
        return self.declaration.spec

    def check(self) -> None:
        """Refuse what `pm.set_data` has made of the parameters since their declaration."""
        if (y := probe(self.y)) is not None:
            check_parameters(self.spec, self.params, y)

    def marginal(self) -> Marginal:
        """Its likelihood on a copy of the data as they are now."""
        y, *data = (probe(tensor) for tensor in [self.y, *self.data])
        return Marginal(self.spec, as_data(self.spec, y, data))


def glmm_terms(model: pm.Model) -> list[Term]:
    if not isinstance(model, pm.Model):
        raise TypeError(f"Expected a pm.Model, not {type(model).__name__}.")
    terms = []
    for rv in model.observed_RVs:
        if isinstance(op := rv.owner.op, GLMMRV):
            tensors, count = list(op.dist_params(rv.owner))[1:], data_count(op.declaration.spec)
            y = model.rvs_to_values[rv]
            terms.append(Term(rv.name, rv, op.declaration, y, tensors[:count], tensors[count:]))
    if not terms:
        raise ValueError("The model has no pml.GLMM with `observed` responses.")
    return terms


def effect_labels(labels: Labels, structure: Structure) -> tuple[pd.Index, pd.Index | None]:
    """The levels, sites or areas of an effect, and its coefficients' names if it has several."""
    if not isinstance(structure, Groups):
        ids = labels.levels
        return pd.RangeIndex(structure.units) if ids is None else pd.Index(list(ids)), None
    levels = pd.Index(structure.levels if labels.levels is None else list(labels.levels))
    if structure.k == 1:
        return levels, None
    return levels, pd.Index(labels.coefficients or range(structure.k))
