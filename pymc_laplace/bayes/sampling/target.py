"""The posterior's density in unconstrained values, at many points at once."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from pymc.distributions.transforms import CholeskyCovPacked
from pytensor.graph.replace import graph_replace

from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.base import Result
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.estimating.problem import Problem
from pymc_laplace.model.charts import Cholesky
from pymc_laplace.tensors.batched import Batched, without_checks
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import drawn_sources

ENTRIES = 1_000_000  # of the parameters' values that one pass of the interpreter holds
# Each cell's mode is found to this over their number, which bounds the error in the log-density.
ERROR = 0.01
STEP = 1e-4  # in posterior standard deviations


@dataclass(frozen=True)
class Evaluated:
    """At each of some points. `failure` and `doubt` are None where there is none."""

    logp: Array
    first_order: Array  # the GLMMs' log-likelihood, by which a posterior names its model
    failure: Array  # why the likelihood could not be evaluated
    doubt: Array  # a method's own finding

    @classmethod
    def joined(cls, parts: Sequence[Evaluated]) -> Evaluated:
        return cls(*map(np.concatenate, zip(*(vars(p).values() for p in parts), strict=True)))


@dataclass(frozen=True)
class Sloped:
    """The GLMMs' log-likelihood at one point, with its slopes along some directions."""

    value: float
    slopes: Array
    results: list[Result]


