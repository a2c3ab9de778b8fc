"""`ByRow`."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import refuse_rows
from pymc_laplace.core.families.mixed import MixedFamily
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.family import DeclaredFamily, FamilyForm
from pymc_laplace.declaring.predictor import Predictor
from pymc_laplace.tables import inputs
from pymc_laplace.tables.labels import label_values, row_labels
from pymc_laplace.tensors.probe import probe


@dataclass(frozen=True)
class _ByRow(MixedFamily, FamilyForm):
    parts: tuple[FamilyForm, ...]
    keys: tuple[Any, ...] = ()
    standard = False

    @property
    def integer(self) -> bool:
        return all(part.integer for part in self.parts)

    def positions(self, which: Any) -> Array:
        return _positions(self.keys, which)

    def _chosen(self, function: Callable[[Any, Any], Any]) -> Any:
        """Each part gets valid inputs in the rows of the others: those of its first row."""
        total = 0
        for k, part in enumerate(self.parts):
            rows = pt.eq(self.which, k)
            first = pt.argmax(rows)
            valid = [pt.where(rows, v, v[first % v.shape[0]]) if v.ndim else v for v in part.inputs]
            total += pt.where(rows, function(part.given(valid), rows), 0.0)
        return total

    def dist(self, f: TensorVariable) -> TensorVariable:
        return self._chosen(lambda part, rows: part.dist(pt.where(rows, f, 0.0)))

    def weighted_logp(
        self, y: TensorVariable, f: TensorVariable, weights: TensorVariable
    ) -> TensorVariable:
        return self._chosen(lambda part, rows: part.weighted_logp(y, f, weights * rows))

    def support_point(self, f: TensorVariable) -> TensorVariable:
        points = [part.support_point(f) for part in self.parts]
        return sum(pt.eq(self.which, k) * point for k, point in enumerate(points))


def _positions(keys: Sequence[Any], which: Any) -> Array:
    values = label_values(which if pd.api.types.is_list_like(which) else [which], "which")
    known = {key: k for k, key in enumerate(keys)}
    codes, keys_used = values.factorize()
    positions = np.array([known.get(key, -1) for key in keys_used], float)[codes]
    remedy = f"The keys of `families` are {list(keys)}."
    refuse_rows(positions < 0, np.asarray(values), "`which` names no family", remedy)
    return positions


class ByRow(DeclaredFamily):
    """A joint model of several responses, stacked in one column, with a family for each.

    Parameters
    ----------
    families
        A dict from keys to families. A column in one of them, such as the trials, has a value
        for every row of the stack; those in the rows of other families play no part. They may
        be NaN, unless they are covariates.
    which
        Each row's key. If the keys are whole numbers, it may be an integer `pm.Data`.

    Examples
    --------
    One survey counts a species, and another only notes its presence. Under the complementary
    log-log link, both tell of the same mean count:

    >>> families = {"count": pml.Poisson(), "present": pml.Bernoulli("cloglog")}
    >>> family = pml.ByRow(families, ["count"] * 3 + ["present"] * 3)
    >>> with pm.Model() as model:
    ...     y = pml.GLMM("y", family, pm.Flat("mu"), {}, observed=[0, 2, 3, 1, 0, 1])
    >>> print(np.exp(pml.fit(model).params["mu"]).round(2))
    1.47
    """

    def __init__(self, families: Mapping[Any, DeclaredFamily], which: Any) -> None:
        if not (
            isinstance(families, Mapping)
            and families
            and all(isinstance(f, DeclaredFamily) for f in families.values())
        ):
            raise TypeError(
                "`families` must be a dict from keys to families, such as "
                "{'count': pml.Poisson(), 'present': pml.Bernoulli()}."
            )
        if any(isinstance(family, ByRow) for family in families.values()):
            raise ValueError("A ByRow cannot hold another. Give one of them all the families.")
        self._keys, self._families = tuple(families), list(families.values())
        self._inputs, self._row_labels = (
            [_position_tensor(self._keys, which)],
            row_labels(which=which),
        )
        for key, family in families.items():
            self._row_labels |= {
                f"{n} of {key!r}": index for n, index in family._row_labels.items()
            }

    @property
    def _effects(self) -> list[tuple[str, DeclaredEffect]]:
        return [pair for family in self._families for pair in family._effects]

    def _tensors(self) -> list[Any]:
        return [*self._inputs, *(t for family in self._families for t in family._tensors())]

    def _mapped(self, change: Callable[[Any], Any]) -> DeclaredFamily:
        other: Any = super()._mapped(change)
        other._families = [family._mapped(change) for family in self._families]
        return other

    def _for(self, y: Array | None) -> DeclaredFamily:
        (which,) = self._inputs
        rows = probe(which)
        if y is not None and rows is not None and len(rows) != len(y):
            raise ValueError(f"`which` has {len(rows)} rows, but `observed` has {len(y)}.")
        families = [
            family._for(None if y is None else np.where(rows == k, y, np.nan))
            for k, family in enumerate(self._families)
        ]
        given = _ByRow(
            tuple(f._form.given(list(map(_plain, f._arguments))) for f in families), which
        )
        form = _ByRow(tuple(f._form for f in families), keys=self._keys)
        family = DeclaredFamily(form, *given.inputs)
        family._row_labels = self._row_labels
        return family


def _plain(argument: Any) -> Any:
    """The log odds of zeros are no predictor here, unless they have effects."""
    is_trivial = isinstance(argument, Predictor) and argument._link == "identity"
    return argument._eta if is_trivial and not argument._effects else argument


def _position_tensor(keys: Sequence[Any], which: Any) -> Any:
    if not isinstance(which, Variable):
        return pt.constant(_positions(keys, which), dtype="float64")
    if not all(isinstance(key, Integral) for key in keys):
        raise ValueError(
            f"`which` is a tensor, so the keys of `families` must be its whole numbers, not "
            f"{list(keys)}. Or pass the column of labels itself."
        )
    codes = inputs.index_tensor(which, "which")
    return (
        sum((k + 1.0) * pt.cast(pt.eq(codes, int(key)), "float64") for k, key in enumerate(keys))
        - 1
    )
