"""Labels of groups, and the labels along the axes of users' tables, which win over positions."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import combinations
from typing import Any
from unicodedata import normalize

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.shape import SpecifyShape

from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.types import Array
from pymc_laplace.tables.frames import as_frame, as_pandas

Names = tuple[Any, ...]


def label_values(labels: Any, name: str = "labels") -> pd.Index:
    """Labels of any type. Several columns label a row together, as for nested groups."""
    if hasattr(labels := as_pandas(labels), "columns"):
        parts = [label_values(labels[column], name) for column in labels.columns]
        return parts[0] if len(parts) == 1 else pd.MultiIndex.from_arrays(parts)
    if isinstance(labels, np.ma.MaskedArray):
        labels = labels.tolist()  # with None for what is masked
    if not isinstance(
        labels, pd.Series | pd.Index | pd.api.extensions.ExtensionArray | list | tuple
    ):
        labels = np.asarray(labels)
        if labels.ndim == 2:
            return label_values(pd.DataFrame(labels), name)
        if labels.ndim != 1:
            raise ValueError(f"`{name}` needs one label for each observation: pass the column.")
    if isinstance(labels, list | tuple) and labels and not isinstance(labels[0], tuple):
        if isinstance(labels[0], list):
            return label_values(pd.DataFrame(list(labels)), name)
        if np.ndim(labels[0]):
            raise ValueError(f"`{name}` is a list of columns. Pass them as one DataFrame.")
    values = pd.Index(list(labels) if isinstance(labels, tuple) else labels)
    distinct = values.unique()
    if all(type(v) is int or (type(v) is str and v.strip()) for v in distinct.tolist()):
        return values
    frame = values.to_frame()
    missing = (frame.isna() | frame.isin([np.inf, -np.inf])).any(axis=1).to_numpy()
    if blank := [v for v in distinct if isinstance(v, str) and not v.strip()]:
        missing = missing | values.isin(blank)
    remedy = "Drop those rows, or give them a label of their own."
    refuse_rows(
        missing, np.asarray(values), f"`{name}` has missing, blank or infinite values", remedy
    )
    return values


def encode(labels: Any, name: str = "labels") -> tuple[Array, tuple[Any, ...]]:
    """Each row's position among the sorted labels that occur, and those labels."""
    codes, distinct = label_values(labels, name).factorize(sort=True)
    levels = tuple(distinct.tolist())
    spellings: dict[tuple[str, ...], Any] = {}
    for level in levels if distinct.dtype.kind == "O" else ():
        parts = level if isinstance(level, tuple) else (level,)
        key = tuple(normalize("NFKC", str(part)).strip().casefold() for part in parts)
        if (other := spellings.setdefault(key, level)) is not level:
            warn(
                f"`{name}` holds both {other!a} and {level!a}, which look alike but are different "
                "groups. If they are one, give the column one case and one type, and strip its "
                "spaces."
            )
            break
    return codes.astype(np.int64), levels


def as_index(names: Any) -> pd.Index:
    return pd.Index(list(names), tupleize_cols=False)


def is_default(names: Sequence[Any]) -> bool:
    """Whether these are the labels that pandas or polars gives in the absence of any."""
    return all(name in (k, f"column_{k}") for k, name in enumerate(names))


def shown(names: Any, count: int = 4) -> str:
    names = list(names)
    return str(names[:count]) + (f" and {len(names) - count:,} more" if len(names) > count else "")


def axis_labels(value: Any, axis: int) -> Names | None:
    """Of a frame, a Series or an xarray object, or of a variable with `dims` in this model."""
    if isinstance(value, Variable):
        return _coordinates(value, axis)
    if hasattr(value, "geom_type"):  # its shapes are its values, whatever its other columns
        return tuple(value.index) if axis == 0 and hasattr(value, "index") else None
    if isinstance(value, pd.DataFrame | pd.Series):
        return tuple(value.axes[axis]) if axis < value.ndim else None
    if hasattr(value, "indexes") and axis < value.ndim:
        index = value.indexes.get(value.dims[axis])
        return None if index is None else tuple(index)
    frame = as_frame(value) if axis == 1 else None
    return None if frame is None else tuple(frame.columns)


def labelled(value: Any) -> Any:
    """A labelled vector as a tensor that keeps its labels, and anything else as it is."""
    if isinstance(value, Variable) or np.ndim(value) != 1 or not (labels := axis_labels(value, 0)):
        return value
    tensor = pt.constant(np.asarray(value, float))
    tensor.tag.labels = labels
    return tensor


