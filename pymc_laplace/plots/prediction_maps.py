"""Maps of a prediction, on points, a grid or polygons."""

import re
from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.types import Array
from pymc_laplace.extras import require
from pymc_laplace.plots.canvas import panels, pyplot
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import is_default

COLOURS = {"sd": "Purples", "exceedance": "YlOrRd"}
EMPTIEST = 20  # the most cells of a grid for each point on it


def maps(
    prediction: Any,
    where: Any = None,
    columns: str | Sequence[str] = ("mean", "sd"),
    *,
    sites: Any = None,
    axes: Any = None,
    **style: Any,
) -> Array:
    """Map a prediction and its uncertainty, in one panel for each column.

    Points on a regular grid, whole or masked, fill their cells. Other points are dots. Along a
    single coordinate the values are a curve, and the mean has its interval as a band.

    Parameters
    ----------
    prediction
        A result of `predict`, a table of `Fit.effects`, or a dict of columns.
    where
        The place of each point: one or two columns of coordinates, or a GeoSeries of points or
        polygons. The default is the field's coordinates in `prediction`. If its index holds the
        names of the prediction's areas, it is matched by them.
    columns
        What to map, such as `"mean"`, `"sd"`, `"upper"` or `"exceedance"`.
    sites
        Coordinates to mark on top, such as those of the data.
    axes
        One for each column.
    **style
        For matplotlib, in every panel: `cmap`, `vmin`, `vmax`, `norm` and the like.

    Returns
    -------
    numpy.ndarray
        The axes.
    """
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names:
        raise ValueError("`columns` is empty. Name at least one, such as 'mean'.")
    values = [_column(prediction, name) for name in names]
    places = _places(_own_coordinates(prediction) if where is None else _matched(where, prediction))
    if any(len(own) != len(places) for own in values):
        raise ValueError(
            f"`where` has {len(places):,} rows, but the prediction has {len(values[0]):,} points."
        )
    _refuse_copies(prediction, places)
    marks = None if sites is None else inputs.matrix(sites, "sites")
    dimensions = places.shape[1] if isinstance(places, np.ndarray) else 2
    if marks is not None and marks.shape[1] != dimensions:
        raise ValueError(f"`sites` has {marks.shape[1]} columns, but the map has {dimensions}.")
    axes = panels(axes, len(names), *_layout(places))
    for ax, name, own in zip(axes, names, values, strict=True):
        if dimensions == 1:
            _curve(ax, places[:, 0], own, _band(prediction) if name == "mean" else None, style)
            if marks is not None:
                ax.plot(marks, 0 * marks, "k|", transform=ax.get_xaxis_transform())
        else:
            _map(ax, places, own, _with_defaults(name, style))
            if marks is not None:
                ax.scatter(*marks.T, s=9, color="black", edgecolors="white", linewidths=0.4)
        ax.set_title(_title(prediction, name))
    return axes


def _column(prediction: Any, name: str) -> Array:
    if not hasattr(prediction, "keys"):
        raise TypeError("`prediction` must be a result of predict, a table or a dict of columns.")
    if name not in prediction:
        remedy = " Pass `threshold` to predict." if name == "exceedance" else ""
        raise ValueError(f"The prediction has no {name!r}, only {list(prediction)}.{remedy}")
    if "threshold" in getattr(prediction[name], "dims", ()):
        raise ValueError("Choose one threshold to map, as in prediction.sel(threshold=1.0).")
    if "category" in getattr(prediction[name], "dims", ()):
        raise ValueError("Choose one category to map, as in prediction.sel(category=0).")
    return np.atleast_1d(inputs.column(prediction[name], name))


def _refuse_copies(prediction: Any, places: Any) -> None:
    """Several years at one place would hide each other."""
    coords, table = getattr(prediction, "coords", {}), isinstance(prediction, pd.DataFrame)
    copies = {n: coords[n].values for n in coords if str(n).endswith(("_time", "_by"))}
    if table and "x0" in prediction and prediction.index.nlevels > 1:
        copies = {prediction.index.names[0]: prediction.index.get_level_values(0)}
    if isinstance(places, np.ndarray) and places.shape[1] == 1:
        return
    for name, own in copies.items():
        if len(np.unique(own)) > 1 and pd.DataFrame(np.asarray(places)).duplicated().any():
            raise ValueError(
                f"The same places occur for several values of {name!r}. Map one at a time, as "
                f"in prediction.isel(point=prediction[{name!r}] == value) or table.loc[value]."
            )


def _own_coordinates(prediction: Any) -> Array:
    known = getattr(prediction, "coords", prediction)
    names = [name for name in known if re.fullmatch(r"(.+_)?x\d+", str(name))]
    fields = [
        np.column_stack([prediction[name] for name in own])
        for _, own in groupby(names, lambda name: name.rpartition("x")[0])
    ]
    if not fields or not all(np.array_equal(own, fields[0]) for own in fields):
        raise ValueError(
            "The prediction does not hold the coordinates of exactly one field. Pass the "
            "coordinates or the polygons of its points as `where`."
        )
    return fields[0]


