"""`recover_effects`."""

from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.compat import extend_group
from pymc_laplace.core.errors import warn
from pymc_laplace.core.exact_draws import Draw, Flow
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.declaring.effects.explicit import EffectAxes
from pymc_laplace.inference.parallel import generators
from pymc_laplace.inference.workers import Workers
from pymc_laplace.model.graph import ModelGraph


def recover_effects(
    idata: Any,
    model: pm.Model | None = None,
    *,
    random_seed: Seed = None,
    progressbar: bool = True,
    cores: int | None = None,
) -> Any:
    """Add a joint draw of the effects to each posterior draw of the parameters.

    The draws follow the effects' exact distribution given the data and the parameters, skewness
    included, whatever the model's method.

    Parameters
    ----------
    idata
        The result of `pml.sample` or `pm.sample`. It is extended in place.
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
        `idata`, with each effect under its name in `posterior`. The coordinates of a field's
        sites are in `constant_data`, as `<name>_coords`.
    """
    draws = PosteriorDraws(idata, model)
    extend_group(idata, "posterior", draw_effects(draws, random_seed, progressbar, cores))
    for axes in (axes for own in effect_axes(draws.graph) for axes in own):
        if (sites := axes.structure.prior.sites) is not None:
            coords = axes.coords | {f"{axes.name}_axis": np.arange(sites.shape[1])}
            table = {f"{axes.name}_coords": xr.DataArray(sites, coords, list(coords))}
            extend_group(idata, "constant_data", xr.Dataset(table))
    return idata


def effect_axes(graph: ModelGraph) -> list[list[EffectAxes]]:
    """Of each effect in each GLMM."""
    return [
        [term.axes(graph.model, e, s) for e, s in enumerate(marginal.layout.structures)]
        for term, marginal in zip(graph.terms, graph.marginals, strict=True)
    ]


def draw_effects(
    draws: PosteriorDraws, random_seed: Seed, progressbar: bool, cores: int | None = None
) -> xr.Dataset:
    graph = draws.graph
    mixed = {t: m for t, m in enumerate(graph.marginals) if m.spec.effects}
    every = [axes for own in effect_axes(graph) for axes in own]

    def at(z: Array, last: dict[int, Flow] | None) -> dict[int, Flow]:
        params = graph.parameters(z)
        return {t: Flow.at(m, params[t], last[t] if last else None) for t, m in mixed.items()}

    def recover(task: tuple[Array, np.random.Generator]) -> list[list[Draw]]:
        walk = draws.walk(task[0], at)
        return [[flow.draw(task[1]) for flow in own.values()] for own in walk]

    values, accepted = [np.empty((len(draws), *a.shape)) for a in every], np.zeros(len(mixed))
    runs = draws.tasks()
    tasks = list(zip(runs, generators(random_seed, len(runs)), strict=True))
    with Workers(recover, cores, progressbar) as workers:
        for i, found in enumerate(chain.from_iterable(workers.map(tasks, "Recovering effects"))):
            accepted += [draw.accepted / len(draws) for draw in found]
            for out, effect in zip(values, (e for d in found for e in d.effects), strict=True):
                out[i] = effect.reshape(out.shape[1:])
    if (least := accepted.min(initial=1)) < 0.5 - 0.5 / np.sqrt(len(draws)):
        warn(
            f"The effects are far from normal: only {least:.0%} of the corrections for skewness "
            "were accepted, so their draws are approximate. Sample pml.latent_model(model)."
        )
    pairs = zip(every, values, strict=True)
    return xr.Dataset({axes.name: draws.labelled(own, axes.coords) for axes, own in pairs})
