"""Time the sparse Cholesky factorisation beside SuperLU and, if cvxopt is installed, CHOLMOD.

Run ``python -m benchmarks.cholesky``. Ours and CHOLMOD reuse their analysis; SuperLU cannot.
"""

from collections.abc import Callable
from timeit import repeat

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_laplace.core.priors.neighbors import earlier_neighbors, maxmin_order
from pymc_laplace.core.priors.regressions import clique_pairs, precision, regress
from pymc_laplace.core.supernodal.analysis import SupernodalAnalysis


def lattice(side: int = 300) -> sparse.coo_array:
    """The lower triangle of a lattice's precision."""
    path = sparse.diags_array([-1.0, 2.05], offsets=[-1, 0], shape=(side, side))
    return sparse.coo_array(sparse.kronsum(path, path))


def vecchia(m: int = 20_000, count: int = 20) -> sparse.coo_array:
    """The lower triangle of a posterior precision under Vecchia's approximation."""
    sites = np.random.default_rng(0).random((m, 2))
    sites = sites[maxmin_order(sites)]
    first, second, position = clique_pairs(earlier_neighbors(sites, count))
    k = np.exp(-np.linalg.norm(sites[first] - sites[second], axis=1) / 0.1)
    q = precision(*regress(k, position), position, k.size)
    return sparse.coo_array((q + (first == second), (first, second)))


def seconds(call: Callable[[], object], runs: int = 3) -> float:
    """The best of a few runs, which leaves out compilation."""
    return min(repeat(call, number=1, repeat=runs))


def superlu(lower: sparse.coo_array) -> float:
    """SuperLU's time, with the settings that suit a positive definite matrix."""
    full = sparse.csc_array(lower + sparse.tril(lower, -1).T)
    options = {"SymmetricMode": True}
    return seconds(lambda: splu(full, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options), 2)


def cholmod(lower: sparse.coo_array) -> float | None:
    """CHOLMOD's time, or None if it is absent."""
    try:
        import cvxopt.cholmod
    except ImportError:
        return None
    matrix = cvxopt.spmatrix(lower.data.tolist(), lower.row.tolist(), lower.col.tolist())
    factor = cvxopt.cholmod.symbolic(matrix)
    return seconds(lambda: cvxopt.cholmod.numeric(matrix, factor))


def report(name: str, lower: sparse.coo_array) -> None:
    """Print each time, and its ratio to our factorisation's."""
    pattern = lower.shape[0], lower.row, lower.col
    analysis = SupernodalAnalysis(*pattern)
    ours = seconds(lambda: analysis.factor(lower.data))
    factors = [analysis.factor(lower.data) for _ in range(3)]
    times = {
        "factorisation": ours,
        "analysis, once": seconds(lambda: SupernodalAnalysis(*pattern), 1),
        "one solve": seconds(lambda: factors[0].solve(np.ones(analysis.size))),
        "selected inverse": seconds(lambda: factors.pop().inverse()),
        "SuperLU": superlu(lower),
        "CHOLMOD": cholmod(lower),
    }
    print(f"{name}: {analysis.nonzeros:,} stored, {analysis.flops:.2g} flops")
    for label, time in times.items():
        print(
            f"  {label:<18}" + ("absent" if time is None else f"{time:.3f} s {time / ours:6.2f}x")
        )


if __name__ == "__main__":
    report("300 by 300 lattice", lattice())
    report("Vecchia, 20,000 sites", vecchia())