def _matched(where: Any, prediction: Any) -> Any:
    """The rows of `where` for the prediction's areas or groups, if its index holds their labels."""
    if not isinstance(where, pd.Series | pd.DataFrame) or not where.index.is_unique:
        return where
    coords = getattr(prediction, "coords", {})
    found = [pd.Index(coords[name].values) for name in coords if str(name).endswith("_label")]
    found += [prediction.index] if isinstance(prediction, pd.DataFrame) else []
    for labels in found:
        distinct = labels.is_unique and not is_default(labels)
        if distinct and not is_default(where.index) and labels.isin(where.index).all():
            return where.loc[labels]
    return where


def _places(where: Any) -> Any:
    """A GeoSeries of shapes, or an array of coordinates."""
    if hasattr(where, "geom_type") and (where.geom_type != "Point").any():
        return where.geometry
    places = inputs.matrix(where, "where")
    check_finite(places, "where")
    if places.shape[1] > 2:
        raise ValueError(
            f"The points have {places.shape[1]} coordinates. Pass the two to draw, such as "
            "longitude and latitude, as `where`."
        )
    return places


def _layout(places: Any) -> tuple[tuple[float, float], bool]:
    """The size of a panel, and whether the region is so wide that panels are stacked."""
    corners = places if isinstance(places, np.ndarray) else places.total_bounds.reshape(2, 2)
    extent = np.ptp(corners, axis=0)
    if len(extent) == 1 or not extent.all():
        return (4.6, 3.5), False
    ratio = float(np.clip(extent[1] / extent[0], 0.2, 1.6))
    width = 7.5 if ratio < 0.6 else 4.8
    return (width, (width - 1.4) * ratio + 0.8), ratio < 0.6


def _with_defaults(name: str, style: dict[str, Any]) -> dict[str, Any]:
    limits = {"vmin": 0, "vmax": 1} if name == "exceedance" and "norm" not in style else {}
    return {"cmap": COLOURS.get(name, "viridis"), **limits, **style}


def _map(ax: Any, places: Any, values: Array, style: dict[str, Any]) -> None:
    values = np.where(np.isfinite(values), values, np.nan)
    if not isinstance(places, np.ndarray):
        colours = _polygons(ax, places, values, style)
    elif (grid := _grid(places)) is not None:
        (x, column), (y, row) = grid
        image = np.full((len(y), len(x)), np.nan)
        image[row, column] = values
        colours = ax.pcolormesh(x, y, image, **{"shading": "nearest", "rasterized": True, **style})
        ax.set_aspect("equal")
    else:
        size = float(np.clip(20_000 / len(values), 1, 45))
        dots = {"s": size, "edgecolors": "0.4", "linewidths": 0.3 * (size > 15)}
        colours = ax.scatter(*places.T, c=values, **dots | style)
        ax.set_aspect("equal")
    # An inset keeps the bar as tall as the map, whatever its aspect.
    ax.figure.colorbar(colours, cax=ax.inset_axes((1.03, 0, 0.035, 1)))


def _polygons(ax: Any, shapes: Any, values: Array, style: dict[str, Any]) -> Any:
    style = {"edgecolor": "0.35", "linewidth": 0.3, **style}
    colours = pyplot().cm.ScalarMappable(style.pop("norm", None), style.pop("cmap"))
    colours.set_clim(style.pop("vmin", None), style.pop("vmax", None))
    colours.norm.autoscale_None(np.ma.masked_invalid(values))
    series = require("geopandas", "examples").GeoSeries(shapes.to_numpy(), crs=shapes.crs)
    series.plot(ax=ax, color=colours.to_rgba(np.ma.masked_invalid(values)), **style)
    ax.set(xlabel="", ylabel="")
    return colours


def _grid(places: Array) -> list[tuple[Array, Array]] | None:
    """For each axis, the centres of the cells and the cell of each point, if there is a grid."""
    found, cells = [], 1
    for coordinate in places.T:
        low, extent = coordinate.min(), np.ptp(coordinate)
        if extent == 0:
            return None
        gaps = np.diff(np.unique(coordinate))
        count = round(extent / np.median(gaps[gaps > 1e-6 * extent]))
        position = (coordinate - low) * count / extent
        cells *= count + 1
        irregular = count < 2 or np.abs(position - position.round()).max() > 0.05
        if irregular or cells > EMPTIEST * len(places):
            return None
        found.append((low + np.linspace(0, extent, count + 1), position.round().astype(int)))
    return found


def _band(prediction: Any) -> list[Array] | None:
    ends = ("lower", "upper")
    return (
        [_column(prediction, end) for end in ends] if all(e in prediction for e in ends) else None
    )


def _curve(
    ax: Any, x: Array, values: Array, band: list[Array] | None, style: dict[str, Any]
) -> None:
    order = np.argsort(x)
    (line,) = ax.plot(x[order], values[order], **style)
    if band is not None:
        low, high = (end[order] for end in band)
        ax.fill_between(x[order], low, high, color=line.get_color(), alpha=0.2, linewidth=0)


def _title(prediction: Any, name: str) -> str:
    column = prediction[name]
    if name == "exceedance" and hasattr(column, "coords"):
        level = column.coords.get("threshold", column.attrs.get("threshold"))
        if level is not None:
            return f"probability above {float(level):.4g}"
    return "standard deviation" if name == "sd" else name
