"""`point_pattern`."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_laplace.core.errors import check_finite, refuse_rows, warn
from pymc_laplace.core.meshes.sphere import RADIUS
from pymc_laplace.core.types import Array
from pymc_laplace.tables import frames, inputs
from pymc_laplace.tables.places import crs_of, named_axes, transformed
from pymc_laplace.tables.polygons import Shapes, is_geographic, shapely
from pymc_laplace.tables.rasters import Raster, is_grid

FEWEST, MOST = 900, 15_000  # nodes that a default spacing gives
LIMIT = 2_000_000  # squares around the window
LOST = 0.15  # the share of the log intensity's variance that may lie between a square's quarters
DISTORTED = 0.05  # by which a projection may change areas


def point_pattern(
    points: Any,
    window: Any,
    *,
    spacing: float | None = None,
    covariates: xr.Dataset | None = None,
    by: str | None = None,
) -> pd.DataFrame:
    """The frame of a point pattern, for a formula with `family="point_process"`.

    The window is cut into squares. Each is a node of the integral of the intensity, and counts the
    points that lie in it. With `field(x, y)`, the model is a log-Gaussian Cox process.

    Parameters
    ----------
    points
        A GeoDataFrame or a GeoSeries of points, a frame with the columns `x` and `y`, or any two
        columns of coordinates.
    window
        The region that was searched: Shapely's polygon, a GeoSeries or a GeoDataFrame of polygons,
        or the bounds `(west, south, east, north)`. It is brought to the points' coordinate system.
    spacing
        The side of a square, in the unit of the coordinates, or for degrees in km. The default
        gives about 900 nodes, and is halved while the points show clusters within the squares.
    covariates
        A grid of xarray's. Each node gets the mean of each layer over its square. For a layer of
        whole numbers or labels, it gets the value at its centre.
    by
        A column of `points`, such as a year or a species. The nodes are repeated for each label.

    Returns
    -------
    geopandas.GeoDataFrame
        A row for each node, with its `x` and `y`, its `count` of points, its `area` and its
        `geometry`. For degrees the coordinates are `lon` and `lat`, and the area is in km².

    Examples
    --------
    Two hundred nests in a square of 10 by 10 are two for each unit of area:

    >>> nests = np.random.default_rng(0).uniform(0, 10, (200, 2))
    >>> nodes = pml.point_pattern(nests, (0, 0, 10, 10))
    >>> fit = pml.fit(pml.from_formula("count ~ 1", nodes, "point_process"))
    >>> print(np.exp(fit.params["Intercept"]).round(2))
    2.0
    """
    xy, region = _coordinates(points), _window(window, crs_of(points))
    _check_inside(xy := region.among(xy), region)
    unit = _unit_square(region)
    if spacing is None:
        spacing = _spacing(xy, region, unit)
    elif not 0 < spacing < np.inf:
        raise ValueError(f"`spacing` must be a positive number, not {spacing!r}.")
    tiles = _tiles(region, spacing * unit)
    centres = shapely().get_coordinates(_inner_points(tiles.values))
    names = ["lon", "lat"] if is_geographic(region.crs) else ["x", "y"]
    nodes = pd.DataFrame(centres, columns=names).assign(count=0, area=tiles.areas)
    layers = {} if covariates is None else _layers(covariates, tiles, centres)
    if taken := [name for name in (*layers, by) if name in (*nodes, "geometry")]:
        raise ValueError(f"The nodes have a column {taken[0]!r} of their own. Rename yours.")
    nodes = tiles.beside(nodes.assign(**layers))
    tree = shapely().STRtree(tiles.values)
    node = tree.query_nearest(shapely().points(xy), all_matches=False)[1]
    if by is None:
        return nodes.assign(count=np.bincount(node, minlength=len(nodes)))
    codes, labels = _labels(points, by)
    counts = np.bincount(codes * len(nodes) + node, minlength=len(labels) * len(nodes))
    copies = pd.concat([nodes] * len(labels), ignore_index=True)
    return copies.assign(count=counts, **{by: labels.repeat(len(nodes))})


def _coordinates(points: Any) -> Array:
    frame = None if hasattr(points, "geom_type") else frames.as_frame(points)
    if frame is not None and {"x", "y"} <= set(frame.columns):
        points = frames.to_pandas(frame, ["x", "y"])
    elif frame is not None and (
        len(frame.columns) != 2 or None not in named_axes(tuple(frame.columns))
    ):
        raise ValueError(
            f"`points` needs the columns 'x' and 'y', and has {list(frame.columns)}. For degrees, "
            "pass geopandas.GeoSeries.from_xy(lon, lat, crs=4326)."
        )
    xy = inputs.matrix(points, "points")
    if xy.shape[1] != 2 or not len(xy):
        raise ValueError(f"`points` must be rows of two coordinates, but has the shape {xy.shape}.")
    check_finite(xy, "points")
    return xy


def _labels(points: Any, by: str) -> tuple[Array, Any]:
    if (frame := frames.as_frame(points)) is None or by not in frame.columns:
        raise ValueError(f"`by` names {by!r}, which is no column of `points`.")
    labels = pd.Categorical(frames.to_pandas(frame, [by])[by])
    refuse_rows(labels.codes < 0, np.asarray(labels), f"{by!r} is missing", "Drop those points.")
    return labels.codes.astype(np.intp), labels.categories


def _window(window: Any, crs: Any) -> Shapes:
    """As one polygon."""
    if isinstance(window, tuple | list | np.ndarray) and all(map(np.isscalar, window)):
        if len(window) == 4 and is_geographic(crs) and window[0] > 0 > window[2]:
            window = window[0], window[1], window[2] + 360, window[3]  # across the date line
        if len(window) != 4 or not (window[0] < window[2] and window[1] < window[3]):
            raise ValueError(f"Bounds are (west, south, east, north), but `window` is {window}.")
        window = shapely().box(*window)
    parts = Shapes.polygons(window, "window").to_crs(crs)
    return Shapes(np.array([shapely().union_all(parts.values)]), crs or parts.crs)


def _check_inside(xy: Array, region: Shapes) -> None:
    (polygon,) = region.values
    shapely().prepare(polygon)
    rounding = 1e-6 * np.sqrt(polygon.area)
    outside = ~shapely().dwithin(polygon, shapely().points(xy), rounding)
    remedy = "Check that both have the same coordinate system. Enlarge the window, or drop them."
    refuse_rows(outside, xy, "`points` lie outside the window", remedy)


def _unit_square(region: Shapes) -> Array:
    """The width and the height, in the coordinates, of a square whose `spacing` is one."""
    from pyproj import CRS, Proj

    middle = region.centres
    if is_geographic(region.crs):
        return np.degrees([1 / max(np.cos(np.radians(middle[0, 1])), 0.1), 1]) / RADIUS
    if region.crs is not None and CRS.from_user_input(region.crs).is_projected:
        scale = Proj(region.crs).get_factors(*transformed(middle, region.crs, 4326)[0]).areal_scale
        if abs(scale - 1) > DISTORTED:
            warn(
                f"This projection makes areas {scale:.2f} times their true size, and so distorts "
                "the intensity. Use points.to_crs(points.estimate_utm_crs())."
            )
    return np.ones(2)


def _clustering(xy: Array, region: Shapes, sides: Array) -> tuple[float, int]:
    """The log of the pairs that share a square, over those of random points, and their number.

    For a log-Gaussian Cox process it is about the variance of the log intensity between squares.
    """
    squares = ((xy - region.values[0].bounds[:2]) // sides).astype(np.int64)
    counts = np.unique(squares, axis=0, return_counts=True)[1]
    pairs, areas = int(counts @ (counts - 1)) // 2, shapely().area(_tiles(region, sides).values)
    expected = len(xy) * (len(xy) - 1) / 2 * (areas @ areas) / areas.sum() ** 2
    return float(np.log((pairs + 0.5) / (expected + 0.5))), pairs


def _spacing(xy: Array, region: Shapes, unit: Array) -> float:
    """Points at one address would ask for ever smaller squares, so they count once."""
    xy = np.unique(xy, axis=0)
    nodes, spacing = FEWEST, float(np.sqrt(region.values[0].area / unit.prod() / FEWEST))
    coarse = _clustering(xy, region, spacing * unit)[0]
    while True:
        fine, pairs = _clustering(xy, region, spacing / 2 * unit)
        # Of the pairs in a square, about a quarter share a quarter of it.
        if fine - coarse < max(LOST * fine, 2 * np.sqrt(0.75 / max(pairs, 1))):
            return spacing
        if (nodes := 4 * nodes) > MOST:
            warn(
                f"The points form clusters within the squares of side {spacing:.3g}, so a field's "
                "sd will be too low and its range too long. Pass a smaller `spacing`, which takes "
                "longer, or give the field a nugget."
            )
            return spacing
        spacing, coarse = spacing / 2, fine


def _tiles(region: Shapes, sides: Array) -> Shapes:
    """What the window leaves of each square, row by row."""
    (polygon,) = region.values
    low, high = np.reshape(polygon.bounds, (2, 2))
    if np.prod(counts := np.ceil((high - low) / sides - 1e-9)) > LIMIT:
        raise ValueError(
            f"This spacing takes {np.prod(counts):,.0f} squares to cover the window. Pass a "
            "larger `spacing`, in the unit of the coordinates, or for degrees in km."
        )
    x, y = (
        start + side * np.arange(n + 1) for start, side, n in zip(low, sides, counts, strict=True)
    )
    tiles = shapely().box(x[:-1], y[:-1, None], x[1:], y[1:, None]).ravel()
    tiles = tiles[shapely().intersects(polygon, tiles)]
    cut = ~shapely().contains_properly(polygon, tiles)
    tiles[cut] = shapely().buffer(shapely().intersection(polygon, tiles[cut]), 0)
    return Shapes(tiles[shapely().area(tiles) > 1e-9 * sides.prod()], region.crs)


def _inner_points(tiles: Array) -> Array:
    """The centroid, unless a coast leaves that outside."""
    centres = shapely().centroid(tiles)
    return np.where(shapely().contains(tiles, centres), centres, shapely().point_on_surface(tiles))


def _layers(covariates: Any, tiles: Shapes, centres: Array) -> dict[str, Array]:
    if not is_grid(covariates):
        raise TypeError(
            f"`covariates` must be a grid of xarray's, not {type(covariates).__name__}."
        )
    whole, layers = Raster.of(covariates.squeeze(), []), {}
    for name in (name for name, layer in whole.grid.items() if layer.ndim):
        raster = Raster.of(whole.grid, [name])
        if raster.dims != whole.dims:
            raise ValueError(
                f"The layer {name!r} has the dimensions {raster.dims}. Select one map."
            )
        values, cells = raster.frame[name].to_numpy(), raster.cells
        shares = tiles.shares_of(cells)
        problem = f"The layer {name!r} has no value at some nodes"
        remedy = "Check its coordinate system, fill its gaps, or shrink the window."
        refuse_rows((total := shares.sum(axis=1)) == 0, centres, problem, remedy)
        if whole.grid[name].dtype.kind == "f":
            layers[str(name)] = shares @ values / total
        else:
            moved = Shapes(shapely().points(centres), tiles.crs).to_crs(cells.crs).centres
            at = shapely().points(Shapes(cells.values, cells.crs or tiles.crs).among(moved))
            layers[str(name)] = values[
                shapely().STRtree(cells.values).query_nearest(at, all_matches=False)[1]
            ]
    return layers
