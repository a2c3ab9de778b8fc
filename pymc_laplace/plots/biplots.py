"""The groups of an effect as points, and its coefficients as arrows, on two principal axes."""

from typing import Any

import numpy as np
import pandas as pd

from pymc_laplace.core.errors import check_count
from pymc_laplace.core.types import Array
from pymc_laplace.plots.canvas import literal, panels
from pymc_laplace.prediction import ordination as principal
from pymc_laplace.prediction.sources import source_of
from pymc_laplace.tables.labels import shown

MARKERS = "os^Dv<>PXh"  # one for each kind of group, so that colour is not the only sign
INK = "0.2"


def ordination(
    source: Any,
    effect: str | None = None,
    *,
    by: Any = None,
    components: tuple[int, int] = (1, 2),
    named: int = 20,
    ax: Any = None,
    **style: Any,
) -> Any:
    """Draw the ordination of a term such as `rr(0 + species | site)`, as a biplot.

    Each site is a point at its scores, and each species an arrow to its loadings, which have the
    scales at the top and the right. A species is commoner than the fixed terms say at the sites
    towards which it points. The cosine of the angle between two arrows is their correlation, if
    there are no further axes.

    Parameters
    ----------
    source
        A fit, as in `Fit.ordination`. Or a `Posterior`, for the axes of its mean covariance.
    effect
        The term's name, if there are several with more than one coefficient.
    by
        A Series or a dict from each group to one of up to ten kinds, which get their own colours.
    components
        Which two axes to draw, counted from 1.
    named
        How many arrows get their names, from the longest down.
    ax
        The axes to draw on.
    **style
        For matplotlib's `scatter`, such as `s`.

    Returns
    -------
    matplotlib.axes.Axes
        With the sites' scores as its coordinates.

    Examples
    --------
    >>> rng = np.random.default_rng(1)
    >>> counts = {"site": np.repeat(range(30), 4), "species": list("wxyz") * 30}
    >>> counts["n"] = rng.poisson(np.exp(2 + rng.normal(size=(30, 2)) @ rng.random((2, 4)))).ravel()
    >>> model = pml.from_formula("n ~ species + rr(0 + species | site)", counts, "poisson")
    >>> ax = pml.plots.ordination(pml.fit(model))
    >>> sorted(text.get_text() for text in ax.texts if text.get_text())
    ['w', 'x', 'y', 'z']
    """
    check_count("named", named, 0)
    found = principal.ordination(source_of(source, "source"), effect)
    if len(axes := list(found.shares.index)) == 1:
        raise ValueError(f"{found.effect!r} has one axis. Fit d=2, or read fit.ordination().")
    if np.shape(components) != (2,) or len(set(components) & set(axes)) != 2:
        raise ValueError(f"`components` must be two of the axes {shown(axes)}.")
    scores, loadings = (x[list(components)].to_numpy() for x in (found.scores, found.loadings))
    kinds = None if by is None else _kinds(by, found.scores.index)
    (ax,) = panels(ax, 1, (7.2 if kinds is None else 8.6, 6.2))

    dots = {"s": 24 if len(scores) < 250 else 10, "alpha": 0.75, "linewidths": 0}
    if kinds is None:
        ax.scatter(*scores.T, **dots | style)
    else:
        points = [
            ax.scatter(*scores[kinds.codes == k].T, **dots | {"marker": MARKERS[k]} | style)
            for k in range(len(kinds.categories))
        ]
        title = None if getattr(by, "name", None) is None else literal(by.name)
        place = {"loc": "upper left", "bbox_to_anchor": (1.1, 1), "frameon": False}
        ax.legend(points, list(map(literal, kinds.categories)), title=title, **place)

    reach = max(np.abs(scores).max(), 1.0)
    factor = reach / (np.abs(loadings).max() or 1.0)
    ax.set(xlim=(-1.3 * reach, 1.3 * reach), ylim=(-1.15 * reach, 1.15 * reach), aspect="equal")
    for line in (ax.axhline, ax.axvline):
        line(0, color="0.85", linewidth=0.8, zorder=0)
    for axis, k in zip((ax.xaxis, ax.yaxis), components, strict=True):
        share = f"{found.shares[k]:.0%} of the variance"
        axis.set_label_text(f"score of {literal(found.effect)} on axis {k}, with {share}")
    scale = (lambda score: score / factor), (lambda loading: loading * factor)
    ax.secondary_xaxis("top", functions=scale).set_xlabel(f"loading on axis {components[0]}")
    ax.secondary_yaxis("right", functions=scale).set_ylabel(f"loading on axis {components[1]}")
    _arrows(ax, factor * loadings, found.loadings.index, named)
    return ax


def _kinds(by: Any, groups: pd.Index) -> pd.Categorical:
    if not isinstance(by, pd.Series | dict):
        raise TypeError("`by` must be a Series or a dict, with an entry for each group's label.")
    if not (by := pd.Series(by)).index.is_unique:
        raise ValueError("`by` must have each group once. Use frame.groupby(group)[kind].first().")
    if (kinds := by.reindex(groups)).isna().any():
        raise ValueError(
            f"`by` has no entry for the groups {shown(groups[kinds.isna()].tolist())}."
        )
    if (count := kinds.nunique()) > len(MARKERS):
        raise ValueError(f"`by` has {count} kinds, and up to {len(MARKERS)} can be told apart.")
    return pd.Categorical(kinds).remove_unused_categories()


def _arrows(ax: Any, tips: Array, names: pd.Index, named: int) -> None:
    """Each name lies beyond its tip, and moves up or down until it is clear of the earlier ones."""
    texts = []
    for rank, k in enumerate(np.argsort(-np.hypot(*tips.T), kind="stable")):
        colour = INK if rank < named else "0.7"
        arrow = {"arrowstyle": "-|>", "color": colour, "linewidth": 0.7, "shrinkA": 0, "shrinkB": 0}
        ax.annotate("", tips[k], (0, 0), arrowprops=arrow, zorder=2 + (rank < named))
        if rank < named:
            side, font = 1 if tips[k, 0] >= 0 else -1, {"fontsize": "small", "color": INK}
            place: dict[str, Any] = {
                "textcoords": "offset points",
                "ha": "left" if side > 0 else "right",
            }
            place["bbox"] = {"facecolor": "white", "alpha": 0.7, "linewidth": 0, "pad": 0.3}
            texts.append(
                ax.annotate(
                    literal(names[k]), tips[k], (6 * side, 0), va="center", zorder=4, **place | font
                )
            )
    ax.figure.draw_without_rendering()
    taken: list[Any] = []
    for text in texts:
        (x, _), outwards = text.xyann, 1 if text.xy[1] >= 0 else -1
        for step in sorted(range(-20, 21), key=lambda step: abs(step - 0.1)):
            text.xyann = x, 2 * outwards * step
            if not (box := text.get_window_extent()).count_overlaps(taken):
                break
        taken.append(box)
        if abs(step) > 2:
            line = {
                "arrowstyle": "-",
                "linestyle": ":",
                "color": INK,
                "linewidth": 0.7,
                "shrinkA": 0,
            }
            ax.annotate("", text.xy, text.xyann, textcoords="offset points", arrowprops=line)
