"""The form of a field: its new sites, and its variables in PyMC under any approximation."""

from dataclasses import dataclass
from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.priors.approximation import EXACT
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.priors.field import ExactField, FieldPrior, find_sites
from pymc_laplace.core.priors.vecchia import RIDGE, VecchiaField
from pymc_laplace.core.roles import MINOR, NOT_NEGATIVE, Role
from pymc_laplace.core.types import Array, Columns
from pymc_laplace.declaring.effect_form import SIGMA, EffectForm, Labels, Location
from pymc_laplace.declaring.explicit import JITTER, Colouring, Declarer, least_squares
from pymc_laplace.parts.effects.explicit_mesh import on_vertices
from pymc_laplace.parts.effects.markov import Regressions
from pymc_laplace.parts.kernels.explicit import PointPairs, covariance
from pymc_laplace.tables.coordinates import new_coordinates
from pymc_laplace.tables.labels import aligned

WHITENED_POINTS = 1000  # beyond this, a non-centred Vecchia field takes out only its scale
_NUGGET = Role("nugget", "sd", NOT_NEGATIVE, share=MINOR, independent=True, nugget=True)


@dataclass(frozen=True)
class FieldForm(EffectForm):
    """The exact field, unless a subclass builds another prior."""

    kernel: Kernel
    has_nugget: bool
    data_names, dimension = ("coords",), "site"

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        return (SIGMA, _NUGGET, *self.kernel.roles)

    def build(self, data: Columns, active: Array) -> Structure:
        site, sites = find_sites(data["coords"])
        return self.lookup(ExactField(self.kernel, sites), site)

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

    def explicit(self, prior: Any, params: Columns, declare: Declarer) -> Any:
        if _kind(prior) == "exact":
            return declare.multivariate(_covariance(prior, params))
        if _kind(prior) == "vecchia":
            return _explicit_vecchia(prior, params, declare)
        return super().explicit(prior, params, declare)

    def whitened(self, prior: Any, params: Columns) -> Colouring:
        if _kind(prior) == "exact":
            return Colouring.of(_covariance(prior, params), prior.size)
        if _kind(prior) == "vecchia":
            return _whitened_vecchia(prior, params)
        return on_vertices(prior, *_divided(params))


def _numbered(name: str, coords: Array) -> dict[str, Array]:
    return {f"{name}_x{k}": column for k, column in enumerate(coords.T)}


def _kind(prior: Prior) -> str:
    return (prior.approximation or EXACT).kind


def _divided(params: Columns) -> tuple[Any, Any, list[Any]]:
    """The standard deviation, the nugget, and the kernel's own parameters."""
    kernel = dict(params)
    return kernel.pop("sigma"), kernel.pop("nugget"), list(kernel.values())


def _covariance(prior: ExactField, params: Columns) -> Any:
    sigma, nugget, kernel_params = _divided(params)
    prior.check_size()
    K = sigma**2 * covariance(prior.kernel, kernel_params, PointPairs.all(prior.sites))
    return K + nugget**2 * pt.eye(prior.size)


def _regressions(prior: VecchiaField) -> Regressions:
    ridge = JITTER if prior.complete else RIDGE
    return Regressions(prior.kernel, prior.points, prior.neighbors(), ridge)


def _whitened_vecchia(prior: VecchiaField, params: Columns) -> Colouring:
    (sigma, nugget, kernel_params), field = _divided(params), _regressions(prior)

    def colour(z: Any) -> Any:
        smooth = sigma * field.colour(z[: field.size], *kernel_params)[prior.index[:, 0]]
        return smooth + nugget * z[field.size :] if prior.has_nugget else smooth

    return Colouring(prior.variables, colour)


def _explicit_vecchia(prior: VecchiaField, params: Columns, declare: Declarer) -> Any:
    (sigma, nugget, kernel_params), point = _divided(params), prior.index[:, 0]
    field = _regressions(prior)
    if declare.centered and not prior.has_nugget:
        centre = least_squares(declare.rest, point[declare.axes.structure.level], field.size)
        smooth = field.around(declare.raw, centre[:, 0], sigma, kernel_params)
    elif field.size <= WHITENED_POINTS:
        smooth = sigma * field.colour(pm.Normal(declare.raw, shape=field.size), *kernel_params)
    else:
        smooth = sigma * field.around(declare.raw, 0.0, 1.0, kernel_params)
    if prior.has_nugget:
        return declare.independent(smooth[point], nugget, declare.noise)
    return declare.named(smooth[point])
