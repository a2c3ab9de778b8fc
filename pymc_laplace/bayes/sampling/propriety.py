"""Whether the posterior has a finite mass, where a prior has none."""

from contextlib import suppress

import numpy as np

from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array
from pymc_laplace.estimating.problem import Objective
from pymc_laplace.estimating.restricted import restricted_likelihood

FAR = 2.0 ** np.arange(1, 41)  # distances at which any proper prior has begun to fall
NEAR = 2.0 ** np.arange(1, 7)  # and those at which the likelihood is tried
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
    """Linear coefficients are left to `refuse_open_coefficients`, which is exact."""
    for side, j in np.argwhere(flat & ~target.linear):
        ladder = _ladder(point, j, (2 * side - 1) * NEAR * max(sd[j], 1))
        if target(ladder[2:3]).failure[0]:  # on a plateau the curvature is next to nothing
            ladder = _ladder(point, j, (2 * side - 1) * NEAR)
        if _levels_off(target, ladder) or _widens(target, ladder[1:3], flat[0] & flat[1]):
            (name,) = target.names(np.arange(target.size) == j)
            raise ValueError(
                f"The posterior is improper: the prior of {name!r} is flat, and the likelihood "
                f"falls too slowly as it {('shrinks', 'grows')[side]}. {REMEDY}"
            )


def _levels_off(target: LogPosterior, ladder: Array) -> bool:
    """Whether the likelihood is constant far out. Where it loses its digits, it is not."""
    with np.errstate(invalid="ignore"):
        return bool((np.abs(np.diff(target(ladder).logp - target.rest(ladder)))[1:] < 0.01).any())


def _widens(target: LogPosterior, ends: Array, flat: Array) -> bool:
    """Whether the mass fails to fall once the flat coefficients, which spread, are integrated.

    So it does for a flat prior on the scale of two groups, beside a flat intercept.
    """
    problem, graph = target.problem.with_method(Laplace()), target.graph
    natural, which = target.natural(ends), _coefficients(target, flat)
    try:
        zs = [graph.to_z({u.name: natural[u.name][i] for u in graph.unknowns}) for i in (0, 1)]
        function = (
            restricted_likelihood(problem, which, zs[0]) if which.any() else Objective(problem)
        )
        falls = -np.diff([function.value(z) for z in zs])[0]
    except (NumericalError, ValueError):  # a value has overflowed
        return False
    return bool(0 < falls < np.diff(target.rest(ends))[0] + 0.1)


def _coefficients(target: LogPosterior, flat: Array) -> Array:
    """The marked linear ones, among the entries of the graph's own vector."""
    which, linear = np.zeros(target.graph.size, bool), target.problem.predictor.linear
    for u, span in zip(target.graph.unknowns, target.spans, strict=True):
        which[u.span] = flat[span].all() and linear[u.span].all()
    return which


def refuse_open_coefficients(target: LogPosterior, flat: Array) -> None:
    """The likelihood may be level along a flat coefficient, or a combination of them."""
    problem, which = target.problem, _coefficients(target, flat)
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
