"""What the forms of a field share: its parameters, and new sites."""

from dataclasses import dataclass
from typing import Any

from pymc_laplace.core.designs import Design
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.priors.field import FieldPrior
from pymc_laplace.core.roles import MINOR, NOT_NEGATIVE, Role
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect_form import EffectForm, Labels, Location
from pymc_laplace.tables.coordinates import new_coordinates
from pymc_laplace.tables.labels import aligned

_SIGMA = Role("sigma", "sd", NOT_NEGATIVE)
_NUGGET = Role("nugget", "sd", NOT_NEGATIVE, share=MINOR, independent=True, nugget=True)


@dataclass(frozen=True)
class FieldForm(EffectForm):
    kernel: Kernel
    has_nugget: bool
    data_names, dimension = ("coords",), "site"

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        return (_SIGMA, _NUGGET, *self.kernel.roles)

    def design(self, prior: Prior, rows: Columns) -> Design:
        return Design.at(rows["coords"])

    def locate(self, name: str, value: Any, prior: FieldPrior, labels: Labels) -> Location:
        value = aligned(value, 1, labels.columns, f"at[{name!r}]")
        if (system := labels.system) is None:
            return self.located(name, new_coordinates(name, value, prior.sites), prior, labels)
        coords = new_coordinates(name, system.read(value), system.coordinates(prior.sites))
        return Location(system.positions(coords), _numbered(name, coords))

    def located(self, name: str, values: Array, prior: Any, labels: Labels) -> Location:
        return Location(values, _numbered(name, labels.coordinates(values)))

    def note(self, prior: Any, labels: Labels) -> str | None:
        in_km = labels.system is not None and labels.system.geographic
        return "on longitude and latitude, with its range in km" if in_km else None


def _numbered(name: str, coords: Array) -> dict[str, Array]:
    return {f"{name}_x{k}": column for k, column in enumerate(coords.T)}
