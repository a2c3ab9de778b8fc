"""What a model says about its data, as one vector that does not depend on how it is written.

The vector holds `eta`, the family's variance, a sketch of the effects' covariance, and the model's
other terms. The rank of its Jacobian is the number of parameters that the data can identify.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.indexing import sparse_rows
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.starts.glm import column_norms
from pymc_laplace.estimating.tuning import RESOLUTION
from pymc_laplace.inference.nesting.other_terms import OtherTerms
from pymc_laplace.inference.nesting.sketch import EffectSketch, Sketch

BLURRED = 1e-6  # for columns from central differences


@dataclass(frozen=True)
class Part:
    """One GLMM's "eta", "family" or "effects", or one effect of it; or the "others"."""

    kind: str
    term: int = 0
    effect: int | None = None


class Linearised(NamedTuple):
    z: Array
    units: Array
    J: Array
    rank: int  # beyond that of the linear coefficients


def active_rows(solution: Solution, term: int) -> Array:
    weights = solution.problem.glm.weights
    return np.flatnonzero(weights[solution.problem.predictor.rows(term)] > 0)


class Frame:
    """The rows and the units in which several models of one response are compared."""

    def __init__(self, terms: Sequence[tuple[Solution, int]]) -> None:
        marginals = [solution.problem.marginals[t] for solution, t in terms]
        (solution, term), response = terms[0], marginals[0].response
        self.rows = rows = active_rows(solution, term)
        self.y = response.y[rows]
        glm, own = solution.problem.glm, solution.problem.predictor.rows(term)
        self.f = glm.initial[own][rows] - self.level(
            solution.problem.marginals[term], glm.graph.parameters(glm.z)[term]
        )
        # Where the variance does not tell a family's parameters, its log-density here stands in.
        self.probes: list[Array] = []
        if not all(m.spec.family.by_variance for m in marginals):
            sd = np.ones(len(glm.weights))
            for where, part, variance in zip(
                glm.rows, glm.families.parts, glm.unexplained, strict=True
            ):
                sd[where] = np.sqrt(variance) if part.family.has_scale else 1.0
            self.probes = [self.f + k * sd[own][rows] for k in (-0.7, 0.4, 1.3)]
        self.dispersed = len(self.probes) or int(any(m.spec.family.roles for m in marginals))
        count = 0
        for s, t in terms:
            effects = s.graph.by_submodel(s.graph.tensors)[t].effects
            count = max(count, int(s.graph.reaching([p for own in effects for p in own]).sum()))
        self.sketch = Sketch(marginals, rows, count)
        # Normal noise in a row that has a unit to itself is the same thing as an effect.
        self.noise, self.variance = np.zeros(len(rows), bool), 1.0
        if all(m.spec.family.has_scale for m in marginals):
            self.variance = solution.problem.glm.variances[term]
        if all(m.spec.family.gaussian for m in marginals) and not self.probes:
            for unit in (s.design.unit[rows] for m in marginals for s in m.layout.structures):
                self.noise |= (np.bincount(unit)[unit] == 1) & (response.weights[rows] == 1)

    def level(self, marginal: Marginal, params: Parameters) -> Array:
        """The mean of any cutpoints, from which the predictor counts."""

        def mean(family: Family, zero: Array) -> Array:
            return sum(family.params, zero) / len(family.params) if family.categories else zero

        return marginal.response.family.at(params.family)[self.rows].each(mean, 0 * self.y)


