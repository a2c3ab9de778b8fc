"""A model as the release that wrote format 1 would have declared it, to open what that stored.

The same call gives another model today wherever a default was mended, as for a formula's priors.
"""

from dataclasses import replace
from typing import Any

import pymc as pm

from pymc_laplace.declaring.declaration import as_data
from pymc_laplace.declaring.terms import Term, glmm_terms
from pymc_laplace.declaring.variable import glmm_variable
from pymc_laplace.formulas.model import Coding, FormulaModel, coding_of
from pymc_laplace.model.copying import GraphCopy, copy_dims, copy_model, inventory


def legacy_model(model: pm.Model) -> pm.Model:
    """The model itself, if nothing about it has changed since."""
    if isinstance(model, FormulaModel) and (coding := coding_of(model)):
        model = _redeclared(model, coding)
    changed = any(labels.legacy for term in glmm_terms(model) for labels in term.declaration.labels)
    return copy_model(model, _with_legacy_effects) if changed else model


def _redeclared(model: FormulaModel, coding: Coding) -> pm.Model:
    """From its formula, with whatever the user has added to it since."""
    earlier, copied = coding.call.declare(legacy=True), GraphCopy()
    shared = [name for name in model.named_vars if name in earlier.named_vars]
    copied.known.update({model[name]: earlier[name] for name in shared})
    copy_dims(model, earlier, copied, without=coding.names)
    for named in inventory(model):
        if named.name not in coding.names:
            named.copied(copied).register(earlier)
    return earlier


def _with_legacy_effects(parts: list[Term], dims: Any) -> Any:
    """Polygons were not snapped, and degrees stood as they were."""
    declarations, tensors = [], list[Any]()
    for term in parts:
        data, forms, labels = as_data(term.spec, None, term.data), [], []
        tensors += [data.weights, *data.family]
        for form, own, named in zip(
            term.effects, data.effects, term.declaration.labels, strict=True
        ):
            if named.legacy:
                base, base_data = named.legacy
                own = (*own[: -len(form.base.data_names)], *base_data)
                form = replace(form, inner=base) if form.layers else base  # type: ignore[call-arg]
                named = replace(named, system=None, legacy=None)
            forms.append(form)
            labels.append(named)
            tensors += own
        tensors += term.params
        spec = replace(term.spec, effects=tuple(forms))
        declarations.append(replace(term.declaration, spec=spec, labels=tuple(labels)))
    declaration = replace(declarations[0], presence=(*declarations, None)[1])
    rv = glmm_variable(declaration, tensors, parts[0].rv.dtype, None)
    return pm.modelcontext(None).register_rv(rv, parts[0].name, observed=parts[0].y, dims=dims)
