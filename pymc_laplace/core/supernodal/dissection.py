"""Nested dissection by coordinates, for copies of a mesh over time.

Such a graph is a solid, on which minimum degree takes several times the operations.
"""

import numpy as np
from scipy import sparse

from pymc_laplace.core.supernodal.jit import FloatArray, IntArray

LEAF = 24  # variables that are not worth another cut
SPREADS = 4  # rounds in which variables without coordinates take their neighbours'


def dissection_order(rows: IntArray, cols: IntArray, coordinates: FloatArray) -> IntArray:
    """For the graph with these edges, each given once. Unknown `coordinates` are NaN."""
    order: list[IntArray] = []

    def dissect(members: IntArray, i: IntArray, j: IntArray) -> None:
        cuts = [_cut(x, i, j) for x in places[members].T] if len(members) > LEAF else []
        cost, side = min(cuts, key=lambda cut: cut[0], default=(np.inf, members))
        for part in (0, 1) if cost < np.inf else ():
            inside = side == part
            rank, kept = np.cumsum(inside) - 1, inside[i] & inside[j]
            dissect(members[inside], rank[i[kept]], rank[j[kept]])
        order.append(members[side == 2] if cost < np.inf else members)

    places = _filled(rows, cols, coordinates)
    dissect(np.arange(len(places)), rows, cols)
    return np.concatenate(order)


def _filled(rows: IntArray, cols: IntArray, coordinates: FloatArray) -> FloatArray:
    half = sparse.csr_array((np.ones(len(rows)), (rows, cols)), shape=(len(coordinates),) * 2)
    graph = half + half.T
    for _ in range(SPREADS):
        known = ~np.isnan(coordinates)
        with np.errstate(invalid="ignore"):
            means = graph @ np.nan_to_num(coordinates) / (graph @ known)
        coordinates = np.where(known, coordinates, means)
    return np.nan_to_num(coordinates)


def _cut(x: FloatArray, i: IntArray, j: IntArray) -> tuple[float, IntArray]:
    """At the median. Gives a cost, and each variable's side, which is 2 in the separator."""
    size, middle = len(x), np.median(x)
    halves = np.array([x > middle, x >= middle], np.intp)
    side = min(halves, key=lambda above: abs(2 * above.sum() - size))
    across = side[i] != side[j]
    ends = np.where(side[i[across]], [j[across], i[across]], [i[across], j[across]])
    # A variable with far more cut edges than its neighbour, such as a group's, separates best.
    count = np.bincount(ends.ravel(), minlength=size)[ends]
    options = []
    for hubs in (np.zeros(0, np.intp), ends[count > 3 * count[::-1]]):
        taken = np.zeros(size, bool)
        taken[hubs] = True
        for separator in ends[:, ~taken[ends].any(axis=0)]:
            options.append(np.where(taken, 2, side))
            options[-1][separator] = 2
    counts = np.array([np.bincount(option, minlength=3) for option in options])
    with np.errstate(divide="ignore"):
        costs = (counts[:, 2] + 1) / np.sqrt(counts[:, 0] * counts[:, 1])
    return float(costs.min()), options[costs.argmin()]
