"""Several families in one GLMM."""

from collections.abc import Callable, Sequence
from typing import Any

import pytensor.tensor as pt

from pymc_laplace.core.families.mixed import MixedFamily
from pymc_laplace.declaring.families.base import DeclaredFamily, FamilyForm


class _ByRow(MixedFamily, FamilyForm):
    standard = False

    def _chosen(self, function: Callable[[Any, Any], Any]) -> Any:
        rows = [pt.eq(self.which, k) for k in range(len(self.parts))]
        return sum(
            pt.where(own, function(part, own), 0.0)
            for part, own in zip(self.parts, rows, strict=True)
        )

    def dist(self, f: Any) -> Any:
        return self._chosen(lambda part, own: part.dist(pt.where(own, f, 0.0)))

    def weighted_logp(self, y: Any, f: Any, weights: Any) -> Any:
        return self._chosen(lambda part, own: part.weighted_logp(y, f, weights * own))

    def support_point(self, f: Any) -> Any:
        return self._chosen(lambda part, own: part.support_point(f))


class ByPosition(DeclaredFamily):
    """Row i has the family `families[which[i]]`."""

    def __init__(self, families: Sequence[DeclaredFamily], which: Any) -> None:
        parts = tuple(family._form.given(family._inputs) for family in families)
        super().__init__(_ByRow(tuple(f._form for f in families)), *_ByRow(parts, which).inputs)
