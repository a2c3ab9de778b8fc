"""The fill-reducing order: minimum degree, with shortcuts for the graphs on which it is slow."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import spilu

from pymc_laplace.core.supernodal.jit import IntArray

# The most variables in one satellite: a level of a grouping factor, with its slopes.
_SATELLITE = 16


def fill_reducing_order(size: int, rows: IntArray, cols: IntArray) -> IntArray:
    """An order of elimination for the graph with these edges, each given once."""
    ends = rows.astype(np.int32), cols.astype(np.int32)
    half = sparse.csr_array((np.ones(rows.size, bool), ends), shape=(size, size))
    graph = half + half.T + sparse.eye_array(size, dtype=bool, format="csr")
    left = np.arange(size)
    early: list[IntArray] = []
    late: list[IntArray] = []
    while True:
        # Dense variables go last, by the rule of Amestoy, Davis and Duff.
        dense = np.diff(graph.indptr) > 10 * np.sqrt(left.size)
        late.append(left[dense])
        graph, left = graph[~dense][:, ~dense], left[~dense]
        if graph.nnz == left.size:
            return np.concatenate([*early, left, *late[::-1]])

        # Minimum degree would remove the many levels of a crossed factor first too, but would
        # recount the degrees of their neighbours after each.
        component, outer = _satellites(graph)
        if 10 * np.count_nonzero(outer) < left.size:
            return np.concatenate([*early, left[_minimum_degree(graph)], *late[::-1]])
        early.append(left[outer])
        edges = graph[outer][:, ~outer].tocoo()
        cliques = sparse.csr_array(
            (edges.data, (component[outer][edges.row], edges.col)),
            shape=(left.size, edges.shape[1]),
        )
        graph, left = graph[~outer][:, ~outer] + cliques.T @ cliques, left[~outer]


def _satellites(graph: sparse.csr_array) -> tuple[IntArray, np.ndarray]:
    """Label clusters of like degree, and mark the small ones that meet only far higher degrees."""
    degree, edges = np.diff(graph.indptr), graph.tocoo()
    near, other = degree[edges.row], degree[edges.col]
    alike = (near < 2 * other) & (other < 2 * near)
    clusters = sparse.csr_array(
        (edges.data[alike], (edges.row[alike], edges.col[alike])), shape=graph.shape
    )
    component = connected_components(clusters, directed=False)[1]
    outer = np.bincount(component) <= _SATELLITE
    outer[component[edges.row[near >= 2 * other]]] = False
    return component, outer[component]


def _minimum_degree(graph: sparse.csr_array) -> IntArray:
    """Liu's multiple minimum degree order, from SuperLU.

    SciPy gives it only beside a factorisation, so ask for an incomplete one that drops everything.
    """
    size = graph.shape[0]
    dominant = sparse.csc_array(graph + 2.0 * size * sparse.eye_array(size))
    factor = spilu(
        dominant,
        drop_tol=1.0,
        fill_factor=1,
        permc_spec="MMD_AT_PLUS_A",
        diag_pivot_thresh=0.0,
        options={"SymmetricMode": True},
    )
    return np.argsort(factor.perm_c)
