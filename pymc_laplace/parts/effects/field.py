"""`Field`."""

from dataclasses import replace
from typing import Any

import pandas as pd
from pymc.gp.cov import BaseCovariance

from pymc_laplace.core.limits import limits
from pymc_laplace.core.priors.field import find_sites
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import Labels
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term
from pymc_laplace.parts.effects.field_form import FieldForm
from pymc_laplace.parts.effects.field_parameters import declare_nu, declare_range
from pymc_laplace.parts.effects.spde import SPDE, on_mesh
from pymc_laplace.parts.effects.vecchia import Vecchia, by_neighbors
from pymc_laplace.parts.kernels.globe import Flatness, placed_kernel
from pymc_laplace.parts.kernels.radial import Matern
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import axis_labels, column_names, in_column_order
from pymc_laplace.tables.places import PLANAR, coordinate_system

APPROXIMATIONS: dict[str, Vecchia | SPDE | None] = {
    "auto": None,
    "exact": None,
    "vecchia": Vecchia(),
    "mesh": SPDE(),
}
QUICK = 2000  # points, at which a fit of an exact field takes some seconds
FEW_SITES = 500  # up to which copies of a Vecchia field cost less than those of any mesh
WASTE = 5  # variables for each point, beyond which such copies cost more than the exact field
MANY_SITES = 30_000  # beyond which a mesh usually needs fewer vertices than there are sites


class Field(DeclaredEffect):
    """A Gaussian process with covariance `sigma**2 * cov`, plus a nugget.

    Parameters
    ----------
    coords
        A row of coordinates for each observation: an array, a DataFrame, a GeoSeries of points
        or a `pm.Data`. Rows with equal coordinates are one site.
    cov
        Any `pm.gp.cov` kernel.
    sigma
        The standard deviation.
    nugget
        The standard deviation of an independent effect for each site.
    approx
        `Vecchia(neighbors)` for many sites. It takes stationary kernels, their sums and products.
        `SPDE()` for very many rows, for a barrier, and under `Replicated` or `SpaceTime`.
    crs
        What the coordinates are, unless they are shapes that know it: a code such as 4326, or
        `"planar"` for numbers as they stand. Longitude and latitude give distances in km. Shapes
        at which you predict are brought to this system.

    References
    ----------
    Diggle, P. J., Tawn, J. A. and Moyeed, R. A. (1998). Model-based geostatistics. *Journal
    of the Royal Statistical Society, Series C* 47, 299–350.

    Examples
    --------
    Counts at five sites, and the field that they suggest:

    >>> xy = np.array([[0, 0], [1, 0], [2, 1], [3, 3], [4, 3]])
    >>> with pm.Model() as model:
    ...     field = pml.Field(xy, pm.gp.cov.Matern32(2, ls=2.0), pm.HalfNormal("sigma"))
    ...     y = pml.GLMM("y", pml.Poisson(), 1.5, {"field": field}, observed=[1, 2, 4, 12, 15])
    >>> pml.fit(model).effects()["field"]["mean"].round(1).tolist()
    [-0.9, -0.7, -0.2, 0.9, 1.1]
    """

    def __init__(
        self,
        coords: Any,
        cov: BaseCovariance,
        sigma: Any = 1,
        nugget: Any = None,
        approx: Vecchia | SPDE | None = None,
        *,
        crs: Any = None,
    ) -> None:
        if not isinstance(cov, BaseCovariance):
            raise TypeError(
                "`cov` must be a kernel, such as pm.gp.cov.Matern32(2, ls=ls). "
                "For a matrix, use pml.Correlated."
            )
        if not isinstance(approx, Vecchia | SPDE | None):
            raise TypeError(f"`approx` must be pml.Vecchia(), pml.SPDE() or None, not {approx!r}.")
        names = column_names(coords)
        placed = placed_kernel(coords, cov, crs, _flatness(approx))
        points, width, kernel, params, system = placed
        for k, role in enumerate(kernel.roles):
            if names and params[k].ndim and role.kind != "stretch":
                given = axis_labels(params[k], params[k].ndim - 1) or ()
                wanted = [names[c] for c in role.columns] or [n for n in names if n in given]
                params[k] = in_column_order(params[k], given, tuple(wanted), f"`{role.name}`")
        form = FieldForm(kernel, nugget is not None)
        data = {"coords": points}
        if isinstance(approx, Vecchia):
            form, trials = by_neighbors(approx, kernel, params, form.has_nugget, width)
            data |= trials
        tau = inputs.scalar_tensor(0 if nugget is None else nugget, "nugget")
        params = [inputs.scalar_tensor(sigma, "sigma"), tau, *params]
        if isinstance(approx, SPDE):
            form, mesh, params = on_mesh(approx, placed, params, form.has_nugget, names)
            data |= mesh
        labels = Labels(columns=names, system=system)
        degrees = system and system.geographic and getattr(cov, "input_dim", 2) == 2
        if crs is None and degrees and _in_format_1(approx):
            in_degrees = Field(coords, cov, sigma, nugget, approx, crs=PLANAR)._effect
            labels = replace(labels, legacy=(in_degrees.form, in_degrees.inputs))
        named = dict(zip(form.parameter_names, params, strict=True))
        super().__init__(form, data, named, labels, coords=coords)


