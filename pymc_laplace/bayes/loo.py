"""`compute_log_likelihood`."""

from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.compat import extend_group
from pymc_laplace.core.leave_one_out import log_densities


def compute_log_likelihood(
    idata: Any, model: pm.Model | None = None, *, progressbar: bool = True
) -> Any:
    """Add each observation's density given the others, for `az.loo` and `az.compare`.

    The effects are integrated out, whatever the model's method, so ArviZ's importance weights
    have only the parameters to correct. `pm.compute_log_likelihood` would give the joint density
    as a single observation.

    Parameters
    ----------
    idata
        The result of `pm.sample`. It is extended in place.
    model
        The model that was sampled, or that of the current context.
    progressbar
        Whether a long run shows its progress.

    Returns
    -------
    InferenceData or DataTree
        `idata`, with each GLMM in `log_likelihood`. Rows that are missing or have no weight are
        left out, and the others keep their labels.
    """
    draws = PosteriorDraws(idata, model)
    graph = draws.graph
    pairs = zip(graph.marginals, graph.parameters(draws.z[0]), strict=True)
    counted = [marginal.likelihood(params).active for marginal, params in pairs]
    values = [np.empty((len(draws), rows.sum())) for rows in counted]
    for i, params in enumerate(draws.parameters("Leaving rows out", progressbar)):
        for t, marginal in enumerate(graph.marginals):
            with draws.explaining(i):
                values[t][i] = log_densities(marginal, params[t])[counted[t]]
    found = {}
    for t, term in enumerate(graph.terms):
        axes = {dim: labels[counted[t]] for dim, labels in draws.row_axes(t).items()}
        found[term.name] = draws.labelled(values[t], axes)
    extend_group(idata, "log_likelihood", xr.Dataset(found))
    return idata
