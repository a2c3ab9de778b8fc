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
from pymc_laplace.declaring.record import Predictor, Record
from pymc_laplace.declaring.refusals import validate
from pymc_laplace.declaring.variable import GLMMRV, glmm_variable, record_of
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
        A dict from names to effects, such as `pml.Field` and `pml.Grouped`. It may be empty.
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
        terms = []
        for submodel in tag.tag.record.filled(tensors).submodels(pt.cast(value, "float64")):
            op = MarginalLikelihood(submodel.spec)
            terms.append(op(*submodel.data.flat(), *submodel.parameters.flat())[0])
        return reduce(add, terms)

    def support_point(rv: TensorVariable, *args: Any) -> TensorVariable:
        record = record_of(rv)
        return pt.cast(record.family.support_point(record.predictors["eta"].fixed), rv.dtype)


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
    rv = glmm_variable(replace(record, predictors=predictors, coding=coding), dtype)
    _check_names(model, name, dims or (), [*effects, *family._effects])
    indexes = row_labels(observed=observed, eta=eta, weights=weights) | family._row_labels
    for label, effect in {**effects, **family._effects}.items():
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


def _check_names(model: pm.Model, name: str, dims: Any, effects: list[str]) -> None:
    taken = {*model.named_vars, *model.dim_lengths, *dims, name, "chain", "draw"}
    for rv in model.basic_RVs:
        if isinstance(rv.owner.op, GLMMRV):
            taken.update(rv.owner.op.record.effects)
    for effect in effects:
        if effect in taken or model.name_for(effect) in taken:
            raise _name_taken(effect)
        taken.add(effect)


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
    if twice := [name for name in effects if name in family._effects]:
        raise _name_taken(twice[0])
    eta = inputs.column_tensor(eta, "eta")
    weights = inputs.column_tensor(1 if weights is None else weights, "weights")
    every = {name: effect._effect for name, effect in {**effects, **family._effects}.items()}
    # The rows follow the predictors before the responses, so new predictors give new draws.
    per_row = [*map(_outermost, every.values()), eta, *family._inputs, weights]
    length, responses = _row_count(per_row, y, rows)

    family = family._for(responses)
    values = dict(zip(distinct_names(family._form.input_names), family._inputs, strict=True))
    predictors = {"eta": Predictor(eta, tuple(effects))}
    for name, added in family._predictors.items():
        predictors[name] = Predictor(values.pop(name), tuple(added))
    record = Record(family._form, values, weights, predictors, every, resolve(method))
    if any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in free_inputs(record.values())):
        raise ValueError(f"The GLMM depends on a pm.Minibatch. {_NO_BATCHES}")
    for submodel in record.submodels():
        if responses is not None:
            validate(submodel, responses)
        if submodel.eta.ndim == 0 or submodel.eta.type.shape[0] == 1:
            fixed = pt.broadcast_to(submodel.eta, (length,))
            predictors[submodel.predictor] = replace(predictors[submodel.predictor], fixed=fixed)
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
