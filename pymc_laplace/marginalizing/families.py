"""Which of our families a PyMC distribution is, with its link written in any way.

A guess takes its dispersions from the distribution at a predictor of zero. It holds if it then
gives the distribution's own parameters at all other predictors.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from scipy.special import expit, ndtr

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.family import DeclaredFamily
from pymc_laplace.marginalizing.cuts import Cut, cuts
from pymc_laplace.marginalizing.graphs import behind, op_of, parameters, unspread
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.parts.families.beta import Beta
from pymc_laplace.parts.families.beta_binomial import BetaBinomial
from pymc_laplace.parts.families.binomial import Bernoulli, Binomial
from pymc_laplace.parts.families.gamma import Gamma
from pymc_laplace.parts.families.log_normal import LogNormal
from pymc_laplace.parts.families.negative_binomial import NegativeBinomial
from pymc_laplace.parts.families.negative_binomial1 import NegativeBinomial1
from pymc_laplace.parts.families.normal import Normal
from pymc_laplace.parts.families.ordered_logistic import OrderedLogistic
from pymc_laplace.parts.families.poisson import Poisson
from pymc_laplace.parts.families.student_t import StudentT
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import drawn_sources

LINKS: dict[str, Callable[[Array], Array]] = {
    "logit": expit,
    "probit": ndtr,
    "cloglog": lambda f: -np.expm1(-np.exp(f)),
}
_PIECEWISE = (ps.Clip, ps.Switch, ps.Abs, type(ps.maximum), type(ps.minimum))
REACH, FAR = 20.0, 1e8  # of the predictors that are tried, under a link and without one


@dataclass(frozen=True)
class Guess:
    """`own` maps PyMC's parameters to the family's, and `theirs` maps back, given the predictor."""

    kind: Any
    family: Callable[..., DeclaredFamily]
    own: Callable[..., list[Any]]
    theirs: Callable[..., list[Array]]
    reach: float = REACH
    floor: float = 0.0  # the error that a probability may have, as from 1 - p
    data: int = 0  # how many of its parameters cannot be estimated


def _ranks(f: Array, cutpoints: Array) -> list[Array]:
    return [np.diff(expit(cutpoints - f[:, None]), prepend=0.0, append=1.0)]


def _binary(name: str) -> Iterator[Guess]:
    p, guess = LINKS[name], partial(Guess, floor=1e-13)
    yield guess(pm.Bernoulli, partial(Bernoulli, name), lambda _: [], lambda f: [p(f)])
    family = partial(Binomial, link=name)
    yield guess(pm.Binomial, family, lambda n, _: [n], lambda f, n: [n, p(f)], data=1)


GUESSES = (
    Guess(pm.Normal, Normal, lambda _, sigma: [sigma], lambda f, sigma: [f, sigma], FAR),
    Guess(pm.LogNormal, LogNormal, lambda _, sigma: [sigma], lambda f, sigma: [f, sigma]),
    Guess(pm.StudentT, StudentT, lambda nu, _, s: [nu, s], lambda f, nu, s: [nu, f, s], FAR),
    Guess(pm.Poisson, Poisson, lambda _: [], lambda f: [np.exp(f)]),
    Guess(
        pm.NegativeBinomial,
        NegativeBinomial,
        lambda n, _: [n],
        lambda f, n: [n, expit(np.log(n) - f)],
    ),
    Guess(
        pm.NegativeBinomial,
        NegativeBinomial1,
        lambda n, _: [1 / n],
        lambda f, phi: [np.exp(f) / phi, 1 / (1 + phi)],
    ),
    Guess(pm.Gamma, Gamma, lambda a, _: [a], lambda f, a: [a, np.exp(f) / a]),
    Guess(pm.Exponential, partial(Gamma, 1.0), lambda _: [], lambda f: [np.exp(f)]),
    Guess(pm.Beta, Beta, lambda a, b: [a + b], lambda f, nu: [nu * expit(f), nu * expit(-f)]),
    Guess(
        pm.BetaBinomial,
        BetaBinomial,
        lambda n, a, b: [n, a + b],
        lambda f, n, nu: [n, nu * expit(f), nu * expit(-f)],
        data=1,
    ),
    Guess(
        pm.Categorical,
        lambda cutpoints: OrderedLogistic(pt.atleast_1d(cutpoints)),
        lambda p: [pm.math.logit(p.cumsum(axis=-1)[..., :-1])],
        _ranks,
        floor=1e-13,
    ),
    *(own for name in LINKS for own in _binary(name)),
)


def recognise(
    dist: Any, rows: int, tracer: Tracer, other: TrialPoint
) -> tuple[Cut, DeclaredFamily] | None:
    """`other` is a second point of the model."""
    guesses = [own for own in GUESSES if isinstance(dist.owner.op, own.kind)]
    params, trials = parameters(dist) if guesses else [], (tracer.trial, other)
    found = list(cuts(params, rows, tracer))
    for cut in (*found, *(replace(own, sign=-1) for own in found)):
        on_f = cut.on(params, f := pt.dvector("f"))
        functions = [Interpreter([f], on_f, trial.values, rewrite=False) for trial in trials]
        for guess in guesses:
            if (own := _dispersions(guess, cut, params, rows, tracer, trials)) is None:
                continue
            if not set(drawn_sources(on_f)) <= set(drawn_sources(own)):
                continue  # a variable would be lost, which might matter at other points
            pairs = zip(functions, trials, strict=True)
            if all(_holds(guess, function, list(map(t, own)), rows) for function, t in pairs):
                return cut, guess.family(*own)
    return None


def _dispersions(
    guess: Guess,
    cut: Cut,
    params: list[Any],
    rows: int,
    tracer: Tracer,
    trials: Sequence[TrialPoint],
) -> list[Any] | None:
    found = []
    for v in guess.own(*params):
        if tracer.depends(v):
            zeros = pt.zeros_like(cut.traced.pieces[0].like, "float64")
            v = simplest(cut.on([v], zeros)[0], trials)
        found.append(unspread(v))
    return None if drawn_sources(found[: guess.data]) else found


def simplest(v: Any, trials: Sequence[TrialPoint]) -> Any:
    """The earliest tensor behind it with the same values, as nu is behind mu nu + (1 - mu) nu.

    Two points show that only for analytic functions, so it does not look behind a clip.
    """
    bends = [own for own in behind([v], trials[0].values) if isinstance(op_of(own), _PIECEWISE)]
    for own in reversed(behind([v], {*trials[0].values, *bends})):
        if isinstance(own.type, pt.TensorType) and own.ndim <= v.ndim:
            pairs = [(trial(own), trial(v)) for trial in trials]
            fits = all(
                n in (1, m)
                for n, m in zip(pairs[0][0].shape[::-1], pairs[0][1].shape[::-1], strict=False)
            )
            if fits and all(np.allclose(a, b, rtol=1e-9, atol=0) for a, b in pairs):
                return own
    return v


def predictors(rows: int, reach: float) -> Iterator[Array]:
    """Of every size up to `reach`, so that a clip or a bend shows."""
    rng = np.random.default_rng(0)
    yield rng.uniform(-3, 3, rows)
    yield rng.choice([-1, 1], rows) * np.geomspace(0.1, reach, rows)
    yield from (np.full(rows, end) for end in (-reach, reach))


def _holds(guess: Guess, function: Interpreter, own: list[Array], rows: int) -> bool:
    for f in predictors(rows, guess.reach):
        with np.errstate(all="ignore"):
            pairs = zip(
                function(f), guess.theirs(f, *(1.0 * v for v in map(np.float64, own))), strict=True
            )
            if not all(np.allclose(a, b, rtol=1e-6, atol=guess.floor) for a, b in pairs):
                return False
    return True
