"""A matrix of weights, whose columns stand for the rows of an effect."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Variable
from scipy import sparse

from pymc_laplace.core.errors import warn
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import (
    Names,
    as_index,
    axis_labels,
    column_names,
    label_values,
    shown,
)


def row_names(column: Any, ids: Names | None) -> list[Names]:
    """The ways to name the rows of an effect: by what they hold, by their ids, or by an index."""
    names = []
    if not isinstance(column, Variable) and not sparse.issparse(column):
        with suppress(ValueError, TypeError):
            names.append(tuple(held := label_values(column)))
            if ids is not None and held.dtype.kind in "iu" and held.isin(range(len(ids))).all():
                names.append(tuple(ids[k] for k in held))
    return [*names, *filter(None, [axis_labels(column, 0)])]


def weight_matrix(weights: Any, names: Sequence[Names]) -> tuple[Any, Names | None]:
    """A tensor or a sparse matrix, with its columns in the order of the first `names` they use.

    Also gives the labels by which later weights are matched.
    """
    if isinstance(weights, pd.Series):
        weights = weights.to_frame().T
    if sparse.issparse(weights):
        matrix = sparse.csr_array(weights, dtype=float, copy=True)
        matrix.sum_duplicates()
    elif isinstance(weights, Variable):
        matrix = inputs.tensor(weights, "weights")
    else:
        matrix = inputs.numbers(weights, "weights")
    if matrix.ndim != 2:
        raise ValueError(
            "`weights` must be a matrix, with a row for each observation and a column for each "
            "row of the effect."
        )
    given = column_names(weights)
    usable = [index for index in map(as_index, names) if index.is_unique]
    if given is None and isinstance(weights, pd.DataFrame):  # 0, 1, 2 and so on
        given = tuple(weights.columns)
        if not any(set(index) == set(given) and tuple(index) != given for index in usable):
            given = None
        elif isinstance(weights.columns, pd.RangeIndex):
            warn(
                "The columns of `weights` are 0, 1, 2 and so on, and the rows of the effect have "
                "those labels in another order. They are matched by label. To match them by "
                "position, pass an array."
            )
    if given is not None:
        have = as_index(given)
        sharing = sorted(usable, key=lambda index: -index.isin(have).sum())
        if sharing and (need := sharing[0]).isin(have).any():
            if not (have.is_unique and len(have) == len(need) and need.isin(have).all()):
                odd = have.symmetric_difference(need, sort=False).append(have[have.duplicated()])
                raise ValueError(
                    f"The columns of `weights` and the rows of the effect differ in {shown(odd)}. "
                    "Give both the same labels, or pass an array in the order of those rows."
                )
            matrix, given = matrix[:, have.get_indexer(need)], tuple(need)
    if isinstance(matrix, np.ndarray):
        matrix = sparse.csr_array(matrix)
    return matrix, given or next(map(tuple, usable), None)
