"""The levels of an effect, or the points of a prediction, in the order of their estimates."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_laplace.core.types import Array
from pymc_laplace.estimating.uncertainty.wald import normal_quantile
from pymc_laplace.plots.canvas import literal, panels, ratio_ticks, wrapped
from pymc_laplace.prediction.effect_tables import effect_tables
from pymc_laplace.prediction.parts import about_effect
from pymc_laplace.prediction.quantities import attributes, ratio_name
from pymc_laplace.prediction.sources import ParameterSource, source_of

NAMED = 60  # the most levels whose labels fit on the axis


@dataclass(frozen=True)
class _Intervals:
    """`values` has the lower ends, the estimates and the upper ends, by levels, by coefficients."""

    name: str
    levels: pd.Index
    values: Array
    quantity: str
    centre: float | None
    coefficients: pd.Index | None = None


def caterpillar(
    source: Any,
    effect: str | None = None,
    prob: float | None = None,
    *,
    ratios: bool = False,
    label: str | None = None,
    axes: Any = None,
    **style: Any,
) -> Array:
    """Draw each level of an effect with its interval, sorted by the estimates.

    Random slopes get a panel for each coefficient, all in the order of the first. Up to 60 levels
    are named.

    Parameters
    ----------
    source
        A fit, for the tables of `Fit.effects`: each level's departure from a typical one, with the
        parameters taken as known. Or a `Posterior`, for its own. Or a result of `predict`.
    effect
        Its name, if there are several. For a prediction, the effect whose labels name the points.
    prob
        The probability of a fit's intervals, by default 0.95. A prediction has its own.
    ratios
        Take a logarithmic axis with a line at 1, as for relative risks. A fit's effects, and a
        prediction on the link scale, are exponentiated.
    label
        The quantity, for the horizontal axis.
    axes
        One for each coefficient.
    **style
        For matplotlib's `errorbar`, such as `color`.

    Returns
    -------
    numpy.ndarray
        The axes.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [0, 1, 7, 9, 2, 3], "herd": list("aabbcc")})
    >>> fit = pml.fit(pml.from_formula("cases ~ 1 + (1 | herd)", herds, "poisson"))
    >>> (ax,) = pml.plots.caterpillar(fit, "herd")
    >>> [label.get_text() for label in ax.get_yticklabels()]
    ['a', 'c', 'b']
    """
    if isinstance(source, xr.Dataset) and prob is None:
        intervals = _of_prediction(source, effect, ratios)
    elif isinstance(source, xr.Dataset):
        raise ValueError("A prediction has its intervals already. Pass `prob` to predict.")
    elif hasattr(source, "posterior"):
        raise TypeError("For a posterior, pass pml.predict(idata, model, ...) at each level.")
    else:
        quantile = normal_quantile(0.95 if prob is None else prob)
        intervals = _of_effect(source_of(source, "source"), effect, quantile, ratios)
    _, count, columns = intervals.values.shape
    order, rank = np.argsort(intervals.values[1, :, 0], kind="stable"), np.arange(1, count + 1)
    named, names = count <= NAMED, [_name(level) for level in intervals.levels[order]]
    size = 4.6 if columns == 1 else 3.8, max(1.0 + 0.16 * count, 2.5) if named else 4.5
    axes = panels(axes, columns, (size[0] + named * 0.07 * max(map(len, names)) / columns, size[1]))
    dots = {"fmt": "o", "markersize": 3.5 if named else 1.5, "elinewidth": 1 if named else 0.5}
    for k, ax in enumerate(axes):
        low, middle, high = intervals.values[:, order, k]
        if intervals.centre is not None:
            ax.axvline(intervals.centre, color="0.5", linewidth=0.8)
        # A skewed prediction can have its mean beyond an end, so the bar has its own centre.
        bar = ax.errorbar((low + high) / 2, rank, xerr=(high - low) / 2, **dots | style)
        bar.lines[0].set_xdata(middle)
        words = intervals.quantity
        if intervals.coefficients is not None:
            ax.set_title(literal(name := intervals.coefficients[k]))
            words += "" if str(name).lower() == "intercept" else f", for each unit of {name}"
        ax.set_xlabel(wrapped(literal(words) if label is None else label, size[0] - 1))
        ax.set_ylim(0.5 - 0.01 * count, 1.01 * count + 0.5)
        if ratios:
            ax.set_xscale("log")
            ratio_ticks(ax.xaxis, *ax.get_xlim())
        if named:
            ax.set_yticks(rank, names, fontsize="small")
        ax.tick_params(labelleft=not k)
    axes[0].set_ylabel(literal(intervals.name if named else f"{intervals.name}, by rank"))
    return axes


def _chosen(effect: str | None, known: list[str]) -> str:
    if effect not in known and (effect is not None or len(known) != 1):
        raise ValueError(f"`effect` must name one of the effects, {known}.")
    return effect or known[0]


def _of_effect(source: ParameterSource, effect: str | None, z: float, ratios: bool) -> _Intervals:
    owners = {name: t for t, s in enumerate(source.graph.submodels) for name in s.effects}
    effect = _chosen(effect, list(owners))
    submodel, marginal = source.graph.submodels[owners[effect]], source.marginals[owners[effect]]
    prior = marginal.layout.priors[marginal.spec.names.index(effect)]
    table = effect_tables(source)[effect]
    has_slopes, count = submodel.effects[effect].dimensions(prior)[-1] == "coef", prior.shape[-1]
    family, subject = about_effect(submodel, effect)
    if ratios and not family.multiplies:
        raise ValueError(f"Under the link of {subject}, exp(effect) is no ratio.")
    levels, coefficients = table.index, None
    if has_slopes:
        levels, coefficients = levels.droplevel(-1)[::count], levels.get_level_values(-1)[:count]
    mean, sd = (table[name].to_numpy().reshape(len(levels), -1) for name in ("mean", "sd"))
    values, quantity = mean + np.multiply.outer([-z, 0, z], sd), table.attrs["quantity"]
    if ratios:
        values, quantity = np.exp(values), ratio_name(family)
        if submodel.usages[effect][0].predictor != "eta":
            quantity += f" of {subject}"
    return _Intervals(effect, levels, values, quantity, float(ratios), coefficients)


def _of_prediction(prediction: xr.Dataset, effect: str | None, ratios: bool) -> _Intervals:
    if "mean" not in prediction or prediction["mean"].dims != ("point",):
        raise ValueError("`source` must be a prediction with one value for each point.")
    known = [str(key)[:-6] for key in prediction.coords if str(key).endswith("_label")]
    name = _chosen(effect, known) if known or effect else "point"
    levels = pd.Index(prediction[f"{name}_label" if known else name].values)
    values = np.array([prediction[column] for column in ("lower", "mean", "upper")])[..., None]
    quantity = attributes(prediction).get("quantity", "mean")
    if ratios and prediction.attrs.get("scale") == "link" and "quantity" in attributes(prediction):
        values, quantity = np.exp(values), f"exponential of the {quantity}"
    if ratios and values.min() <= 0:
        raise ValueError("`ratios` needs a prediction whose intervals are positive.")
    centre = 1.0 if ratios else attributes(prediction).get("centre")
    return _Intervals(name, levels, values, quantity, centre)


def _name(level: Any) -> str:
    return literal(", ".join(map(str, level)) if isinstance(level, tuple) else level)
