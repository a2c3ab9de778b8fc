"""The forms of smooths: along one covariate, and over several."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.indexing import sorted_rows
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.priors.basis import Basis
from pymc_laplace.core.priors.spline import Spline
from pymc_laplace.core.priors.tensor import Tensor
from pymc_laplace.core.priors.thin_plate import ThinPlate
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect_form import SIGMA, EffectForm, Labels, Location, OnLine
from pymc_laplace.declaring.explicit import Colouring
from pymc_laplace.tables import inputs
from pymc_laplace.tables.coordinates import warn_if_far
from pymc_laplace.tables.labels import aligned


class _Smooth(EffectForm):
    data_names, dimension, is_curve, has_edf = ("x",), "x", True, True

    def whitened(self, prior: Basis, params: Columns) -> Colouring:
        scales = prior.scales(tuple(params.values()))[:, None]
        return Colouring(prior.variables, lambda z: pt.dot(prior.basis, scales * z))


@dataclass(frozen=True)
class CurveForm(_Smooth, OnLine):
    k: int
    period: float | None
    roles = (SIGMA,)

    @property
    def cyclic(self) -> bool:
        return self.period is not None

    def build(self, data: Columns, active: Array) -> Structure:
        x, position = np.unique(self.checked(data["x"]), return_inverse=True)
        if self.cyclic:
            return self.lookup(Tensor(x[:, None], [self.k], [self.period]), position)
        return self.lookup(Spline(x, self.k), position)

    def axes(self, prior: Basis, labels: Labels) -> list[pd.Index]:
        return [labels.on_line(prior.x[:, 0]).rename(self.dimension)]


@dataclass(frozen=True)
class SurfaceForm(_Smooth):
    """With one `k` it is isotropic, and with one for each column a tensor product."""

    k: tuple[int, ...]
    periods: tuple[float | None, ...]

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        return (SIGMA,) * len(self.k)

    def _checked(self, x: Array) -> Array:
        if x.shape[1] != len(self.periods):
            raise ValueError(
                f"`x` has {x.shape[1]} columns, but the smooth has {len(self.periods)}. Give a row "
                "for each point."
            )
        check_finite(x, "x")
        return x

    def build(self, data: Columns, active: Array) -> Structure:
        position, x = sorted_rows(self._checked(data["x"]))
        prior = ThinPlate(x, *self.k) if len(self.k) == 1 else Tensor(x, self.k, self.periods)
        return self.lookup(prior, position)

    def design(self, prior: Prior, rows: Columns) -> Design:
        return Design.at(rows["x"].astype(float))

    def axes(self, prior: Basis, labels: Labels) -> list[pd.Index]:
        names = labels.columns or [f"x{k}" for k in range(len(self.periods))]
        return [pd.MultiIndex.from_arrays(list(prior.x.T), names=names)]

    def locate(self, name: str, value: Any, prior: Basis, labels: Labels) -> Location:
        x = np.atleast_2d(inputs.numbers(aligned(value, 1, labels.columns, f"at[{name!r}]"), "x"))
        location = self.located(name, inputs.matrix(x, "x"), prior, labels)
        for k, period in enumerate(self.periods):
            if period is None:
                warn_if_far(f"column {k} of {name!r}", x[:, k], prior.x[:, k])
        return location

    def located(self, name: str, values: Array, prior: Any, labels: Labels) -> Location:
        columns = enumerate(self._checked(values).T)
        return Location(values, {f"{name}_x{k}": column for k, column in columns})
