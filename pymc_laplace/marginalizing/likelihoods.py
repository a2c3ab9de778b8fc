"""An observed variable, as a family and the linear predictor of each of its parts."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import Any

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable

from pymc_laplace.declaring.family import DeclaredFamily
from pymc_laplace.marginalizing.affine import offset
from pymc_laplace.marginalizing.cuts import Cut, cuts, links_last
from pymc_laplace.marginalizing.families import recognise, simplest
from pymc_laplace.marginalizing.flattening import flattened
from pymc_laplace.marginalizing.graphs import (
    behind,
    is_number,
    op_of,
    parameters,
    unspread,
    value_parents,
)
from pymc_laplace.marginalizing.imputation import whole
from pymc_laplace.marginalizing.links import has_link
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.model.supports import untruncated
from pymc_laplace.parts.families.custom import Custom
from pymc_laplace.parts.families.gamma import Gamma
from pymc_laplace.parts.families.hurdle import Hurdle
from pymc_laplace.parts.families.log_normal import LogNormal
from pymc_laplace.parts.families.negative_binomial import NegativeBinomial
from pymc_laplace.parts.families.poisson import Poisson
from pymc_laplace.parts.families.zero_inflated import COUNTS, ZeroInflated


@dataclass(frozen=True, eq=False)
class Observation:
    """A hurdle has a second cut. `family` then takes the `eta` and the effects of that."""

    given: Named
    named: Named  # the same, with any missing responses put back
    cuts: list[Cut]
    family: Callable[..., DeclaredFamily]

    @property
    def responses(self) -> Any:
        y = self.named.value
        y = y.owner.inputs[0] if isinstance(op_of(y), ps.Cast) else y  # which may hide fractions
        return y.data.ravel() if isinstance(y, Constant) else y if y.ndim == 1 else y.ravel()


def observation(
    given: Named, variables: Sequence[Named], tracer: Tracer, other: TrialPoint
) -> Observation:
    own = whole(given, variables, tracer.trial)
    rv, shape = own.variable, tracer.trial(own.value).shape
    roots, rows = tracer.roots(*rv.owner.inputs), prod(shape)
    observed = partial(Observation, given, own)
    plain = isinstance(rv.owner.op, RandomVariable) and not any(rv.owner.op.ndims_params)
    if "Minibatch" in type(rv.owner.op).__name__:
        raise refusal(roots, f"{own.name!r} is a minibatch, but effects tie all the rows together.")
    if getattr(rv.owner.op, "ndim_supp", 0):
        raise refusal(
            roots, f"{own.name!r} is no vector of responses that are independent given it."
        )
    if plain or len(shape) != 1:
        try:
            rv = flattened(rv, shape, tracer)
        except NotImplementedError:
            problem = f"{own.name!r} has the shape {shape}, and its distribution must be a vector."
            raise refusal(roots, problem) from None
    for rewrite in (lambda v, _: v, links_last):
        dist = rewrite(rv, tracer)
        if found := _with_zeros(dist, rows, tracer, other):
            return observed(*found)
        if known := recognise(dist, rows, tracer, other):
            return observed([known[0]], _constant(known[1]))
        # A link may begin with a linear step, as the probit's erfc(-f / sqrt(2)) does.
        for cut in cuts(dist.owner.inputs, rows, tracer):
            if has_link(dist, cut, tracer):
                return observed([cut], _constant(_custom(dist, cut)))
    raise refusal(roots, _obstacle(own, tracer))


def _constant(family: DeclaredFamily) -> Callable[..., DeclaredFamily]:
    return lambda: family


def _custom(dist: Any, cut: Cut) -> DeclaredFamily:
    def on(f: Any) -> Any:
        (found,) = cut.on([dist], f)
        found.name = None
        return found

    return Custom(on)


def _with_zeros(
    rv: Any, rows: int, tracer: Tracer, other: TrialPoint
) -> tuple[list[Cut], Callable[..., DeclaredFamily]] | None:
    """PyMC writes a zero inflation or a hurdle as a mixture of a zero and one distribution."""
    trials, hurdle = (tracer.trial, other), "Hurdle" in type(rv.owner.op).__name__
    if not (hurdle or isinstance(rv.owner.op, pm.Mixture)) or len(rv.owner.inputs) != 4:
        return None
    weights, zero, dist = rv.owner.inputs[1:]
    if not (isinstance(zero.owner.op, pm.DiracDelta) and is_number(zero.owner.inputs[-1], 0)):
        return None
    if hurdle and isinstance(dist.owner.op, pm.Truncated):
        dist = untruncated(dist)
    presence = _log_odds(simplest(weights[..., 1], trials), rows, tracer, other)
    if presence is None or (presence.traced.pieces and not hurdle):
        return None
    own = recognise(dist, rows, tracer, other) if tracer.depends(dist) else _fixed(dist, trials)
    if own is None or not (hurdle or own[1]._form.name in COUNTS):
        return None
    if hurdle:
        return [own[0], presence], lambda eta, effects: Hurdle(own[1], eta, effects)
    return [own[0]], _constant(ZeroInflated(own[1], presence.node))


def _log_odds(psi: Any, rows: int, tracer: Tracer, other: TrialPoint) -> Cut | None:
    if tracer.depends(psi):
        found = recognise(pm.Bernoulli.dist(psi), rows, tracer, other)
        return found[0] if found and vars(found[1]._form)["link_name"] == "logit" else None
    psi = pt.cast(unspread(psi), "float64")
    odds = psi.owner.inputs[0] if isinstance(op_of(psi), ps.Sigmoid) else pm.math.logit(psi)
    return Cut(odds, offset(odds))


def _fixed(dist: Any, trials: tuple[TrialPoint, TrialPoint]) -> tuple[Cut, DeclaredFamily] | None:
    """The positive part of a hurdle whose effects all lie in its zero part."""
    op, (a, *rest) = dist.owner.op, map(unspread, parameters(dist))
    if isinstance(op, pm.LogNormal):
        return Cut(a, offset(a)), LogNormal(rest[0])
    family: DeclaredFamily
    if isinstance(op, pm.Poisson):
        mean, family = a, Poisson()
    elif isinstance(op, pm.Gamma):
        mean, family = a * rest[0], Gamma(a)
    elif isinstance(op, pm.NegativeBinomial):
        mean, family = a * (1 - rest[0]) / rest[0], NegativeBinomial(a)
    else:
        return None
    eta = simplest(pt.log(simplest(mean, trials)), trials)
    return Cut(eta, offset(eta)), family


def _obstacle(own: Named, tracer: Tracer) -> str:
    """Where the effects stop being linear, other than in a link."""
    steps = dict[str, None]()
    for v in reversed(behind(own.variable.owner.inputs, tracer.trial.values)):
        parents = list(filter(None, map(tracer.values.get, value_parents(v))))
        if parents and tracer.values.get(v) is None and not hasattr(v.owner.op, "dist_params"):
            name = str(op_of(v)).partition("{")[0].lower()
            if all(x.exponential for x in parents):
                name = f"exp and then {name}"
            steps["a product of effects" if len(parents) > 1 and name == "mul" else name] = None
    found = f" Here they pass through {', '.join(steps)}." if steps else ""
    return (
        f"effects must add to one linear predictor, which sets the mean of {own.name!r} through a "
        "link such as exp or invlogit. They cannot enter a scale, a second parameter or another "
        f"nonlinear function.{found}"
    )
