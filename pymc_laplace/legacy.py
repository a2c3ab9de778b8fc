"""A model as the release that wrote format 1 would have declared it, to open what that stored.

The same call gives another model today wherever a default was mended, as for a formula's priors.
"""

from dataclasses import replace

import pymc as pm

from pymc_laplace.declaring.coding import Coding
from pymc_laplace.declaring.effect import Effect
from pymc_laplace.declaring.observed import ObservedGLMM, coding_of, observed_glmms
from pymc_laplace.declaring.record import Record
from pymc_laplace.formulas.model import FormulaModel
from pymc_laplace.model.copying import GraphCopy, copy_dims, inventory, model_with_records


def legacy_model(model: pm.Model) -> pm.Model:
    """The model itself, if nothing about it has changed since."""
    if isinstance(model, FormulaModel) and (coding := coding_of(model)):
        model = _redeclared(model, coding)
    effects = (e for glmm in observed_glmms(model) for e in glmm.record.effects.values())
    changed = any(effect.labels.legacy for effect in effects)
    return model_with_records(model, _with_legacy_effects) if changed else model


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


def _with_legacy_effects(glmm: ObservedGLMM) -> Record:
    effects = {name: _legacy_effect(effect) for name, effect in glmm.record.effects.items()}
    return replace(glmm.record, effects=effects)


def _legacy_effect(effect: Effect) -> Effect:
    """Polygons were not snapped, and degrees stood as they were."""
    if effect.labels.legacy is None:
        return effect
    form, inputs = effect.labels.legacy
    of_layers = {name: effect.inputs[name] for layer in effect.layers for name in layer.inputs}
    labels = replace(effect.labels, system=None, legacy=None)
    parameters = dict(zip(form.parameter_names, effect.form_parameters.values(), strict=True))
    return replace(
        effect,
        form=form,
        labels=labels,
        inputs={**inputs, **of_layers},
        parameters={**effect.parameters, **parameters},
    )
