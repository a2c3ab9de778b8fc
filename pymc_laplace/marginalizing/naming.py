"""The names and labels of effects, from the variables that they stand for."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.affine import Piece, product
from pymc_laplace.marginalizing.effects import Naming
from pymc_laplace.marginalizing.gaussians import is_structured
from pymc_laplace.marginalizing.sources import Source, White
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.model.copying import Named
from pymc_laplace.tables.labels import Names
from pymc_laplace.tensors.graphs import behind, containers, is_copy
from pymc_laplace.tensors.probe import drawn_sources


class Namer:
    """An effect stands for a variable or a Deterministic that is its source, rearranged and scaled.

    A centred one is the variable. Otherwise the first Deterministic to scale it, or to take its
    mean off, is preferred.
    """

    def __init__(
        self, variables: Sequence[Named], coords: Mapping[str, Any], tracer: Tracer
    ) -> None:
        self.tracer, self.coords = tracer, coords
        self.named = {named.variable: named for named in variables}

    def __call__(self, source: Source, predictor: TensorVariable) -> tuple[str, Naming, Any]:
        """Its name, its labels, and the factor of each entry in what has that name."""
        trial, rv = self.tracer.trial, self.named[source.rv]
        reading = self.tracer.readings[source.rv]
        centred = drawn_sources(reading.fixed) and source is reading.source
        holders = [] if centred else self._scaling(source, predictor)
        holders += [(rv, piece) for piece in self._whole(rv) if piece.source is source]
        if not isinstance(source, White):  # a field's values take no factor for each entry
            holders = [(v, piece) for v, piece in holders if not any(s.place for s in piece.scales)]
        places = [(named, np.argsort(trial(piece.index), None)) for named, piece in holders[:1]]
        naming: Naming = lambda entries: None  # noqa: E731
        for named, positions in [(rv, source.origin().ravel()), *places]:
            if any(axes := [self.coords.get(dim) for dim in named.dims or ()]):
                naming = partial(_labels, positions, trial.shape(named.variable), axes)
        if not holders:
            return f"{rv.name}_effect", naming, None
        named, piece = holders[0]
        return named.name, naming, product(piece.scales, np.arange(source.size))

    def _whole(self, named: Named) -> list[Piece]:
        """Its pieces that have each entry of their source once. Any others belong to its mean."""
        traced, trial = self.tracer.values.get(named.variable), self.tracer.trial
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

    def _scaling(self, source: Source, predictor: TensorVariable) -> list[tuple[Named, Piece]]:
        reached, itself = set(behind([predictor], self.tracer.trial.values)), {predictor}
        while is_copy(predictor):
            itself.add(predictor := predictor.owner.inputs[0])
        derived, holders = source is not self.tracer.readings[source.rv].source, []
        for named in self.named.values():
            if named.kind != "deterministic" or named.variable not in reached:
                continue
            if named.variable in itself and not is_structured(source.rv):
                continue
            if [p.source for p in self._whole(named)] == [source]:
                (piece,) = self._whole(named)
                if derived or drawn_sources(s.value for s in piece.scales):
                    holders.append((named, piece))
        return holders


def _labels(
    positions: Array, shape: tuple[int, ...], axes: list[Any], entries: Array
) -> Names | None:
    places = np.unravel_index(positions[entries], shape)
    columns = [
        [(axis or range(n))[k] for k in place]
        for axis, n, place in zip(axes, shape, places, strict=True)
        if np.ptp(place)
    ]
    return tuple(columns[0] if len(columns) == 1 else zip(*columns, strict=True)) or None
