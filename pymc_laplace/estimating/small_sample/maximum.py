"""The maximum of the restricted likelihood near a fit, and its curvature."""

from contextlib import suppress
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.estimate import Estimate, Settings
from pymc_laplace.estimating.estimator import Estimator
from pymc_laplace.estimating.problem import Function, Problem
from pymc_laplace.estimating.profiled import Profiled
from pymc_laplace.estimating.search.bfgs import bfgs
from pymc_laplace.estimating.small_sample.adjustment import Adjusted, Adjustment, held_parameters
from pymc_laplace.estimating.small_sample.freedom import Freedom
from pymc_laplace.estimating.uncertainty.curvature import Curvature
from pymc_laplace.estimating.uncertainty.identifiability import Identifiability
from pymc_laplace.estimating.uncertainty.information import Information

NEAR = 1e-3  # of the log-likelihood, or a twentieth of a standard error
NARROW = 30.0  # a valley's length over its width


def is_uncertain(fit: Identifiability) -> bool:
    """Whether it has coefficients or cutpoints whose error rests on some estimated parameter."""
    graph, tensors = fit.estimator.problem.graph, []
    for held, params in zip(held_parameters(graph, fit.flat), graph.expressions, strict=True):
        tensors += [p for p, is_held in zip(params.family, held, strict=True) if not is_held]
        tensors += [tensor for effect in params.effects for tensor in effect]
    return bool(graph.reaching(tensors).any() and _directions(fit.information).size)


def _directions(information: Information) -> Array:
    """Columns in z for the coefficients of `eta` and of any other predictor with effects, and for a
    common shift of any cutpoints.
    """
    problem, coordinates = information.estimator.problem, information.coordinates
    coefficients = ~information.boundary
    beside_effects = problem.predictor.mean | problem.locations.beside_effects
    coefficients[: coordinates.count] &= beside_effects[coordinates.single]
    levels = [step for _, step in problem.glm.families.levels]
    return np.column_stack([information.jacobian[:, coefficients], *levels])


def _is_round(root: Array) -> bool:
    """Whether errors with this root are small, and lie in no narrow valley, which would bend."""
    se = np.linalg.norm(root, axis=1)
    return bool(np.all((se > 0) & (se < 1)) and np.linalg.cond(root / se[:, None]) < NARROW)


def tempered(rise: Array, se: Array, df: Array | float) -> Array:
    """The rise in the log of a standard deviation s, in place of Wald's `rise` for this `se`.

    What the data measure is a sum s^2 + c, as for the means of groups. Where c dominates, the error
    of log s is huge, and Wald's upper end absurd. So the step is taken in log(s^2 + c), for the c
    that leaves that a standard error between one and two. It reaches at least as far as for a sum
    that is a chi-square on `df`, whose logarithm is skewed.
    """

    def in_sum(share: Array, skew: float) -> Array:  # the share of s^2
        x = share * rise.clip(0)
        return np.log1p(np.expm1(np.minimum(2 * x + skew * x**2, 100)) / share) / 2

    wald = in_sum(1 / np.maximum(2 * se - 1, 1), 0)
    skewed = in_sum(1 / np.clip(se * np.sqrt(2 * df), 1, 1e6), 1)
    return np.where(rise > 0, np.maximum(wald, skewed), rise)


class RestrictedEstimator(Estimator):
    """It maximises over the coefficients too, so it is the same after ML and after REML."""

    def __init__(self, fit: Identifiability) -> None:
        z = fit.estimate.z
        super().__init__(fit.estimator.smoothed(z), Settings(np.zeros(len(z), bool)))
        self.adjustment = Adjustment(self.first_order, z, _directions(fit.information), fit.flat)

    def function(self, problem: Problem, z: Array, among: Array | bool = True) -> Function:
        return Adjusted(problem, self.adjustment)

    def profile(self) -> Profiled | None:
        """That of REML, which differs by a constant."""
        profile, z = Profiled.of(self.problem, self.problem.predictor.mean), self.adjustment.z
        if profile is not None:
            with suppress(NumericalError):
                z = profile.completed(z)
                profile.constant += self.function(self.problem, z).value(z) - profile.value(z)
        return profile

    def near(self, fit: Identifiability) -> Estimate:
        """For a large fit that is well determined, Newton's steps with its own curvature do."""
        information, z = fit.information, fit.estimate.z
        root = information.jacobian @ information.root
        if (
            self.problem.small
            or fit.has_open_directions
            or information.near_boundary.any()
            or not _is_round(root[~self.problem.predictor.mean])
        ):
            return self.local(z)
        function, start = self.function(self.counted, z), np.zeros(root.shape[1])
        if not fit.estimator.settings.reml:  # the likelihood itself has no slope there
            priors = [mode.factor.prior for mode in self.adjustment.modes]
            start = np.clip(self.adjustment.term(z, priors, True)[1] @ root, -2, 2)

        def smooth(w: Array) -> tuple[float, Array]:
            value, gradient = function(z + root @ w)
            return value, gradient @ root

        top = bfgs(smooth, start, np.ones(len(start), bool), NEAR, np.eye(len(start)))
        return Estimate(
            z + root @ top.w,
            top.value,
            fit.estimate.boundary,
            top.failure,
            function.error_estimates,
        )


class RestrictedInformation(Information):
    estimator: RestrictedEstimator

    @cached_property
    def freedom(self) -> Freedom:
        return Freedom(self.estimator.adjustment, self)

    @property
    def _by_forward_differences(self) -> Array:
        """They would hide a ridge."""
        large = not self.estimator.problem.small and not self.boundary.any()
        return (self._last_coefficients | large) & (not self.estimator.adjustment.flat.any())

    def shifted(self, dw: Array) -> Array:
        dw, coordinates = dw.copy(), self.coordinates
        scales = np.flatnonzero((coordinates.owner >= 0) & ~self.boundary[: coordinates.count])
        unit = np.tanh(self.w[scales])  # of w, for one of the log of a scale
        se = np.linalg.norm(self.root[scales], axis=1) / np.abs(unit)
        sizes = self.estimator.problem.scales.sizes
        of_effects = np.array(
            [sizes[i].effect is not None for i in coordinates.owner[scales]], bool
        )
        rise = tempered(dw[scales] / unit, se, np.where(of_effects, self.freedom.fewest, np.inf))
        dw[scales] = unit * np.where(self.near_boundary[scales], np.expm1(rise), rise)
        return super().shifted(dw)

    def _curvature(self) -> Curvature:
        """For normal responses the coefficients and the variances are independent on average.

        So each gets its own block, as in lmerTest: that of the variances is the profile's.
        """
        matrix, error = super()._curvature()
        fixed, coordinates = self.estimator.problem.predictor, self.coordinates
        shared = np.any(fixed.reach, axis=0) & ~fixed.mean
        if self.estimator.adjustment.is_normal and fixed.graph.extra is None and not shared.any():
            b = np.append(
                fixed.mean[coordinates.single], ~coordinates.is_single[coordinates.count :]
            )
            v, cross = ~b, matrix[np.ix_(b, ~b)]
            matrix[np.ix_(v, v)] -= cross.T @ np.linalg.pinv(matrix[np.ix_(b, b)]) @ cross
            matrix[np.ix_(b, v)], matrix[np.ix_(v, b)] = 0, 0
        return Curvature(matrix, error)
