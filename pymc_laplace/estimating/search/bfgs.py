"""BFGS for a log-likelihood.

SciPy's takes neither a cap on its steps nor a failed evaluation, and its test of convergence is
not in units of log-likelihood.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import count
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning

STUCK = "no step raised the likelihood, although its gradient is not zero"
Smooth = Callable[[Array], tuple[float, Array]]


@dataclass(frozen=True)
class Ascent:
    """Where a run ended. `failure` says why, unless it converged."""

    w: Array
    value: float
    gradient: Array
    H: Array  # an estimate of the inverse of minus the Hessian
    failure: str | None = None
    evaluations: int = 0


def _attempt(f: Smooth, w: Array) -> tuple[float, Array]:
    try:
        value, gradient = f(w)
    except NumericalError:
        return -np.inf, w
    return (value, gradient) if np.isfinite(gradient).all() else (-np.inf, w)


def _inverse_curvature(f: Smooth, w: Array, gradient: Array, probed: Array) -> Array:
    """From differences of the gradient along the probed coordinates. The others are whitened."""
    B, h = np.eye(len(w)), tuning.PROBE
    for j in np.flatnonzero(probed):
        value, moved = _attempt(f, w + h * (np.arange(len(w)) == j))
        if value > -np.inf:
            B[j] = B[:, j] = (gradient - moved) / h
    # It is the identity, apart from these coordinates and the directions that they pull along.
    span = np.linalg.qr(np.hstack([np.eye(len(w))[:, probed], B[:, probed]])).Q
    inner = positive_inverse(span.T @ B @ span) - np.eye(span.shape[1])
    return np.eye(len(w)) + span @ inner @ span.T


def positive_inverse(B: Array) -> Array:
    """Positive definite, so that a step climbs."""
    values, vectors = np.linalg.eigh(B)
    return vectors / np.maximum(np.abs(values), tuning.LEAST_CURVATURE) @ vectors.T


def _line_search(
    f: Smooth, w: Array, value: float, slope: float, step: Array, longest: float
) -> tuple[Array, float, Array] | None:
    t, best = min(1.0, longest), None
    for _ in range(tuning.LINE_STEPS):
        new, gradient = _attempt(f, w + t * step)
        if best is not None and not new > best[1]:
            break
        if new >= value + tuning.ARMIJO * t * slope:
            best = w + t * step, new, gradient
            if gradient @ step < tuning.WOLFE * slope or t >= longest or t < min(1.0, longest):
                break
            t = min(4 * t, longest)
        elif t * slope < 1e-11 * max(1.0, abs(value) / 100):
            break
        else:  # the top of the parabola through the two values
            t *= np.clip(slope * t / (2 * (value + slope * t - new)), 0.1, 0.5)
    return best


def bfgs(
    f: Smooth,
    w: Array,
    capped: Array,
    tolerance: float,
    H: Array | None = None,
    free: Any = slice(None),
) -> Ascent:
    """Maximise over the `free` coordinates, until a Newton step would gain less than `tolerance`.

    The steps of the `capped` ones are limited. The result's gradient and H are of the free ones.
    """
    whole, calls = w.copy(), count()

    def part(v: Array) -> tuple[float, Array]:
        whole[free], _ = v, next(calls)
        value, gradient = f(whole.copy())
        return value, gradient[free]

    top = _ascend(part, w[free], capped[free], tolerance, H)
    whole[free] = top.w
    return replace(top, w=whole, evaluations=next(calls))


def _ascend(f: Smooth, w: Array, capped: Array, tolerance: float, H: Array | None) -> Ascent:
    value, gradient = f(w)
    if not len(w):
        return Ascent(w, value, gradient, np.zeros((0, 0)))
    fresh = H is None
    H = _inverse_curvature(f, w, gradient, capped) if H is None else H
    gained = np.inf
    for _ in range(tuning.MAX_ITERATIONS):
        step = H @ gradient
        slope = float(gradient @ step)
        # H may understate a flat direction, so the gradient or the last gain must be small too.
        if slope / 2 < tolerance and (
            gradient @ gradient < 50 * tolerance or gained < 100 * tolerance
        ):
            return Ascent(w, value, gradient, H)
        longest = tuning.MAX_STEP / max(np.abs(step[capped]).max(initial=0.0), 1e-3)
        reached = _line_search(f, w, value, slope, step, longest)
        if reached is None:
            if fresh or slope / 2 < tuning.TOLERANCE_VALUE:
                return Ascent(w, value, gradient, H, None if slope / 2 < tuning.NOISE else STUCK)
            H, fresh = _inverse_curvature(f, w, gradient, np.ones(len(w), bool)), True
            continue
        s, y, gained, fresh = reached[0] - w, gradient - reached[2], reached[1] - value, False
        w, value, gradient = reached
        if s @ y > 1e-12 * np.linalg.norm(s) * np.linalg.norm(y):
            t = s / (s @ y)
            H = H - np.outer(H @ y, t)  # V H V' with V = I - t y', one side after the other
            H -= np.outer(t, y @ H - s)
        else:  # convex along the step: go further in that direction next time
            H = H + np.outer(s, s) / max(abs(s @ gradient), 1e-300) * (s @ gradient > 0)
    return Ascent(
        w, value, gradient, H, f"it reached its limit of {tuning.MAX_ITERATIONS} iterations"
    )
