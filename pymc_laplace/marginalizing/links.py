"""Whether a distribution that is none of our families still takes its predictor through a link.

`Custom` would integrate any smooth function of one vector. But an effect that is bent before the
other terms join it makes another kind of model, in which nothing has measured our methods.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pymc as pm
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.distributions.distribution import support_point
from pymc.distributions.moments import mean
from pymc.exceptions import UndefinedMomentException
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.families.binomial import LINKS
from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.cuts import Cut
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.tensors.graphs import (
    behind,
    is_distribution,
    op_of,
    parameters,
    substituted,
    unspread,
    untruncated,
)
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import drawn_sources

_INVERSE_LINKS = [link.inverse for link in LINKS.values()]
_POINTS = np.array([-2.1, -0.9, -0.2, 0.6, 1.7])  # of the predictor


def has_link(rv: TensorVariable, cut: Cut, tracer: Tracer) -> bool:
    for v in behind(rv.owner.inputs, {cut.node, *tracer.trial.values}):
        if v is not cut.node and tracer.values.get(v) and isinstance(op_of(v), ps.Add | ps.Sub):
            terms = [u for u in v.owner.inputs if not tracer.depends(u) and unspread(u).ndim]
            if v.ndim == 1 and drawn_sources(terms):  # a second predictor, with terms of its own
                return False
    return all(_is_linked(u, cut, tracer) for u in _innermost(rv, tracer))


def _innermost(rv: TensorVariable, tracer: Tracer) -> Iterator[TensorVariable]:
    """The distributions with effects, within any censoring, truncation or mixture."""
    op, inputs = rv.owner.op, rv.owner.inputs
    if isinstance(op, pm.Truncated):
        yield untruncated(rv)
        return
    if isinstance(op, pm.TruncatedNormal) and not any(map(tracer.depends, parameters(rv)[2:])):
        yield pm.Normal.dist(*parameters(rv)[:2])
        return
    inner = [
        v
        for v in inputs
        if is_distribution(v) and tracer.depends(v) and v not in tracer.trial.values
    ]
    yield from (dist for v in inner for dist in _innermost(v, tracer)) if inner else [rv]


def _is_linked(dist: TensorVariable, cut: Cut, tracer: Tracer) -> bool:
    rows, f = tracer.trial.shape(cut.node)[0], pt.dvector("f")

    def curve(v: TensorVariable) -> Array:
        """Its values at each of the points, with a column for each row."""
        function = Interpreter([f], cut.on([v], f), tracer.trial.values, rewrite=False)
        return np.array([np.ravel(function(np.full(rows, x))[0]) for x in _POINTS], float)

    live = [v for v in parameters(dist) if tracer.depends(v)]
    if isinstance(dist.owner.op, pm.Categorical):
        return True
    # A probability may be stretched, as by a test's sensitivity and specificity.
    stretched = isinstance(dist.owner.op, pm.Bernoulli | pm.Binomial)
    if any(_is_probability(curve(v), stretched) for v in live):
        return True
    if (centre := _centre(dist, tracer)) is None:
        return any(tracer(v) is not None for v in live)
    values = curve(centre)
    if _is_line(values, _POINTS):
        return len(live) == 1
    with np.errstate(all="ignore"):
        if _is_line(np.log(values), _POINTS) or _is_probability(values, False):
            return True
        # A mean may have a factor, such as an exposure.
        links = [*_INVERSE_LINKS, _softplus]
        ratios = (values / link(sign * _POINTS)[:, None] for link in links for sign in (1, -1))
        return any(ratio.any() and np.allclose(ratio, ratio[0]) for ratio in ratios)


def _softplus(f: Array) -> Array:
    return np.logaddexp(0, f)


def _centre(dist: TensorVariable, tracer: Tracer) -> Any:
    """Its mean, or a value that stands for that, unless a user has written the distribution."""
    if "Custom" in type(dist.owner.op).__name__:
        return None
    try:
        centre = mean(dist)
    except (NotImplementedError, UndefinedMomentException):
        centre = support_point(dist)
    shape = dist.type.shape if None not in dist.type.shape else tracer.trial(centre).shape
    return substituted([centre], {dist: pt.zeros(shape, dist.dtype)})[0]


def _is_line(values: Array, x: Array) -> bool:
    """Whether each column is a straight line in x, and some have a slope."""
    slopes = np.diff(values, axis=0) / np.diff(x)[:, None]
    slopes = slopes[:, np.isfinite(slopes).all(axis=0)]
    return bool((np.abs(slopes) > 1e-12).any() and np.allclose(slopes, slopes[0], 1e-5, 1e-12))


def _is_probability(values: Array, stretched: bool) -> bool:
    curves = [link(sign * _POINTS) for link in _INVERSE_LINKS for sign in (1, -1)]
    return any(
        _is_line(values, p)
        if stretched
        else np.allclose(values.T, p) or np.allclose(values.T, 1 - p)
        for p in curves
    )
