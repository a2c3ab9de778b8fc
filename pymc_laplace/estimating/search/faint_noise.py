"""Noise that is faint beside the effects, but not zero.

Each standard deviation starts at a share of the responses' spread, and its boundary lies at a
millionth of that. What the data resolve is set by the noise, however, which may be far less.
"""

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.problem import Objective, Problem


def faint_noise(problem: Problem, z: Array) -> Array:
    """The noise over its start, for each entry of z that sets an sd beside it, and else 1."""
    scales, finest = problem.scales, np.ones(len(z))
    shares = np.exp(scales.log_sizes(z) - problem.starts.log_targets)
    for i in np.flatnonzero((shares > tuning.EDGE) & (shares < tuning.FAINT_NOISE)).tolist():
        noise = scales.sizes[i]
        if noise.effect is not None or noise.role.kind != "sd" or not _is_needed(problem, z, i):
            continue
        for slot, (submodel, effect, role) in enumerate(scales.slots):
            is_sd = role is noise.role if effect is None else role.kind != "range"
            if is_sd and submodel == noise.submodel:
                finest[scales.reaching(slot)] = shares[i]
    return finest


def _is_needed(problem: Problem, z: Array, i: int) -> bool:
    """Whether half of this noise fits much worse. On the way to a noise of zero it does not."""
    function = Objective(problem.with_method(Laplace()))
    with suppress(NumericalError):
        half = {i: problem.scales.log_sizes(z)[i] - np.log(2)}
        less = problem.starts.moved(z, half, problem.starts.everything)
        return function.value(less) < function.value(z) - tuning.FELT
    return False


def first_felt(problem: Problem, moved: Callable[[float], Array], least: float) -> float:
    """The shortest move that changes the likelihood, from `least` up to 1.

    A variance within the groups of a large one shows beside the noise. One between them does not.
    """
    function, length = Objective(problem.with_method(Laplace())), least
    with suppress(NumericalError):
        here = function.value(moved(0.0))
        while length < 1 and abs(function.value(moved(length)) - here) < tuning.FELT:
            length *= 4
    return min(length, 1.0)
