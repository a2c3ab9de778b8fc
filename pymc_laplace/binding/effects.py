"""The effects that users declare: a core effect, with its data and parameters as tensors."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.binding import inputs
from pymc_laplace.binding.probe import probe
from pymc_laplace.binding.translation import translate
from pymc_laplace.core.errors import warn
from pymc_laplace.core.structures import areal, base, correlated, field, grouped, vecchia
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class Labels:
    """Names for an effect's levels and coefficients, where its data alone do not give them."""

    levels: tuple[Any, ...] | None = None
    coefficients: tuple[Any, ...] | None = None


class Effect:
    def __init__(
        self,
        core: base.Effect,
        data: list[TensorVariable],
        params: list[TensorVariable],
        labels: Labels | None = None,
    ) -> None:
        self._core, self._data, self._params, self._labels = core, data, params, labels or Labels()

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@dataclass(frozen=True)
class Vecchia:
    """Vecchia's approximation of a `Field`, for many sites.

    The sites are put in max-min order, and each depends on its nearest earlier ones alone.

    Parameters
    ----------
    neighbors
        How many. With one less than the number of sites, the field is exact.
    """

    neighbors: int = 20

    def __post_init__(self) -> None:
        if not isinstance(self.neighbors, Integral) or self.neighbors < 1:
            raise ValueError(f"`neighbors` must be a whole number from 1, not {self.neighbors!r}.")


