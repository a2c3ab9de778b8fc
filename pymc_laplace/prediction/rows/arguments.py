"""The documented forms of `at`, as the values of the GLMM's inputs by name."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.types import Columns
from pymc_laplace.declaring.coding import Coding, Input
from pymc_laplace.declaring.record import Record
from pymc_laplace.formulas.frames import read_frame
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.prediction.rows import grids
from pymc_laplace.prediction.rows.entries import anywhere, as_declared, unpack
from pymc_laplace.prediction.target import Target
from pymc_laplace.tables import frames
from pymc_laplace.tables.labels import check_row_order, is_default, row_labels
from pymc_laplace.tables.polygons import are_polygons
from pymc_laplace.tables.rasters import Raster, as_dataset, is_grid


@dataclass(frozen=True)
class Given:
    """The inputs of each effect that is not left out, and the new values of pm.Data.

    The rows may be the model's `fitted` ones, or those of a `frame`.
    """

    effects: Mapping[str, Columns]
    data: Columns = field(default_factory=dict)
    fitted: bool = False
    frame: Any = None
    raster: Raster | None = None


def given_inputs(
    graph: ModelGraph, record: Record, target: Target, fitted: Mapping[str, Columns], rows: int
) -> Given:
    """`fitted` has the inputs of each effect at the model's own `rows`."""
    if isinstance(target.at, Given):
        return target.at
    if is_grid(target.at) and record.coding:
        names = [*as_dataset(target.at).variables, grids.AREA]
        keys, _ = _needed(record, record.coding, target, names)
        raster, frame = grids.for_formula(record, record.coding, target, keys)
        return replace(_from_frame(record, record.coding, target, frame), raster=raster)
    if is_grid(target.at):
        raster = grids.raster_for_pymc(graph, record, target)
        plain = grids.for_pymc(graph, record, target, raster.frame, raster.centres_in)
        return replace(given_inputs(graph, record, plain, fitted, rows), raster=raster)
    if (
        isinstance(target.at, pd.DataFrame)
        and hasattr(target.at, "geom_type")
        and not record.coding
    ):
        target = grids.for_pymc(graph, record, target, target.at, lambda _: target.at.geometry)
    _check_row_order(target)
    at, data = as_frame(record, target), target.data or {}
    if record.coding and (frame := frames.as_frame(at)) is not None:
        return _from_frame(record, record.coding, target, frame)
    if not isinstance(at, Mapping | None):
        raise TypeError(
            f"`at` must be a dict from the effects' names, {list(record.effects)}, to their new "
            f"coordinates, labels or indices, not {type(at).__name__}."
        )
    if unknown := [name for name in at or () if name not in record.effects]:
        raise ValueError(
            f"`at` names {unknown[0]!r}, but the effects are {list(record.effects)}. "
            "Covariates and offsets go in `data`."
        )
    # In a model from `marginalize`, new rows in `data` place each effect that `at` leaves out.
    follows = any(effect.labels.translated for effect in record.effects.values())
    effects = {}
    for name, effect in record.effects.items():
        if name in target.without:
            continue
        key = effect.shared.name if effect.shared and name not in (at or ()) else name
        if at is not None and key in at:
            if at[key] is not None:
                effects[name] = unpack(name, effect, fitted[name], at[key])
        elif at is not None and name in target.over:
            effects[name] = anywhere(effect)
        elif at is None or follows:
            effects[name] = as_declared(effect)
        elif name in target.effects(record):
            raise ValueError(
                f"`at` leaves the effect {name!r} unspecified. Give its new coordinates, labels or "
                "indices, or None to leave it out."
            )
    return Given(effects, data, at is None and not (follows and _resized(graph, data, rows)))


def as_frame(record: Record, target: Target) -> Any:
    """A dict of a formula's columns is a frame, and any other `at` stays as it is."""
    at = target.at
    if not record.coding or not isinstance(at, Mapping) or is_grid(at):
        return at
    columns = set(at) & set(record.coding.frame)  # a group's effect has the name of its column
    plain = not target.data and not any(v is None or isinstance(v, tuple) for v in at.values())
    if columns - set(record.effects) or (at and plain and columns == set(at)):
        lone = not any(map(pd.api.types.is_list_like, at.values()))  # one row, or else columns
        return pd.DataFrame([at] if lone else at)
    return at


