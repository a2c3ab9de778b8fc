"""An effect that enters several predictors, or the rows of several responses.

Each *use* puts layers of its own on the same values. The design has the rows of all the responses,
once for each predictor, and has zero weights where the effect does not enter.
"""

from dataclasses import dataclass

import numpy as np

from pymc_laplace.core.designs import UNPICKED, Design
from pymc_laplace.core.effects import EffectSpec, Structure
from pymc_laplace.core.layers import INPUTS, PARAMETERS, Composition, LayerKind
from pymc_laplace.core.roles import Role
from pymc_laplace.core.types import Array, Columns, distinct_names, regroup


@dataclass(frozen=True)
class Use:
    """By one `member` of the joined responses. Its `layers` multiply the effect, or place it."""

    member: int
    predictor: int
    layers: tuple[LayerKind, ...] = ()


@dataclass(frozen=True)
class Stacked(EffectSpec):
    """Its data are the base effect's, each layer's, and then the member of each row.

    The values of a `shared` one must not depend on which rows use them.
    """

    base: EffectSpec
    uses: tuple[Use, ...]
    predictors: int
    shared: bool

    @property
    def _layers(self) -> list[LayerKind]:
        return [layer for use in self.uses for layer in use.layers]

    @property
    def data_names(self) -> tuple[str, ...]:  # type: ignore[override]
        added = (name for layer in self._layers for name in INPUTS[layer])
        return distinct_names([*self.base.data_names, *added, "member"])

    @property
    def row_names(self) -> tuple[str, ...]:
        return ()  # `build` checks the rows

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        return (*self.base.roles, *[PARAMETERS["loading"]] * self._layers.count("loading"))

    def unstacked(self, data: Columns, active: Array) -> Structure:
        inner = active[
            np.broadcast_to(data[self.data_names[-1]], len(active)) == self.uses[0].member
        ]
        if self.shared:
            inner = np.ones(self.base.count_rows(data), bool)
        self.base.check_rows(data, len(inner))
        return self.base.build({name: data[name] for name in self.base.data_names}, inner)

    def build(self, data: Columns, active: Array) -> Structure:
        *added, member = (data[name] for name in self.data_names[len(self.base.data_names) :])
        by_layer = iter(regroup(added, (len(INPUTS[layer]) for layer in self._layers)))
        layers = [[(layer, next(by_layer)) for layer in use.layers] for use in self.uses]
        member, base = np.broadcast_to(member, len(active)), self.unstacked(data, active)
        designs = [Composition.of(base.design, own).design for own in layers]
        for use, design in zip(self.uses, designs, strict=True):
            if len(design.index) != (rows := np.count_nonzero(member == use.member)):
                raise ValueError(
                    f"It has {len(design.index)} rows, but the response has {rows}. Place a Shared "
                    "effect at other rows with its `at`, or by indexing it."
                )
        return Structure(base.prior, self._stacked(designs, len(base.design.factors), member))

    def _stacked(self, designs: list[Design], common: int, member: Array) -> Design:
        """The uses of one member stand side by side. All have the first `common` factors."""
        starts, widths = [], np.zeros(int(member.max()) + 1, int)
        for use, design in zip(self.uses, designs, strict=True):
            starts.append(widths[use.member])
            widths[use.member] += design.index.shape[1]
        shape, count = (len(member), widths.max()), common + self._layers.count("loading")
        index, weight = np.zeros(shape, np.intp), np.zeros((self.predictors, *shape))
        factors, own = np.full((count, *shape), UNPICKED), iter(range(common, count))
        for use, design, start in zip(self.uses, designs, starts, strict=True):
            rows, columns = member == use.member, slice(start, start + design.index.shape[1])
            index[rows, start:] = design.index[:, :1]
            index[rows, columns] = design.index
            weight[use.predictor, rows, columns] = design.weights
            for k, picks in enumerate(design.factors):
                factors[k if k < common else next(own), rows, columns] = picks
        index, *tiled = (np.tile(x, (self.predictors, 1)) for x in (index, *factors))
        return Design(index, designs[0].size, weight.reshape(index.shape), factors=tuple(tiled))
