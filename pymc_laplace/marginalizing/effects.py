"""The pieces of one source in the predictors, as the effect that a user would have declared."""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import Labels
from pymc_laplace.marginalizing.affine import Piece, Scale, product
from pymc_laplace.marginalizing.kernels import Process, process_of
from pymc_laplace.marginalizing.sources import Coloured, Source, Structured, White
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.parts.effects.arrays import EveryGroup, IndependentForm
from pymc_laplace.parts.effects.correlated import Correlated
from pymc_laplace.parts.effects.field import Field
from pymc_laplace.parts.effects.shared import Shared
from pymc_laplace.parts.effects.wrappers import Replicated, Varying, Wrapper
from pymc_laplace.tables.labels import Names
from pymc_laplace.tensors.graphs import containers, is_number
from pymc_laplace.tensors.probe import drawn_sources

FEW = 12  # coefficients of a group, or standard deviations that are searched one by one
Naming = Callable[[Array], Names | None]  # the labels that tell these entries of a source apart


@dataclass(frozen=True, eq=False)
class Integrated:
    """Each value of the effect is an entry of `scale * source`, flattened. It has one of its `uses`
    in each predictor that it enters.

    `layout` says which. Without one, the effect has values only for what `index` picks. `exact`
    is false for a field, whose distances and shared sites differ from PyMC's by its jitter.
    """

    source: Source
    uses: list[DeclaredEffect]
    scale: TensorVariable
    index: TensorVariable
    layout: Array | None
    exact: bool = True
    reported: TensorVariable | None = (
        None  # the same as `scale`, for the variable whose name it has, if any
    )


@dataclass(frozen=True, eq=False)
class _Entries:
    """What each row takes from the source, with a column for each entry."""

    index: TensorVariable
    weight: TensorVariable
    loading: TensorVariable
    width: int

    def column(self, v: TensorVariable) -> TensorVariable:
        """Its one column, as the tensor that it was made from."""
        widened = v.owner and getattr(v.owner.op, "new_order", None) == (0, "x")
        return v.owner.inputs[0] if widened else v[:, 0]


def integrate(uses: Sequence[Sequence[Piece]], trial: TrialPoint, naming: Naming) -> Integrated:
    """From the pieces of one source in each predictor."""
    pieces = [piece for use in uses for piece in use]
    source, common = pieces[0].source, reduce(Counter.__and__, (Counter(p.scales) for p in pieces))
    gp = process_of(source.covariance, trial) if isinstance(source, Coloured) else None
    if gp is None and len(uses) == 1:
        index = np.hstack([trial(piece.widened().index) for piece in pieces])
        if (layout := _groups(source, index)) is not None:
            return _slopes(pieces, list(common.elements()), layout, trial, naming)
    scales = [s for s in common.elements() if s.place is None or isinstance(source, White)]
    rows, every = (
        [_entries(use, [scales] * len(use), trial) for use in uses],
        np.arange(source.size),
    )
    scale, index = product(scales, every), rows[0].index
    whole: Array | None = every
    make: Callable[[Any], DeclaredEffect] = partial(_array, source, scales, naming(every))
    if isinstance(source, Coloured):
        make = partial(_dense, source, gp, scale, trial, naming)
        whole = every if gp is None and source.shape[0] == 1 else None
    if len(uses) > 1:
        make = Shared(make(index := pt.constant(every))).__getitem__
    return Integrated(source, [_placed(make, r, source) for r in rows], scale, index, whole, not gp)


def _array(
    source: Source, scales: Sequence[Scale], names: Names | None, index: TensorVariable
) -> DeclaredEffect:
    """With a value for each entry of a `Structured` or a `White` source."""
    scale = product(scales, np.arange(source.size))
    if isinstance(source, Structured):
        return source.effect(index, scale)._relabelled(levels=names, ids=names, translated=True)
    assert isinstance(source, White)
    labels = Labels(names, ids=names, translated=True)
    if scale.ndim or source.zero_sum:
        return _independent(source, index, scales, labels)
    data = {"labels": index, "design": pt.ones((index.shape[0], 1), dtype="float64")}
    return DeclaredEffect(EveryGroup(True, source.size), data, {"sigma": scale[None, None]}, labels)


