"""Whether the posterior has a finite mass, where a prior has none."""

from contextlib import suppress

import numpy as np

from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array

FAR = 2.0 ** np.arange(1, 41)  # distances at which any proper prior has begun to fall
NEAR = 2.0 ** np.arange(-1, 5)  # and those at which the likelihood of a log scale keeps its digits
REMEDY = "Give it a proper prior, such as pm.Normal, or pm.LogNormal for a scale or a range."


def flat_entries(target: LogPosterior, point: Array) -> Array:
    """For each side and entry, whether nothing but the GLMMs makes the density fall that way."""
    flat = np.zeros((2, target.size), bool)
    for j in range(target.size):
        for side, logs in enumerate(
            target.rest(_ladder(point, j, np.r_[-FAR, FAR])).reshape(2, -1)
        ):
            # Where exp overflows a density is not finite. Before that, a transform saturates.
            seen = logs[: np.append(np.isfinite(logs), False).argmin()]
            flat[side, j] = len(seen) >= 8 and (np.diff(seen[-3:]) >= 0).all()
    return flat


def _ladder(point: Array, j: int, distances: Array) -> Array:
    return point + np.outer(distances, np.arange(len(point)) == j)


def refuse_level_tails(target: LogPosterior, point: Array, sd: Array, flat: Array) -> None:
    """Far along a flat entry, the mass between one distance and twice that must fall.

    Linear coefficients are left to `refuse_open_coefficients`, which is exact.
    """
    for side, j in np.argwhere(flat & ~target.marks(target.problem.predictor.linear)):
        distances = NEAR * max(sd[j], 1)
        mass = target(_ladder(point, j, (2 * side - 1) * distances)).logp + np.log(distances)
        seen = mass[: np.append(np.isfinite(mass), False).argmin()]
        if len(seen) >= 4 and seen[-1] > seen[-2] + 0.1:
            (name,) = target.names(np.arange(target.size) == j)
            raise ValueError(
                f"The posterior is improper: the prior of {name!r} is flat, and the likelihood "
                f"levels off as it {('falls', 'grows')[side]}. {REMEDY}"
            )


def refuse_open_coefficients(target: LogPosterior, flat: Array) -> None:
    """The likelihood may be level along a flat coefficient, or a combination of them."""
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
