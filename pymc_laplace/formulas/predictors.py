"""The right side of a formula, as a predictor and its effects."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pytensor.tensor.variable import TensorVariable

from pymc_laplace.core.errors import warn
from pymc_laplace.core.types import Array
from pymc_laplace.declaring.coding import FixedTerm, Hypothesis, Input, Linear, Reader
from pymc_laplace.declaring.effect import DeclaredEffect
from pymc_laplace.declaring.priors import Priors, variable_name
from pymc_laplace.formulas.coefficients import declare_coefficients
from pymc_laplace.formulas.columns import Numbers
from pymc_laplace.formulas.hypotheses import hypotheses
from pymc_laplace.formulas.matrices import Matrix, unwrapped
from pymc_laplace.formulas.scope import Scope
from pymc_laplace.formulas.syntax import Code, Side
from pymc_laplace.formulas.terms import EffectTerm, GroupTerm, Slope, effect_terms
from pymc_laplace.tables.labels import shown
from pymc_laplace.tables.redundancy import Redundancy, spans


@dataclass(frozen=True)
class DeclaredPredictor:
    """`mean` gives that of its `fixed` part over the rows."""

    fixed: TensorVariable
    mean: Callable[[], TensorVariable]
    effects: dict[str, DeclaredEffect]
    linear: Linear


class LinearPredictor:
    """The record's predictor `name` is `sign` times it. `prefix` starts all that it declares."""

    def __init__(
        self, side: Side, scope: Scope, name: str, prefix: str = "", sign: int = 1
    ) -> None:
        self.name, self.sign = name, sign
        self.prefix, self.offsets, self.terms = prefix, list[Numbers](), list[EffectTerm]()
        for term in side.effects:
            if not isinstance(term, Code) or term.function != "offset":
                self.terms += effect_terms(term, scope)
            elif len(term.arguments) != 1 or term.options:
                raise ValueError(f"{term.label} must have one argument.")
            else:
                offset = Numbers(term.arguments[0], scope, exposure=True)
                # R takes a term once, however often it is written.
                if scope.legacy or all(offset.code.text != o.code.text for o in self.offsets):
                    self.offsets.append(offset)
        self.scope, self.fixed = scope, side.fixed
        self.slopes: list[Slope] = [slope for term in self.terms for slope in term.slopes]
        self.matrix = self._with_slopes(centred=set())
        sources: list[Matrix | Numbers | EffectTerm] = [self.matrix, *self.offsets, *self.terms]
        self.columns = [name for source in sources for name in source.columns]
        self.group_terms = [term for term in self.terms if isinstance(term, GroupTerm)]

    def _with_slopes(self, centred: set[tuple[str, ...]]) -> Matrix:
        slopes = (slope.text(slope.covariates in centred) for slope in self.slopes)
        return Matrix(" + ".join([self.fixed, *slopes]), self.scope)

    @property
    def is_empty(self) -> bool:
        return self.matrix.is_empty and not (self.offsets or self.terms)

    @property
    def _codes(self) -> list[Code]:
        """Of the fixed terms and of the groups' slopes."""
        matrices = [self.matrix, *(term.matrix for term in self.group_terms)]
        return [code for matrix in matrices for code in matrix.codes]

    @property
    def alone(self) -> list[str]:
        """The columns that are terms by themselves, so that their type decides their coding."""
        return [code.name for code in self._codes if code.name]

    @property
    def factors(self) -> list[str]:
        """The columns that it takes as labels, whatever their type."""
        coded = (unwrapped(code) for code in self._codes if code.name is None)
        return [*(code.name for code in coded if code.name), *self.groups]

    @property
    def uncoded(self) -> set[str]:
        """The columns that its fixed terms, offsets or slopes take without a coding."""
        sources: list[Matrix | Numbers] = [
            self.matrix,
            *self.offsets,
            *(term.matrix for term in self.group_terms),
        ]
        coded = {unwrapped(code).name for code in self._codes if code.name is None}
        return {name for source in sources for name in source.columns} - coded

    @property
    def groups(self) -> list[str]:
        return [name for term in self.group_terms for name in term.groups.columns]

    def declare(
        self, frame: pd.DataFrame, priors: Priors, centre: float | None
    ) -> DeclaredPredictor:
        """`centre` is a typical predictor, or None if the family has the intercepts."""
        self.has_cutpoints = centre is None
        X = self._design(frame)
        offset = self._offset(frame)
        mean_offset = np.mean(offset[np.isfinite(offset)])
        terms = self._fixed_terms(X, priors)
        self.kept = [k for term in terms for k in term.columns]
        level = None if centre is None else centre - mean_offset
        coefficients = declare_coefficients(X, terms, level, priors)

        parts = []
        design_key, offset_key = (Input("predictor", self.name, n) for n in ("design", "offset"))
        if self.kept:
            labels = [self.matrix.labels[k] for k in self.kept]
            columns = priors.dimension(f"{self.prefix}column", labels)
            reader = Reader(self.matrix.columns, self._new_design)
            X = X if self.kept == list(range(X.shape[1])) else X[:, self.kept]
            beta = pt.concatenate(coefficients)
            parts += [priors.data(design_key, f"{self.prefix}design", X, reader, columns) @ beta]
        if self.offsets:
            needed = [name for source in self.offsets for name in source.columns]
            reader = Reader(needed, self._offset)
            parts += [priors.data(offset_key, f"{self.prefix}offset", offset, reader)]
        fixed = reduce(add, parts) if parts else pt.zeros(())

        def mean() -> TensorVariable:
            return pt.as_tensor(mean_offset + (pt.dot(X.mean(axis=0), beta) if self.kept else 0))

        linear = Linear(
            priors.containers.get(design_key),
            priors.containers.get(offset_key),
            self._renumbered(terms, priors.model),
            self.sign,
            self._hypotheses,
        )
        effects = self._declare_effects(frame, priors)
        return DeclaredPredictor(fixed if self.sign > 0 else -fixed, mean, effects, linear)

    def _hypotheses(self) -> dict[str, Hypothesis]:
        curves = {Code(x).label for slope in self.slopes for x in slope.covariates}
        products = self.matrix.products(curves)
        terms = hypotheses(products, self.redundancy, self.kept)
        return {self.prefix + term: hypothesis for term, hypothesis in terms}

    def _renumbered(self, terms: list[FixedTerm], model: pm.Model) -> tuple[FixedTerm, ...]:
        """By their places among the kept columns."""
        place = {column: k for k, column in enumerate(self.kept)}
        return tuple(
            replace(t, columns=tuple(place[k] for k in t.columns), fixed=t.name not in model)
            for t in terms
        )

    def _declare_effects(self, frame: pd.DataFrame, priors: Priors) -> dict[str, DeclaredEffect]:
        terms = {priors.name(*(self.prefix + n for n in term.names)): term for term in self.terms}
        effects = {name: term.declare(name, frame, priors) for name, term in terms.items()}
        for name, term in terms.items():
            for key, reader in zip(effects[name]._effect.row_inputs, term.readers(), strict=True):
                priors.readers[Input("effect", name, key)] = reader
        return effects

    def _design(self, frame: pd.DataFrame) -> Array:
        """A curve's line turns about its covariate's mean, unless other terms free its level."""
        X = self.matrix.fit(frame)
        pinned = {
            slope.covariates
            for slope in self.slopes
            if not spans(self._with_constant(X), Matrix(slope.levels, self.scope).fit(frame))
        }
        if not pinned or self.scope.legacy:
            return X
        self.matrix = self._with_slopes(centred=pinned)
        return self.matrix.fit(frame)

    def _with_constant(self, X: Array) -> Array:
        """Cutpoints act as a last column of ones."""
        return np.column_stack([X, np.ones(len(X))]) if self.has_cutpoints else X

    def _fixed_terms(self, X: Array, priors: Priors) -> list[FixedTerm]:
        """Without redundant columns. A term that the user has given a prior stays whole."""
        columns = dict(self.matrix.terms)
        if self.has_cutpoints:
            columns.pop("1", None)
        wanted = {term: self.prefix + ("Intercept" if term == "1" else term) for term in columns}
        among = [X.shape[1]] if self.has_cutpoints else []
        for term, span in columns.items():
            if variable_name(wanted[term]) not in priors.given and not self.scope.legacy:
                among += span
        self.redundancy = Redundancy.of(self._with_constant(X), among)
        dropped = set(self.redundancy.dropped.tolist())
        self._report(dropped, priors)
        terms, entries = [], self.matrix.entries()
        for term, span in columns.items():
            if kept := [k for k in span if k not in dropped]:
                single = term == "1" or [self.matrix.labels[k] for k in span] == [term]
                labels = None if single else tuple(entries[k] for k in kept)
                terms.append(
                    FixedTerm(priors.name(wanted[term]), tuple(kept), labels, len(span) > 1)
                )
        return terms

    def _report(self, dropped: set[int], priors: Priors) -> None:
        """The line of a curve was not written by the user, so it goes without a word."""
        written = Matrix(self.fixed, self.scope).names if dropped else []
        columns = (k for term in written for k in self.matrix.terms.get(term, ()))
        if labels := [self.prefix + self.matrix.labels[k] for k in columns if k in dropped]:
            priors.notes.append(f"dropped as redundant: {shown(labels, 6)}")
            warn(
                f"The columns {shown(labels, 6)} are zero or are combinations of earlier ones, "
                "as for an empty cell, so they are dropped. The other coefficients take up "
                "their effects. Leave them out of the formula, or merge levels. If they are "
                "powers of a large number, centre that."
            )

    def _offset(self, frame: pd.DataFrame) -> Array:
        return sum((offset(frame) for offset in self.offsets), np.zeros(len(frame)))

    def _new_design(self, frame: pd.DataFrame) -> Array:
        """Rows that the fitted ones say nothing about get NaN."""
        X = self.matrix(frame)
        if (lost := self.redundancy.undetermined(self._with_constant(X))).any():
            warn(
                f"{lost.sum():,} of the new rows, the first being row {lost.argmax()}, depend on a "
                "coefficient that the data do not determine, as in an empty cell. Their "
                "predictions are NaN."
            )
            X = np.where(lost[:, None], np.nan, X)
        return X[:, self.kept]
