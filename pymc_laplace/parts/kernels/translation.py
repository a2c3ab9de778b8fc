"""From a `pm.gp.cov` object to a core kernel and the tensors that are its parameters.

Radial kernels, their sums, products and powers are computed in the core, so no matrix enters the
model's graph. Any other kernel stays a PyTensor expression, which the core calls back.
"""

from typing import Any

import numpy as np
from pymc.gp import cov as gp
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.kernels import tree
from pymc_laplace.core.kernels.pairs import Axes
from pymc_laplace.core.types import Array
from pymc_laplace.parts.kernels.radial import Matern, Spherical
from pymc_laplace.parts.kernels.tracing import terms_of, trace
from pymc_laplace.tables.inputs import scalar_tensor, tensor

RADIAL: dict[type, tuple[str, float]] = {
    gp.Matern12: ("matern", 0.5),
    gp.Matern32: ("matern", 1.5),
    gp.Matern52: ("matern", 2.5),
    gp.ExpQuad: ("squared_exponential", 0.0),
    gp.Exponential: ("exponential", 0.0),
    gp.Cosine: ("cosine", 0.0),
    gp.RatQuad: ("rational_quadratic", 0.0),
    Spherical: ("spherical", 0.0),
    Matern: ("matern", 0.0),
}


def translate(cov: Any, coords: Array, columns: Axes) -> tuple[tree.Kernel, list[TensorVariable]]:
    """The kernel sees these columns of the coordinates."""
    kind = type(cov)
    if not isinstance(cov, gp.BaseCovariance):
        if tensor(cov, "cov").ndim == 2:
            raise ValueError("A kernel cannot hold a matrix. Pass the matrix to pml.Correlated.")
        return tree.Constant(), [scalar_tensor(cov, "a factor of the kernel")]
    if kind is gp.Constant:
        return translate(cov.c, coords, columns)
    if kind is gp.WhiteNoise:
        return tree.WhiteNoise(), [scalar_tensor(cov.sigma, "sigma")]
    if kind is gp.Exponentiated:
        base, params = translate(cov.kernel, coords, columns)
        return tree.Power(base), [*params, scalar_tensor(cov.power, "power")]
    if kind in (gp.Add, gp.Prod, gp.Kron):
        terms = terms_of(cov)
        seen = [columns] * len(terms)
        if kind is gp.Kron:  # a product, each of whose factors takes the next columns
            seen = [
                tuple(c.tolist()) for c in np.split(np.array(columns), np.cumsum(cov.input_dims))
            ]
        parts = [
            translate(term, coords, spanned) for term, spanned in zip(terms, seen, strict=False)
        ]
        combination = tree.Combination(kind is not gp.Add, tuple(kernel for kernel, _ in parts))
        return combination, [p for _, params in parts for p in params]
    if max(getattr(cov, "active_dims", [0])) >= len(columns):
        raise ValueError(
            f"`active_dims` is {cov.active_dims.tolist()}, but the kernel has {len(columns)} "
            "columns. Count them from 0."
        )
    if kind not in RADIAL:
        return trace(cov, coords, columns)
    if kind is gp.Cosine and cov.n_dims > 1:
        raise ValueError("Cosine is a covariance in one dimension only. Choose it in active_dims.")
    profile, usual = RADIAL[kind]
    ls = tensor(cov.ls, "ls")
    if ls.ndim > 1 or (ls.ndim and ls.type.shape[0] not in (None, 1, cov.n_dims)):
        raise ValueError(f"`ls` must be one number, or one for each of {cov.n_dims} dimensions.")
    nu: Any = getattr(cov, "nu", usual)
    stretch = getattr(cov, "stretch", None)
    params = [ls] if stretch is None else [ls, stretch]
    if kind is gp.RatQuad:
        params.append(scalar_tensor(cov.alpha, "alpha"))
    if isinstance(nu, TensorVariable):
        params, nu = [*params, nu], None
    active = tuple(columns[i] for i in cov.active_dims)
    return tree.Radial(profile, active, nu, stretch is not None), params
