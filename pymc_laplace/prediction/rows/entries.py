"""An effect's entry of `at`, as its inputs by name.

An entry mirrors the declaration: `Varying(SpaceTime(Field(coords), time), x)` takes
`((coords, time), x)`. So the layers are peeled off from the outside in.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from enum import Enum
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.layers import INPUTS, padded
from pymc_laplace.core.types import Columns
from pymc_laplace.declaring.effect import Effect, Layer
from pymc_laplace.tables.frames import as_pandas
from pymc_laplace.tables.weights import row_names, weight_matrix


class Marker(Enum):
    """In place of the values of an input."""

    DECLARED = "as the model declares it, on whatever `data` replaces"
    ANYWHERE = "any place or copy, for an effect that is averaged over its distribution"


DECLARED, ANYWHERE = Marker.DECLARED, Marker.ANYWHERE


def as_declared(effect: Effect) -> dict[str, Any]:
    return dict.fromkeys(effect.row_inputs, DECLARED)


def anywhere(effect: Effect) -> dict[str, Any]:
    """What multiplies the effect is left open. A basis has no place, and keeps its rows."""
    if effect.labels.by_data or effect.layers_of("weights"):
        return as_declared(effect)
    return dict.fromkeys(effect.placing_inputs, ANYWHERE)


@contextmanager
def refusals_of(name: str) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"at[{name!r}]: {error}") from None


def usage(effect: Effect, fitted: Columns) -> str:
    """How its entry is written."""
    first, *others = effect.form.row_names
    if effect.layers:
        others = [name for name in others if np.ptp(fitted[name])]
    entry = f"({', '.join([first, *others])})" if others else first
    for layer in effect.layers if effect.form.placed else effect.layers[1:]:
        entry = f"({entry}, {INPUTS[layer.kind][0]})"
    return entry


def unpack(name: str, effect: Effect, fitted: Columns, entry: Any) -> dict[str, Any]:
    """An input that the entry leaves open is missing. `fitted` has the model's own inputs."""
    form, inputs, taken = effect.form, dict[str, Any](), list[Any]()
    entry = as_pandas(entry) if effect.layers else entry
    for layer in reversed(effect.layers):
        names = list(layer.labels.columns or ())  # an x has none: its name outlives any transform
        innermost = layer is effect.layers[0] and not form.placed
        if layer.kind == "weights":
            with refusals_of(name):
                entry, weights = _weights(effect, layer, fitted, entry)
            inputs |= weights
            if entry is None:  # new sums of the model's own points
                rest = effect.row_inputs[: effect.row_inputs.index(layer.input)]
                return inputs | dict.fromkeys(rest, DECLARED)
        elif isinstance(entry, tuple) and len(entry) > 1 and not innermost:
            entry, inputs[layer.input] = _split(entry)
        elif names and set(names) <= set(getattr(entry, "columns", ())):
            inputs[layer.input] = entry[names if len(names) > 1 else names[0]]
            taken += names
        elif innermost:
            inputs[layer.input] = entry
    if form.placed:
        if taken and hasattr(entry, "columns"):
            if form.placing == "x":
                problem = f"A frame cannot give `x`. Pass {usage(effect, fitted)}."
                raise ValueError(f"at[{name!r}]: {problem}")
            entry = _left(effect, entry, taken)
        paired = len(form.row_names) == 2 and _is_pair(entry)
        inputs |= zip(form.row_names, entry if paired else [entry], strict=False)
    return {key: value for key, value in inputs.items() if value is not None}


def _weights(effect: Effect, layer: Layer, fitted: Columns, entry: Any) -> tuple[Any, Columns]:
    """The rest of the entry, and the layer's inputs. Without weights, it has none."""
    *_, columns = layer.inputs
    if _is_matrix(entry) and np.shape(entry)[1] == fitted[columns] > 3:
        entry = None, entry
    if not (isinstance(entry, tuple) and len(entry) > 1):
        return entry, {}
    if not (_is_matrix(entry[-1]) or entry[0] is None):
        return entry, {}
    inner, weights = _split(entry)
    names = [layer.labels.columns] if layer.labels.columns else []
    if inner is not None:
        names = row_names(_first(inner), effect.labels.ids)
    weights = weights if hasattr(weights, "axes") or np.ndim(weights) > 1 else [weights]
    values = padded(weight_matrix(weights, names)[0])
    return inner, {
        new: values[key] for new, key in zip(layer.inputs, INPUTS["weights"], strict=True)
    }


def _left(effect: Effect, frame: pd.DataFrame, taken: list[Any]) -> Any:
    """Of a frame from which the layers took their columns, what places a row."""
    labels = effect.labels
    if labels.column in list(frame.columns):
        return frame[labels.column]
    if labels.columns and set(labels.columns) <= set(frame.columns):
        return frame[list(labels.columns)]
    left = [column for column in frame.columns if column not in taken]
    return frame[left if len(left) > 1 else left[0]] if left else frame


def _split(entry: tuple[Any, ...]) -> tuple[Any, Any]:
    """The inner effect's entry, and the outermost layer's."""
    *inner, outer = entry
    return inner[0] if len(inner) == 1 else tuple(inner), outer


def _first(entry: Any) -> Any:
    nested = isinstance(entry, tuple) and pd.api.types.is_list_like(entry[0])
    return _first(entry[0]) if nested else entry


def _is_matrix(value: Any) -> bool:
    return sparse.issparse(value) or (not isinstance(value, tuple) and np.ndim(value) == 2)


def _is_pair(entry: Any) -> bool:
    """Labels with a design, as opposed to a tuple of two labels."""
    if not (isinstance(entry, tuple) and len(entry) == 2):
        return False
    return not isinstance(entry[1], tuple) and np.ndim(entry[1]) > 0