class LogPosterior:
    """A point holds the flattened values of all the free variables, mostly in PyMC's transforms."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.graph, self.marginals = problem, problem.graph, problem.marginals
        self.model = model = self.graph.model
        self.rvs = model.free_RVs
        self.values, forward, self._in_pymcs, self._volumes = map(
            list, zip(*map(self._coordinates, self.rvs), strict=True)
        )
        self._forward = Interpreter(self.rvs, forward, self.graph.data)
        self._example = self._unconstrained(self.graph.natural(self.graph.initial))
        edges = np.cumsum([0, *(value.size for value in self._example)])
        self.spans, self.size = [slice(a, b) for a, b in pairwise(edges)], int(edges[-1])
        glmms = [glmm.rv for glmm in self.graph.glmms]
        rest = [v for v in [*model.basic_RVs, *model.potentials] if v not in glmms]
        params = model.replace_rvs_by_values(self.graph.declared)
        self._rest = self._batched([without_checks(model.logp(rest)) + sum(self._volumes)])
        self._params = self._batched(params)
        self.blur = np.zeros(self.size)  # of each entry, in the priors that `slopes` sees
        self.starts: list[Gaussian[Any] | None] = [None] * len(self.marginals)

    def _coordinates(self, rv: Any) -> tuple[Any, Any, Any, Any]:
        """A variable's value, that from the variable, PyMC's value from it, and the log-volume."""
        value, transform = self.model.rvs_to_values[rv], self.model.rvs_to_transforms[rv]
        if not isinstance(transform, CholeskyCovPacked):
            return (
                value,
                rv if transform is None else transform.forward(rv, *rv.owner.inputs),
                value,
                0,
            )
        # The entries of a row shrink together, which is a funnel. Its length and angles are none.
        *batch, size = self.graph.natural(self.graph.initial)[rv.name].shape
        shape, charted = (*batch, int(np.sqrt(2 * size))), value.type()
        chart = Cholesky(np.zeros(shape), np.full(shape, np.inf))
        pymcs = value.type.filter_variable(transform.forward(chart.value(charted)))
        return charted, chart.forward(rv), pymcs, chart.log_volume(charted)

    def _batched(self, outputs: Sequence[Any]) -> Batched:
        """Of expressions in PyMC's value variables."""
        pairs = zip(self.model.value_vars, self._in_pymcs, strict=True)
        outputs = graph_replace(outputs, {a: b for a, b in pairs if a is not b}, strict=False)
        if stray := drawn_sources(outputs):
            raise ValueError(
                f"The model depends on {stray[0]}, which is random but not one of its variables. "
                "Declare it with a name, not with `.dist()`."
            )
        return Batched(self.values, outputs, self.graph.data, self._example)

    def _unconstrained(self, natural: Mapping[str, Array]) -> list[Array]:
        return self._forward(*(np.asarray(natural[rv.name], rv.dtype) for rv in self.rvs))

    def point(self, z: Array) -> Array:
        """From the graph's own unconstrained vector."""
        values = self._unconstrained(self.graph.natural(z))
        return np.concatenate([value.ravel() for value in values], dtype=float)

    @cached_property
    def coefficients(self) -> Array:
        """The entries that enter `eta` and no other parameter."""
        return self._marks(self.problem.predictor.mean)

    @cached_property
    def linear(self) -> Array:
        """Those of them that are unconstrained and enter linearly."""
        return self._marks(self.problem.predictor.linear)

    def _marks(self, of_graph: Array) -> Array:
        """The entries of the variables whose entries in the graph's vector are all marked."""
        whole = [of_graph[u.span].all() for u in self.graph.unknowns]
        return np.repeat(whole, [span.stop - span.start for span in self.spans])

    def names(self, marks: Array) -> list[str]:
        return [rv.name for rv, span in zip(self.rvs, self.spans, strict=True) if marks[span].any()]

    def _passes(self, function: Batched, points: Array) -> Iterator[list[Array]]:
        width = max(ENTRIES // function.entries, 1)
        for first in range(0, len(points), width):
            part = points[first : first + width]
            pairs = zip(self.spans, self._example, strict=True)
            yield function(*(part[:, s].reshape(-1, *v.shape).astype(v.dtype) for s, v in pairs))

    @cached_property
    def _reported(self) -> tuple[list[str], Batched]:
        reported = [*self.rvs, *self.model.deterministics]
        return [v.name for v in reported], self._batched(self.model.replace_rvs_by_values(reported))

    def natural(self, points: Array) -> dict[str, Array]:
        """The variables and the Deterministics, as `pm.sample` reports them."""
        names, function = self._reported
        values = map(np.concatenate, zip(*self._passes(function, points), strict=True))
        return dict(zip(names, values, strict=True))

    @cached_property
    def _variables(self) -> Batched:
        return self._batched(self.model.replace_rvs_by_values(self.rvs))

    def variables(self, points: Array) -> Array:
        """The entries of the free variables alone, in a row for each point."""
        passes = self._passes(self._variables, points)
        return np.vstack([np.hstack([x.reshape(len(x), -1) for x in each]) for each in passes])

    def rest(self, points: Array) -> Array:
        """The log-density without the GLMMs: priors, Jacobians, potentials, other likelihoods."""
        return np.concatenate([rest for (rest,) in self._passes(self._rest, points)])

    def prior_of(self, rv: Any) -> Callable[[Array], Array]:
        """The log-density of one variable given its parents, at rows of points."""
        volume = self._volumes[self.rvs.index(rv)]
        function = self._batched([without_checks(self.model.logp([rv])) + volume])
        return lambda points: np.concatenate([logp for (logp,) in self._passes(function, points)])

    def _each(self, points: Array) -> Iterator[list[Parameters]]:
        for flat in self._passes(self._params, points):
            for i in range(len(flat[0])):
                yield self.graph.by_submodel([values[i, ...] for values in flat])

    def parameters(self, point: Array) -> list[Parameters]:
        return next(self._each(point[None]))

    @cached_property
    def columns(self) -> Array:
        """As rows: what each `linear` entry adds to the stacked `eta` of the submodels."""
        predictor = self.problem.predictor
        which = np.zeros(self.graph.size, bool)
        for u, span in zip(self.graph.unknowns, self.spans, strict=True):
            which[u.span] = self.linear[span].all()
        return predictor.jacobian(self.graph.initial, which).T

    def _results(self, params: list[Parameters], **options: Any) -> list[Result]:
        triples = zip(self.marginals, params, self.starts, strict=True)
        return [m.evaluate(p, start=start, **options) for m, p, start in triples]

    def with_marginals(self, marginals: Sequence[Marginal]) -> LogPosterior:
        other = copy.copy(self)
        other.problem, other.marginals = self.problem.with_marginals(marginals), tuple(marginals)
        other.starts = [None] * len(marginals)
        return other

    def with_fields(self, marginals: Sequence[Marginal]) -> LogPosterior:
        other = self.with_marginals(marginals)
        other.problem = self.problem.with_fields(marginals)
        other.graph = other.problem.graph
        return other

    def around(self, point: Array) -> LogPosterior:
        """With every search for the effects' mode starting from their mode at this point."""
        other = copy.copy(self)
        other.starts = [result.gaussian for result in self._results(self.parameters(point))]
        return other

    def __call__(self, points: Array) -> Evaluated:
        logp, first_order = np.full((2, len(points)), -np.inf)
        failure, doubt = np.full((2, len(points)), None)
        precision = ERROR / sum(max(m.layout.cells, 100) for m in self.marginals)
        for i, (rest, params) in enumerate(zip(self.rest(points), self._each(points), strict=True)):
            if not np.isfinite(rest):
                failure[i] = None if rest < 0 else "a prior's density is infinite or not a number"
                continue
            try:
                results = self._results(params, precision=precision)
            except NumericalError as error:
                failure[i] = str(error)
                continue
            logp[i] = rest + sum(result.value for result in results)
            first_order[i] = sum(result.first_order for result in results)
            doubt[i] = self.doubt(results)
        return Evaluated(logp, first_order, failure, doubt)

    def doubt(self, results: Sequence[Result]) -> Finding | None:
        doubts = self.problem.accuracy_warnings(result.error_estimate for result in results)
        return doubts[0] if doubts else None

    def likelihood(self, point: Array, basis: Array) -> Sloped:
        """With the slope along each column, or `NumericalError`.

        The GLMMs give their own gradients. The expressions before them are differenced in one
        pass, which is quicker than building their gradient.
        """
        bent, gradient = ~self.linear, np.zeros(self.size)
        steps = STEP * np.linalg.norm(basis[bent], axis=1).clip(1e-6, 1e3)
        moves = steps[:, None] * np.eye(self.size)[bent]
        with np.errstate(all="ignore"):
            here, *moved = self._each(point + np.vstack([np.zeros(self.size), moves, -moves]))
            results = self._results(here, gradient=True)
            bars = [result.gradient for result in results if result.gradient]
            ahead, behind = np.reshape([_rise(here, p, bars) for p in moved], (2, -1))
            gradient[bent] = (ahead - behind) / (2 * steps)
        if self.linear.any():
            gradient[self.linear] = self.columns @ np.concatenate(
                [_by_row(bar.eta, m) for bar, m in zip(bars, self.marginals, strict=True)]
            )
        if not np.isfinite(gradient).all():
            raise NumericalError("the likelihood ends next to a point of the posterior")
        return Sloped(sum(result.value for result in results), gradient @ basis, results)

    def slopes(self, point: Array, basis: Array) -> tuple[float, Array]:
        """The log-density, and its slope along each column, or `NumericalError`."""
        with np.errstate(all="ignore"):
            value, slopes = (self._blurred if self.blur.any() else self._sharp)(point, basis)
        if not np.isfinite(value + slopes.sum()):
            raise NumericalError("a prior or a potential has no density there, or beside it")
        at = self.likelihood(point, basis)
        return value + at.value, slopes + at.slopes

    def _sharp(self, point: Array, basis: Array) -> tuple[float, Array]:
        rest = self.rest(point + STEP * np.vstack([np.zeros(len(point)), basis.T, -basis.T]))
        ahead, behind = rest[1:].reshape(2, -1)
        return float(rest[0]), (ahead - behind) / (2 * STEP)

    def _blurred(self, point: Array, basis: Array) -> tuple[float, Array]:
        """The same, averaged along each entry in turn by the trapezoid rule."""
        reach, here = np.maximum(self.blur, STEP), self.rest(point[None])[0]
        rises = (
            np.array([self.rest(point + t * np.diag(reach)) for t in np.linspace(-1, 1, 9)]) - here
        )
        value = here + np.sum(rises[1:] + rises[:-1]) / 16
        return float(value), (rises[-1] - rises[0]) / (2 * reach) @ basis

    def blurred(self, reach: Array) -> LogPosterior:
        other = copy.copy(self)
        other.blur = reach
        return other


def _rise(here: list[Parameters], there: list[Parameters], bars: list[Parameters]) -> float:
    """Of the log-likelihood, to first order. An `eta` may be infinite."""
    flat = ([x for params in side for x in params.flat()] for side in (here, there, bars))
    return sum(np.vdot(np.where(a == b, 0, b - a), bar) for a, b, bar in zip(*flat, strict=True))


def _by_row(bar: Array, marginal: Marginal) -> Array:
    """An `eta` that all rows share has one adjoint, which they then share too."""
    return np.broadcast_to(bar * bar.size / marginal.layout.rows, marginal.layout.rows)
