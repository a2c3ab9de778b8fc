"""Arms of a posterior: long, low ridges, as where one variance vanishes and another takes over.

A small share of the mass lies there, but so far out that it counts in every standard deviation.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np

from pymc_laplace.bayes.sampling.peaks import Abandoned, PosteriorPeak, ascend
from pymc_laplace.bayes.sampling.target import LogPosterior
from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.types import Array

DEPTH = 9.0  # of the log-density below the peak, at which an arm ends
STEPS = 4.5 * 1.45 ** np.arange(7)  # in standard deviations; a normal density ends before the first
ROUGH = 0.3  # of the log-density, for the other entries at each step


def arms(target: LogPosterior, peak: PosteriorPeak) -> Array:
    """Rows of points along the profile of each entry that is no coefficient, on both sides."""
    points = []
    for j in np.flatnonzero(~target.coefficients):
        for sign in (-1, 1):
            with suppress(NumericalError, Abandoned):
                for point in _profile(target, peak, sign * peak.basis[j] / peak.sd[j]):
                    points.append(point)
    return np.reshape(points, (-1, target.size))


def _profile(target: LogPosterior, peak: PosteriorPeak, axis: Array) -> Iterator[Array]:
    """`axis` is the entry's direction in the peak's whitened coordinates."""
    others = peak.basis @ np.linalg.svd(axis[None]).Vh[1:].T
    point, reached, direction = peak.centre, 0.0, peak.basis @ axis
    for step in STEPS:
        ahead = point + (step - reached) * direction
        value, slopes = target.slopes(ahead, others)
        if value + slopes @ slopes < peak.logp - DEPTH:  # twice the gain of a Newton step
            return
        free = np.ones(others.shape[1], bool)
        ahead, value = ascend(target, ahead, others, np.eye(len(free)), free, tolerance=ROUGH)
        if value < peak.logp - DEPTH:
            return
        point, reached, direction = ahead, step, (ahead - point) / (step - reached)
        yield point