class Field(Effect):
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
    """

    def __init__(
        self,
        coords: Any,
        cov: BaseCovariance,
        sigma: Any = 1,
        nugget: Any = None,
        approx: Vecchia | None = None,
    ) -> None:
        if not isinstance(cov, BaseCovariance):
            raise TypeError(
                "`cov` must be a kernel, such as pm.gp.cov.Matern32(2, ls=ls). "
                "For a matrix, use pml.Correlated."
            )
        if approx is not None and not isinstance(approx, Vecchia):
            raise TypeError(f"`approx` must be pml.Vecchia(neighbors) or None, not {approx!r}.")
        points, values = _coordinates(coords, getattr(cov, "input_dim", None))
        kernel, params = translate(cov, values, tuple(range(values.shape[1])))
        core = field.Field(kernel, nugget is not None)
        if approx is not None:
            if others := [leaf.name for leaf in kernel.leaves() if not leaf.stationary]:  # type: ignore[attr-defined]
                raise ValueError(
                    f"Vecchia takes stationary kernels, their sums and products, and {others[0]} "
                    "is not one. Leave out `approx`, or move that part into `eta`."
                )
            core = vecchia.VecchiaField(kernel, nugget is not None, int(approx.neighbors))
        tau = inputs.scalar_tensor(0 if nugget is None else nugget, "nugget")
        super().__init__(core, [points], [inputs.scalar_tensor(sigma, "sigma"), tau, *params])


def _coordinates(coords: Any, input_dim: int | None) -> tuple[TensorVariable, Array]:
    """As a tensor, and as they are now."""
    points = inputs.matrix_tensor(coords, "coords")
    if (values := probe(points)) is None:
        raise ValueError("`coords` must be data: an array or a pm.Data.")
    rows, width = values.shape
    if input_dim not in (None, width):
        remedy = "Make them equal, and choose columns with active_dims."
        if rows == input_dim:
            remedy = "Give a row for each observation, as numpy.column_stack([x, y]) does."
        raise ValueError(
            f"`coords` has {width} columns, but the kernel's input_dim is {input_dim}. {remedy}"
        )
    if getattr(getattr(coords, "crs", None), "is_geographic", False):
        warn(
            "`coords` is in degrees of longitude and latitude, so its distances are distorted. "
            "Project it with `.to_crs`, or use pml.lonlat_to_km."
        )
    if points.type.shape[1] is None:
        swapped = f"`coords` must keep its {width} columns. For others, declare a new model."
        points = CheckAndRaise(ValueError, swapped)(points, pt.eq(points.shape[1], width))
    return points, values


class Grouped(Effect):
    """An intercept, or several correlated coefficients, for each label.

    Cross groups by giving several effects. Nest them by giving the inner one both columns, as
    in `Grouped(df[["school", "class"]], sigma)`.

    Parameters
    ----------
    labels
        A label of any type for each observation, or an integer `pm.Data`.
    sigma
        The standard deviation. With `design`, one for all coefficients or one for each, and the
        coefficients are then independent.
    design
        A matrix of n rows and k columns, for k coefficients in each group.
    chol
        A k by k matrix, in place of `sigma`. The covariance `chol @ chol.T` may be singular.
    """

    def __init__(
        self, labels: Any, sigma: Any = None, design: Any = None, chol: Any = None
    ) -> None:
        if (sigma is None) == (chol is None):
            raise ValueError("Grouped needs either `sigma`, or `design` and `chol`, but not both.")
        if chol is not None and design is None:
            raise ValueError("`chol` needs a `design` with a column for each coefficient.")
        levels = None
        if not isinstance(labels, Variable):
            labels, levels = inputs.encode(labels)
        codes = inputs.index_tensor(labels, "labels")
        names = tuple(design.columns) if hasattr(design, "columns") else None
        if design is None:
            columns = pt.ones((codes.shape[0], 1), dtype="float64")
            root = inputs.scalar_tensor(sigma, "sigma")[None, None]
        else:
            columns = inputs.matrix_tensor(design, "design")
            root = _coefficient_root(sigma, chol, columns)
        core = grouped.Grouped(intercept=design is None)
        super().__init__(core, [codes, columns], [root], Labels(levels, names))


def _coefficient_root(sigma: Any, chol: Any, design: TensorVariable) -> TensorVariable:
    values = probe(design)
    k = design.type.shape[1] if values is None else values.shape[1]
    if isinstance(chol, tuple) and all(isinstance(part, Variable) for part in chol):
        raise TypeError("`chol` is a tuple. From pm.LKJCholeskyCov, pass its first element.")
    name, given = ("sigma", sigma) if chol is None else ("chol", chol)
    root = inputs.tensor(given, name)
    value = probe(root)
    shape = root.type.shape if value is None else value.shape
    allowed = [(), (k,), (None,)] if chol is None else [(k, k), (None, None)]
    if shape not in allowed:
        raise ValueError(f"`{name}` has shape {shape}, but `design` has {k} columns.")
    return np.eye(k) * root if chol is None else root


class Correlated(Effect):
    """An effect with your own covariance matrix, such as a pedigree's or a phylogeny's.

    Parameters
    ----------
    index
        The row of `cov` for each observation, counted from 0.
    cov
        A positive semi-definite matrix, or an expression for one, such as `sigma**2 * A`.
    """

    def __init__(self, index: Any, cov: Any) -> None:
        K = inputs.tensor(cov, "cov")
        if K.ndim != 2:
            raise ValueError(f"`cov` must be a square matrix, but it has {K.ndim} dimensions.")
        value = probe(K)
        if value is not None and value.shape[0] != value.shape[1]:
            raise ValueError(f"`cov` must be square, but its shape is {value.shape}.")
        size = K.shape[0] if value is None else pt.constant(len(value), dtype="int64")
        if value is not None and K.type.shape[0] is None:
            swapped = f"`cov` must keep its {len(value)} rows. For others, declare a new model."
            K = CheckAndRaise(ValueError, swapped)(K, pt.eq(K.shape[0], size))
        super().__init__(correlated.Correlated(), [inputs.index_tensor(index), size], [K])


class _Areal(Effect):
    def __init__(self, index: Any, W: Any, **params: Any) -> None:
        if isinstance(W, Variable):
            raise TypeError("`W` cannot be swapped. Pass the matrix itself, not a pm.Data.")
        edges, strengths, areas = inputs.adjacency(W)
        fixed = [pt.constant(edges, dtype="int64"), inputs.tensor(strengths, "W")]
        data = [inputs.index_tensor(index), *fixed, pt.constant(areas, dtype="int64")]
        values = [inputs.scalar_tensor(value, name) for name, value in params.items()]
        super().__init__(areal.Areal(self._kind), data, values)

    _kind: str


class CAR(_Areal):
    """A proper conditional autoregression, with precision `(D - alpha W) / sigma**2`.

    Parameters
    ----------
    index
        The area of each observation: its row of `W`, counted from 0. Areas may have no data.
    W
        A symmetric adjacency matrix, dense or sparse, or a libpysal graph. `D` holds its row
        sums. An island is independent, with standard deviation `sigma`.
    sigma
        The scale.
    alpha
        The dependence, strictly between -1 and 1.
    """

    _kind = "CAR"

    def __init__(self, index: Any, W: Any, sigma: Any, alpha: Any) -> None:
        super().__init__(index, W, sigma=sigma, alpha=alpha)


class ICAR(_Areal):
    """An intrinsic autoregression, with precision `(D - W) / sigma**2`.

    It sums to exactly zero in each connected component. The arguments are those of `CAR`.
    """

    _kind = "ICAR"

    def __init__(self, index: Any, W: Any, sigma: Any) -> None:
        super().__init__(index, W, sigma=sigma)


class BYM2(_Areal):
    """A scaled `ICAR` plus independent noise, as by Riebler and others (2016).

    Parameters
    ----------
    index, W
        As in `CAR`.
    sigma
        The total standard deviation.
    rho
        The spatial share of the variance, from 0 to 1.
    """

    _kind = "BYM2"

    def __init__(self, index: Any, W: Any, sigma: Any, rho: Any) -> None:
        super().__init__(index, W, sigma=sigma, rho=rho)
