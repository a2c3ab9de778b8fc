"""`recover_effects`."""

from itertools import chain
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from pymc_laplace.bayes.clusters import Cluster
from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.bayes.groups import extend_group
from pymc_laplace.bayes.restored import Restored
from pymc_laplace.core.errors import warn
from pymc_laplace.core.exact_draws import Flow
from pymc_laplace.core.types import Array, Seed
from pymc_laplace.declaring.explicit import EffectAxes
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.parallel import Workers, generators
from pymc_laplace.tables.axes import coordinate, labelled_array

MANY = 8  # draws from one factor, beyond which it pays to match their moments first
# The positions of some draws, the share of each submodel's corrections that held, and the values
_Recovered = tuple[Array, list[float], list[Array]]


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
    included, whatever the model's method. After `algorithm="integration"`, draws with nearly the
    same variances share one factorisation, and so come near that distribution.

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
        sites are in `constant_data`, as `<name>_coords`. For a model from `marginalize` it gets
        the original's variables instead, with their Deterministics.

    Examples
    --------
    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> idata = pml.sample(model, draws=50, chains=2, random_seed=1, cores=1)
    >>> idata = pml.recover_effects(idata, model, random_seed=1, cores=1)
    >>> dict(idata.posterior["herd"].sizes)
    {'chain': 2, 'draw': 50, 'herd_level': 4}
    """
    draws = PosteriorDraws(idata, model)
    extend_group(idata, "posterior", draw_effects(draws, random_seed, progressbar, cores))
    for axes in (axes for of_submodel in effect_axes(draws.graph) for axes in of_submodel):
        if (sites := axes.structure.prior.sites) is not None and not draws.translation:
            coords = axes.coords | {f"{axes.name}_axis": np.arange(sites.shape[1])}
            table = {f"{axes.name}_coords": labelled_array(sites, coords)}
            extend_group(idata, "constant_data", xr.Dataset(table))
    return idata


def effect_axes(graph: ModelGraph) -> list[list[EffectAxes]]:
    """Of each effect in each GLMM."""
    return [
        [
            effect.labelled(name, structure, graph.model)
            for (name, effect), structure in zip(
                submodel.effects.items(), marginal.layout.structures, strict=True
            )
        ]
        for submodel, marginal in zip(graph.submodels, graph.marginals, strict=True)
    ]


def restore_labels(idata: Any, graph: ModelGraph) -> None:
    """Give the effects in a posterior of `latent_model` the user's own labels, in place of text."""
    axes = {
        dim: x for submodel in effect_axes(graph) for a in submodel for dim, x in a.coords.items()
    }
    labels = xr.Dataset(coords={dim: coordinate(dim, x) for dim, x in axes.items()})
    extend_group(idata, "posterior", labels)


def draw_effects(
    draws: PosteriorDraws, random_seed: Seed, progressbar: bool, cores: int | None = None
) -> xr.Dataset:
    graph = draws.graph
    mixed = {t: m for t, m in enumerate(graph.marginals) if m.spec.effects}
    every = [axes for of_submodel in effect_axes(graph) for axes in of_submodel]

    def at(cluster: Cluster, last: dict[int, Flow] | None) -> dict[int, Flow]:
        params, many = graph.parameters(cluster.z), cluster.wide and len(cluster.positions) > MANY
        return {t: Flow.at(m, params[t], last[t] if last else None, many) for t, m in mixed.items()}

    restored = draws.translation and Restored(draws)

    def recover(task: tuple[list[Cluster], np.random.Generator]) -> list[_Recovered]:
        results, rng = [], task[1]
        for cluster, flows in draws.walk(task[0], at):
            count, shifts = len(cluster.positions), draws.shifts(cluster)
            drawn = [flow.draw(rng, count, shifts[t]) for t, flow in flows.items()]
            effects = (effect for draw in drawn for effect in draw.effects)
            values = {
                a.name: x.reshape(count, *a.shape) for a, x in zip(every, effects, strict=True)
            }
            arrays = restored(cluster.positions, values, rng) if restored else list(values.values())
            results.append((cluster.positions, [draw.accepted for draw in drawn], arrays))
        return results

    values: list[Array] = []
    runs, accepted = draws.tasks(), np.zeros(len(mixed))
    tasks = list(zip(runs, generators(random_seed, len(runs)), strict=True))
    with Workers.on_cores(recover, cores, progressbar) as workers:
        results = chain.from_iterable(workers.map(tasks, "Recovering effects"))
        for positions, shares, arrays in results:
            accepted += np.multiply(shares, len(positions) / len(draws))
            values = values or [np.empty((len(draws), *x.shape[1:]), x.dtype) for x in arrays]
            for out, x in zip(values, arrays, strict=True):
                out[positions] = x
    if (least := accepted.min(initial=1)) < 0.5 - 0.5 / np.sqrt(len(draws)):
        warn(
            f"The effects are far from normal: only {least:.0%} of the corrections for skewness "
            "were accepted, so their draws are approximate. Sample pml.latent_model(model)."
        )
    if restored:
        return restored.dataset(values)
    pairs = zip(every, values, strict=True)
    return xr.Dataset(
        {a.name: draws.labelled(x, a.coords).assign_coords(a.parts) for a, x in pairs}
    )
