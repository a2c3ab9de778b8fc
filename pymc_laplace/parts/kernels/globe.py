"""A field's kernel on its coordinates. On longitude and latitude, its distances are in km."""

from dataclasses import replace
from typing import Any, Literal, NamedTuple

from pytensor.graph.basic import Variable

from pymc_laplace.core.kernels import tree
from pymc_laplace.core.types import Array
from pymc_laplace.parts.kernels.translation import translate
from pymc_laplace.tables import inputs
from pymc_laplace.tables.coordinates import check_width, declared_coordinates
from pymc_laplace.tables.labels import column_names
from pymc_laplace.tables.places import FLAT_RADIUS, CoordinateSystem, coordinate_system

Flatness = Literal["yes", "if possible", "no"]


class PlacedKernel(NamedTuple):
    points: Any  # a tensor, in the unit of the kernel's distances
    width: int
    kernel: tree.Kernel
    params: list[Any]
    system: CoordinateSystem | None


def placed_kernel(coords: Any, cov: Any, crs: Any, flat: Flatness) -> PlacedKernel:
    """Degrees go onto the globe if the kernel allows that, unless the caller wants a `flat` map."""
    points, values = declared_coordinates(coords)
    system = coordinate_system(coords, values, column_names(coords), crs)
    width, input_dim = values.shape[1], getattr(cov, "input_dim", None)
    if system is None or not system.geographic:
        check_width(values, input_dim)
        return PlacedKernel(points, width, *translate(cov, values, tuple(range(width))), system)
    if isinstance(coords, Variable):
        raise ValueError("A pm.Data cannot hold degrees. Give it the result of pml.lonlat_to_km.")

    def placed(system: CoordinateSystem) -> PlacedKernel:
        positions = system.positions(values)
        check_width(positions, input_dim)
        kernel, params = translate(cov, positions, tuple(range(positions.shape[1])))
        return PlacedKernel(
            inputs.tensor(positions, "coords"), positions.shape[1], kernel, params, system
        )

    if width == 2 and input_dim == 3:
        return placed(system)
    if width == 2 and (flat == "no" or (flat == "if possible" and not system.flattened(values))):
        kernel, params = translate(cov, values, (0, 1))
        if (lifted := _in_space(kernel, params)) is not None:
            return PlacedKernel(
                inputs.tensor(system.positions(values), "coords"), 3, lifted, params, system
            )
    return placed(_flat_map(system, values))


def _in_space(kernel: tree.Kernel, params: list[Any]) -> tree.Kernel | None:
    """On three Earth-centred columns, or None unless it depends on the distance alone."""
    ranges = (p for role, p in zip(kernel.roles, params, strict=True) if role.kind == "range")
    if any(p.type.shape not in ((), (1,)) for p in ranges):
        return None
    for leaf in kernel.leaves():
        of_distance = isinstance(leaf, tree.Radial) and sorted(leaf.columns) == [0, 1]
        of_distance = of_distance and not getattr(leaf, "rotated", False)
        if not (of_distance or isinstance(leaf, tree.Constant | tree.WhiteNoise)):
            return None
    return _lifted(kernel)


def _lifted(kernel: tree.Kernel) -> tree.Kernel:
    if isinstance(kernel, tree.Combination):
        return replace(kernel, parts=tuple(map(_lifted, kernel.parts)))
    if isinstance(kernel, tree.Power):
        return replace(kernel, base=_lifted(kernel.base))
    return replace(kernel, columns=(0, 1, 2)) if isinstance(kernel, tree.Radial) else kernel


def _flat_map(system: CoordinateSystem, coords: Array) -> CoordinateSystem:
    if (flat := system.flattened(coords)) is None:
        raise ValueError(
            "A range for each direction needs a flat map, and these sites lie over "
            f"{FLAT_RADIUS:,.0f} km from their centre. Use one range, which works on the whole "
            "globe, or project the sites yourself."
        )
    return flat
