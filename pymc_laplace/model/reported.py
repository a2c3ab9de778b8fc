"""How the values that a fit reports depend on z. A row is a position among those values.

A Deterministic or a prior's transform may be any expression, so these are tried out.
"""

from collections.abc import Callable, Sequence

import numpy as np
from pytensor.graph.traversal import ancestors

from pymc_laplace.core.types import Array
from pymc_laplace.model.charts import Box
from pymc_laplace.model.graph import ModelGraph, Unknown


def moved(graph: ModelGraph, z: Array, entries: slice | Array, step: Array | float) -> Array:
    """The reported values after a step in these entries."""
    z = z.copy()
    z[entries] += step
    return graph.natural_flat(z)


def entries_behind(graph: ModelGraph, z: Array, row: int) -> Array:
    """The entries of z that the value changes with."""
    rng, involved = np.random.default_rng(0), np.zeros(graph.size, bool)
    for base in (z, graph.initial):
        point = base + rng.uniform(0.01, 0.1, graph.size)
        values = [graph.natural_flat(point + step)[row] for step in 0.3 * np.eye(graph.size)]
        involved |= ~np.isclose(values, graph.natural_flat(point)[row], 1e-12, 0, equal_nan=True)
    return involved


def is_monotone(graph: ModelGraph, z: Array, row: int, entry: Array) -> bool:
    """Along the one marked entry."""
    offsets = np.sinh(np.linspace(-4, 4, 81))
    line = np.sort(np.concatenate([z[entry] + offsets, offsets]))
    with np.errstate(invalid="ignore"):
        rises = np.diff([graph.natural_flat(np.where(entry, t, z))[row] for t in line])
    return not ((rises > 0).any() and (rises < 0).any())


def changes_sign(graph: ModelGraph, z: Array, row: int, entries: Array) -> bool:
    points = np.where(entries, np.random.default_rng(0).normal(0, 3, (40, graph.size)), z)
    values = np.array([graph.natural_flat(point)[row] for point in (z, *points)])
    return bool((values > 0).any() and (values < 0).any())


def surrounds_zero(graph: ModelGraph, z: Array, u: Unknown) -> bool:
    """Whether zero lies inside the variable's support."""
    if not isinstance(u.transform, Box):
        return u.is_free
    low, high = (moved(graph, z, u.span, end)[graph.owners == u.name] for end in (-np.inf, np.inf))
    return bool((np.sign(low) * np.sign(high) < 0).all())


def linear_in(graph: ModelGraph, z: Array, variables: Sequence[Unknown]) -> Array:
    """The rows of Deterministics that are linear in these free variables, and use no others."""
    rvs, chosen = [u.rv for u in graph.unknowns], {u.rv for u in variables}
    names = [v.name for v in graph.deterministics if set(ancestors([v], rvs)) & set(rvs) <= chosen]
    entries = graph.reaching([u.value for u in variables])
    step = np.sin(1.0 + np.arange(entries.sum()))
    ahead, behind = (moved(graph, z, entries, t * step) - graph.natural_flat(z) for t in (1, -3))
    with np.errstate(invalid="ignore"):
        return np.isin(graph.owners, names) & (np.abs(3 * ahead + behind) < 1e-9 * np.abs(ahead))


def bends(graph: ModelGraph, z: Array, u: Unknown, function: Callable[[Array], Array]) -> bool:
    """Whether a function of z is not linear in the variable's own values."""
    rows, values, here = graph.owners == u.name, graph.natural_flat(z), function(z)

    def slope(step: Array) -> Array:
        distance = np.abs(graph.natural_flat(z + step) - values)[rows].max()
        return (function(z + step) - here) / (distance or 1.0)

    pairs = ((slope(0.1 * unit), slope(0.3 * unit)) for unit in np.eye(graph.size)[u.span])
    return not all(np.allclose(a, b, 1e-5, 1e-6 * np.abs([a, b]).max()) for a, b in pairs)


def repeats(graph: ModelGraph, other: ModelGraph) -> tuple[Array, Array]:
    """Whether each row always equals each value that `other` reports, and which are constant."""
    generic = graph.initial + 0.1 + 0.5 * np.cos(np.arange(graph.size)) ** 2  # without any ties
    values = graph.natural_flat(generic)
    equal = np.isclose(values[:, None], other.natural_flat(generic), 1e-10, 0)
    return equal, np.isclose(values, graph.natural_flat(generic + 0.3), 1e-12, 0)


def lkj_variables(graph: ModelGraph) -> list[Unknown]:
    return [u for u in graph.unknowns if "LKJ" in type(u.rv.owner.op).__name__]
