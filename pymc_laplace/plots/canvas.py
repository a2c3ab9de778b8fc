"""The axes that a plot draws on."""

from typing import Any

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.extras import require


def pyplot() -> Any:
    return require("matplotlib.pyplot", "plots")


def panels(
    axes: Any, count: int, size: tuple[float, float] = (4.6, 3.5), stacked: bool = False
) -> Array:
    """The user's axes as a flat array, or new ones, each of this size in inches."""
    plt = pyplot()
    if axes is None:
        rows, columns = (count, 1) if stacked else (1, count)
        figsize = size[0] * columns, size[1] * rows
        axes = plt.subplots(rows, columns, figsize=figsize, layout="constrained")[1]
    axes = np.ravel(axes)
    if not all(isinstance(ax, plt.Axes) for ax in axes):
        raise TypeError("Pass matplotlib axes, such as the second result of plt.subplots().")
    if len(axes) != count:
        raise ValueError(f"This plot needs {count} axes, but it was given {len(axes)}.")
    return axes
