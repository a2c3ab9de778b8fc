"""The contract of an effect, which adds `A @ values` to the predictor: a prior and a design."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from pymc_laplace.core.designs import Design
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array, Arrays, Columns, distinct_names


@dataclass(frozen=True, eq=False)
class Structure:
    """An effect on its data."""

    prior: Prior
    design: Design

    @property
    def level(self) -> Array:
        """Each row's site, area or group; the one with the most weight, if it has several."""
        heaviest = np.abs(self.design.weights).argmax(axis=1)[:, None]
        value = np.take_along_axis(self.design.index, heaviest, axis=1)[:, 0]
        return value // (self.prior.size // self.prior.shape[0])


@dataclass(frozen=True)
class EffectSpec(ABC):
    """The kind of an effect, apart from its data and its parameters."""

    data_names: ClassVar[tuple[str, ...]]
    roles: ClassVar[tuple[Role, ...]]

    @property
    def placing(self) -> str:
        """Of its data, that which gives a row its place in the effect."""
        return self.data_names[0]

    @property
    def row_names(self) -> tuple[str, ...]:
        """Of the data that have a row for each observation."""
        return (self.placing,)

    @property
    def parameter_names(self) -> tuple[str, ...]:
        return distinct_names(role.name for role in self.roles)

    @abstractmethod
    def build(self, data: Columns, active: Array) -> Structure:
        """Check the data and do what depends on them alone. `active` marks the rows that count."""

    def count_rows(self, data: Columns) -> int:
        return len(data[self.placing])

    def unstacked(self, data: Columns, active: Array) -> Structure:
        """On its own rows, if it has a design for several predictors or responses."""
        return self.build(data, active)

    def check_rows(self, data: Columns, rows: int) -> None:
        for name in self.row_names:
            if len(data[name]) != rows:
                raise ValueError(
                    f"`{name}` has {len(data[name])} rows, but the response has {rows}. Give it a "
                    "row for each observation."
                )

    def unfolded(self, prior: Prior, index: Array) -> tuple[Prior, Array, Arrays]:
        """The least prior of which its own is a set of copies. For values at these positions,
        their positions in that one, and the keys of their copies.
        """
        return prior, index, ()

    def design(self, prior: Prior, rows: Columns) -> Design:
        """A for new rows, from their data. By default that is the position of each one's value."""
        return Design.lookup(rows[self.placing], prior.size)
