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
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from pymc_laplace.marginalizing.graphs import containers, is_number, op_of, parameters, unspread
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.sources import (
    Areal,
    Autoregressive,
    Coloured,
    Ergodic,
    Source,
    White,
)
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.tensors.probe import drawn_sources

SOFT_SUM = 0.001  # pm.ICAR's default for the spread of its mean, which stands for none
_GP_NOISE = ("_rotated_", "_hsgp_coeffs", "_hsgp_coeffs_")  # how pm.gp ends their names


@dataclass(frozen=True, eq=False)
class Normality:
    """The variable is `mean + spread * noise`. `fixed` are the tensors of its covariance."""

    mean: Any
    spread: Any
    source: Source
    fixed: list[Any]
    shape: tuple[int, ...] = ()


def _normal(rv: Any, trial: TrialPoint) -> Normality:
    mu, sigma = parameters(rv)
    return Normality(mu, sigma, White(rv, trial.shape(rv)), [sigma])


def _zero_sum(rv: Any, trial: TrialPoint) -> Normality:
    sigma, shape, axes = parameters(rv)[0], trial.shape(rv), rv.owner.op.ndim_supp
    source: Source = White(rv, shape, zero_sum=True)
    if axes > 1:
        each: list[Any] = [np.eye(n) - 1 / n for n in shape[-axes:]]
        projection = pt.constant(reduce(np.kron, each))
        source = Coloured(rv, (prod(shape[:-axes]), prod(shape[-axes:])), projection, projection)
    return Normality(pt.constant(0.0), sigma, source, [sigma])


def _matrix(v: Any, rv: Any, trial: TrialPoint) -> Any:
    v = unspread(v) if v.ndim > 2 else v
    if prod(trial.shape(v)[:-2]) != 1 or v.ndim < 2:
        raise refusal([rv], "its rows have different covariance matrices. Declare one for each.")
    return v.reshape(v.shape[-2:]) if v.ndim > 2 else v


def _multivariate(rv: Any, trial: TrialPoint) -> Normality:
    mu, cov = parameters(rv)
    cov, (*batch, size) = _matrix(cov, rv, trial), trial.shape(rv)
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


def _adjacency(W: Any, rv: Any, trial: TrialPoint) -> Any:
    if drawn_sources([W]) or len(trial.shape(rv)) != 1:
        raise refusal([rv], "only one map, with a fixed `W`, can be read.")
    W = trial.freeze(W)
    W = sparse.csr_array(W if sparse.issparse(W) else W.reshape(W.shape[-2:]), dtype=float)
    if islands := np.flatnonzero(W.sum(axis=0) == 0).tolist():
        raise refusal(
            [rv],
            f"the areas {islands[:5]} have no neighbours, so PyMC gives them no proper prior. "
            "pml.CAR, pml.ICAR and pml.BYM2 take islands.",
        )
    return W


def _car(rv: Any, trial: TrialPoint) -> Normality:
    mu, W, alpha, tau = parameters(rv)[:4]
    source = Areal(
        rv, trial.shape(rv), _adjacency(W, rv, trial), unspread(tau) ** -0.5, unspread(alpha)
    )
    return Normality(mu, None, source, [alpha, tau])


def _icar(rv: Any, trial: TrialPoint) -> Normality:
    W, sigma, soft = parameters(rv)
    W = _adjacency(W, rv, trial)
    if drawn_sources([sigma]):
        raise refusal(
            [rv],
            "the density of pm.ICAR lacks its normalising factor in `sigma`, so a free `sigma` "
            "does not act as a standard deviation there. Write sigma * pm.ICAR(name, W=W).",
        )
    if (parts := connected_components(W, directed=False)[0]) > 1:
        raise refusal(
            [rv],
            f"its map has {parts} separate parts, between which pm.ICAR has no proper prior. "
            "pml.ICAR and pml.BYM2 take such maps.",
        )
    if drawn_sources([soft]) or trial.freeze(soft).max() > 1.0001 * SOFT_SUM:
        raise refusal([rv], f"its `zero_sum_stdev` is above {SOFT_SUM}, so it has no sum of zero.")
    return Normality(pt.constant(0.0), None, Areal(rv, trial.shape(rv), W, unspread(sigma)), [])


def _normal_parts(dist: Any, rv: Any, what: str) -> list[Any]:
    if not isinstance(dist.owner.op, pm.Normal):
        raise refusal([rv], f"its {what} is {distribution_name(dist)}, and only pm.Normal is read.")
    return list(map(unspread, parameters(dist)))


