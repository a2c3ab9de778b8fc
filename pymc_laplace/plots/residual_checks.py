"""Checks of the randomised quantile residuals."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import betaincinv, ndtri

from pymc_laplace.core.types import Array, Seed
from pymc_laplace.estimating.solution import Fitted, solution_of
from pymc_laplace.inference.residuals import row_residuals
from pymc_laplace.plots.canvas import label_levels, literal, panels
from pymc_laplace.tables import inputs

SHOWN = 2000  # quantiles in the first panel, beside the most extreme ones
BINS = 10


def residuals(
    fit: Fitted,
    against: Any = None,
    *,
    var_name: str | None = None,
    random_seed: Seed = None,
    axes: Any = None,
) -> Array:
    """Check the quantile residuals, which are independent and normal if the model is right.

    The first panel sets them against normal quantiles, with a pointwise 95% band. The second
    sets them against a covariate, with the means of up to ten bins and their 95% intervals.

    Parameters
    ----------
    fit
        A result of `pml.fit`.
    against
        A number or a factor's level for each row. The default is `eta`, or the row's position if
        `eta` is constant. It leaves out the effects, whose estimates are correlated with residuals.
    var_name
        Which GLMM, if the model has several.
    random_seed
        The residuals are randomised.
    axes
        Two axes.

    Returns
    -------
    numpy.ndarray
        The axes.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [0, 1, 7, 9, 2, 3], "herd": list("aabbcc")})
    >>> fit = pml.fit(pml.from_formula("cases ~ 1 + (1 | herd)", herds, "poisson"))
    >>> [ax.get_xlabel() for ax in pml.plots.residuals(fit, random_seed=1)]
    ['normal quantile', 'row']
    """
    solution = solution_of(fit)
    r = row_residuals(solution, var_name, "quantile", random_seed)
    levels = None
    if against is None:
        place = solution.graph.glmm(var_name).places["eta"]
        eta = solution.params[place.t].eta[place.rows(solution.problem.marginals)]
        x, label = np.broadcast_to(eta, r.shape), "predictor without the effects"
        if np.ptp(x[np.isfinite(r)]) == 0:
            x, label = np.arange(len(r)), "row"
    else:
        (x, levels), label = _covariate(against), str(getattr(against, "name", None) or "")
        if x.shape != r.shape:
            raise ValueError(f"`against` has {x.size:,} rows, but the model has {len(r):,}.")
    both = np.isfinite(r) & np.isfinite(x)
    if not both.any():
        raise ValueError("`against` is missing in every row that has a residual.")
    axes = panels(axes, 2)
    _quantiles(axes[0], np.sort(r[np.isfinite(r)]))
    _trend(axes[1], x[both], r[both], levels is not None)
    if levels is not None:
        label_levels(axes[1], levels)
    axes[0].set(xlabel="normal quantile", ylabel="quantile residual")
    axes[1].set(xlabel=literal(label), ylabel="quantile residual")
    return axes


def _covariate(against: Any) -> tuple[Array, Any]:
    """Its numbers, or a factor's codes and its levels."""
    is_factor = isinstance(getattr(against, "dtype", None), pd.CategoricalDtype)
    if np.ndim(against) == 1 and (is_factor or pd.api.types.infer_dtype(list(against)) == "string"):
        codes, levels = pd.factorize(against if is_factor else np.array(against, object), sort=True)
        return np.where(codes < 0, np.nan, codes), levels
    return inputs.column(against, "against"), None


def _quantiles(ax: Any, ordered: Array) -> None:
    n = len(ordered)
    k = np.arange(1, n + 1)
    k = k[(np.minimum(k, n - k) <= SHOWN // 10) | (k % -(-n // SHOWN) == 0)]
    # The k-th smallest of n uniform numbers is Beta(k, n + 1 - k).
    low, middle, high = (ndtri(betaincinv(k, n + 1 - k, p)) for p in (0.025, 0.5, 0.975))
    ax.fill_between(middle, low, high, color="0.88", linewidth=0, label="95% band")
    ax.legend(frameon=False, loc="upper left")
    ax.plot(middle, middle, color="0.5", linewidth=0.8)
    ax.scatter(middle, ordered[k - 1], s=9, zorder=3)


def _trend(ax: Any, x: Array, r: Array, is_factor: bool) -> None:
    alpha = float(np.clip(20 / np.sqrt(len(r)), 0.03, 0.5))
    spread = is_factor * (np.arange(len(x)) * 0.618034 % 1 - 0.5) / 2  # so that the dots show
    ax.scatter(x + spread, r, s=9, alpha=alpha, linewidths=0, rasterized=len(r) > SHOWN)
    ax.axhline(0, color="0.5", linewidth=0.8)
    ordered = np.sort(x)  # a tie's middle rank keeps it in one bin
    rank = (np.searchsorted(ordered, x) + np.searchsorted(ordered, x, "right") - 1) / 2
    bins = x if is_factor else rank * np.clip(len(r) // 10, 2, BINS) // len(r)
    _, group, count = np.unique(bins, return_inverse=True, return_counts=True)
    centre, mean = (np.bincount(group, values) / count for values in (x, r))
    means = {"fmt": "o", "color": "C3", "markersize": 4, "label": "means, with 95% intervals"}
    ax.errorbar(centre, mean, ndtri(0.975) / np.sqrt(count), **means)
    ax.set_ylim(top=r.max() + 0.18 * np.ptp(r) + 0.1)  # room for the legend
    ax.legend(frameon=False, loc="upper left")
