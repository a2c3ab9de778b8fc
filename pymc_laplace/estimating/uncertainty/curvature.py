"""Minus the Hessian of a log-likelihood, by differences of its analytic gradient."""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array

STEP = 1e-3
LONG, RIPPLE = 0.3, 0.2  # a step that spans ripples, and the disagreement that shows them
STIFF = 100.0  # below this curvature, the error of that step hides nothing
Z_95 = 1.96
FALL = Z_95**2 / 2  # of the log-likelihood, at the end of a 95% interval


class Curvature(NamedTuple):
    matrix: Array
    error: Array  # of each coordinate's entry on its diagonal


class KnownBlock(NamedTuple):
    """The curvature among some coordinates. Their other entries come from the others' rows."""

    among: Array
    matrix: Array


def curvature(
    score: Callable[[Array, Array], Array],
    w: Array,
    gaps: Array,
    boundary: Array,
    quadratic: Array,
    known: KnownBlock,
    may_ripple: bool = False,
) -> Curvature:
    """`score(w, which)` gives the gradient that the marked coordinates belong to.

    `gaps` are their distances from a boundary, on which the ones in `boundary` lie. Along the
    `quadratic` ones a forward difference is enough, at half the cost. If the likelihood
    `may_ripple`, long steps take the place of short ones that disagree with them.
    """
    rows = np.zeros((len(w), len(w)))

    def difference(which: Array, steps: Array, forward: Array) -> Array:
        here = score(w, forward) if forward.any() else None
        for k in np.flatnonzero(which):
            entry = np.arange(len(w)) == k
            step = steps[k] * entry
            centre = w + 2 * step * boundary
            with suppress(NumericalError):  # next to a place where the likelihood does not exist
                behind, width = (here, 1) if forward[k] else (score(centre - step, entry), 2)
                rows[k] = (behind - score(centre + step, entry)) / (width * steps[k])
        rows[known.among] = rows[:, known.among].T
        rows[np.ix_(known.among, known.among)] = known.matrix
        # The likelihood is even in a coordinate around its boundary, so its cross terms vanish.
        return (rows + rows.T) / 2 * (np.outer(~boundary, ~boundary) | np.eye(len(w), dtype=bool))

    # No difference reaches across a boundary, where ELA's fixed draws leave a kink.
    steps = np.where(boundary, STEP, np.clip(np.abs(gaps) / 100, 1e-8, STEP))
    matrix = difference(~known.among, steps, quadratic)
    if may_ripple:
        short, inside = matrix.diagonal()[~boundary], ~known.among & ~boundary
        long = difference(inside, np.minimum(np.abs(gaps) / 2, LONG), np.zeros_like(quadratic))
        if not np.allclose(short, long.diagonal()[~boundary], rtol=RIPPLE):
            return Curvature(long, 2e-5 * np.abs(long.diagonal()))
    size = np.abs(matrix.diagonal())
    error, stiff = 2e-5 * size, ~boundary & ~known.among & (size > STIFF)
    scaled = matrix[np.ix_(stiff, stiff)] / np.sqrt(np.outer(size[stiff], size[stiff]))
    if stiff.any() and np.linalg.eigvalsh(scaled)[0] < (
        10 * STEP if quadratic[stiff].any() else STEP
    ):
        # A narrow valley, as for a random slope on a calendar year, needs finer steps. What then
        # hides a flat floor is the slope left by the search, times the bend of the valley.
        finer = np.minimum(steps, 3e-3 / np.sqrt(np.maximum(size, STIFF)))
        matrix = difference(stiff, finer, np.zeros_like(stiff))
        left = 4 * np.linalg.norm(score(w, stiff)[stiff])
        error[stiff] = np.minimum(error, 1e-8 * size + left)[stiff]
    return Curvature(matrix, error)


def boundary_curvature(fall: Callable[[float, bool], float], local: float, reach: float) -> float:
    """The `local` one, or that of the parabola through the profile at the end of a 95% interval.

    On a boundary, `local` holds only the slope of the likelihood in the distance from it. That may
    be small or zero, however fast it falls further in. `fall(h, profiled)` is the loss at the
    distance h, which is at most `reach`.
    """
    h = most = min(Z_95 / np.sqrt(max(local, 1e-12)), reach)
    coarse = local > (10 * STEP) ** -2  # the differences spanned much of the interval
    if (held := fall(h, False) / FALL) < 1.25 and not coarse:
        return local
    for _ in range(30):  # come near without climbing, which is slow and unsafe far out
        if held < 10:
            break
        h *= max(held**-0.25, 0.25)
        held = fall(h, False) / FALL
    excess, power = max(fall(h, True) / FALL, 1e-6), 4.0
    for _ in range(30):
        if not coarse and h >= most and excess < 1.25:
            return local
        factor = np.clip(excess ** (-1 / power), 0.25, min(2, (reach if coarse else most) / h))
        if abs(excess - 1) < 0.02 or factor == 1:
            break
        h, before = h * factor, excess
        excess = max(fall(h, True) / FALL, 1e-6)
        if np.isfinite([before, excess]).all():
            power = np.clip(np.log(excess / before) / np.log(factor), 1, 4)
    return (Z_95 / h) ** 2
