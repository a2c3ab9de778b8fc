"""The directions in which the data leave an estimate open."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.problem import Objective
from pymc_laplace.estimating.search.multistart import UNBOUNDED
from pymc_laplace.estimating.uncertainty.confounding import confounded_variances
from pymc_laplace.estimating.uncertainty.curvature import STEP
from pymc_laplace.estimating.uncertainty.degenerate import hidden_signs
from pymc_laplace.estimating.uncertainty.information import Information
from pymc_laplace.estimating.uncertainty.unbounded import Unbounded, unbounded_scales


class Identifiability:
    """The information shows the flat directions, and the form of the model shows the others."""

    def __init__(self, information: Information) -> None:
        self.information = information
        self.estimator, self.estimate = information.estimator, information.estimate

    @cached_property
    def unbounded(self) -> list[Unbounded]:
        return unbounded_scales(self.estimator, self.estimate)

    @cached_property
    def hidden_signs(self) -> Array:
        return hidden_signs(self.estimator, self.estimate)

    @cached_property
    def open_directions(self) -> Array:
        """The columns in z along which the likelihood has no peak, whatever its Hessian shows."""
        glm = (problem := self.estimator.problem).glm
        rays = [scale.direction[:, None] for scale in self.unbounded]
        pairs = confounded_variances(problem)
        if self.estimate.failure == UNBOUNDED and not problem.graph.priors:
            # The model fits some responses exactly, so nothing measures their error.
            return 0.1 * np.eye(problem.graph.size)
        return np.hstack([glm.unheld.open, glm.intercepts, *pairs, *rays, self.hidden_signs])

    @property
    def has_open_directions(self) -> bool:
        """Those, or flat ones."""
        return bool(self.open_directions.size or self.information.flat_root.size)

    @cached_property
    def flat(self) -> Array:
        """Which entries of z move along a flat direction."""
        information = self.information
        return self.is_flat(information.jacobian)

    def is_flat(self, slopes: Array) -> Array:
        """For rows of slopes in w, whether the flat directions would dominate their error."""
        information = self.information
        if not information.flat_root.size:
            return np.zeros(len(slopes), bool)
        size = np.linalg.norm(slopes @ information.following, axis=1)
        se = np.linalg.norm(slopes @ information.root, axis=1)
        flat = np.linalg.norm(slopes @ information.flat_root, axis=1) > np.minimum(se, size)
        integrated = slopes[:, information.integrated]
        for change in self._covariance_changes:
            variance_slope = np.sum(integrated @ change * integrated, axis=1)
            flat |= np.abs(variance_slope) > tuning.ARBITRARY_ERROR * se**2
        return flat

    @cached_property
    def _covariance_changes(self) -> list[Array]:
        """The slope of the integrated coefficients' covariance along each flat direction.

        REML says nothing of a variance whose effect the coefficients absorb. Their error still
        depends on it.
        """
        information = self.information
        last, (_, vectors, flat) = information.integrated, information.spectrum
        if not last.any() or not flat.any():
            return []
        smooth = information.coordinates.pulled(Objective(self.estimator.first_order))

        def covariance(w: Array) -> Array:
            here = smooth(w)[1][last]
            rows = [here - smooth(w + 0.01 * unit)[1][last] for unit in np.eye(len(w))[last]]
            return np.linalg.pinv(np.array(rows) / 0.01)

        changes = []
        for v in vectors.T[flat & (np.linalg.norm(vectors[last], axis=0) < 0.1)]:
            with suppress(NumericalError):
                ahead, behind = (covariance(information.w + h * v) for h in (0.05, -0.05))
                changes.append((ahead - behind) / 0.1)
        return changes

    def changes(self, function: Callable[[Array], Array]) -> Array:
        """Which entries of a function of z, on the scale of a predictor, the data leave open."""
        z, predictor = self.estimate.z, self.estimator.problem.predictor
        information, here = self.information, function(z)
        moving = np.zeros(here.shape, bool)
        for direction in self.open_directions.T:
            entries = (direction != 0) & predictor.mean
            size = np.abs(predictor.jacobian(z, entries) * direction[entries]).max(initial=0)
            change = function(z + direction) - here
            moving |= np.isfinite(change) & (np.abs(change) > 1e-6 * (size or 1.0))

        def squared_slope(dw: Array) -> Array:
            h = STEP / max(float(np.linalg.norm(dw)), 1.0)
            ahead, behind = (function(information.shifted(side * h * dw)) for side in (1, -1))
            return np.nan_to_num((ahead - behind) / (2 * h), posinf=0, neginf=0) ** 2

        if information.flat_root.size:
            flat = sum(map(squared_slope, information.flat_root.T))
            variance = sum(map(squared_slope, information.root.T))
            moving |= flat > variance + 1e-12 * np.nan_to_num(here, neginf=0) ** 2
        return moving
