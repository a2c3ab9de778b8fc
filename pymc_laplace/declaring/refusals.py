"""Checks at declaration, so that bad input is refused there and not inside a solver."""

from collections.abc import Sequence
from operator import attrgetter

import numpy as np
import scipy.linalg
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors, graph_inputs
from pytensor.scalar import Add
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import check_finite, refuse_rows, warn
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.likelihood import check_length
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.submodels import Submodel
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import drawn_sources, free_inputs, probe


def validate(submodel: Submodel, y: Array) -> None:
    """`y` is all NaN for a GLMM that is not observed."""
    spec, (_, *tensors) = submodel.spec, submodel.data.flat()
    for name, tensor in zip(spec.data_names[1:], tensors, strict=True):
        if random := drawn_sources([tensor]):
            raise ValueError(
                f"`{name}` depends on the variable {random[0].name!r}, but it must be data: "
                "an array or a pm.Data."
            )
    data = [probe(tensor) for tensor in tensors]
    if all(values is not None for values in data):
        marginal = Marginal(spec, spec.data([np.asarray(y, float), *data]))
        if caution := spec.method.caution(marginal.layout):
            warn(caution)
    check_parameters(submodel, y)
    _warn_of_boolean_sums([*tensors, *submodel.parameters.flat()])


def _warn_of_boolean_sums(tensors: Sequence[TensorVariable]) -> None:
    for v in ancestors(tensors):
        adds = v.owner and isinstance(getattr(v.owner.op, "scalar_op", None), Add)
        if adds and v.dtype == "bool" and isinstance(v.owner.op, Elemwise):
            count = probe(sum(term.astype("int64") for term in v.owner.inputs))
            if count is not None and count.max(initial=0) > 1:
                warn(
                    "The GLMM adds booleans, and in some rows several are true. A fit takes "
                    "their sum as true, and a compiled sampler may count them. Write `a | b`, or "
                    "convert them to numbers first."
                )


def check_parameters(submodel: Submodel, y: Array) -> None:
    """At trial values of the variables. A fit asks again, since data may have been swapped."""
    family = submodel.spec.family.given(list(map(probe, submodel.family.data)))
    _check_eta(submodel.eta, y, family.each(attrgetter("vanishes")), submodel.predictor)
    _check_family(family, submodel.family.params, y)
    for name, effect in submodel.effects.items():
        for key, role in effect.roles.items():
            try:
                _check_parameter(role, effect.parameters[key])
            except ValueError as error:
                raise ValueError(f"Effect {name!r}: {error}") from None


def _check_family(family: Family, tensors: Sequence[TensorVariable], y: Array) -> None:
    values, slots = list(map(probe, tensors)), iter(range(len(tensors)))
    for rows, part in family.split():
        counted = np.zeros(len(y), bool)
        counted[rows] = True
        for role, k in zip(part.roles, slots, strict=False):
            if (value := values[k]) is None:
                continue
            check_length(role.name, value, len(y))
            outside = ~role.support.contains(value)
            outside &= counted if value.size > 1 else True
            if free := free_inputs([tensors[k]]):  # then only its data can be at fault, in any row
                outside = ~np.isfinite(value) & (value.size > 1 and _holds_nan(tensors[k], free))
            problem = f"The family's `{role.name}` must {role.support.wording}"
            remedy = "Look for missing covariates." if free else "Correct it."
            refuse_rows(outside, value, problem, remedy)
    if not free_inputs(tensors) and (violation := family.at(values).violation()):
        raise ValueError(f"The family's {violation}. Correct it.")


def impossible(eta: Array, y: Array, vanishes: Array | bool) -> Array:
    """The rows whose `eta` is not finite, apart from zero exposures without a count."""
    return ~np.isfinite(eta) & ~((eta == -np.inf) & ~(y > 0) & vanishes)


def _check_eta(tensor: TensorVariable, y: Array, vanishes: Array, name: str) -> None:
    try:
        eta = probe(tensor)
        other = eta if eta is None or np.isfinite(eta).all() else probe(tensor, 0.01)
    except ValueError as error:
        raise ValueError(
            f"The parts of `{name}` do not fit together; check their lengths: {error}"
        ) from None
    if eta is None or other is None:
        return
    check_length(name, eta, len(y))
    # Rows that fail at both trial values, unless all do, fail because of their data.
    eta = np.where(np.isfinite(eta), eta, other)
    free = free_inputs([tensor])
    if np.isfinite(eta).any() or not free or _holds_nan(tensor, free):
        eta = np.broadcast_to(eta, y.shape)
        refuse_rows(
            impossible(eta, y, vanishes),
            eta,
            f"`{name}` is missing or infinite",
            "Look for missing covariates, and for an exposure that is negative, or zero where the "
            "family does not make a zero certain or the count is not zero.",
        )


def _holds_nan(tensor: TensorVariable, free: list[Variable]) -> bool:
    roots = [v for v in graph_inputs([tensor], free) if v not in free]
    values = Interpreter([], [v for v in roots if isinstance(v, TensorVariable)])()
    return any(v.ndim and np.isnan(v).any() for v in values)


def _check_parameter(role: Role, tensor: TensorVariable) -> None:
    free = free_inputs([tensor])
    if role.kind == "matrix" and all(rv.ndim == 0 for rv in free):
        _check_covariance(tensor)
    if free or role.kind in ("matrix", "other") or (value := probe(tensor)) is None:
        return
    if not role.support.contains(value).all():
        raise ValueError(f"`{role.name}` is {value.squeeze()}, but it must {role.support.wording}.")


def _check_covariance(tensor: TensorVariable) -> None:
    """A matrix that depends on parameters is refused only if two trial values of them fail."""
    for fill in (0.5, 0.01):
        K = probe(tensor, fill)
        assert K is not None
        check_finite(K, "cov")
        scale = np.abs(K).max()
        gap = np.abs(K - K.T).max(axis=1)
        refuse_rows(gap > 1e-6 * scale, gap, "`cov` is not symmetric", "Use (cov + cov.T) / 2.")
        if scale == 0 or not scipy.linalg.lapack.dpotrf(K + 1e-8 * scale * np.eye(len(K)))[1]:
            return
    values = scipy.linalg.eigvalsh(K)
    raise ValueError(
        f"`cov` is not positive semi-definite: its smallest eigenvalue is "
        f"{values[0] / np.abs(values).max():.3g} of the largest. Check how it was built, and "
        "whether it was rounded."
    )
