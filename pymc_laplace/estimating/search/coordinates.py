"""The coordinates w in which the search runs, and in which standard errors are taken.

On a log scale a variance of zero lies at infinity, behind a plateau that looks like a maximum.
So a variable that acts as the logarithm of a scale is written scale = c |sinh w|, and one between
two bounds as share = sin(w)^2. Any other with a bound lies at the distance c sinh(w)^2 from it.
A boundary is then an ordinary stationary point: a maximum if the likelihood falls away from it,
and otherwise a saddle, which the search leaves.
Coefficients are whitened by their information, so the units of a covariate do not matter. One that
may reach a bound is treated as a variance is.
"""

from functools import partial

import numpy as np
from scipy.linalg import lapack

from pymc_laplace.core.coefficients import ModeResponse
from pymc_laplace.core.columns import Combinations, well_conditioned_root
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.roles import SHAPES
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.problem import Function, Objective, Problem
from pymc_laplace.estimating.search.bfgs import Smooth
from pymc_laplace.estimating.search.faint_noise import faint_noise, first_felt


class Coordinates:
    """w holds one entry for each variable in `single`, and then the whitened coefficients."""

    def __init__(
        self, problem: Problem, origin: Array, free: Array, basis: Array, reml: bool = False
    ) -> None:
        """`basis` spans the free coefficients. All else that is not `free` stays at `origin`."""
        self.origin, self.basis, self.bounds = origin.copy(), basis, problem.bounds
        self.single = np.flatnonzero(free & (~problem.predictor.mean | problem.glm.edged))
        self.count, self.size = len(self.single), len(self.single) + basis.shape[1]
        self.share = problem.scales.bounded[self.single]
        self.power = np.zeros(self.count)  # scale = exp(power * z), where that holds
        self.zero, self.unit = np.zeros(self.count), np.ones(self.count)
        self.owner = np.full(self.count, -1)  # the size that each scale is part of
        self.least = np.full(self.count, tuning.EDGE)
        self.most = np.full(self.count, 10 * tuning.EDGE)  # 1 - share must keep some digits
        self.clearance = np.zeros(self.size)  # from a boundary, at which a Hessian can be taken
        self.free_fall = np.full(self.size, tuning.FREE_FALL)
        self._find_scales(problem)
        self.finest = faint_noise(problem, origin)
        self._refine(problem)
        self._fold_coefficients(problem)
        self.scale = self.power != 0
        self.located = (problem.locations.moved & (problem.graph.sides == 0))[self.single]
        self.mixing = _whitening(problem, self.single[self.located], reml)
        self.edged = np.pad(self.scale | self.share, (0, basis.shape[1]))
        self.is_single = np.arange(self.size) < self.count

    def _find_scales(self, problem: Problem) -> None:
        scales, reference = problem.scales, problem.starts.reference
        base, owners = scales.entries(reference)
        is_range = np.array([s.is_range for s in scales.sizes], bool)[owners]
        sizes = np.exp(scales.log_sizes(reference))[owners]
        for k, j in enumerate(self.single):
            if (
                self.share[k]
                and problem.starts.links.correlations[j]
                and abs(reference[j]) > tuning.FAR_LOGIT
            ):
                self.share[k] = False
                continue
            if self.share[k] and problem.starts.links.correlations[j]:
                self._bound_correlation(k, reference[j])
            if self.share[k] and scales.moved[j]:
                self._bound_noise(k, problem)
            if self.share[k] or problem.predictor.mean[j]:
                continue
            if not scales.moved[j]:
                if scales.graph.sides[j]:
                    self.power[k], self.zero[k] = 0.5, reference[j] - np.log(4)
                elif problem.starts.links.loadings[j]:
                    self.unit[k] = abs(reference[j]) or 1.0
                elif problem.starts.links.correlations[j] and 0.9 < abs(reference[j]) < 1:
                    self.unit[k] = 1 - abs(reference[j])  # its variable has no bound to show that
                continue
            step = np.eye(len(reference))[j] * problem.starts.units[j]
            with np.errstate(all="ignore"):
                one, two = (np.log(scales.entries(reference + t * step)[0] / base) for t in (1, 2))
                exponential = (
                    (np.abs(one) > 1e-3) & (np.abs(one) < np.inf) & (np.abs(two - 2 * one) < 1e-8)
                )
            if (moved := np.flatnonzero(exponential & ~is_range)).size:
                self.power[k], self.owner[k] = one[moved[0]] / step[j], owners[moved[0]]
                self.zero[k] = reference[j] - np.log(2) / self.power[k]  # c is half the start
                if (size := scales.sizes[self.owner[k]]).role.kind in SHAPES:
                    self.least[k], self.clearance[k] = tuning.SHAPE_EDGE, tuning.SHAPE_CLEARANCE
                elif size.effect is None:
                    self.clearance[k] = tuning.NOISE_CLEARANCE
            elif any(j == anchor for axes in problem.starts.axes for anchor, _ in axes.columns()):
                self.power[k], self.zero[k] = 1, reference[j] - np.log(2)  # whitening hides that
            elif problem.starts.linear[j]:
                self.unit[k] = problem.starts.units[j]
            else:
                h = 1e-6 * (abs(reference[j]) + 1e-3)
                slope = np.abs((scales.entries(reference + h * step)[0] - base) / sizes).max() / h
                self.unit[k] = 1 / slope if 1e-12 < slope < np.inf else 1.0
                if scales.stopped[j]:
                    self._stop(k, problem)

    def _refine(self, problem: Problem) -> None:
        """Beside faint noise, each unit shrinks to what the data resolve."""

        def moved(k: int, length: float) -> Array:
            z, j, power = self.origin.copy(), self.single[k], self.power[k]
            if power:  # the scale grows by this share of its start, which is 2 c
                z[j] += np.log1p(2 * length * np.exp(power * (self.zero[k] - z[j]))) / power
            else:
                z[j] += length * self.unit[k]
            return z

        for k, j in enumerate(self.single):
            if self.finest[j] < 1 and self.owner[k] >= 0:
                factor = first_felt(problem, partial(moved, k), self.finest[j])
                self.zero[k] += np.log(factor) / self.power[k]
            elif self.finest[j] < 1 and problem.starts.linear[j]:
                self.unit[k] *= first_felt(problem, partial(moved, k), self.finest[j])

    def _bound_noise(self, k: int, problem: Problem) -> None:
        """A family's sd between 0 and another bound goes as w^2, and so nears 0 much sooner."""
        scales, j = problem.scales, self.single[k]
        vanishing = [scales.sizes[i] for i in np.flatnonzero(scales.at_end(j, -np.inf) == -np.inf)]
        if any(size.effect is None and size.role.kind == "sd" for size in vanishing):
            start = np.arctan(np.exp(problem.starts.reference[j] / 2))
            shares = np.array([tuning.EDGE, tuning.NOISE_CLEARANCE]) / 2
            self.least[k], self.clearance[k] = start * np.sqrt(shares)

    def _bound_correlation(self, k: int, start: float) -> None:
        """A precision divides by 1 - rho^2, and so loses its digits near either end."""
        gap = np.arctan(np.exp(-abs(start) / 2))
        self.least[k] = self.most[k] = max(tuning.RHO_EDGE * gap, self.most[k])
        self.clearance[k], self.free_fall[k] = tuning.RHO_CLEARANCE * gap, tuning.RHO_FALL

    def _stop(self, k: int, problem: Problem) -> None:
        """A size with a bound that is not zero. At the distance c it has grown by about a quarter.

        If a scale vanishes at the other end, as for an infinite `alpha`, it is c tan(w)^2 away.
        """
        scales, j = problem.scales, self.single[k]
        self.zero[k] = problem.starts.reference[j] + np.log(self.unit[k] / 4)
        vanishing = [scales.sizes[i] for i in np.flatnonzero(scales.at_end(j, np.inf) == -np.inf)]
        if any(not size.is_range for size in vanishing):
            self.share[k], self.most[k] = True, tuning.SHAPE_EDGE
            self.clearance[k] = tuning.SHAPE_CLEARANCE
        else:
            self.power[k] = 0.5

    def _fold_coefficients(self, problem: Problem) -> None:
        """The distance of a coefficient from its one near bound is c sinh(w)^2.

        As it moves, the other coefficients make up for what they can, so that a covariate such as
        a year leaves no curved valley. That adds `shift @ u` to z.
        """
        glm, edged = problem.glm, problem.glm.edged[self.single]
        self.folded = folded = self.single[edged]
        self.shift = np.zeros((len(self.origin), len(folded)))
        if not len(folded):
            return
        lower, upper = glm.nearness[:, folded] > tuning.NEAR_BOUND
        self.share[edged], self.power[edged] = lower & upper, (lower * 1.0 - upper) / 2
        squared = np.minimum(4, 1 / glm.nearness[:, folded].max(axis=0))  # sinh(w)^2 at the start
        zero = glm.z[folded] - np.log(squared) * 2 * self.power[edged]
        self.zero[edged] = np.where(self.share[edged], 0, zero)
        if (others := np.abs(self.basis).sum(axis=1) > 0).any():
            X = glm.weighted(np.isin(np.arange(len(others)), folded))
            slopes = np.linalg.lstsq(glm.weighted(others) @ self.basis[others], X, rcond=None)[0]
            self.shift = -self.basis @ slopes / self.bounds.linear(glm.z, folded)[1]

    def _made_up(self, z: Array) -> Array | float:
        if not len(self.folded):
            return 0.0
        now, before = (self.bounds.linear(at, self.folded)[0] for at in (z, self.origin))
        return self.shift @ (now - before)

    def _singles(self, w: Array) -> tuple[Array, Array]:
        """Those entries of z, and their derivatives."""
        w = w[: self.count]
        z, slope = w * self.unit, self.unit.copy()
        z[self.located] = self.mixing @ w[self.located]
        if self.scale.any():
            v, power = _away(w[self.scale], self.least[self.scale]), self.power[self.scale]
            z[self.scale] = self.zero[self.scale] + np.log(np.abs(np.sinh(v))) / power
            slope[self.scale] = 1 / (np.tanh(v) * power)
        if self.share.any():
            angle, zero = w[self.share], self.zero[self.share]
            sin, cos = (
                _away(np.sin(angle), self.least[self.share]),
                _away(np.cos(angle), self.most[self.share]),
            )
            z[self.share], slope[self.share] = zero + 2 * np.log(np.abs(sin / cos)), 2 / (sin * cos)
        return z, slope

    def to_z(self, w: Array) -> Array:
        return self._z(self._singles(w)[0], w)

    def _z(self, singles: Array, w: Array) -> Array:
        z = self.origin.copy()
        z[self.single] = singles
        z += self.basis @ w[self.count :]
        return z + self._made_up(z)

    def to_w(self, z: Array) -> Array:
        norms = np.linalg.norm(self.basis, axis=1)
        norms[self.single] = 0  # a cutpoint follows the coefficients
        rows, last = norms > 0, np.zeros(self.basis.shape[1])
        if (gap := (z - self.origin - self._made_up(z))[rows] / norms[rows]).any():
            last = np.linalg.lstsq(self.basis[rows] / norms[rows, None], gap)[0]
        singles = (z - self.basis @ last)[self.single]
        w = singles / self.unit
        w[self.located] = np.linalg.solve(self.mixing, singles[self.located])
        with np.errstate(over="ignore"):
            w[self.scale] = np.arcsinh(np.exp(self.power * (singles - self.zero))[self.scale])
            w[self.share] = np.arctan(np.exp((singles - self.zero)[self.share] / 2))
        return np.concatenate([w, last])

    def jacobian(self, w: Array) -> Array:
        """dz / dw."""
        J = np.hstack([np.zeros((len(self.origin), self.count)), self.basis])
        J[self.single, np.arange(self.count)] = self._singles(w)[1]
        J[np.ix_(self.single[self.located], np.flatnonzero(self.located))] = self.mixing
        if len(self.folded):
            J += self.shift * self.bounds.linear(self.to_z(w), self.folded)[1] @ J[self.folded]
        return J

    def pulled(self, function: Function) -> Smooth:
        """The function and its gradient in w."""

        def smooth(w: Array) -> tuple[float, Array]:
            with np.errstate(over="ignore"):
                singles, slopes = self._singles(w)
                value, gradient = function(self._z(singles, w))
                if len(self.folded) or self.located.any():
                    pulled = gradient @ self.jacobian(w)
                else:
                    pulled = np.concatenate([gradient[self.single] * slopes, gradient @ self.basis])
            pulled[: self.count][self._clamped(w[: self.count])] = 0
            return value, pulled

        return smooth

    def _clamped(self, single: Array) -> Array:
        """Those of them so close to a boundary that z no longer follows them."""
        vanished = self.scale & (np.abs(single) < self.least)
        if not self.share.any():
            return vanished
        at_zero = np.abs(np.sin(single)) < self.least
        return np.where(self.share, at_zero | (np.abs(np.cos(single)) < self.most), vanished)

    def gap(self, w: Array) -> Array:
        """The signed distance of each coordinate from its nearest boundary, or infinity."""
        gap = np.where(self.edged, w, np.inf)
        share = np.flatnonzero(self.share)
        gap[share] = (w[share] + np.pi / 4) % (np.pi / 2) - np.pi / 4
        return gap

    def inward(self, w: Array, distance: float) -> Array:
        """w, moved to at least this far from every boundary."""
        gap, w = self.gap(w), w.copy()
        near = np.abs(gap) < distance
        w[near] += distance - gap[near]
        return w


