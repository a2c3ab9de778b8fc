"""The observed variables beside a model's GLMMs, and its potentials, as a vector."""

import numpy as np
from pymc.logprob.utils import ParameterValueError

from pymc_laplace.core.errors import NumericalError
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
        terms = zip(sizes, graph.others, logps, strict=True)
        for size, v, logp in sorted(terms, key=lambda term: (term[0], term[1].name)):
            if size > max(graph.reaching([logp]).sum(), 1):
                data.append(logp)
                continue
            hidden.append(logp)
            if penalties or v not in model.potentials:
                sums.append(logp)
        own = graph.reaching(hidden) & ~graph.reaching([*graph.tensors, *data]) & graph.informed
        self.own = sorted((u for u in graph.unknowns if own[u.span].any()), key=lambda u: u.name)
        self.reach = graph.reaching([*data, *sums]) | own
        self._own, self._data, self._sums = own, graph.function(data), graph.function(sums)
        self.penalties = penalties

    def __call__(self, z: Array) -> Array:
        values = self.graph.split(z)
        try:
            data, sums = self._data(*values), [v.sum() for v in self._sums(*values)]
        except ParameterValueError as error:
            raise NumericalError(str(error)) from None
        own = [z[u.span][self._own[u.span]] for u in self.own]
        # Two models may split the same penalty in different ways.
        total = [sum(sums)] if self.penalties else sums
        return np.concatenate([*map(np.ravel, data), *own, np.arcsinh(total)])
