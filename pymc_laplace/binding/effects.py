"""The effects that users declare: a core effect, with its data and parameters as tensors."""

from __future__ import annotations

from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.gp.cov import BaseCovariance
from pytensor.graph.basic import Variable
from pytensor.graph.replace import graph_replace
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.binding import inputs
from pymc_laplace.binding.adjacency import adjacency
from pymc_laplace.binding.ids import locate, square, warn_of_two_readings
from pymc_laplace.binding.labels import Names, axis_labels, encode, is_default, order, row_labels
from pymc_laplace.binding.probe import probe, trial_values
from pymc_laplace.binding.translation import translate
from pymc_laplace.core.errors import warn
from pymc_laplace.core.kernels.tree import Kernel
from pymc_laplace.core.structures import areal, base, correlated, field, grouped, vecchia
from pymc_laplace.core.types import Array


@dataclass(frozen=True)
class Labels:
    """Names for an effect's levels and coefficients, where its data alone do not give them."""

    levels: Names | None = None
    coefficients: Names | None = None
    columns: tuple[Names | None, ...] = (None, None)  # of its coordinates or labels, and its design
    ids: Names | None = None  # of its areas or rows; they are the `levels` if `index` used them


class Effect:
    def __init__(
        self,
        core: base.Effect,
        data: list[TensorVariable],
        params: list[TensorVariable],
        labels: Labels,
        /,
        **columns: Any,
    ) -> None:
        """`columns` are the arguments that have a row for each observation."""
        self._core, self._data, self._params, self._labels = core, data, params, labels
        self._row_labels = row_labels(**columns)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


@dataclass(frozen=True)
class Vecchia:
    """Vecchia's approximation of a `Field`, for many sites.

    The sites are put in max-min order, and each depends on its nearest earlier ones alone.
    Distances are the kernel's own, so the columns may have any units.

    Parameters
    ----------
    neighbors
        How many. With one less than the number of sites, the field is exact.
    ls
        A range for each column of the coordinates, by which to choose the neighbours. A fit
        needs none. A sampler, which keeps one set of neighbours, otherwise takes ranges that are
        free to be the same share of their columns' extents.
    """

    neighbors: int = 20
    ls: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.neighbors, Integral) or self.neighbors < 1:
            raise ValueError(f"`neighbors` must be a whole number from 1, not {self.neighbors!r}.")
        if self.ls is not None:
            ls = np.atleast_1d(inputs.column(self.ls, "ls"))
            if not np.all((ls > 0) & (ls < np.inf)):
                raise ValueError(f"`ls` must hold positive numbers, not {ls}.")
            object.__setattr__(self, "ls", tuple(ls.tolist()))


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
        names = _column_names(coords)
        for k, role in enumerate(kernel.roles):
            if names and params[k].ndim:
                given = axis_labels(params[k], params[k].ndim - 1) or ()
                own = [names[c] for c in role.columns] or [n for n in names if n in given]
                params[k] = _in_order(params[k], given, tuple(own), f"`{role.name}`")
        core, data = field.Field(kernel, nugget is not None), [points]
        if approx is not None:
            _check_vecchia(approx, kernel, values.shape[1])
            trials = _at_trial_values(params) if approx.ls is None else []
            neighbors = int(approx.neighbors)
            core = vecchia.VecchiaField(kernel, core.has_nugget, neighbors, len(trials), approx.ls)
            data += [tensor for trial in trials for tensor in trial]
        tau = inputs.scalar_tensor(0 if nugget is None else nugget, "nugget")
        params = [inputs.scalar_tensor(sigma, "sigma"), tau, *params]
        super().__init__(core, data, params, Labels(columns=(names,)), coords=coords)


def _check_vecchia(approx: Vecchia, kernel: Kernel, columns: int) -> None:
    if others := [leaf.name for leaf in kernel.leaves() if not leaf.stationary]:  # type: ignore[attr-defined]
        raise ValueError(
            f"Vecchia takes stationary kernels, their sums and products, and {others[0]} is not "
            "one. Leave out `approx`, or move that part into `eta`."
        )
    if approx.ls is not None and len(approx.ls) != columns:
        raise ValueError(
            f"Vecchia's `ls` has {len(approx.ls)} entries, and `coords` {columns} columns."
        )


