"""The first order has false maxima, at which huge effects fit single rows."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.fading import Faded
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.methods.laplace import Expansion
from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.problem import Function, Objective


def diffuse_sd(marginal: Marginal, mode: Gaussian[Any]) -> float:
    """The largest standard deviation that the data leave, if the series fails there, or else 0."""
    with marginal.working():
        at = Expansion(mode, 4)
        c = at.hessian.variance
        lost = Faded(marginal.spec.family, at.D[3], at.D[4], c).discarded
    next_term = (np.abs(at.D[4]) * c**2 / 8)[lost].sum()
    return float(np.sqrt(c[lost].max())) if next_term > 1 else 0.0


def is_diffuse(function: Function, z: Array) -> bool:
    """Whether this function is a first order that cannot be trusted at z."""
    if not isinstance(function, Objective):
        return False
    try:
        function.value(z)
    except NumericalError:  # the effects are so large that their mode is lost in rounding
        return True
    return any(
        marginal.spec.method.first_order
        and (result.error_estimate or diffuse_sd(marginal, result.gaussian))
        for marginal, result in zip(function.marginals, function.results, strict=True)
    )


def referee(function: Function, points: Sequence[Array]) -> int | None:
    """The highest of these maxima by ELA, if the first order fails at some of them only."""
    try:
        if len({is_diffuse(function, z) for z in points}) == 1:
            return None
        assert isinstance(function, Objective)
        judge = function.with_method(ELA(tuning.REFEREE_DRAWS))
        return int(np.argmax([judge.value(z) for z in points]))
    except NumericalError:
        return None
