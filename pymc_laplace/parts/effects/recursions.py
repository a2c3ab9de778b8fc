"""The effects that stand for `pm.GaussianRandomWalk` and `pm.AR`, along an array's last axis."""

from dataclasses import dataclass
from math import prod

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.effects import Structure
from pymc_laplace.core.priors.recursion import Recursion
from pymc_laplace.core.repeated.stationary import StationarySeries
from pymc_laplace.core.roles import FINITE, STATIONARY, Role
from pymc_laplace.core.types import Array, Columns, Value
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import SIGMA, EffectForm, Labels
from pymc_laplace.declaring.effect_readers import (
    EffectReading,
    MakeEffect,
    ModelPoint,
    UnreadableError,
    effect_pattern,
)
from pymc_laplace.tensors.graphs import (
    containers,
    distribution_name,
    is_number,
    parameters,
    unspread,
)


@dataclass(frozen=True)
class StationaryForm(EffectForm):
    """Autoregressions of order one, which start in their long-run state."""

    series: int
    times: int
    data_names, dimension = ("index",), "time"
    roles = SIGMA, Role("rho", "correlation", STATIONARY)

    def build(self, data: Columns, active: Array) -> Structure:
        return self.lookup(StationarySeries(self.series, self.times), data["index"])


@dataclass(frozen=True)
class RecursionForm(EffectForm):
    series: int
    times: int
    order: int
    data_names, dimension, is_curve = ("index",), "time", True
    roles = (
        SIGMA,
        Role("rho", "other", FINITE),
        Role("initial scale", "other", FINITE),
    )

    def build(self, data: Columns, active: Array) -> Structure:
        return self.lookup(Recursion(self.series, self.times, self.order), data["index"])


def _stationary(shape: tuple[int, ...], sigma: Value, rho: Value) -> MakeEffect:
    def effect(index: TensorVariable, scale: TensorVariable) -> DeclaredEffect:
        form = StationaryForm(prod(shape[:-1]), shape[-1])
        params = {"sigma": pt.cast(scale * sigma, "float64"), "rho": pt.cast(rho, "float64")}
        return DeclaredEffect(form, {"index": index}, params, Labels())

    return effect


def recursion(
    shape: tuple[int, ...], order: int, sigma: Value, rho: Value, start: Value
) -> MakeEffect:
    """Autoregressions whose first values have the standard deviation `start`."""
    *batch, times = shape

    def per_series(v: TensorVariable, *last: int) -> TensorVariable:
        return (unspread(v) + np.zeros((*batch, *last))).reshape((prod(batch), *last))

    def effect(index: TensorVariable, scale: TensorVariable) -> DeclaredEffect:
        params = {
            "sigma": per_series(scale * sigma),
            "rho": per_series(rho, order),
            "initial scale": per_series(scale * start, order),
        }
        form = RecursionForm(prod(batch), times, order)
        return DeclaredEffect(form, {"index": index}, params, Labels())

    return effect


@effect_pattern(pm.RandomWalk)
def _read_walk(rv: TensorVariable, point: ModelPoint) -> EffectReading:
    def per_series(v: TensorVariable) -> TensorVariable:
        """The distributions have time as their first axis."""
        return v[0][..., None] if v.ndim == rv.ndim else v[..., None]

    first, start = map(per_series, _mean_and_sd(rv.owner.inputs[0], "`init_dist`"))
    drift, sigma = map(per_series, _mean_and_sd(rv.owner.inputs[1], "step"))
    shape = point.shape(rv)
    mean = first if is_number(drift, 0) else first + drift * np.arange(shape[-1], dtype=float)
    effect = recursion(shape, 1, sigma[..., 0], pt.ones(1), start)
    return EffectReading(mean, [sigma, start], effect)


@effect_pattern(pm.AR)
def _read_autoregression(rv: TensorVariable, point: ModelPoint) -> EffectReading:
    op, (given, sigma, initial) = rv.owner.op, rv.owner.inputs[:3]
    first, start = _mean_and_sd(initial, "`init_dist`")
    shape, p = point.shape(rv), op.ar_order
    coefficients = given + np.zeros((*shape[:-1], p + 1 if op.constant_term else p))
    rho, mean = coefficients[..., -p:], pt.constant(0.0)
    if op.constant_term or not is_number(first, 0):
        responses = _responses(rho, p, shape[-1])
        mean = (responses * pt.broadcast_to(first, (*shape[:-1], p))[..., None, :]).sum(axis=-1)
        if op.constant_term:  # it adds up the responses to the last of the starts
            sums = responses[..., p - 1 : -1, -1].cumsum(axis=-1)
            sums = pt.concatenate([pt.zeros((*shape[:-1], p)), sums], axis=-1)
            mean += coefficients[..., :1] * sums
    lag = unspread(given[..., 1:] if op.constant_term else given)
    if p == 1 and _is_stationary([lag, sigma, start], point):
        effect = _stationary(shape, start.reshape(()), lag.reshape(()))
    else:
        effect = recursion(shape, p, sigma, rho, start)
    return EffectReading(mean, [given, sigma, start], effect)


def _is_stationary(tensors: list[TensorVariable], point: ModelPoint) -> bool:
    if containers(tensors) or any(point(v).size > 1 for v in tensors):
        return False
    rho, sigma, start = map(point, tensors)
    return np.allclose(start**2 * (1 - rho**2), sigma**2, 1e-13, 0)


def _mean_and_sd(dist: TensorVariable, what: str) -> list[TensorVariable]:
    if not isinstance(dist.owner.op, pm.Normal):
        raise UnreadableError(
            f"its {what} is {distribution_name(dist)}, and only pm.Normal is read."
        )
    return list(map(unspread, parameters(dist)))


def _responses(rho: TensorVariable, p: int, times: int) -> TensorVariable:
    """Of each time to each of the first p values, by doubling, which needs no loop in the graph."""
    rows = pt.eye(p) + pt.zeros_like(rho)[..., None, :]
    step = pt.concatenate([rows[..., 1:, :], rho[..., None, ::-1]], axis=-2)
    rows = rows[..., :1, :]
    for _ in range((times - 1).bit_length()):
        rows, step = pt.concatenate([rows, rows @ step], axis=-2), step @ step
    return rows[..., :times, :]
