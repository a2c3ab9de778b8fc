"""`latent_model`."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from pymc_laplace.bayes.centering import suited_to_centering
from pymc_laplace.bayes.responses import declare_responses
from pymc_laplace.core.effects import Structure
from pymc_laplace.declaring.explicit import Declarer
from pymc_laplace.declaring.observed import ObservedGLMM, marginal_of, submodels_of
from pymc_laplace.declaring.submodels import Member, Submodel, members_of
from pymc_laplace.marginalizing.model import original_model, translation_of
from pymc_laplace.model.copying import copy_model
from pymc_laplace.tables.axes import storable, unused
from pymc_laplace.tensors.interpreter import snapshot

Centering = bool | Mapping[str, bool] | None


def latent_model(model: pm.Model, *, centered: Centering = None) -> pm.Model:
    """The same priors and likelihood in plain PyMC, with every effect explicit.

    Each effect is a variable under its own name, with the dimensions that `recover_effects`
    gives it. The variables behind it end in `_raw` and `_noise`.

    Parameters
    ----------
    model
        A model with an observed `GLMM`. It is not changed, and the new model has its own copy
        of every `pm.Data`. For a model from `marginalize`, the result is a copy of the original.
    centered
        `True` samples each effect plus its share of `eta`, which suits strong data such as large
        counts. `False` samples standardised effects, which suits weak data such as binary
        responses. A dict chooses by the effect's name. Whatever is left open is chosen from a
        first-order fit.

    Returns
    -------
    pymc.Model
        A new model, for `pm.sample` or any other tool of PyMC.

    References
    ----------
    Gelfand, A. E., Sahu, S. K. and Carlin, B. P. (1995). Efficient parametrisations for
    normal linear mixed models. *Biometrika* 82, 479–488.

    Examples
    --------
    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> explicit = pml.latent_model(model, centered=False)
    >>> sorted(rv.name for rv in explicit.free_RVs)
    ['herd_raw', 'mu', 'sigma']
    """
    chosen = choose_centering(model, centered)
    if translation_of(model):
        return original_model(model)

    names = {
        effect.shared.token: name
        for submodel in submodels_of(model)
        for name, effect in submodel.effects.items()
        if effect.shared
    }
    declared: dict[str, Any] = {}  # the values of each effect

    def with_effects(member: Member) -> dict[str, Any]:
        """Its first predictor, and those of its family's parameters that have effects."""
        submodel = Submodel((member,))
        marginal = marginal_of(submodel).settled()
        rows, built = marginal.layout.rows, marginal.layout.structures
        keys = [key for key in member.predictors if submodel.position(0, key) is not None]
        f = [member.predictors[key].fixed for key in keys]
        effects = {
            names[effect.shared.token] if effect.shared else key: (effect, structure, uses[0])
            for (key, effect), structure, uses in zip(
                submodel.effects.items(), built, submodel.usages.values(), strict=True
            )
        }
        # A centred effect takes in those before it, so the finest comes last.
        for name in sorted(effects, key=lambda n: (chosen[n], effects[n][1].prior.variables)):
            effect, structure, usage = effects[name]
            designs = map(structure.design.take, np.arange(len(f) * rows).reshape(-1, rows))
            axes = [effect.labelled(name, Structure(structure.prior, A), model) for A in designs]
            if name not in declared:
                j = keys.index(usage.predictor)
                rest = f[j] + pt.zeros(rows) if j else f[j]
                coords = {dim: storable(labels) for dim, labels in axes[j].coords.items()}
                pm.modelcontext(None).add_coords(coords)
                raw = (unused(f"{name}_{ending}", model) for ending in ("raw", "noise"))
                declarer = Declarer(axes[j], chosen[name], rest, *raw)
                declared[name] = effect.explicit(structure.prior, declarer)
            for j, own in enumerate(axes):
                if own.structure.design.weights.any() or not j:
                    f[j] = f[j] + own.by_row(declared[name], effect.ordered_parameters)
        f[0] = _unless_swapped(f[0], [v for data in submodel.data.effects for v in data])
        return dict(zip(keys, f, strict=True))

    def declare(glmm: ObservedGLMM, dims: Any) -> Any:
        members = members_of(glmm.record, glmm.y, glmm.name)
        predictors = {key: f for member in members for key, f in with_effects(member).items()}
        return declare_responses(glmm, dims, predictors)

    return copy_model(model, declare)


def choose_centering(model: pm.Model, centered: Centering) -> dict[str, bool]:
    names = [name for submodel in submodels_of(model) for name in submodel.spec.names]
    if translation := translation_of(model):
        if centered not in (None, translation.centered):
            raise ValueError(
                "A model from pml.marginalize has its original as the explicit one, which keeps "
                "the form that it was written in. Leave out `centered`."
            )
        return translation.centered
    if isinstance(centered, bool | np.bool_):
        return dict.fromkeys(names, bool(centered))
    given = {} if centered is None else centered
    if not isinstance(given, Mapping):
        raise TypeError(f"`centered` must be True, False, None or a dict, not {centered!r}.")
    if unknown := [name for name in given if name not in names]:
        raise ValueError(f"`centered` names {unknown[0]!r}, but the effects are {names}.")
    suited = suited_to_centering(model) if len(given) < len(names) else set()
    return {name: bool(given.get(name, name in suited)) for name in names}


def _unless_swapped(f: Any, data: Sequence[Any]) -> Any:
    """The effects' sizes follow their data, so those cannot change with `pm.set_data`."""
    for variable, value in snapshot(data).items():
        message = (
            f"{variable.name!r} fixes the effects of a latent model, and cannot be swapped. "
            "Set it on the original model, and call pml.latent_model again."
        )
        same = pt.eq(variable.flatten()[pt.arange(value.size) % variable.size], value.ravel())
        f = CheckAndRaise(ValueError, message)(f, same.all() & pt.eq(variable.size, value.size))
    return f
