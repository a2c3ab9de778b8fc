"""The elimination tree, the supernodes and their rows: all that follows from the pattern alone.

Patterns are lower triangles in compressed form. Python allocates every array, because allocation
inside a kernel is slow to compile.
"""

import numpy as np

from pymc_laplace.core.indexing import summing
from pymc_laplace.core.supernodal.jit import FloatArray, IntArray, kernel
from pymc_laplace.core.supernodal.layout import Layout


def postorder(size: int, rows: IntArray, cols: IntArray) -> tuple[IntArray, IntArray]:
    """Relabel so that every subtree is contiguous, which leaves the factor's entries unchanged.

    Returns each variable's new label, and the elimination tree in the new labels. Roots have the
    parent `size`.
    """
    start, entries = _group(size, rows)
    parent, label = np.full(size, size), np.zeros(size + 1, np.int64)
    _elimination_tree(start, cols[entries], parent, np.full(size, size))
    _postorder(parent, label, np.ones(size + 1, np.int64), np.zeros(size + 1, np.int64))
    relabelled = np.empty_like(parent)
    relabelled[label[:size]] = label[parent]
    return label[:size], relabelled


def lay_out(parent: IntArray, rows: IntArray, cols: IntArray) -> tuple[Layout, IntArray]:
    """The layout for a postordered pattern, and the place of each entry in its storage."""
    size = parent.size
    start, entries = _group(size, cols)
    count = np.zeros(size + 1, np.int64)
    _column_counts(parent, start, rows[entries], count, np.arange(size + 1), np.full(size, -1))

    first, bound = np.zeros((2, size + 1), np.int64)
    supernodes = _amalgamate(parent, count, first, bound, np.empty(size))
    first, bound = first[: supernodes + 1].copy(), bound[:supernodes]
    width = np.diff(first)
    owner = np.repeat(np.arange(supernodes), width)
    above = np.append(owner, supernodes)[parent[first[1:] - 1]]

    start, entries = _group(size, rows)
    room = _offsets(bound)
    end, node_rows, depth = room[:-1].copy(), np.full(room[-1], -1, np.int32), np.empty_like(rows)
    _find_rows(start, entries, cols, first, owner, above, room, end, node_rows, depth)
    below, node_rows = end - room[:-1], node_rows[node_rows >= 0]

    column = _offsets((width + below)[owner])
    layout = Layout(
        first, column, _offsets(below), node_rows, np.empty(node_rows.size, np.int64), node_rows[:0]
    )
    layout = layout._replace(relative=np.empty(_link(layout, owner), np.int32))
    _link(layout, owner)
    return layout, column[cols] + depth


def _offsets(counts: IntArray) -> IntArray:
    return np.concatenate([[0], np.cumsum(counts)])


def _group(size: int, keys: IntArray) -> tuple[IntArray, IntArray]:
    """Where each key's group starts, and the entries sorted by key."""
    by_key = summing(keys, size)  # which SciPy builds by a counting sort
    return by_key.indptr.astype(np.int64), by_key.indices.astype(np.int64, copy=False)


@kernel
def _elimination_tree(start: IntArray, cols: IntArray, parent: IntArray, top: IntArray) -> None:
    """Liu's algorithm; `top` is a shortcut towards the root found so far."""
    for i in range(parent.size):
        for e in range(start[i], start[i + 1]):
            j = cols[e]
            while j < i:
                following = top[j]
                top[j] = i
                if following > i:
                    parent[j] = i
                j = following


@kernel
def _postorder(parent: IntArray, label: IntArray, subtree: IntArray, free: IntArray) -> None:
    size = parent.size
    for j in range(size):
        subtree[parent[j]] += subtree[j]
    label[size] = free[size] = size
    for j in range(size - 1, -1, -1):
        label[j] = free[j] = free[parent[j]] - 1
        free[parent[j]] -= subtree[j]


