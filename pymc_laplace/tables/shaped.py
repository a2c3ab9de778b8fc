"""A prediction as a GeoDataFrame."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_laplace.tables.places import crs_of
from pymc_laplace.tables.polygons import Shapes


def beside_shapes(prediction: xr.Dataset, shapes: Any) -> pd.DataFrame:
    """Any dimension beside the points goes into the names of the columns."""
    columns = {}
    for name, values in prediction.items():
        others = [dim for dim in values.dims if dim != "point"]
        for place in np.ndindex(*(values.sizes[dim] for dim in others)):
            own = values.isel(dict(zip(others, place, strict=True)))
            labels = (own[dim].item() for dim in others)
            words = (f"{v:.12g}" if isinstance(v, float) else str(v) for v in labels)
            columns["_".join([str(name), *words])] = own.values
    table = Shapes(np.asarray(shapes.geometry), crs_of(shapes)).beside(
        pd.DataFrame(columns, shapes.index)
    )
    table.attrs = dict(prediction.attrs)
    return table
