"""PyMC's Gaussian distributions, each as a mean and a source."""

from dataclasses import dataclass, replace
from functools import reduce
from math import prod
from operator import mul
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.transforms import ZeroSumTransform
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.math import Dot
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.declaring.effect_readers import EFFECT_PATTERNS, ReadEffect, UnreadableError
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.sources import Coloured, Source, Structured, White
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.tensors.graphs import distribution_name, op_of, parameters, unspread

_GP_NOISE = ("_rotated_", "_hsgp_coeffs", "_hsgp_coeffs_")  # how pm.gp ends their names


@dataclass(frozen=True, eq=False)
class Normality:
    """The variable is `mean + spread * noise`. `fixed` are the tensors of its covariance."""

    mean: TensorVariable
    spread: TensorVariable
    source: Source
    fixed: list[TensorVariable]
    shape: tuple[int, ...] = ()


def _normal(rv: TensorVariable, trial: TrialPoint) -> Normality:
    mu, sigma = parameters(rv)
    return Normality(mu, sigma, White(rv, trial.shape(rv)), [sigma])


def _zero_sum(rv: TensorVariable, trial: TrialPoint) -> Normality:
    sigma, shape, axes = parameters(rv)[0], trial.shape(rv), rv.owner.op.ndim_supp
    source: Source = White(rv, shape, zero_sum=True)
    if axes > 1:
        each: list[Any] = [np.eye(n) - 1 / n for n in shape[-axes:]]
        projection = pt.constant(reduce(np.kron, each))
        source = Coloured(rv, (prod(shape[:-axes]), prod(shape[-axes:])), projection, projection)
    return Normality(pt.constant(0.0), sigma, source, [sigma])


def _matrix(v: TensorVariable, trial: TrialPoint) -> TensorVariable:
    v = unspread(v) if v.ndim > 2 else v
    if prod(trial.shape(v)[:-2]) != 1 or v.ndim < 2:
        raise UnreadableError("its rows have different covariance matrices. Declare one for each.")
    return v.reshape(v.shape[-2:]) if v.ndim > 2 else v


def _multivariate(rv: TensorVariable, trial: TrialPoint) -> Normality:
    mu, cov = parameters(rv)
    cov, (*batch, size) = _matrix(cov, trial), trial.shape(rv)
    if type(op_of(cov)).__name__ == "MatrixInverse" and isinstance(
        op_of(tau := cov.owner.inputs[0]), ps.Mul
    ):
        # Without its scalars, a precision has an inverse even where those are zero.
        factors = list(map(unspread, tau.owner.inputs))
        if len(matrices := [v for v in factors if v.ndim]) == 1 and matrices[0].ndim == 2:
            cov = pt.linalg.inv(matrices[0]) / reduce(mul, [v for v in factors if not v.ndim])
    root = pt.linalg.cholesky(cov)
    if isinstance(op_of(cov), Dot):  # as from `chol=`, which may be singular
        left, right = cov.owner.inputs
        turned = isinstance(op_of(right), DimShuffle) and right.owner.inputs[0] is left
        if turned and op_of(right).new_order == (1, 0) and trial.shape(left) == (size, size):
            root = left
    return Normality(mu, None, Coloured(rv, (prod(batch), size), root, cov), [cov])


_ARRAYS = {pm.Normal: _normal, pm.MvNormal: _multivariate, pm.ZeroSumNormal: _zero_sum}


def _pattern(rv: TensorVariable) -> ReadEffect | None:
    kinds = EFFECT_PATTERNS.items()
    return next((read for kind, read in kinds if isinstance(rv.owner.op, kind)), None)


def read(rv: TensorVariable, trial: TrialPoint) -> Normality:
    shape = trial.shape(rv)
    try:
        if pattern := _pattern(rv):
            reading = pattern(rv, trial)
            source = Structured(rv, shape, reading.effect)
            return Normality(reading.mean, None, source, reading.parameters, shape)
        reader = next(_ARRAYS[kind] for kind in _ARRAYS if isinstance(rv.owner.op, kind))
        return replace(reader(rv, trial), shape=shape)
    except UnreadableError as reason:
        raise refusal([rv], str(reason)) from None


def is_structured(rv: TensorVariable) -> bool:
    """Whether it is a random effect even if all its parameters are fixed."""
    return _pattern(rv) is not None or rv.name.endswith(_GP_NOISE)


def unsupported_reason(named: Named) -> str | None:
    rv, transform = named.variable, named.transform
    if not (_pattern(rv) or isinstance(rv.owner.op, tuple(_ARRAYS))):
        *names, last = sorted(kind.__name__ for kind in (*_ARRAYS, *EFFECT_PATTERNS))
        return (
            f"its distribution is {distribution_name(rv)}. An effect must be a "
            f"{', '.join(names)} or {last}."
        )
    natural = ZeroSumTransform if isinstance(rv.owner.op, pm.ZeroSumNormal) else ()
    if transform is not None and not isinstance(transform, natural):
        return f"its transform, {transform.name}, confines it, so it is not Gaussian."
    return None
