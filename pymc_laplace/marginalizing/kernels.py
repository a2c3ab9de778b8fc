"""From the graph of a covariance matrix back to its `pm.gp.cov` kernel and its points."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from operator import add, mul
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pymc.gp import cov as gp
from pytensor.graph.basic import Constant
from pytensor.tensor.basic import AllocDiag, Eye
from pytensor.tensor.math import Dot
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.compat import LOOKUPS
from pymc_laplace.marginalizing.trials import TrialPoint
from pymc_laplace.parts.kernels.radial import Matern, Spherical
from pymc_laplace.tensors.graphs import behind, is_copy, op_of, unspread
from pymc_laplace.tensors.interpreter import Interpreter
from pymc_laplace.tensors.probe import drawn_sources

JITTER = 1e-6  # pm.gp's default; up to it, points that coincide may share their noise
_PROFILES = (gp.ExpQuad, gp.Matern52, gp.Matern32, gp.Matern12, gp.Exponential, Spherical)
_SQUARES = np.array([[0.01, 0.3, 0.8, 2.0, 9.0]])  # distances, at which profiles are told apart


@dataclass(frozen=True, eq=False)
class Process:
    """The matrix is `kernel(points)`, with `jitter` added to its diagonal."""

    points: TensorVariable
    kernel: gp.BaseCovariance
    jitter: float


class _Unknown(Exception):
    pass


def process_of(K: TensorVariable, trial: TrialPoint) -> Process | None:
    """None unless it is sums and products of radial kernels, white noise and scalars."""
    try:
        reader, jitter, terms = _Reader(K, trial), 0.0, []
        for term in _operands(K, ps.Add):
            variance = _white(term)
            if (
                variance is not None
                and all(isinstance(v, Constant) or v.owner for v in behind([variance]))
                and not drawn_sources([variance])
            ):
                jitter += float(trial(variance))
            else:
                terms.append(reader.kernel(term))
    except _Unknown:
        return None
    process, points = Process(reader.points, reduce(add, terms), jitter), trial(reader.points)
    again = trial(process.kernel(process.points)) + jitter * np.eye(len(points))
    if not np.allclose(again, trial(K), rtol=1e-9, atol=0):
        return None
    # A field has one value at each site, where PyMC gives each point noise of its own.
    noisy = reader.white or jitter > 1.0001 * JITTER
    return None if noisy and len(np.unique(points, axis=0)) < len(points) else process


def _operands(v: TensorVariable, kind: type) -> Iterator[TensorVariable]:
    if is_copy(v) or isinstance(op_of(v), kind):
        for operand in v.owner.inputs[: 1 if is_copy(v) else None]:
            yield from _operands(operand, kind)
    else:
        yield v


def _white(v: TensorVariable) -> Any:
    """The scalar, if it is one times an identity matrix."""
    factors = list(map(unspread, _operands(v, ps.Mul)))
    matrices = [factor for factor in factors if factor.ndim]
    if len(matrices) != 1:
        return None
    (matrix,), scalars = matrices, [factor for factor in factors if not factor.ndim]
    if (
        isinstance(op_of(matrix), AllocDiag)
        and not (factor := unspread(matrix.owner.inputs[0])).ndim
    ):
        return reduce(mul, scalars, factor)
    given = isinstance(matrix, Constant) and matrix.ndim == 2
    if given and np.array_equal(matrix.data, matrix.data[0, 0] * np.eye(len(matrix.data))):
        return reduce(mul, scalars, pt.constant(matrix.data[0, 0], dtype="float64"))
    return reduce(mul, scalars, pt.ones((), "float64")) if isinstance(op_of(matrix), Eye) else None


def _root(variance: TensorVariable) -> TensorVariable:
    """Without a square root where it is a square, since that has no slope at zero."""
    op = op_of(variance)
    squared = isinstance(op, ps.Pow) and getattr(variance.owner.inputs[1], "data", None) == 2
    return variance.owner.inputs[0] if squared or isinstance(op, ps.Sqr) else pt.sqrt(variance)


class _Reader:
    """`leaves` has the columns of `points` and the range for each matrix of distances."""

    def __init__(self, K: TensorVariable, trial: TrialPoint) -> None:
        self.trial, self.white, self.leaves = trial, False, dict[Any, Any]()
        parts: list[Any] = []
        for square in (v for v in behind([K], trial.values) if isinstance(op_of(v), ps.Clip)):
            points, columns, ls = self._scaled_points(square)
            if (
                k := next((k for k, part in enumerate(parts) if _same(part, points)), None)
            ) is None:
                k, parts = len(parts), [*parts, points]
            self.leaves[square] = sum(trial.shape(part)[1] for part in parts[:k]) + columns, ls
        if not parts or drawn_sources(parts):
            raise _Unknown
        self.points = parts[0] if len(parts) == 1 else pt.concatenate(parts, axis=1)
        self.width = trial.shape(self.points)[1]

    def _scaled_points(self, square: TensorVariable) -> tuple[Any, Any, Any]:
        """PyMC takes the product of X[:, active_dims] * (1 / ls) with itself."""
        product = next((v for v in behind([square]) if isinstance(op_of(v), Dot)), None)
        if product is None or not isinstance(op_of(scaled := product.owner.inputs[0]), ps.Mul):
            raise _Unknown
        X, inverse = scaled.owner.inputs[0], unspread(scaled.owner.inputs[-1])
        if not isinstance(op_of(inverse), ps.TrueDiv) or X.ndim != 2:
            raise _Unknown
        ls, columns = inverse.owner.inputs[1], np.arange(self.trial.shape(X)[1])
        if isinstance(op_of(X), LOOKUPS) and X.owner.inputs[-1].ndim == 1:
            whole, chosen = X.owner.inputs[0], self.trial(X.owner.inputs[-1])
            fits = whole.ndim == 2 and chosen.max() < self.trial.shape(whole)[1]
            if fits and np.array_equal(self.trial(whole)[:, chosen], self.trial(X)):
                X, columns = whole, chosen
        return X, columns, ls

    def kernel(self, v: TensorVariable) -> Any:
        if not (scalar := unspread(v)).ndim:
            return scalar
        if (variance := _white(v)) is not None:
            self.white = True
            return gp.WhiteNoise(_root(variance))
        if (radial := self._radial(v)) is not None:
            return radial
        kind = type(op_of(v))
        if is_copy(v):
            return self.kernel(v.owner.inputs[0])
        if kind not in (ps.Add, ps.Mul):
            raise _Unknown
        # With a kernel first, whose own operators then take the scalars
        parts = sorted(map(self.kernel, v.owner.inputs), key=lambda part: hasattr(part, "owner"))
        return reduce(add if kind is ps.Add else mul, parts)

    def _radial(self, v: TensorVariable) -> Any:
        """If it is a known function of one matrix of distances."""
        inputs = behind([v], {*self.leaves, *self.trial.values})
        squares = [u for u in inputs if u in self.leaves]
        others = [
            u for u in inputs if u in self.trial.values or not (u.owner or isinstance(u, Constant))
        ]
        if len(squares) != 1 or any(
            u.ndim > 1 and not u.owner and np.size(u.data) > 1
            for u in inputs
            if isinstance(u, Constant)
        ):
            return None
        if any(isinstance(op_of(u), Eye | AllocDiag) for u in inputs):
            return None
        (square,), (columns, ls) = squares, self.leaves[squares[0]]
        options = {"input_dim": self.width, "ls": ls, "active_dims": columns}
        kernels = (
            []
            if others
            else [
                kind(**options) for kind in _PROFILES if len(columns) < 4 or kind is not Spherical
            ]
        )
        if isinstance(op_of(v), ps.Pow):
            power = unspread(v.owner.inputs[1])
            if isinstance(op_of(power), ps.Mul):
                kernels.append(gp.RatQuad(alpha=power.owner.inputs[-1], **options))
            elif isinstance(power, Constant) and not power.ndim and power.data < 0:
                kernels.append(gp.RatQuad(alpha=-float(power.data), **options))
        for u in inputs if not others else ():
            if isinstance(op_of(u), ps.Kve):
                kernels.append(Matern(nu=float(self.trial(u.owner.inputs[0]).item()), **options))
        (values,) = Interpreter([], [v], self.trial.values | {square: _SQUARES}, rewrite=False)()
        for u in kernels:
            profile = self.trial(u.full_from_distance(pt.constant(_SQUARES), squared=True))
            if np.allclose(profile, values, rtol=1e-12, atol=0):
                return u
        return None


def _same(a: Any, b: Any) -> bool:
    constants = isinstance(a, Constant) and isinstance(b, Constant)
    return a is b or (constants and np.array_equal(a.data, b.data))
