"""Draws that share one factorisation of the effects' precision.

The parameters of the effects and of the family are nearly the same within a cluster, and one of its
draws lends them to all. The mean of the effects then follows each draw's own `eta` and family, to
first order.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from pymc_laplace.bayes.splines import RadialSpline
from pymc_laplace.core.types import Array, Parameters
from pymc_laplace.model.examination import FixedParts
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tensors.batched import Batched

WIDTH = 0.5  # of a cluster, at most, in the logarithm of any scale or range
LEAST, LEAST_EACH = 24, 8  # clusters, and for each parameter that they run over
STAY = 20  # equal draws in a cluster, at most
SAMPLED = 16  # entries of a parameter that stand for all
HELD = 10_000_000  # draws times entries of their parameters


@dataclass(frozen=True)
class Cluster:
    """The draws at these `positions`, with the effects at z. Unless it is `wide`, all equal z."""

    positions: Array
    z: Array
    wide: bool = False


def runs(z: Array, chosen: Array) -> list[Cluster]:
    """A cluster for each stay of a chain, or for each part of a long one."""
    moves = (z[chosen[1:]] != z[chosen[:-1]]).any(axis=1) | (np.arange(1, len(chosen)) % STAY == 0)
    edges = [0, *np.flatnonzero(moves) + 1, len(chosen)]
    return [Cluster(chosen[a:b], z[chosen[a]]) for a, b in pairwise(edges)]


class Clustering:
    """Of the draws z, in the layout of `graph`."""

    def __init__(self, graph: ModelGraph, z: Array) -> None:
        self.graph, self.z = graph, z
        self._tensors = Batched(graph.values, graph.tensors, graph.data, graph.split(z[0]))
        self._most = max(HELD // self._tensors.entries, 8)  # draws at once

    def _flat(self, z: Array) -> Iterator[list[Array]]:
        unknowns = self.graph.unknowns
        for part in np.split(z, range(self._most, len(z), self._most)):
            values = (part[:, u.span].reshape(-1, *u.shape).astype(u.value.dtype) for u in unknowns)
            yield self._tensors(*values)

    def shifts(self, cluster: Cluster, members: Array) -> list[Parameters]:
        """Of each submodel, for these rows of z: their `eta` and family less the cluster's own.

        Beside a year, `eta` and the cutpoints move far together. So all count from the first one.
        """
        z, shifts = np.vstack([cluster.z, members]), []
        flat = [np.concatenate(parts) for parts in zip(*self._flat(z), strict=True)]
        for marginal, params in zip(
            self.graph.marginals, self.graph.by_submodel(flat), strict=True
        ):
            eta = np.broadcast_to(params.eta.reshape(len(z), -1), (len(z), marginal.layout.rows))
            family = marginal.response.family.at([p.reshape(len(z), -1) for p in params.family])
            origin, pairs = family.origin(eta), zip(family.roles, family.params, strict=True)
            own = [
                eta - origin,
                *(p - origin if role.kind == "cutpoint" else p for role, p in pairs),
            ]
            with np.errstate(invalid="ignore"):
                eta, *others = (np.nan_to_num(x[1:] - x[0], posinf=0, neginf=0) for x in own)
            shifts.append(Parameters(eta, tuple(others), ()))
        return shifts

    def _features(self, z: Array) -> Array:
        """Columns in which a step of `WIDTH` changes the effects' distribution little."""
        pieces = []
        for flat in self._flat(z):
            every = (x for params in self.graph.by_submodel(flat) for x in params.flat()[1:])
            columns = [np.zeros((len(flat[0]), 0))]
            for x in (x.reshape(len(x), -1) for x in every if x.size):
                columns.append(x[:, :: -(-x.shape[1] // SAMPLED)])
            pieces.append(np.hstack(columns))
        values = np.nan_to_num(np.vstack(pieces)).T
        features = [np.zeros(len(z))]
        for x in np.unique(values[np.ptp(values, axis=1) > 0], axis=0):
            if x.min() <= 0:
                features.append(np.arcsinh(2 * x / np.sqrt(np.mean(x**2))) / 2)
            elif x.max() > 1 or x.max() < 0.9:
                features.append(np.log(x))
            else:  # a share, of which the root of each part is a scale
                features += [np.log(x), np.log(np.maximum(1 - x, 1e-4)) / 2]
        return np.transpose(features)

    @cached_property
    def _fixed(self) -> FixedParts:
        return FixedParts(self.graph)

    @cached_property
    def _shaping(self) -> Array:
        """The entries of z that vary, and set more than an `eta`."""
        varying = np.ptp(self.z, axis=0) > 0
        return self.graph.reaching(self.graph.tensors) & ~self._fixed.mean & varying

    def _outer(self, z: Array) -> Array:
        return z[:, self._shaping] - z[:, self._shaping].mean(axis=0)

    @cached_property
    def _slopes(self) -> Array:
        """Of the linear coefficients, in their regression on the shaping entries."""
        return np.linalg.lstsq(self._outer(self.z), self.z[:, self._fixed.linear])[0]

    def typical(self, z: Array) -> Array:
        """With the coefficients where that regression has them, so that they vary smoothly."""
        mean, mixed = self.z.mean(axis=0), self._fixed.mean & ~self._fixed.linear
        z = np.where(mixed, mean, z)
        z[self._fixed.linear] = mean[self._fixed.linear] + (z - mean)[self._shaping] @ self._slopes
        return z

    def clusters(self, chosen: Array) -> list[Cluster]:
        z, linear = self.z[chosen], self._fixed.linear
        outer = self._outer(z)
        scores = np.linalg.qr(outer).Q * np.sqrt(len(z))
        least = LEAST + LEAST_EACH * outer.shape[1] if outer.size else 1
        cells = _cells(self._features(z), scores, least, self._most)
        if 2 * len(cells) > len(chosen):
            return runs(self.z, chosen)
        # The coefficients are at their mean, as it would be beside the lender's own parameters.
        clusters = []
        for cell, lender in zip(cells, _lenders(scores, cells), strict=True):
            centre = z[lender].copy()
            gap = outer[lender] - outer[cell].mean(axis=0)
            centre[linear] = z[cell][:, linear].mean(axis=0) + gap @ self._slopes
            clusters.append(Cluster(chosen[cell], centre, len(cell) > 1))
        return clusters

    def remainders(self, clusters: Sequence[Cluster], values: Array) -> Array:
        """What each draw's own parameters of the effects would add to a row of `values`.

        Those are at the `typical` z of each cluster, and a spline through them gives the rest.
        """
        graph, lenders = self.graph, np.array([cluster.z for cluster in clusters])
        own = graph.reaching([p for e in graph.expressions for effect in e.effects for p in effect])
        theirs = np.empty(self.z.shape)
        for cluster in clusters:
            theirs[cluster.positions] = cluster.z
        _, lengths, axes = np.linalg.svd(self._outer(self.z), full_matrices=False)
        whitening = axes.T * np.sqrt(len(self.z)) / lengths

        def scores(z: Array) -> Array:
            return (z - self.z[0])[:, self._shaping] @ whitening

        if not (own & self._shaping).any():
            return np.zeros((len(self.z), values.shape[1]))
        nodes, distinct = np.unique(scores(lenders), axis=0, return_index=True)
        spline = RadialSpline(nodes, np.nan_to_num(values[distinct], posinf=0, neginf=0))
        moved = spline.scores(scores(np.where(own, self.z, theirs))) - spline.scores(scores(theirs))
        return moved @ spline.patterns


def _cells(features: Array, scores: Array, least: int, most: int) -> list[Array]:
    """Halves of halves: at least so many, narrow in the features, and with at most so many rows.

    Neighbours in the list are near each other.
    """
    cells, open_ = [], [np.arange(len(features))]
    while open_:
        cell = open_.pop()
        low, high = features[cell].min(axis=0), features[cell].max(axis=0)
        if (high - low)[j := np.argmax(high - low)] > WIDTH:
            below = features[cell, j] < (low[j] + high[j]) / 2
        elif len(cell) > min(max(2 * len(features) // least, 1), most):
            along = scores[cell, scores[cell].var(axis=0).argmax()] if scores.size else cell
            below = np.argsort(np.argsort(along)) < len(cell) // 2
        else:
            cells.append(cell)
            continue
        open_ += [cell[~below], cell[below]]
    return cells


def _lenders(scores: Array, cells: list[Array]) -> list[int]:
    """A row of each cell, such that they have about the means and covariances of all the rows."""
    i, j = np.triu_indices(scores.shape[1])
    moments = np.hstack([scores, scores[:, i] * scores[:, j] / 2])
    errors = [len(cell) * (moments[cell] - moments[cell].mean(axis=0)) for cell in cells]
    picks = [int(np.argmin(np.sum(error**2, axis=1))) for error in errors]
    total = sum(error[pick] for error, pick in zip(errors, picks, strict=True))
    for _ in range(3):
        for k, error in enumerate(errors):
            total = total - error[picks[k]]
            # Each one's own error counts a little too, which keeps it near its cell's centre.
            picks[k] = int(np.argmin(np.sum((total + error) ** 2 + 0.1 * error**2, axis=1)))
            total = total + error[picks[k]]
    return [int(cell[pick]) for cell, pick in zip(cells, picks, strict=True)]
