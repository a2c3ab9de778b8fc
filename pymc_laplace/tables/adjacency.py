"""Which areas are neighbours: from a matrix, a libpysal graph or polygons."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_laplace.core.errors import refuse_rows, warn
from pymc_laplace.core.types import Array
from pymc_laplace.extras import require
from pymc_laplace.tables.ids import square
from pymc_laplace.tables.inputs import matrix, shapes
from pymc_laplace.tables.labels import Names, as_index, axis_labels

SNAP = 1e-4  # of a typical polygon's width: a gap that only rounding has left


def contiguity(shapes: Array, snap: float = SNAP) -> sparse.csr_array:
    """One where two polygons share a border or a corner, which is the queen's rule."""
    shapely = require("shapely", "examples")
    kinds = np.array([shape.geom_type if shape else "nothing" for shape in shapes])
    remedy = "Give each area's polygon. For points, use pml.Field, or build a graph with libpysal."
    refuse_rows(~np.char.endswith(kinds, "Polygon"), kinds, "`W` holds more than polygons", remedy)
    distance = snap * np.sqrt(np.median(shapely.area(shapes)))
    i, j = shapely.STRtree(shapes).query(shapes, "dwithin" if snap else "intersects", distance)
    i, j = i[i != j], j[i != j]
    if snap and len(set(i)) < len(shapes) / 2:
        warn(
            f"{len(shapes) - len(set(i)):,} of the {len(shapes):,} polygons of `W` touch no other, "
            "so they are islands. If rounding has left gaps between them, pass "
            "polygons.buffer(a small distance)."
        )
    return sparse.csr_array((np.ones(len(i)), (i, j)), shape=(len(shapes), len(shapes)))


def adjacency(W: Any, snap: float = SNAP) -> tuple[Array, Array, int, Names | None]:
    """The edges (first above second), their weights, the number of areas, and their ids."""
    if (polygons := shapes(W)) is not None:
        W, ids = contiguity(polygons, snap), axis_labels(W, 0)
    elif hasattr(W, "sparse") and not isinstance(W, pd.DataFrame):  # libpysal's W and Graph
        W, ids = W.sparse, getattr(W, "unique_ids", getattr(W, "id_order", None))
    else:
        W, ids = square(W, "W")
    W = sparse.coo_array(W if sparse.issparse(W) else matrix(W, "W"), dtype=float).tocsr()
    if W.shape[0] != W.shape[1]:
        raise ValueError(f"`W` must be square, but its shape is {W.shape}.")
    rows = np.repeat(np.arange(W.shape[0]), np.diff(W.indptr))
    worst = np.bincount(rows, ~(np.isfinite(W.data) & (W.data >= 0)), W.shape[0])
    refuse_rows(worst > 0, worst, "`W` has negative or missing entries", "Use 1 for neighbours.")
    diagonal = W.diagonal()
    refuse_rows(
        diagonal != 0, diagonal, "`W` makes areas their own neighbours", "Zero its diagonal."
    )
    gap = abs(W - W.T).sum(axis=1)
    remedy = "Use binary weights, not row-standardised ones; (W + W.T) > 0 makes them mutual."
    refuse_rows(gap > 1e-12 * W.sum(axis=1), gap, "`W` is not symmetric", remedy)
    lower = sparse.tril(W, format="csr")
    lower.eliminate_zeros()
    lower = lower.tocoo()
    edges = np.vstack([lower.row, lower.col]).astype(np.int64)
    return edges, lower.data, W.shape[0], None if ids is None else tuple(as_index(ids).tolist())
