"""Starts from the data: a GLM for the coefficients, moments for the scales, distances for ranges."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.families.normal import Normal
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array
from pymc_laplace.fitting.problem import Problem
from pymc_laplace.fitting.scales import Size

PERFECT = 1e-6  # a discrete row whose log-probability is above minus this is fitted perfectly


@dataclass(frozen=True)
class Directions:
    """Columns in z: those that the data determine, and those that they leave open."""

    determined: Array
    collinear: Array
    separated: Array


class GLM:
    """The fit without effects. It also shows which coefficients the data cannot determine."""

    def __init__(self, problem: Problem, z: Array) -> None:
        self.problem, self.predictor = problem, problem.predictor
        responses = [m.response for m in problem.marginals]
        etas = [p.eta for p in problem.graph.parameters(z)]
        self.weights = np.concatenate(
            [np.where(e == -np.inf, 0, r.weights) for r, e in zip(responses, etas, strict=True)]
        )
        self.initial = np.concatenate([r.family.initial(r.y, r.trials) for r in responses])
        self.densities = [
            r.density(np.full((), 1.0 + 9 * (not r.family.log_concave))) for r in responses
        ]
        self.discrete = np.concatenate([np.full(len(r.y), r.family.whole) for r in responses])
        self.z = self._fit(z)
        self.eta = self.predictor.eta(self.z)
        self.d0, self.d1, self.w = self._derivatives(self.eta)

    def _derivatives(self, f: Array) -> tuple[Array, Array, Array]:
        with np.errstate(all="ignore"):
            parts = [
                d.derivatives(f[self.predictor.rows(t)], 2) for t, d in enumerate(self.densities)
            ]
            d0, d1, d2 = np.where(self.weights > 0, self.weights * np.hstack(parts), 0.0)
        return d0, d1, np.abs(d2)

    def _fit(self, z: Array) -> Array:
        mean, eta = self.predictor.mean, self.predictor.eta(z)
        if not mean.any():
            return z
        # The first step expands each row around its own best predictor, as IRLS does.
        _, d1, w = self._derivatives(self.initial)
        d1, value = d1 + w * (self.initial - eta), -np.inf
        if not self.predictor.linear[mean].all():
            value = np.nan_to_num(self._derivatives(eta)[0].sum(), nan=-np.inf)
        # Under priors, separation must not carry the start away. Otherwise it shows by 40 steps.
        for _ in range(4 if self.problem.graph.priors else 40):
            root = np.sqrt(np.maximum(w, 1e-30 * (self.weights > 0)))
            X = self.predictor.jacobian(z, mean) * root[:, None]
            norms = _norms(X)
            step = (
                np.linalg.lstsq(X / norms, d1 / np.where(root > 0, root, 1), rcond=1e-9)[0] / norms
            )
            for t in 0.5 ** np.arange(40):
                trial = z.copy()
                trial[mean] += t * step
                d0, d1, w = self._derivatives(self.predictor.eta(trial))
                if d0.sum() >= value and np.isfinite(d0.sum()):
                    break
            else:
                break
            gain, value, z = d0.sum() - value, d0.sum(), trial
            if gain < 1e-9:
                break
        return z

    @cached_property
    def perfect(self) -> Array:
        """The rows that a coefficient at infinity would fit exactly."""
        constants = np.concatenate([d.constant for d in self.densities])
        perfect = (
            self.discrete & (self.weights > 0) & (self.d0 + self.weights * constants > -PERFECT)
        )
        return perfect & (self.problem.graph.extra is None)

    def directions(self, which: Array) -> Directions:
        """For the marked coefficients. The determined ones are orthonormal in `eta`."""
        X = self.predictor.jacobian(self.z, which)[self.weights > 0]
        norms = _norms(X)
        X = X / norms
        kept, collinear = _row_space(X)
        separated = np.zeros((len(norms), 0))
        if (perfect := self.perfect[self.weights > 0]).any():
            inner, lost = _row_space(X[~perfect] @ kept)
            kept, separated = kept @ inner, kept @ lost
        embed = np.eye(len(which))[:, which] / norms
        return Directions(embed @ kept, embed @ collinear, embed @ separated)

    def variance(self, term: int) -> float:
        """A rough variance, on the link scale, of what the GLM leaves unexplained."""
        rows, marginal = self.predictor.rows(term), self.problem.marginals[term]
        family, weights = marginal.spec.family, self.weights[rows]
        if family.dispersion is not None:
            v = np.average((self.initial - self.eta)[rows] ** 2, weights=weights)
            return float(v or 1.0) if isinstance(family, Normal) else float(np.clip(v, 1e-6, 4))
        estimates = [0.0]
        for structure in marginal.layout.structures:
            d1, w = (np.bincount(structure.unit, v[rows]) for v in (self.d1, self.w))
            estimates.append(np.log1p(max((d1**2 - w).sum() / max(w @ w, 1e-300), 0)))
            estimates.append(min(0.5, 1 / max(w[w > 0].mean() if w.any() else 0, 1e-9)))
        return float(np.clip(max(estimates), 1e-6, 4))


def _norms(X: Array) -> Array:
    norms = np.linalg.norm(X, axis=0)
    return np.where(norms > 0, norms, 1.0)


def _row_space(X: Array) -> tuple[Array, Array]:
    """Directions that X maps to orthonormal vectors, and directions that it maps to zero."""
    R = np.linalg.qr(X, mode="r") if X.size else X
    _, s, Vt = np.linalg.svd(np.vstack([R, np.zeros((X.shape[1],) * 2)]), full_matrices=False)
    seen = s > 1e-8
    return Vt[seen].T / s[seen], Vt[~seen].T


class Starts:
    def __init__(self, problem: Problem, z: Array | None = None) -> None:
        """`z`, if given, is a good start already, such as the estimate from similar data."""
        self.problem, self.scales, graph = problem, problem.scales, problem.graph
        self.everything = np.ones(graph.size, bool)
        self.glm = GLM(
            problem, graph.initial if z is None else np.where(problem.predictor.linear, 0, z)
        )
        self.spans = {i: self._span(self.scales.sizes[i]) for i in self.scales.ranges}
        self.log_targets = np.log([self._target(i) for i in range(len(self.scales.sizes))])

    def _span(self, size: Size) -> tuple[float, float]:
        """From the distance between close neighbours to the width of the map."""
        sites = self.scales.structure(size).sites  # type: ignore[attr-defined]
        several = sum(s.role is size.role for s in self.scales.sizes) > 1
        columns = list(size.role.columns)
        points = np.unique(sites[:, columns], axis=0)
        extents = np.ptp(points, axis=0)
        if not extents.any():
            return 1.0, 1.0
        if several:  # each column has its own unit
            points = points / np.where(extents > 0, extents, 1)
        sample = points[:: max(len(points) // 40, 1)]
        squares = sum((sample[:, [c]] - points[:, c]) ** 2 for c in range(len(columns)))
        width = float(np.linalg.norm(np.ptp(points, axis=0)))
        nearest = np.sqrt(np.where(squares > (1e-6 * width) ** 2, squares, np.inf).min(axis=1))
        unit = (extents[size.entry] or 1.0) if several else 1.0
        return unit * min(float(np.quantile(nearest, 0.2)), width / 4), unit * width

    def _target(self, i: int) -> float:
        size = self.scales.sizes[i]
        if size.is_range:
            return float(np.sqrt(np.prod(self.spans[i])))
        spec = self.problem.marginals[size.term].spec
        share = self._variances[size.term] / (len(spec.effects) + bool(spec.family.dispersion))
        if size.effect is None and size.role.kind == "shape":
            return spec.family.initial_dispersion(share) ** -0.5
        small = size.role.name in ("nugget", "white noise")
        return float(np.sqrt(share)) * (0.4 if small else 1) / self.scales.design_scale(size)

    @cached_property
    def _variances(self) -> list[float]:
        return [self.glm.variance(t) for t in range(len(self.problem.marginals))]

    @cached_property
    def reference(self) -> Array:
        """A start in the middle, whose sizes set the units of the search."""
        return self.at(0.5)

    @cached_property
    def first_order(self) -> Problem:
        return self.problem.with_method(Laplace())

    def grid(self, i: int, ratio: float) -> Array:
        """Log-ranges across the span, spaced by about this ratio."""
        low, high = np.log(self.spans[i])
        return np.linspace(low, high, max(int(np.ceil((high - low) / np.log(ratio))) + 1, 2))

    def at(self, position: float) -> Array:
        """A start with its ranges this far along their spans. Ranges of a sum are kept apart."""
        targets, roles = self.log_targets.copy(), [self.scales.sizes[i].role for i in self.spans]
        for i, span in self.spans.items():
            size = self.scales.sizes[i]
            twins = [r for r in _unique(roles) if r == size.role]
            order = [r is size.role for r in twins].index(True) - (len(twins) - 1) / 2
            targets[i] = np.interp(position, [0, 1], np.log(span)) + 1.5 * order
        return self.scales.solve(self.glm.z, targets, self.everything)

    def moved(self, z: Array, changes: dict[int, float], free: Array) -> Array:
        """z with some log-sizes changed, and the others kept."""
        targets = self.scales.log_sizes(z)
        targets[list(changes)] = list(changes.values())
        if not np.isfinite(targets).all():
            raise NumericalError("a scale is zero")
        return self.scales.solve(z, targets, free)


def _unique(items: list) -> list:  # type: ignore[type-arg]
    return list({id(item): item for item in items}.values())
