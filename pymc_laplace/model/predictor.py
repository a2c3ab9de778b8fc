"""How the variables enter `eta`, which may be any expression."""

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph, Unknown

# A power of two so large that any offset is lost beside it, which makes a column exact.
_HUGE = 2.0**100


class Predictor:
    """The rows of all the GLMMs are stacked.

    `mean` marks the entries of z that enter `eta` and no other parameter of a GLMM. `linear`
    marks those of them that are unconstrained and enter jointly linearly.
    """

    def __init__(self, graph: ModelGraph) -> None:
        self.graph = graph
        tensors = graph.by_term(graph.tensors)
        self._etas = graph.function([p.eta for p in tensors])
        self.unexposed = self._stacked(graph.initial) == -np.inf
        self.reach = [graph.reaching([p.eta]) for p in tensors]
        dispersion = graph.reaching([t for p in tensors for t in p.flat()[1:]])
        self.mean = np.any(self.reach, axis=0) & ~dispersion
        self.linear = np.zeros(graph.size, bool)
        self.rescaled: list[str] = []  # vectors whose coefficients are scaled by another variable
        for u in graph.unknowns:
            if u.is_free and self.mean[u.span].all():
                self._classify(u)
        self._columns = {j: self._exact_column(j) for j in np.flatnonzero(self.linear).tolist()}

    def _stacked(self, z: Array) -> Array:
        pairs = zip(self._etas(*self.graph.split(z)), self.graph.marginals, strict=True)
        return np.concatenate([np.broadcast_to(e, m.layout.rows) for e, m in pairs])

    def eta(self, z: Array) -> Array:
        """With zero in place of the minus infinity of a row without exposure."""
        return np.where(self.unexposed, 0.0, self._stacked(z))

    def _classify(self, u: Unknown) -> None:
        rng, graph = np.random.default_rng(0), self.graph
        first, second = graph.initial + rng.uniform(0.1, 0.9, (2, graph.size))
        step = np.zeros(graph.size)
        step[u.span] = rng.uniform(0.5, 1.5, len(step[u.span]))
        with np.errstate(all="ignore"):
            base = self.eta(first)
            change = self.eta(first + step) - base
            tolerance = 1e-10 * (np.abs(change).max() + np.abs(base).max())
            if not np.abs(self.eta(first - 7 * step) - base + 7 * change).max() <= tolerance:
                return
            for far in (-_HUGE, _HUGE):  # a clip bends only far out
                if not np.abs(self.eta(first + far * step) / far - change).max() <= tolerance:
                    return
            if np.abs(self.eta(second + step) - self.eta(second) - change).max() <= tolerance:
                self.linear[u.span] = True
            elif len(step[u.span]) >= 3:
                self.rescaled.append(u.name)

    def _exact_column(self, j: int) -> Array:
        z = np.where(self.linear, 0.0, self.graph.initial)
        base = self.eta(z)
        z[j] = _HUGE
        return (self.eta(z) - base) / _HUGE

    def jacobian(self, z: Array, which: Array) -> Array:
        """The derivative of `eta` in the marked entries. It only shapes the search."""
        columns = []
        for j in np.flatnonzero(which):
            if j in self._columns:
                columns.append(self._columns[int(j)])
                continue
            step = np.zeros(len(z))
            step[j] = 1e-6 * max(1.0, abs(z[j]))
            ahead, here, behind = (self.eta(z + t * step) for t in (1, 0, -1))
            # Beside a pole, as of dose**p at p = 0, one side of the difference must do.
            ahead, behind = (np.where(np.isfinite(v), v, here) for v in (ahead, behind))
            columns.append((ahead - behind) / (2 * step[j]))
        rows = sum(m.layout.rows for m in self.graph.marginals)
        return np.array(columns).reshape(-1, rows).T

    def acting(self, term: int, which: Array) -> Array:
        """Those of the marked linear entries whose columns are not zero in this GLMM."""
        acting, rows = which.copy(), self.rows(term)
        acting[which] = [self._columns[j][rows].any() for j in np.flatnonzero(which).tolist()]
        return acting

    def rows(self, term: int) -> slice:
        edges = np.cumsum([0, *(m.layout.rows for m in self.graph.marginals)])
        return slice(edges[term], edges[term + 1])
