"""`Posterior`, and the functions `predict` and `predict_draws`."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.core.errors import check_count
from pymc_laplace.core.types import Seed
from pymc_laplace.prediction.sources import ParameterSource, PosteriorSource
from pymc_laplace.results.spatial import SpatialPredictions


class Posterior(SpatialPredictions):
    """A sampled posterior, with the predictions, totals, curves, means and effects of a `Fit`.

    Each draw of the parameters gives normal effects, with their mean corrected for skewness. The
    results describe the mixture of these. It keeps the data that the model has when it is made.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`, or the same from a file.
    model
        The model that was sampled, or that of the current context.
    draws
        The most draws of the parameters to use. They are spread evenly over the chains.
    cores
        How many processes to use, as in `sample`.
    progressbar
        Whether any call that takes over a second shows its progress.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [0, 1, 7, 9, 2, 3], "herd": list("aabbcc")})
    >>> model = pml.from_formula("cases ~ 1 + (1 | herd)", herds, "poisson", method="laplace")
    >>> idata = pml.sample(model, draws=50, chains=2, random_seed=1, progressbar=False)
    >>> pml.Posterior(idata, model).effects()["herd"]["mean"].idxmax()
    'b'
    """

    def __init__(
        self,
        idata: Any,
        model: pm.Model | None = None,
        *,
        draws: int = 1000,
        cores: int | None = None,
        progressbar: bool = True,
    ) -> None:
        if isinstance(idata, SpatialPredictions):
            kind = type(idata).__name__
            raise TypeError(
                f"This takes the result of pm.sample. For a {kind}, call its own method."
            )
        if not isinstance(model, pm.Model | None):
            raise TypeError(
                f"`model` must be a pm.Model, not {type(model).__name__}. The order of the "
                "arguments is idata, model, and for a prediction then at, data."
            )
        check_count("draws", draws, 1)
        if cores is not None:
            check_count("cores", cores, 1)
        self._posterior = PosteriorDraws(idata, model)
        self._draws, self._cores, self._progressbar = draws, cores, progressbar

    def _source(self, plug_in: bool = False, progressbar: bool = True) -> ParameterSource:
        if plug_in:
            raise ValueError("A posterior has no one estimate to plug in. Leave out `plug_in`.")
        return PosteriorSource(
            self._posterior, self._draws, self._cores, progressbar and self._progressbar
        )

    def __repr__(self) -> str:
        names = ", ".join(glmm.name for glmm in self._posterior.graph.glmms)
        count = len(self._posterior)
        return f"Posterior of {names}, from {min(self._draws, count):,} of its {count:,} draws"


def predict(
    idata: Any,
    model: pm.Model | None = None,
    at: Any = None,
    data: Mapping[str, Any] | None = None,
    scale: str = "link",
    prob: float = 0.95,
    nugget: bool = True,
    *,
    draws: int = 1000,
    threshold: float | Sequence[float] | None = None,
    trials: Any = None,
    effects_only: bool = False,
    part: str | None = None,
    which: Any = None,
    without: str | Sequence[str] = (),
    var_name: str | None = None,
    progressbar: bool = True,
    cores: int | None = None,
) -> xr.Dataset:
    """Predict from a sampled posterior, in one call of `Posterior.predict`.

    Each draw of the parameters gives a normal predictor, with its mean corrected for skewness.
    The result describes the mixture of these, so it needs no random numbers.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`.
    model
        The model that was sampled, or that of the current context.
    at, data, scale, prob, nugget, threshold, trials, effects_only, part, which, without
        As in `Fit.predict`.
    var_name, progressbar
        The same.
    draws
        The most posterior draws to use. They are spread evenly over the chains.
    cores
        How many processes to use, as in `sample`.

    Returns
    -------
    xarray.Dataset
        As from `Fit.predict`.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [0, 1, 7, 9, 2, 3], "herd": list("aabbcc")})
    >>> model = pml.from_formula("cases ~ 1 + (1 | herd)", herds, "poisson", method="laplace")
    >>> idata = pml.sample(model, draws=50, chains=2, random_seed=1, progressbar=False)
    >>> rates = pml.predict(idata, model, herds[::2], scale="response", progressbar=False)
    >>> rates["herd_label"][rates["mean"].argmax("point")].item()
    'b'
    """
    return Posterior(idata, model, draws=draws, cores=cores).predict(
        at,
        data,
        scale,
        prob,
        nugget,
        threshold=threshold,
        trials=trials,
        effects_only=effects_only,
        part=part,
        which=which,
        without=without,
        var_name=var_name,
        progressbar=progressbar,
    )


def predict_draws(
    idata: Any,
    model: pm.Model | None = None,
    at: Any = None,
    data: Mapping[str, Any] | None = None,
    scale: str = "link",
    *,
    draws: int = 1000,
    nugget: bool = True,
    trials: Any = None,
    effects_only: bool = False,
    part: str | None = None,
    which: Any = None,
    without: str | Sequence[str] = (),
    var_name: str | None = None,
    random_seed: Seed = None,
    progressbar: bool = True,
) -> xr.DataArray:
    """Joint draws at new points from a sampled posterior, for totals and contrasts.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`.
    model
        The model that was sampled, or that of the current context.
    at, data, scale, nugget, trials, effects_only, part, which, without, var_name, progressbar
        As in `Fit.predict`.
    random_seed
        A seed or a generator.
    draws
        How many. They use posterior draws spread evenly over the chains, and in their order.

    Returns
    -------
    xarray.DataArray
        With the dimensions `draw` and `point`.

    Examples
    --------
    >>> import pandas as pd
    >>> herds = pd.DataFrame({"cases": [0, 1, 7, 9, 2, 3], "herd": list("aabbcc")})
    >>> model = pml.from_formula("cases ~ 1 + (1 | herd)", herds, "poisson", method="laplace")
    >>> idata = pml.sample(model, draws=50, chains=2, random_seed=1, progressbar=False)
    >>> pml.predict_draws(idata, model, herds[::2], draws=20, random_seed=1).shape
    (20, 3)
    """
    return Posterior(idata, model, draws=draws).predict_draws(
        at,
        data,
        scale,
        draws=draws,
        nugget=nugget,
        trials=trials,
        effects_only=effects_only,
        part=part,
        which=which,
        without=without,
        var_name=var_name,
        random_seed=random_seed,
        progressbar=progressbar,
    )
