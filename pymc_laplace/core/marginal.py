"""The marginal likelihood of one GLMM: a family, effects, a solver and a method, put together."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from itertools import starmap
from typing import Any

import numpy as np

from pymc_laplace.core.approximations import adapted, approximated, exact_if_cheap, settled
from pymc_laplace.core.cells import CellLayout
from pymc_laplace.core.coupled.layout import CoupledLayout
from pymc_laplace.core.coupled.likelihood import CoupledLikelihood
from pymc_laplace.core.effects import EffectSpec, Structure
from pymc_laplace.core.errors import Finding, NumericalError
from pymc_laplace.core.families.base import Family
from pymc_laplace.core.gaussian import Gaussian
from pymc_laplace.core.likelihood import Likelihood, Response
from pymc_laplace.core.methods import catalog
from pymc_laplace.core.methods.base import Method, Request, Result
from pymc_laplace.core.methods.laplace import Laplace
from pymc_laplace.core.mode import FULL_PRECISION, find_mode
from pymc_laplace.core.priors.approximation import Approximation
from pymc_laplace.core.priors.base import Prior
from pymc_laplace.core.rivals import several_modes
from pymc_laplace.core.solvers.base import Hessian
from pymc_laplace.core.solvers.choice import Solvers
from pymc_laplace.core.solvers.sparse import SparseHessian
from pymc_laplace.core.threads import blas_threads
from pymc_laplace.core.types import Array, Arrays, Data, Parameters, regroup


@dataclass(frozen=True)
class Spec:
    """Everything about a GLMM that is not an array."""

    family: Family
    names: tuple[str, ...]
    effects: tuple[EffectSpec, ...]
    method: Method

    @property
    def parts(self) -> tuple[Family | EffectSpec, ...]:
        return (self.family, *self.effects)

    @property
    def data_names(self) -> tuple[str, ...]:
        """Of `Data.flat`."""
        return ("y", "weights", *(name for part in self.parts for name in part.data_names))

    def data(self, flat: Sequence[Any]) -> Data:
        y, weights, *rest = flat
        family, *effects = regroup(rest, (len(part.data_names) for part in self.parts))
        return Data(y, weights, family, tuple(effects))

    def parameters(self, flat: Sequence[Any]) -> Parameters:
        eta, *rest = flat
        family, *effects = regroup(rest, (len(part.roles) for part in self.parts))
        return Parameters(eta, family, tuple(effects))

    def build(self, data: tuple[Arrays, ...], active: Array) -> tuple[Structure, ...]:
        structures = []
        for name, effect, values in zip(self.names, self.effects, data, strict=True):
            try:
                columns = dict(zip(effect.data_names, values, strict=True))
                effect.check_rows(columns, len(active))
                structures.append(effect.build(columns, active))
                structures[-1].prior.check_size()
            except ValueError as error:
                raise ValueError(f"Effect {name!r}: {error}") from None
        return tuple(structures)


class Marginal:
    """It holds no state that an evaluation changes, so threads may share it."""

    def __init__(self, spec: Spec, data: Data) -> None:
        self.spec, self.data = spec, data
        self.response = Response(spec.family, data)
        structures, response = spec.build(data.effects, self.response.active), self.response
        if spec.family.predictors == 1:
            self.layout = CellLayout(structures, len(data.y))
        else:
            scaled = spec.family.has_scale and response.active.any()
            unit = float(response.initial[response.active].std()) if scaled else 1.0
            self.layout = CoupledLayout(structures, len(data.y), unit if unit > 0 else 1.0)
        self.solvers = Solvers(self.layout)
        self._adopt(spec.method)

    def _adopt(self, method: Method) -> None:
        if self._is_exempt(method):
            method = Laplace()
        catalog.require(method, self.layout, self.spec.family)
        self.automatic = method.automatic
        self.spec = replace(self.spec, method=method.settled(self.response, self.layout))

    def _is_exempt(self, method: Method) -> bool:
        """A hurdle's zero part without effects needs no method, so it rules none out."""
        plain = self.spec.family.presence and not self.spec.effects
        return plain and method.unsupported_reason(self.layout) is not None

    def refusal(self, method: Method) -> str | None:
        if self._is_exempt(method):
            return None
        return catalog.refusal(method, self.layout, self.spec.family)

    def with_method(self, method: Method) -> Marginal:
        other = copy.copy(self)
        other._adopt(method)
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
        other.layout = self.layout.changed(self.layout.structures, X)
        other.solvers = Solvers(other.layout)
        catalog.require(self.spec.method, other.layout, self.spec.family)
        return other

    def with_priors(self, priors: tuple[Prior, ...]) -> Marginal:
        """Other approximations of the same effects, or itself if they are the same."""
        if priors == self.layout.priors:
            return self
        pairs = zip(priors, self.layout.structures, strict=True)
        other = copy.copy(self)
        other.layout = self.layout.changed(tuple(Structure(p, s.design) for p, s in pairs))
        other.solvers = Solvers(other.layout)
        return other

    def priors_at(self, params: Parameters) -> Iterator[tuple[Prior, Arrays]]:
        """Each prior with its own parameters."""
        pairs = zip(self.layout.structures, params.effects, strict=True)
        return ((s.prior, s.design.of_prior(p)) for s, p in pairs)

    def adapted(self, params: Parameters) -> Marginal:
        return self.with_priors(tuple(starmap(adapted, self.priors_at(params))))

    @property
    def approximations(self) -> tuple[Approximation | None, ...]:
        """Of each effect."""
        return tuple(prior.approximation for prior in self.layout.priors)

    def approximated(self, wanted: Sequence[Approximation | None]) -> Marginal:
        """None leaves an effect as it is."""
        pairs = zip(self.layout.priors, wanted, strict=True)
        return self.with_priors(tuple(approximated(prior, how) for prior, how in pairs))

    def exact_if_cheap(self) -> Marginal:
        return self.with_priors(exact_if_cheap(self.layout.priors))

    def settled(self) -> Marginal:
        """For a caller that has no estimates by which to refine a default approximation."""
        return self.with_priors(settled(self.layout.priors))

    def misfits(self, params: Parameters) -> Iterator[Finding]:
        """What to tell a sampler, which cannot adapt, of the priors that suit these badly."""
        return filter(None, (prior.misfit(p) for prior, p in self.priors_at(params)))

    def rivals(self, params: Parameters) -> Finding | None:
        """What to tell of other modes of the effects, which costs about three evaluations."""
        if self.spec.family.log_concave or not self.layout.structures or self.is_coupled:
            return None
        if self.spec.method.integrates_cells and self.layout.block_sizes.max() == 1:
            return None
        with suppress(NumericalError), self.working():
            prior = self.solvers.prior(params.effects)
            return several_modes(find_mode(self.likelihood(params), prior, None, 1e-4))
        return None

    @property
    def is_coupled(self) -> bool:
        """Whether its rows have effects in several predictors."""
        return self.layout.predictors > 1

    def given(self, params: Parameters, effects: Array) -> tuple[Family, Array]:
        """The family and its argument, with these effects in each predictor."""
        return self.response.given(params.family).shifted(effects[1:]), params.eta + effects[0]

    def likelihood(self, params: Parameters) -> Likelihood:
        if isinstance(self.layout, CoupledLayout):
            return CoupledLikelihood(self.response, self.layout, params)
        return Likelihood(self.response, self.layout, params)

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
        start: Gaussian[Any] | None = None,
        precision: float = FULL_PRECISION,
    ) -> Result:
        """The log-likelihood, or `NumericalError`. The gradient has the shapes of `params`."""
        with self.working():
            if not all(np.isfinite(p).all() for effect in params.effects for p in effect):
                raise NumericalError("a parameter of an effect is not finite")
            request = Request(params.effects, gradient, start, precision)
            result = self.spec.method.evaluate(self.likelihood(params), self.solvers, request)
            if result.gradient is not None:
                result = replace(result, gradient=self.shaped(result.gradient, params))
            slopes = result.gradient.flat() if result.gradient else []
            if not np.isfinite(result.value + sum(g.sum() for g in slopes)):
                raise NumericalError("the log-likelihood or its gradient is not finite")
        return result

    def approximation(
        self,
        params: Parameters,
        start: Gaussian[SparseHessian] | None = None,
        precision: float = FULL_PRECISION,
    ) -> Gaussian[SparseHessian]:
        """The method's Gaussian, in the sparse solver's form, which tells the effects apart."""
        with self.working():
            prior = self.solvers.sparse.prior(params.effects)
            return self.spec.method.approximate(self.likelihood(params), prior, start, precision)

    def at_cells(
        self,
        params: Parameters,
        start: Gaussian[Hessian] | None = None,
        precision: float = FULL_PRECISION,
    ) -> Gaussian[Hessian]:
        """The same Gaussian by the faster solver, for what needs only the sum of the effects."""
        with self.working():
            prior = self.solvers.prior(params.effects)
            return self.spec.method.approximate(self.likelihood(params), prior, start, precision)

    def shaped(self, gradient: Parameters, params: Parameters) -> Parameters:
        """A gradient by entries, in the shapes of the parameters."""

        def by_row(bar: Array, like: Array) -> Array:
            return bar if like.shape == bar.shape else np.full(like.shape, bar.sum())

        effects = tuple(
            tuple(np.reshape(bar, p.shape) for bar, p in zip(bars, values, strict=True))
            for bars, values in zip(gradient.effects, params.effects, strict=True)
        )
        folded = self.layout.folded(gradient.eta, gradient.family)
        eta, *family = map(by_row, folded, (params.eta, *params.family))
        return Parameters(eta, tuple(family), effects)
