"""Marginal means and their comparisons, as rows of points with intervals."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.plots.canvas import literal, panels, wrapped
from pymc_laplace.prediction.quantities import attributes


def means(table: pd.DataFrame, *, label: str | None = None, ax: Any = None, **style: Any) -> Any:
    """Draw marginal means, or comparisons of them, with a row for each.

    Comparisons get a line at no difference, and ratios a logarithmic axis.

    Parameters
    ----------
    table
        A result of `Fit.means` or `Fit.compare`, or some of its rows.
    label
        The quantity, for the horizontal axis. The default comes from the table.
    ax
        The axes to draw on.
    **style
        For the points, such as `color`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [3, 8, 16], "feed": ["hay", "oats", "rye"]})
    >>> fit = pml.fit(pml.from_formula("cases ~ feed", herds, "poisson"))
    >>> pml.plots.means(fit.compare("feed", ratios=True)).get_xlabel()
    'rate ratio'
    """
    from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

    if not isinstance(table, pd.DataFrame) or not {"estimate", "lower", "upper"} <= set(table):
        raise TypeError("`table` must be a result of fit.means or fit.compare.")
    attrs, rows = attributes(table), np.arange(len(table))
    estimate, *ends = table[["estimate", "lower", "upper"]].to_numpy(float).T
    known = np.isfinite(estimate) & np.isfinite(ends).all(axis=0)
    (ax,) = panels(ax, 1, (5.6, min(1.2 + 0.26 * len(table), 14)))
    errors = np.abs(np.array(ends) - estimate)[:, known]
    ax.errorbar(estimate[known], rows[known], xerr=errors, **{"fmt": "o", "capsize": 3} | style)
    for row in rows[~known]:
        place = {"transform": ax.get_yaxis_transform(), "ha": "center", "va": "center"}
        ax.text(
            0.5, row, "not estimable", color="0.4", backgroundcolor="white", size="small", **place
        )
    if (centre := attrs.get("centre")) is not None:
        ax.axvline(centre, color="0.5", linewidth=0.8, zorder=0)
    if centre == 1 and known.any():
        ax.set_xscale("log")
        decades = np.ptp(np.log10(ax.get_xlim()))
        steps = (1, 1.5, 2, 3, 5, 7) if decades < 1.2 else (1, 2, 5) if decades < 3 else (1,)
        ax.xaxis.set(major_locator=LogLocator(subs=steps), minor_formatter=NullFormatter())
        ax.xaxis.set_major_formatter(FuncFormatter(lambda x, _: f"{x:g}"))
    keys = (key if isinstance(key, tuple) else (key,) for key in table.index)
    ax.set_yticks(rows, [literal(": ".join(map(str, key))) for key in keys])
    names = [str(name) for name in table.index.names if name not in (None, "contrast")]
    quantity = literal(attrs.get("quantity", "estimate")) if label is None else label
    ax.set(
        xlabel=wrapped(quantity, 4.5),
        ylabel=literal(": ".join(names)),
        ylim=(len(table) - 0.5, -0.5),
    )
    return ax