@kernel
def _column_counts(
    parent: IntArray,
    start: IntArray,
    rows: IntArray,
    count: IntArray,
    top: IntArray,
    previous: IntArray,
) -> None:
    """The entries in each column of L, without visiting them (Gilbert, Ng and Peyton).

    Row i of L is a subtree. Weights of +1 at its entries in P, -1 where the paths from consecutive
    ones meet, and -1 above i, sum to one over the descendants of exactly the columns in it.
    """
    for j in range(parent.size):
        count[parent[j]] -= 1
        for e in range(start[j], start[j + 1]):
            count[j] += 1
            meet = previous[rows[e]]
            previous[rows[e]] = j
            if meet >= 0:
                while top[meet] != meet:
                    top[meet] = top[top[meet]]
                    meet = top[meet]
                count[meet] -= 1
        top[j] = parent[j]
    for j in range(parent.size):
        count[parent[j]] += count[j]


@kernel
def _overhead(r: int) -> float:
    """Rough nanoseconds to visit a supernode with r rows below, and to scatter its block 22."""
    return 40.0 + 0.5 * r * r


@kernel
def _work(w: int, r: int) -> float:
    """Rough nanoseconds for the storage and the flops of a panel of width w."""
    return 2.0 * w * (w + r) + 0.03 * w * (w * w / 3.0 + w * r + r * r)


@kernel
def _amalgamate(
    parent: IntArray, count: IntArray, first: IntArray, below: IntArray, needed: FloatArray
) -> int:
    """Merge runs of columns until the work on their stored zeros outweighs the overhead saved.

    A run joins its parent or its sibling. Siblings matter when many independent variables meet the
    same dense ones: together they make one call to BLAS. `below` bounds each run's rows, and
    `needed` is its work without the zeros.
    """
    size, runs, end = parent.size, 0, 0
    while end < size:
        begin = end
        end += 1
        while end < size and parent[end - 1] == end and count[end - 1] == count[end] + 1:
            end += 1
        r, above = count[end - 1] - 1, parent[end - 1]
        work = _work(end - begin, r)
        while runs > 0:
            if parent[begin - 1] < end:
                merged = r
            elif parent[begin - 1] == above and above < size:
                merged = count[above]
            else:
                break
            wasted = _work(end - first[runs - 1], merged) - work - needed[runs - 1]
            if wasted > _overhead(below[runs - 1]) + _overhead(r) - _overhead(merged):
                break
            runs -= 1
            begin, r, work = first[runs], merged, work + needed[runs]
        first[runs], below[runs], needed[runs] = begin, r, work
        runs += 1
    first[runs] = size
    return runs


@kernel
def _find_rows(
    start: IntArray,
    entries: IntArray,
    cols: IntArray,
    first: IntArray,
    owner: IntArray,
    above: IntArray,
    room: IntArray,
    end: IntArray,
    node_rows: IntArray,
    depth: IntArray,
) -> None:
    """Append row i to each supernode between its entries and its diagonal.

    `depth` receives each entry's row within its panel.
    """
    for i in range(owner.size):
        for p in range(start[i], start[i + 1]):
            e = entries[p]
            s = home = owner[cols[e]]
            while s != owner[i] and (end[s] == room[s] or node_rows[end[s] - 1] != i):
                node_rows[end[s]] = i
                end[s] += 1
                s = above[s]
            if home == owner[i]:
                depth[e] = i - first[home]
            else:
                depth[e] = first[home + 1] - first[home] + end[home] - room[home] - 1


@kernel
def _link(layout: Layout, owner: IntArray) -> int:
    """Fill `link`, and `relative` unless it is empty. Returns the size that `relative` needs."""
    first, _, start, rows, link, relative = layout
    used = 0
    for s in range(first.size - 1):
        begin, end = start[s], start[s + 1]
        for j in range(begin, end):
            t = owner[rows[j]]
            if j > begin and t == owner[rows[j - 1]]:
                link[j] = link[j - 1]
                continue
            link[j] = used - (j - begin)
            if relative.size > 0:
                p = start[t]
                for i in range(j, end):
                    if rows[i] < first[t + 1]:
                        relative[used + i - j] = rows[i] - first[t]
                    else:
                        while rows[p] != rows[i]:
                            p += 1
                        relative[used + i - j] = first[t + 1] - first[t] + p - start[t]
            used += end - j
    return used
