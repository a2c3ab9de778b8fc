"""The ids of a map's areas or a matrix's rows, and how an `index` picks among them."""

from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable

from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.types import Array
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import (
    Names,
    as_index,
    axis_labels,
    is_default,
    label_values,
    shown,
)


def square(matrix: Any, name: str) -> tuple[Any, Names | None]:
    """The matrix with its columns in the order of its rows, and their ids."""
    rows, columns = axis_labels(matrix, 0), axis_labels(matrix, 1)
    if rows is None or columns is None or len(rows) != len(columns):
        return matrix, rows or columns
    # A file's header is read as text, and its first column as numbers.
    down, across = (as_index(map(str, labels)) for labels in (rows, columns))
    if down.equals(across):
        return matrix, rows
    if not isinstance(matrix, Variable):
        matrix = inputs.numbers(matrix, name)
        if (is_default(rows) or is_default(columns)) and np.allclose(matrix, matrix.T):
            return matrix, columns if is_default(rows) else rows
    if down.is_unique and down.isin(across).all():
        return matrix[:, across.get_indexer(down)], rows
    misplaced = down.isin(across) & (down != across)
    if misplaced.any() and not (is_default(rows) or is_default(columns)):
        raise ValueError(
            f"The rows and the columns of `{name}` have different labels: only its rows have "
            f"{shown(down.difference(across))}, and only its columns "
            f"{shown(across.difference(down))}. Give both the same."
        )
    return matrix, columns if is_default(rows) else rows


def locate(index: Any, ids: Names | None, of: str, by_id: bool | None = None) -> tuple[Array, bool]:
    """Each row's position in `of`, and whether `index` gave it as an id.

    `by_id` is how the model's own `index` was read, which settles whole numbers at new rows.
    """
    values = _values(index)
    if ids is None or is_default(ids):
        if values.dtype.kind not in "biuf" and pd.to_numeric(values, errors="coerce").isna().any():
            raise ValueError(
                f"`index` holds names, such as {values[0]!r}, but {of} has none to match them "
                "with. Label both of its axes, as in pd.DataFrame(np.asarray(W), names, names), "
                "or pass a pm.Data with `dims`, or give each row's position, counted from 0. For "
                "Correlated, give `sigma` apart: a product with a variable drops the labels."
            )
        return inputs.indices(index), False
    known = as_index(ids)
    if by_id or values.dtype.kind not in "iuf":
        return _by_id(values, known, of), True
    if known.dtype.kind not in "iuf" or not known.is_unique:
        return _by_position(index, known, of), False
    positions = known.get_indexer(values)
    if not values.isin(range(len(known))).all():
        return _by_id(values, known, of), True
    if positions.min(initial=0) < 0 or np.array_equal(positions, values):
        return inputs.indices(index), False
    # The index of a frame holds labels, though pandas's default one may stand for none.
    labelled = isinstance(index, pd.Index)
    by_id = labelled or (by_id is None and np.array_equal(values, known))
    if not labelled or (isinstance(index, pd.RangeIndex) and is_default(index)):
        warn_of_two_readings(values.to_numpy(), ids, of, by_id)
    return (positions, True) if by_id else (inputs.indices(index), False)


def warn_of_two_readings(values: Array, ids: Names | None, of: str, by_id: bool = False) -> None:
    """If these whole numbers are valid both as ids and as positions, with different meanings."""
    if ids is None or (known := as_index(ids)).dtype.kind not in "iuf" or not known.is_unique:
        return
    positions = known.get_indexer(values)
    if positions.min(initial=0) >= 0 and (differ := values[positions != values]).size:
        warn(
            f"`index` could hold either ids of {of} or positions in it, and the two differ: the "
            f"id {differ[0]:g} is at position {known.get_loc(differ[0])}. It is read as "
            f"{'ids' if by_id else 'positions'}. To mean ids, pass pandas.Index(list(ids)). To "
            f"mean positions, pass {of} without labels."
        )


def _values(index: Any) -> pd.Index:
    if not pd.api.types.is_list_like(index):
        index = np.atleast_1d(index)
    try:
        return pd.Index(np.atleast_1d(inputs.column(index, "index")), dtype=float)
    except (ValueError, TypeError):
        return as_index(label_values(index, "index"))


def _by_id(values: pd.Index, known: pd.Index, of: str) -> Array:
    if not known.is_unique:
        raise ValueError(f"{of} has the id {known[known.duplicated()][0]!r} twice. Rename one.")
    positions = known.get_indexer(values)
    if (positions < 0).any():
        spellings = {str(v).strip().casefold(): v for v in known.tolist()}
        listed = [int(v) if isinstance(v, float) and v.is_integer() else v for v in values.tolist()]
        near = spellings.get(str(listed[positions.argmin()]).strip().casefold())
        remedy = f"Its ids are {shown(known.tolist())}." if near is None else f"It has {near!r}."
        problem = f"`index` holds ids that {of} does not have"
        refuse_rows(positions < 0, np.array([repr(v) for v in listed]), problem, remedy)
    return positions.astype(np.int64)


def _by_position(index: Any, known: pd.Index, of: str) -> Array:
    positions = inputs.indices(index)
    refuse_rows(
        (positions < 0) | (positions >= len(known)),
        positions,
        f"`index` points outside {of}, which has {len(known)} rows",
        f"Indices count from 0. Ids must have the type of its own, {shown(known.tolist())}.",
    )
    return positions
