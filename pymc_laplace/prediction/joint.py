"""Joint draws at the points: the state from its posterior, then what the state leaves open."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from pymc_laplace.core.linalg import matmul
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
        designs = points.designs(slice(0, points.rows))
        self.innovations = {e: own for e, A in designs.items() if (own := priors[e].innovations(A))}

    def predictors(
        self,
        given: Conditional,
        rng: np.random.Generator,
        draws: int,
        shifts: Callable[[slice, Loadings], Array] | None = None,
        progressbar: bool = False,
    ) -> Array:
        """Draws by points. `shifts` gives a root of the covariance that the estimates add."""
        factor, f = given.posterior.factor, np.empty((self.points.rows, draws))
        state = factor.root(rng.standard_normal((factor.dimension, draws)))
        weights = kriging_weights(given.prior, state) + (given.weights + given.correction)[:, None]
        chunks, noise = given.chunks(), None
        for chunk in track(chunks, len(chunks), "Drawing", progressbar):
            loadings = given.loadings(chunk)
            f[chunk] = self.points.eta(given.z, chunk)[:, None] + loadings.weighted(weights)
            if shifts is not None:
                root = shifts(chunk, loadings)
                noise = rng.standard_normal((len(root), draws)) if noise is None else noise
                f[chunk] += matmul(root.T, noise)
        for e, innovations in self.innovations.items():
            f += innovations(given.effects[e], given.prior.roots.get(e), rng, draws)
        return f.T

    def on_scale(self, f: Array, z: Array, rng: np.random.Generator) -> Array:
        points, rows = self.points, slice(0, self.points.rows)
        if points.target.scale == "link":
            return f
        family = points.family(rows, points.family_parameters(z, rows))
        return (
            family.inverse_link(f)
            if points.target.scale == "response"
            else draw_responses(family, f, rng)
        )

    def labelled(self, values: Array) -> xr.DataArray:
        points, attrs = self.points, {"scale": self.points.target.scale}
        return xr.DataArray(values, points.coords, ("draw", "point"), points.term.name, attrs)
