"""The coordinates of a field's sites and of new points, and signs that their units are wrong."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import check_finite, warn
from pymc_laplace.core.types import Array
from pymc_laplace.tables import inputs
from pymc_laplace.tensors.probe import probe

SPANS, STEPS = 3, 10  # of the data, and of time, beyond which a new value looks like a mistake


def declared_coordinates(coords: Any) -> tuple[TensorVariable, Array]:
    """As a tensor, and as they are now."""
    points = inputs.matrix_tensor(coords, "coords")
    if (values := probe(points)) is None:
        raise ValueError("`coords` must be data: an array or a pm.Data.")
    if points.type.shape[1] is None:
        width = values.shape[1]
        swapped = f"`coords` must keep its {width} columns. For others, declare a new model."
        points = CheckAndRaise(ValueError, swapped)(points, pt.eq(points.shape[1], width))
    return points, values


def check_width(coords: Array, input_dim: int | None) -> None:
    rows, width = coords.shape
    if input_dim not in (None, width):
        remedy = "Make them equal, and choose columns with active_dims."
        if rows == input_dim:
            remedy = "Give a row for each observation, as numpy.column_stack([x, y]) does."
        raise ValueError(
            f"`coords` has {width} columns, but the kernel's input_dim is {input_dim}. {remedy}"
        )


def new_coordinates(name: str, value: Any, sites: Array) -> Array:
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


def warn_if_far(title: str, new: Array, fitted: Array, least: float = 0.0) -> None:
    """For times or a covariate, if most of them are. Anything within `least` is near."""
    low, high = np.min(fitted), np.max(fitted)
    far = np.abs(new - new.clip(low, high)) > max(SPANS * (high - low), least)
    if len(new) and far.mean() >= 0.9 and (high > low or least):
        warn(
            f"The new values for {title} lie far from the data, or on another scale: they span "
            f"{_box(new[:, None])}, and the data span [{low:.6g}, {high:.6g}]. If the model got a "
            "transformed column, transform these too."
        )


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
