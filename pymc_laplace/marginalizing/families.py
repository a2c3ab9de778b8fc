"""Which of our families a PyMC distribution is, by trying the pattern of each."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.binomial import LINKS
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.family import FAMILY_PATTERNS, DeclaredFamily, FamilyForm, FamilyPattern
from pymc_laplace.marginalizing.affine import offset
from pymc_laplace.marginalizing.cuts import Cut, cuts
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.tensors.graphs import behind, op_of, parameters, unspread
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import drawn_sources

_LINKS = {"identity": lambda mean: mean, "log": pt.log, "logit": pm.math.logit}
_PIECEWISE = (ps.Clip, ps.Switch, ps.Abs, type(ps.maximum), type(ps.minimum))


class Recognition(NamedTuple):
    cut: Cut
    family: DeclaredFamily


def recognise(
    dist: TensorVariable, rows: int, tracer: Tracer, trials: Sequence[TrialPoint]
) -> Recognition | None:
    """At two points of the model."""
    if not any(map(tracer.depends, dist.owner.inputs)):
        return _without_effects(dist, trials)
    if not (patterns := _patterns(dist)):
        return None
    params = parameters(dist)
    candidates = list(cuts(params, rows, tracer))
    for cut in (*candidates, *(replace(cut, factor=-1) for cut in candidates)):
        on_f = cut.on(params, f := pt.dvector("f"))
        for pattern in patterns:
            arguments = [_at_zero(v, cut, tracer, trials) for v in pattern.arguments(*params)]
            if not set(drawn_sources(on_f)) <= set(drawn_sources(arguments)):
                continue  # a variable would be lost, which might matter at other points
            form = (family := pattern.family(*arguments))._filled
            if not drawn_sources(form.data) and all(_gives(form, on_f, f, rows, t) for t in trials):
                return Recognition(cut, family)
    return None


def _without_effects(dist: TensorVariable, trials: Sequence[TrialPoint]) -> Recognition | None:
    """By the first pattern that gives a predictor."""
    for pattern in _patterns(dist):
        if pattern.mean:
            params = [pt.cast(unspread(v), "float64") for v in parameters(dist)]
            family = pattern.family(*(simplest(v, trials) for v in pattern.arguments(*params)))
            link = _LINKS[family._form.link_name]
            eta = simplest(link(simplest(pattern.mean(*params), trials)), trials)
            return Recognition(Cut(eta, offset(eta)), family)
    return None


def _patterns(dist: TensorVariable) -> list[FamilyPattern]:
    return [p for p in FAMILY_PATTERNS if isinstance(dist.owner.op, p.distribution)]


def _at_zero(
    v: TensorVariable, cut: Cut, tracer: Tracer, trials: Sequence[TrialPoint]
) -> TensorVariable:
    """At a predictor of zero."""
    if tracer.depends(v):
        zeros = pt.zeros_like(cut.traced.pieces[0].like, "float64")
        v = simplest(cut.on([v], zeros)[0], trials)
    return unspread(v)


def simplest(v: TensorVariable, trials: Sequence[TrialPoint]) -> TensorVariable:
    """The earliest tensor behind it with the same values, as nu is behind mu nu + (1 - mu) nu.

    Two points show that only for analytic functions, so it does not look behind a clip.
    """
    bends = [u for u in behind([v], trials[0].values) if isinstance(op_of(u), _PIECEWISE)]
    for earlier in reversed(behind([v], {*trials[0].values, *bends})):
        if isinstance(earlier.type, pt.TensorType) and earlier.ndim <= v.ndim:
            lengths = zip(trials[0](earlier).shape[::-1], trials[0](v).shape[::-1], strict=False)
            fits = all(n in (1, m) for n, m in lengths)
            if fits and all(np.allclose(t(earlier), t(v), rtol=1e-9, atol=0) for t in trials):
                return earlier
    return v


def _predictors(rows: int, reach: float) -> Iterator[Array]:
    """Of every size up to `reach`, so that a clip or a bend shows."""
    rng = np.random.default_rng(0)
    yield rng.uniform(-3, 3, rows)
    yield rng.choice([-1, 1], rows) * np.geomspace(0.1, reach, rows)
    yield from (np.full(rows, end) for end in (-reach, reach))


def _gives(
    form: FamilyForm, params: list[TensorVariable], f: TensorVariable, rows: int, trial: TrialPoint
) -> bool:
    """Whether its distribution has these parameters, as functions of the predictor f."""
    ours = parameters(form.dist(f))[-len(params) :]
    functions = [
        Interpreter([f], tensors, trial.values, rewrite=False) for tensors in (params, ours)
    ]
    rounding = 1e-13 if form.link_name in LINKS else 0.0  # of a probability, as from 1 - p
    for x in _predictors(rows, reach=1e8 if form.link_name == "identity" else 20.0):
        with np.errstate(all="ignore"):
            pairs = zip(*(function(x) for function in functions), strict=True)
            if not all(np.allclose(a, b, rtol=1e-6, atol=rounding) for a, b in pairs):
                return False
    return True
