"""The marginal likelihood of one GLMM: a family, effects, a solver and a method, put together."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_laplace.core.errors import NumericalError
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.layout import Layout
from pymc_laplace.core.likelihood import Likelihood, Response
from pymc_laplace.core.limits import limits
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.base import Method, Request, Result
from pymc_laplace.core.methods.ela import ELA
from pymc_laplace.core.mode import FULL_PRECISION, Mode, find_mode
from pymc_laplace.core.solvers.dense import DenseSolver
from pymc_laplace.core.solvers.sparse import SparseSolver
from pymc_laplace.core.structures.base import DenseStructure, Effect, Structure
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array, Arrays, Data, Parameters


@dataclass(frozen=True)
class Spec:
    """Everything about a GLMM that is not an array."""

    family: Family
    names: tuple[str, ...]
    effects: tuple[Effect, ...]
    method: Method

    def build(self, data: tuple[Arrays, ...], active: Array) -> tuple[Structure, ...]:
        structures = []
        for name, effect, own in zip(self.names, self.effects, data, strict=True):
            try:
                for label, values in zip(effect.data_names, own[: effect.row_data], strict=False):
                    if len(values) != len(active):
                        raise ValueError(
                            f"`{label}` has {len(values)} rows, but the response has "
                            f"{len(active)}. Give it a row for each observation."
                        )
                structures.append(effect.build(own, active))
            except ValueError as error:
                raise ValueError(f"Effect {name!r}: {error}") from None
        return tuple(structures)


class Solvers:
    """The solvers of one layout, each prepared when it is first used."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout

    @cached_property
    def dense(self) -> DenseSolver:
        return DenseSolver(self.layout)

    @cached_property
    def sparse(self) -> SparseSolver:
        return SparseSolver(self.layout)

    @cached_property
    def smooth(self) -> SparseSolver:
        solver = copy.copy(self.sparse)
        solver.smooth = True
        return solver

    @cached_property
    def dense_size(self) -> int:
        return sum(s.size for s in self.layout.structures if isinstance(s, DenseStructure))

    @cached_property
    def prefers_dense(self) -> bool:
        """The dense solver costs cells^3, and the sparse one must take a root of each dense K."""
        m, d = self.layout.cells, self.dense_size
        if d == 0 or m > limits.exact_sites:
            return False
        others = sum(s.size for s in self.layout.structures) - d
        return m**3 <= 6 * d * d * (d + others)

    @property
    def entries(self) -> int:
        """How many numbers the matrix of a first-order evaluation holds."""
        return self.layout.cells**2 // 2 if self.prefers_dense else self.sparse.pattern.length

    def of(self, method: Method) -> DenseSolver | SparseSolver:
        if method.solver == "dense" or (method.solver == "either" and self.prefers_dense):
            return self.dense
        return self.smooth if isinstance(method, ELA) else self.sparse


class Marginal:
    """It holds no state that an evaluation changes, so threads may share it."""

    def __init__(self, spec: Spec, data: Data) -> None:
        self.spec, self.data = spec, data
        self.response = Response(spec.family, data)
        self.layout = Layout(spec.build(data.effects, self.response.active), len(data.y))
        self.solvers = Solvers(self.layout)
        catalog.require(spec.method, self.layout)

    def with_method(self, method: Method) -> Marginal:
        catalog.require(method, self.layout)
        other = copy.copy(self)
        other.spec = replace(self.spec, method=method)
        return other

    def with_response(self, y: Array) -> Marginal:
        """The same design with other responses, some of which may be missing."""
        other = copy.copy(self)
        other.data = replace(self.data, y=y)
        other.response = Response(self.spec.family, other.data)
        return other

    def with_coefficients(self, X: Array) -> Marginal:
        """The restricted likelihood: X beta joins the effects, under a flat prior."""
        other = copy.copy(self)
        other.layout = Layout(self.layout.structures, self.layout.rows, X)
        other.solvers = Solvers(other.layout)
        catalog.require(self.spec.method, other.layout)
        return other

    def with_structures(self, structures: tuple[Structure, ...]) -> Marginal:
        """Other approximations of the same effects, or itself if they are the same."""
        if structures == self.layout.structures:
            return self
        other = copy.copy(self)
        other.layout = Layout(structures, self.layout.rows)
        other.solvers = Solvers(other.layout)
        return other

    def adapted(self, params: Parameters) -> Marginal:
        pairs = zip(self.layout.structures, params.effects, strict=True)
        return self.with_structures(tuple(structure.adapted(own) for structure, own in pairs))

    def likelihood(self, params: Parameters) -> Likelihood:
        return Likelihood(self.response, self.layout, params.eta, params.dispersion)

    @contextmanager
    def working(self) -> Iterator[None]:
        """The setting for any computation: thread counts, and failures as `NumericalError`."""
        large = self.solvers.dense_size > 400 or self.layout.cells > 10_000
        try:
            with blas_threads(large=large), np.errstate(all="ignore"):
                yield
        except np.linalg.LinAlgError as error:
            raise NumericalError(f"a factorisation failed: {error}") from None

    def evaluate(
        self,
        params: Parameters,
        *,
        gradient: bool = False,
        start: Mode | None = None,
        precision: float = FULL_PRECISION,
    ) -> Result:
        """The log-likelihood, or `NumericalError`. The gradient has the shapes of `params`."""
        method = self.spec.method
        with self.working():
            if not all(np.isfinite(p).all() for own in params.effects for p in own):
                raise NumericalError("a parameter of an effect is not finite")
            likelihood = self.likelihood(params)
            prior = self.solvers.of(method).prior(params.effects)
            result = method.evaluate(likelihood, prior, Request(gradient, start, precision))
            if result.gradient is not None:
                result = replace(result, gradient=shaped(result.gradient, params))
            slopes = result.gradient.flat() if result.gradient else []
            if not np.isfinite(result.value + sum(g.sum() for g in slopes)):
                raise NumericalError("the log-likelihood or its gradient is not finite")
        return result

    def mode(self, params: Parameters, start: Mode | None = None) -> Mode:
        """The mode in the sparse solver's form, which tells the effects apart."""
        with self.working():
            prior = self.solvers.sparse.prior(params.effects)
            return find_mode(self.likelihood(params), prior, start)


def shaped(gradient: Parameters, params: Parameters) -> Parameters:
    def by_row(bar: Array, like: Array) -> Array:
        return bar if like.shape == bar.shape else np.full(like.shape, bar.sum())

    effects = tuple(
        tuple(np.reshape(bar, p.shape) for bar, p in zip(bars, own, strict=True))
        for bars, own in zip(gradient.effects, params.effects, strict=True)
    )
    eta, dispersion = (
        by_row(gradient.eta, params.eta),
        by_row(gradient.dispersion, params.dispersion),
    )
    return Parameters(eta, dispersion, effects)
