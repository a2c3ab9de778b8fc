"""`GLMM`, the PyMC distribution."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from functools import reduce
from operator import add
from types import MethodType
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.data import MinibatchOp
from pymc.distributions.distribution import Distribution
from pymc.printing import str_for_dist
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.catalog import resolve
from pymc_laplace.core.types import distinct_names
from pymc_laplace.declaring.coding import Coding, Linear
from pymc_laplace.declaring.effect import DeclaredEffect, Effect, check_effects
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm, check_family
from pymc_laplace.declaring.op import MarginalLikelihood
from pymc_laplace.declaring.predictor import Predictor
from pymc_laplace.declaring.record import Record, RecordedPredictor
from pymc_laplace.declaring.refusals import validate
from pymc_laplace.declaring.submodels import Submodel, members_of, submodels_from
from pymc_laplace.declaring.variable import (
    GLMMRV,
    glmm_variable,
    is_glmm,
    record_of,
    tied_to_earlier,
)
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import as_index, check_row_order, is_default, row_labels
from pymc_laplace.tensors.probe import free_inputs, probe

_log = logging.getLogger("pymc").getChild("laplace")  # PyMC shows its own notes there
_NO_BATCHES = "A pm.Minibatch cannot be used, since the effects tie the rows together."


class GLMM(Distribution):
    """Responses of a generalised linear mixed model, with the random effects integrated out.

    Given the effects, the responses are independent, with predictor `eta` plus their sum.

    Parameters
    ----------
    name
        The variable's name in the model.
    family
        The distribution of a response, such as `pml.Poisson()`.
    eta
        The fixed part of the predictor, on the link scale and with any offset. A scalar serves
        every row.
    effects
        A dict from names to effects, such as `pml.Field` and `pml.Grouped`. It may be empty. For
        effects in a parameter of the family see `Predictor`, and for one in two GLMMs `Shared`.
    method
        How to integrate. `"auto"` takes the cheapest method that is accurate for the data. The
        others are `"laplace"`, `"laplace2"`, `"ep"`, `"ela"`, `"quadrature"`, or an instance of
        `Laplace2`, `Separable`, `EP`, `ELA` or `Quadrature`.
    weights
        A factor for each row's log-density. Draws do not depend on it.
    observed
        The responses. Rows that are NaN or masked are left out, and not imputed.
    dims
        The name of the rows' dimension.
    shape
        The number of rows. It is needed only if no other argument shows it.
    initval
        Where a sampler starts, if the responses are not observed.

    Examples
    --------
    >>> import pymc as pm, pymc_laplace as pml
    >>> with pm.Model() as model:
    ...     mu, sigma = pm.Normal("mu"), pm.HalfNormal("sigma")
    ...     herd = pml.Grouped(["a", "a", "b", "b", "c", "c"], sigma)
    ...     y = pml.GLMM("y", pml.Poisson(), mu, {"herd": herd}, observed=[0, 1, 7, 5, 2, 3])
    >>> round(pml.loglik(model, {"mu": 1.0, "sigma": 0.5}), 2)
    -12.26
    """

    rv_type = GLMMRV

    def __new__(  # type: ignore[misc]
        cls,
        name: str,
        family: DeclaredFamily,
        eta: Any,
        effects: Mapping[str, DeclaredEffect],
        method: str | Method = "auto",
        weights: Any = None,
        *,
        observed: Any = None,
        dims: Any = None,
        shape: Any = None,
        initval: Any = None,
    ) -> TensorVariable:
        return add_glmm(name, family, eta, effects, method, weights, observed, dims, shape, initval)

    @classmethod
    def dist(  # type: ignore[override]
        cls,
        family: DeclaredFamily,
        eta: Any,
        effects: Mapping[str, DeclaredEffect],
        method: str | Method = "auto",
        weights: Any = None,
        *,
        shape: Any = None,
        size: Any = None,
    ) -> TensorVariable:
        """The distribution outside a model, for `pm.logp` and `pm.draw`.

        Parameters
        ----------
        family, eta, effects, method, weights
            As in `GLMM`.
        shape
            Its last entry is the number of rows, which is needed only if no argument shows it. Its
            other entries ask for independent draws.
        size
            The shape of the independent draws, in place of `shape`.

        Returns
        -------
        TensorVariable
            A random variable whose last axis is the rows. Each draw has new effects.

        Examples
        --------
        Five data sets, each of four counts in two herds:

        >>> effects = {"herd": pml.Grouped(list("aabb"), sigma=0.5)}
        >>> counts = pml.GLMM.dist(pml.Poisson(), 1.0, effects, size=5)
        >>> pm.draw(counts, random_seed=1, mode="FAST_COMPILE").shape
        (5, 4)
        """
        if shape is not None and size is not None:
            raise ValueError("Pass `shape` or `size`, not both.")
        if isinstance(shape, tuple | list) and len(shape) > 1:
            size, shape = shape[:-1], shape[-1]
        rows = None if shape is None else _rows(shape)
        record, dtype = _record(family, eta, effects, method, weights, None, rows)
        return glmm_variable(record, dtype, size)

    def logp(value: TensorVariable, tag: TensorVariable, *tensors: TensorVariable) -> Any:
        if value.ndim != 1 or tag.ndim != 1:
            raise NotImplementedError(
                "The log-probability of a GLMM takes one vector of responses."
            )
        record, terms = tag.tag.record.filled(tensors), []
        earlier = [m for e in record.earlier for m in members_of(e.record, pt.cast(e.y, "float64"))]
        for submodel in submodels_from([*earlier, *members_of(record, pt.cast(value, "float64"))]):
            # p(y | earlier) = p(y, earlier) / p(earlier)
            given = [member for member in submodel.members if member in earlier]
            if len(given) < len(submodel.members):
                terms += [_loglik(submodel), *(-_loglik(part) for part in submodels_from(given))]
        return reduce(add, terms)

    def support_point(rv: TensorVariable, *args: Any) -> TensorVariable:
        record = record_of(rv)
        return pt.cast(record.family.support_point(record.predictors["eta"].fixed), rv.dtype)


def _loglik(submodel: Submodel) -> Any:
    return MarginalLikelihood(submodel.spec)(*submodel.data.flat(), *submodel.parameters.flat())[0]


def add_glmm(
    name: str,
    family: DeclaredFamily,
    eta: Any,
    effects: Mapping[str, DeclaredEffect],
    method: str | Method,
    weights: Any,
    observed: Any,
    dims: Any,
    shape: Any = None,
    initval: Any = None,
    coding: Coding | None = None,
    linear: Mapping[str, Linear] = {},
) -> TensorVariable:
    """To the current model. A formula gives its `coding`, and its `linear` predictors by name."""
    if not isinstance(name, str):
        raise TypeError(f"The first argument of GLMM is its name, a string, not {name!r}.")
    model = pm.modelcontext(None)
    check_family(family)
    y = None if observed is None else _response(family._coded(observed))
    dims = (dims,) if isinstance(dims, str) else dims
    rows = None if shape is None else _rows(shape)
    if dims is not None and len(dims) != 1:
        raise ValueError(f"`dims` must name the one dimension of the rows, not {dims!r}.")
    if dims is not None and dims[0] in model.dim_lengths:
        rows = model.dim_lengths[dims[0]]
    record, dtype = _record(family, eta, effects, method, weights, y, rows)
    predictors = {key: replace(p, linear=linear.get(key)) for key, p in record.predictors.items()}
    every = [*effects.items(), *family._effects]
    seeds = {e._effect.shared.token: e._seed for _, e in every if e._effect.shared}
    record = replace(record, predictors=predictors, coding=coding, seeds=seeds)
    rv = glmm_variable(tied_to_earlier(record, model), dtype)
    _check_names(model, name, dims or (), record.effects)
    indexes = row_labels(observed=observed, eta=eta, weights=weights) | family._row_labels
    for label, effect in every:
        indexes |= {f"{key} of {label!r}": index for key, index in effect._row_labels.items()}
    if dims and not is_default(coords := model.coords.get(dims[0]) or ()):
        indexes[f"the dimension {dims[0]!r}"] = as_index(coords)
    check_row_order(indexes)
    if y is not None and not isinstance(observed, Variable):
        if missing := int(np.isnan(y.data).sum()):
            _log.info(
                f"{name}: {missing:,} of {len(y.data):,} responses are missing, and left out."
            )
        # PyMC would impute the NaN of an array, and it leaves a tensor alone.
        y = pt.constant(y.data.astype(rv.dtype), name=name, dtype=rv.dtype)
    elif isinstance(observed, TensorVariable) and observed.ndim == 1:
        y = observed
    rv = model.register_rv(rv, name, observed=y, dims=dims, initval=initval)
    rv.str_repr = MethodType(str_for_dist, rv)
    return rv


def _rows(shape: Any) -> Any:
    if isinstance(shape, tuple | list):
        if len(shape) != 1:
            raise ValueError(f"`shape` must be the number of rows, not {shape!r}.")
        shape = shape[0]
    return pt.as_tensor_variable(shape).reshape(())


def _response(observed: Any) -> TensorVariable:
    y = inputs.column_tensor(observed, "observed")
    if y.ndim != 1 or y.type.shape == (0,):
        raise ValueError("`observed` must be a vector, with one response for each row.")
    if free_inputs([y]):
        raise ValueError(f"`observed` must be data: an array or a pm.Data. {_NO_BATCHES}")
    return y


def _name_taken(effect: str) -> ValueError:
    return ValueError(
        f"The effect name {effect!r} is taken by a variable, a dimension or another effect of the "
        "model. Rename one of them."
    )


def _are_shared(first: Effect, second: Effect) -> bool:
    return bool(first.shared and second.shared and first.shared.token == second.shared.token)


def _check_names(model: pm.Model, name: str, dims: Any, effects: Mapping[str, Effect]) -> None:
    taken = {*model.named_vars, *model.dim_lengths, *dims, name, "chain", "draw"}
    for rv in model.basic_RVs:
        for key, other in rv.owner.op.record.effects.items() if is_glmm(rv) else ():
            if key not in effects or not _are_shared(effects[key], other):
                taken.add(key)
    for effect in effects:
        if effect in taken or model.name_for(effect) in taken:
            raise _name_taken(effect)


def _uses(
    effects: Mapping[str, DeclaredEffect], predictor: str, every: dict[str, Effect]
) -> tuple[str, ...]:
    """Add them to those of the record, and give their names there."""
    names = []
    for name, declared in effects.items():
        effect, key = declared._effect, name
        if effect.shared:
            effect = replace(effect, shared=replace(effect.shared, name=name))
        if name in every and _are_shared(effect, every[name]):
            key = f"{name}_{predictor}"
        if key in every:
            raise _name_taken(key)
        every[key] = effect
        names.append(key)
    return tuple(names)


def _record(
    family: DeclaredFamily,
    eta: Any,
    effects: Mapping[str, DeclaredEffect],
    method: str | Method,
    weights: Any,
    y: TensorVariable | None,
    rows: Any,
) -> tuple[Record, str]:
    """From checked arguments, with the dtype of the responses."""
    check_family(family)
    check_effects(effects)
    if isinstance(eta, Predictor):
        raise TypeError(
            "A Predictor is for the family's parameters. Pass `eta` and `effects` here."
        )
    eta = inputs.column_tensor(eta, "eta")
    weights = inputs.column_tensor(1 if weights is None else weights, "weights")
    used = [effect._effect for _, effect in (*effects.items(), *family._effects)]
    # The rows follow the predictors before the responses, so new predictors give new draws.
    per_row = [
        *map(_outermost, used),
        *(effect.by_row for effect in used),
        eta,
        *family._inputs,
        weights,
    ]
    length, responses = _row_count(per_row, y, rows)

    family = family._for(responses)
    values = dict(zip(distinct_names(family._form.input_names), family._inputs, strict=True))
    every: dict[str, Effect] = {}
    predictors = {"eta": RecordedPredictor(eta, _uses(effects, "eta", every))}
    for name, added in family._predictors.items():
        uses = _uses(added._effects, name, every)
        predictors[name] = RecordedPredictor(values.pop(name), uses, family._links[name])
    record = Record(family._form, values, weights, predictors, every, resolve(method))
    if any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in free_inputs(record.values())):
        raise ValueError(f"The GLMM depends on a pm.Minibatch. {_NO_BATCHES}")
    for member in members_of(record):
        if responses is not None:
            validate(Submodel((member,)), responses)
        if member.eta.ndim == 0 or member.eta.type.shape[0] == 1:
            fixed = pt.broadcast_to(member.eta, (length,))
            predictors[member.predictor] = replace(predictors[member.predictor], fixed=fixed)
    return replace(record, predictors=predictors), _dtype(record.form, y, responses)


def _outermost(effect: Effect) -> TensorVariable:
    """The input that has the rows of the GLMM, whatever is averaged within."""
    return effect.inputs[effect.layers[-1].input if effect.layers else effect.form.placing]


def _row_count(per_row: list[Any], y: TensorVariable | None, rows: Any) -> tuple[Any, Any]:
    """As a tensor, and if it is known, the responses. Without `observed`, they are all NaN."""
    arrays = [t for t in per_row if t.ndim]
    sources = [*(t for t in arrays if t.type.shape[0] != 1), rows, y, *arrays]
    if (source := next((t for t in sources if t is not None), None)) is None:
        raise ValueError("No argument shows the number of rows. Pass `shape`.")
    length = source if source is rows else source.shape[0]
    responses = None if y is None else probe(y)
    stated = None if rows is None else probe(rows)
    if responses is None and (count := probe(length)) is not None:
        responses = np.full(int(count), np.nan)
    if responses is not None and stated is not None and stated != len(responses):
        raise ValueError(f"`dims` or `shape` gives {stated} rows, but there are {len(responses)}.")
    return length, responses


def _dtype(family: FamilyForm, y: TensorVariable | None, responses: Any) -> str:
    """Floats wherever a cast could hide a fraction or a missing value from the checks."""
    if not family.integer:
        return "float64"
    if y is None:
        return "int64"
    swappable_floats = y.owner is None and not hasattr(y, "data")
    return "float64" if swappable_floats or not np.all(responses < 2**53) else "int64"
