"""The coefficients of each group, under a covariance with few parameters.

A few coefficients take a square root of it, as `Grouped` does. Many would pay for the square of
their number in each row. So a row then keeps only the entries of its design that are not zero, and
the prior takes the sparse form that the structure has, if any.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.limits import SMALL_BLOCK, require_memory
from pymc_laplace.core.priors.base import SparsePrior
from pymc_laplace.core.priors.copies import Coefficients, Copies
from pymc_laplace.core.repeated.scaled import Scaled
from pymc_laplace.core.roles import NOT_NEGATIVE, STATIONARY, Role
from pymc_laplace.core.types import Array, Columns, Value
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import SIGMA
from pymc_laplace.declaring.effect_readers import Term
from pymc_laplace.declaring.explicit import Colouring, Declarer
from pymc_laplace.parts.effects.grouped import GroupedForm, grouped_inputs

ENTRY_BYTES = 150  # that a fit needs for each entry of the groups' precision


@dataclass(frozen=True)
class StructuredForm(GroupedForm):
    """Its parameter is a root with `rank` columns, so each group has that many variables."""

    rank: int

    def one_group(self, k: int) -> SparsePrior:
        return Coefficients(k, self.rank)

    def root(self, k: int, params: Columns) -> Value:
        return params["chol"]

    def build(self, data: Columns, active: Array) -> Structure:
        check_finite(data["design"], "design")
        prior = Copies(
            self.one_group(data["design"].shape[1]), np.unique(data["labels"]), structured=True
        )
        return Structure(prior, self.design(prior, data))

    def design(self, prior: Any, rows: Columns) -> Design:
        whole = super().design(prior, rows)
        return (
            whole
            if prior.shares_root and prior.inner.size <= SMALL_BLOCK
            else _without_zeros(whole)
        )

    def explicit(self, prior: Copies, params: Columns, declare: Declarer) -> Any:
        k = prior.inner.size
        root = self.root(k, params)
        if self.rank == k:
            whole = Structure(prior, _with_zeros(declare.axes.structure.design, k))
            declare = replace(declare, axes=replace(declare.axes, structure=whole))
            return super().explicit(prior, {"chol": root}, declare)
        # The values have no density, so only their scale can be centred.
        noise = Colouring(prior.variables, lambda z: z.reshape((-1, self.rank)) @ root.T)
        return declare.coloured(noise, self.roles[0], root)

    def whitened(self, prior: Copies, params: Columns) -> Colouring:
        return Colouring(self.rank, lambda z: self.root(prior.inner.size, params) @ z)


@dataclass(frozen=True)
class ScaledForm(StructuredForm):
    """Its parameters are one `sigma` or one for each coefficient, and if it is `serial` a `rho`."""

    one_sigma: bool
    serial: bool

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        sigma = SIGMA if self.one_sigma else Role("sigma", "sds", NOT_NEGATIVE)
        return (sigma, Role("rho", "correlation", STATIONARY)) if self.serial else (sigma,)

    def one_group(self, k: int) -> SparsePrior:
        return Scaled(k, self.serial)

    def root(self, k: int, params: Columns) -> Value:
        return scaled_rows(
            params["sigma"], _serial_root(params["rho"], k) if self.serial else np.eye(k)
        )


def _serial_root(rho: Value, k: int) -> Value:
    """Value i takes rho**(i - j) of innovation j. All but the first have the variance 1 - rho^2."""
    i, j = np.indices((k, k))
    powers = pt.concatenate([np.arange(2.0), rho ** np.arange(1.0, k)])  # after a 0 for j > i
    return powers[np.maximum(i - j + 1, 0)] * pt.sqrt(1 - rho**2 * (1.0 * (j[:1] > 0)))


def scaled_rows(sd: Value, root: Value) -> Value:
    """The root of a covariance, from that of the correlations and one sd or several."""
    return sd[:, None] * root if sd.ndim else sd * root


def with_root(
    term: Term, design: pd.DataFrame, root: Value, rank: int | None = None
) -> DeclaredEffect:
    """The effect whose coefficients have the covariance `root @ root.T`."""
    rank = rank or design.shape[1]
    form = StructuredForm(intercept=False, rank=rank)
    return _declared(form, term, design, {"chol": pt.as_tensor(root)}, rank**2)


def with_scales(term: Term, design: pd.DataFrame, sd: Value, rho: Value = None) -> DeclaredEffect:
    """The effect whose coefficients are independent, or with `rho` an autoregression."""
    k, params = design.shape[1], {"sigma": sd, "rho": rho}
    form = ScaledForm(intercept=False, rank=k, one_sigma=not sd.ndim, serial=rho is not None)
    if k <= SMALL_BLOCK:
        return with_root(term, design, form.root(k, params))
    return _declared(form, term, design, params, k * (1 + _width(design.to_numpy())))


def _declared(
    form: StructuredForm, term: Term, design: pd.DataFrame, params: Columns, entries: int
) -> DeclaredEffect:
    """Each group has about so many `entries` in the precision."""
    data, labels = grouped_inputs(term.places, design)
    groups, k = len(labels.levels or ()), design.shape[1]
    require_memory(
        ENTRY_BYTES * groups * max(entries, k),
        f"The effect {term.name!r}, with {k:,} coefficients in each of {groups:,} groups,",
        "Merge levels, or write (1 | group:factor)",
    )
    return DeclaredEffect(form, data, params, labels, groups=term.places, design=design)


def report(term: Term, name: str, values: Value, labels: list[str], axis: str = "level") -> None:
    """As a Deterministic, which fits and posteriors show."""
    name = term.priors.name(f"{term.name}_{name}")
    pm.Deterministic(name, values, dims=term.priors.dimension(f"{name}_{axis}", labels))


def _width(weights: Array) -> int:
    return int(np.count_nonzero(weights, axis=1).max(initial=1))


def _without_zeros(design: Design) -> Design:
    kept = np.argsort(design.weights == 0, axis=1, kind="stable")[:, : _width(design.weights)]
    index, weight = (np.take_along_axis(x, kept, axis=1) for x in (design.index, design.weights))
    return Design(index, design.size, None if (weight == 1).all() else weight)


def _with_zeros(design: Design, k: int) -> Design:
    weight = np.zeros((len(design.index), k))
    np.put_along_axis(weight, design.index % k, design.weights, axis=1)
    return Design(design.index[:, :1] // k * k + np.arange(k), design.size, weight)
