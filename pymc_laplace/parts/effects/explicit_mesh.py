"""A field on a mesh as a PyTensor expression, with dense matrices."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from pymc_laplace.core.limits import limits
from pymc_laplace.core.meshes.sphere import EARTH
from pymc_laplace.core.priors.spde import MeshField
from pymc_laplace.declaring.explicit import Colouring
from pymc_laplace.parts.kernels.radial import stretching


def on_vertices(prior: MeshField, sigma: Any, nugget: Any, kernel_params: list[Any]) -> Colouring:
    """The vertices are sqrt(v) inv(H) sqrt(C) z, as in `core.priors.operators`."""
    if (n := prior.nodes) > limits.exact_sites:
        raise ValueError(
            f"An explicit SPDE field needs a dense matrix of {n:,} vertices. Use a coarser "
            f"mesh, or raise pml.limits.exact_sites (now {limits.exact_sites:,})."
        )
    mesh, (triangle, weights) = prior.mesh, prior.located
    root = mesh.mass**-0.5
    G = [root[:, None] * M.toarray() * root for M in prior.operator.stiffness(mesh)]
    A = np.zeros((prior.size, n))
    np.put_along_axis(A, mesh.triangles[triangle], weights, axis=1)
    A *= root
    w, v = _weights(len(G), prior.sites.shape[1], *kernel_params)
    if len(G) == 1:
        values, U = np.linalg.eigh(G[0])
        A = A @ U

    def solve(b: Any) -> Any:
        if len(G) == 1:
            return b / (w[0] + w[1] * values.clip(0)[:, None])
        H = w[0] * pt.eye(n) + sum(w[k + 1] * G_k for k, G_k in enumerate(G))
        return pt.linalg.solve(H, b, assume_a="pos")

    def colour(z: Any) -> Any:
        if mesh.barrier is None:
            smooth = sigma * pt.sqrt(v) * pt.dot(A, solve(z[:n]))
        else:
            B = solve(pt.constant(A.T))
            smooth = sigma * pt.dot((B / pt.sqrt((B**2).sum(axis=0))).T, z[:n])
        return smooth + nugget * z[n:] if prior.has_nugget else smooth

    return Colouring(prior.variables, colour)


def _weights(terms: int, columns: int, ls: Any, stretch: Any = None) -> tuple[list[Any], Any]:
    """w and v, for this many stiffness matrices."""
    if terms == 2:
        ls = ls * pt.ones(2)
        return [1.0, ls[0] ** 2 / 2, ls[1] ** 2 / 2], 2 * np.pi * ls[0] * ls[1]
    a = ls.sum() ** 2 / 2
    if stretch is not None:
        S = a * stretching(stretch)
        return [1.0, S[0, 0], S[1, 1], S[0, 1]], 4 * np.pi * a
    t = a / EARTH**2
    return [1 + t / pt.sqrt(t + 9) if columns == 3 else 1.0, a], 4 * np.pi * a
