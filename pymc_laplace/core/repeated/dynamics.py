"""How the copies of an effect follow each other in time."""

from dataclasses import dataclass

from pymc_laplace.core.priors.walk import walk_over
from pymc_laplace.core.repeated.series import Clock, Series
from pymc_laplace.core.repeated.walks import CentredWalks, Walks
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class Dynamics:
    """An autoregression, or a walk of this order. A `step` is so many units of time."""

    step: int = 1
    walk: int = 0
    center: bool = False

    def series(self, labels: Array) -> Series:
        """Over the distinct, sorted labels of the data."""
        time = labels[:, -1]
        if self.center:
            return CentredWalks(labels, walk_over(time, self.walk, self.step)[0])
        return (Walks if self.walk else Series)(labels, Clock(self.step, int(time.min())))