def _coordinates(value: Variable, axis: int) -> Names | None:
    """An expression has those of the variables from which it follows entry by entry."""
    model = pm.Model.get_context(error_if_none=False)
    if axis >= value.ndim:
        return None

    def labels(v: Variable, k: int) -> Iterator[Names | None]:
        op = v.owner.op if v.owner else None
        named = model is not None and model.named_vars.get(v.name) is v
        dims = model.named_vars_to_dims.get(v.name, ()) if named else ()
        if len(dims) == v.ndim and model.coords.get(dims[k]) is not None:
            yield model.coords[dims[k]]
        elif op is None:
            yield getattr(v.tag, "labels", None)
        elif isinstance(op, DimShuffle) and op.new_order[k] != "x":
            yield from labels(v.owner.inputs[0], op.new_order[k])
        elif isinstance(op, CheckAndRaise | SpecifyShape | ViewOp):
            yield from labels(v.owner.inputs[0], k)
        elif isinstance(op, Elemwise):
            for i in dict.fromkeys(v.owner.inputs):
                yield from () if i.type.broadcastable[k] else labels(i, k)

    candidates = list(dict.fromkeys(filter(None, labels(value, axis))))
    for first, second in combinations(candidates, 2):
        if set(first) == set(second):
            raise ValueError(
                f"An expression combines variables whose coordinates are the same labels in "
                f"different orders, {shown(first)} and {shown(second)}. Give them one order."
            )
    return candidates[0] if candidates else None


def order(
    given: Sequence[Any] | None, wanted: Sequence[Any] | None, what: str, *, quiet: bool = False
) -> Array | None:
    """Where each wanted label lies among the given ones, or None to go by position.

    Labels that differ go by position only if none of them says otherwise, and with a warning
    unless `quiet`.
    """
    if given is None or wanted is None or is_default(given) or tuple(given) == tuple(wanted):
        return None
    have, need = as_index(given), as_index(wanted)
    useful = np.flatnonzero(have.isin(need))
    if need.is_unique and have[useful].is_unique and len(useful) == len(need):
        return useful[have[useful].get_indexer(need)]
    if is_default(wanted):
        return None
    mismatch = f"{what} are {shown(given)}, but the model has {shown(wanted)}"
    if lacking := need[~need.isin(have)].tolist():
        mismatch += f", so {shown(lacking)} is missing" if len(lacking) < len(need) else ""
    if len(have) != len(need) or any(have[k] != need[k] for k in useful):
        raise ValueError(f"{mismatch}. Rename them, or pass an array in the model's order.")
    if not quiet:
        warn(f"{mismatch}. They are matched by position. Rename them, or pass an array.")
    return None


def aligned(value: Any, axis: int, wanted: Names | None, name: str, *, quiet: bool = False) -> Any:
    """`value` with this axis in the order of `wanted`, if both have labels."""
    if axis == 1 and isinstance(value, pd.Series) and value.index.isin(wanted or ()).any():
        value = value if is_default(value.index) else value.to_frame().T  # one row of a frame
    if axis == 1 and hasattr(value, "geom_type") and set(wanted or [None]) <= set(value.keys()):
        value = pd.DataFrame(value)  # the columns that the model took, and not the geometry
    what = f"The {'columns' if axis else 'labels'} of {name}"
    positions = order(axis_labels(value, axis), wanted, what, quiet=quiet)
    if positions is None:
        return value
    if isinstance(value, pd.DataFrame | pd.Series):
        return value.take(positions, axis=axis)
    if as_frame(value) is not None:
        return as_pandas(value).take(positions, axis=axis)
    return value[(slice(None),) * axis + (positions.tolist(),)]


def row_labels(**columns: Any) -> dict[str, pd.Index]:
    """The index of each argument that has one."""
    indexes = {}
    for name, value in columns.items():
        if isinstance(value, pd.Series | pd.DataFrame):
            indexes[f"`{name}`"] = value.index
        elif hasattr(value, "indexes") and value.ndim and (labels := axis_labels(value, 0)):
            indexes[f"`{name}`"] = as_index(labels)
    return indexes


def check_row_order(indexes: Mapping[str, pd.Index]) -> None:
    """Rows go by position, so the same labels in two orders mean that one input was sorted."""
    for (a, first), (b, second) in combinations(indexes.items(), 2):
        if first is second or len(first) != len(second) or first.equals(second):
            continue
        if first.is_unique and second.is_unique and first.isin(second).all():
            row = int(np.flatnonzero(first.get_indexer(second) != np.arange(len(first)))[0])
            message = (
                f"{a} and {b} have the same row labels in different orders: row {row} is "
                f"{first.tolist()[row]!r} in one and {second.tolist()[row]!r} in the other. Rows "
                "are matched by position. Take both from the same frame, or pass arrays."
            )
            if not (is_default(first) or is_default(second)):
                raise ValueError(message)
            warn(message)  # 0, 1, 2 and so on may be no labels at all
            return


def name_of(column: Any) -> str | None:
    """Of a Series or a pm.Data."""
    name = getattr(column, "name", None)
    return name if isinstance(name, str) and name and not hasattr(column, "geom_type") else None


def column_names(table: Any) -> Names | None:
    names = axis_labels(table, 1)
    return None if names is None or is_default(names) else names


def in_column_order(tensor: Any, given: Names | None, columns: Names | None, name: str) -> Any:
    """A parameter whose last axis has an entry for each column, in their order if it names them."""
    if not given or columns is None or len(given) != len(columns):
        return tensor
    positions = order(given, columns, f"The labels of {name}", quiet=True)
    return tensor if positions is None else tensor[..., positions]
