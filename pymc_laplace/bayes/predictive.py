"""`sample_conditional_predictive`."""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.bayes.groups import extend_group
from pymc_laplace.bayes.left_out import leave_out
from pymc_laplace.bayes.recovery import effect_axes, recover_effects
from pymc_laplace.bayes.restored import Restored
from pymc_laplace.bayes.rows import align_observed
from pymc_laplace.compat import get_group
from pymc_laplace.core.simulate import draw_responses
from pymc_laplace.core.types import Array, Parameters, Seed
from pymc_laplace.progress import track


def sample_conditional_predictive(
    idata: Any,
    model: pm.Model | None = None,
    *,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
) -> Any:
    """Add new responses at the same sites and groups, given their recovered effects.

    These are the draws for ArviZ's predictive checks. `pm.sample_posterior_predictive` draws new
    effects as well, as for another region or other groups, so its draws are wider.

    If `idata` has the densities of `compute_log_likelihood`, then `posterior_predictive` gets each
    row given the other rows instead, as `az.loo_pit` and its like need.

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
    cores
        How many processes to use, as in `sample`.

    Returns
    -------
    InferenceData or DataTree
        `idata`, with each GLMM in two groups. `posterior_predictive` is for ArviZ: like
        `observed_data`, it leaves out the rows that are missing or have no weight. Its attribute
        `given` is "all rows" or "the other rows". `conditional_predictive` has every row, given
        all the data.

    Examples
    --------
    Eight new counts for each draw of each chain:

    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> idata = pml.sample(model, draws=50, chains=2, random_seed=1, cores=1)
    >>> idata = pml.sample_conditional_predictive(idata, model, random_seed=1)
    >>> idata.posterior_predictive["y"].shape
    (2, 50, 8)
    """
    draws, rng = PosteriorDraws(idata, model), np.random.default_rng(random_seed)
    graph, translation = draws.graph, draws.translation
    names = [name for submodel in graph.submodels for name in submodel.spec.names]
    names = [rv.name for rv in translation.readings] if translation else names
    if any(name not in draws.posterior for name in names):
        recover_effects(idata, model, random_seed=rng, progressbar=progressbar, cores=cores)
        draws = PosteriorDraws(idata, model)
    rows, responses = draws.rows(), _draw_submodels(draws, rng, progressbar)
    attrs, every, counted = {"effects": "recovered", "given": "all rows"}, {}, {}
    for glmm in rows:
        y = reduce(np.multiply, (responses[t][:, own] for t, own in glmm.members))
        whole = glmm.as_responses(y)
        part = whole if glmm.counted.all() else glmm.as_responses(y[:, glmm.counted])
        every[glmm.name] = draws.labelled(whole, glmm.every_axes).assign_attrs(attrs)
        counted[glmm.name] = draws.labelled(part, glmm.axes).assign_attrs(attrs)
    predictive = xr.Dataset(counted)
    if weighted := [glmm for glmm in rows if _is_integrated(idata, glmm.name)]:
        predictive.update(leave_out(draws, [], weighted, rng, progressbar, cores).predictive)
    align_observed(idata, rows)
    extend_group(idata, "conditional_predictive", xr.Dataset(every))
    extend_group(idata, "posterior_predictive", predictive)
    return idata


def _is_integrated(idata: Any, name: str) -> bool:
    """Whether its log-likelihood is ours. PyMC signs its own, which is given the effects."""
    group = get_group(idata, "log_likelihood")
    if group is None or name not in group:
        return False
    return (
        group[name].attrs.get("effects") == "integrated" or "inference_library" not in group.attrs
    )


def _draw_submodels(
    draws: PosteriorDraws, rng: np.random.Generator, progressbar: bool
) -> list[Array]:
    """The responses of each submodel, as draws by rows. A row without covariates gets NaN."""
    graph, sums_at = draws.graph, _sums(draws)
    values = [np.empty((len(draws), marginal.layout.rows)) for marginal in graph.marginals]
    for i, z in enumerate(track(draws.z, len(draws), "Drawing responses", progressbar)):
        every = graph.parameters(z)
        parts = zip(graph.marginals, every, sums_at(i, every), values, strict=True)
        for marginal, params, sums, out in parts:
            out[i] = draw_responses(*marginal.given(params, sums), rng)
    return values


def _sums(draws: PosteriorDraws) -> Callable[[int, list[Parameters]], list[Array]]:
    """Of the effects in each submodel, as its predictors by its rows, at the i-th draw."""
    if draws.translation:
        restored = Restored(draws).sums()
        return lambda i, _: restored(i)
    axes = effect_axes(draws.graph)
    effects = {a.name: draws.values(a.name, a.coords) for of_submodel in axes for a in of_submodel}

    def at(i: int, params: list[Parameters]) -> list[Array]:
        sums = [np.zeros((m.layout.predictors, m.layout.rows)) for m in draws.graph.marginals]
        for total, of_submodel, point in zip(sums, axes, params, strict=True):
            for a, p in zip(of_submodel, point.effects, strict=True):
                total += a.by_row(effects[a.name][i], p).reshape(total.shape)
        return sums

    return at
