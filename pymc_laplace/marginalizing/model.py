"""The model that `marginalize` returns, which remembers the one that it came from."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.types import Array
from pymc_laplace.declaring.observed import observed_glmms
from pymc_laplace.marginalizing.effects import Integrated
from pymc_laplace.marginalizing.gaussians import Normality
from pymc_laplace.model.copying import GraphCopy, Named, copy_dims, inventory
from pymc_laplace.model.graph import ModelGraph
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import drawn_sources

AGAIN = "Set the data on the original model, and call pml.marginalize again."


@dataclass(frozen=True, eq=False)
class Translation:
    """`original` is a copy of the user's model, on the same pm.Data as the marginal one.

    `restored` are its integrated variables and their Deterministics. `observed` has the variable
    behind each GLMM. `sums` has the effects of each submodel, as its predictors by its rows, in
    the original's variables. The `fixed` data cannot change, and nor can the shapes of the `sized`.
    """

    original: list[Named]
    readings: dict[Any, Normality]
    effects: dict[str, Integrated]
    restored: list[Named]
    observed: list[Named]
    sums: list[TensorVariable]
    fixed: set[TensorVariable]
    sized: set[TensorVariable]

    @property
    def centered(self) -> dict[str, bool]:
        """For each effect, whether its variable's own prior has the parameters."""
        return {
            effect.source.rv.name if effect.reported is None else name: bool(
                drawn_sources(self.readings[effect.source.rv].fixed)
            )
            for name, effect in self.effects.items()
        }

    def report_factor(self, name: str, graph: ModelGraph, z: Array) -> Array:
        """From each of an effect's values to that of the variable with its name, less its mean."""
        if (effect := self.effects.get(name)) is None or effect.reported is None:
            return np.ones(())
        natural = graph.natural(z)
        known = {
            v.variable: natural[v.name]
            for v in self.original
            if v.kind == "free" and v.name in natural
        }
        reported, scale = Interpreter([], [effect.reported, effect.scale], graph.data | known)()
        # A scale that underflows leaves nothing of a standardised variable.
        factor = np.where(
            reported == scale, 1.0, reported / np.where(np.abs(scale) > 1e-150, scale, np.nan)
        )
        return factor[effect.layout] if factor.ndim else factor


class MarginalModel(pm.Model):
    """An ordinary model, which refuses the new data that would outdate its translation."""

    translation: Translation

    def set_data(
        self, name: str, values: Any, coords: Mapping[str, Sequence[Any]] | None = None
    ) -> None:
        data, translation = self[name], self.translation
        if data in translation.fixed and not np.array_equal(values, data.get_value()):
            raise ValueError(f"{name!r} fixes the structure of the marginal model. {AGAIN}")
        if data in translation.sized and np.shape(values) != data.get_value().shape:
            raise ValueError(
                f"{name!r} fixes the size of an effect, and must keep its shape. {AGAIN}"
            )
        for dim, length in zip(
            self.named_vars_to_dims.get(data.name) or (), np.shape(values), strict=False
        ):
            self._check_dim(dim, length, (coords or {}).get(dim))
        super().set_data(name, values, coords)

    def set_dim(
        self, name: str, new_length: int, coord_values: Sequence[Any] | None = None
    ) -> None:
        self._check_dim(name, new_length, coord_values)
        super().set_dim(name, new_length, coord_values)

    def _check_dim(self, dim: str | None, length: int, labels: Sequence[Any] | None) -> None:
        if (shared := self.dim_lengths.get(dim)) in self.translation.sized:
            relabelled = labels is not None and tuple(labels) != self.coords[dim]
            if relabelled or length != shared.get_value():
                raise ValueError(
                    f"The dimension {dim!r} belongs to an effect, and is fixed. {AGAIN}"
                )


def translation_of(model: pm.Model) -> Translation | None:
    if isinstance(model, MarginalModel):
        return model.translation
    if any(
        e.labels.translated for glmm in observed_glmms(model) for e in glmm.record.effects.values()
    ):
        raise ValueError(
            "This is a copy of a model from pml.marginalize, and has lost the original's "
            "variables. Copy or change the original, and marginalize that."
        )
    return None


def original_model(model: MarginalModel) -> pm.Model:
    """A new copy, with the present data, and with whatever has been added to the marginal model."""
    known, copied = {named.name: named for named in model.translation.original}, GraphCopy()
    new = pm.Model(model=None, check_bounds=model.check_bounds)
    copy_dims(model, new, copied)
    for named in known.values():
        named.copied(copied).register(new)
    for named in inventory(model):
        if named.name in known:
            copied.known[named.variable] = new[named.name]
        else:
            named.copied(copied).register(new)
    return new
