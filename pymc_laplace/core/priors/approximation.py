"""How a field is computed."""

from dataclasses import dataclass
from typing import Literal

import numpy as np


@dataclass(frozen=True)
class Approximation:
    """Enough to compute a declared field in the same way again."""

    kind: Literal["mesh", "vecchia", "exact"]
    sides: tuple[float, ...] = ()  # of a mesh's triangles along each axis; none for the declared
    neighbors: int = 0
    steps: tuple[int, ...] = ()  # of the metric that chooses the neighbours
    extrapolates: bool = True  # see `FieldPrior`

    @property
    def closeness(self) -> tuple[int, float]:
        """Orders the approximations of one field."""
        fineness = 1 / np.prod(self.sides) if self.sides else self.neighbors
        return ("mesh", "vecchia", "exact").index(self.kind), float(fineness)

    def __str__(self) -> str:
        if self.kind == "exact":
            return "the exact field"
        if self.kind == "vecchia":
            return f"Vecchia's approximation with {self.neighbors} neighbours"
        sides = " by ".join(dict.fromkeys(f"{side:.3g}" for side in self.sides))
        return f"a mesh with edges of {sides}" if sides else "the declared mesh"


EXACT = Approximation("exact")