def _away(x: Array, least: Array | float) -> Array:
    return np.copysign(np.maximum(np.abs(x), least), x)


def _whitening(problem: Problem, entries: Array, reml: bool) -> Array:
    """For those behind a family's locations, so that their covariates' units do not matter."""
    if not len(entries):
        return np.zeros((0, 0))
    X = problem.glm.located[:, entries]
    norms = np.where(X.any(axis=0), np.linalg.norm(X, axis=0), 1.0)
    values, vectors = np.linalg.eigh((X / norms).T @ (X / norms))
    mixing = vectors / np.sqrt(np.where(values > 1e-11, values, 1.0)) @ vectors.T / norms[:, None]
    # Integrated coefficients make up for a shift of all the cutpoints, as far as they can.
    for step, _, left in problem.glm.level_fits if reml else ():
        if left > 1e-7 and (direction := np.linalg.solve(mixing, step[entries])).any():
            along = np.outer(step[entries], direction) / (direction @ direction)
            mixing = mixing + (1 / left - 1) * along
    return mixing


def _centred(problem: Problem, X: Array, basis: Array, free: Array) -> tuple[Array, Array]:
    """Cutpoints are intercepts, so they make up for the mean of each covariate."""
    for part, step in problem.glm.families.levels:
        rows, centred = problem.predictor.rows(part.submodel).start + part.rows, X.copy()
        centred[rows] -= (means := X[rows].mean(axis=0))
        if free[step != 0].all() and np.linalg.svd(centred, compute_uv=False)[-1] > 1e-7:
            X, basis = centred, basis + np.outer(step, means)
    return X, basis