def _entries(
    pieces: Sequence[Piece], taken: Sequence[Sequence[Scale]], trial: TrialPoint
) -> _Entries:
    """The scales that the effect has not `taken` from a piece join its loading."""
    wide = []
    for piece, scales in zip(pieces, taken, strict=True):
        for scale in (Counter(piece.scales) - Counter(scales)).elements():
            kind = "loading" if drawn_sources([scale.value]) else "weight"
            piece = piece.scaled(kind, scale.of(piece.index))
        wide.append(piece.widened())

    def joined(name: str) -> TensorVariable:
        parts = [getattr(scales, name) for scales in wide]
        like = next((v for v in parts if v is not None), None)
        if like is None or len(parts) == 1:
            return like
        blanks = (pt.ones((like.shape[0], trial.shape(scales.index)[1])) for scales in wide)
        return pt.concatenate(
            [b if v is None else v for v, b in zip(parts, blanks, strict=True)], 1
        )

    index, weight, loading = map(joined, ("index", "weight", "loading"))
    if weight is not None and not containers([weight]):
        used = np.flatnonzero(trial(weight).any(axis=0))
        if 0 < len(used) < trial.shape(weight)[1]:
            index, weight, loading = (
                v if v is None else v[:, used] for v in (index, weight, loading)
            )
        weight = None if (trial(weight) == 1).all() else weight
    return _Entries(index, weight, loading, trial.shape(index)[1])


def _placed(
    make: Callable[[Any], DeclaredEffect], rows: _Entries, source: Source
) -> DeclaredEffect:
    """`make` gives the effect whose rows are single entries of the source."""
    if rows.width == 1:
        effect = make(rows.column(rows.index))
        for factor in (v for v in (rows.weight, rows.loading) if v is not None):
            effect = Varying(effect, rows.column(factor))
        return effect
    weight = pt.ones_like(rows.index, "float64") if rows.weight is None else rows.weight
    if rows.loading is None:
        effect, index, size = make(pt.constant(np.arange(source.size))), rows.index, source.size
    else:
        effect, size = Varying(make(rows.index.ravel()), rows.loading.ravel()), rows.index.size
        index = pt.arange(size).reshape(rows.index.shape)
    data = {"weights": weight, "picked": index, "columns": pt.cast(size, "int64")}
    return Wrapper(effect, "weights", data, Labels())


def _independent(
    source: White, index: TensorVariable, scales: Sequence[Scale], labels: Labels
) -> DeclaredEffect:
    places = np.array(
        [scale.place or (0,) * source.size for scale in scales] or [(0,) * source.size]
    )
    _, first, kind = np.unique(places, axis=1, return_index=True, return_inverse=True)
    if len(first) <= FEW:
        sds, relative = [product(scales, k) for k in first], pt.ones(source.size, "float64")
    else:  # as for the spectrum of an HSGP, whose overall size the search then follows
        scale, kind = product(scales, np.arange(source.size)), 0 * kind
        sds = [pt.sqrt(pt.mean(scale**2) + np.finfo(float).tiny)]
        relative = scale / sds[0]
    form = IndependentForm(len(sds), source.shape[-1] * source.zero_sum)
    data = {"index": index, "kind": pt.constant(kind.ravel(), dtype="int64")}
    params = dict(zip(form.parameter_names, [*sds, relative], strict=True))
    return DeclaredEffect(form, data, params, labels)