def _flatness(approx: Vecchia | SPDE | None) -> Flatness:
    if isinstance(approx, SPDE):
        return (
            "no" if approx.vertices is not None and approx.vertices.shape[1] == 3 else "if possible"
        )
    return "no" if getattr(approx, "ls", None) is None else "yes"


def _in_format_1(approx: Vecchia | SPDE | None) -> bool:
    """Whether the release that wrote it took this approximation on shapes in degrees."""
    return not isinstance(approx, SPDE) or (approx.vertices is None and approx.barrier is None)


@FormulaEffect("field", "field(x, y)", "coordinates")
def _field_term(
    term: Term,
    *,
    nu: float | str = 1,
    approx: str | Vecchia | SPDE | None = "auto",
    nugget: bool = False,
    crs: Any = None,
    anisotropy: bool = False,
    barrier: Any = None,
    range: str | None = None,
) -> Field:
    coords = inputs.matrix(term.places, "coords")
    if crs is None and term.computed:
        crs = PLANAR  # whatever the columns behind an expression were named
    sites, system = coords, coordinate_system(term.places, coords, column_names(term.places), crs)
    if system and system.geographic:
        if coords.shape[1] > 2:
            raise ValueError("A field on the globe takes a longitude and a latitude alone.")
        sites = (system.flattened(coords) or system).positions(coords)
    sigma = term.sd()
    ls, stretch = declare_range(term, sites, anisotropy, range)
    smoothness = declare_nu(term, nu)
    tau = term.sd(name="nugget") if nugget else None
    if barrier is not None:
        approx = SPDE() if approx in ("auto", "mesh") else approx
        if not isinstance(approx, SPDE):
            raise ValueError(f"A barrier needs a mesh, so leave out approx={approx!r}.")
        approx = approx._with_barrier(barrier)
    if isinstance(approx, str):
        approx = _named_approximation(approx, sites, nu, term)
    cov = Matern(coords.shape[1], ls, smoothness, stretch=stretch)
    return Field(term.places, cov, sigma, tau, approx, crs=crs)


def _named_approximation(name: str, sites: Array, nu: Any, term: Term) -> Vecchia | SPDE | None:
    if name not in APPROXIMATIONS:
        raise ValueError(f"`approx` must be one of {list(APPROXIMATIONS)}, not {name!r}.")
    if name != "auto" or term.priors.legacy:
        return APPROXIMATIONS[name]
    keys = [column for column in (term.time, term.by) if column is not None]
    return by_size(sites, nu, len(pd.concat(keys, axis=1).drop_duplicates()) if keys else 1)


def by_size(sites: Array, nu: Any, copies: int) -> Vecchia | SPDE | None:
    """For a Matérn field at the coordinates of all rows, with this many times by groups.

    None stands for the exact field.
    """
    distinct = len(find_sites(sites)[1])
    points = min(len(sites), distinct * copies)
    if points <= min(QUICK, limits.exact_sites):
        return None
    # A mesh gives way to the others by itself, if it turns out to need too many vertices.
    if nu == 1 and sites.shape[1] == 2 and distinct > (FEW_SITES if copies > 1 else MANY_SITES):
        return SPDE()
    # Each copy of a Vecchia field holds the sites of all the copies, whether it has data or not.
    wasteful = distinct * copies > WASTE * points
    return None if wasteful and points <= limits.exact_sites else Vecchia()
