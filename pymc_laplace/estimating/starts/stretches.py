"""Starts for rotated fields, whose likelihood may have peaks in several directions.

The variables behind a stretch may be its own two numbers, or two ranges and an angle with any
bounds. So a start is chosen for the stretch, and z is then solved for.
"""

from collections.abc import Iterator

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.model.scales import Scales

STRONG = 2.0  # the log of the ratio of the ranges, in a start with a direction
ONWARD = 0.4  # radians, by which a run that an angle's bound has stopped is turned on
# Of the entries behind the stretch. An angle cannot move where the two ranges are equal.
NUDGES = (0.5, -0.5)


class Stretch:
    """Of one or more fields. `entries` marks those of z that set it."""

    def __init__(self, scales: Scales, entries: Array, ls: object, stretch: object) -> None:
        self.entries, self.sized = entries, scales.moved[entries]
        self._values = scales.graph.of_z([ls, stretch])

    def _at(self, z: Array) -> Array:
        ls, stretch = self._values(z)
        return np.append(stretch, np.log(ls))

    def moved(self, z: Array, stretch: Array, reference: Array) -> Array:
        """z with this stretch and its own mean range, or as near as the variables' bounds allow."""
        from scipy.optimize import least_squares  # slow to import

        target, z = np.append(stretch, self._at(z)[2]), z.copy()

        def residual(values: Array) -> Array:
            z[self.entries] = values
            # The small pull keeps a bounded variable off its bound.
            return np.append(self._at(z) - target, 0.02 * (values - reference[self.entries]))

        pattern = np.where(self.sized, (-1) ** np.cumsum(self.sized), 1)
        starts = (reference[self.entries] + nudge * pattern for nudge in NUDGES)
        with np.errstate(all="ignore"):
            runs = [least_squares(residual, start, ftol=1e-3, max_nfev=20) for start in starts]
        z[self.entries] = min(runs, key=lambda run: run.cost).x
        return z

    def directions(self, z: Array) -> Iterator[Array]:
        """With the long axis along each coordinate, and along each diagonal."""
        for stretch in STRONG * np.array([[1, 0], [0, 1], [-1, 0], [0, -1]]):
            yield self.moved(z, stretch, z)

    def turned(self, z: Array, reference: Array) -> Iterator[Array]:
        """A little either way. Past one bound of an angle, the same ellipses lie at the other."""
        h = complex(*self._at(z)[:2])
        for turned in h * np.exp(2j * ONWARD * np.array([-1, 1])):
            yield self.moved(z, np.array([turned.real, turned.imag]), reference)


def find_stretches(scales: Scales) -> list[Stretch]:
    graph, stretches = scales.graph, {}
    for submodel, params in zip(graph.submodels, graph.expressions, strict=True):
        for form, values in zip(submodel.spec.effects, params.effects, strict=True):
            for k in (k for k, role in enumerate(form.roles) if role.kind == "stretch"):
                if (entries := graph.reaching([values[k]])).any():
                    stretches[entries.tobytes()] = Stretch(scales, entries, *values[k - 1 : k + 1])
    return list(stretches.values())
