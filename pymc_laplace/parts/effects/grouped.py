"""`Grouped`: row i gets design[i] @ chol @ x[group], with standard normal x."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.designs import Design
from pymc_laplace.core.effects import Structure
from pymc_laplace.core.errors import check_finite
from pymc_laplace.core.priors.base import SparsePrior
from pymc_laplace.core.priors.copies import Coefficients, Copies
from pymc_laplace.core.roles import FINITE, NOT_NEGATIVE, Role
from pymc_laplace.core.types import Array, Arrays, Columns
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.effect_form import EffectForm, Labels, Location
from pymc_laplace.declaring.explicit import Colouring, Declarer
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

    def unfolded(self, prior: Any, index: Array) -> tuple[SparsePrior, Array, Arrays]:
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
        data, named = grouped_inputs(labels, design)
        if design is None:
            root = inputs.scalar_tensor(sigma, "sigma")[None, None]
        else:
            root = _coefficient_root(sigma, chol, data["design"], column_names(design))
        form = GroupedForm(intercept=design is None)
        params = dict.fromkeys(form.parameter_names, root)
        super().__init__(form, data, params, named, labels=labels, design=design)


def grouped_inputs(labels: Any, design: Any) -> tuple[Columns, Labels]:
    codes, levels = (labels, None) if isinstance(labels, Variable) else encode(labels)
    codes = inputs.index_tensor(codes, "labels")
    if design is None:
        columns = pt.ones((codes.shape[0], 1), dtype="float64")
    else:
        columns = inputs.matrix_tensor(design, "design")
    names = None if (frame := as_frame(design)) is None else tuple(frame.columns)
    named = Labels(levels, names, column_names(labels), design_columns=column_names(design))
    return {"labels": codes, "design": columns}, named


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
