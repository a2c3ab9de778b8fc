"""Satterthwaite's degrees of freedom, and Student's t.

An estimate with the variance v(theta) has df = 2 v^2 / Var v(theta^). That variance is the sum of
the squared changes of v over independent steps in theta, each of one standard error.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import special

from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.small_sample.adjustment import Adjustment
from pymc_laplace.estimating.small_sample.dispersion_rows import DispersionRows
from pymc_laplace.estimating.uncertainty.information import Information

# The slope overstates the tail of a variance that levels off along a range, or that is near zero.
# Intervals on fewer df than these were much wider in `benchmarks.coverage`, and covered no better.
LEAST = 3.0
# At an endless range any field is a constant, of whose variance the restricted likelihood says
# nothing. Its error counts as so many units of w, and so costs df, but leaves no estimate open.
ENDLESS = 10.0
STEP = 5e-5  # in w, for the slope of a variance
CUT = 1 / 2 - 1 / (2 * np.pi)  # the variance of max(0, Z), as of an estimate that stops at zero


def t_quantile(prob: float, df: Array | float = np.inf) -> Array:
    """For a central interval that holds `prob`."""
    if not 0 < prob < 1:
        raise ValueError(f"`prob` must lie between 0 and 1, such as 0.95, not {prob!r}.")
    return np.where(
        np.isinf(df), special.ndtri((1 + prob) / 2), special.stdtrit(df, (1 + prob) / 2)
    )


def t_cdf(x: Array, df: Array | float) -> Array:
    return np.where(np.isinf(df), special.ndtr(x), special.stdtr(df, x))


@dataclass(frozen=True, eq=False)
class Step:
    """A short move to z. The change that it makes, times `factor`, is that of a standard error.

    Along a `flat` one there is no standard error, and the factor leads to one unit of w.
    """

    z: Array
    factor: float
    flat: bool = False
    of_range: bool = False  # whether it moves an effect with a range, or a correlation over time


class Freedom:
    """Around the maximum of the restricted likelihood, whose `information` this is."""

    def __init__(self, adjustment: Adjustment, information: Information) -> None:
        self.adjustment, self.information, self.z = adjustment, information, information.estimate.z
        coordinates, problem = information.coordinates, adjustment.problem
        self._variances = np.zeros(len(information.w), bool)  # the coordinates that set theta
        self._variances[: coordinates.count] = ~problem.predictor.mean[coordinates.single]
        self._ranged = np.zeros(len(information.w), bool)
        self._ranged[: coordinates.count] = adjustment.ranged[coordinates.single]

    @cached_property
    def dispersion_rows(self) -> DispersionRows:
        return DispersionRows(self.adjustment.problem, self.z)

    def _step(self, dw: Array, flat: bool = False) -> Step:
        information = self.information
        # A scale that is far below its start lies near w = 0, and its step must stay short of that.
        gaps = np.where(information.boundary, 1, information.coordinates.gap(information.w))
        h = STEP / np.abs(dw / np.abs(gaps).clip(tuning.EDGE, 1)).max()
        z = information.coordinates.to_z(information.w + h * dw)
        if flat and np.linalg.norm(dw[self._ranged]) > 0.1:
            return Step(z, ENDLESS / h, of_range=True)
        return Step(z, 1 / h, flat, bool(dw[self._ranged].any()))

    @cached_property
    def steps(self) -> list[Step]:
        information, steps = self.information, list[Step]()
        inside = self._variances & ~information.boundary
        if inside.any() and information.root.size:
            # Effects with ranges come first, so that the later steps of the triangle hold them.
            order = np.flatnonzero(inside)[np.argsort(~self._ranged[inside], kind="stable")]
            for row in np.linalg.qr(information.root[order].T, mode="r"):
                dw = np.zeros(len(inside))
                dw[order] = row
                steps += [self._step(dw)] if dw.any() else []
        _, vectors, flat = information.spectrum
        for dw in vectors.T[flat] * inside:
            steps += [self._step(dw, flat=True)] if np.linalg.norm(dw) > 0.1 else []
        for k in np.flatnonzero(self._variances & information.boundary).tolist():
            steps += self._off_boundary(k)
        return steps

    def _off_boundary(self, k: int) -> Iterator[Step]:
        """There the slope in w is zero, so the step is taken in the variance u = w^2.

        With the eigenvalues l of its effect, the log-determinants of the working model add up to
        h(u) = sum log(1 + l u). The expected information is -h''(0) / 2.
        """
        coordinates, adjustment = self.information.coordinates, self.adjustment
        inverse = np.arcsin if coordinates.share[k] else np.arcsinh

        def at(u: float) -> Array:
            return coordinates.to_z(self.information.w + inverse(np.sqrt(u)) * unit)

        def h(u: float) -> float:
            models = adjustment.models(at(u))
            logdet = np.linalg.slogdet(adjustment.information(models))[1]
            return float(logdet + sum(model.hessian.logdet for model in models))

        unit = np.eye(len(self._variances))[k]
        pairs = zip(*map(adjustment.parameters, (at(0), at(0.1))), strict=True)
        if not all(all(map(np.array_equal, a.family, b.family)) for a, b in pairs):
            return  # every row tells of the family's noise, so its error does not matter
        base = h(0)
        u = min(0.02 * 1e-4 / max(abs(h(1e-4) - base), 1e-300), 0.2)
        # A covariance is linear in w beside the diagonal of its root, and h may then be convex.
        second = abs(2 * h(u) - h(2 * u) - base)
        if second > 1e-10:
            yield Step(at(u), float(np.sqrt(2 * CUT / second)), of_range=bool(self._ranged[k]))
        elif self._ranged[k]:
            yield Step(at(u), ENDLESS / u, of_range=True)
        else:
            yield Step(at(u), 1 / u, flat=True)

    @property
    def places(self) -> list[Array]:
        """Its own z, and then that of each step."""
        return [self.z, *(step.z for step in self.steps)]

    def changes(self, values: Sequence[Array]) -> tuple[Array, Array]:
        """From values at the `places`: a row for each step, and a row for each flat one."""
        here, *moved = values
        rows = [step.factor * (there - here) for step, there in zip(self.steps, moved, strict=True)]
        changes, flat = (
            np.reshape(rows, (-1, *here.shape)),
            np.array([s.flat for s in self.steps], bool),
        )
        return changes[~flat], changes[flat]

    @cached_property
    def _covariances(self) -> list[Array]:
        """inv(M) at the `places`."""
        models = map(self.adjustment.models, self.places)
        return [np.linalg.inv(self.adjustment.information(m)) for m in models]

    @cached_property
    def _covariance_changes(self) -> tuple[Array, Array]:
        return self.changes(self._covariances)

    @cached_property
    def is_bent(self) -> bool:
        """Whether the bend of the adjustment made this maximum. Its curvature is then no error."""
        return bool(np.log(np.linalg.eigvalsh(self._covariances[0])[-1]) > self.adjustment.growth)

    @cached_property
    def fewest(self) -> float:
        """The df of any sum of the coefficients, at least, with the effects that have ranges held.

        For the relative changes A of inv(M), it is 2 / (the largest eigenvalue of sum A^2).
        """
        held = np.array([not step.of_range for step in self.steps if not step.flat], bool)
        root = np.linalg.inv(np.linalg.cholesky(self._covariances[0]))
        A = root @ self._covariance_changes[0][held] @ root.T
        return 2 / float(np.clip(np.linalg.eigvalsh(np.sum(A @ A, axis=0))[-1], 1e-12, 2))

    def satterthwaite(self, variance: Array, changes: Array) -> Array:
        """From a row of changes for each step that is not flat."""
        spread = np.sum(changes**2, axis=0)
        with np.errstate(all="ignore"):
            df = np.where(spread > 1e-12 * variance**2, 2 * variance**2 / spread, np.inf)
        return np.maximum(df, min(self.fewest, LEAST))

    def df(self, slopes: Array, variance: Array) -> Array:
        """Of estimates with these rows of slopes along the adjustment's `directions`."""
        return self.satterthwaite(variance, _quadratic(slopes, self._covariance_changes[0]))

    def is_open(self, slopes: Array, variance: Array) -> Array:
        """Whether their variance rests on one that the restricted likelihood says nothing of."""
        return is_arbitrary(variance, _quadratic(slopes, self._covariance_changes[1]))


def is_arbitrary(variance: Array, flat_changes: Array) -> Array:
    return np.asarray((np.abs(flat_changes) > tuning.ARBITRARY_ERROR * variance).any(axis=0))


def _quadratic(rows: Array, matrices: Array) -> Array:
    return np.sum(rows @ matrices * rows, axis=-1)


def pooled_df(dfs: Array) -> float:
    """Of an F test, from those of its independent contrasts (Fai and Cornelius 1996)."""
    if np.isinf(dfs).all() or np.ptp(dfs) < 1e-3 * dfs.min():
        return float(dfs.mean())
    if dfs.min() <= 2:  # the F has no mean
        return float(min(2.0, dfs.max()))
    excess = np.sum(2 / (dfs - 2))
    return float(2 + 2 * len(dfs) / excess)
