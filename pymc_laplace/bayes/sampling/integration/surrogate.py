"""The posterior between the nodes: an interpolated likelihood, times the exact priors.

A point y has the outer entries of w, and then a standard normal e for each coefficient. Those are

    b = mode + U (exp(s) e),

where the mode, the unit triangle U and the logarithms s are splines in the outer entries.
"""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pymc_laplace.bayes.sampling.integration.nodes import Evaluator, Node
from pymc_laplace.bayes.sampling.integration.skewness import Skewness
from pymc_laplace.bayes.sampling.mixture import moments
from pymc_laplace.bayes.sampling.straightening import Warp
from pymc_laplace.bayes.splines import HermiteSpline, RadialSpline
from pymc_laplace.core.types import Array

STEP = 1e-4
REACH = 2.0  # in scores, over which the density is made to fall, once it is far from every node
MARGIN = 0.4  # by which a logarithm s may pass those at the nodes
ABOVE = 1.0  # by which the likelihood may pass that of every node
DEEP = 10.0  # a node's fall from the top, besides one for each entry, from which on it is softened


class Scores:
    """Coordinates in which these weighted points are about standard normal."""

    def __init__(self, outer: Array, weights: Array) -> None:
        self.warp = Warp(outer, weights)
        self.mean, covariance = moments(self.warp.forward(outer)[0], weights)
        self.root = np.linalg.cholesky(covariance + 1e-6 * np.eye(len(covariance)))
        self.inverse = np.linalg.inv(self.root)

    def __call__(self, outer: Array) -> Array:
        return (self.warp.forward(outer)[0] - self.mean) @ self.inverse.T


def differences(function: Callable[[Array], Array], x: Array) -> Array:
    """The slopes of a function of rows: by rows, by the entries of x, by those of its value."""
    steps = STEP * np.eye(x.shape[1])
    ahead, behind = (function((x[:, None] + h).reshape(-1, len(h))) for h in (steps, -steps))
    return (ahead - behind).reshape(*x.shape, *ahead.shape[1:]) / (2 * STEP)


class Surrogate:
    """The first of the nodes is at the peak. The splines run over the `scores`."""

    def __init__(
        self, evaluator: Evaluator, nodes: Sequence[Node], scores: Callable[[Array], Array]
    ) -> None:
        self.evaluator, self.scores, self.size = evaluator, scores, evaluator.size
        outer = np.array([node.outer for node in nodes])
        self.places = scores(outer)
        precisions = np.array([node.precision for node in nodes])
        self.axes = _axes(precisions)
        turned = np.linalg.inv(self.axes)
        roots = np.linalg.cholesky(turned @ np.linalg.inv(precisions) @ turned.T)
        sds = np.diagonal(roots, axis1=1, axis2=2)
        # A trend that is straight in the outer entries would be bent in their scores.
        modes = np.array([node.mode for node in nodes])
        self._trend = np.linalg.lstsq(outer - outer.mean(axis=0), modes)[0]
        self._modes = RadialSpline(self.places, modes - outer @ self._trend)
        self.log_sds = RadialSpline(self.places, np.log(sds))
        self._ends = np.log(sds.min(axis=0)) - MARGIN, np.log(sds.max(axis=0)) + MARGIN
        self.triangles = RadialSpline(self.places, (roots / sds[:, None]).reshape(len(nodes), -1))
        self._root_at_peak = self.axes @ roots[0]

        # Along the path of the mode, it does not matter that a slope was taken beside that.
        paths = differences(self.modes, outer)
        slopes = np.array(
            [n.outer_slopes + path @ n.inner_slopes for n, path in zip(nodes, paths, strict=True)]
        )
        values, slopes = self._softened(outer, np.array([node.value for node in nodes]), slopes)
        slopes = np.linalg.solve(differences(scores, outer), slopes[..., None])[..., 0]
        self.top = float(values.max())
        self.profile = HermiteSpline(self.places, values - self.top, slopes)

    def _softened(self, outer: Array, values: Array, slopes: Array) -> tuple[Array, Array]:
        """A node far down a cliff would make the spline swing everywhere."""
        heights = values + self._outer_prior(outer)
        excess = np.maximum(heights.max() - heights - DEEP - self.size, 0)
        total = slopes + differences(self._outer_prior, outer)
        softened = values + excess - 5 * np.log1p(excess / 5)
        return softened, slopes - np.nan_to_num(total) * (excess / (5 + excess))[:, None]

    def _outer_prior(self, outer: Array) -> Array:
        w = np.hstack([outer, self.modes(outer)])
        return self.evaluator.prior(w) - self.evaluator.quadratic_prior(w)

    def modes(self, outer: Array) -> Array:
        return self._modes(self.scores(outer)) + outer @ self._trend

    @cached_property
    def skewness(self) -> Skewness:
        return self.evaluator.skewness(self._root_at_peak)

    def skewed(self, y: Array) -> Array:
        return np.hstack([y[:, : self.size], self.skewness(y[:, self.size :])])

    def normal(self, y: Array) -> Array:
        """The log-density of e."""
        return -np.sum(y[:, self.size :] ** 2 + np.log(2 * np.pi), axis=1) / 2

    def at(self, y: Array) -> tuple[Array, Array]:
        """w, and the logarithm of the volume that a unit of y has in it."""
        outer, e = y[:, : self.size], y[:, self.size :]
        u, size = self.scores(outer), len(self.axes)
        log_sds = self.log_sds(u).clip(*self._ends)
        x, triangles = e * np.exp(log_sds), self.triangles
        b = x @ triangles.mean.reshape(size, size).T
        for share, pattern in zip(triangles.scores(u).T, triangles.patterns, strict=True):
            b += share[:, None] * (x @ pattern.reshape(size, size).T)
        volume = log_sds.sum(axis=1) + np.linalg.slogdet(self.axes)[1]
        return np.hstack([outer, self.modes(outer) + b @ self.axes.T]), volume

    def log_density(self, y: Array) -> Array:
        """Less that of the standard normal e. Far from every node it is made to fall."""
        evaluator, (w, volume) = self.evaluator, self.at(y)
        profile, distance = self.profile(self.scores(y[:, : self.size]))
        beyond = np.maximum(distance - 1 - np.sqrt(self.size), 0)
        prior = evaluator.prior(w) - evaluator.quadratic_prior(w)
        constant = self.top + len(self.axes) * np.log(2 * np.pi) / 2
        logs = constant + np.minimum(profile, ABOVE) + prior + volume - beyond**2
        return np.where(np.isfinite(logs) & (beyond < REACH), logs, -np.inf)


def _axes(precisions: Array) -> Array:
    """Columns in b that are standard at the first node. The spread along the last changes most."""
    root = np.linalg.inv(np.linalg.cholesky(precisions[0])).T
    changes = root.T @ precisions @ root - np.eye(len(root))
    changes /= 1 + np.linalg.norm(changes, axis=(1, 2))[:, None, None]
    return root @ np.linalg.eigh(np.sum(changes @ changes, axis=0))[1]
