"""Where a free variable may lie: in the support of its prior, and in the range of its transform."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions import continuous, transforms
from pymc.distributions.distribution import support_point
from pymc.distributions.multivariate import SimplexContinuous
from pymc.logprob import transforms as maps
from pymc.logprob.utils import ParameterValueError
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import ancestors

from pymc_laplace.core.types import Array
from pymc_laplace.model.charts import Box, Cholesky, Ordered, Simplex
from pymc_laplace.tensors.graphs import parameters, untruncated
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import symbolic_shape

_REAL = (
    *(pm.Flat, pm.Normal, pm.StudentT, pm.Cauchy, pm.Laplace, pm.Logistic, pm.Gumbel, pm.Moyal),
    *(pm.AsymmetricLaplace, pm.ExGaussian, pm.SkewNormal, pm.SkewStudentT),
    *(pm.MvNormal, pm.MvStudentT, pm.MatrixNormal, pm.KroneckerNormal),
)
_BY_ARGUMENTS = (pm.Uniform, pm.TruncatedNormal, pm.Triangular, pm.Pareto)
_ELEMENTWISE = (
    *(maps.LogTransform, maps.LogOddsTransform, maps.IntervalTransform),
    transforms.LogExpM1,
)
# The support points of the commonest priors, whose graphs take longer to build than to run
_CENTRES: dict[type, Callable[..., Any]] = {
    type(pm.Flat.rv_op): lambda: 0.0,
    type(pm.HalfFlat.rv_op): lambda: 1.0,
    type(pm.Normal.rv_op): lambda mu, sigma: mu,
    type(pm.MvNormal.rv_op): lambda mu, cov: mu,
    type(pm.HalfNormal.rv_op): lambda start, sigma: start + sigma,
    type(pm.LogNormal.rv_op): lambda mu, sigma: np.exp(mu + sigma**2 / 2),
}
_LADDER = np.outer([-1, 1], 10 ** np.arange(-8, 12.1, 0.5)).ravel()
_UNDERFLOW = -700.0  # the logarithm of about the least positive number


@dataclass(frozen=True)
class _Span:
    """The least and the greatest value of each entry. Unless `whole`, it may have gaps."""

    lower: Any = -np.inf
    upper: Any = np.inf
    whole: bool = True

    def within(self, lower: Any, upper: Any) -> _Span:
        return _Span(np.maximum(self.lower, lower), np.minimum(self.upper, upper), self.whole)

    def ends(self, shape: tuple[int, ...]) -> tuple[Array, Array]:
        return np.full(shape, self.lower, float), np.full(shape, self.upper, float)


def initial_value(rv: Any, start: Any, known: Mapping[Any, Array]) -> Array:
    """Its `initval`, or else its support point, given the variables before it."""
    value = _support_point(rv, known)
    if start is None or isinstance(start, str):
        return value
    (given,) = Interpreter([], [pt.as_tensor_variable(start)], known)()
    return np.broadcast_to(given, value.shape).astype(rv.dtype)


def _support_point(rv: Any, known: Mapping[Any, Array]) -> Array:
    if (centre := _CENTRES.get(type(rv.owner.op))) and None not in rv.type.shape:
        params = Interpreter([], parameters(rv), known)()
        return np.full(rv.type.shape, centre(*params), rv.dtype)
    if "LKJCholeskyCov" in type(rv.owner.op).__name__ and rv.ndim == 1:
        n = int(Interpreter([], [rv.owner.inputs[-3]], known)()[0])
        return np.eye(n, dtype=rv.dtype)[np.tril_indices(n)]
    point = support_point(rv)
    if rv in ancestors([point]):  # it asks for the variable's own shape, which needs no draw
        zeros = pt.zeros(tuple(symbolic_shape(rv)), rv.dtype)
        point = graph_replace(point, {rv: rv.type.filter_variable(zeros)})
    return Interpreter([], [point], known)()[0]


def chart(rv: Any, transform: Any, known: Mapping[Any, Array]) -> tuple[Any, bool]:
    """The map for a variable whose start is `known`, and whether it cannot leave the support.

    That is a `Chart`, or None for no bounds, or else the model's own `transform`.
    """
    op, start, steps = rv.owner.op, known[rv], _steps(transform)
    kinds = {type(step) for step in steps}
    if isinstance(op, pm.ZeroSumNormal) and kinds <= {transforms.ZeroSumTransform}:
        return transforms.ZeroSumTransform(range(-op.ndim_supp, 0)), True
    if isinstance(op, SimplexContinuous) and kinds <= {maps.SimplexTransform, transforms.SumTo1}:
        return Simplex(start.shape), True
    if kinds == {maps.SimplexTransform}:
        return Simplex(start.shape), False
    if "LKJCholeskyCov" in type(op).__name__ and kinds <= {transforms.CholeskyCovPacked}:
        return _cholesky(rv, known)
    if kinds == {maps.CircularTransform} and isinstance(op, pm.VonMises):
        return transform, True

    order = steps.pop() if steps and isinstance(steps[-1], transforms.Ordered) else None
    if rv.ndim and not all(isinstance(step, _ELEMENTWISE) for step in steps):
        return transform, False
    if isinstance(op, pm.Uniform) and not order and _keeps_bounds(rv, steps):
        steps = []  # its support says the same, and sooner
    first, last = (
        _image(rv, steps, end, known)
        for end in (0 if order and order.positive else -np.inf, np.inf)
    )
    if np.isnan([first, last]).any():
        return transform, False
    span = _support(rv, start, known).within(np.minimum(first, last), np.maximum(first, last))
    lower, upper = span.ends(start.shape)
    if not (lower < upper).all():
        raise ValueError(
            f"The prior of {rv.name!r} and its transform leave it no range of values. Widen its "
            "bounds, or write a constant in its place."
        )
    if order is None:
        return Box(lower, upper) if np.isfinite([lower, upper]).any() else None, span.whole
    level = all((v == v[..., :1]).all() for v in (first, last, lower, upper))
    if level and not any(np.ptp(1 * v) for v in (np.isinf(lower), np.isinf(upper), first < last)):
        return Ordered(lower, upper, order.ascending == (first < last).all()), span.whole
    return transform, False


def has_point_mass(dist: Any) -> bool:
    """Whether a continuous distribution is censored, or is a mixture with a single value."""
    op = dist.owner.op
    if isinstance(op, pm.Censored | pm.DiracDelta) or "Hurdle" in type(op).__name__:
        return "float" in dist.dtype or isinstance(op, pm.DiracDelta)
    mixed = isinstance(op, pm.Mixture) and "float" in dist.dtype
    return mixed and any(map(has_point_mass, dist.owner.inputs[2:]))


def is_proper(rv: Any) -> bool:
    """Unless it is known to have no finite mass, or PyMC leaves out its constant."""
    return not isinstance(rv.owner.op, pm.Flat | pm.HalfFlat | pm.CAR | pm.ICAR)


def is_normalised(rv: Any, transform: Any) -> bool:
    """Whether PyMC's density of a variable surely has a mass of one over its transform's range.

    That of an LKJ variable has not under PyMC 5, nor if its scales may be negative.
    """
    op = rv.owner.op
    if "LKJ" in type(op).__name__ or isinstance(transform, transforms.Chain | transforms.Ordered):
        return False
    if isinstance(op, continuous.PositiveContinuous):
        return isinstance(transform, maps.LogTransform | None)
    if isinstance(op, continuous.UnitContinuous):
        return isinstance(transform, maps.LogOddsTransform | None)
    return transform is None or not isinstance(op, _REAL)


def _steps(transform: Any) -> list[Any]:
    if isinstance(transform, transforms.Chain):
        return [step for link in transform.transform_list for step in _steps(link)]
    return [] if transform is None else [transform]


def _keeps_bounds(uniform: Any, steps: list[Any]) -> bool:
    """Whether the transform is onto the interval between its own arguments."""
    if [isinstance(step, maps.IntervalTransform) for step in steps] != [True]:
        return False
    bounds = steps[0].args_fn(*uniform.owner.inputs)
    return all(a is b for a, b in zip(bounds, parameters(uniform), strict=True))


def _image(rv: Any, steps: list[Any], end: float, known: Mapping[Any, Array]) -> Array:
    value = ends = np.full(known[rv].shape, end, float)
    for step in reversed(steps):
        if type(step) is maps.LogTransform:
            value = np.exp(value)
            continue
        (value,) = Interpreter([], [step.backward(pt.constant(value), *rv.owner.inputs)], known)()
    # PyMC gives a mixture along one axis the bounds of all its components at once.
    return value if value.shape == ends.shape else ends


def _cholesky(rv: Any, known: Mapping[Any, Array]) -> tuple[Any, bool]:
    *batch, size = known[rv].shape
    shape = (*batch, int(np.sqrt(2 * size)))
    span = _support(rv.owner.inputs[-1], np.ones(shape), known).within(0, np.inf)
    lower, upper = span.ends(shape)
    if lower.any() or np.isfinite(upper).any():
        return Cholesky(lower, upper), span.whole
    return transforms.CholeskyCovPacked(shape[-1]), span.whole


def _support(dist: Any, start: Array, known: Mapping[Any, Array]) -> _Span:
    """From the kind of distribution where that is enough, and otherwise from its density."""
    op, inputs = dist.owner.op, dist.owner.inputs

    def argument(i: int) -> Array:
        return Interpreter([], [inputs[i]], known)()[0]

    if isinstance(op, _REAL):
        return _Span()
    if op.ndim_supp:
        return _Span(whole=False)
    if isinstance(op, pm.Truncated):
        return _support(untruncated(dist), start, known).within(argument(-2), argument(-1))
    if isinstance(op, pm.Censored):
        span, limits = _support(inputs[0], start, known), (argument(1), argument(2))
        return _Span(np.clip(span.lower, *limits), np.clip(span.upper, *limits), span.whole)
    if isinstance(op, pm.Mixture):
        return _union(inputs[2:], start, known)
    if isinstance(op, pm.Wald):
        return _Span(lower=argument(-1))
    for kind in _BY_ARGUMENTS:
        if isinstance(op, kind):
            lower, upper = kind.bound_args_indices
            return _Span(argument(lower), np.inf if upper is None else argument(upper))
    if type(op).__module__.partition(".")[0] in ("pymc", "pytensor"):  # another's may be shifted
        if isinstance(op, continuous.PositiveContinuous):
            return _Span(0.0)
        if isinstance(op, continuous.UnitContinuous):
            return _Span(0.0, 1.0)
    return _probed(dist, start, known)


def _union(components: list[Any], start: Array, known: Mapping[Any, Array]) -> _Span:
    if len(components) > 1:
        spans = [_support(component, start, known) for component in components]
        lower, upper = np.stack([span.ends(start.shape) for span in spans], axis=-1)
    else:  # they lie along its last axis
        count = Interpreter([], [_last_size(components[0])], known)()[0]
        starts = np.repeat(start[..., None], count, axis=-1)
        spans = [_support(components[0], starts, known)]
        lower, upper = spans[0].ends(starts.shape)
    overlap = (lower.max(axis=-1) <= upper.min(axis=-1)).all()
    return _Span(lower.min(axis=-1), upper.max(axis=-1), overlap and all(s.whole for s in spans))


def _last_size(dist: Any) -> Any:
    return pt.as_tensor(dist.type.shape[-1] or dist.shape[-1])


def log_density(dist: Any, known: Mapping[Any, Array]) -> Callable[[Array], Array]:
    """As a function of the value. A distribution without a density rules nothing out."""
    value = dist.type()
    try:
        function = Interpreter([value], [pm.logp(dist, value)], known)
    except NotImplementedError:
        return np.zeros_like

    def evaluate(x: Array) -> Array:
        try:
            return function(np.asarray(x, dist.dtype))[0]
        except ParameterValueError:
            return np.full(np.shape(x), -np.inf)

    return evaluate


def _probed(dist: Any, start: Array, known: Mapping[Any, Array]) -> _Span:
    """The outermost values with a density, on a ladder around zero and the start, by bisection."""
    logp = log_density(dist, known)
    rungs = np.append(_LADDER, 0).reshape(-1, *[1] * start.ndim)
    points = np.sort(np.concatenate([rungs + 0 * start, rungs + start]), axis=0)
    inside = np.array([np.broadcast_to(logp(x), start.shape) > -np.inf for x in points])

    def end(points: Array, inside: Array, infinity: float) -> Array:
        k = inside.argmax(axis=0)[None]
        if not k.any():
            return np.full(start.shape, infinity)
        a, b = (np.take_along_axis(points, i, axis=0)[0] for i in (k, k - 1))
        for _ in range(60):
            middle = (a + b) / 2
            possible = logp(middle) > -np.inf
            a, b = np.where(possible, middle, a), np.where(possible, b, middle)
        # A density that has only faded below the least number ends at no round value.
        is_round = np.abs(np.round(a, 6) - a) < 1e-14 * (1 + np.abs(a))
        edge = np.where(is_round, np.round(a, 6) + 0.0, a)
        return np.where((k[0] > 0) & (is_round | (logp(a) > _UNDERFLOW)), edge, infinity)

    return _Span(end(points, inside, -np.inf), end(points[::-1], inside[::-1], np.inf), False)
