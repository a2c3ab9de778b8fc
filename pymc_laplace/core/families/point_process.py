"""The counts of a Poisson process in cells, with the log of its intensity as the predictor."""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.base import Density, LogLinkFamily, Scipy, check_counts, datum
from pymc_laplace.core.families.poisson import PoissonDensity
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class PointProcessFamily(LogLinkFamily):
    area: Array = datum()
    name = "PointProcess"
    whole = canonical = True

    @property
    def trials(self) -> Array:  # type: ignore[override]
        return self.area

    def check(self, y: Array) -> None:
        remedy = "Make the frame with pml.point_pattern."
        refuse_rows(
            ~(self.area > 0) | np.isinf(self.area), self.area, "`area` must be positive", remedy
        )
        check_counts(y, remedy)

    def density(self, y: Array) -> Density:
        density = PoissonDensity(y)
        density.log_centre = density.log_centre - np.log(self.area)
        return density

    def initial(self, y: Array) -> Array:
        """An empty sliver at a coast says nothing of a high intensity."""
        return np.log((y + 0.5) / np.where(y > 0, self.area, np.max(self.area)))

    def variance(self, f: Array) -> Array:
        return self.mean(f)

    def distribution(self, f: Array) -> Scipy:
        return Scipy("poisson", self.mean(f))
