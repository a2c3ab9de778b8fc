"""Predictions of ordered categories that their family counts by rank, such as those of text."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from pymc_laplace.core.families.base import Family
from pymc_laplace.core.types import Array
from pymc_laplace.prediction.observations import Observations


@dataclass(frozen=True)
class Ratings:
    """The distribution of a label. The mean and the variance of text are those of its rank."""

    ranks: Observations
    labels: tuple[Any, ...]

    def moments(self) -> tuple[Array, Array]:
        if not _are_numbers(self.labels):
            return self.ranks.moments()
        above = np.array([self.ranks.above(rank) for rank in range(-1, len(self.labels))])
        shares, values = -np.diff(above, axis=0), np.array(self.labels)[:, None]
        mean = (shares * values).sum(axis=0)
        return mean, (shares * (values - mean) ** 2).sum(axis=0)

    def above(self, rank: float) -> Array:
        return self.ranks.above(rank)

    def quantile(self, p: float) -> Array:
        return self.ranks.quantile(p)


def _are_numbers(labels: tuple[Any, ...]) -> bool:
    return all(isinstance(label, Real) for label in labels)


def threshold_ranks(family: Family, thresholds: Array) -> Array:
    """Of the highest category that does not exceed each."""
    labels, ranks = list(family.recoded), []
    for threshold in thresholds.ravel().tolist():
        if threshold in labels:
            ranks.append(labels.index(threshold))
        elif _are_numbers((*labels, threshold)) and labels == sorted(labels):
            ranks.append(int(np.searchsorted(labels, threshold)) - 1)
        else:
            raise ValueError(
                f"`threshold` must be one of the categories {labels}, not {threshold!r}."
            )
    return np.array(ranks, float)
