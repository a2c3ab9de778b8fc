"""Maps of a prediction, on points, a grid or polygons."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.extras import require
from pymc_laplace.plots.canvas import label_map, literal, panels, wrapped
from pymc_laplace.plots.cells import lattice_cells
from pymc_laplace.plots.colours import OPTIONS, ColourScale, surrounds
from pymc_laplace.plots.places import Places, as_points, split
from pymc_laplace.prediction.quantities import attributes
from pymc_laplace.tables import inputs
from pymc_laplace.tables.places import CoordinateSystem, crs_of
from pymc_laplace.tables.rasters import is_grid

MOST = 60  # panels that a figure of its own can hold


def maps(
    prediction: Any,
    where: Any = None,
    columns: str | Sequence[str] | None = None,
    *,
    by: Any = None,
    label: str | None = None,
    centre: float | None = None,
    sites: Any = None,
    axes: Any = None,
    **style: Any,
) -> Array:
    """Map a prediction and its uncertainty, in one panel for each column or for each year.

    Points on a grid fill their cells, also if it is masked, turned or curved. Other points are
    dots. Along a single coordinate the values are a curve, and the mean has its interval as a band.
    Each column has a colour scale of its own.

    Parameters
    ----------
    prediction
        A result of `predict` or `predict_shapes`, totals by polygons, a table of `Fit.effects`, or
        a dict of columns.
    where
        The place of each point: one or two columns of coordinates, or a GeoSeries of points or
        polygons. The default is the prediction's own places.
        If its index holds the
        names of the prediction's areas, it is matched by them.
    columns
        What to map, such as `"upper"` or `"exceedance"`. The default is `"mean"` and `"sd"`, or
        with `by` the mean alone.
    by
        A label for each point, or the name of an effect's time or `by`, such as `"year"`. Each
        label gets a panel, and they share one colour scale, so that they can be compared.
    label
        The quantity, for the colour bars. The default comes from the prediction.
    centre
        The value that stands for no effect, from which the colours diverge: 1 for ratios, which
        get a logarithmic scale, or 0. It is the default for maps of the effects alone.
    sites
        Coordinates to mark on top, such as those of the data. Shapes are brought to the coordinate
        system of `where`.
    axes
        One for each panel.
    **style
        For matplotlib, in every panel: `cmap`, `vmin`, `vmax`, `norm` and the like.

    Returns
    -------
    numpy.ndarray
        The axes.

    Examples
    --------
    >>> risks = {"mean": [0.5, 0.9, 1.2, 2.0], "sd": [0.1, 0.1, 0.2, 0.4]}
    >>> xy = [[0, 0], [0, 1], [1, 0], [1, 1]]
    >>> len(pml.plots.maps(risks, xy, label="relative risk", centre=1))
    2
    """
    if columns is None:
        columns = ("mean", "sd") if by is None else "mean"
    names = [columns] if isinstance(columns, str) else list(columns)
    if not names:
        raise ValueError("`columns` is empty. Name at least one, such as 'mean'.")
    if by is not None and len(names) > 1:
        raise ValueError("With `by`, map one column at a time.")
    if centre is not None and "norm" in style:
        raise ValueError("`centre` and `norm` both set the colour scale. Pass one of them.")
    crs = crs_of(prediction if where is None else where)
    if is_grid(prediction) and "point" not in prediction.dims and where is None:
        _check_columns(prediction, names)
        prediction, where, crs = as_points(prediction, names)
    _check_columns(prediction, names)
    values, places = [_column(prediction, name) for name in names], Places.of(prediction, where)
    if any(len(column) != len(places) for column in values):
        raise ValueError(
            f"`where` has {len(places):,} rows, but the prediction has {len(values[0]):,} points."
        )
    groups, attrs = split(prediction, by, places), attributes(prediction)
    if axes is None and len(groups) > MOST:
        raise ValueError(f"`by` has {len(groups):,} labels. For over {MOST} panels, pass `axes`.")
    if crs and crs_of(sites):
        sites = CoordinateSystem(crs.srs).read(sites)
    marks = None if sites is None else inputs.matrix(sites, "sites")
    if marks is not None and marks.shape[1] != places.dimensions:
        raise ValueError(
            f"`sites` has {marks.shape[1]} columns, but the map has {places.dimensions}."
        )
    if centre is None and "centre" in attrs and surrounds(style, attrs["centre"]):
        centre = attrs["centre"]
    quantity = literal(attrs.get("quantity", "")) if label is None else label
    (size, across), own_figure = _layout(places, len(names), len(groups)), axes is None
    axes = panels(axes, len(names) * len(groups), size, across)
    for shown, name, column in zip(axes.reshape(len(names), -1), names, values, strict=True):
        words = _words(prediction, name, quantity)
        if places.dimensions == 1:
            band = _band(prediction) if name == "mean" else []
            for ax, rows in zip(shown, groups.values(), strict=True):
                _curve(ax, places[rows], [v[rows] for v in (column, *band)], marks, style)
                ax.set_ylabel(wrapped(words, size[1]))
            continue
        scale = ColourScale(name, column, centre, style)
        others = {key: value for key, value in style.items() if key not in OPTIONS}
        for ax, rows in zip(shown, groups.values(), strict=True):
            _map(ax, places[rows], column[rows], scale, others)
            if marks is not None:
                ax.scatter(
                    *places.unbroken(marks).T,
                    s=9,
                    color="black",
                    edgecolors="white",
                    linewidths=0.4,
                )
        _same_extent(shown, places.names)
        scale.bar(shown, words, size[1] * (1 + (len(shown) > across)) - 0.8)
    for k, (ax, key) in enumerate(zip(axes, groups, strict=True) if by is not None else ()):
        ax.set_title(literal(f"{key:g}" if isinstance(key, float) and key % 1 == 0 else key))
        if own_figure and places.dimensions > 1:  # only the outer panels need coordinates
            ax.tick_params(labelleft=k % across == 0, labelbottom=k + across >= len(axes))
            ax.yaxis.label.set_visible(k % across == 0)
            ax.xaxis.label.set_visible(k + across >= len(axes))
    return axes


def _check_columns(prediction: Any, names: list[str]) -> None:
    if not hasattr(prediction, "keys"):
        raise TypeError("`prediction` must be a result of predict, a table or a dict of columns.")
    for name in names:
        if name not in prediction:
            remedy = " Pass `threshold` to predict." if name == "exceedance" else ""
            raise ValueError(f"The prediction has no {name!r}, only {list(prediction)}.{remedy}")
        if "threshold" in getattr(prediction[name], "dims", ()):
            raise ValueError("Choose one threshold to map, as in prediction.sel(threshold=1.0).")
        if "category" in getattr(prediction[name], "dims", ()):
            raise ValueError("Choose one category to map, as in prediction.sel(category=0).")


def _column(prediction: Any, name: str) -> Array:
    return np.atleast_1d(inputs.column(prediction[name], name))


def _words(prediction: Any, name: str, quantity: str) -> str:
    """What a column is, in full."""
    column, prob = prediction[name], getattr(prediction, "attrs", {}).get("prob")
    if name == "exceedance" and hasattr(column, "coords"):
        level = column.coords.get("threshold", column.attrs.get("threshold"))
        if level is not None:
            return f"probability that {quantity or 'it'} exceeds {float(level):.4g}"
    if name in ("mean", "estimate"):
        return quantity or name
    limit = f"{name} {100 * prob:g}% limit" if prob else f"{name} limit"
    known = {"sd": "standard deviation", "se": "standard error", "mode": "mode"}
    known |= {"lower": limit, "upper": limit}
    if name not in known:
        return literal(name)
    return f"{known[name]} of {quantity}" if quantity else known[name]


def _layout(places: Places, columns: int, groups: int) -> tuple[tuple[float, float], int]:
    """The size of a panel, and how many stand side by side. Wide regions are stacked."""
    extent = np.ptp(places.corners, axis=0)
    if len(extent) == 1 or not extent.all():
        return (4.6, 3.5), max(columns, min(groups, 3))
    ratio = float(np.clip(places.aspect * extent[1] / extent[0], 0.2, 1.6))
    if groups > 1:
        across = int(np.clip(np.ceil(np.sqrt(groups * ratio)), 1, groups))
        width = min(9.5 / across, 7.5 if ratio < 0.6 else 4.4)
        return (width, (width - 1.9 / across) * ratio + 0.55), across
    width = 7.5 if ratio < 0.6 else 5.2
    return (width, (width - 1.6) * ratio + 0.7), 1 if ratio < 0.6 else columns


def _map(ax: Any, places: Places, values: Array, scale: ColourScale, style: dict[str, Any]) -> None:
    values = np.where(np.isfinite(values), values, np.nan)
    if places.are_shapes:
        shapes = places.values
        series = require("geopandas", "examples").GeoSeries(shapes.to_numpy(), crs=shapes.crs)
        style = {"edgecolor": "0.35", "linewidth": _outlines(places), **style}
        series.plot(ax=ax, color=scale.colours.to_rgba(np.ma.masked_invalid(values)), **style)
        return
    if (grid := places.grid()) is not None:
        (x, column), (y, row) = grid
        image = np.full((len(y), len(x)), np.nan)
        image[row, column] = values
        ax.pcolormesh(
            x, y, image, **{"shading": "nearest", "rasterized": True} | scale.style | style
        )
    elif (cells := lattice_cells(places.values)) is not None:
        seamless = {
            "edgecolors": "face",
            "linewidths": 0.5,
            "antialiased": False,
            "rasterized": True,
        }
        collection = require("matplotlib.collections", "plots").PolyCollection
        ax.add_collection(collection(cells, array=values, **seamless | scale.style | style))
        ax.autoscale_view()
    else:
        size = float(np.clip(20_000 / len(values), 1, 45))
        dots = {"s": size, "edgecolors": "0.4", "linewidths": 0.3 * (size > 15)}
        ax.scatter(*places.values.T, c=values, **dots | scale.style | style)
    ax.set_aspect(places.aspect)


def _outlines(places: Places) -> Array:
    """Their widths in points: a small share of each area's own, on a map about 300 points wide."""
    polygons, shapely = places.values.to_numpy(), require("shapely", "examples")
    widths = 4 * shapely.area(polygons) / np.maximum(shapely.length(polygons), 1e-300)
    points = np.nan_to_num(300 * widths / np.ptp(places.corners, axis=0).max())
    return np.where(shapely.area(polygons) > 0, np.minimum(points / 50, 0.3), 0.3)


def _same_extent(axes: Array, names: list[str]) -> None:
    limits = np.array([[ax.get_xlim(), ax.get_ylim()] for ax in axes])
    x, y = zip(limits.min(axis=(0, 2)), limits.max(axis=(0, 2)), strict=True)
    for ax in axes:
        if len(axes) > 1:
            ax.set(xlim=x, ylim=y)
        label_map(ax, names)


def _band(prediction: Any) -> list[Array]:
    ends = ("lower", "upper")
    return [_column(prediction, end) for end in ends] if all(e in prediction for e in ends) else []


def _curve(
    ax: Any, places: Places, columns: list[Array], marks: Array | None, style: dict[str, Any]
) -> None:
    """`columns` holds the values, and any ends of their band."""
    order = np.argsort(places.values[:, 0])
    x, values, *band = (column[order] for column in (places.values[:, 0], *columns))
    (line,) = ax.plot(x, values, **style)
    if band:
        ax.fill_between(x, *band, color=line.get_color(), alpha=0.2, linewidth=0)
    if marks is not None:
        ax.plot(marks, 0 * marks, "k|", transform=ax.get_xaxis_transform())
    ax.set_xlabel(literal(places.names[0]))
