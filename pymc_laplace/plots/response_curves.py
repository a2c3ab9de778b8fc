"""The table of `Fit.curve`, as lines with bands or as points with intervals."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.extras import require
from pymc_laplace.plots.canvas import label_levels, literal, panels, wrapped
from pymc_laplace.prediction.quantities import attributes


def curve(table: pd.DataFrame, *, label: str | None = None, ax: Any = None, **style: Any) -> Any:
    """Draw an effect curve with its band, or the levels of a factor with their intervals.

    Parameters
    ----------
    table
        A result of `Fit.curve`. Each value of its `by`, and each category, gets a colour.
    label
        The quantity, for the vertical axis. The default comes from the table.
    ax
        The axes to draw on.
    **style
        For the lines or the points, such as `color`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import pandas as pd
    >>> nets = pd.DataFrame({"fish": [2, 4, 8, 16], "depth": [1, 2, 3, 4]})
    >>> fit = pml.fit(pml.from_formula("fish ~ depth", nets, "poisson"))
    >>> ax = pml.plots.curve(fit.curve("depth"))
    >>> ax.get_xlabel(), ax.get_ylabel()
    ('depth', 'expected fish')
    """
    covariate = getattr(table, "attrs", {}).get("covariate")
    if not isinstance(table, pd.DataFrame) or covariate not in table.index.names or not covariate:
        raise TypeError("`table` must be a result of fit.curve, with its index.")
    others = [name for name in table.index.names if name != covariate]
    groups = [((), table)]
    if others:
        groups = list(table.groupby([table.index.get_level_values(n) for n in others], sort=False))
    levels = table.index.unique(covariate)
    is_factor = levels.dtype.kind not in "iufM" or len(levels) < 3 or table.attrs.get("factor")
    (ax,) = panels(ax, 1, (5.2, 3.6))
    for k, (key, rows) in enumerate(groups):
        rows = rows if is_factor else rows.sort_index(level=covariate)
        x = rows.index.get_level_values(covariate)
        y, *ends = rows[["estimate", "lower", "upper"]].T.values
        named = {"label": literal(", ".join(map(_text, key)))} if others else {}
        if is_factor:
            x = levels.get_indexer(x) + 0.5 * ((k + 1) / (len(groups) + 1) - 0.5)
            ax.errorbar(x, y, np.abs(ends - y), **{"fmt": "o", "capsize": 3} | named | style)
        else:
            (line,) = ax.plot(x, y, **named | style)
            ax.fill_between(x, *ends, color=line.get_color(), alpha=0.18, linewidth=0)
    if is_factor:
        label_levels(ax, list(map(_text, levels)))
    else:
        ax.margins(x=0)
        if levels.dtype.kind in "iu":
            ax.locator_params("x", integer=True)
        elif levels.dtype.kind == "M":  # whole dates would overlap
            concise = require("matplotlib.dates", "plots").ConciseDateFormatter
            ax.xaxis.set_major_formatter(concise(ax.xaxis.get_major_locator(), tz=levels.tz))
    quantity = literal(attributes(table).get("quantity", "estimate")) if label is None else label
    ax.set(xlabel=literal(covariate), ylabel=wrapped(quantity, 3.2))
    if others:
        handles = ax.containers if is_factor else ax.lines
        handles = handles[-len(groups) :]
        titles = [handle.get_label() for handle in handles]
        crowded = is_factor or len(groups) > 4  # then it stands beside the axes
        place = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if crowded else {}
        ax.legend(handles, titles, title=literal(", ".join(others)), frameon=False, **place)
    return ax


def _text(value: Any) -> str:
    return f"{value:.6g}" if isinstance(value, float) else str(value)