class Implied:
    """The vector as a function of z, in entries of about size one, and NaN where z is not valid.

    `order` gives the GLMM for each frame. Without `penalties`, the terms that have no data of
    their own are left out.
    """

    def __init__(
        self, solution: Solution, frames: Sequence[Frame], order: Sequence[int], penalties: bool
    ) -> None:
        self.solution, self.graph = solution, solution.graph
        self.frames, self.order = frames, order
        self.marginals = [solution.problem.marginals[t] for t in order]
        self.effects = [
            [EffectSketch(frame.sketch, structure) for structure in m.layout.structures]
            for frame, m in zip(frames, self.marginals, strict=True)
        ]
        self.others = OtherTerms(self.graph, solution.problem.starts.reference, penalties)
        self.linear = solution.problem.predictor.linear & ~self.others.reach
        self.free = np.flatnonzero(~self.linear)
        self.estimate = np.where(self.linear, 0.0, solution.z)
        # The search has starts for the GLMMs' parameters alone.
        started = ~self.linear & (solution.problem.scales.moved | ~self.others.reach)
        self.reference = np.where(started, solution.problem.starts.reference, self.estimate)
        self.length = len(self.others(self.reference)) + sum(
            len(frame.rows) * (1 + frame.dispersed) + frame.sketch.size for frame in frames
        )
        self.compress = _compression(self.length, self.graph.size)
        # Any one of these three may be far off, as is an estimate of zero.
        variances = [solution.problem.glm.variances[t] for t in order]
        self.scales = np.median([*map(self.sizes, (self.reference, self.estimate)), variances], 0)

    def sizes(self, z: Array) -> Array:
        """Of each GLMM's covariance."""
        params = self.graph.parameters(z)
        with np.errstate(all="ignore"):
            sketches = [self._glmm(t, params[k], None)["effects"] for t, k in enumerate(self.order)]
        return np.array([np.sqrt(np.mean(sketch**2)) for sketch in sketches])

    def _glmm(self, t: int, params: Parameters, part: Part | None) -> dict[str, Array]:
        frame, marginal = self.frames[t], self.marginals[t]
        eta = np.broadcast_to(params.eta, marginal.layout.rows)[frame.rows]
        family, covariance = np.zeros(0), np.zeros(frame.sketch.size)
        if frame.probes:
            level = frame.level(marginal, params)
            density = marginal.response.given(params.family)[frame.rows].density(frame.y)
            logs = density.constant + density.derivatives(frame.probes + level, 0)[0]
            eta, family = eta - level, np.arcsinh(logs + np.log(frame.variance) / 2).ravel()
        elif frame.dispersed:
            own = marginal.response.given(params.family)[frame.rows]
            variance = own.variance(frame.f)
            if own.gaussian:  # on the scale of the predictor
                variance = -1 / own.density(frame.y).derivatives(frame.f, 2)[2]
            family = np.log(variance / frame.variance)
            if part is None and frame.noise.any():
                family[frame.noise] = 0
                covariance += frame.sketch.diagonal(variance * frame.noise)
        for e, (effect, values) in enumerate(zip(self.effects[t], params.effects, strict=True)):
            if part is None or (part.kind == "effects" and part.effect in (None, e)):
                covariance += effect(values)
        return {"eta": eta / np.sqrt(frame.variance), "family": family, "effects": covariance}

    def __call__(self, z: Array, part: Part | None = None) -> Array:
        """With zeros for all but one `part`, if that is given."""
        pieces = []
        try:
            with np.errstate(all="ignore"):
                params = self.graph.parameters(z)
                for t, own in enumerate(self.order):
                    values = self._glmm(t, params[own], part)
                    values["effects"] /= self.scales[t] or 1.0
                    for kind, v in values.items():
                        wanted = part is None or (part.kind, part.term) == (kind, t)
                        pieces.append(v if wanted else np.zeros(len(v)))
                pieces.append(self.others(z) * (part is None or part.kind == "others"))
        except (NumericalError, np.linalg.LinAlgError):
            return np.full(self.length, np.nan)
        vector = np.concatenate(pieces)
        return np.where(np.abs(vector) < 1e100, vector, np.nan)

    @cached_property
    def design(self) -> tuple[Array, Array]:
        """An orthonormal basis of what the linear coefficients add, and the steps that give it."""
        return self.spanned(self.solution.problem.predictor.jacobian(self.reference, self.linear))

    def spanned(self, X: Array) -> tuple[Array, Array]:
        """The same for any columns of the predictor."""
        predictor, start = self.solution.problem.predictor, 0
        short = np.zeros((self.compress.shape[0], X.shape[1]))
        for frame, t in zip(self.frames, self.order, strict=True):
            own = self.compress[:, start : start + len(frame.rows)]
            short += own @ X[predictor.rows(t)][frame.rows] / np.sqrt(frame.variance)
            start += len(frame.rows) * (1 + frame.dispersed) + frame.sketch.size
        norms = column_norms(short)
        U, s, Vt = np.linalg.svd(short / norms, full_matrices=False)
        seen = s > RESOLUTION
        return U[:, seen], Vt[seen].T / s[seen] / norms[:, None]

    def reduce(self, change: Array) -> Array:
        """A change of the vector, compressed, less what the linear coefficients can make up for."""
        return without(self.design[0], self.compress @ change)

    def stepped(self, z: Array, step: Array) -> Array:
        """z after a step in the entries that are not linear."""
        z = z.copy()
        z[self.free] += step
        return z

    @cached_property
    def logarithmic(self) -> Array:
        """Which of those entries are the logarithm of a variable's value."""
        graph, marks = self.graph, np.zeros(self.graph.size, bool)
        values = graph.natural(self.plain)
        for u in graph.unknowns:
            if values[u.name].shape == u.shape:
                with np.errstate(all="ignore"):
                    marks[u.span] = np.isclose(np.log(values[u.name]).ravel(), self.plain[u.span])
        return marks[self.free] & (self.plain[self.free] != 0)

    def units(self, z: Array) -> Array:
        """For each of those entries, a step that changes no part of the vector by more than one."""
        base = self(z)

        def unit(axis: Array) -> float:
            def slope(h: float) -> float:
                return float(np.abs(self(self.stepped(z, h * axis)) - base).max() / h)

            h = 1e-4
            while not (s := slope(h)) * h < 0.1 and h > 1e-20:
                h /= 1e3
            # A small slope comes from small units, if it lasts, and otherwise from a plateau.
            return 1 / s if s > 1 or (0 < s < 1e-3 and abs(slope(0.01 / s) / s - 1) < 0.1) else 1.0

        return np.array([unit(axis) for axis in np.eye(len(self.free))])

    def jacobian(self, z: Array, units: Array, part: Part | None = None) -> Array:
        """Compressed, and for a step of one unit."""
        J, h = np.zeros((self.compress.shape[0], len(units))), 1e-4
        for j in np.flatnonzero(units):
            step = h * units * (np.arange(len(units)) == j)
            change = self(self.stepped(z, step), part) - self(self.stepped(z, -step), part)
            J[:, j] = self.compress @ change / (2 * h)
        return np.nan_to_num(J)

    def tangent(self, J: Array) -> Array:
        """An orthonormal basis of what these columns add to the linear coefficients."""
        # The floor keeps a column of rounding errors from being blown up.
        scaled = J / np.maximum(np.linalg.norm(J, axis=0), 0.01)
        return span(without(self.design[0], scaled), BLURRED)

    def around(self, centre: Array) -> Linearised:
        """A point of no special value near this one."""
        units = self.units(centre)
        z = self.stepped(centre, units * np.random.default_rng(0).uniform(0.1, 0.5, len(units)))
        J = self.jacobian(z, units)
        return Linearised(z, units, J, self.tangent(J).shape[1])

    @cached_property
    def plain(self) -> Array:
        """Values near the priors' centres, but for the ranges. No part swamps another there."""
        graph = self.graph
        ranges = [
            tensor
            for term, params in zip(graph.submodels, graph.by_submodel(graph.tensors), strict=True)
            for effect, own in zip(term.spec.effects, params.effects, strict=True)
            for role, tensor in zip(effect.roles, own, strict=True)
            if role.kind == "range"
        ]
        z = graph.initial + np.random.default_rng(0).uniform(0.1, 0.9, graph.size)
        return np.where(self.linear | graph.reaching(ranges), self.reference, z)

    @cached_property
    def generic(self) -> Linearised:
        """The rank at any one point can only be too low, so this is the point of the highest."""
        # The fit without effects may have carried a bounded coefficient onto a plateau.
        centred = np.where(self.solution.problem.predictor.mean, self.plain, self.reference)
        centres, found = [self.reference, self.estimate, centred], []
        sizes = self.sizes(self.reference)
        if np.any(sizes > 100 * self.scales) or np.any(100 * sizes < self.scales):
            centres = [self.estimate, self.reference, centred]  # a product of scales starts far off
        for centre in centres:
            found.append(self.around(centre))
            if found[-1].rank == len(self.free):
                break
        return max(found, key=lambda point: point.rank)

    @cached_property
    def fitted(self) -> Array:
        """The Jacobian at the estimate."""
        return self.jacobian(self.estimate, self.generic.units)

    @cached_property
    def straight(self) -> Array:
        """The columns of the Jacobian that are the same everywhere, as for a ZeroSumNormal."""
        J = self.generic.J
        return np.linalg.norm(self.fitted - J, axis=0) < 1e-8 * np.linalg.norm(J, axis=0)


