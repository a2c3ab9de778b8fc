"""A Matérn field on a mesh of the globe."""

from collections.abc import Iterator

import numpy as np

from pymc_laplace.core.errors import Finding
from pymc_laplace.core.meshes.mesh import Mesh
from pymc_laplace.core.meshes.sphere import EARTH, nodes_on_sphere, sphere_mesh
from pymc_laplace.core.priors.spde import MeshField
from pymc_laplace.core.types import Array, Arrays

LONGEST_LS = EARTH  # at which no mesh comes closer to the exact covariance than 3% of the variance


class GlobeField(MeshField):
    cuts = np.vstack([np.eye(3), [[1, 1, 1], [1, 1, -1], [1, -1, 1], [-1, 1, 1]]]).T

    def mesh_around(self, sides: Array) -> Mesh:
        return sphere_mesh(self.sites, sides[0])

    def nodes_around(self, sides: Array, most: float) -> float:
        return nodes_on_sphere(self.sites, sides[0], most)

    def accuracy_warnings(self, params: Arrays) -> Iterator[Finding]:
        yield from super().accuracy_warnings(params)
        if (ls := params[2].item()) > LONGEST_LS:
            yield Finding(
                "approximation",
                f"The fitted ls, {ls:,.0f} km, exceeds the Earth's radius, where a mesh of any "
                "size differs from the exact field.",
                "Use approx=pml.Vecchia(), or add the global trend to `eta`.",
            )
