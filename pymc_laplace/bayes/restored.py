"""The original's variables, in the posterior of a model from `marginalize`."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import xarray as xr
from pytensor.graph.traversal import ancestors

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.restoring import Restorer
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.model.copying import Named
from pymc_laplace.tables.axes import variable_axes
from pymc_laplace.tensors.interpreter import Interpreter


class Restored:
    def __init__(self, draws: PosteriorDraws) -> None:
        assert draws.translation is not None
        self.draws, self.translation = draws, draws.translation
        self.restorer = Restorer(self.translation, draws.graph)
        self.trial = TrialPoint(self.translation.original, 0)
        self.parameters = list(map(self._read, self.restorer.parameters))

    def _axes(self, named: Named, shape: tuple[int, ...]) -> dict[str, Array]:
        coords = self.draws.graph.coords
        # Bambi gives the log odds of its ranks the dimension of the ranks, which is one longer.
        dims = named.dims and [
            d if len(coords.get(d) or range(n)) == n else None
            for d, n in zip(named.dims, shape, strict=True)
        ]
        return variable_axes(named.name, shape, dims, coords)

    def _read(self, named: Named) -> Array:
        axes = self._axes(named, self.trial.shape(named.variable))
        return self.draws.values(named.name, axes).astype(named.variable.dtype)

    def __call__(
        self, positions: Array, effects: Mapping[str, Array], rng: np.random.Generator
    ) -> list[Array]:
        """At these draws of the parameters, which run along the first axis of each array."""
        draws = []
        for k, i in enumerate(positions):
            given = {name: values[k, ...] for name, values in effects.items()}
            draws.append(self.restorer([values[i, ...] for values in self.parameters], given, rng))
        return [np.stack(values) for values in zip(*draws, strict=True)]

    def dataset(self, values: Sequence[Array]) -> xr.Dataset:
        pairs = zip(self.translation.restored, values, strict=True)
        return xr.Dataset(
            {
                named.name: self.draws.labelled(x, self._axes(named, x.shape[1:]))
                for named, x in pairs
            }
        )

    def sums(self) -> Callable[[int], list[Array]]:
        """Of each submodel's effects at the i-th draw, from the variables in the posterior."""
        free = [named for named in self.translation.original if named.kind == "free"]
        tensors = self.translation.sums
        reached = set(ancestors(tensors, [named.variable for named in free]))
        given = {named.variable: self._read(named) for named in free if named.variable in reached}
        function = Interpreter(list(given), tensors, self.trial.values | self.draws.graph.data)
        return lambda i: function(*(values[i, ...] for values in given.values()))