def _dense(
    source: Coloured,
    gp: Process | None,
    scale: TensorVariable,
    trial: TrialPoint,
    naming: Naming,
    index: TensorVariable,
) -> DeclaredEffect:
    copies, size = source.shape
    within = index % size if copies > 1 else index
    effect: DeclaredEffect
    if gp is None:
        effect = Correlated(within, source.covariance, None if is_number(scale, 1) else scale)
        # Numbers in `at` could be meant as the inputs of a GP, which the matrix no longer shows.
        named = (names := naming(np.arange(size))) and all(isinstance(n, str) for n in names)
        effect = effect._relabelled(levels=names, ids=names, translated=True, by_data=not named)
    else:
        in_order = not containers([within]) and np.array_equal(trial(within), np.arange(size))
        points = gp.points if in_order else gp.points[within]
        nugget = abs(scale) * np.sqrt(gp.jitter) if gp.jitter else None
        effect = Field(points, gp.kernel, scale, nugget, crs="planar")._relabelled(translated=True)
    return Replicated(effect, index // size) if copies > 1 else effect


def _groups(source: Source, index: Array) -> Array | None:
    """The source's entries as groups by coefficients, if it is an array of slopes."""
    every = np.arange(source.size).reshape(source.shape)
    if isinstance(source, Coloured):
        return every if len(every) > 1 and source.shape[1] <= max(FEW, index.shape[1]) else None
    if not isinstance(source, White) or source.zero_sum or every.ndim < 2 or index.shape[1] < 2:
        return None
    for axis in np.argsort(source.shape, stable=True):
        layout = np.moveaxis(every, axis, -1).reshape(-1, source.shape[axis])
        group = np.argsort(layout, None)[index] // layout.shape[1]
        if layout.shape[1] <= 2 * index.shape[1] and (group == group[:, :1]).all():
            return layout
    return None


def _slopes(
    pieces: Sequence[Piece], common: list[Scale], layout: Array, trial: TrialPoint, naming: Naming
) -> Integrated:
    source, (count, k) = pieces[0].source, layout.shape
    # One more entry stands for an index beyond the source.
    group, coefficient = np.divmod(np.append(np.argsort(layout, None), layout.size), k)
    common = [
        s for s in common if not s.place or not np.ptp(np.array(s.place)[layout], axis=0).any()
    ]
    sds, taken = product(common, layout[0]) * np.ones(k), [common] * len(pieces)
    used = [np.unique(coefficient[trial(piece.index)]) for piece in pieces]
    if all(len(columns) == 1 for columns in used) and len(np.unique(used)) == len(used):
        # Each piece is one coefficient, whose scales are then its standard deviation.
        apart = [
            [s for s in (Counter(p.scales) - Counter(common)).elements() if not s.place]
            for p in pieces
        ]
        if any(apart):
            by_column = {int(c[0]): product(s, 0) for c, s in zip(used, apart, strict=True)}
            sds = sds * pt.stack([by_column.get(c, 1.0) for c in range(k)])
            taken = [common + s for s in apart]
    rows, root = _entries(pieces, taken, trial), getattr(source, "root", np.eye(k))
    labels = Labels(naming(layout[:, 0]), naming(layout[0]), translated=True)

    def grouped(codes: TensorVariable, design: TensorVariable) -> DeclaredEffect:
        data, params = {"labels": codes, "design": design}, {"chol": sds[:, None] * root}
        return DeclaredEffect(EveryGroup(False, count), data, params, labels)

    def single(index: TensorVariable) -> DeclaredEffect:
        return grouped(pt.constant(group)[index], pt.constant(np.eye(k)[coefficient])[index])

    index, scale = trial(rows.index), sds[coefficient[:-1]]
    if rows.loading is not None or np.ptp(group[index], axis=1).any():
        return Integrated(
            source, [_placed(single, rows, source)], scale, rows.index, layout.ravel()
        )
    codes, first = pt.constant(group)[rows.index], coefficient[index[0]]
    if steady := (coefficient[index] == first).all():
        design = (
            pt.ones_like(rows.index, "float64") if rows.weight is None else rows.weight
        ) @ np.eye(k)[first]
    else:
        design = pt.constant(np.eye(k)[coefficient])[rows.index]
        design = (design if rows.weight is None else design * rows.weight[:, :, None]).sum(axis=1)
    fits = pt.eq(codes, codes[:, 0, None])
    if steady:
        fits &= pt.eq(pt.constant(coefficient)[rows.index], first)
    codes = pt.where(fits.all(axis=1), codes[:, 0], count)
    return Integrated(source, [grouped(codes, design)], scale, rows.index, layout.ravel())
