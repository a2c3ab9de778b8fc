"""The PyMC model inside a Bambi model."""

import copy
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.model.copying import Named, copy_dims, inventory
from pymc_laplace.tables.axes import unused


def is_bambi(model: Any) -> bool:
    return any(kind.__module__ == "bambi.models" for kind in type(model).__mro__)


def pymc_model(model: Any) -> pm.Model:
    """With each intercept as Bambi reports it.

    Bambi samples the intercept of centred covariates, and shifts its draws afterwards. Here that
    variable gets another name, and the shifted one is a Deterministic.
    """
    if pm.Model.get_context(error_if_none=False) is not None:
        raise ValueError("Bambi would build its model into the open one. Leave the `with` block.")
    built = copy.copy(model)  # so that the user's keeps its own back end, or none
    built.build()
    inner, shifted = built.backend.model, {}
    for part in built.backend.distributional_components.values():
        terms, X = part.component, part.design_matrix_without_intercept
        if X is not None:
            rv, *slopes = (
                inner[t.alias or t.name]
                for t in (terms.intercept_term, *terms.common_terms.values())
            )
            columns = [v.reshape((-1, *rv.shape), ndim=rv.ndim + 1) for v in slopes]
            shifted[rv] = (rv - X.mean(axis=0) @ pt.concatenate(columns)).copy(rv.name)
    variables, new = inventory(inner), pm.Model(model=None)
    copy_dims(inner, new, lambda v: v)
    reported = [
        Named(shifted[named.variable], "deterministic", named.dims)
        for named in variables
        if named.variable in shifted
    ]
    for rv in shifted:
        rv.name = unused(f"{rv.name}_centered", inner)
    for named in (*variables, *reported):
        named.register(new)
    return new
