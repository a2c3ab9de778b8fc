"""The observed variables beside a model's GLMMs, and its potentials, as a vector."""

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.model.graph import ModelGraph


class OtherTerms:
    """A term with more entries than parameters is data, and gives each entry's log-density.

    Any other term hides how it uses its variables. It gives its sum, and the variables that occur
    nowhere else stand for themselves. Such a potential is a penalty, which identifies nothing.
    """

    def __init__(self, graph: ModelGraph, z: Array, penalties: bool) -> None:
        self.graph, model, logps = graph, graph.model, graph.other_logps
        sizes = [value.size for value in graph.function(logps)(*graph.split(z))]
        data, sums, hidden = [], [], []
        # Sorted, so that the order of their declaration does not matter.
        names = [v.name for v in graph.others]
        for size, _, v, logp in sorted(zip(sizes, names, graph.others, logps, strict=True)):
            if size > max(graph.reaching([logp]).sum(), 1):
                data.append(logp)
                continue
            hidden.append(logp)
            if penalties or v not in model.potentials:
                sums.append(logp)
        alone = graph.reaching(hidden) & ~graph.reaching([*graph.tensors, *data]) & graph.informed
        unknowns = sorted((u for u in graph.unknowns if alone[u.span].any()), key=lambda u: u.name)
        self._alone = [j for u in unknowns for j in range(u.span.start, u.span.stop) if alone[j]]
        self.reach = graph.reaching([*data, *sums]) | alone
        self._data, self._sums = graph.function(data), graph.function(sums)
        self.penalties = penalties
        # Only the vectors of models that agree in this compare entry by entry.
        self.signature = len(self(z)), [u.name for u in unknowns]

    def __call__(self, z: Array) -> Array:
        values = self.graph.split(z)
        data, sums = self._data(*values), [v.sum() for v in self._sums(*values)]
        # Two models may split the same penalty in different ways.
        total = [sum(sums)] if self.penalties else sums
        return np.concatenate([*map(np.ravel, data), z[self._alone], np.arcsinh(total)])