def _needed(
    record: Record, coding: Coding, target: Target, columns: Iterable[Any]
) -> tuple[list[Input], dict[str, dict[str, Any]]]:
    """The inputs to read from a frame with these columns, and the effects' other inputs.

    An effect that is left out needs no columns, nor does the place of one that is averaged.
    """

    def available(key: Input) -> bool:
        return set(coding.readers[key].columns) <= set(columns)

    keys = [] if target.effects_only else coding.inputs("predictor", *target.predictors(record))
    if target.trials is None:
        needed = target.family_inputs(record)
        keys += [key for key in coding.inputs("family") if key.name in needed and available(key)]
    effects: dict[str, dict[str, Any]] = {}
    for name in (name for name in target.effects(record) if name not in target.without):
        effect, coded = record.effects[name], coding.inputs("effect", name)
        if not coded and name not in target.over:
            raise ValueError(
                f"The effect {name!r} belongs to your own family, so the formula does not know its "
                "columns. Give `family` by name and that effect in `zero`, as in "
                "zero='~ (1 | site)', or leave it out with `without`."
            )
        effects[name] = {}
        places = [key for key in coded if key.name in effect.placing_inputs]
        placed = places and effect.form.varies_by_place and all(map(available, places))
        if name in target.over and not placed:
            walks = {
                layer.input for layer in effect.layers if layer.dynamics and layer.dynamics.walk
            }
            timed = {key.name for key in places if key.name in walks and available(key)}
            effects[name] = {k: v for k, v in anywhere(effect).items() if k not in timed}
        keys += [key for key in coded if key.name not in effects[name]]
    return keys, effects


def _from_frame(record: Record, coding: Coding, target: Target, frame: Any) -> Given:
    keys, effects = _needed(record, coding, target, frame.columns)
    table = read_frame(frame, coding.columns(keys), coding.frame)
    coding.axes.check(frame, table)
    data = dict(target.data or {})
    for key in keys:
        if key.kind == "effect":
            effects[key.owner][key.name] = coding.readers[key].read(table)
        elif (container := coding.containers[key]) in data:
            raise ValueError(f"The frame gives {container!r} already, so leave out `data`.")
        else:
            data[container] = coding.readers[key].read(table)
    return Given(effects, data, frame=frame)


def _resized(graph: ModelGraph, data: Columns, rows: int) -> bool:
    """Whether a pm.Data with the model's rows gets another number of them."""
    for v, old in graph.data.items():
        if v.name in data and old.shape[:1] == (rows,):
            shape = np.shape(data[v.name])
            if len(shape) == old.ndim and shape[0] != rows:
                return True
    return False


def _check_row_order(target: Target) -> None:
    given = {"trials": target.trials, "which": target.which}
    by = None if are_polygons(target.by) else target.by
    given |= {"by": by, "weights": target.weights, "at": target.at}
    for argument, columns in (("at", target.at), ("data", target.data)):
        for name, value in columns.items() if isinstance(columns, Mapping) else ():
            given |= _leaves(value, f"{argument}[{name!r}]")
    # A new grid seldom has labels, and its 0, 1, 2 and so on say nothing.
    indexes = row_labels(**given)
    check_row_order({name: index for name, index in indexes.items() if not is_default(index)})
    # They do beside the totals' columns, and between the parts of one entry.
    for (a, first), (b, second) in combinations(indexes.items(), 2):
        together = a in ("`by`", "`weights`") or a.partition("]")[0] == b.partition("]")[0]
        if together and is_default(first) != is_default(second):
            check_row_order({a: first, b: second})


def _leaves(value: Any, name: str) -> Iterator[tuple[str, Any]]:
    if not isinstance(value, tuple):
        yield name, value
    for k, inner in enumerate(value if isinstance(value, tuple) else ()):
        yield from _leaves(inner, f"{name}[{k}]")
