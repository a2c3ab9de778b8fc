"""An observed variable, as a family and its named predictors."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from math import prod
from typing import Any

import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.declaring.family import DeclaredFamily
from pymc_laplace.marginalizing.affine import offset
from pymc_laplace.marginalizing.cuts import Cut, cuts, links_last
from pymc_laplace.marginalizing.families import recognise, simplest
from pymc_laplace.marginalizing.flattening import flattened
from pymc_laplace.marginalizing.imputation import whole
from pymc_laplace.marginalizing.links import has_link
from pymc_laplace.marginalizing.refusals import refusal
from pymc_laplace.marginalizing.scales import stand_ins
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.parts.families.custom import Custom
from pymc_laplace.parts.families.zeros import ZeroMixture, Zeros
from pymc_laplace.tensors.graphs import behind, op_of, unspread, value_parents


@dataclass(frozen=True, eq=False)
class Observation:
    """`family` lacks any `zeros`, whose predictor is the cut "logit_psi".

    Any other cut but "eta" is the logarithm of the family's parameter of its name.
    """

    given: Named
    named: Named  # the same, with any missing responses put back
    cuts: dict[str, Cut]  # by the name of the predictor
    family: DeclaredFamily
    zeros: Zeros | None = None

    @property
    def responses(self) -> Any:
        y = self.named.value
        y = y.owner.inputs[0] if isinstance(op_of(y), ps.Cast) else y  # which may hide fractions
        if isinstance(y, Constant):
            return y.data.ravel()
        return y if y.ndim == 1 else y.ravel()


def observation(
    given: Named, variables: Sequence[Named], tracer: Tracer, trials: Sequence[TrialPoint]
) -> Observation:
    named = whole(given, variables, tracer.trial)
    rv, shape = named.variable, tracer.trial(named.value).shape
    roots, rows = tracer.roots(*rv.owner.inputs), prod(shape)
    plain = isinstance(rv.owner.op, RandomVariable) and not any(rv.owner.op.ndims_params)
    if "Minibatch" in type(rv.owner.op).__name__:
        raise refusal(
            roots, f"{named.name!r} is a minibatch, but effects tie all the rows together."
        )
    if getattr(rv.owner.op, "ndim_supp", 0):
        raise refusal(
            roots, f"{named.name!r} is no vector of responses that are independent given it."
        )
    if plain or len(shape) != 1:
        try:
            rv = flattened(rv, shape, tracer)
        except NotImplementedError:
            problem = (
                f"{named.name!r} has the shape {shape}, and its distribution must be a vector."
            )
            raise refusal(roots, problem) from None
    for rewrite in (lambda v, _: v, links_last):
        dist = rewrite(rv, tracer)
        if seen := _known(given, named, dist, tracer, trials):
            return seen
        # A link may begin with a linear step, as the probit's erfc(-f / sqrt(2)) does.
        for cut in cuts(dist.owner.inputs, rows, tracer):
            if has_link(dist, cut, tracer):
                return Observation(given, named, {"eta": cut}, _custom(dist, cut))
        for stand_in in stand_ins(dist, rows, tracer):
            seen = _known(given, named, stand_in.dist, tracer, trials)
            if seen is None or any(stand_in.enters(cut.fixed) for cut in seen.cuts.values()):
                continue
            if scale := stand_in.parameter(seen.family, tuple(trials)):
                return replace(seen, cuts=seen.cuts | dict([scale]))
    raise refusal(roots, _obstacle(named, tracer))


def _custom(dist: TensorVariable, cut: Cut) -> DeclaredFamily:
    def on(f: TensorVariable) -> TensorVariable:
        (copy,) = cut.on([dist], f)
        copy.name = None
        return copy

    return Custom(on)


def _known(
    given: Named, named: Named, dist: TensorVariable, tracer: Tracer, trials: Sequence[TrialPoint]
) -> Observation | None:
    """As one of our families, with or without extra zeros."""
    rows = tracer.trial(named.value).size
    if (mixture := ZeroMixture.of(dist)) is None:
        known = recognise(dist, rows, tracer, trials)
        return known and Observation(given, named, {"eta": known.cut}, known.family)
    if (logit_psi := _log_odds(simplest(mixture.psi, trials), rows, tracer, trials)) is None:
        return None
    inner = recognise(mixture.inner, rows, tracer, trials)
    if inner is None or (zeros := mixture.zeros(inner.family)) is None:
        return None
    return Observation(
        given, named, {"eta": inner.cut, "logit_psi": logit_psi}, inner.family, zeros
    )


def _log_odds(
    psi: TensorVariable, rows: int, tracer: Tracer, trials: Sequence[TrialPoint]
) -> Cut | None:
    if tracer.depends(psi):
        known = recognise(pm.Bernoulli.dist(psi), rows, tracer, trials)
        return known.cut if known and known.family._form.link_name == "logit" else None
    psi = pt.cast(unspread(psi), "float64")
    odds = psi.owner.inputs[0] if isinstance(op_of(psi), ps.Sigmoid) else pm.math.logit(psi)
    return Cut(odds, offset(odds))


def _obstacle(named: Named, tracer: Tracer) -> str:
    """Where the effects stop being linear, other than in a link."""
    steps = dict[str, None]()
    for v in reversed(behind(named.variable.owner.inputs, tracer.trial.values)):
        parents = list(filter(None, map(tracer.values.get, value_parents(v))))
        if parents and tracer.values.get(v) is None and not hasattr(v.owner.op, "dist_params"):
            name = str(op_of(v)).partition("{")[0].lower()
            if all(x.exponential for x in parents):
                name = f"exp and then {name}"
            steps["a product of effects" if len(parents) > 1 and name == "mul" else name] = None
    path = f" Here they pass through {', '.join(steps)}." if steps else ""
    return (
        f"effects must add to a linear predictor, which sets the mean of {named.name!r} through a "
        "link such as exp or invlogit. In the families of pymc-laplace they may also set the "
        "zeros, and the log of one scale or shape. For other parameters, declare a pml.Custom with "
        f"a pml.Predictor. They cannot pass through another nonlinear function.{path}"
    )