def whitened_basis(problem: Problem, z: Array, which: Array, free: Array | None = None) -> Array:
    """Directions for the marked coefficients in which their information is about the identity.

    They may also move cutpoints that are `free`.
    """
    which = which & ~problem.glm.edged
    graph, directions = problem.graph, problem.glm.directions(which)
    basis = directions.determined
    if graph.extra is not None:  # priors and other terms may determine the rest
        basis = np.hstack([basis, directions.collinear])
    if not basis.shape[1]:
        return basis
    X = Combinations(problem.predictor.design(z, which), basis[which])
    if free is not None and problem.glm.families.levels and not problem.glm.edged.any():
        centred, basis = _centred(problem, X.array(), basis, free)
        X = Combinations(centred)
    objective = Objective(problem.with_method(Laplace()))
    objective.value(z, precision=1e-2)
    information, responses = np.zeros((basis.shape[1],) * 2), []
    for t, result in enumerate(objective.results):
        with problem.marginals[t].working():
            responses.append(ModeResponse(result.gaussian, X[problem.predictor.rows(t)]))
            information += responses[-1].joint_information()
    if graph.extra is not None:
        try:
            slopes = [graph.extra_terms(z + 1e-4 * b)[1] - graph.extra_terms(z)[1] for b in basis.T]
            information -= np.array(slopes) @ basis / 1e-4
        except NumericalError:
            pass  # a hard edge next to the start; the search learns this curvature itself
    return _within_linear_reach(problem, z, basis @ _unit_steps(information, responses))


