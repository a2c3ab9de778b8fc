"""The form that suits the copies of a prior."""

import numpy as np

from pymc_laplace.core.errors import warn
from pymc_laplace.core.indexing import sorted_rows
from pymc_laplace.core.priors.base import Prior, SparsePrior
from pymc_laplace.core.repeated.base import Repeated
from pymc_laplace.core.repeated.dense import Blocks, DenseProduct
from pymc_laplace.core.repeated.dynamics import Dynamics
from pymc_laplace.core.repeated.kronecker import Kronecker, check_product
from pymc_laplace.core.repeated.series import Series
from pymc_laplace.core.types import Array

SMALL_BLOCK = 400  # values
SLOW = 20_000  # variables


def repeat(
    inner: Prior, value: Array, labels: Array, dynamics: Dynamics | None, base: Prior
) -> tuple[Repeated, Array]:
    """The prior for these inner values in these copies, and the position of each in it.

    A map or a walk is whole in every copy. A field has only the sites that each copy uses.
    Copies in time have `dynamics`.
    """
    copy, labels = sorted_rows(labels)
    series = (dynamics or Dynamics()).series(labels)
    form: type[Repeated] = DenseProduct if len(series.lengths) == 1 else Blocks
    gridded = isinstance(inner, SparsePrior) and not base.continuous
    if isinstance(inner, SparsePrior) and not _many_sums(inner, series):
        series, position = series.complete()
        check_product(inner, series)
        _warn_of_empty_steps(inner, series, labels)
        form, copy = Kronecker, position[copy]
    if gridded:
        copies, values = np.divmod(np.arange(series.count * inner.size), inner.size)
        return form(inner, series, dynamics, copies, values, True, base), copy * inner.size + value
    position, used = sorted_rows(np.column_stack([copy, value]))
    return form(inner, series, dynamics, used[:, 0], used[:, 1], False, base), position


def _warn_of_empty_steps(inner: SparsePrior, series: Series, labels: Array) -> None:
    steps, seen = series.lengths.max(), len(np.unique(labels[:, -1]))
    if steps > 10 * seen and series.count * inner.variables > SLOW:
        warn(
            f"A centred walk has a copy at each of its {steps:,} steps, and only {seen:,} have "
            "data, so it will be slow. Count `time` in a coarser unit, such as months for dates."
        )


def _many_sums(inner: SparsePrior, series: Series) -> bool:
    """Each sum to zero costs a solve for all the copies, so small ones do better as blocks."""
    sums, size = len(inner.constraints) * series.count, inner.size * series.lengths.max()
    return len(series.lengths) > 1 and sums > size / 2 and size <= SMALL_BLOCK
