"""The curve of a profile likelihood."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.interpolate import PchipInterpolator

from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.plots.canvas import literal, panels


def profile(
    curve: pd.DataFrame,
    prob: float | Sequence[float] = 0.95,
    *,
    root: bool = False,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw a profile's deviance. The interval is where it lies below the dashed cut-off.

    Parameters
    ----------
    curve
        A result of `Fit.profile`.
    prob
        The level of the cut-off, or several.
    root
        Draw the root of the deviance, which is a symmetric V where Wald's interval is right.
    ax
        The axes to draw on.
    **style
        For the line, such as `color` or `label`.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [0, 1, 7, 9, 2, 3], "herd": list("aabbcc")})
    >>> fit = pml.fit(pml.from_formula("cases ~ 1 + (1 | herd)", herds, "poisson"))
    >>> pml.plots.profile(fit.profile("herd_sd", points=3)).get_xlabel()
    'herd_sd'
    """
    if not isinstance(curve, pd.DataFrame) or not {"value", "signed_root"} <= set(curve):
        raise TypeError("`curve` must be a profile, such as fit.profile('sigma').")
    cuts = {p: normal_quantile(p) for p in np.atleast_1d(prob).tolist()}
    (ax,), power = panels(ax, 1), 1 if root else 2
    value, height = curve[["value", "signed_root"]].to_numpy().T
    known = np.isfinite(value) & np.isfinite(height)
    x = value = value[known]
    y = height = height[known]
    if len(value) > 1:  # the signed root is nearly straight, so it interpolates well
        x = np.unique(np.linspace(value[:-1], value[1:], 12))
        y = PchipInterpolator(value, height)(x)
    (line,) = ax.plot(x, np.abs(y) ** power, **style)
    ax.scatter(value, np.abs(height) ** power, s=8, color=line.get_color())
    for level, cut in cuts.items():
        ax.axhline(cut**power, color="0.5", linestyle="--", linewidth=0.8)
        edge = ax.get_yaxis_transform()
        ax.text(0.99, cut**power, f"{100 * level:g}%", transform=edge, ha="right", va="bottom")
    ax.set_xlabel(literal(curve.attrs.get("name", "value")))
    ax.set_ylabel("root of the deviance" if root else "deviance")
    ax.set_ylim(0, None, auto=None)
    return ax
