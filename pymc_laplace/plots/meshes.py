"""The mesh of a field."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import Labels
from pymc_laplace.declaring.observed import marginal_of, submodels_of
from pymc_laplace.estimating.solution import solution_of
from pymc_laplace.parts.effects.spde import SPDE
from pymc_laplace.plots.canvas import label_map, panels
from pymc_laplace.tables.labels import Names
from pymc_laplace.tensors.probe import probe

AROUND = 0.35  # of the sites' extent, that the default view shows on each side


@dataclass(frozen=True)
class _Drawing:
    vertices: Array
    triangles: Array
    sites: Array | None
    columns: Names | None
    note: str = ""


def mesh(source: Any, effect: str | None = None, *, whole: bool = False, ax: Any = None) -> Any:
    """Draw the mesh of an `SPDE` field, with the sites on it.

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
    ax.triplot(*vertices.T, drawing.triangles, color="0.55", linewidth=0.4)
    if sites is not None:
        size = min(9, 6000 / len(sites))
        ax.scatter(*sites.T, s=size, color="C3", linewidths=0, zorder=3, rasterized=True)
        reach = AROUND * (sites.max(axis=0) - sites.min(axis=0)).max()
        if not whole:
            low = (sites.min(axis=0) - reach).clip(vertices.min(axis=0) - reach / 10)
            high = (sites.max(axis=0) + reach).clip(max=vertices.max(axis=0) + reach / 10)
            ax.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]))
    ax.set(aspect="equal", title=f"{len(vertices):,} vertices{drawing.note}")
    label_map(ax, drawing.columns or "xy")
    return ax


def _chosen(source: Any, name: str | None) -> _Drawing:
    if isinstance(source, SPDE):
        if source.vertices is None or source.triangles is None:
            raise ValueError(
                "This SPDE has no mesh yet. Pass its Field, or its `covering(points)`."
            )
        return _Drawing(source.vertices, source.triangles, None, source._columns)
    drawn = {}
    for key, (prior, labels) in _effects(source).items():
        note = ""
        if prior.automatic and prior.mesh is None:  # a fit may have replaced the declared mesh
            prior, note = prior.declared, f", replaced by {prior.approximation}"
        if (grid := prior.mesh) is not None:
            drawn[key] = _Drawing(grid.vertices, grid.triangles, prior.sites, labels.columns, note)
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