def _walk(rv: Any, trial: TrialPoint) -> Normality:
    def per_series(v: Any) -> Any:  # the distributions have time as their first axis
        return v[0][..., None] if v.ndim == rv.ndim else v[..., None]

    first, start = map(per_series, _normal_parts(rv.owner.inputs[0], rv, "`init_dist`"))
    drift, sigma = map(per_series, _normal_parts(rv.owner.inputs[1], rv, "step"))
    shape = trial.shape(rv)
    mean = first if is_number(drift, 0) else first + drift * np.arange(shape[-1], dtype=float)
    source = Autoregressive(rv, shape, 1, sigma[..., 0], pt.ones(1), start)
    return Normality(mean, None, source, [sigma, start])


def _autoregression(rv: Any, trial: TrialPoint) -> Normality:
    op, (rho, sigma, initial) = rv.owner.op, rv.owner.inputs[:3]
    first, start = _normal_parts(initial, rv, "`init_dist`")
    shape, p, fixed = trial.shape(rv), op.ar_order, [rho, sigma, start]
    own = [unspread(rho[..., 1:] if op.constant_term else rho), sigma, start]
    source: Source | None = None
    if p == 1 and not containers(own) and all(trial(v).size == 1 for v in own):
        lag, step, spread = map(trial, own)
        if np.allclose(spread**2 * (1 - lag**2), step**2, 1e-13, 0):
            source = Ergodic(rv, shape, start.reshape(()), own[0].reshape(()))
    rho = rho + np.zeros((*shape[:-1], p + op.constant_term))
    constant, rho = rho[..., :1] if op.constant_term else None, rho[..., -p:]
    mean = pt.constant(0.0)
    if constant is not None or not is_number(first, 0):
        responses = _responses(rho, p, shape[-1])
        mean = (responses * pt.broadcast_to(first, (*shape[:-1], p))[..., None, :]).sum(axis=-1)
        if constant is not None:  # it adds up the responses to the last of the starts
            ones = responses[..., p - 1 : -1, -1].cumsum(axis=-1)
            mean += constant * pt.concatenate([pt.zeros((*shape[:-1], p)), ones], axis=-1)
    return Normality(mean, None, source or Autoregressive(rv, shape, p, sigma, rho, start), fixed)


def _responses(rho: Any, p: int, times: int) -> Any:
    """Of each time to each of the first p values, by doubling, which needs no loop in the graph."""
    rows = pt.eye(p) + pt.zeros_like(rho)[..., None, :]
    step = pt.concatenate([rows[..., 1:, :], rho[..., None, ::-1]], axis=-2)
    rows = rows[..., :1, :]
    for _ in range((times - 1).bit_length()):
        rows, step = pt.concatenate([rows, rows @ step], axis=-2), step @ step
    return rows[..., :times, :]


def _reader(rv: Any) -> Any:
    readers = {
        pm.Normal: _normal,
        pm.ZeroSumNormal: _zero_sum,
        pm.MvNormal: _multivariate,
        pm.CAR: _car,
        pm.ICAR: _icar,
        pm.RandomWalk: _walk,
        pm.AR: _autoregression,
    }
    return next((own for kind, own in readers.items() if isinstance(rv.owner.op, kind)), None)


def read(rv: Any, trial: TrialPoint) -> Normality:
    return replace(_reader(rv)(rv, trial), shape=trial.shape(rv))


def is_structured(rv: Any) -> bool:
    """Whether it is a random effect even if all its parameters are fixed."""
    return _reader(rv) in (_car, _icar, _walk, _autoregression) or rv.name.endswith(_GP_NOISE)


def distribution_name(rv: Any) -> str:
    return type(rv.owner.op).__name__.strip("_").removesuffix("RV")


def unsupported_reason(own: Named) -> str | None:
    if _reader(own.variable) is None:
        return (
            f"its distribution is {distribution_name(own.variable)}. An effect must be a Normal, "
            "MvNormal, ZeroSumNormal, CAR, ICAR, GaussianRandomWalk or AR."
        )
    natural = ZeroSumTransform if isinstance(own.variable.owner.op, pm.ZeroSumNormal) else ()
    if own.transform is not None and not isinstance(own.transform, natural):
        return f"its transform, {own.transform.name}, confines it, so it is not Gaussian."
    return None
