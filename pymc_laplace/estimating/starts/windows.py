"""Random slopes whose groups each see only a window of the covariate, such as a few years.

Their likelihood often has several maxima. The groups' levels may differ by their intercepts, or by
slopes that start far away. Steep slopes within the windows need huge intercepts to make up for
them, and with small variances they pass for noise.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.types import Array
from pymc_laplace.estimating import tuning
from pymc_laplace.estimating.starts.glm import GLM
from pymc_laplace.model.scales import Scales


@dataclass(frozen=True)
class Windowed:
    """The effects of one such grouping factor."""

    entries: Array  # marks those of z that set their covariance
    sizes: Array  # marks their standard deviations among the sizes


def overlap(design: Array, group: Array) -> float:
    """1 if each group's rows are spread as all the rows are, and 0 if each group has one point.

    With orthonormal columns, a group's cross-products A have the effective rank tr(A)^2 / tr(A^2).
    """
    Q = np.linalg.qr(design).Q
    traces = np.bincount(group, np.sum(Q**2, axis=1))
    squares = sum(np.bincount(group, a * b) ** 2 for a in Q.T for b in Q.T)
    ranks = traces[traces > 0] ** 2 / np.asarray(squares)[traces > 0]
    return float(np.mean(ranks - 1) / (design.shape[1] - 1))


def _factors(scales: Scales) -> Iterator[tuple[Array, list[int]]]:
    """The groups of each grouping factor, and its slots: (1 | g) + (0 + x | g) has two."""
    slots: dict[tuple[int, bytes], list[int]] = {}
    for slot, (submodel, effect, role) in enumerate(scales.slots):
        if effect is None or role.kind != "chol":
            continue
        structure = scales.graph.marginals[submodel].layout.structures[effect]
        prior, design = structure.prior, structure.design
        if prior.shares_root and not design.factors and design.index.shape[1] == prior.group_size:
            group = (design.index[:, 0] // prior.group_size).astype(int)
            slots.setdefault((submodel, group.tobytes()), []).append(slot)
    for (_, groups), shared in slots.items():
        yield np.frombuffer(groups, int), shared


def find_windows(scales: Scales, glm: GLM) -> Iterator[Windowed]:
    for group, slots in _factors(scales):
        places = [scales.slots[slot][:2] for slot in slots]
        sizes = np.array([(size.submodel, size.effect) in places for size in scales.sizes])
        if sizes.sum() < 2:
            continue
        submodel = places[0][0]
        design = np.hstack([scales.loaded(submodel, e)[0] for _, e in places if e is not None])
        counted = np.resize(glm.weights[glm.predictor.rows(submodel)] > 0, len(design))
        counted &= design.any(axis=1)  # the rows of its own predictor
        if overlap(design[counted], group[counted]) < tuning.OVERLAP:
            yield Windowed(np.any([scales.reaching(slot) for slot in slots], axis=0), sizes)
