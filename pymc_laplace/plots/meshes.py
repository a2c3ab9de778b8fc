"""The mesh of a field."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import Labels
from pymc_laplace.declaring.observed import marginal_of, submodels_of
from pymc_laplace.estimating.solution import solution_of
from pymc_laplace.extras import require
from pymc_laplace.parts.effects.spde import SPDE
from pymc_laplace.plots.canvas import label_map, panels
from pymc_laplace.tables.barriers import outlines
from pymc_laplace.tables.geography import km_to_lonlat
from pymc_laplace.tables.labels import Names
from pymc_laplace.tables.places import CoordinateSystem
from pymc_laplace.tensors.probe import probe

AROUND = 0.35  # of the sites' extent, that the default view shows on each side


@dataclass(frozen=True)
class _Drawing:
    vertices: Array
    triangles: Array
    sites: Array | None
    columns: Names | None
    note: str = ""
    system: CoordinateSystem | None = None
    rings: Sequence[Array] = ()  # of a barrier


def mesh(source: Any, effect: str | None = None, *, whole: bool = False, ax: Any = None) -> Any:
    """Draw the mesh of an `SPDE` field, with the sites and any barrier on it.

    A mesh on the globe is drawn by longitude and latitude.

    Parameters
    ----------
    source
        A fit, a model, an effect, or an `SPDE` that has vertices. A fit shows its mesh as it was
        refined, and the title says if it has replaced the mesh altogether.
    effect
        Which field of a fit or a model, if several have different meshes.
    whole
        Show all of the margin, and not just its part near the sites.
    ax
        The axes to draw on.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    Examples
    --------
    >>> corners = [[0, 0], [1, 0], [0, 1], [1, 1]]
    >>> square = pml.SPDE(vertices=corners, triangles=[[0, 1, 2], [1, 2, 3]])
    >>> pml.plots.mesh(square).get_title()
    '4 vertices'
    """
    if effect is not None and isinstance(source, SPDE | DeclaredEffect):
        raise ValueError("`effect` applies only to a fit or a model.")
    drawing = _chosen(source, effect)
    vertices, sites = drawing.vertices, drawing.sites
    (ax,) = panels(ax, 1, (6.0, 5.6))
    system, names = drawing.system, drawing.columns or "xy"
    if vertices.shape[1] == 3:
        middle, names = _middle(sites, system), ("longitude", "latitude")
        ax.plot(*_arcs(vertices, drawing.triangles, middle).T, color="0.55", linewidth=0.4)
        vertices = _degrees(vertices, middle)
        sites = None if sites is None else _degrees(sites, middle)
    else:
        ax.triplot(*vertices.T, drawing.triangles, color="0.55", linewidth=0.4)
        if system and system.geographic:
            names = tuple(("km east", "km north")[axis] for axis in system.axes)
    if drawing.rings:
        _fill(ax, drawing.rings)
    if sites is not None:
        size = min(9, 6000 / len(sites))
        ax.scatter(*sites.T, s=size, color="C3", linewidths=0, zorder=3, rasterized=True)
        reach = AROUND * (sites.max(axis=0) - sites.min(axis=0)).max()
        if not whole:
            low = (sites.min(axis=0) - reach).clip(vertices.min(axis=0) - reach / 10)
            high = (sites.max(axis=0) + reach).clip(max=vertices.max(axis=0) + reach / 10)
            ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set(aspect="equal", title=f"{len(vertices):,} vertices{drawing.note}")
    label_map(ax, names)
    return ax


def _middle(sites: Array | None, system: CoordinateSystem | None) -> float:
    """The longitude at the centre of the map: the user's own, unless its edge parts the sites."""
    if sites is None or system is None:
        return 0.0
    east = np.sort(_degrees(sites, system.middle)[:, 0])
    gaps = np.diff(east, append=east[0] + 360)
    widest = gaps.argmax()
    return (
        (east[widest] + gaps[widest] / 2) % 360 - 180
        if gaps[widest] > 90 + gaps[-1]
        else system.middle
    )


def _degrees(positions: Array, middle: float) -> Array:
    lonlat = km_to_lonlat(positions)
    lonlat[:, 0] = (lonlat[:, 0] - middle + 180) % 360 + middle - 180
    return lonlat


def _arcs(vertices: Array, triangles: Array, middle: float) -> Array:
    """Points along the edges, with NaN between two edges and where one leaves the map."""
    ends = np.stack([triangles, np.roll(triangles, 1, axis=1)], axis=2).reshape(-1, 2)
    start, end = vertices[np.unique(np.sort(ends), axis=0).T]
    along = np.append(np.linspace(0, 1, 9), np.nan)[:, None]
    points = _degrees((start[:, None] + along * (end - start)[:, None]).reshape(-1, 3), middle)
    return np.insert(points, np.flatnonzero(np.abs(np.diff(points[:, 0])) > 90) + 1, np.nan, axis=0)


def _fill(ax: Any, rings: Sequence[Array]) -> None:
    """With an outline, which shows a barrier that is thinner than a pixel. It sets no limits."""
    Path = require("matplotlib.path", "plots").Path
    outline = Path.make_compound_path(*(Path(ring, closed=True) for ring in rings))
    style = {"facecolor": "tan", "edgecolor": "saddlebrown", "linewidth": 0.7, "zorder": 2.5}
    ax.add_artist(require("matplotlib.patches", "plots").PathPatch(outline, **style))


def _chosen(source: Any, name: str | None) -> _Drawing:
    if isinstance(source, SPDE):
        if source.vertices is None or source.triangles is None:
            raise ValueError(
                "This SPDE has no mesh yet. Pass its Field, or its `covering(points)`."
            )
        rings = [] if source._polygons is None else outlines(source._polygons.values)
        return _Drawing(source.vertices, source.triangles, None, source._columns, rings=rings)
    drawn = {}
    for key, (prior, labels) in _effects(source).items():
        note = ""
        if prior.automatic and prior.mesh is None:  # a fit may have replaced the declared mesh
            prior, note = prior.declared, f", replaced by {prior.approximation}"
        if (grid := prior.mesh) is not None:
            rings = grid.barrier.rings if grid.barrier else []
            drawn[key] = _Drawing(
                grid.vertices,
                grid.triangles,
                prior.sites,
                labels.columns,
                note,
                labels.system,
                rings,
            )
    if not drawn:
        raise ValueError("There is no Field with approx=pml.SPDE(), and so no mesh.")
    alike = len({drawing.vertices.tobytes() for drawing in drawn.values()}) == 1
    if name not in drawn and (name is not None or not alike):
        raise ValueError(f"`effect` must name one of the fields on a mesh, {list(drawn)}.")
    return drawn[name or next(iter(drawn))]


def _effects(source: Any) -> dict[str, tuple[Any, Labels]]:
    """The prior under the wrappers of each effect, and its labels."""
    if isinstance(source, DeclaredEffect):
        effect = source._effect
        data: Any = {name: probe(effect.inputs[name]) for name in effect.form.data_names}
        structure = effect.form.build(data, np.ones(len(data[effect.form.placing]), bool))
        return {"effect": (structure.prior, effect.labels)}
    if isinstance(source, pm.Model):
        submodels = submodels_of(source)
        marginals = tuple(map(marginal_of, submodels))
    else:
        solution = solution_of(source, "source")
        submodels, marginals = solution.graph.submodels, solution.problem.marginals
    effects = {name: effect for s in submodels for name, effect in s.effects.items()}
    priors = {n: p for m in marginals for n, p in zip(m.spec.names, m.layout.priors, strict=True)}
    return {name: (priors[name].base, effect.labels) for name, effect in effects.items()}
