"""Whether the posterior has a finite mass, where a prior has none."""

from contextlib import suppress

import numpy as np

from pymc_laplace.bayes.sampling.target import Target
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array

DISTANCES = 2.0 ** np.arange(1, 41)
REMEDY = "Give it a proper prior, such as pm.Normal, or pm.LogNormal for a scale or a range."


def flat_entries(target: Target, point: Array) -> Array:
    """For each side and entry, whether nothing but the GLMMs makes the density fall that way."""
    flat = np.zeros((2, target.size), bool)
    for j in range(target.size):
        for side, logs in enumerate(target.rest(_ladder(point, j)).reshape(2, -1)):
            # Where exp overflows a density is not finite. Before that, a transform saturates.
            seen = logs[: np.append(np.isfinite(logs), False).argmin()]
            flat[side, j] = len(seen) >= 8 and (np.diff(seen[-3:]) >= 0).all()
    return flat


def _ladder(point: Array, j: int) -> Array:
    return point + np.outer(np.r_[-DISTANCES, DISTANCES], np.arange(len(point)) == j)


def refuse_improper(target: Target, point: Array, flat: Array) -> None:
    """Far along a flat entry, the mass between one distance and twice that must fall."""
    for side, j in np.argwhere(flat):
        ladder = np.split(_ladder(point, j), 2)[side]
        if not target.marks(target.problem.predictor.linear)[j]:
            ladder = point + (ladder[:6] - point) / 4  # as far as a log scale keeps its digits
        mass = target(ladder).logp + np.log(DISTANCES[: len(ladder)])
        seen = mass[: np.append(np.isfinite(mass), False).argmin()]
        if len(seen) >= 4 and seen[-1] > seen[-2] + 0.1:
            (name,) = target.names(np.arange(target.size) == j)
            raise ValueError(
                f"The posterior is improper: the prior of {name!r} is flat, and the likelihood "
                f"levels off as it {('falls', 'grows')[side]}. {REMEDY}"
            )
    _refuse_open_coefficients(target, flat[0] & flat[1])


def _refuse_open_coefficients(target: Target, flat: Array) -> None:
    """The likelihood may also be level along a combination of flat coefficients."""
    problem, which = target.problem, np.zeros(target.graph.size, bool)
    for u, span in zip(target.graph.unknowns, target.spans, strict=True):
        which[u.span] = flat[span].all() and problem.predictor.linear[u.span].all()
    if not which.any():
        return
    with suppress(NumericalError):
        directions = np.abs(problem.glm.directions(which).open)
        if directions.size:
            involved = (directions > 1e-6 * directions.max(axis=0)).any(axis=1)
            names = ", ".join(np.array(target.graph.z_labels)[involved])
            raise ValueError(
                f"The posterior is improper: the data do not determine {names}, since columns are "
                "collinear or the responses are separated, and the prior is flat. Give each a "
                "proper prior, such as pm.Normal."
            )
