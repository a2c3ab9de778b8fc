"""From the values of the effects back to the user's own variables."""

from collections.abc import Mapping, Sequence

import numpy as np
import pytensor.tensor as pt

from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.model import Translation
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tensors.graphs import behind, substituted
from pymc_laplace.tensors.interpreter import Interpreter


class Restorer:
    """It gives the `restored` variables, from the `parameters` and the values of the effects."""

    def __init__(self, translation: Translation, graph: ModelGraph) -> None:
        self.effects, self.outputs = translation.effects, translation.restored
        observed = {v.variable: v.value for v in translation.original if v.kind == "observed"}
        self._shapes = {rv: reading.shape for rv, reading in translation.readings.items()}
        noises = {rv: pt.tensor(dtype="float64", shape=s) for rv, s in self._shapes.items()}
        known = dict(observed)
        for rv, reading in translation.readings.items():
            noise = noises[rv] if reading.spread is None else reading.spread * noises[rv]
            known[rv] = pt.cast(substituted([reading.mean + noise], known)[0], rv.dtype)
        outputs = substituted([named.variable for named in self.outputs], known)
        needed = [v for e in self.effects.values() for v in (e.scale, *e.source.inputs)]
        needed = substituted(needed, observed)
        free = [named for named in translation.original if named.kind == "free"]
        reached = set(behind([*outputs, *needed], {named.variable for named in free}))
        self.parameters = [named for named in free if named.variable in reached]
        rvs = [named.variable for named in self.parameters]
        # A GP's Deterministic needs the same Cholesky factor again.
        self._shared = {
            v: k for k, v in enumerate(needed) if v.ndim == 2 and v.owner and v not in rvs
        }
        self._needed = Interpreter(rvs, needed, graph.data)
        inputs = [*rvs, *self._shared, *(noises[e.source.rv] for e in self.effects.values())]
        self._outputs = Interpreter(inputs, outputs, graph.data)
        self._places = {
            name: self._place(name, marginal, e, graph)
            for marginal in graph.marginals
            for e, name in enumerate(marginal.spec.names)
            if name in self.effects
        }

    def _place(
        self, name: str, marginal: Marginal, e: int, graph: ModelGraph
    ) -> tuple[Array, Array]:
        """Positions among the effect's values, and the entries of the source that they are."""
        if (effect := self.effects[name]).layout is not None:
            return np.arange(len(effect.layout)), effect.layout
        spec = marginal.spec.effects[e]
        data = dict(zip(spec.data_names, marginal.data.effects[e], strict=True))
        structure = spec.unstacked(data, marginal.response.active)
        values, first = np.unique(structure.design.index, return_index=True)
        return values, Interpreter([], [effect.index], graph.data)()[0].ravel()[first]

    def __call__(
        self,
        parameters: Sequence[Array],
        effects: Mapping[str, Array],
        rng: np.random.Generator | None,
    ) -> list[Array]:
        """Without `rng`, what the effects leave open is at its mean."""
        needed, noises = self._needed(*parameters), []
        each = iter(needed)
        for name, effect in self.effects.items():
            source, (positions, entries) = effect.source, self._places[name]
            scale, inputs = next(each), [next(each) for _ in source.inputs]
            values = np.full(source.size, np.nan)
            values[entries] = effects[name].ravel()[positions]
            values /= np.where(np.abs(scale) > 1e-150, scale, np.nan)
            fresh = np.zeros(source.size) if rng is None else rng.standard_normal(source.size)
            noises.append(source.noise(values, inputs, fresh).reshape(self._shapes[source.rv]))
        return self._outputs(*parameters, *(needed[k] for k in self._shared.values()), *noises)