def _at_trial_values(params: list[TensorVariable]) -> list[list[TensorVariable]]:
    """The parameters as data, at two values of the random variables if their shapes are known."""
    rng, trials = np.random.default_rng(0), []
    for _ in range(2):
        if (given := trial_values(params, lambda shape: rng.uniform(0.2, 0.8, shape))) is None:
            return []
        constants = {
            rv: rv.type.filter_variable(pt.constant(x, dtype=rv.dtype)) for rv, x in given.items()
        }
        trials.append(graph_replace(params, constants) if constants else params)
    return trials


def _column_names(table: Any) -> Names | None:
    names = axis_labels(table, 1)
    return None if names is None or is_default(names) else names


def _in_order(tensor: Any, given: Names | None, columns: Names | None, name: str) -> Any:
    """A parameter whose last axis has an entry for each column, in their order if it names them."""
    if not given or columns is None or len(given) != len(columns):
        return tensor
    positions = order(given, columns, f"The labels of {name}", quiet=True)
    return tensor if positions is None else tensor[..., positions]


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
        codes, levels = (labels, None) if isinstance(labels, Variable) else encode(labels)
        codes = inputs.index_tensor(codes, "labels")
        if design is None:
            columns = pt.ones((codes.shape[0], 1), dtype="float64")
            root = inputs.scalar_tensor(sigma, "sigma")[None, None]
        else:
            columns = inputs.matrix_tensor(design, "design")
            root = _coefficient_root(sigma, chol, columns, _column_names(design))
        names = tuple(design.columns) if hasattr(design, "columns") else None
        own = Labels(levels, names, (_column_names(labels), _column_names(design)))
        core = grouped.Grouped(intercept=design is None)
        super().__init__(core, [codes, columns], [root], own, labels=labels, design=design)


def _coefficient_root(sigma: Any, chol: Any, design: TensorVariable, names: Names | None) -> Any:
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
    root = _in_order(root.T, axis_labels(given, 0), names, f"`{name}`").T
    return np.eye(k) * root if chol is None else root


class Correlated(Effect):
    """An effect with your own covariance matrix, such as a pedigree's or a phylogeny's.

    Parameters
    ----------
    index
        The row of `cov` for each observation: its name, or its position counted from 0.
    cov
        A positive semi-definite matrix, or an expression for one. Its names are those of a
        DataFrame, or the coordinates of a `pm.Data` with `dims`. PyTensor drops a DataFrame's
        labels from a product such as `sigma**2 * A`, so pass `A` and `sigma` apart.
    sigma
        A standard deviation: the covariance is `sigma**2 * cov`.
    """

    def __init__(self, index: Any, cov: Any, sigma: Any = None) -> None:
        cov, ids = square(cov, "cov")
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
        if sigma is not None:
            K = inputs.scalar_tensor(sigma, "sigma") ** 2 * K
        rows, labels = _index(index, ids, "`cov`")
        super().__init__(correlated.Correlated(), [rows, size], [K], labels, index=index)


def _index(index: Any, ids: Names | None, of: str) -> tuple[TensorVariable, Labels]:
    ids = None if ids is None or is_default(ids) else ids
    if not isinstance(index, Variable):
        positions, by_id = locate(index, ids, of)
        return inputs.index_tensor(positions), Labels(ids if by_id else None, ids=ids)
    positions = inputs.index_tensor(index)
    if ids is not None and (values := probe(positions)) is not None:
        warn_of_two_readings(np.atleast_1d(values), ids, of)
    return positions, Labels(ids=ids)


class _Areal(Effect):
    def __init__(self, index: Any, W: Any, **params: Any) -> None:
        if isinstance(W, Variable):
            raise TypeError("`W` cannot be swapped. Pass the matrix itself, not a pm.Data.")
        edges, strengths, areas, ids = adjacency(W)
        rows, labels = _index(index, ids, "`W`")
        fixed = [pt.constant(edges, dtype="int64"), inputs.tensor(strengths, "W")]
        data = [rows, *fixed, pt.constant(areas, dtype="int64")]
        values = [inputs.scalar_tensor(value, name) for name, value in params.items()]
        super().__init__(areal.Areal(self._kind), data, values, labels, index=index)

    _kind: str


class CAR(_Areal):
    """A proper conditional autoregression, with precision `(D - alpha W) / sigma**2`.

    Parameters
    ----------
    index
        The area of each observation: its id in `W`, or its position there, counted from 0. Areas
        may have no data.
    W
        A symmetric adjacency matrix, dense or sparse; a libpysal graph; or a GeoSeries of polygons,
        which are neighbours where they touch. The ids are a graph's own, or a frame's index. `D`
        holds the row sums. An island is independent, with standard deviation `sigma`.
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
