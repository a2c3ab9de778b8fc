"""The order of the sites and their conditioning sets, for Vecchia's approximation.

Distances that agree to a relative `TIE` count as equal, and the smaller index wins. Otherwise
roundoff would choose among the many ties of a regular grid, differently for each unit and origin.
"""

import math

import numpy as np
from scipy.spatial import KDTree

from pymc_laplace.core.supernodal.jit import FloatArray, IntArray, kernel

TIE = 1e-9
# Bounds the memory of one query to the tree, in candidate neighbours.
_BATCH = 1 << 21
_LEAF = 16


def maxmin_order(sites: FloatArray) -> IntArray:
    """Order distinct sites so that each is the farthest from all those before it.

    The first is the site nearest the centroid. The order is exact, and costs about m log m.
    """
    sites, m = np.ascontiguousarray(sites), len(sites)
    shifted = sites - sites[0]
    radius = np.linalg.norm(shifted - shifted.mean(axis=0), axis=1)
    # The centroid's roundoff follows the extent of the sites, however near the nearest is.
    first = np.argmax(radius <= radius.min() + TIE * radius.max())

    index, edges, low, high = _boxes(sites)
    farthest = np.full(2 << (m - 1).bit_length(), -1.0)
    order = np.full(m, first, np.int64)
    stack = np.empty(128, np.int64)
    _maxmin(
        sites, sites[index], index, edges, low, high, np.full(m, np.inf), farthest, stack, order
    )
    return order


def earlier_neighbors(sites: FloatArray, count: int) -> IntArray:
    """For each site, the `count` nearest among those before it: nearest first, padded with -1."""
    m = len(sites)
    neighbors = np.full((m, count), -1, np.int64)
    end = m if count else 0
    while end > 1:
        # At least half of the tree's sites come before each site that is looked up in it.
        tree, pending, k = KDTree(sites[:end]), np.arange(end // 2, end), 2 * count + 2
        while pending.size:
            k = min(k, end)
            settled = np.zeros(pending.size, bool)
            step = max(_BATCH // k, 1)
            for begin in range(0, pending.size, step):
                batch = slice(begin, begin + step)
                distance, candidates = tree.query(sites[pending[batch]], k)
                _select(pending[batch], distance, candidates, k == end, neighbors, settled[batch])
            pending, k = pending[~settled], 2 * k
        end //= 2
    return neighbors


def _boxes(sites: FloatArray) -> tuple[IntArray, IntArray, FloatArray, FloatArray]:
    """A balanced k-d tree, in which node n has the children 2n and 2n + 1.

    Returns the sites' indices leaf by leaf, where each leaf starts, and each node's corners.
    """
    m = len(sites)
    index, nodes = np.arange(m), 1
    low, high = [sites[:1]], [sites[:1]]
    while True:
        edges = np.arange(nodes + 1) * m // nodes
        points = sites[index]
        low.append(np.minimum.reduceat(points, edges[:-1]))
        high.append(np.maximum.reduceat(points, edges[:-1]))
        if m <= _LEAF * nodes:
            return index, edges, np.concatenate(low), np.concatenate(high)
        node = np.repeat(np.arange(nodes), np.diff(edges))
        widest = np.argmax(high[-1] - low[-1], axis=1)
        index = index[np.lexsort((points[np.arange(m), widest[node]], node))]
        nodes *= 2


@kernel
def _maxmin(
    sites: FloatArray,
    points: FloatArray,
    index: IntArray,
    edges: IntArray,
    low: FloatArray,
    high: FloatArray,
    gap: FloatArray,
    farthest: FloatArray,
    stack: IntArray,
    order: IntArray,
) -> None:
    """Fill `order` from its first element.

    `gap` is each point's squared distance to the chosen sites. `farthest` is a tournament over the
    same gaps by the sites' indices, so one descent finds the first site that ties with the largest.
    """
    leaves, base = edges.size - 1, farthest.size // 2
    for step in range(1, order.size):
        site, reach = order[step - 1], farthest[1] if step > 1 else math.inf
        stack[0], depth = 1, 1
        while depth > 0:
            depth -= 1
            node = stack[depth]
            outside = 0.0
            for c in range(sites.shape[1]):
                excess = max(low[node, c] - sites[site, c], sites[site, c] - high[node, c], 0.0)
                outside += excess * excess
            if outside > reach:
                continue
            if node < leaves:
                stack[depth], stack[depth + 1] = 2 * node, 2 * node + 1
                depth += 2
                continue
            for p in range(edges[node - leaves], edges[node - leaves + 1]):
                square = 0.0
                for c in range(sites.shape[1]):
                    square += (points[p, c] - sites[site, c]) * (points[p, c] - sites[site, c])
                if index[p] == site:
                    square = -1.0
                if square < gap[p]:
                    slot = base + index[p]
                    gap[p] = farthest[slot] = square
                    while slot > 1:
                        slot //= 2
                        best = max(farthest[2 * slot], farthest[2 * slot + 1])
                        if best == farthest[slot]:
                            break
                        farthest[slot] = best
        slot, tied = 1, farthest[1] * (1.0 - 2.0 * TIE)
        while slot < base:
            slot = 2 * slot if farthest[2 * slot] >= tied else 2 * slot + 1
        order[step] = slot - base


@kernel
def _select(
    targets: IntArray,
    distance: FloatArray,
    candidates: IntArray,
    complete: bool,
    neighbors: IntArray,
    settled: IntArray,
) -> None:
    """Pick from candidates sorted by distance; a site is settled if no unseen one could win."""
    k = candidates.shape[1]
    for t in range(targets.size):
        i, nearest = targets[t], 0
        settled[t] = True
        for slot in range(min(i, neighbors.shape[1])):
            while nearest < k and candidates[t, nearest] >= i:
                nearest += 1
            best = p = nearest
            while p < k and distance[t, p] <= distance[t, nearest] * (1.0 + TIE):
                if candidates[t, p] < candidates[t, best]:
                    best = p
                p += 1
            if p == k and not complete:
                settled[t] = False
                break
            neighbors[i, slot] = candidates[t, best]
            candidates[t, best] = i
