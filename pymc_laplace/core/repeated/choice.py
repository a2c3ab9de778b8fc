"""The form that suits the copies of a prior."""

from typing import Any

import numpy as np

from pymc_laplace.core.indexing import sorted_rows
from pymc_laplace.core.priors.base import Prior, SparsePrior
from pymc_laplace.core.repeated.base import Repeated
from pymc_laplace.core.repeated.dense import Blocks, DenseProduct
from pymc_laplace.core.repeated.kronecker import Kronecker, check_product
from pymc_laplace.core.repeated.series import Series
from pymc_laplace.core.types import Array


def repeat(
    inner: Prior, value: Array, labels: Array, timed: bool, base: Prior
) -> tuple[Repeated, Array]:
    """The prior for these inner values in these copies, and the position of each in it.

    A map or a walk is whole in every copy. A field has only the sites that each copy uses.
    """
    series, copy = Series.of(labels)
    if isinstance(inner, SparsePrior):
        check_product(inner, series)
        if not base.continuous:
            grid = np.divmod(np.arange(series.count * inner.size), inner.size)
            return Kronecker(inner, series, timed, *grid, True, base), copy * inner.size + value
    position, used = sorted_rows(np.column_stack([copy, value]))
    dense = DenseProduct if len(series.lengths) == 1 else Blocks
    form: Any = Kronecker if isinstance(inner, SparsePrior) else dense
    return form(inner, series, timed, *used.T, False, base), position