def _compression(length: int, parameters: int) -> sparse.csc_array:
    """A sparse random matrix with few rows, which keeps ranks and about keeps lengths."""
    rng, rows = np.random.default_rng(0), 500 + 4 * parameters
    index, signs = rng.integers(rows, size=(length, 3)), rng.integers(2, size=(length, 3)) * 2 - 1
    return sparse_rows(index, signs * rng.uniform(0.4, 0.75, (length, 3)), rows).T


def without(basis: Array, x: Array) -> Array:
    """x less its part in the span of an orthonormal basis."""
    return x - basis @ (basis.T @ x)


def span(X: Array, least: float) -> Array:
    """An orthonormal basis of the directions with a singular value above `least`."""
    U, s, _ = np.linalg.svd(X, full_matrices=False)
    return U[:, s > least]


def side_by_side(smaller: Solution, larger: Solution, order: Sequence[int]) -> list[Implied]:
    """Two models of the same data, whose vectors compare entry by entry."""
    frames = [Frame([(smaller, t), (larger, own)]) for t, own in enumerate(order)]
    pair = [Implied(smaller, frames, sorted(order), True), Implied(larger, frames, order, True)]
    pair[0].scales = pair[1].scales = np.maximum(pair[0].scales, pair[1].scales)
    pair[0].compress = pair[1].compress
    return pair


def parameter_count(solution: Solution) -> int:
    """How many parameters the likelihood can tell apart, at a point of no special value."""
    terms = range(len(solution.graph.submodels))
    with blas_threads(large=False):
        model = Implied(solution, [Frame([(solution, t)]) for t in terms], terms, False)
        # A shift of all cutpoints is an intercept. Beside powers of a year, only its exact column
        # shows that it adds anything.
        X = solution.problem.predictor.jacobian(model.reference, model.linear)
        model.design = model.spanned(np.column_stack([X, *solution.problem.glm.level_columns]))
        rank = model.generic.rank
        if rank < len(model.free):
            with suppress(NumericalError):  # the priors' centres need not be valid
                model.scales = model.sizes(model.plain)
                rank = max(rank, model.around(model.plain).rank)
        return model.design[0].shape[1] + rank
