"""`compute_log_likelihood`."""

import logging
import zlib
from typing import Any

import pymc as pm
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.bayes.groups import extend_group
from pymc_laplace.bayes.left_out import leave_out
from pymc_laplace.bayes.rows import align_observed
from pymc_laplace.compat import get_group

_log = logging.getLogger("pymc").getChild("laplace")


def compute_log_likelihood(
    idata: Any, model: pm.Model | None = None, *, progressbar: bool = True, cores: int | None = None
) -> Any:
    """Add each observation's density given the others, for `az.loo` and `az.compare`.

    The effects are integrated out, whatever the model's method, so ArviZ's importance weights
    have only the parameters to correct. `pm.compute_log_likelihood` would give the joint density
    as a single observation.

    `az.loo_pit`, `az.loo_metrics` and their like apply those weights to `posterior_predictive`.
    So if that group has a GLMM, its draws are replaced by draws of each row given the other rows.
    Those of `sample_conditional_predictive` stay in `conditional_predictive`, and any others move
    to `previous_predictive`.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It is extended in place.
    model
        The model that was sampled, or that of the current context.
    progressbar
        Whether a long run shows its progress.
    cores
        How many processes to use, as in `sample`.

    Returns
    -------
    InferenceData or DataTree
        `idata`, with each GLMM in `log_likelihood`. Rows that are missing or have no weight are
        left out, there and in `observed_data`, and the others keep their labels.

    References
    ----------
    Vehtari, A., Mononen, T., Tolvanen, V., Sivula, T. and Winther, O. (2016). Bayesian
    leave-one-out cross-validation approximations for Gaussian latent variable models.
    *Journal of Machine Learning Research* 17, 1–38.

    Examples
    --------
    A log-density for each of the eight rows at each draw, ready for `az.loo(idata)`:

    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> idata = pml.sample(model, draws=50, chains=2, random_seed=1, cores=1)
    >>> idata = pml.compute_log_likelihood(idata, model, cores=1)
    >>> idata.log_likelihood["y"].shape
    (2, 50, 8)
    """
    draws = PosteriorDraws(idata, model)
    rows = draws.rows()
    earlier = get_group(idata, "posterior_predictive") or xr.Dataset()
    predicted = [glmm for glmm in rows if glmm.name in earlier]
    # The draws that are replaced seed the new ones, so whatever repeats those repeats these.
    seed = [zlib.crc32(earlier[glmm.name].to_numpy().tobytes()) for glmm in predicted]
    groups = leave_out(draws, rows, predicted, sum(seed), progressbar, cores)
    align_observed(idata, rows)
    extend_group(idata, "log_likelihood", groups.log_likelihood)
    if predicted:
        if others := [glmm.name for glmm in predicted if "given" not in earlier[glmm.name].attrs]:
            extend_group(idata, "previous_predictive", earlier[others])
        extend_group(idata, "posterior_predictive", groups.predictive)
        kept = "previous_predictive" if others else "conditional_predictive"
        _log.info(
            "`posterior_predictive` now predicts each row from the other rows, as ArviZ's "
            f"leave-one-out checks need. The earlier draws are in `{kept}`."
        )
    return idata
