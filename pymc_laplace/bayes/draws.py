"""A sampled posterior, read back as the parameters of the model's GLMMs."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import pymc as pm
import xarray as xr

from pymc_laplace.bayes.clusters import Cluster, Clustering, runs
from pymc_laplace.bayes.origin import as_sampled, doubt_of_origin
from pymc_laplace.bayes.rows import CountedRows, glmm_rows, with_every_row
from pymc_laplace.compat import get_group
from pymc_laplace.core.errors import NumericalError, warn
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.legacy import legacy_model
from pymc_laplace.marginalizing.model import translation_of
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.parallel import as_tasks
from pymc_laplace.tables.axes import in_order, labelled_array, variable_axes
from pymc_laplace.tensors.batched import Batched

S = TypeVar("S")


class PosteriorDraws:
    """`z` has a row for each draw, chain after chain, in the layout of `graph`."""

    def __init__(self, idata: Any, model: pm.Model | None) -> None:
        posterior = get_group(idata, "posterior")
        if posterior is None or not {"chain", "draw"} <= set(posterior.dims):
            raise ValueError("`idata` needs a `posterior` group with chains and draws.")
        self.posterior = posterior.transpose("chain", "draw", ...)
        self.shape = (posterior.sizes["chain"], posterior.sizes["draw"])
        model = pm.modelcontext(model)
        try:
            doubt = self._read(idata, model)
        except ValueError:
            if not self._read_as_legacy(idata, model):
                raise
        else:
            if (doubt or not self._is_consistent()) and self._read_as_legacy(idata, model):
                return
            if doubt:
                warn(doubt)

    def _read_as_legacy(self, idata: Any, model: pm.Model) -> bool:
        """Whether they are draws of the model as an earlier release declared it."""
        before = dict(vars(self))
        with suppress(ValueError):
            earlier = legacy_model(model)
            if earlier is not model and not self._read(idata, earlier) and self._is_consistent():
                return True
        vars(self).update(before)
        return False

    def _is_consistent(self) -> bool:
        """Whether the model gives the Deterministics of the first draw."""
        for name, value in self.graph.natural(self.z[0]).items():
            stored = self.posterior[name][0, 0] if name in self.posterior else value
            if stored.shape == value.shape and not np.allclose(stored, value, 1e-4, equal_nan=True):
                return False
        return True

    def _read(self, idata: Any, model: pm.Model) -> str | None:
        """Gives any doubt that they belong to this model."""
        self.graph = graph = ModelGraph(model)
        self.translation = translation_of(graph.model)
        like, self._natural = graph.natural(graph.initial), {}
        for u in graph.unknowns:
            axes = variable_axes(u.name, like[u.name].shape, graph.dims[u.name], graph.coords)
            self._natural[u.rv] = self.values(u.name, axes).astype(u.rv.dtype)
        self.z = self._unconstrained()
        with self.explaining(0):
            idata = with_every_row(idata, graph, self.z[0])
        graph.marginals = as_sampled(idata, self.posterior, graph)
        return doubt_of_origin(idata, self.posterior, self.graph, self._natural)

    def __len__(self) -> int:
        return self.shape[0] * self.shape[1]

    def values(self, name: str, axes: Mapping[str, Array]) -> Array:
        """One variable of the posterior, with the draws along the first axis, and then `axes`."""
        if name not in self.posterior:
            raise ValueError(
                f"The posterior has no draws of {name!r}. Pass the model that was sampled, and "
                "keep all its free variables in `var_names`."
            )
        values = in_order(self.posterior[name], axes, f"{name!r} in the posterior").to_numpy()
        shape = tuple(map(len, axes.values()))
        if values.shape[2:] != shape:
            raise ValueError(
                f"{name!r} has shape {values.shape[2:]} in the posterior, but {shape} in the "
                "model. Pass the model that was sampled, with the same data."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"The posterior has draws of {name!r} that are not finite.")
        return values.reshape(len(self), *shape)

    def _unconstrained(self) -> Array:
        graph, unknowns = self.graph, self.graph.unknowns
        natural = [self._natural[u.rv] for u in unknowns]
        forward = [
            u.rv if u.transform is None else u.transform.forward(u.rv, *u.rv.owner.inputs)
            for u in unknowns
        ]
        first = [values[0, ...] for values in natural]
        transform = Batched([u.rv for u in unknowns], forward, graph.data, first)
        z = np.empty((len(self), graph.size))
        for u, values in zip(unknowns, transform(*natural) if unknowns else [], strict=True):
            z[:, u.span] = values.reshape(len(self), -1)
        if outside := [u.name for u in unknowns if np.isnan(z[:, u.span]).any()]:
            raise ValueError(f"The posterior has draws outside the support of {outside[0]!r}.")
        return z

    @cached_property
    def clustering(self) -> Clustering:
        return Clustering(self.graph, self.z)

    def tasks(self, chosen: Array | None = None) -> list[list[Cluster]]:
        """The draws, or the chosen ones, in runs for `Workers`. Integration's share factors."""
        chosen = np.arange(len(self)) if chosen is None else chosen
        is_integrated = self.posterior.attrs.get("sampler") == "integration"
        clusters = self.clustering.clusters(chosen) if is_integrated else runs(self.z, chosen)
        tasks = as_tasks(np.arange(len(clusters)), self.graph.marginals)
        if len(clusters) < len(chosen) / 10:  # each is much work
            tasks = np.array_split(np.arange(len(clusters)), -(-len(clusters) // 3))
        return [[clusters[k] for k in task] for task in tasks]

    def shifts(self, cluster: Cluster) -> Sequence[Parameters | None]:
        """As `Clustering.shifts`, or None where there are none."""
        return (
            self.clustering.shifts(cluster, self.z[cluster.positions])
            if cluster.wide
            else [None] * len(self.graph.marginals)
        )

    def walk(
        self, task: Sequence[Cluster], at: Callable[[Cluster, S | None], S]
    ) -> Iterator[tuple[Cluster, S]]:
        """Each cluster, with `at(it, the last result)`."""
        result = None
        for cluster in task:
            with self.explaining(cluster.positions[0]):
                result = at(cluster, result)
            yield cluster, result

    @contextmanager
    def explaining(self, i: int) -> Iterator[None]:
        """Name the draw at which a computation fails."""
        try:
            yield
        except NumericalError as error:
            chain, draw = divmod(i, self.shape[1])
            raise ValueError(
                f"Draw {draw} of chain {chain} cannot be used, because {error}. Check that the "
                "posterior comes from this model, and that its chains have converged."
            ) from None

    def rows(self) -> list[CountedRows]:
        with self.explaining(0):
            return glmm_rows(self.graph, self.z[0])

    def labelled(self, values: Array, axes: Mapping[str, Array]) -> xr.DataArray:
        """From an array with the draws along its first axis, and the labels of its others."""
        coords = {dim: self.posterior[dim].to_numpy() for dim in ("chain", "draw")} | dict(axes)
        return labelled_array(values.reshape(self.shape + values.shape[1:]), coords)
