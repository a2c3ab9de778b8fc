"""An entry of `at`: new coordinates, labels or indices for one effect."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.bayes.axes import storable
from pymc_laplace.binding import inputs
from pymc_laplace.binding.effects import Labels
from pymc_laplace.binding.ids import locate
from pymc_laplace.binding.labels import aligned, label_values
from pymc_laplace.binding.terms import effect_labels
from pymc_laplace.core.errors import warn
from pymc_laplace.core.structures.areal import Map
from pymc_laplace.core.structures.base import Structure, check_finite, check_index
from pymc_laplace.core.structures.field import ExactField
from pymc_laplace.core.structures.grouped import Groups
from pymc_laplace.core.structures.vecchia import Vecchia
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class Location:
    """`values` has the form of the effect's first per-row data. `coords` labels the result."""

    values: Array
    coords: dict[str, Array]

    @classmethod
    def new(cls, name: str, value: Any, structure: Structure, labels: Labels) -> Location:
        try:
            if isinstance(structure, Groups):
                return _groups(name, value, structure, labels)
            if isinstance(structure, ExactField | Vecchia):
                value = aligned(value, 1, labels.columns[0], f"at[{name!r}]")
                values = _coordinates(name, value, structure.sites)
            else:
                of = "`W`" if isinstance(structure, Map) else "`cov`"
                values = locate(value, labels.ids, of, by_id=labels.levels is not None)[0]
                check_index(values, structure.units, of)
        except ValueError as error:
            raise ValueError(f"at[{name!r}]: {error}") from None
        return cls.of(name, values, structure, labels)

    @classmethod
    def of(cls, name: str, values: Array, structure: Structure, labels: Labels) -> Location:
        """From values that are in the core's form already."""
        if isinstance(structure, Groups):
            levels = storable(effect_labels(labels, structure)[0])
            return cls(values, {f"{name}_label": levels[np.searchsorted(structure.levels, values)]})
        if values.ndim == 1:
            named = {} if labels.ids is None else {f"{name}_label": storable(labels.ids)[values]}
            return cls(values, {f"{name}_index": values, **named})
        return cls(values, {f"{name}_x{k}": column for k, column in enumerate(values.T)})


def _coordinates(name: str, value: Any, sites: Array) -> Array:
    coords = inputs.numbers([value] if np.isscalar(value) else value, "coords")
    if not coords.size:
        return sites[:0]
    single = coords.shape == sites.shape[1:]  # one point, as a plain [x, y]
    coords = inputs.matrix(coords[None] if single else coords, "coords")
    if coords.shape[1] != sites.shape[1]:
        raise ValueError(
            f"`coords` has {coords.shape[1]} columns, but the field has {sites.shape[1]}. "
            "Give a row for each point."
        )
    check_finite(coords, "coords")
    if _other_units(coords, sites):
        warn(
            f"The points of {name!r} lie far from the data, or on another scale: they span "
            f"{_box(coords)}, and the sites span {_box(sites)}. Check for a mismatch of units, "
            "such as kilometres against metres, of projections, or of the order of the columns."
        )
    return coords


def _other_units(coords: Array, sites: Array) -> bool:
    low, high = sites.min(axis=0), sites.max(axis=0)
    extent = float(np.linalg.norm(high - low))

    def share_far(points: Array) -> float:
        return float(np.mean(np.linalg.norm(points - points.clip(low, high), axis=1) > extent))

    # Near the origin, kilometres taken for metres crowd into one corner, and are not far.
    crowded = 0.3 * extent < 1000 * float(np.linalg.norm(np.ptp(coords, axis=0))) < 3 * extent
    return extent > 0 and (share_far(coords) >= 0.9 or (crowded and not share_far(1000 * coords)))


def _box(points: Array) -> str:
    ends = zip(points.min(axis=0), points.max(axis=0), strict=True)
    return " by ".join(f"[{low:.6g}, {high:.6g}]" for low, high in ends)


def _groups(name: str, value: Any, groups: Groups, labels: Labels) -> Location:
    """Each label that the data do not have gets a code of its own."""
    levels = effect_labels(labels, groups)[0]
    if len(labels.columns[0] or ()) > 1:
        value = aligned(value, 1, labels.columns[0], f"at[{name!r}]")
    new = label_values(value if pd.api.types.is_list_like(value) else [value])
    if new.nlevels != levels.nlevels:
        raise ValueError(
            f"`labels` has {new.nlevels} columns, but the effect's labels have {levels.nlevels}."
        )
    position = levels.get_indexer(new)
    codes, unseen = groups.levels[position], position < 0
    if unseen.any():
        extra, names = new[unseen].factorize()
        codes[unseen] = groups.levels[-1] + 1 + extra
        more = f" and {len(names) - 3:,} more" if len(names) > 3 else ""
        warn(
            f"{name!r} has unseen labels: {names[:3].tolist()}{more}; those of the data are such "
            f"as {levels[:3].tolist()}. Each is a new group, from the population distribution."
        )
    position, names = new.factorize()
    return Location(codes, {f"{name}_label": storable(names)[position]})
