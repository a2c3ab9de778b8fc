"""The fit without effects, from which the coefficients start."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pymc_laplace.core.columns import column_norms, dense, least_squares, row_space, scaled
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.parameter_links import IDENTITY
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.starts.families import FamilyStarts, Responses
from pymc_laplace.model.coefficient_bounds import Bounds
from pymc_laplace.model.examination import FixedParts
from pymc_laplace.model.locations import Locations


@dataclass(frozen=True)
class Directions:
    """Columns in z: those that the data determine, and those that they leave open."""

    determined: Array
    collinear: Array
    separated: Array

    @property
    def open(self) -> Array:
        return np.hstack([self.collinear, self.separated])


class GLM:
    """The fit without effects. It also shows which coefficients the data cannot determine."""

    def __init__(
        self,
        predictor: FixedParts,
        bounds: Bounds,
        locations: Locations,
        marginals: Sequence[Marginal],
    ) -> None:
        self.predictor, self.bounds, self.marginals = predictor, bounds, marginals
        self.graph, responses = predictor.graph, [m.response for m in marginals]
        self.weights = np.concatenate([r.weights for r in responses]) * ~predictor.unexposed
        self.discrete = np.concatenate([r.discrete for r in responses])
        self.families = families = FamilyStarts(locations, marginals, self.graph.initial)
        self.rows = [predictor.rows(part.submodel).start + part.rows for part in families.parts]
        self.initial, self.densities = np.zeros(len(self.weights)), []
        for rows, part, family in zip(self.rows, families.parts, families.held, strict=True):
            self.initial[rows] = family.initial(part.y)
            self.densities.append(family.density(part.y))
        self.z: Array
        self._move_to(self._fit(families.z))
        self.ridges = self._ridges()
        if self.ridges.size:
            self._move_to(self._off_ridges())
        if any(link != IDENTITY for link in locations.links):
            self.z = families.sized(self.z, self.unexplained)

    def _move_to(self, z: Array) -> None:
        self.z, self.eta = z, self.predictor.eta(z)
        self.d0, self.d1, self.w = self._derivatives(self.eta)
        self._directions: dict[bytes, Directions] = {}

    def _ridges(self) -> Array:
        """Columns in z that move only rows whose density has levelled off short of certainty.

        Truncated counts do that as their mean goes to zero, under `NegativeBinomial1`.
        """
        which, rows = self.predictor.linear & ~self.graph.informed, self.weights > 0
        rows &= ~self.perfect
        w = np.where(self.discrete, self.w, 1.0)[rows]
        if not which.any() or not (w < tuning.FAINT).any():
            return np.zeros((len(self.z), 0))
        basis = self.directions(which).determined
        X = self.predictor.jacobian(self.z, which)[rows] @ basis[which]
        information, axes = np.linalg.eigh(X.T * w @ X)
        largest_move = np.abs(X @ axes).max(axis=0)
        return basis @ axes[:, information < tuning.FAINT * largest_move**2]

    def _off_ridges(self) -> Array:
        """With the family's parameters free there may be a peak, which is not seen from far out."""
        which, rows = self.predictor.linear, (self.weights > 0) & ~self.perfect
        X = self.predictor.jacobian(self.z, which)[rows] @ self.ridges[which]
        return self.z + self.ridges @ np.linalg.lstsq(X, (self.initial - self.eta)[rows])[0]

    def _derivatives(self, f: Array) -> tuple[Array, Array, Array]:
        derivatives = np.zeros((3, len(f)))
        with np.errstate(all="ignore"):
            for rows, density in zip(self.rows, self.densities, strict=True):
                derivatives[:, rows] = density.derivatives(f[rows], 2)
            d0, d1, d2 = np.where(self.weights > 0, self.weights * derivatives, 0.0)
        return d0, *np.nan_to_num([d1, np.abs(d2)], posinf=0, neginf=0)

    def _fit(self, z: Array) -> Array:
        mean, curved = self.predictor.mean, self.predictor.mean & ~self.predictor.linear
        if not mean.any():
            return z
        if curved.any() and not self.predictor.jacobian(z, curved).any(axis=0).all():
            z = z + tuning.SADDLE * curved  # a product such as b * tanh(c * x) has a saddle at zero
        eta = self.predictor.eta(z)
        if self._derivatives(eta)[0].sum() == -np.inf:
            eta = self.predictor.eta(z := self._raised(z, eta))
        # The first step expands each row around its own best predictor, as IRLS does.
        _, d1, w = self._derivatives(self.initial)
        d1, value = d1 + w * (self.initial - eta), -np.inf
        if curved.any():
            value = np.nan_to_num(self._derivatives(eta)[0].sum(), nan=-np.inf)
        bounds, informed = self.bounds, self.graph.informed
        for count in range(tuning.GLM_STEPS):
            moving = mean if count < tuning.GLM_FREE_STEPS else mean & ~informed
            if not moving.any():
                break
            step = self._step(z, moving, d1, w)
            for t in 0.5 ** np.arange(tuning.HALVINGS):
                trial = bounds.stepped(z, t * step)
                d0, d1, w = self._derivatives(self.predictor.eta(trial))
                if d0.sum() >= value and np.isfinite(d0.sum()):
                    break
            else:
                break
            gain, value, z = d0.sum() - value, d0.sum(), trial
            if gain < tuning.TOLERANCE_SMALL:
                break
        return z

    def _raised(self, z: Array, eta: Array) -> Array:
        """A low predictor can rule a response out, as under the inverse link. A high one cannot."""
        counted, gaps = self.weights > 0, np.zeros(len(eta))
        for rows in (rows[counted[rows]] for rows in self.rows):
            gaps[rows] = (self.initial - eta)[rows].max(initial=0.0)
        return self.bounds.stepped(z, self._step(z, self.predictor.mean, gaps, 1.0 * counted))

    def _step(self, z: Array, moving: Array, d1: Array, w: Array) -> Array:
        """Newton's, kept inside any bounds."""
        root = np.sqrt(np.maximum(w, 1e-30 * (self.weights > 0)))
        X, target = scaled(self.predictor.design(z, moving), root), d1 / np.where(root, root, 1)
        norms, step = np.ones(len(z)), np.zeros(len(z))
        norms[moving] = column_norms(X)
        X = scaled(X, columns=1 / norms[moving])
        step[moving] = least_squares(X, target, self._resolution(moving) / 10)
        low, high = np.multiply(self.bounds.reach(z, norms), norms)
        if ((step < low) | (step > high)).any():
            from scipy.optimize import lsq_linear  # slow to import, and seldom needed

            reach = low[moving], high[moving]
            step[moving] = lsq_linear(dense(X), target, reach, method="bvls").x
        return step / norms

    def weighted(self, which: Array) -> Array:
        """The marked columns of `eta`, weighted as if each row had an effect of its own."""
        w = self.w.copy()
        for rows, part, v in zip(self.rows, self.families.parts, self.unexplained, strict=True):
            if not part.family.has_scale:
                w[rows] /= 1 + w[rows] * v
            elif any(role.is_size for role in part.family.roles):
                w[rows] *= part.spread / v
        return self.predictor.jacobian(self.z, which) * np.sqrt(w)[:, None]

    def rough_se(self, which: Array) -> Array:
        X = self.weighted(which)
        return np.linalg.norm(row_space(X / column_norms(X))[0], axis=1) / column_norms(X)

    @cached_property
    def located(self) -> Array:
        """The same for the families' cutpoints and the like, with a column for each entry of z."""
        submodels = range(len(self.marginals))
        return self.families.weighted([self.eta[self.predictor.rows(t)] for t in submodels])

    @cached_property
    def nearness(self) -> Array:
        """A rough standard error over the distance to the lower bound, and to the upper one."""
        bounds, mean, se = self.bounds, self.predictor.mean, np.zeros(len(self.z))
        if bounds.any.any():
            se[mean] = self.rough_se(mean)
        return se * bounds.rates(self.z)

    @cached_property
    def edged(self) -> Array:
        """The coefficients whose estimate may lie on a bound."""
        return self.nearness.max(axis=0) > tuning.NEAR_BOUND

    @cached_property
    def perfect(self) -> Array:
        """The rows that a coefficient at infinity would fit exactly."""
        constants = np.zeros(len(self.weights))
        for rows, density in zip(self.rows, self.densities, strict=True):
            constants[rows] = density.constant
        return (
            self.discrete
            & (self.weights > 0)
            & (self.d0 + self.weights * constants > -tuning.PERFECT)
        )

    def _resolution(self, which: Array) -> float:
        """Below which columns count as collinear. Exact ones may hold the cube of a year."""
        return tuning.RESOLUTION if self.predictor.linear[which].all() else 1e-8

    def directions(self, which: Array) -> Directions:
        """For the marked coefficients. The determined ones are orthonormal in `eta`."""
        if (key := which.tobytes()) not in self._directions:
            self._directions[key] = self._directions_of(which)
        return self._directions[key]

    def _directions_of(self, which: Array) -> Directions:
        X = self.predictor.design(self.z, which)[self.weights > 0]
        X = scaled(X, columns=1 / (norms := column_norms(X)))
        kept, collinear = row_space(X, self._resolution(which))
        separated = np.zeros((len(norms), 0))
        if (perfect := self.perfect[self.weights > 0]).any():
            held = kept[self.graph.informed[which]].T
            inner, lost = row_space(np.vstack([X[~perfect] @ kept, (held / column_norms(held)).T]))
            kept, separated = kept @ inner, kept @ lost
        embedded = [np.zeros((len(which), part.shape[1])) for part in (kept, collinear, separated)]
        for whole, part in zip(embedded, (kept, collinear, separated), strict=True):
            whole[which] = part / norms[:, None]
        return Directions(*embedded)

    @cached_property
    def unheld(self) -> Directions:
        """For the coefficients that no prior or other term holds."""
        return self.directions(self.predictor.mean & ~self.graph.informed)

    @property
    def level_columns(self) -> list[Array]:
        """The intercept that each set of free cutpoints stands for."""
        rows = np.arange(len(self.weights))
        return [
            np.isin(rows, self.predictor.rows(part.submodel).start + part.rows).astype(float)
            for part, _ in self.families.levels
        ]

    @cached_property
    def level_fits(self) -> list[tuple[Array, Array, float]]:
        """Steps in z that raise some cutpoints by one, and `eta` alike, and what that misses."""
        which, fits = self.predictor.linear & ~self.graph.informed, []
        for (_, step), ones in zip(self.families.levels, self.level_columns, strict=True):
            X = self.predictor.jacobian(self.z, which)
            X, ones, alike = X[self.weights > 0], ones[self.weights > 0], np.zeros(len(which))
            alike[which] = np.linalg.lstsq(X / column_norms(X), ones)[0] / column_norms(X)
            fits.append(
                (step, alike, float(np.linalg.norm(X @ alike[which] - ones) / np.sqrt(ones.sum())))
            )
        return fits

    def check_levels(self) -> None:
        """Powers of a year come so close to a constant that cutpoints lose all their digits."""
        if any(10 * tuning.RESOLUTION < left < 1e-7 for *_, left in self.level_fits):
            raise ValueError(
                "A sum of the covariates is so nearly constant that rounding hides it from the "
                "cutpoints, as with the cube of a calendar year. Subtract a middle value first, "
                "or write poly(year, 3) in a formula. The model stays the same."
            )

    @cached_property
    def intercepts(self) -> Array:
        """Columns in z along which `eta` rises together with the cutpoints, and nothing changes."""
        free = ~self.graph.informed
        steps = [a + b for a, b, left in self.level_fits if left < 1e-7 and free[a != 0].all()]
        return np.reshape(steps, (len(steps), len(free))).T

    @cached_property
    def unexplained(self) -> list[float]:
        """For the rows of each family, a rough variance on the link scale of what is left."""
        return list(map(self._variance, self.families.parts, self.rows))

    @cached_property
    def variances(self) -> list[float]:
        """The least of those in each GLMM, whose effects all its rows share."""
        pairs = list(zip(self.families.parts, self.unexplained, strict=True))
        submodels = range(len(self.marginals))
        return [min((v for part, v in pairs if part.submodel == t), default=1.0) for t in submodels]

    def _variance(self, part: Responses, rows: Array) -> float:
        family, weights = part.family, self.weights[rows]
        if family.has_scale or any(role.is_size for role in family.roles):
            v = np.average((self.initial - self.eta)[rows] ** 2, weights=weights + 1e-300)
            return float(v or 1.0) if family.has_scale else float(np.clip(v, *tuning.VARIANCES))
        estimates = [0.0]
        for structure in self.marginals[part.submodel].layout.structures:
            unit = structure.design.unit[part.rows]
            d1, w = (np.bincount(unit, v[rows]) for v in (self.d1, self.w))
            estimates.append(np.log1p(max((d1**2 - w).sum() / max(float(w @ w), 1e-300), 0)))
            estimates.append(
                min(tuning.LEAST_VARIANCE, 1 / max(w[w > 0].mean() if w.any() else 0, 1e-9))
            )
        return float(np.clip(max(estimates), *tuning.VARIANCES))
