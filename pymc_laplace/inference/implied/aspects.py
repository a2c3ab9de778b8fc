"""The parts of a record as numbers that two spellings of one model have in common.

The linear coefficients say only which columns they span. All else is an aspect: the rest of the
fixed parts, a family's densities, the covariance of a submodel's effects, or the other terms.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np

from pymc_laplace.core.columns import column_norms, cross_product_root, sparse_if_thin
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.solution import Solution
from pymc_laplace.estimating.tuning import RESOLUTION
from pymc_laplace.inference.implied.covariances import EffectCovariance, Sums
from pymc_laplace.inference.implied.other_terms import OtherTerms

PROBES = np.array([[-0.7], [0.4], [1.3]])  # standard deviations from a row's best predictor


@dataclass(frozen=True, eq=False)
class Aspect:
    """Its `values` are a function of the entries of z in `reach`, and are of about size one."""

    kind: Literal["family", "eta", "effects", "others"]
    reach: Array
    values: Callable[[Array], Array]
    submodel: int = 0  # its place in the reading


class Yardstick:
    """The rows, points and units in which these submodels of one response are read."""

    def __init__(self, submodels: Sequence[tuple[Solution, int]]) -> None:
        marginals = [solution.problem.marginals[t] for solution, t in submodels]
        (solution, t), response = submodels[0], marginals[0].response
        glm, stacked = solution.problem.glm, solution.problem.predictor.rows(t)
        self.rows = rows = np.flatnonzero(glm.weights[stacked] > 0)
        self.y, self.unexplained = response.y[rows], glm.variances[t]
        self.unit = np.sqrt(self.unexplained) if response.family.has_scale else 1.0
        sd = np.ones(len(glm.weights))
        for where, group, v in zip(glm.rows, glm.families.parts, glm.unexplained, strict=True):
            sd[where] = np.sqrt(v) if group.family.has_scale else 1.0
        family = response.family.at(solution.graph.parameters(glm.z)[t].family)[rows]
        self.probes = (glm.initial + PROBES * sd)[:, stacked][:, rows] - _level(family, self.y)
        count = max(int(np.sum(~fit.problem.predictor.linear)) for fit, _ in submodels)
        self.sums = Sums(marginals, rows, count, self.unit)
        self.covariance = 1e-6 * self.unexplained  # the size of those in the largest reading
        # Normal noise in a row that has a unit to itself is the same thing as an effect.
        self.noise, family = np.zeros(len(rows), bool), marginals[0].spec.family
        if family.gaussian and all(m.spec.family == family for m in marginals):
            for unit in (s.design.unit[rows] for m in marginals for s in m.layout.structures):
                self.noise |= (np.bincount(unit)[unit] == 1) & (response.weights[rows] == 1)
        self.has_noise, self.probed = bool(self.noise.any()), np.flatnonzero(~self.noise)
        # If all rows have the same family, some of the distinct responses stand for them.
        inputs = [v for fit, t in submodels for v in fit.params[t].family]
        if all(np.size(v) == 1 for v in (*inputs, *(v for m in marginals for v in m.data.family))):
            distinct = np.unique(self.y[self.probed], return_index=True)[1]
            self.probed = self.probed[distinct[:: 1 + len(distinct) // 200]]


def _level(family: Family, y: Array) -> Array:
    """The mean of any cutpoints, from which the predictor counts."""

    def mean(family: Family, zero: Array) -> Array:
        return sum(family.params, zero) / len(family.params) if family.categories else zero

    return family.each(mean, np.zeros(len(y)))


def _orthonormal(X: Array) -> tuple[Array, Array]:
    """A basis of its columns, and about the length that they have along each of those."""
    if (R := cross_product_root(thin := sparse_if_thin(X))) is None:
        return tuple(np.linalg.svd(X, full_matrices=False)[:2])  # type: ignore[return-value]
    inverse = np.linalg.inv(R)
    return thin @ inverse, np.full(len(R), 1 / np.sum(inverse**2))  # X'X loses twice the digits


class SubmodelReading:
    """The family and the effects of submodel `t` of a fit, which has this `place` in a reading."""

    def __init__(self, solution: Solution, t: int, yardstick: Yardstick, place: int) -> None:
        self.graph, self.t, self.yardstick, self.place = solution.graph, t, yardstick, place
        self.record, self.marginal = self.graph.submodels[t], solution.problem.marginals[t]
        self._family = self.graph.function(self.record.family.params)
        self._covariances = {
            name: EffectCovariance(yardstick.sums, structure, self.graph, effect)
            for (name, effect), structure in zip(
                self.record.effects.items(), yardstick.sums.structures(self.marginal), strict=True
            )
        }

    def family_at(self, z: Array, which: Array | slice = slice(None)) -> Family:
        params = tuple(self._family(*self.graph.split(z)))
        return self.marginal.response.given(params)[self.yardstick.rows[which]]

    def family(self, whole: bool = False) -> Aspect:
        """Its log-densities. Unless it is `whole`, it leaves any noise to the effects."""
        yardstick = self.yardstick
        which = slice(None) if whole and yardstick.has_noise else yardstick.probed

        def values(z: Array) -> Array:
            family, y = self.family_at(z, which), yardstick.y[which]
            density, f = family.density(y), yardstick.probes[:, which] + _level(family, y)
            logs = density.constant + density.derivatives(f, 0)[0]
            return np.arcsinh(logs + np.log(yardstick.unit)).ravel()

        return Aspect("family", self.graph.reaching(self.record.family.params), values, self.place)

    def _covariance(self, z: Array, names: Iterable[str], noise: bool) -> Array:
        yardstick = self.yardstick
        total = sum((self._covariances[name](z) for name in names), np.zeros(yardstick.sums.size))
        if noise:
            density = self.family_at(z).density(yardstick.y)
            variances = -1 / density.derivatives(yardstick.probes[0], 2)[2]
            total += yardstick.sums.of_diagonal(np.where(yardstick.noise, variances, 0.0))
        return total

    def measure(self, points: Iterable[Array]) -> None:
        """Widen the yardstick. Any one size may be far off, as is an estimate of zero."""
        yardstick = self.yardstick
        with np.errstate(all="ignore"):
            sums = [self._covariance(z, self.record.effects, yardstick.has_noise) for z in points]
            sizes = [*np.sqrt(np.mean(np.square(sums), axis=1)), yardstick.unexplained]
        yardstick.covariance = max(yardstick.covariance, float(np.median(sizes)))

    def effects(self, names: Sequence[str] | None = None) -> Aspect:
        """The covariance of the named ones, or else of all and of any noise that is like one."""
        noise = names is None and self.yardstick.has_noise
        chosen = self.record.effects if names is None else names
        tensors = [p for name in chosen for p in self.record.effects[name].parameters.values()]
        reach = self.graph.reaching([*tensors, *(self.record.family.params if noise else ())])

        def values(z: Array) -> Array:
            return self._covariance(z, chosen, noise) / self.yardstick.covariance

        return Aspect("effects", reach, values, self.place)


class Reading:
    """Of one fit's model, with its submodels in the order of their `yardsticks`.

    Without `penalties`, the terms that have no data of their own are left out.
    """

    def __init__(
        self, solution: Solution, yardsticks: dict[int, Yardstick], penalties: bool
    ) -> None:
        self.solution, self.graph, problem = solution, solution.graph, solution.problem
        self.submodels = [
            SubmodelReading(solution, t, yardstick, place)
            for place, (t, yardstick) in enumerate(yardsticks.items())
        ]
        self.others = OtherTerms(self.graph, problem.starts.reference, penalties)
        self.linear = problem.predictor.linear & ~self.others.reach
        self.estimate = np.where(self.linear, 0.0, solution.z)
        # The search has starts for the GLMMs' parameters alone.
        started = ~self.linear & (problem.scales.moved | ~self.others.reach)
        self.reference = np.where(started, problem.starts.reference, self.estimate)
        for submodel in self.submodels:
            submodel.measure([self.reference, self.estimate])

        # A shift of all cutpoints is an intercept. Beside powers of a year, only its exact column
        # shows that it adds anything.
        X = problem.predictor.jacobian(self.reference, self.linear)
        X = self.read_rows(np.column_stack([X, *problem.glm.level_columns]))
        U, lengths = _orthonormal(X / column_norms(X))
        self.columns = U[:, lengths > RESOLUTION]  # orthonormal
        self.rounding = 1e-14 / lengths[lengths > RESOLUTION].min(initial=1.0)  # of those

    def read_rows(self, X: Array) -> Array:
        rows = self.solution.problem.predictor.rows
        return np.concatenate(
            [X[rows(s.t)][s.yardstick.rows] / s.yardstick.unit for s in self.submodels]
        )

    @cached_property
    def centres(self) -> list[Array]:
        """Points that may be ordinary ones, near the priors' centres but for the ranges."""
        graph, ranges = self.graph, []
        for effect in (e for submodel in graph.submodels for e in submodel.effects.values()):
            ranges += [effect.parameters[k] for k, r in effect.roles.items() if r.kind == "range"]
        z = graph.initial + np.random.default_rng(0).uniform(0.1, 0.9, graph.size)
        plain = np.where(self.linear | graph.reaching(ranges), self.reference, z)
        # The fit without effects may have carried a bounded coefficient onto a plateau.
        return [np.where(self.solution.problem.predictor.mean, plain, self.reference), plain]

    def aspects(self, columns: Array, shift: Array | float = 0.0) -> list[Aspect]:
        """Of the fixed parts plus `shift`, it takes what these orthonormal columns leave."""
        predictor, tensors = self.solution.problem.predictor, []
        for submodel in self.graph.submodels:
            pairs = zip(submodel.family.roles, submodel.family.params, strict=True)
            tensors += [submodel.eta, *(p for role, p in pairs if role.kind == "cutpoint")]

        def eta(z: Array) -> Array:
            levels = np.concatenate([_level(s.family_at(z), s.yardstick.y) for s in self.submodels])
            return without(columns, self.read_rows(predictor.eta(z)) - levels + shift)

        return [
            *(submodel.family() for submodel in self.submodels),
            Aspect("eta", self.graph.reaching(tensors), eta),
            *(submodel.effects() for submodel in self.submodels),
            Aspect("others", self.others.reach, self.others),
        ]


def without(basis: Array, x: Array) -> Array:
    """x less its part in the span of an orthonormal basis."""
    return x - basis @ (basis.T @ x)
