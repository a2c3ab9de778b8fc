"""A grid of layers, or a GeoDataFrame, as the `at` and `data` that a model takes."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import pandas as pd

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import Coding, Input
from pymc_laplace.declaring.effect import Effect
from pymc_laplace.declaring.record import Record
from pymc_laplace.extras import require
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.target import Target
from pymc_laplace.tables.geography import around
from pymc_laplace.tables.places import CoordinateSystem
from pymc_laplace.tables.polygons import Shapes
from pymc_laplace.tables.rasters import Raster

AREA = "area"  # of each cell, unless the grid has a layer of that name


def crs_of_model(record: Record) -> Any:
    """That of its fields, or of the shapes that its frame's coordinates belong to."""
    systems = [effect.labels.system for effect in record.effects.values()]
    systems += [record.coding.axes.system] if record.coding else []
    return next((system.crs for system in systems if system), None)


def cells_of(record: Record, raster: Raster) -> Shapes:
    """A grid without a system is in the model's."""
    return Shapes(raster.cells.values, raster.crs or crs_of_model(record))


def cell_areas(record: Record, raster: Raster) -> Array:
    """In the unit of the model, whatever that of the grid."""
    if not (areas := cells_of(record, raster).to_crs(crs_of_model(record)).areas).all():
        raise ValueError(f"This grid does not show the size of its cells. Add the layer {AREA!r}.")
    return areas


def _of_totals(target: Target) -> list[str]:
    by = target.by if isinstance(target.by, list | tuple) else [target.by]
    return [name for name in (*by, target.weights) if isinstance(name, str)]


def for_formula(
    record: Record, coding: Coding, target: Target, keys: Sequence[Input]
) -> tuple[Raster, pd.DataFrame]:
    """A field that knows its system gets the cells in that, whatever their coordinates' names."""
    columns = coding.columns(keys)
    raster = Raster.of(target.at, [*columns, *_of_totals(target)])
    frame, axes = raster.frame, coding.axes
    if raster.crs and axes.columns:
        centres = raster.centres_in(axes.system)
        frame = frame.assign(**{name: centres[:, k] for name, k in axes.columns.items()})
    elif axes.system and axes.system.geographic:
        for name in (name for name, k in axes.columns.items() if k == 0 and name in frame):
            frame[name] = around(frame[name].to_numpy(), axes.system.middle)
    for key in (key for key in keys if (key.kind, key.name) == ("effect", "coords")):
        effect, names = record.effects[key.owner], list(coding.readers[key].columns)
        if [str(coding.frame[name].dtype) for name in names] == ["geometry"]:
            points = require("geopandas", "examples").points_from_xy
            frame[names[0]] = points(*raster.centres.T, crs=raster.crs)
        elif raster.crs and effect.labels.system and names == list(effect.labels.columns or ()):
            frame[names] = raster.centres_in(effect.labels.system)
    if AREA in columns and AREA not in frame and AREA in record.form.data_names:
        frame[AREA] = cell_areas(record, raster)
    return raster, frame


def _wanted(record: Record, target: Target) -> dict[str, Effect]:
    return {n: record.effects[n] for n in target.effects(record) if n not in target.without}


def raster_for_pymc(graph: ModelGraph, record: Record, target: Target) -> Raster:
    effects = _wanted(record, target)
    layers = (layer for effect in effects.values() for layer in effect.layers)
    named = (name for layer in layers for name in layer.labels.columns or ())
    containers = (v.name for v in graph.model.data_vars if v.name not in (target.data or {}))
    return Raster.of(target.at, [*containers, *effects, *named, *_of_totals(target)])


def for_pymc(
    graph: ModelGraph,
    record: Record,
    target: Target,
    frame: pd.DataFrame,
    places: Callable[[CoordinateSystem | None], Any],
) -> Target:
    """A column goes by the name of a pm.Data, of an effect, or of that which gave its copies."""
    at = {}
    for name, effect in _wanted(record, target).items():
        if name in frame:
            at[name] = frame[name].to_numpy()
        elif name in target.over:
            continue
        elif effect.form.placing == "coords":
            at[name] = places(effect.labels.system)
        else:
            raise ValueError(
                f"`at` needs a column or a layer named {name!r}, or that in `without`."
            )
        for layer in effect.layers_of("by", "time"):
            columns = list(layer.labels.columns or ())
            if not (columns and set(columns) <= set(frame)):
                raise ValueError(
                    f"The effect {name!r} needs its {layer.kind} from `at`. Declare it with a "
                    "named column, and give `at` a column, a layer or a dimension of that name."
                )
            at[name] = at[name], frame[columns if len(columns) > 1 else columns[0]]
    data = {v.name: frame[v.name].to_numpy() for v in graph.model.data_vars if v.name in frame}
    return replace(target, at=at, data=data | dict(target.data or {}))
