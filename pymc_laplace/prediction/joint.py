"""Joint draws at the points: the state from its posterior, then what the state leaves open."""

from collections.abc import Callable, Sequence
from functools import reduce
from itertools import starmap

import numpy as np
import xarray as xr

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.loadings import Loadings, kriging_weights
from pymc_laplace.core.simulate import draw_responses
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.moments import Conditional
from pymc_laplace.prediction.points import Points
from pymc_laplace.progress import track


class Sampler:
    """What depends on the points alone is prepared once, for any number of parameter values."""

    def __init__(self, points: Points) -> None:
        self.points, priors = points, points.marginal.layout.priors
        self.designs = designs = points.designs(points.z, slice(0, points.rows))
        self.innovations = {e: own for e, A in designs.items() if (own := priors[e].innovations(A))}

    def predictors(
        self,
        given: Conditional,
        rng: np.random.Generator,
        draws: int,
        shifts: Callable[[slice, Loadings], Array] | None = None,
        progressbar: bool = False,
    ) -> Array:
        """Draws by points. `shifts` gives what the error of the estimates adds to each."""
        factor, f = given.posterior.factor, np.empty((self.points.rows, draws))
        state = factor.root(rng.standard_normal((factor.dimension, draws)))
        weights = kriging_weights(given.prior, state) + (given.weights + given.correction)[:, None]
        chunks = given.chunks()
        for chunk in track(chunks, len(chunks), "Drawing", progressbar):
            loadings = given.loadings(chunk)
            f[chunk] = self.points.eta(given.z, chunk)[:, None] + loadings.weighted(weights)
            if shifts is not None:
                f[chunk] += shifts(chunk, loadings)
        for e, innovations in self.innovations.items():
            own, design = self.points.effects[e], self.designs[e]
            params = self.points.marginal.layout.designs[e].of_prior(given.effects[e])
            noise = innovations(params, given.prior.roots.get(e), rng, draws)
            if own.varies:
                design = own.design(given.z, slice(0, self.points.rows))
            f += design.matrix[:, design.size - len(noise) :] @ noise
        return f.T


def on_scale(parts: Sequence[tuple[Points, Family, Array]], rng: np.random.Generator) -> Array:
    """From the family and the drawn predictors of each part. A hurdle's are multiplied."""

    def values(points: Points, family: Family, f: Array) -> Array:
        if points.target.scale == "link":
            return f
        if points.target.scale == "observation":
            return draw_responses(family, f, rng)
        if not points.categories:
            return family.inverse_link(f)
        return family.each(lambda own, f: own.probabilities(f).swapaxes(1, 2), f).swapaxes(1, 2)

    return reduce(np.multiply, starmap(values, parts))


def labelled(points: Points, values: Array) -> xr.DataArray:
    dims = ("draw", "point", "category")[: values.ndim]
    values = points.form.labelled(values) if points.target.scale == "observation" else values
    return xr.DataArray(
        values, points.coords, dims, points.term.name, {"scale": points.target.scale}
    )
