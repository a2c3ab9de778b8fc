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

from pymc_laplace.core.marginal import Spec
from pymc_laplace.core.methods.base import Method
from pymc_laplace.core.methods.catalog import resolve
from pymc_laplace.declaring.declaration import Declaration, as_data, data_names
from pymc_laplace.declaring.effects.base import DeclaredEffect, check_effects
from pymc_laplace.declaring.families.base import DeclaredFamily, FamilyForm, check_family
from pymc_laplace.declaring.op import MarginalLikelihood
from pymc_laplace.declaring.refusals import validate
from pymc_laplace.declaring.variable import GLMMRV, glmm_variable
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
        return _declare(family, eta, effects, method, weights, None, rows, size)

    def logp(value: TensorVariable, tag: TensorVariable, *tensors: TensorVariable) -> Any:
        if value.ndim != 1 or tag.ndim != 1:
            raise NotImplementedError(
                "The log-probability of a GLMM takes one vector of responses."
            )
        y, parts = pt.cast(value, "float64"), tag.tag.declaration.by_part(tensors)
        return reduce(add, (MarginalLikelihood(part.spec)(y, *own)[0] for part, own in parts))

    def support_point(rv: TensorVariable, *args: Any) -> TensorVariable:
        spec, tensors = rv.owner.op.declaration.spec, rv.owner.op.dist_params(rv.owner)[1:]
        family, eta = (
            spec.family.given(as_data(spec, None, tensors).family),
            tensors[len(data_names(spec))],
        )
        return pt.cast(family.support_point(eta), rv.dtype)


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
    coding: Any = None,
) -> TensorVariable:
    """To the current model. `coding` is that of the formula which it comes from."""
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
    rv = _declare(family, eta, effects, method, weights, y, rows, coding=coding)
    every = [*effects.items(), *(family._presence[2].items() if family._presence else ())]
    _check_names(model, name, dims or (), [label for label, _ in every])
    indexes = row_labels(observed=observed, eta=eta, weights=weights) | family._row_labels
    for label, effect in every:
        indexes |= {f"{own} of {label!r}": index for own, index in effect._row_labels.items()}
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


def _check_names(model: pm.Model, name: str, dims: Any, effects: list[str]) -> None:
    taken = {*model.named_vars, *model.dim_lengths, *dims, name, "chain", "draw"}
    for rv in model.basic_RVs:
        if isinstance(rv.owner.op, GLMMRV):
            taken.update(rv.owner.op.declaration.names)
    for effect in effects:
        if effect in taken or model.name_for(effect) in taken:
            raise ValueError(
                f"The effect name {effect!r} is taken by a variable, a dimension or another "
                "effect of the model. Rename one of them."
            )
        taken.add(effect)


def _declare(
    family: DeclaredFamily,
    eta: Any,
    effects: Mapping[str, DeclaredEffect],
    method: str | Method,
    weights: Any,
    y: TensorVariable | None,
    rows: Any,
    size: Any = None,
    coding: Any = None,
) -> TensorVariable:
    check_family(family)
    check_effects(effects)
    eta = inputs.column_tensor(eta, "eta")
    weights = inputs.column_tensor(1 if weights is None else weights, "weights")
    parts = [(family, eta, effects), *filter(None, [family._presence])]
    # The rows follow the predictors before the responses, so new predictors give new draws.
    per_row = [
        t for f, x, own in parts for t in (*(e._data[0] for e in own.values()), x, *f._inputs)
    ]
    length, responses = _row_count([*per_row, weights], y, rows)
    parts[0] = family._for(responses), eta, effects
    declarations, tensors = [], []
    for own, predictor, terms in parts:
        forms = tuple(e._form for e in terms.values())
        spec = Spec(own._form, tuple(terms), forms, resolve(method))
        declarations.append(Declaration(spec, tuple(e._labels for e in terms.values())))
        split = len(spec.family.data_names)
        data = [weights, *own._inputs[:split], *(t for e in terms.values() for t in e._data)]
        params = [*own._inputs[split:], *(t for e in terms.values() for t in e._params)]
        behind = free_inputs([predictor, *data, *params])
        if any(v.owner and isinstance(v.owner.op, MinibatchOp) for v in behind):
            raise ValueError(f"The GLMM depends on a pm.Minibatch. {_NO_BATCHES}")
        if responses is not None:
            validate(spec, [*data, predictor, *params], responses)
        if predictor.ndim == 0 or predictor.type.shape[0] == 1:
            predictor = pt.broadcast_to(predictor, (length,))
        tensors += [*data, predictor, *params]
    declaration = replace(declarations[0], presence=(*declarations, None)[1], coding=coding)
    return glmm_variable(declaration, tensors, _dtype(parts[0][0]._form, y, responses), size)


def _row_count(per_row: list[Any], y: TensorVariable | None, rows: Any) -> tuple[Any, Any]:
    """As a tensor, and if it is known, the responses. Without `observed`, they are all NaN."""
    lengths = [t.shape[0] for t in per_row if t.ndim and t.type.shape[0] != 1]
    lengths += [n for n in (rows, None if y is None else y.shape[0]) if n is not None]
    lengths += [t.shape[0] for t in per_row if t.ndim]
    if not lengths:
        raise ValueError("No argument shows the number of rows. Pass `shape`.")
    responses = None if y is None else probe(y)
    stated = None if rows is None else probe(rows)
    if responses is None and (count := probe(lengths[0])) is not None:
        responses = np.full(int(count), np.nan)
    if responses is not None and stated is not None and stated != len(responses):
        raise ValueError(f"`dims` or `shape` gives {stated} rows, but there are {len(responses)}.")
    return lengths[0], responses


def _dtype(family: FamilyForm, y: TensorVariable | None, responses: Any) -> str:
    """Floats wherever a cast could hide a fraction or a missing value from the checks."""
    if not family.integer:
        return "float64"
    if y is None:
        return "int64"
    swappable_floats = y.owner is None and not hasattr(y, "data")
    return "float64" if swappable_floats or not np.all(responses < 2**53) else "int64"
