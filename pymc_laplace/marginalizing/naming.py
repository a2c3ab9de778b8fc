"""The names and labels of effects, from the variables that they stand for."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.affine import Piece, product
from pymc_laplace.marginalizing.effects import Naming
from pymc_laplace.marginalizing.gaussians import is_structured
from pymc_laplace.marginalizing.graphs import behind, containers, is_copy
from pymc_laplace.marginalizing.sources import Source, White
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.model.copying import Named
from pymc_laplace.tables.labels import Names
from pymc_laplace.tensors.probe import drawn_sources


class Namer:
    """An effect stands for a variable or a Deterministic that is its source, rearranged and scaled.

    A centred one is the variable. Otherwise the first Deterministic to scale it is preferred.
    """

    def __init__(
        self, variables: Sequence[Named], coords: Mapping[str, Any], tracer: Tracer
    ) -> None:
        self.tracer, self.coords = tracer, coords
        self.named = {own.variable: own for own in variables}

    def __call__(self, source: Source, predictor: Any) -> tuple[str, Naming, Any]:
        """Its name, its labels, and the factor of each entry in what has that name."""
        trial, rv = self.tracer.trial, self.named[source.rv]
        found = (
            []
            if drawn_sources(self.tracer.readings[source.rv].fixed)
            else self._scaling(source, predictor)
        )
        found += [(rv, own) for own in self._whole(rv) if own.source is source]
        # A field has values for its sites, which take no factor for each entry.
        found = [
            pair
            for pair in found
            if isinstance(source, White) or not any(s.place for s in pair[1].scales)
        ]
        holders = [(own, np.argsort(trial(piece.index), None)) for own, piece in found[:1]]
        naming: Naming = _unlabelled
        for own, positions in [(rv, source.origin().ravel()), *holders]:
            if any(axes := [self.coords.get(dim) for dim in own.dims or ()]):
                naming = partial(_labels, positions, trial.shape(own.variable), axes)
        if not found:
            return f"{rv.name}_effect", naming, None
        return found[0][0].name, naming, product(found[0][1].scales, np.arange(source.size))

    def _whole(self, own: Named) -> list[Piece]:
        """Its pieces that have each entry of their source once. Any others belong to its mean."""
        traced, trial = self.tracer.values.get(own.variable), self.tracer.trial
        pieces = traced.pieces if traced and not traced.exponential else ()
        return [
            p
            for p in pieces
            if [q.source for q in pieces].count(p.source) == 1
            and not (p.wide or containers([p.index]))
            and p.weight is None
            and p.loading is None
            and np.array_equal(np.sort(trial(p.index), None), np.arange(p.source.size))
        ]

    def _scaling(self, source: Source, predictor: Any) -> list[tuple[Named, Piece]]:
        reached, itself = set(behind([predictor], self.tracer.trial.values)), {predictor}
        while is_copy(predictor):
            itself.add(predictor := predictor.owner.inputs[0])
        derived, found = source is not self.tracer.readings[source.rv].source, []
        for own in self.named.values():
            if own.kind != "deterministic" or own.variable not in reached:
                continue
            if own.variable in itself and not is_structured(source.rv):
                continue
            if [p.source for p in self._whole(own)] == [source]:
                (piece,) = self._whole(own)
                found += [(own, piece)] * (
                    derived or bool(drawn_sources(s.value for s in piece.scales))
                )
        return found


def _unlabelled(entries: Array) -> None:
    return None


def _labels(
    positions: Array, shape: tuple[int, ...], axes: list[Any], entries: Array
) -> Names | None:
    places = np.unravel_index(positions[entries], shape)
    columns = [
        [(axis or range(n))[k] for k in own]
        for axis, n, own in zip(axes, shape, places, strict=True)
        if np.ptp(own)
    ]
    return tuple(columns[0] if len(columns) == 1 else zip(*columns, strict=True)) or None