def _unit_steps(information: Array, responses: list[ModeResponse]) -> Array:
    """Columns along which it is the identity, shortened where the likelihood bends."""
    w, w1 = (np.abs(np.concatenate([getattr(r, name) for r in responses])) for name in ("w", "w1"))
    # A unit step moves no row's predictor by more than 1 / sqrt(w).
    is_straight = np.all(w1 <= tuning.MAX_BEND * w**1.5)
    if is_straight and (root := well_conditioned_root(information)) is not None:
        return lapack.dtrtri(root)[0]
    values, vectors = np.linalg.eigh((information + information.T) / 2)
    values = np.maximum(np.abs(values), 1e-12 * np.abs(values).max())
    steps = vectors / np.sqrt(np.where(values > 0, values, 1.0))
    moves = np.vstack([response.moves(steps) for response in responses])
    return steps / np.maximum(_bend(moves, w, w1) / tuning.MAX_BEND, 1)


def _within_linear_reach(problem: Problem, z: Array, basis: Array) -> Array:
    """Shortened where a unit would pass far beyond the bend of an `eta` that is not linear."""
    predictor, rates = problem.predictor, np.zeros(len(z))
    for j in np.flatnonzero(predictor.mean & ~predictor.linear & basis.any(axis=1)):
        entry = np.arange(len(z)) == j
        h = tuning.PROBE * max(1.0, abs(z[j]))
        with np.errstate(all="ignore"):
            here, ahead = (predictor.jacobian(z + step * entry, entry) for step in (0, h))
            rates[j] = np.linalg.norm(ahead - here) / np.linalg.norm(ahead + here) * 2 / h
    bends = np.nan_to_num(rates, posinf=0)[:, None] * basis / tuning.MAX_BEND
    if np.linalg.norm(bends) < 1:
        return basis
    _, lengths, axes = np.linalg.svd(bends, full_matrices=False)
    return basis @ axes.T / np.maximum(lengths, 1)


def _bend(moves: Array, w: Array, w1: Array) -> Array:
    """How fast the curvature changes, relative to itself, as the predictor moves by each column.

    Where the likelihood levels off, as under separation, a standard error is thousands of times
    the distance over which its curvature holds. A difference over such a unit would be nonsense.
    """
    squares = moves * moves
    return w1 @ (squares * np.abs(moves)) / (w @ squares + 1e-300)
