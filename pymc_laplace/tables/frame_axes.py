"""The columns of a GeoDataFrame that are coordinates in the system of its shapes."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.tables.places import CoordinateSystem, coordinate_system, crs_of
from pymc_laplace.tables.rasters import AXES

SLACK = 0.02  # of the map's width, for coordinates that were rounded


@dataclass(frozen=True)
class FrameAxes:
    """Each of the `columns` runs east, for 0, or north."""

    system: CoordinateSystem | None = None
    columns: Mapping[str, int] = field(default_factory=dict)

    @classmethod
    def of(cls, data: Any, used: pd.DataFrame, rows: Array) -> "FrameAxes":
        """Among the columns that are `used` at these rows. Each must lie in its row's shape."""
        if (crs := crs_of(data)) is None:
            return cls()
        bounds, columns = data.geometry.bounds.to_numpy()[rows], {}
        if not (known := np.isfinite(bounds).all(axis=1)).any():
            return cls()
        low, high = bounds[known, :2], bounds[known, 2:]
        slack = SLACK * (high.max(axis=0) - low.min(axis=0)).max()
        for name, column in used.select_dtypes("number").items():
            for k in (k for k in (0, 1) if str(name).lower() in AXES[k]):
                values = column.to_numpy()[known]
                if np.abs(values - values.clip(low[:, k], high[:, k])).max() <= slack:
                    columns[str(name)] = k
        if not (columns or data.geometry.name in used):
            return cls()
        return cls(coordinate_system(None, low, None, crs), columns)

    def check(self, data: Any, used: pd.DataFrame) -> None:
        """That the same columns of new rows are not in another system."""
        crs = crs_of(data)
        if not (self.system and crs) or crs.equals(self.system.crs, ignore_axis_order=True):
            return
        own = FrameAxes.of(data, used, np.arange(len(used))).columns
        if names := [name for name in self.columns if name in own]:
            raise ValueError(
                f"The new frame's {names} are in {crs.name!r}, but the fitted ones were in "
                f"{self.system.crs}. Change it with `.to_crs`, and compute those columns again."
            )
