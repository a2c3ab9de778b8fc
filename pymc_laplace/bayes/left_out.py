"""Each row given the other rows, at every draw of the parameters: its density, and a new response.

ArviZ weights the draws in `posterior_predictive` by 1 / p(y_i | y_-i, theta). That takes row i out
of the parameters theta alone, so a draw must have left it out of the effects already.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import xarray as xr

from pymc_laplace.bayes.clusters import Cluster
from pymc_laplace.bayes.draws import PosteriorDraws
from pymc_laplace.bayes.rows import CountedRows
from pymc_laplace.core.coupled_cavities import CoupledCavities, CoupledLeftOut
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.leave_one_out import Cavities, LeftOut
from pymc_laplace.core.marginal import Marginal
from pymc_laplace.core.types import Array, Parameters, Seed
from pymc_laplace.parallel import Workers, generators

PRECISION = 1e-5  # of the mode, from which expectation propagation only starts
AnyCavities = Cavities | CoupledCavities
AnyLeftOut = LeftOut | CoupledLeftOut


def cavities_of(marginal: Marginal, gaussian: Gaussian[Any]) -> AnyCavities:
    return (CoupledCavities if marginal.is_coupled else Cavities)(marginal, gaussian)


def rows_left_out(
    cavities: AnyCavities, params: Parameters, pull: Array | None = None
) -> AnyLeftOut:
    if isinstance(cavities, CoupledCavities):
        return CoupledLeftOut(cavities, params, pull)
    return LeftOut(cavities, params, pull)


@dataclass(frozen=True)
class LeftOutGroups:
    log_likelihood: xr.Dataset
    predictive: xr.Dataset


@dataclass(frozen=True)
class _Rows:
    """For each draw of a cluster, densities and then responses. `own` has its typical ones."""

    by_draw: list[list[Array]]
    own: list[Array]


def leave_out(
    draws: PosteriorDraws,
    rows: list[CountedRows],
    predicted: list[CountedRows],
    random_seed: Seed,
    progressbar: bool,
    cores: int | None,
) -> LeftOutGroups:
    """The densities of all the GLMMs in `rows`, and new responses of those in `predicted`."""
    graph, drawn = draws.graph, {t for glmm in predicted for t, _ in glmm.members}

    def at(cluster: Cluster, last: list[AnyCavities] | None) -> list[AnyCavities]:
        submodels: list[AnyCavities] = []
        for t, params in enumerate(graph.parameters(cluster.z)):
            marginal = graph.marginals[t]
            # Only the sparse solver has draws where the log-density may be convex.
            sparse = t in drawn and not marginal.spec.family.log_concave
            find: Any = marginal.approximation if sparse else marginal.at_cells
            gaussian = find(params, last[t].gaussian if last else None, PRECISION)
            submodels.append(cavities_of(marginal, gaussian))
        return submodels

    def moved(
        cluster: Cluster, cavities: list[AnyCavities], z: Array
    ) -> Iterator[list[AnyLeftOut]]:
        """At each row of z."""
        with np.errstate(all="ignore"):
            pairs = zip(cavities, draws.clustering.shifts(cluster, z), strict=True)
            pulls = [c.matched.pull(shifts) for c, shifts in pairs]
        for own, *pull in zip(z, *pulls, strict=True):
            yield list(map(rows_left_out, cavities, graph.parameters(own), pull))

    def each(cluster: Cluster, cavities: list[AnyCavities]) -> Iterator[list[AnyLeftOut]]:
        with draws.explaining(cluster.positions[0]):
            if cluster.wide:
                yield from moved(cluster, cavities, draws.z[cluster.positions])
            else:
                submodels = list(map(rows_left_out, cavities, graph.parameters(cluster.z)))
                yield from [submodels] * len(cluster.positions)

    def density(glmm: CountedRows, submodels: list[AnyLeftOut]) -> Array:
        """A row's density is the product of its parts', and so is its response."""
        parts = [submodels[t].log_densities[own][glmm.counted] for t, own in glmm.members]
        return np.sum(parts, axis=0)

    def responses(submodels: list[AnyLeftOut], rng: np.random.Generator) -> list[Array]:
        y = {t: submodels[t].draw(rng) for t in sorted(drawn)}
        return [prod(y[t][own][glmm.counted] for t, own in glmm.members) for glmm in predicted]  # type: ignore[misc]

    def run(task: tuple[list[Cluster], np.random.Generator]) -> list[_Rows]:
        (clusters, rng), results = task, []
        for cluster, cavities in draws.walk(clusters, at):
            by_draw = [
                [density(glmm, submodels) for glmm in rows] + responses(submodels, rng)
                for submodels in each(cluster, cavities)
            ]
            own = []
            if is_shared:
                (typical,) = moved(cluster, cavities, draws.clustering.typical(cluster.z)[None])
                own = [density(glmm, typical) for glmm in rows]
            results.append(_Rows(by_draw, own))
        return results

    runs = draws.tasks()
    clusters = [cluster for run in runs for cluster in run]
    is_shared = any(cluster.wide for cluster in clusters)
    tasks = list(zip(runs, generators(random_seed, len(runs)), strict=True))
    with Workers.on_cores(run, cores, progressbar) as workers:
        results = list(chain.from_iterable(workers.map(tasks, "Leaving rows out")))
    order = np.argsort(np.concatenate([cluster.positions for cluster in clusters]))
    by_draw = chain.from_iterable(result.by_draw for result in results)
    arrays = (np.array([values[k] for k in order]) for values in zip(*by_draw, strict=True))
    densities = {}
    for k, glmm in enumerate(rows):
        logs = next(arrays)
        if is_shared:  # steps would spoil the weights' tails
            logs += draws.clustering.remainders(clusters, np.array([r.own[k] for r in results]))
        densities[glmm.name] = draws.labelled(logs, glmm.axes)
    new = {
        glmm.name: draws.labelled(glmm.as_responses(next(arrays)), glmm.axes) for glmm in predicted
    }
    for values in densities.values():
        values.attrs.update(effects="integrated")
    for values in new.values():
        values.attrs.update(effects="recovered", given="the other rows")
    return LeftOutGroups(xr.Dataset(densities), xr.Dataset(new))
