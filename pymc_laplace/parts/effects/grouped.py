"""`Grouped`: row i gets design[i] @ chol @ x[group], with standard normal x."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.compat import shared_rng
from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.priors.copies import Coefficients, Copies
from pymc_laplace.core.roles import FINITE, NOT_NEGATIVE, Role
from pymc_laplace.core.types import Array, Arrays, Columns
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import EffectForm, Labels, Location
from pymc_laplace.declaring.effect_readers import FormulaEffect, Term, spread
from pymc_laplace.declaring.explicit import Colouring, Declarer
from pymc_laplace.declaring.priors import WIDE, Priors
from pymc_laplace.tables import inputs
from pymc_laplace.tables.axes import label_array
from pymc_laplace.tables.frames import as_frame
from pymc_laplace.tables.groups import new_groups
from pymc_laplace.tables.labels import (
    Names,
    axis_labels,
    column_names,
    encode,
    in_column_order,
)
from pymc_laplace.tables.redundancy import Redundancy
from pymc_laplace.tensors.probe import probe


@dataclass(frozen=True)
class GroupedForm(EffectForm):
    """An intercept has a design of ones, and its sigma as a 1 by 1 `chol`."""

    intercept: bool
    data_names, grouping = ("labels", "design"), 1

    @property
    def row_names(self) -> tuple[str, ...]:
        return ("labels",) if self.intercept else self.data_names

    @property
    def roles(self) -> tuple[Role, ...]:  # type: ignore[override]
        sigma = Role("sigma", "chol", NOT_NEGATIVE, independent=True)
        return (sigma if self.intercept else Role("chol", "chol", FINITE),)

    def build(self, data: Columns, active: Array) -> Structure:
        check_finite(data["design"], "design")
        prior = Copies(Coefficients(data["design"].shape[1]), np.unique(data["labels"]))
        return Structure(prior, self.design(prior, data))

    def design(self, prior: Any, rows: Columns) -> Design:
        group, k = prior.position(rows["labels"]), prior.inner.size
        size = k * max(prior.count, group.max() + 1)
        return Design(
            k * group[:, None] + np.arange(k), size, None if self.intercept else rows["design"]
        )

    def explicit(self, prior: Copies, params: Columns, declare: Declarer) -> Any:
        (chol,) = params.values()
        if len(declare.axes.shape) == 1:
            return declare.independent(0.0, chol[0, 0], declare.raw)
        if declare.centered:
            return declare.multivariate(chol @ chol.T)
        return declare.named(
            pm.Normal(declare.raw, dims=declare.dims, shape=declare.axes.shape) @ chol.T
        )

    def unfolded(self, prior: Any, index: Array) -> tuple[Coefficients, Array, Arrays]:
        group, coefficient = np.divmod(index, prior.inner.size)
        return prior.inner, coefficient, (group,)

    def whitened(self, prior: Copies, params: Columns) -> Colouring:
        (chol,) = params.values()
        return Colouring(prior.inner.size, lambda z: chol @ z)

    def axes(self, prior: Copies, labels: Labels) -> list[pd.Index]:
        return super().axes(prior, replace(labels, levels=labels.levels or tuple(prior.keys)))

    def located(self, name: str, values: Array, prior: Copies, labels: Labels) -> Location:
        levels = label_array(self.axes(prior, labels)[0])
        return Location(values, {f"{name}_label": levels[prior.position(values)]})

    def locate(self, name: str, value: Any, prior: Copies, labels: Labels) -> Location:
        levels = tuple(self.axes(prior, labels)[0])
        codes, shown = new_groups(name, value, levels, prior.keys, labels.columns, "labels")
        return Location(codes, {f"{name}_label": shown})


class Grouped(DeclaredEffect):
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

    Examples
    --------
    An intercept for each herd:

    >>> herd, cases = list("aabbccdd"), [0, 1, 7, 5, 2, 3, 12, 9]
    >>> with pm.Model() as model:
    ...     effects = {"herd": pml.Grouped(herd, pm.HalfNormal("sigma"))}
    ...     y = pml.GLMM("y", pml.Poisson(), pm.Normal("mu"), effects, observed=cases)
    >>> pml.fit(model).effects()["herd"]["mean"].round(1).to_dict()
    {'a': -1.2, 'b': 0.5, 'c': -0.3, 'd': 1.0}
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
            root = _coefficient_root(sigma, chol, columns, column_names(design))
        names = None if (frame := as_frame(design)) is None else tuple(frame.columns)
        named = Labels(levels, names, column_names(labels), design_columns=column_names(design))
        form, data = GroupedForm(intercept=design is None), {"labels": codes, "design": columns}
        params = dict.fromkeys(form.parameter_names, root)
        super().__init__(form, data, params, named, labels=labels, design=design)


def _coefficient_root(sigma: Any, chol: Any, design: TensorVariable, names: Names | None) -> Any:
    values = probe(design)
    k = design.type.shape[1] if values is None else values.shape[1]
    if isinstance(chol, tuple) and all(isinstance(entry, Variable) for entry in chol):
        raise TypeError("`chol` is a tuple. From pm.LKJCholeskyCov, pass its first element.")
    name, given = ("sigma", sigma) if chol is None else ("chol", chol)
    root = inputs.tensor(given, name)
    value = probe(root)
    shape = root.type.shape if value is None else value.shape
    allowed = [(), (k,), (None,)] if chol is None else [(k, k), (None, None)]
    if shape not in allowed:
        raise ValueError(f"`{name}` has shape {shape}, but `design` has {k} columns.")
    root = in_column_order(root.T, axis_labels(given, 0), names, f"`{name}`").T
    return np.eye(k) * root if chol is None else root


@FormulaEffect("diag", "diag(1 + x | group)", "groups")
def _independent_term(term: Term, design: pd.DataFrame) -> DeclaredEffect:
    Z, columns = design.to_numpy(), list(design)
    if columns == ["Intercept"]:
        return Grouped(term.places, term.sd())
    if len(columns) == 1:
        return Grouped(term.places, term.sd(spread(Z)[0]), design)
    sigma = term.priors.sd(f"{term.name}_sd", _reach(Z, columns), columns)
    return Grouped(term.places, sigma, design)


@FormulaEffect("us", "us(1 + x | group)", "groups")
def _correlated_term(term: Term, design: pd.DataFrame) -> DeclaredEffect:
    if design.shape[1] == 1:
        return _independent_term(term, design)
    root = _declare_root(term.name, design.to_numpy(), list(design), term.priors)
    return Grouped(term.places, design=design, chol=root)


def _declare_root(name: str, Z: Array, columns: list[str], priors: Priors) -> Any:
    """Of the covariance of the coefficients. It declares their sds and correlations too."""
    sd, corr, k = priors.name(f"{name}_sd"), priors.name(f"{name}_corr"), len(columns)
    as_written = priors.legacy or sd in priors.given
    whitening = None if as_written else _whitening(Z)
    reach = _reach(Z, columns) if whitening is None else np.ones(k)
    scales = priors.prior(sd, pm.HalfNormal, WIDE * priors.unit / reach, labels=columns)
    eta = priors.given.get(corr, 1.0)
    if not (isinstance(scales, Variable) and scales.owner) or not (
        isinstance(eta, int | float) and eta > 0
    ):
        raise ValueError(
            f"The coefficients of {name!r} are correlated, so priors[{sd!r}] must be a "
            f"distribution, and priors[{corr!r}] the positive `eta` of an LKJ distribution."
        )
    priors.lines[corr], dims = f"~ LKJ({eta:g})", None
    if whitening is not None:
        entries = [f"{a}, {b}" for a, b in zip(*np.tril_indices(k), strict=True)]
        dims = priors.dimension(f"{name}_chol_entry", entries)
        priors.remarks.add(f"The priors of {sd} and {corr} are for centred and scaled columns.")
    chol = priors.name(f"{name}_chol")
    if sd in priors.given or corr in priors.given:
        priors.chosen.add(chol)
    node = _lkj(k, float(eta)).owner
    packed = node.op.make_node(shared_rng(), *node.inputs[1:-1], scales).default_output()
    packed = priors.model.register_rv(packed, chol, dims=dims and (dims,))
    root, (i, j) = pm.math.expand_packed_triangular(k, packed), np.triu_indices(k, 1)
    root = root if whitening is None else pt.dot(whitening, root)
    norms = pt.sqrt((root**2).sum(axis=1))
    pairs = [f"{columns[a]}, {columns[b]}" for a, b in zip(i, j, strict=True)]
    pm.Deterministic(sd, norms, dims=priors.dimension(f"{sd}_level", columns))
    shares = (root @ root.T)[i, j] / (norms[i] * norms[j])
    pm.Deterministic(corr, shares, dims=priors.dimension(f"{corr}_pair", pairs))
    return root


@lru_cache(maxsize=16)
def _lkj(k: int, eta: float) -> Any:
    """PyMC takes as long to build its Op as a small fit takes. The Op serves any scales."""
    scales = pm.HalfNormal.dist(size=k)
    return pm.LKJCholeskyCov.dist(n=k, eta=eta, sd_dist=scales, compute_corr=False)


def _reach(Z: Array, columns: list[str]) -> Array:
    """How far each coefficient moves the predictor. Beside an intercept, that is about a mean."""
    if columns[0] != "Intercept":
        return spread(Z)
    means = Z[:, 1:].mean(axis=0)
    slopes = spread(Z[:, 1:] - means)
    return np.append((1 + np.sum((means / slopes) ** 2)) ** -0.5, slopes)


def _whitening(Z: Array) -> Array | None:
    """The upper triangle T for which the columns of Z T are orthogonal, with mean squares of 1."""
    if Redundancy.of(Z, list(range(Z.shape[1]))).dropped.size:
        return None
    R: Any = np.linalg.qr(Z / np.sqrt(len(Z)), mode="r")
    return np.triu(np.linalg.inv(R * np.sign(R.diagonal())[:, None]))
