"""The groups of new rows, among those of the data."""

from typing import Any

import pandas as pd

from pymc_laplace.core.errors import warn
from pymc_laplace.core.types import Array
from pymc_laplace.tables.axes import label_array
from pymc_laplace.tables.labels import Names, aligned, label_values, shown


def new_groups(
    effect: str, value: Any, labels: Names, keys: Array, columns: Names | None, name: str
) -> tuple[Array, Array]:
    """The code and the label of each row. A label that the data do not have gets a new code."""
    levels = pd.Index(list(labels))
    if len(columns or ()) > 1:
        value = aligned(value, 1, columns, f"at[{effect!r}]")
    new = label_values(value if pd.api.types.is_list_like(value) else [value], name)
    if levels.nlevels > 1:
        new = pd.Index(list(new))  # a MultiIndex, whatever held the tuples
    if new.nlevels != levels.nlevels:
        raise ValueError(
            f"`{name}` has {new.nlevels} columns, but the effect has {levels.nlevels}."
        )
    position = levels.get_indexer(new)
    codes, unseen = keys[position], position < 0
    if unseen.any():
        extra, names = new[unseen].factorize()
        codes[unseen] = keys[-1] + 1 + extra
        warn(
            f"{effect!r} has unseen labels: {shown(names.tolist(), 3)}; those of the data are "
            f"such as {levels[:3].tolist()}. Each is a new group, from the population "
            "distribution."
        )
    position, names = new.factorize()
    return codes, label_array(names)[position]
