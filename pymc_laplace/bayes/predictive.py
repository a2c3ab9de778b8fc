"""`sample_conditional_predictive`."""

from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.bayes.recovery import effect_axes, recover_effects
from pymc_laplace.compat import extend_group
from pymc_laplace.core.types import Seed
from pymc_laplace.progress import track


def sample_conditional_predictive(
    idata: Any, model: pm.Model | None = None, *, random_seed: Seed = None, progressbar: bool = True
) -> Any:
    """Add new responses at the same sites and groups, given their recovered effects.

    These are the draws for ArviZ's predictive checks. `pm.sample_posterior_predictive` draws new
    effects as well, as for another region or other groups, so its draws are wider.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It is extended in place, first by
        `recover_effects` if it holds no effects yet.
    model
        The model that was sampled, or that of the current context.
    random_seed
        Makes the draws repeatable.
    progressbar
        Whether a long run shows its progress.

    Returns
    -------
    InferenceData or DataTree
        `idata`, with each GLMM in `posterior_predictive`, missing rows included. Each has the
        attribute `effects="recovered"`.
    """
    draws, rng = PosteriorDraws(idata, model), np.random.default_rng(random_seed)
    graph, axes = draws.graph, effect_axes(draws.graph)
    if any(a.name not in draws.posterior for own in axes for a in own):
        recover_effects(idata, model, random_seed=rng, progressbar=progressbar)
        draws = PosteriorDraws(idata, model)
    effects = {a.name: draws.values(a.name, a.coords) for own in axes for a in own}
    values = [
        np.empty((len(draws), m.layout.rows), int if m.spec.family.whole else float)
        for m in graph.marginals
    ]
    for i, z in enumerate(track(draws.z, len(draws), "Drawing responses", progressbar)):
        params = graph.parameters(z)
        for t, marginal in enumerate(graph.marginals):
            f = np.broadcast_to(params[t].eta, marginal.layout.rows)
            pairs = zip(axes[t], params[t].effects, strict=True)
            f = sum((a.by_row(effects[a.name][i], own) for a, own in pairs), f)
            values[t][i] = marginal.response.given(params[t].family).draw(f, rng)
    found = {}
    for t in graph.glmms:
        y = reduce(np.multiply, (values[k] for k in graph.parts(t)))
        labelled = draws.labelled(y, draws.row_axes(t))
        found[graph.terms[t].name] = labelled.assign_attrs(effects="recovered")
    extend_group(idata, "posterior_predictive", xr.Dataset(found))
    return idata
