"""The figure of a comparison with NUTS."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter1d

from pymc_laplace.core.types import Array
from pymc_laplace.extras import require

COLUMNS = 4
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")  # Okabe and Ito's


def comparison_figure(
    draws: dict[str, pd.DataFrame],
    estimates: dict[str, pd.Series],
    effects: dict[str, xr.Dataset],
    title: str,
) -> Any:
    """Each argument is by method, and the first of `draws` and of `effects` is the reference."""
    plt = require("matplotlib.pyplot", "plots")
    reference, *methods = draws
    colours = {key: COLOURS[i % len(COLOURS)] for i, key in enumerate(methods)}
    labels, names = list(draws[reference]), list(effects.get(reference, ()))
    panels = len(labels) + 2 * len(names)
    rows = -(-panels // COLUMNS)
    columns = -(-panels // rows)
    figure = plt.figure(figsize=(max(3 * columns, 6), 2.6 * rows + 0.5), layout="constrained")
    axes = (figure.add_subplot(rows, columns, k + 1) for k in range(panels))
    for label in labels:
        values = {key: table[label].to_numpy() for key, table in draws.items()}
        marks = {key: estimate[label] for key, estimate in estimates.items()}
        _posteriors(next(axes), values, marks, colours).set_title(label)
    for name in names:
        for statistic in ("mean", "std"):
            values = {
                key: getattr(recovered[name], statistic)(("chain", "draw")).to_numpy().ravel()
                for key, recovered in effects.items()
            }
            ax = _against(next(axes), values.pop(reference), values, colours)
            ax.set_title(f"{name}: posterior {statistic.replace('std', 'sd')}")
            if statistic == "std":  # from zero, or Monte Carlo error would fill the panel
                top = 1.05 * max(ax.get_xlim()[1], ax.get_ylim()[1])
                ax.set(xlim=(0, top), ylim=(0, top))
    handles = [plt.Rectangle((0, 0), 1, 1, color="0.8", label="NUTS, effects explicit")]
    handles += [plt.Line2D([], [], color=colour, label=key) for key, colour in colours.items()]
    if estimates and labels:
        handles.append(plt.Line2D([], [], color="0.3", linestyle="--", label="ML estimate"))
    figure.legend(handles=handles, loc="outside lower center", ncols=4, frameon=False)
    if title:
        figure.suptitle(title, color="firebrick")
    return figure


def _posteriors(
    ax: Any, draws: dict[str, Array], marks: dict[str, float], colours: dict[str, str]
) -> Any:
    low, high = np.quantile(np.concatenate(list(draws.values())), [0.001, 0.997])
    edges = np.linspace(low, high, 201)
    x, width = (edges[1:] + edges[:-1]) / 2, edges[1] - edges[0]
    for key, values in draws.items():
        # Silverman's bandwidth. The reflection at the ends suits a parameter on its boundary.
        bandwidth = 0.7 * np.ptp(np.quantile(values, [0.25, 0.75])) * len(values) ** -0.2
        counts = np.histogram(values, edges)[0] / (len(values) * width)
        density = gaussian_filter1d(counts, max(bandwidth / width, 1.0))
        if key in colours:
            ax.plot(x, density, color=colours[key])
        else:
            ax.fill_between(x, density, color="0.8", linewidth=0)
    for key, mark in marks.items():
        if abs(mark - (low + high) / 2) < high - low:
            ax.axvline(mark, color=colours[key], linestyle="--", linewidth=1)
        else:  # as under separation, where it would squeeze the posteriors into a line
            height = 0.95 - 0.1 * list(marks).index(key)
            ax.text(0.02, height, f"ML {mark:.3g}", color=colours[key], transform=ax.transAxes)
    ax.set(yticks=[], ylim=(0, None))
    ax.spines[["left", "top", "right"]].set_visible(False)
    return ax


def _against(ax: Any, reference: Array, others: dict[str, Array], colours: dict[str, str]) -> Any:
    for key, values in others.items():
        ax.scatter(reference, values, s=9, color=colours[key], alpha=0.7, linewidths=0)
    ax.axline((reference.mean(), reference.mean()), slope=1, color="0.5", linewidth=0.8, zorder=0)
    ax.set(xlabel="NUTS", ylabel="recovered")
    ax.spines[["top", "right"]].set_visible(False)
    return ax
