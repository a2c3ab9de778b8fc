"""The names and labels of effects, from the variables that they stand for."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.marginalizing.affine import Piece
from pymc_laplace.marginalizing.effects import Naming
from pymc_laplace.marginalizing.gaussians import is_structured
from pymc_laplace.marginalizing.graphs import behind, is_copy
from pymc_laplace.marginalizing.tracing import Tracer
from pymc_laplace.model.copying import Named
from pymc_laplace.tables.labels import Names


class Namer:
    """A non-centred effect takes the name of the Deterministic that scales it, if there is one."""

    def __init__(
        self, variables: Sequence[Named], coords: Mapping[str, Any], tracer: Tracer
    ) -> None:
        self.tracer, self.coords = tracer, coords
        self.named = {own.variable: own for own in variables}

    def __call__(self, pieces: Sequence[Piece], predictor: Any) -> tuple[str, Naming]:
        source, trial = pieces[0].source, self.tracer.trial
        holders = [(self.named[source.rv], source.origin().ravel())]
        if found := self._scaled(pieces, predictor):
            index = trial(found[1].index)
            if np.array_equal(np.sort(index, None), np.arange(source.size)) and not found[1].wide:
                holders.insert(0, (found[0], np.argsort(index, None)))
        name = found[0].name if found else source.rv.name
        for own, positions in holders:
            axes = [self.coords.get(dim) for dim in own.dims or ()]
            if any(axes):
                return name, partial(_labels, positions, trial.shape(own.variable), axes)
        return name, lambda entries: None

    def _scaled(self, pieces: Sequence[Piece], predictor: Any) -> tuple[Named, Piece] | None:
        source, tracer = pieces[0].source, self.tracer
        (plain,) = (own for own in tracer.values[source.rv].pieces if own.source.rv is source.rv)  # type: ignore[union-attr]
        if (
            source is plain.source
            and all(own.scales == plain.scales for own in pieces)
            and not source.rv.name.endswith("_coeffs")
        ):
            return None
        reached, whole = set(behind([predictor], tracer.trial.values)), {predictor}
        while is_copy(predictor):
            whole.add(predictor := predictor.owner.inputs[0])
        for own in self.named.values():
            traced = tracer.values.get(own.variable)
            if own.kind != "deterministic" or own.variable not in reached or not traced:
                continue
            # Other effects may be in it only as its mean, as a district's is in a school's.
            entries = [
                p
                for p in traced.pieces
                if p.wide or np.prod(tracer.trial.shape(p.index)) == p.source.size
            ]
            if traced.exponential or [(p.source, p.scales) for p in entries] != [
                (source, pieces[0].scales)
            ]:
                continue
            if is_structured(source.rv) or not (entries[0].wide or own.variable in whole):
                return own, entries[0]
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
